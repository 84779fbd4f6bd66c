"""y*(x): how traffic responds to the unknowns.

y holds link flows, any split of them by class and turn, any sums over routes, and pair times if F
reads them, all in canonical order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Int

from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import Derivative, Equilibrium
from irmjax.equilibrium.route_sums import order_of_flows
from irmjax.network.costs import Incentive, Links
from irmjax.network.matrix import Cells
from irmjax.network.ways import Flows, fixed_costs, held_fixed
from irmjax.numerics.arrays import replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.order import Order
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.staging.closures import Traced, is_own, traced, vector
from irmjax.staging.host import HostModule, xp

# What x acts through: the trips, and the link costs at fixed flow.
Inputs = tuple[Cells, Links]


class Jacobian(NamedTuple):
    """J = ∂y*/∂x, as the products Jp and Jᵀq.

    Jᵀq is found by way of a gradient by the trips and the link costs, which `pull_with_inputs` also gives.
    """

    push: Callable[[Vector], Vector]
    pull_with_inputs: Callable[[Vector], tuple[Vector, Inputs]]

    def pull(self, row: Vector) -> Vector:
        return self.pull_with_inputs(row)[0]


class Response(HostModule):
    """An `incentive` changes the costs that drivers see, but not those that F sees."""

    inputs: Traced
    flow_order: Order
    cell_order: Order
    incentive: Incentive | None
    of_level: Int[Array, " some"] | None
    n_unknowns: int = eqx.field(static=True)
    n_links: int = eqx.field(static=True)
    with_times: bool = eqx.field(static=True)
    x_is_demand: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, with_times: bool) -> None:
        def assignment(x: Vector) -> Assignment:
            x = problem.order.unsort(x)
            return Assignment.of(problem.equilibrium_at(x), *problem.inputs(x))

        self.n_unknowns, self.with_times = len(problem.lower), with_times
        self.n_links, self.x_is_demand = problem.network.n_links, problem.unknowns is None
        self.flow_order, self.cell_order = order_of_flows(problem.network), problem.prior.order
        self.inputs = traced(assignment, vector(self.n_unknowns))
        is_ours = is_own(problem.equilibrium.as_data(problem.prior))
        self.incentive = Incentive.none(self.n_links) if is_ours else None
        places = problem.unknowns and problem.unknowns.of_level
        self.of_level = None if places is None else problem.order.rank[places]

    def assignment(self, x: Vector) -> Assignment:
        found = self.inputs.unfetched(x if len(x) == self.n_unknowns else x[: self.n_unknowns])
        return replaced(found, incentive=self.incentive)

    def y(self, solved: Equilibrium | Adjustment) -> Vector:
        return self._joined(solved.flows, solved.pair_time)

    def expecting(self, start: Equilibrium, y: Vector) -> Equilibrium:
        """A warm start with the flows of a predicted y."""
        return replaced(start, flow=xp.maximum(self.on_links(y), 0))

    def on_links(self, y: Vector) -> Links:
        """The entries for link flows, in the user's order."""
        return self.parted(y)[0][: self.n_links]

    def jacobian(self, x: Vector, solved: Equilibrium, data: Any, tolerance: Any) -> Jacobian:
        """`data` is the equilibrium's linearisation."""
        at = self.assignment(x)
        derivative = at.level.derivative(at.network, at.demand, solved, data, tolerance)
        return self.chained(x, solved, derivative)

    def chained(self, x: Vector, solved: Equilibrium, derivative: Derivative) -> Jacobian:
        """J, given the lower level's derivative by the trips and the link costs."""
        chained, places = self._through_inputs(x, solved, derivative), self.of_level
        if places is None:
            return chained

        # A lower level has few parameters, so their columns of J are worked out whole.
        def y_at(parameters: Vector) -> Vector:
            return self.y(self.assignment(x.at[places].set(parameters)).differentiable(solved))

        columns = jax.jacfwd(y_at)(x[places])

        def pull(row: Vector) -> tuple[Vector, Inputs]:
            by_x, by_inputs = chained.pull_with_inputs(row)
            return by_x.at[places].set(row @ columns), by_inputs

        return Jacobian(lambda p: chained.push(p.at[places].set(0)) + columns @ p[places], pull)

    def _through_inputs(self, x: Vector, solved: Equilibrium, derivative: Derivative) -> Jacobian:
        def trips_and_costs(x: Vector) -> tuple[Cells, Links]:
            at = self.assignment(x)
            if at.network.layout is not None:
                held_fixed(fixed_costs(at.network))
            return at.demand.trips, at.network.cost(solved.flow)

        forward = jax.linearize(trips_and_costs, x)[1]

        def pull(row: Vector) -> tuple[Vector, Inputs]:
            by_trips, by_cost = derivative.pull(*self.parted(row))
            return jax.linear_transpose(forward, x)((by_trips, by_cost))[0], (by_trips, by_cost)

        return Jacobian(lambda p: self._joined(*derivative.push(*forward(p))), pull)

    def _joined(self, flows: Flows, pair_time: Cells) -> Vector:
        flows = self.flow_order.sort(flows)
        if not self.with_times:
            return flows
        return xp.concatenate([flows, self.cell_order.sort(pair_time)])

    def parted(self, y: Vector) -> tuple[Flows, Cells | None]:
        n_flows = len(self.flow_order.rank)
        pair_time = self.cell_order.unsort(y[n_flows:]) if self.with_times else None
        return self.flow_order.unsort(y[:n_flows]), pair_time
