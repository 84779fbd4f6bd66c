"""A look at the empty network before solving: which pairs connect, and how long routes are."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from irmjax.network.network import Network, link_costs
from irmjax.numerics.arrays import is_traced
from irmjax.numerics.chunks import round_up

PIECE = 8
_SAMPLED_ORIGINS = 24


class Room(eqx.Module):
    """The fixed sizes of the route store. Routes are stored in pieces of PIECE links."""

    routes: int = eqx.field(static=True)
    pieces: int = eqx.field(static=True)
    route_length: int = eqx.field(static=True)
    cycles: int = eqx.field(static=True)

    def scaled(self, factor: float) -> "Room":
        sizes = self.routes, self.pieces, self.route_length, self.cycles
        return Room(*(_tidy(factor * size) for size in sizes))


def survey(
    network: Network,
    source: Int[np.ndarray, " cells"],
    sink: Int[np.ndarray, " cells"],
    wanted: Bool[np.ndarray, " cells"],
) -> tuple[Bool[np.ndarray, " cells"], Room]:
    """Which wanted cells have a route, and room enough for a typical equilibrium."""
    adjacency = _adjacency(network)
    n_nodes = network.graph.n_nodes
    cells = np.flatnonzero(wanted)
    cells = cells[np.argsort(source[cells], kind="stable")]
    origins, first = np.unique(source[cells], return_index=True)
    routed = np.zeros(len(source), bool)
    lengths = [np.zeros(0, int)]
    stride = max(1, len(origins) // _SAMPLED_ORIGINS)
    for i, (origin, group) in enumerate(zip(origins, np.split(cells, first[1:]), strict=False)):
        reached = np.zeros(n_nodes, bool)
        reached[breadth_first_order(adjacency, origin, return_predecessors=False)] = True
        routed[group] = reached[sink[group]]
        if i % stride == 0:
            lengths.append(_depths(adjacency, origin)[sink[group]])
    sample = np.concatenate(lengths)
    n_cells, n_links = len(source), network.n_links
    cycle_rank = max(1, n_links - len(network.node_ids) + 1)
    # Few pairs on many links split over many routes each; many pairs mostly keep one.
    routes = _tidy(2 * n_cells + min(4 * n_cells + 2 * cycle_rank, 4 * n_links))
    route_length = _tidy(min(n_nodes, 1.75 * sample.max(initial=0) + PIECE))
    mean_pieces = 1.3 * sample.sum() / max(1, len(sample)) / PIECE + 0.5
    pieces = _tidy(routes * min(max(1, mean_pieces), route_length // PIECE))
    cycles = min(routes, max(128, min(cycle_rank, 2 * np.sqrt(n_cells * np.sqrt(cycle_rank)))))
    return routed, Room(routes, pieces, route_length, _tidy(cycles))


def _tidy(size: float) -> int:
    """Round up coarsely, so that similar problems share compiled code and chunks divide evenly."""
    return round_up(size, max(PIECE, 2 ** (int(size).bit_length() - 3)))


def _adjacency(network: Network) -> csr_array:
    graph = network.graph
    cost = link_costs(network.cost, np.zeros(network.n_links))
    weight = np.ones(network.n_links) if is_traced(cost) else np.maximum(np.asarray(cost), 1e-9)
    usable = np.asarray(graph.usable)
    ends = np.asarray(graph.tail)[usable], np.asarray(graph.head)[usable]
    return csr_array((weight[usable], ends), shape=(graph.n_nodes, graph.n_nodes))


def _depths(adjacency: csr_array, origin: int) -> Int[np.ndarray, " nodes"]:
    """Links on the cheapest route to each node, by pointer doubling."""
    parent = dijkstra(adjacency, indices=origin, return_predecessors=True)[1]
    depth = (parent >= 0).astype(int)
    parent = np.where(parent >= 0, parent, origin)
    while (parent != origin).any():
        depth, parent = depth + depth[parent], parent[parent]
    return depth
