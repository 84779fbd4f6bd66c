"""Whether trips would cut across zones that look like centroids."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from irmjax.network.costs import link_costs
from irmjax.network.demand import Demand
from irmjax.network.graph import Graph
from irmjax.network.network import Network

# Rounds of successive averages. They give rough costs, which is all that the question needs.
_ROUNDS = 6
_ORIGINS_AT_ONCE = 64
_TOLERANCE = 1e-9

Nodes = Int[np.ndarray, " n"]


class ShortCut(NamedTuple):
    """The `trips` that gain by crossing a centroid, one of their cells, and the zone that it crosses."""

    trips: float
    cell: str
    zone: Any


def crossable_zones(network: Network, demand: Demand) -> dict[int, Any]:
    """By node, the zones that a route could enter from one neighbour and leave for another.

    There are none where all nodes are zones, since those are plainly junctions too.
    """
    zones, (tail, head) = _zones_by_node(network, demand), _open_ends(network.graph)
    if len(zones) == len(network.node_ids):
        return {}
    size = network.graph.n_nodes
    joined = csr_array((np.ones(len(tail), bool), (tail, head)), shape=(size, size))
    has_two_sides = (joined.sum(axis=0) > 0) & (joined.sum(axis=1) > 0)
    is_crossable = has_two_sides & ((joined + joined.T).sum(axis=1) > 1)
    return {node: zone for node, zone in zones.items() if is_crossable[node]}


def short_cut(network: Network, demand: Demand) -> ShortCut | None:
    """One that trips would take on the empty network, or else once the roads have filled.

    A zone is taken for an ordinary junction if a link joins it to another zone. So are all zones,
    if more trips need to cross one than merely gain by it. Turns and classes' bans are left out.
    """
    crossable, (tail, head) = crossable_zones(network, demand), _open_ends(network.graph)
    zones = list(_zones_by_node(network, demand))
    between_zones = np.isin(tail, zones) & np.isin(head, zones)
    centroids = np.setdiff1d(list(crossable), [tail[between_zones], head[between_zones]])
    if not len(centroids):
        return None
    trips = np.asarray(demand.trips) * np.asarray(demand.pairs.routed)
    flow = np.zeros(network.n_links)
    for done in range(_ROUNDS + 1):
        cost = np.asarray(link_costs(network.cost, flow))
        around, load = all_or_nothing(network, demand, cost, centroids)
        if done in (0, _ROUNDS):
            direct = all_or_nothing(network, demand, cost, centroids[:0])[0]
            gaining = trips * (np.isfinite(around) & (direct < (1 - _TOLERANCE) * around))
            if gaining.sum() > trips[np.isinf(around)].sum():
                cell = int(gaining.argmax())
                node = next(x for x in _passed(network, demand, cost, cell) if x in centroids)
                return ShortCut(gaining.sum(), demand.cell_name(cell), crossable[node])
        flow = flow + (load - flow) / (done + 1)
    return None


def _zones_by_node(network: Network, demand: Demand) -> dict[int, Any]:
    """The network's own zones if it has any, and else those that the matrix lists."""
    has_own = network.zone_ids != network.node_ids
    listed = network.zone_ids if has_own else demand.listed_zones
    zones = [zone for zone in listed if zone in network.zone_ids]
    nodes = np.asarray(network.zone_node)[network.zone_ids.find(zones)]
    return dict(zip(nodes.tolist(), zones, strict=True))


def _open_ends(graph: Graph) -> tuple[Nodes, Nodes]:
    usable = np.asarray(graph.usable)
    return np.asarray(graph.tail)[usable], np.asarray(graph.head)[usable]


def _ends_of_cells(demand: Demand) -> tuple[Nodes, Nodes]:
    pairs = demand.pairs
    sources, sinks = np.asarray(pairs.sources), np.asarray(pairs.sinks)
    return sources[np.asarray(pairs.source_row)], sinks[np.asarray(pairs.sink_row)]


def all_or_nothing(
    network: Network, demand: Demand, cost: np.ndarray, closed: Nodes
) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " links"]]:
    """Each cell's least cost without crossing the `closed` nodes, and the flows of those routes."""
    graph, (source, sink) = network.graph, _ends_of_cells(demand)
    # Links leave a copy of each closed node, at which only its own trips start.
    size, departure = graph.n_nodes + len(closed), np.arange(graph.n_nodes)
    departure[closed] = graph.n_nodes + np.arange(len(closed))
    tail = departure[np.asarray(graph.tail)]
    head = np.asarray(graph.head)
    source = departure[source]
    links = np.flatnonzero(np.asarray(graph.usable))
    links = links[np.argsort(cost[links])]
    keys, cheapest = np.unique(tail[links] * size + head[links], return_index=True)
    links = links[cheapest]
    weights = np.maximum(cost[links], 1e-12), (tail[links], head[links])
    adjacency = csr_array(weights, shape=(size, size))

    layer = 0 if demand.vehicle_class is None else np.asarray(demand.vehicle_class)
    pce = np.array(network.layout.pce if network.layout else [1.0])[layer]
    trips = pce * np.asarray(demand.trips) * np.asarray(demand.pairs.routed)
    least, flow = np.zeros(len(trips)), np.zeros(network.n_links)
    for origins, cells in _by_origins(source):
        distance, parent = dijkstra(adjacency, indices=origins, return_predecessors=True)
        ends = np.searchsorted(origins, source[cells]), sink[cells]
        least[cells], arriving = distance[ends], np.zeros(parent.shape)
        np.add.at(arriving, ends, trips[cells])
        tree, node = np.nonzero(parent >= 0)
        used = links[np.searchsorted(keys, parent[tree, node].astype(int) * size + node)]
        flow += np.bincount(used, _subtree_sums(parent, arriving)[tree, node], len(flow))
    return least, flow


def _by_origins(source: Nodes) -> Iterator[tuple[Nodes, Bool[np.ndarray, " cells"]]]:
    origins = np.unique(source)
    for first in range(0, len(origins), _ORIGINS_AT_ONCE):
        own = origins[first : first + _ORIGINS_AT_ONCE]
        yield own, (own[0] <= source) & (source <= own[-1])


def _subtree_sums(parent: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over each node and all below it, in the tree of each row, by pointer doubling."""
    nowhere, offset = parent.size, parent.shape[1] * np.arange(len(parent))[:, None]
    above = np.append(np.where(parent >= 0, parent + offset, nowhere), nowhere)
    sums = np.append(values, 0.0)
    while (above != nowhere).any():
        sums, above = sums + np.bincount(above, sums, nowhere + 1), above[above]
    return sums[:-1].reshape(parent.shape)


def _passed(network: Network, demand: Demand, cost: np.ndarray, cell: int) -> Iterator[int]:
    """The nodes between the ends of a cell's cheapest route, from the last to the first."""
    source, node = (ends[cell] for ends in _ends_of_cells(demand))
    parent = dijkstra(network.graph.adjacency(cost), indices=source, return_predecessors=True)[1]
    while (node := parent[node]) != source:
        yield int(node)
