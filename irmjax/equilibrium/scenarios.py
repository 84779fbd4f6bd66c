"""The lower level of several scenarios. Their equilibria are independent, so one is mapped over all."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irmjax.equilibrium.lower_level import Derivative, Equilibrium, Linearisation, LowerLevel
from irmjax.network.costs import LinkCost, Links
from irmjax.network.joined import JoinedNetwork
from irmjax.network.matrix import Cells
from irmjax.network.ways import Flows
from irmjax.numerics.arrays import Scalar, first_status, indices, replaced
from irmjax.status import Status


class EachScenario(LowerLevel):
    """`level` in each scenario in turn. Routes and linearisations get a leading axis of scenarios."""

    level: LowerLevel

    smooth = property(lambda self: self.level.smooth)  # type: ignore[assignment]
    error_per_gap = property(lambda self: self.level.error_per_gap)  # type: ignore[assignment]
    rough = property(lambda self: self.level.rough)  # type: ignore[assignment]
    knows_routes = property(lambda self: self.level.knows_routes)  # type: ignore[assignment]
    is_variant = property(lambda self: self.level.is_variant)  # type: ignore[assignment]
    route_costs = property(lambda self: self.level.route_costs)  # type: ignore[assignment]

    def perceived(self, cost: LinkCost) -> LinkCost:
        return self.level.perceived(cost)

    def is_stale(self, network: Any, demand: Any, cost: Links) -> Any:
        rows = cost.reshape(len(network.index.names), -1)
        return self._each("is_stale", network, demand, [rows]).any()

    def route_costs_for(self, network: Any, demand: Any) -> Any:
        return self.level.route_costs_for(network, demand)

    def with_routes(self, network: Any, demand: Any, route_costs: Any) -> LowerLevel:
        level = self.level.with_routes(network, demand, route_costs)
        return self if level is self.level else EachScenario(level)

    def with_routes_of(self, other: Any) -> LowerLevel:
        return EachScenario(self.level.with_routes_of(other.level))

    def check(self, network: Any, demand: Any) -> None:
        self.level.check_scenarios(len(network.index.names))
        self.level.check(network.single, demand.single)

    def finest_gap(self, network: Any) -> float:
        return self.level.finest_gap(network.single)

    def unsolved(self, network: Any, demand: Any) -> Equilibrium:
        return _joined(network, self._each("unsolved", network, demand))

    def solve(
        self, network: Any, demand: Any, start: Equilibrium, gap: Scalar, max_rounds: Any
    ) -> Equilibrium:
        starts = _stacked(network, start)
        return _joined(network, self._each("solve", network, demand, [starts], [gap, max_rounds]))

    def differentiable(self, network: Any, demand: Any, solved: Equilibrium) -> Equilibrium:
        def one(k: Any, solved: Equilibrium) -> Equilibrium:
            inputs = network.scenario(k), demand.scenario(k), solved
            return self.level.in_scenario(k).differentiable(*inputs)

        found = jax.vmap(one)(_numbers(network), _stacked(network, solved))
        return replaced(_joined(network, found), routes=solved.routes)

    def linearise(self, network: Any, demand: Any, solved: Equilibrium) -> Linearisation:
        data, status = self._each("linearise", network, demand, [_stacked(network, solved)])
        return Linearisation(data, _worst(status))

    def derivative(
        self, network: Any, demand: Any, solved: Equilibrium, data: Any, tolerance: float
    ) -> Derivative:
        return self._derivative("derivative", network, demand, solved, data, tolerance)

    def fixed_shares(self, network: Any, demand: Any, solved: Equilibrium, data: Any) -> Derivative:
        return self._derivative("fixed_shares", network, demand, solved, data)

    def _each(
        self,
        method: str,
        network: Any,
        demand: Any,
        own: Any = (),
        shared: Any = (),
        then: Callable[[Any, Any], Any] = lambda found, k: found,
    ) -> Any:
        """The level's method for each scenario, with its row of the `own` arguments."""

        def one(mapped: tuple[Any, Any]) -> Any:
            k, rows = mapped
            call = getattr(self.level.in_scenario(k), method)
            return then(call(network.scenario(k), demand.scenario(k), *rows, *shared), k)

        return jax.lax.map(one, (_numbers(network), own))

    def _derivative(
        self, method: str, network: Any, demand: Any, solved: Equilibrium, data: Any, *shared: Any
    ) -> Derivative:
        n, places = len(network.index.names), network.index.flow_places
        where = method, network, demand, [_stacked(network, solved), data], shared

        def row(values: Any, k: Any) -> Any:
            return None if values is None else values.reshape(n, -1)[k]

        def push(trips: Cells, cost: Links) -> tuple[Flows, Cells]:
            flows, times = self._each(*where, lambda own, k: own.push(row(trips, k), row(cost, k)))
            return flows.ravel()[indices(np.argsort(places.ravel()))], times.ravel()

        def pull(by_flows: Flows, by_time: Cells | None) -> tuple[Cells, Links]:
            rows = by_flows[indices(places)]
            by_trips, by_cost = self._each(
                *where, lambda own, k: own.pull(rows[k], row(by_time, k))
            )
            return by_trips.ravel(), by_cost.ravel()

        return Derivative(push, pull)


def single_level(level: LowerLevel) -> LowerLevel:
    """The model of route choice, whether or not it is mapped over scenarios."""
    return level.level if isinstance(level, EachScenario) else level


def _numbers(network: JoinedNetwork) -> Any:
    return jnp.arange(len(network.index.names), dtype=jnp.int32)


def _stacked(network: JoinedNetwork, solved: Equilibrium) -> Equilibrium:
    n = len(network.index.names)
    figures = {x: jnp.full(n, getattr(solved, x)) for x in ("relative_gap", "rounds", "status")}
    return replaced(solved, **network.index.split(solved), **figures)


def _joined(network: JoinedNetwork, stacked: Equilibrium) -> Equilibrium:
    """The gap, the rounds and the status are those of the worst scenario."""
    worst = {x: getattr(stacked, x).max() for x in ("relative_gap", "rounds")}
    return replaced(stacked, **network.index.join(stacked), **worst, status=_worst(stacked.status))


def _worst(statuses: Any) -> Any:
    """A full route store comes first, since the caller can mend that."""
    is_full = (statuses == Status.OUT_OF_CAPACITY).any()
    return first_status((is_full, Status.OUT_OF_CAPACITY), (True, statuses.max()))
