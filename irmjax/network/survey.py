"""A look at the empty network before solving: which pairs connect, and how long routes are."""

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from irmjax.network.costs import link_costs
from irmjax.network.network import Network
from irmjax.network.routing import Routing
from irmjax.numerics.arrays import is_traced
from irmjax.numerics.chunks import coarse, round_up
from irmjax.waiting import in_turn

PIECE = 8
_SAMPLED_ORIGINS = 24
_LARGE_BLOCK = 2048
_MANY_ROUTES = 2**16
# Among more stretches than this, far less than a quarter are distinct.
_FEW_STRETCHES = 2**16
_STRETCHES_PER_LINK = 48


class Room(eqx.Module):
    """The fixed sizes of the route store. A stretch has PIECE links, and a piece PIECE stretches."""

    routes: int = eqx.field(static=True)
    pieces: int = eqx.field(static=True)
    stretches: int = eqx.field(static=True)
    route_length: int = eqx.field(static=True)
    cycles: int = eqx.field(static=True)
    ties: int = eqx.field(default=256, static=True)
    # Cycles in one Newton step, if more than `cycles`.
    block: int = eqx.field(default=0, static=True)

    @property
    def is_large(self) -> bool:
        """Whether there may be far more cycles than one linear system can take."""
        return self.routes > _MANY_ROUTES

    @property
    def alternatives(self) -> int:
        """How many routes a Newton step chooses its cycles from."""
        return max(_MANY_ROUTES, self.routes // 4) if self.is_large else self.routes

    def scaled(self, factor: float) -> "Room":
        names = "routes", "pieces", "stretches", "cycles", "ties"
        sizes = {name: _tidy(factor * getattr(self, name)) for name in names}
        length = round_up(factor * self.route_length, PIECE)
        return Room(**sizes, route_length=length, block=self.block)


def survey(
    network: Network,
    routing: Routing | None,
    source: Int[np.ndarray, " cells"],
    sink: Int[np.ndarray, " cells"],
    layer: Int[np.ndarray, " cells"],
    wanted: Bool[np.ndarray, " cells"],
) -> tuple[Bool[np.ndarray, " cells"], Room]:
    """Which wanted cells have a route, and room enough for a typical equilibrium.

    The network is canonical, and `layer` is each cell's class.
    """
    graphs = _empty_roads(network, routing)
    n_nodes = graphs[0].shape[0]
    cells, tree = np.flatnonzero(wanted), layer * n_nodes + source
    cells = cells[np.argsort(tree[cells], kind="stable")]
    trees, first = np.unique(tree[cells], return_index=True)
    routed = np.zeros(len(source), bool)
    lengths = [np.zeros(0, int)]
    stride = max(1, len(trees) // _SAMPLED_ORIGINS)
    each = zip(trees, np.split(cells, first[1:]), strict=False)
    for i, (own, group) in enumerate(in_turn("checking the routes", each, len(trees))):
        graph, origin = graphs[own // n_nodes], own % n_nodes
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
    longer = np.maximum(np.ceil(1.3 * np.append(sample, 1) / PIECE), 1)
    pieces = _tidy(routes * np.ceil(longer / PIECE).mean())
    unshared = routes * min(longer.mean(), route_length // PIECE)
    shared = min(unshared / 4, _STRETCHES_PER_LINK * n_links)
    stretches = _tidy(2 * PIECE + max(shared, min(unshared, _FEW_STRETCHES)))
    cycles = min(
        routes - n_cells,
        cycle_rank**2,
        max(128, min(cycle_rank, 2 * np.sqrt(n_cells * np.sqrt(cycle_rank)))),
    )
    n_trees = len(graphs) * len(np.unique(source[routed]))
    # A tree has a few dozen ties on a small network, and few more on a large one.
    spare = max(graph.nnz for graph in graphs) - n_nodes / 2
    ties = _tidy(256 + n_trees * min(0.1 * spare, 24 + 0.004 * spare))
    block = _tidy(min(cycle_rank, routes - n_cells, _LARGE_BLOCK))
    return routed, Room(routes, pieces, stretches, route_length, _tidy(cycles), ties, block)


def _empty_roads(network: Network, routing: Routing | None) -> list[csr_array]:
    """Each class's graph."""
    cost = link_costs(network.cost, np.zeros(network.n_links))
    weight = np.ones(network.n_links) if is_traced(cost) else np.asarray(cost)
    if routing is None:
        return [network.graph.adjacency(weight)]
    weight = np.pad(weight, (0, routing.n_ways + 1 - len(weight)))[np.asarray(routing.link)]
    return [routing.graph.adjacency(weight, usable) for usable in np.asarray(routing.usable)]


def _tidy(size: float) -> int:
    """Chunks divide such a size evenly."""
    return coarse(size, digits=3)


def _depths(graph: csr_array, origin: int) -> Int[np.ndarray, " nodes"]:
    """Links on the cheapest route to each node, by pointer doubling."""
    parent = dijkstra(graph, indices=origin, return_predecessors=True)[1]
    depth = (parent >= 0).astype(int)
    parent = np.where(parent >= 0, parent, origin)
    while (parent != origin).any():
        depth, parent = depth + depth[parent], parent[parent]
    return depth
