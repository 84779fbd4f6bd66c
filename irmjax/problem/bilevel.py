"""A problem as the methods see it: minimise F(x, y) with y = y*(x), over plain vectors.

x holds the unknowns, then one slack for each constraint; y holds link flows, any split of them by
class and turn, and pair times if F reads them.
Both are in canonical order. Users' functions still see the users' order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.equilibrium.lower_level import MAX_ROUNDS, Derivative, Equilibrium, Linearisation
from irmjax.errors import InputError
from irmjax.network.costs import LinkCost, Links
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.network.ways import Flows, fixed_costs, held_fixed
from irmjax.numerics.arrays import Scalar, replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.region import Region
from irmjax.problem.problem import Problem
from irmjax.problem.terms import peeled

# A constraint is met when it is missed by no more than this share of its terms' size.
_AIM, _MET = 1e-14, 1e-10
_MAX_CORRECTIONS = 12


class Jacobian(NamedTuple):
    """J = ∂y*/∂x, as the products Jp and Jᵀq."""

    push: Callable[[Vector], Vector]
    pull: Callable[[Vector], Vector]


class Bilevel(eqx.Module):
    """`alter_cost`, if given, changes the costs that drivers see but not those that F sees."""

    problem: Problem
    lower: Vector
    upper: Vector
    scale: Vector
    with_times: bool = eqx.field(static=True)
    alter_cost: Callable[[LinkCost], LinkCost] | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem, self.with_times = problem, problem.reads_pair_time()
        bounds = [problem.order.sort(x) for x in (problem.lower, problem.upper, problem.scale)]
        if problem.constraints:
            start = problem.order.sort(problem.start)
            rows = jax.linearize(lambda x: self._constrained(x)[0], start)[1]
            size = Region(start, start, rows).row_sizes(bounds[2] ** 2)
            slack = *self._constrained(start)[1:], jnp.where(size > 0, size, 1)
            bounds = [jnp.concatenate(pair) for pair in zip(bounds, slack, strict=True)]
        self.lower, self.upper, self.scale = bounds

    @property
    def n_unknowns(self) -> int:
        return self.problem.lower.shape[0]

    def point(self, unknowns: Vector) -> Vector:
        """x for the user's vector of unknowns."""
        x = self.problem.order.sort(unknowns)
        if not self.problem.constraints:
            return x
        return jnp.concatenate([x, jnp.clip(*self._constrained(x))])

    def unknowns(self, x: Vector) -> Vector:
        """The inverse of `point`."""
        return self.problem.order.unsort(x[: self.n_unknowns])

    def response(self, solved: Equilibrium) -> Vector:
        """y at an equilibrium."""
        return self._joined(solved.flows, solved.pair_time)

    def F(self, x: Vector, y: Vector) -> Scalar:
        """The objective less any weight or constant on the whole, so that not even rounding sees those."""
        flow, pair_time = self._parted(y)
        pair_time = jnp.zeros(self.problem.prior.n_cells) if pair_time is None else pair_time
        core = peeled(self.problem.objective)[1]
        return core(self.problem.traffic(self.unknowns(x), flow, pair_time))

    def reported(self, value: Scalar, constant: bool = True) -> Scalar:
        """A value of F, or without the `constant` a difference, as the user's objective gives it."""
        weight, _, added = peeled(self.problem.objective)
        return weight * value + (added if constant else 0)

    def value_near(self, x: Vector, solved: Equilibrium) -> Scalar:
        """F(x, y*(x)) as a differentiable function, given the equilibrium at x."""
        found = self.problem.equilibrium.differentiable(*self.assigned_inputs(x), solved)
        return self.F(x, self.response(found))

    def unsolved(self) -> Equilibrium:
        return self.problem.equilibrium.unsolved(self.problem.network, self.problem.prior)

    def assign(self, x: Vector, start: Equilibrium, gap: Scalar) -> Equilibrium:
        return self.problem.equilibrium.solve(*self.assigned_inputs(x), start, gap, MAX_ROUNDS)

    def expecting(self, start: Equilibrium, y: Vector) -> Equilibrium:
        """A warm start with the flows of a predicted y."""
        flow = self._parted(y)[0][: self.problem.network.n_links]
        return replaced(start, flow=jnp.maximum(flow, 0))

    def linearise(self, x: Vector, solved: Equilibrium) -> Linearisation:
        return self.problem.equilibrium.linearise(*self.assigned_inputs(x), solved)

    def jacobian(self, x: Vector, solved: Equilibrium, data: Any, tolerance: float) -> Jacobian:
        level = self.problem.equilibrium
        derivative = level.derivative(*self.assigned_inputs(x), solved, data, tolerance)
        return self.chained(x, solved, derivative)

    def chained(self, x: Vector, solved: Equilibrium, derivative: Derivative) -> Jacobian:
        """The lower level's derivative, after that of trips and link costs by x."""

        def trips_and_costs(x: Vector) -> tuple[Cells, Links]:
            network, demand = self.assigned_inputs(x)
            if network.layout is not None:
                held_fixed(fixed_costs(network))
            return demand.trips, network.cost(solved.flow)

        forward = jax.linearize(trips_and_costs, x)[1]
        return Jacobian(
            lambda p: self._joined(*derivative.push(*forward(p))),
            lambda q: jax.linear_transpose(forward, x)(tuple(derivative.pull(*self._parted(q))))[0],
        )

    def assigned_inputs(self, x: Vector) -> tuple[Network, Demand]:
        network, demand = self.problem.inputs(self.unknowns(x))
        if self.alter_cost is not None:
            network = network.with_cost(self.alter_cost(network.cost))
        return network, demand

    def misses(self, x: Vector) -> Vector:
        """Each constraint's value less its slack, in spreads: zero where x is feasible."""
        n = self.n_unknowns
        return (self._constrained(x[:n])[0] - x[n:]) / self.scale[n:]

    def region(self, x: Vector) -> Region:
        """The steps from x, in spreads, that keep the bounds and the linearised constraints."""
        low, high = (self.lower - x) / self.scale, (self.upper - x) / self.scale
        if not self.problem.constraints:
            return Region(low, high)
        rows = jax.linearize(self.misses, x)[1]
        return Region(low, high, lambda step: rows(self.scale * step))

    def moved(self, x: Vector, step: Vector) -> Vector:
        """The feasible point nearest x plus a step in spreads."""
        if not self.problem.constraints:
            return self._stepped(x, step)

        def correct(state: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
            x, step, corrections = state
            step = self.region(x).nearest(
                step, jnp.ones_like(x), -self.misses(x), _AIM * self._row_sizes(x)
            )
            return self._stepped(x, step), jnp.zeros_like(x), corrections + 1

        def unfinished(state: tuple[Vector, Vector, Array]) -> Array:
            x, _, corrections = state
            return (corrections == 0) | (
                ~self.is_feasible(x, _AIM) & (corrections < _MAX_CORRECTIONS)
            )

        return jax.lax.while_loop(unfinished, correct, (x, step, jnp.int32(0)))[0]

    def is_feasible(self, x: Vector, tolerance: float = _MET) -> Bool[Array, ""]:
        if not self.problem.constraints:
            return jnp.array(True)
        return jnp.all(jnp.abs(self.misses(x)) <= tolerance * self._row_sizes(x))

    def _row_sizes(self, x: Vector) -> Vector:
        """Roughly the size of each constraint's terms, in spreads."""
        return 1 + self.region(x).row_sizes((x / self.scale) ** 2)

    def _stepped(self, x: Vector, step: Vector) -> Vector:
        """A step to a bound ends exactly on it."""
        low, high = (self.lower - x) / self.scale, (self.upper - x) / self.scale
        inside = jnp.clip(x + self.scale * step, self.lower, self.upper)
        return jnp.where(step <= low, self.lower, jnp.where(step >= high, self.upper, inside))

    def _constrained(self, x: Vector) -> tuple[Vector, ...]:
        """The constraints' values, lower limits and upper limits."""
        unknowns, parts = self.problem.order.unsort(x), []
        trips, values = self.problem.inputs(unknowns)[1].trips, self.problem.values(unknowns)
        for number, constraint in enumerate(self.problem.constraints, 1):
            value = jnp.asarray(constraint.function(trips, values), float)
            limits = constraint.lower, constraint.upper
            if wrong := [x.shape for x in limits if x.shape not in ((), value.shape)]:
                raise InputError(
                    f"constraint {number} has values of shape {value.shape}, but limits of {wrong[0]}"
                )
            parts.append([jnp.broadcast_to(x, value.shape).ravel() for x in (value, *limits)])
        return tuple(jnp.concatenate(column) for column in zip(*parts, strict=True))

    def _joined(self, flow: Flows, pair_time: Cells) -> Vector:
        flow = self.problem.network.flow_order.sort(flow)
        if not self.with_times:
            return flow
        return jnp.concatenate([flow, self.problem.prior.order.sort(pair_time)])

    def _parted(self, y: Vector) -> tuple[Flows, Cells | None]:
        flows, cells = self.problem.network.flow_order, self.problem.prior.order
        flow, pair_time = jnp.split(y, [len(flows.rank)])
        return flows.unsort(flow), cells.unsort(pair_time) if self.with_times else None
