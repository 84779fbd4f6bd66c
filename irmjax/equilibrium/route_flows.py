"""An equilibrium's routes, listed one by one, and whether their flows are unique.

Under logit and under Wardrop's proportional split alike, the trips of one origin that pass a place
have all come there in the same proportions. So each origin's link and turn flows give its routes.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr

from irmjax.equilibrium.usage import Usage
from irmjax.errors import InputError
from irmjax.network.costs import rising_links
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.network.ways import Ways
from irmjax.numerics.arrays import floats

_MOST_ROUTES = 1_000_000
# A flow of less than this share of its origin's trips is rounding.
_ROUNDING = 1e-13
# A route that must be empty can keep this share, as the split is found only to a tolerance.
_NO_SHARE = 1e-6
# Stands before the first link of a route.
_START = -1

# Links, or _START, each with its share.
Shares = list[tuple[int, float]]


class Route(NamedTuple):
    """`links` are positions in the network, in the order of travel."""

    cell: int
    links: tuple[int, ...]
    share: float
    cost: float


def route_flows(
    network: Network, demand: Demand, usage: Usage, least_share: float
) -> tuple[list[Route], list[bool]]:
    """The routes with at least this share of their cell's trips, and whose flows are unique."""
    if not usage.level.knows_routes:  # only there do an origin's flows settle its routes
        raise InputError(f"the routes of {type(usage.level).__name__} cannot be listed")
    if usage.level.smooth:
        routes = _listed(network, demand, usage, least_share)
        return routes, [True] * len(routes)
    # Small routes can swap trips with large ones, so they are dropped only afterwards.
    routes = _listed(network, demand, usage, min(least_share, _NO_SHARE))
    kept = np.flatnonzero([route.share >= least_share for route in routes])
    return [routes[k] for k in kept], _have_unique_flows(usage, routes)[kept].tolist()


def _listed(network: Network, demand: Demand, usage: Usage, least_share: float) -> list[Route]:
    """By cell, and then from the busiest down. A cell that loads no link has one empty route."""
    trips, routed = np.asarray(demand.trips), np.asarray(demand.pairs.routed)
    layer = np.asarray(0 * demand.origin if demand.vehicle_class is None else demand.vehicle_class)
    node = np.asarray(network.zone_node)[network.zone_ids.find(demand.zone_ids)]
    origin, destination = node[np.asarray(demand.origin)], node[np.asarray(demand.destination)]
    table, loading = _WayTable(network, demand, np.asarray(usage.solved.cost)), routed & (trips > 0)
    routes = [Route(int(cell), (), 1.0, 0.0) for cell in np.flatnonzero(~routed & (trips > 0))]
    for kind, start in sorted({*zip(layer[loading], origin[loading], strict=True)}):
        own = loading & (layer == kind) & (origin == start)
        flow = np.asarray(usage.way_flows(floats(np.where(own, trips, 0))))[kind]
        flow = np.where(flow > _ROUNDING * trips[own].sum(), flow, 0)
        origin_flows = _OriginFlows(table, flow, start)
        for cell in np.flatnonzero(own).tolist():
            for links, share in origin_flows.routes_to(destination[cell], least_share):
                routes.append(Route(cell, links, share, table.cost_of(links, kind)))
                if len(routes) > _MOST_ROUTES:
                    raise InputError(
                        f"there are more than {_MOST_ROUTES:,} routes with at least "
                        f"{least_share:g} of their cell's trips: raise least_share"
                    )
    return sorted(routes, key=lambda route: (route.cell, -route.share))


def _have_unique_flows(usage: Usage, routes: list[Route]) -> Bool[np.ndarray, " routes"]:
    """A flow is not unique if trips can swap routes and leave all cells and link costs as they are."""
    unique = np.ones(len(routes), bool)
    at = [k for k, route in enumerate(routes) if _NO_SHARE < route.share < 1 - _NO_SHARE]
    if not at:
        return unique
    rising = rising_links(usage.network.cost, usage.solved.flow)
    # The sums that must stay the same: each such link's flow, and each cell's trips.
    entries = [
        (row, column)
        for column, route in enumerate(routes[k] for k in at)
        for row in (*(link for link in route.links if rising[link]), len(rising) + route.cell)
    ]
    sums = csr_array((np.ones(len(entries)), tuple(np.array(entries).T)))
    sums = sums * np.maximum(sums.sum(axis=1), 1)[:, None] ** -0.5
    # What the sums leave unexplained of a random vector is a swap, and touches all that can swap.
    probe = np.random.default_rng(0).normal(size=len(at))
    fitted = lsqr(sums.T, probe, atol=1e-14, btol=1e-14, conlim=0, iter_lim=100 * len(at))[0]
    unique[at] = np.abs(probe - sums.T @ fitted) < 1e-7
    return unique


class _WayTable:
    """The network in the user's order. A way is a link, or after those a turn."""

    def __init__(self, network: Network, demand: Demand, link_cost: np.ndarray) -> None:
        self.tail, self.head = map(network.node_ids.find, (network.from_node, network.to_node))
        turns = map(tuple, network.turn_links.tolist())
        self.turn = {links: way for way, links in enumerate(turns, network.n_links)}
        self.has_turns = {self.head[before] for before, _ in self.turn}
        order = network.order if network.layout is None else network.layout.way_order
        fixed = np.asarray(Ways(network, demand).fixed_costs())[:, np.asarray(order.rank)]
        self._cost = fixed + np.pad(link_cost, (0, len(self.turn)))

    def cost_of(self, links: tuple[int, ...], vehicle_class: int) -> float:
        turns = [self.turn[x] for x in zip(links, links[1:], strict=False) if x in self.turn]
        return float(self._cost[vehicle_class, [*links, *turns]].sum())


class _OriginFlows:
    """Where one origin's trips have come from, given their `flow` on each way."""

    def __init__(self, table: _WayTable, flow: Float[np.ndarray, " ways"], origin: int) -> None:
        used = np.flatnonzero(flow[: len(table.tail)]).tolist()
        # What is on a link but on none of its turns starts or ends there, or meets no junction.
        starting, ending = flow.copy(), flow.copy()
        earlier: dict[int, Shares] = defaultdict(list)
        for (before, after), way in table.turn.items():
            if flow[way] and flow[before] and flow[after]:
                earlier[after].append((before, flow[way]))
                starting[after] -= flow[way]
                ending[before] -= flow[way]
        arriving: dict[int, Shares] = defaultdict(list)
        for link in used:
            arriving[table.head[link]].append((link, ending[link]))
        self._last_links = {node: _as_shares(flows) for node, flows in arriving.items()}
        self._before = {}
        for link in used:
            if (node := table.tail[link]) == origin:
                self._before[link] = _as_shares([*earlier[link], (_START, starting[link])])
            else:
                entering = earlier[link] if node in table.has_turns else arriving[node]
                self._before[link] = _as_shares(entering)

    def routes_to(self, node: int, least_share: float) -> Iterator[tuple[tuple[int, ...], float]]:
        """Traced backwards from the destination."""
        unfinished: list[tuple[tuple[int, ...], float]]
        unfinished = [((link,), share) for link, share in self._last_links.get(node, [])]
        while unfinished:
            links, share = unfinished.pop()
            if share < least_share:
                continue
            if links[0] == _START:
                yield links[1:], share
            else:
                unfinished += [((x, *links), share * part) for x, part in self._before[links[0]]]


def _as_shares(flows: Shares) -> Shares:
    total = sum(max(flow, 0) for _, flow in flows)
    return [(link, float(flow / total)) for link, flow in flows if flow > 0]
