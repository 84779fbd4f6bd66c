"""A network's sums over routes at an equilibrium, and their derivative.

They follow the link flows and any split in a result's `flows`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irmjax.equilibrium.lower_level import Derivative, Equilibrium, LowerLevel, RouteChoice
from irmjax.errors import InputError
from irmjax.network.costs import Links
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.route_sums import RouteSums, Sums
from irmjax.network.ways import Flows, Ways
from irmjax.numerics.arrays import frozen, replaced
from irmjax.numerics.order import Order

# Each place takes a sweep of every origin's routes, and all the sweeps are held at once.
_MOST_SWEPT = 100_000_000


def check_route_sums(network: Network, demand: Demand) -> None:
    n_places = sum(len(x.places) for x in network.route_sums)
    n_origins = len(demand.pairs.sources) * max(len(network.class_names), 1)
    if n_places * n_origins * network.n_links > _MOST_SWEPT:
        raise InputError(
            f"passages and interviews at {n_places:,} places are too many for {n_origins:,} origins and "
            f"{network.n_links:,} links: the product of the three may be at most {_MOST_SWEPT:,}"
        )
    if any(x.by == "cell" and x.table_size != demand.n_cells for x in network.route_sums):
        raise InputError("the interviews were built for a matrix with other cells")


def with_route_sums(
    level: LowerLevel, network: Network, demand: Demand, solved: Equilibrium
) -> Equilibrium:
    """They are NaN where the level cannot say who takes which route."""
    if not network.route_sums:
        return solved
    ways, choice = Ways(network, demand), level.route_choice(network, demand, solved)
    validity = jnp.where(level.has_routes_at(solved), 1, jnp.nan)
    sums = {x.key: validity * _summed(x, ways, choice) for x in network.route_sums}
    return replaced(solved, route_sums=sums)


def _summed(sums: RouteSums, ways: Ways, choice: RouteChoice) -> Float[Array, " sums"]:
    network, demand = ways.network, ways.demand

    def passing(place: Links) -> Array:
        marked = ways.links_in(network.order.unsort(place))
        if sums.by == "cell":
            return demand.order.sort(demand.trips) * choice.mean(marked)
        return network.flow_order.sort(ways.flows_out(choice.onward(marked)))

    tables = jax.vmap(passing)(sums.places).ravel()
    found = jax.ops.segment_sum(tables[sums.member], sums.row, sums.size)
    # A sum that no trip is in may be left below zero by rounding.
    return found - frozen(jnp.minimum(found, 0))


def with_route_sums_derivative(
    own: Derivative,
    level: LowerLevel,
    network: Network,
    demand: Demand,
    solved: Equilibrium,
    tolerance: Any,
) -> Derivative:
    """`own`, with the change of the sums after that of its flows.

    Wardrop's routes follow the change of the flows, and a loading's follow the change of the costs.
    """
    if not network.route_sums:
        return own

    def sums_at(trips: Cells, flow: Links, cost: Links) -> Array:
        inputs = network, demand.with_trips(trips)
        there = level.with_route_derivative(
            *inputs, replaced(solved, flow=flow, cost=cost), tolerance
        )
        sums = with_route_sums(level, *inputs, there).route_sums
        return jnp.concatenate(jax.tree.leaves(sums))

    point, n_links = (demand.trips, solved.flow, solved.cost), network.n_links
    _, linear = jax.linearize(sums_at, *point)

    def push(trips: Cells, cost: Links) -> tuple[Flows, Cells]:
        flows, times = own.push(trips, cost)
        return jnp.concatenate([flows, linear(trips, flows[:n_links], cost)]), times

    def pull(by_flows: Flows, by_time: Cells | None) -> tuple[Cells, Links]:
        by_flows, by_sums = jnp.split(by_flows, [network.n_flows])
        by_trips, by_flow, by_cost = jax.linear_transpose(linear, *point)(by_sums)
        through_flows = own.pull(by_flows.at[:n_links].add(by_flow), by_time)
        return by_trips + through_flows[0], by_cost + through_flows[1]

    return Derivative(push, pull)


def order_of_flows(network: Network) -> Order:
    """Of a result's `flows`. The sums are in canonical order already."""
    if not network.route_sums:
        return network.flow_order
    size = sum(x.size for x in network.route_sums)
    after = network.n_flows + np.arange(size, dtype=np.int32)
    return jax.tree.map(partial(jnp.append, values=after), network.flow_order)


def set_apart(network: Network, flows: Flows) -> tuple[Flows, Sums | None]:
    """A result's `flows` without the sums, and those."""
    if not network.route_sums:
        return flows, None
    ends = np.cumsum([network.n_flows, *(x.size for x in network.route_sums)])
    if flows.shape != (ends[-1],):
        raise InputError("with passages or interviews, pass a result's `flows`, not its `flow`")
    flows, *sums = jnp.split(flows, ends[:-1])
    return flows, {x.key: own for x, own in zip(network.route_sums, sums, strict=True)}
