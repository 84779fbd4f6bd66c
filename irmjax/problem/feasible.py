"""Where x may lie. It holds the unknowns in canonical order, then one slack for each constraint."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.numerics.cg import Vector
from irmjax.numerics.order import Order
from irmjax.numerics.region import ON_BOUND, Region
from irmjax.problem.constraints import constraint_values, end_to_end
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic
from irmjax.staging.closures import Traced, traced, vector
from irmjax.staging.host import HostModule, xp
from irmjax.staging.stages import compiled, stage

# Violations of a constraint, relative to its terms: what corrections aim for, and what counts as met.
_TARGET, _MET = 1e-14, 1e-10
# In spreads. A step that was put together from parts may miss its bound by this much.
_ROUNDING = 1e-12
_MAX_CORRECTIONS = 12


class FeasibleSet(HostModule):
    """`constraints` gives their values, lower limits and upper limits. `scale` holds the spreads."""

    lower: Vector
    upper: Vector
    scale: Vector
    constraints: Traced | None
    n_unknowns: int = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.n_unknowns, self.constraints = len(problem.lower), None
        if problem.constraints:
            self.constraints = traced(partial(_on_unknowns, problem), vector(self.n_unknowns))
        given = problem.start, problem.lower, problem.upper, problem.scale
        self.lower, self.upper, self.scale = _limits(problem.order, self.constraints, *given)

    def with_slacks(self, unknowns: Vector) -> Vector:
        if self.constraints is None:
            return unknowns
        return xp.concatenate([unknowns, xp.clip(*self.constraints(unknowns))])

    def misses(self, x: Vector) -> Vector:
        """Each constraint's value less its slack, in spreads: zero where x is feasible."""
        if self.constraints is None:
            return xp.zeros(0)
        n = self.n_unknowns
        return (self.constraints(x[:n])[0] - x[n:]) / self.scale[n:]

    def region(self, x: Vector) -> Region:
        """The steps from x, in spreads, that keep the bounds and the linearised constraints."""
        rows = None if self.constraints is None else self._linearised(x)
        return Region((self.lower - x) / self.scale, (self.upper - x) / self.scale, rows)

    def moved(self, x: Vector, step: Vector) -> Vector:
        """The feasible point nearest x plus a step in spreads."""
        return self._stepped(x, step) if self.constraints is None else self._corrected(x, step)

    def contains(self, x: Vector) -> Bool[Array, ""]:
        return xp.array(True) if self.constraints is None else self._meets_constraints(x, _MET)

    def _stepped(self, x: Vector, step: Vector, margin: float = _ROUNDING) -> Vector:
        """A step to a bound, or to within `margin` spreads of it, ends exactly on it."""
        low, high = (self.lower - x) / self.scale, (self.upper - x) / self.scale
        inside = xp.clip(x + self.scale * step, self.lower, self.upper)
        return xp.where(
            step <= low + margin, self.lower, xp.where(step >= high - margin, self.upper, inside)
        )

    @stage
    def _linearised(self, x: Vector) -> jax.tree_util.Partial:
        return jax.linearize(lambda step: self.misses(x + self.scale * step), jnp.zeros_like(x))[1]  # type: ignore[return-value]

    @stage
    def _corrected(self, x: Vector, step: Vector) -> Vector:
        def correct(state: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
            x, step, corrections = state
            step = self.region(x).nearest(
                step, jnp.ones_like(x), -self.misses(x), _TARGET * self._row_sizes(x)
            )
            # A correction the size of rounding must not lift an unknown off its bound.
            return self._stepped(x, step, ON_BOUND), jnp.zeros_like(x), corrections + 1

        def unfinished(state: tuple[Vector, Vector, Array]) -> Array:
            x, _, corrections = state
            again = ~self._meets_constraints(x, _TARGET) & (corrections < _MAX_CORRECTIONS)
            return (corrections == 0) | again

        return jax.lax.while_loop(unfinished, correct, (x, step, jnp.int32(0)))[0]

    @stage
    def _meets_constraints(self, x: Vector, tolerance: float) -> Bool[Array, ""]:
        return jnp.all(jnp.abs(self.misses(x)) <= tolerance * self._row_sizes(x))

    def _row_sizes(self, x: Vector) -> Vector:
        """Roughly the size of each constraint's terms, in spreads."""
        return 1 + self.region(x).row_sizes((x / self.scale) ** 2)


@compiled
def _limits(order: Order, constraints: Traced | None, *given: Vector) -> list[Vector]:
    """The lower bounds, upper bounds and spreads of x, from the start and those of the unknowns."""
    start, *limits = map(order.sort, given)
    if constraints is None:
        return limits
    rows = jax.linearize(lambda x: constraints(x)[0], start)[1]
    size = Region(start, start, rows).row_sizes(limits[2] ** 2)
    of_slacks = *constraints(start)[1:], jnp.where(size > 0, size, 1)
    return [jnp.concatenate(pair) for pair in zip(limits, of_slacks, strict=True)]


def _on_unknowns(problem: Problem, x: Vector) -> tuple[Vector, ...]:
    """The constraints' values, lower limits and upper limits. They read no flows or costs."""
    x, unread = problem.order.unsort(x), jnp.zeros(0)
    given = Traffic(problem.inputs(x)[1].trips, unread, unread, unread, problem.values(x))
    return end_to_end(constraint_values(problem.constraints, given))[:3]
