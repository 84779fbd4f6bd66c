"""What the members of a batch solve: all the same problem, or each that of its own draw."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irmjax.equilibrium.lower_level import LowerLevel
from irmjax.equilibrium.scenarios import single_level
from irmjax.equilibrium.wardrop.wardrop import is_wardrop
from irmjax.errors import InputError
from irmjax.numerics.arrays import is_traced, replaced
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method
from irmjax.problem.problem import Problem
from irmjax.problem.ties import leaves_ties_open, splits_ties, splitting
from irmjax.run.devices import from_first
from irmjax.staging.closures import Traced, traced
from irmjax.staging.host import on_host
from irmjax.staging.stages import compiled


class Shared(NamedTuple):
    """What every member gets: the first one's method and model, and how a draw gives others."""

    method: Any
    model: Bilevel
    of_draw: Traced | None

    def member(self, draw: Any) -> tuple[Method, Bilevel]:
        if self.of_draw is None:
            return self.method, self.model
        method, model = self.of_draw(draw)
        return method, replaced(model, pool=self.model.pool)


@dataclasses.dataclass(frozen=True)
class Batch:
    """`problem_of` takes a row of `draws`, which is None if there is only one problem.

    Attributes:
        method: as the user gave it.
        room: the size of the route stores, as a multiple of the problem's own.
        pool: the routes that all members share, if the method has any.
        level: one whose fixed routes replace those of every member's own.
    """

    problem_of: Callable[[Any], Problem]
    draws: Any
    method: Method
    room: int = 1
    pool: Any = None
    level: LowerLevel | None = None

    @cached_property
    def first(self) -> Problem:
        """All members share its lower level, so it splits ties if any of them needs that."""
        problem = self.problem(0)
        if self.draws is None or not leaves_ties_open(problem.equilibrium, problem.network):
            return problem
        others = range(1, len(jax.tree.leaves(self.draws)[0])) if self._may_split() else ()
        if any(splits_ties(self.problem(member).equilibrium) for member in others):
            return replaced(problem, equilibrium=splitting(problem.equilibrium))
        return problem

    @property
    def shared(self) -> Shared:
        return self._read._replace(model=replaced(self._read.model, pool=self.pool))

    def rows(self, rows: Any) -> Any:
        return jax.tree.map(lambda values: values[rows], self.draws)

    def with_more_room(self) -> "Batch":
        return dataclasses.replace(self, room=2 * self.room, pool=None)

    def problem(self, member: int) -> Problem:
        return self._problem(self.rows(member))

    def with_fixed_routes(self, route_costs: Any) -> "Batch":
        """With every member's lower level on the routes of these costs."""
        problem = self.first
        level = problem.equilibrium.with_routes(problem.network, problem.prior, route_costs)
        return self if level is problem.equilibrium else dataclasses.replace(self, level=level)

    def with_pool(self, members: np.ndarray, iterates: np.ndarray, in_job: bool = False) -> "Batch":
        """With a pool that holds the routes of these members at their iterates.

        If the batch is shared `in_job`, every process takes the first one's pool.
        """
        shared = self.shared
        if not shared.method.shares_routes:
            return self
        with on_host():
            pool = self.pool or shared.method.first_pool(shared.model.on_host(), self.first.start)
            models = (shared.member(self.rows(member))[1].on_host() for member in members)
            pool = shared.method.grown_pool(pool, zip(models, iterates[members], strict=True))
        return replaced(self, pool=from_first(pool) if in_job else pool)

    @cached_property
    def _read(self) -> Shared:
        first = self.first  # outside the trace, since it is cached

        def of_draw(draw: Any) -> tuple[Method, Bilevel]:
            problem = self._problem(draw)
            if is_wardrop(single_level(problem.equilibrium)):
                # Whether ties are split cannot be told from a traced draw.
                level = splitting(problem.equilibrium, splits_ties(first.equilibrium))
                problem = replaced(problem, equilibrium=level)
            return self.method.resolved(problem), Bilevel(problem)

        family = None if self.draws is None else traced(of_draw, self.rows(0))
        return Shared(self.method.resolved(first), Bilevel(first), family)

    def _may_split(self) -> bool:
        """Whether a draw can bring about a tie, or the reading of one. It saves building each problem."""

        def of_any_draw(draw: Any) -> bool:
            problem = self._problem(draw)
            return splits_ties(problem.equilibrium) or is_traced(problem.network.cost)

        return eqx.filter_eval_shape(of_any_draw, jax.tree.map(np.asarray, self.rows(0)))

    def _problem(self, draw: Any) -> Problem:
        try:
            problem = self.problem_of(draw)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                "the function of a draw must work under jit: build the network, demand and counts "
                "outside it, change them with with_cost, with_trips and with_values, and use "
                "jax.numpy on the draw"
            ) from error
        if self.level is not None:
            problem = replaced(problem, equilibrium=problem.equilibrium.with_routes_of(self.level))
        if self.room > 1:
            problem = replaced(problem, prior=problem.prior.with_room(self.room))
        return problem


def checked_draws(problem_of: Any, draws: Any) -> Any:
    """The draws as NumPy arrays."""
    if isinstance(problem_of, Problem) or not callable(problem_of):
        raise InputError(
            "give a function from a draw to its Problem, such as "
            f"lambda values: Problem(network, prior, counts.with_values(values)), not a {type(problem_of).__name__}"
        )
    if is_traced(draws):
        raise InputError("adjust_each works only outside jit, vmap and grad: there, use adjust")
    try:
        draws = jax.tree.map(np.asarray, draws, is_leaf=lambda node: isinstance(node, list))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"draws must be arrays of numbers, with one row for each problem ({error})"
        ) from error
    leaves = jax.tree.leaves(draws)
    if other := [values.dtype for values in leaves if values.dtype.kind not in "biuf"]:
        raise InputError(
            f"draws must be arrays of numbers, or a dict of them and not a list of dicts, but one holds {other[0].name}"
        )
    lengths = {values.shape[:1] for values in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = ", ".join(str(values.shape) for values in leaves) or "none"
        raise InputError(
            f"draws have the shapes {shapes}: each needs one row for each problem, and at least one"
        )
    return draws


def problem_of_draw(problem_of: Callable[[Any], Problem], draws: Any, row: int) -> Problem:
    """Built from plain numbers, so that all the checks on input apply."""
    try:
        return problem_of(jax.tree.map(lambda values: values[row], draws))
    except InputError as error:
        raise InputError(f"the draw in row {row}: {error}") from error


def starts_of_draws(batch: Batch) -> Float[np.ndarray, "draws unknowns"]:
    """Each problem's own start. A draw with bad trips or observations is refused."""

    def screened(draw: Any) -> tuple[Array, Array]:
        problem = batch.problem_of(draw)
        numbers = jnp.concatenate(
            [problem.prior.trips, *(x.observed for x in problem.observations)]
        )
        return problem.start, jnp.all(jnp.isfinite(numbers) & (numbers >= 0))

    starts, is_sound = _for_each(traced(screened, batch.rows(0)), batch.draws)
    for row in np.flatnonzero(~np.asarray(is_sound)).tolist():
        problem_of_draw(batch.problem_of, batch.draws, row)
    return np.asarray(starts)


@partial(compiled, runs_often=False)
def _for_each(function: Traced, draws: Any) -> Any:
    return jax.vmap(function)(draws)
