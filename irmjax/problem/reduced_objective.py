"""A problem as one differentiable function of its unknowns, for other optimisers and samplers."""

from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Float

from irmjax.equilibrium.assign import MAX_GROWTHS, assign, fitted_room
from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.equilibrium.route_sums import set_apart
from irmjax.errors import InputError
from irmjax.network.ways import parted
from irmjax.numerics.arrays import Scalar, floats, replaced
from irmjax.numerics.cg import Vector
from irmjax.problem.assigned import Assigned, Request, assign_at, linearised_at
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.problem import Problem
from irmjax.problem.result import starting_equilibrium
from irmjax.problem.terms import weighted_parts
from irmjax.problem.traffic import Traffic
from irmjax.staging.closures import is_own, traced, vector
from irmjax.staging.host import on_host
from irmjax.status import Status


class ReducedObjective:
    """The objective as a function of the unknowns alone, with traffic at equilibrium.

    Calling it on a vector like `start`, or on the unknowns' pytree, works under `jit`, `vmap` and
    `grad`. The value is NaN where the equilibrium is not found. Every assignment begins from the
    equilibrium at `start`, so no value depends on earlier calls. Your functions are read at every call.

    Args:
        gap: the relative gap of each assignment.

    Attributes:
        start, lower, upper, scale: per unknown, its prior value, bounds and plausible change.
        bounds: `lower` and `upper`, as SciPy takes them.
    """

    def __init__(self, problem: Problem, gap: float = 1e-10) -> None:
        if problem.constraints or problem.traffic_constraints:
            raise InputError(
                "a ReducedObjective has bounds but no constraints: build the problem without them, "
                "and give them to your optimiser"
            )
        given = problem.start, problem.lower, problem.upper, problem.scale
        self.start, self.lower, self.upper, self.scale = map(np.array, given)
        self.bounds = scipy.optimize.Bounds(self.lower, self.upper)
        self._gap = floats(max(gap, problem.equilibrium.finest_gap(problem.network)))
        self._at_start = starting_equilibrium(problem)
        # Under `jit` the route store cannot grow.
        prior = fitted_room(problem.prior, self._at_start).with_room(2)
        self._problem = replaced(problem, prior=prior)
        self._last_read: tuple[Any, Hashable, Any] = None, None, None

    def __call__(self, x: Any) -> Scalar:
        x = self._problem.vector(x)
        solved = self.equilibrium(x)
        validity = jnp.where(solved.converged, 1, jnp.nan)  # a factor, so the gradient is NaN too
        return validity * self._problem.value(x, solved.flows, solved.pair_time)

    def equilibrium(self, x: Any) -> Equilibrium:
        """The traffic that these unknowns give."""
        inputs, level = self._problem.inputs(x), self._problem.equilibrium_at(x)
        return assign(*inputs, equilibrium=level, gap=self._gap, warm_start=self._at_start)

    def value_and_gradient(self, x: Any) -> tuple[float, Float[np.ndarray, " unknowns"]]:
        """In NumPy, for `scipy.optimize.minimize(..., jac=True)`.

        It compiles in stages, as `adjust` does, so you need not wrap it in `jit`.
        """
        x, problem = np.asarray(self._problem.vector(x)), self._problem
        for _ in range(MAX_GROWTHS + 1):
            model, start = self._read(problem)
            with on_host():
                at = assign_at(model, Request(model.point(x), start.y, self._gap), start)
                status = at.status
                if at.has_value and problem.equilibrium.route_costs is not None:
                    there = model.response.assignment(at.x)
                    status = there.unless_stale(at.equilibrium.status, at.equilibrium.cost)
            if status == Status.OUT_OF_CAPACITY:
                problem = self._problem = replaced(problem, prior=problem.prior.with_room(2))
            elif status == Status.STALE_ROUTES and problem is self._problem:
                problem = problem.with_routes(self.equilibrium(x))
            else:
                break
        if not at.has_value or status == Status.STALE_ROUTES:
            return np.nan, np.full(len(self.start), np.nan)
        return float(model.reported(at.objective)), (model.weight * at.gradient)[model.order.rank]

    def _read(self, problem: Problem) -> tuple[Bilevel, Assigned]:
        """The problem as the methods see it, and its start. They are kept while nothing changes."""
        identity, (known, known_identity, read) = _of_users_code(problem), self._last_read
        if known is not problem or known_identity != identity:
            model, level = Bilevel(problem), problem.equilibrium_at(problem.start)
            solved = assign(
                *problem.inputs(problem.start), equilibrium=level, warm_start=self._at_start
            )
            with on_host():
                model = model.on_host()
                start = replaced(solved, route_costs=None, trips_made=None)
                read = model, linearised_at(model, model.point(floats(self.start)), start)
            self._last_read = problem, identity, read
        return read


def _of_users_code(problem: Problem) -> Hashable:
    """Equal for as long as the user's functions compute the same. The package's own cannot change."""
    network, x = problem.network, vector(len(problem.lower))
    terms = [term for _, term in weighted_parts(problem.objective) if not is_own(term)]
    identities = []
    if terms:

        def values(x: Vector, flows: Vector, pair_time: Vector) -> list:
            flows, sums = set_apart(network, flows)
            (flow, split), unknowns = parted(network, flows), problem.values(x)
            traffic = Traffic(pair_time, flow, flow, pair_time, unknowns, split, pair_time, sums)
            return [term(traffic) for term in terms]

        identities.append(traced(values, *problem.shapes()).identity())
    if not is_own((problem.unknowns, network.cost, problem.equilibrium)):
        inputs = traced(lambda x: Assignment.of(problem.equilibrium_at(x), *problem.inputs(x)), x)
        identities.append(inputs.identity())
    return tuple(identities)
