"""Traffic as a linear function of the unknowns around an answer, rerouting included."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.assign import assign, fitted_room, lower_level
from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import Derivative, Equilibrium, LowerLevel
from irmjax.errors import InputError
from irmjax.network.costs import Links, cost_and_slope, off_zero
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.ways import joined, parted
from irmjax.numerics.arrays import floats, replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.order import Order
from irmjax.problem.problem import Problem
from irmjax.problem.response import Inputs, Jacobian, Response
from irmjax.problem.result import Adjustment, require_own_result, unknowns_of
from irmjax.problem.traffic import Traffic, traffic_at
from irmjax.staging.closures import Traced, traced
from irmjax.status import Status

_TOLERANCE = 1e-8


class LinearModel(eqx.Module):
    """In the trips and the link costs."""

    assignment: Assignment
    solved: Equilibrium
    linearisation: Any
    with_times: bool = eqx.field(static=True)

    level = property(lambda self: self.assignment.level)
    network = property(lambda self: self.assignment.network)
    demand = property(lambda self: self.assignment.demand)

    @property
    def at(self) -> Traffic:
        return traffic_at(self.demand.trips, self.solved)

    def push_inputs(self, trips: Cells, cost: Links, tolerance: float = _TOLERANCE) -> Traffic:
        """The change of traffic that a change of trips, and of link costs at fixed flow, causes."""
        flows, times = self._derivative(tolerance).push(trips, cost)
        (flow, split), times = parted(self.network, flows), times if self.with_times else 0 * trips
        return Traffic(trips, flow, cost + self._slope() * flow, times, split=split)

    def pull_to_inputs(self, gradient: Traffic, tolerance: float = _TOLERANCE) -> Inputs:
        """The transpose of `push_inputs`."""
        by_flow = joined(gradient.flow + self._slope() * gradient.cost, gradient.split)
        by_time = gradient.pair_time if self.with_times else None
        by_trips, by_cost = self._derivative(tolerance).pull(by_flow, by_time)
        return gradient.demand + by_trips, gradient.cost + by_cost

    def _derivative(self, tolerance: float) -> Derivative:
        where = self.network, self.demand, self.solved
        return self.level.derivative(*where, self.linearisation, tolerance)

    def _slope(self) -> Links:
        return cost_and_slope(self.network.cost, self.solved.flow)[1]


class LinearProblem(eqx.Module):
    """In a problem's unknowns, around `x`. `traffic` is a function of those and of y."""

    response: Response
    order: Order
    traffic: Traced
    x: Vector
    solved: Equilibrium
    linearisation: Any

    @property
    def at(self) -> Traffic:
        return self.traffic(self.x, self.response.y(self.solved))

    def push(self, change: Vector) -> Traffic:
        """The change of traffic that a change of the unknowns causes."""
        point, of_y = (
            (self.x, self.response.y(self.solved)),
            self._jacobian().push(self.order.sort(change)),
        )
        return jax.jvp(self.traffic, point, (change, of_y))[1]

    def pull(self, gradient: Traffic) -> Vector:
        """The transpose of `push`."""
        by_x, by_y = jax.vjp(self.traffic, self.x, self.response.y(self.solved))[1](gradient)
        return by_x + self.order.unsort(self._jacobian().pull(by_y))

    def change_of_trips(self, change: Vector) -> Cells:
        y = self.response.y(self.solved)
        return jax.jvp(lambda x: self.traffic(x, y).demand, (self.x,), (change,))[1]

    def push_through(self, function: Callable[[Traffic], Any], change: Vector) -> Any:
        """The change of function(traffic) that a change of the unknowns causes."""
        return jax.jvp(function, (self.at,), (self.push(change),))[1]

    def pull_through(self, function: Callable[[Traffic], Any], weights: Array) -> Vector:
        """The gradient by the unknowns of weights · function(traffic)."""
        return self.pull(jax.vjp(function, self.at)[1](weights)[0])

    def flow_gradient(self, link: Array) -> Vector:
        """The gradient by the unknowns of one link's flow."""
        return self.pull_through(lambda traffic: traffic.flow[link], jnp.ones(()))

    def _jacobian(self) -> Jacobian:
        return self.response.jacobian(
            self.order.sort(self.x), self.solved, self.linearisation, _TOLERANCE
        )


def linear_model(problem: Problem, result: Adjustment) -> LinearProblem:
    require_own_result(problem, result)
    x, problem = floats(unknowns_of(result)), problem.with_routes(result)
    level, (network, demand) = problem.equilibrium_at(x), problem.inputs(x)
    solved = assign(network, demand, equilibrium=level)
    there = linear_model_at(level, network, demand, solved, problem.reads()[1])
    problem = replaced(
        problem.with_routes(solved), prior=replaced(problem.prior, room=there.demand.room)
    )
    response = Response(problem, there.with_times)

    def traffic(x: Vector, y: Vector) -> Traffic:
        flows, pair_time = response.parted(y)
        found = problem.traffic(x, flows, solved.pair_time if pair_time is None else pair_time)
        return replaced(found, cost=problem.inputs(x)[0].cost(off_zero(found.flow)))

    of_point = traced(traffic, x, jax.eval_shape(response.y, solved))
    return LinearProblem(response, problem.order, of_point, x, solved, there.linearisation)


def linear_model_at(
    level: LowerLevel, network: Network, demand: Demand, solved: Equilibrium, with_times: bool
) -> LinearModel:
    if not solved.converged:
        raise InputError(f"the matrix's equilibrium is {Status(int(solved.status)).message}")
    level = lower_level(level, network, demand).with_routes(network, demand, solved.route_costs)
    assignment = Assignment.of(level, network, fitted_room(demand, solved))
    while (found := assignment.linearise(solved)).status == Status.OUT_OF_CAPACITY:
        assignment = assignment.with_demand(assignment.demand.with_room(2))
    if found.status != Status.CONVERGED:
        raise InputError(f"the equilibrium has no derivative: {Status(int(found.status)).message}")
    return LinearModel(assignment, solved, found.data, with_times)


def by_column(function: Callable[[Array], Any], size: int) -> Any:
    """`function` of each unit vector in turn, so that no matrix of them is formed."""
    return jax.lax.map(lambda i: function((jnp.arange(size) == i).astype(float)), jnp.arange(size))
