"""A look at the empty network before solving: which pairs connect, and how long routes are."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from irmjax.network.costs import link_costs
from irmjax.network.network import Network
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
        routes, pieces, cycles = (
            _tidy(factor * x) for x in (self.routes, self.pieces, self.cycles)
        )
        return Room(routes, pieces, round_up(factor * self.route_length, PIECE), cycles)


def survey(
    network: Network,
    source: Int[np.ndarray, " cells"],
    sink: Int[np.ndarray, " cells"],
    wanted: Bool[np.ndarray, " cells"],
) -> tuple[Bool[np.ndarray, " cells"], Room]:
    """Which wanted cells have a route, and room enough for a typical equilibrium."""
    cost = link_costs(network.cost, np.zeros(network.n_links))
    graph = adjacency(network, np.ones(network.n_links) if is_traced(cost) else np.asarray(cost))
    n_nodes = network.graph.n_nodes
    cells = np.flatnonzero(wanted)
    cells = cells[np.argsort(source[cells], kind="stable")]
    origins, first = np.unique(source[cells], return_index=True)
    routed = np.zeros(len(source), bool)
    lengths = [np.zeros(0, int)]
    stride = max(1, len(origins) // _SAMPLED_ORIGINS)
    for i, (origin, group) in enumerate(zip(origins, np.split(cells, first[1:]), strict=False)):
        reached = np.zeros(n_nodes, bool)
        reached[breadth_first_order(graph, origin, return_predecessors=False)] = True
        routed[group] = reached[sink[group]]
        if i % stride == 0:
            lengths.append(_depths(graph, origin)[sink[group]])
    sample = np.concatenate(lengths)
    n_cells, n_links = len(source), network.n_links
    cycle_rank = max(1, n_links - len(network.node_ids) + 1)
    # Few pairs on many links split over many routes each; many pairs mostly keep one.
    routes = _tidy(
        2 * n_cells + min(n_cells * cycle_rank, 4 * n_cells + 2 * cycle_rank, 4 * n_links)
    )
    route_length = round_up(_tidy(min(n_nodes, 1.75 * sample.max(initial=0) + PIECE)), PIECE)
    mean_pieces = 1.3 * sample.sum() / max(1, len(sample)) / PIECE + 0.5
    pieces = _tidy(routes * min(max(1, mean_pieces), route_length // PIECE))
    cycles = min(
        routes - n_cells,
        cycle_rank**2,
        max(128, min(cycle_rank, 2 * np.sqrt(n_cells * np.sqrt(cycle_rank)))),
    )
    return routed, Room(routes, pieces, route_length, _tidy(cycles))


def _tidy(size: float) -> int:
    """Round up coarsely, so that similar problems share compiled code and chunks divide evenly."""
    return round_up(size, 2 ** max(0, int(size).bit_length() - 3))


def adjacency(network: Network, weight: np.ndarray) -> csr_array:
    """The routing graph for SciPy, with the lightest of any parallel links."""
    graph = network.graph
    links = np.flatnonzero(graph.usable)
    links = links[np.argsort(weight[links])]
    tail, head = np.asarray(graph.tail)[links], np.asarray(graph.head)[links]
    _, first = np.unique(tail.astype(int) * graph.n_nodes + head, return_index=True)
    entries = np.maximum(weight[links[first]], 1e-12), (tail[first], head[first])
    return csr_array(entries, shape=(graph.n_nodes, graph.n_nodes))


def _depths(graph: csr_array, origin: int) -> Int[np.ndarray, " nodes"]:
    """Links on the cheapest route to each node, by pointer doubling."""
    parent = dijkstra(graph, indices=origin, return_predecessors=True)[1]
    depth = (parent >= 0).astype(int)
    parent = np.where(parent >= 0, parent, origin)
    while (parent != origin).any():
        depth, parent = depth + depth[parent], parent[parent]
    return depth
