"""Logit stochastic equilibrium, with Dial's loading on fixed bushes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from irmjax.equilibrium.assign import assign
from irmjax.equilibrium.logit.blocks import Blocks
from irmjax.equilibrium.logit.bushes import grow_bushes
from irmjax.equilibrium.logit.loading import Loading
from irmjax.equilibrium.logit.packing import Block, Members, joined
from irmjax.equilibrium.lower_level import Derivative, Equilibrium, RouteChoice
from irmjax.equilibrium.memory import require_room
from irmjax.equilibrium.routes.dial import Choices, Segments
from irmjax.equilibrium.routes.shortest import least_costs
from irmjax.errors import InputError
from irmjax.network.costs import Links
from irmjax.network.demand import Demand
from irmjax.network.joined import JoinedNetwork, each_scenario
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.routing import PerWay
from irmjax.network.ways import Flows, Ways
from irmjax.numerics.arrays import Scalar, floats, frozen, indices, is_traced, replaced
from irmjax.numerics.columns import in_columns
from irmjax.status import Status

# Routes are stale if this share of the trips would gain clearly by a route outside them.
_NOTICEABLE_SHARE = 0.01
# A gain is clear if it exceeds this share of the trip's cost, and this many times 1 / scale. At
# that the new route would take 88% of its pair's trips.
_CLEAR_SHARE_OF_COST, _CLEAR_UTILITY = 0.05, 2.0


class Logit(Loading):
    """Each pair's trips split over its routes in proportion to exp(-scale · cost).

    An origin's routes are those whose links all lead away from it, or lie on no loop, at Wardrop's
    equilibrium of `demand`. That keeps flows smooth and free of loops. Build it outside `jit`; it
    then serves any trips and costs on the same cells and links. A solve whose answer would send
    many trips by other routes chooses them afresh, or under `jit` says that they are stale. On the
    network and demand of `Scenarios`, each scenario has routes of its own.

    Args:
        scale: per unit of cost. The larger, the nearer Wardrop's equilibrium.
        wardrop: `assign(network, demand)`, if it is at hand.
    """

    scale: Scalar
    bushes: Blocks
    members: Members
    wardrop_flow: Links
    _route_costs: Float[Array, "scenarios classes ways"]
    _built_for: list[Array]
    symmetric: ClassVar[bool] = True
    knows_routes: ClassVar[bool] = True

    def __init__(
        self, network: Network, demand: Demand, scale: Any, wardrop: Equilibrium | None = None
    ) -> None:
        self.scale = checked_scale(scale)
        require_room("assign", network, demand, has_bushes=True)
        solved = None if is_traced((network, demand)) else wardrop or assign(network, demand)
        if solved is None or is_traced(solved):
            raise InputError("build Logit outside jit and grad; with_scale changes its scale there")
        if solved.status == Status.INVALID_VALUE:
            raise InputError(f"Logit finds no routes: {Status.INVALID_VALUE.message}")
        self._route_costs = _route_costs(network, demand, solved)
        self.bushes, self.members = self._routes_at(network, demand, self._route_costs)
        flow, is_joined = network.order.sort(solved.flow), isinstance(network, JoinedNetwork)
        self.wardrop_flow = flow.reshape(len(self._route_costs), -1) if is_joined else flow
        self._built_for = topology(*each_scenario(network, demand)[0])

    def with_scale(self, scale: Any) -> "Logit":
        """The same routes at another scale. Works under `jit`, `vmap` and `grad`."""
        return replaced(self, scale=checked_scale(scale))

    @property
    def route_costs(self) -> Array:
        return self._route_costs

    @property
    def longest_detour(self) -> Scalar | float:
        """No route has a link that costs this much more than the cheapest way to the link's end."""
        return np.inf

    def is_stale(self, network: Network, demand: Demand, cost: Links) -> Bool[Array, ""]:
        ways = Ways(network, demand)
        expected = self.bushes.by_cell(_LogitChoice(self, ways, cost).choices.expected)
        least = least_costs(ways, cost)
        clear_gain = jnp.maximum(_CLEAR_SHARE_OF_COST * least, _CLEAR_UTILITY / self.scale)
        gains = expected - least > clear_gain
        trips = ways.trips_in(demand.trips) * demand.canonical_pairs.routed
        return (trips * gains).sum() > _NOTICEABLE_SHARE * trips.sum()

    def route_costs_for(self, network: Network, demand: Demand) -> Array:
        network, demand = frozen((network, demand))
        return _route_costs(network, demand, assign(network, demand))

    def with_routes(self, network: Network, demand: Demand, route_costs: Any) -> "Logit":
        if route_costs is None or _may_be_equal(route_costs, self._route_costs):
            return self
        network, demand = frozen((network, demand))
        if is_traced((network, demand)):
            raise InputError(
                "routes cannot be chosen under jit: outside it, take problem.with_routes(result).equilibrium"
            )
        with jax.ensure_compile_time_eval():
            bushes, members = self._routes_at(network, demand, route_costs)
        return replaced(self, bushes=bushes, members=members, _route_costs=floats(route_costs))

    def with_routes_of(self, other: "Logit") -> "Logit":
        names = "bushes", "members", "_route_costs"
        return replaced(self, **{name: getattr(other, name) for name in names})

    def check(self, network: Network, demand: Demand) -> None:
        require_topology(self, self._built_for, network, demand)

    def check_scenarios(self, n_scenarios: int) -> None:
        if self.wardrop_flow.shape[:-1] != ((n_scenarios,) if n_scenarios else ()):
            raise InputError("build this Logit on the network and the demand that it is to assign")

    def in_scenario(self, k: Array) -> "Logit":
        own = {x: getattr(self, x) for x in ("bushes", "wardrop_flow")}
        own = jax.tree.map(lambda rows: rows[k], own)
        return replaced(self, **own, _route_costs=self._route_costs[k][None])

    def unsolved(self, network: Network, demand: Demand) -> Equilibrium:
        flow = network.order.unsort(self.wardrop_flow)
        return replaced(super().unsolved(network, demand), flow=flow)

    def load(self, network: Network, demand: Demand, cost: Links) -> tuple[Links, Cells]:
        flows, pair_time = self.load_split(network, demand, cost)
        return flows[: network.n_links], pair_time

    def load_split(self, network: Network, demand: Demand, cost: Links) -> tuple[Flows, Cells]:
        ways = Ways(network, demand)
        choice = _LogitChoice(self, ways, cost)
        mean_cost = self.bushes.mean(choice.choices, choice.cost)
        return ways.flows_out(choice.flows(choice.choices)), demand.order.unsort(mean_cost)

    def route_choice(self, network: Network, demand: Demand, solved: Equilibrium) -> RouteChoice:
        return _LogitChoice(self, Ways(network, demand), solved.cost)

    def load_derivative(self, network: Network, demand: Demand, cost: Links) -> Derivative:
        """Flows by two fused sweeps, which is faster; pair times by automatic differentiation."""
        automatic, ways = super().load_derivative(network, demand, cost), Ways(network, demand)
        fixed = (self.bushes, self.members), self.scale, _LogitChoice(self, ways, cost).choices

        def respond(trips: Cells, cost: PerWay) -> tuple[Cells, PerWay]:
            dearer, flow = _response(*fixed, trips, cost.ravel())
            return dearer, flow.reshape(ways.shape)

        def push(trips: Cells, cost: Links) -> tuple[Flows, Cells]:
            flow = respond(ways.trips_in(trips), ways.links_in(cost))[1]
            return ways.flows_out(flow), automatic.push(trips, cost)[1]

        def pull(by_flows: Flows, by_time: Cells | None) -> tuple[Cells, Links]:
            if by_time is not None:
                return automatic.pull(by_flows, by_time)
            by_trips, by_cost = respond(jnp.zeros(demand.n_cells), ways.flows_in(by_flows))
            return ways.trips_out(by_trips), ways.links_out(by_cost)

        return Derivative(push, pull)

    def _routes_at(self, network: Network, demand: Demand, costs: Array) -> tuple[Blocks, Members]:
        blocks: list[Block] = []
        for own, cost in zip(each_scenario(network, demand), np.asarray(costs), strict=True):
            width = blocks[0].steps.shape[1] if blocks else None
            blocks += grow_bushes(Ways(*own), cost, float(self.longest_detour), width)
        bushes, members = joined(blocks, cost.size, len(costs))
        if not isinstance(network, JoinedNetwork):
            bushes = jax.tree.map(lambda rows: indices(np.asarray(rows)[0]), bushes)
        return bushes, members


class _LogitChoice(RouteChoice):
    def __init__(self, logit: Logit, ways: Ways, link_cost: Links) -> None:
        self._logit, self._shape = logit, ways.shape
        self.cost = self._along(_way_costs(ways, link_cost))
        self.choices = logit.bushes.choose(self.cost, logit.scale, ways.trips_in(ways.demand.trips))

    def flows(self, choices: Choices) -> PerWay:
        return self._logit.members.onto_ways(self._logit.bushes.flows(choices)).reshape(self._shape)

    def load(self, trips: Cells, surcharge: PerWay | None = None) -> tuple[PerWay, Cells]:
        scale = self._logit.scale
        cost = self.cost if surcharge is None else self.cost + self._along(surcharge) / scale
        choices = self._logit.bushes.choose(cost, scale, trips)
        return self.flows(choices), scale * self._logit.bushes.by_cell(choices.expected)

    def mean(self, values: PerWay) -> Cells:
        return self._logit.bushes.mean(self.choices, self._along(values))

    def onward(self, values: PerWay) -> PerWay:
        bushes, members = self._logit.bushes, self._logit.members
        from_earlier_segments = members.onto_ways(bushes.flows(self.choices, self._along(values)))
        within_segments = members.onward(bushes.flows(self.choices), values.ravel())
        return (from_earlier_segments + within_segments).reshape(self._shape)

    def _along(self, values: PerWay) -> Segments:
        return self._logit.members.along_segments(values.ravel())


def _route_costs(network: Network, demand: Demand, wardrop: Equilibrium) -> Array:
    scenarios = [Ways(*own) for own in each_scenario(network, demand)]
    costs = zip(scenarios, wardrop.cost.reshape(len(scenarios), -1), strict=True)
    return floats([np.asarray(_way_costs(*own)) for own in costs])


def _way_costs(ways: Ways, link_cost: Links) -> PerWay:
    cost = ways.links_in(link_cost)
    return cost if ways.layout is None else cost + ways.fixed_costs()


@in_columns
def _response(
    routes: tuple[Blocks, Members], scale: Scalar, choices: Choices, trips: Array, cost: Array
) -> tuple[Array, Array]:
    bushes, members = routes
    dearer, flow = bushes.respond(choices, scale, trips, members.along_segments(cost))
    return dearer, members.onto_ways(flow)


def checked_scale(scale: Any) -> Scalar:
    value = floats(scale)
    if value.shape != () or not (is_traced(value) or 0 < float(value) < np.inf):
        raise InputError(f"the logit scale is {scale}: it must be one number, positive and finite")
    return value


def topology(network: Network, demand: Demand) -> list[Array]:
    """What the routes rest on, in canonical order."""
    graph = network.canonical_graph
    turns = [network.layout.allowed, network.layout.turn_links] if network.layout else []
    return [graph.tail, graph.head, graph.usable, *turns, *jax.tree.leaves(demand.canonical_pairs)]


def require_topology(level: Loading, then: list[Array], network: Network, demand: Demand) -> None:
    now = topology(network, demand)
    if len(then) != len(now) or not all(map(_may_be_equal, then, now)):
        kind = type(level).__name__
        raise InputError(f"this {kind} was built for other links or cells: build another")


def _may_be_equal(a: Array, b: Array) -> bool:
    return a.shape == b.shape and (is_traced((a, b)) or np.array_equal(a, b))
