"""Traffic as a linear function of demand around an adjusted matrix, rerouting included."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.assign import assign, fitted_room
from irmjax.equilibrium.sensitivity import Sensitivity, linearise
from irmjax.errors import InputError
from irmjax.network.demand import Cells
from irmjax.problem.method import Adjustment
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic
from irmjax.status import Status


class LinearModel(eqx.Module):
    at: Traffic
    sensitivity: Sensitivity
    with_times: bool = eqx.field(static=True)

    def push(self, change: Cells) -> Traffic:
        """The change of traffic that a change of demand causes."""
        sensitivity = self.sensitivity
        if self.with_times:
            times, flow = sensitivity.respond(change, jnp.zeros_like(sensitivity.slope))
        else:
            times, flow = jnp.zeros_like(change), sensitivity.flow_change(change)
        return Traffic(change, flow, sensitivity.slope * flow, times)

    def pull(self, gradient: Traffic) -> Cells:
        """The transpose of `push`."""
        by_flow = gradient.flow + self.sensitivity.slope * gradient.cost
        if self.with_times:
            return gradient.demand + self.sensitivity.respond(gradient.pair_time, by_flow)[0]
        return gradient.demand + self.sensitivity.demand_gradient(by_flow)

    def pull_through(self, linear: Callable[[Traffic], Any], weights: Array) -> Cells:
        """The gradient by demand of weights · linear(traffic)."""
        return self.pull(jax.linear_transpose(linear, self.at)(weights)[0])


def linear_model(problem: Problem, result: Adjustment) -> LinearModel:
    demand = problem.prior.with_trips(result.demand)
    solved = assign(problem.network, demand)
    if not solved.converged:
        raise InputError(f"the matrix's equilibrium is {Status(int(solved.status)).message}")
    demand = fitted_room(demand, solved)
    while not (sensitivity := eqx.filter_jit(linearise)(problem.network, demand, solved)).complete:
        demand = demand.with_room(2)
    traffic = Traffic(demand.trips, solved.flow, solved.cost, solved.pair_time)
    return LinearModel(traffic, sensitivity.rough(1e-8), problem.reads_pair_time())


def by_column(function: Callable[[Array], Any], size: int) -> Any:
    """`function` of each unit vector in turn, so that no matrix of them is formed."""
    return jax.lax.map(lambda i: function((jnp.arange(size) == i).astype(float)), jnp.arange(size))
