"""Building the logit's bushes, from Dial's efficient links: those that lead away from an origin."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from irmjax.equilibrium.logit.packing import Block, adjacency, block_of
from irmjax.network.graph import Graph, graph_of
from irmjax.network.network import Network
from irmjax.network.schedule import Column
from irmjax.network.ways import Ways
from irmjax.numerics.chunks import items_at_once
from irmjax.waiting import in_turn

# A CPU's block has about this many links for all its origins, of which half become arcs.
_ARCS_PER_BLOCK = 2**19
# Distances that differ by less than this share of the dearest link's cost count as equal.
_TIE = 1e-7


def grow_bushes(
    ways: Ways, cost: np.ndarray, longest_detour: float, width: int | None
) -> list[Block]:
    """Bushes that hold every cheapest route at each class's `cost` on each way.

    `width` is the most arcs in one step of a sweep, if that is not to be chosen here.
    """
    graph = _way_graph(ways.network)
    pairs, routing = ways.demand.canonical_pairs, ways.demand.routing
    sources, sinks = np.asarray(pairs.sources), np.asarray(pairs.sinks)[pairs.sink_row]
    row, n_nodes = np.asarray(pairs.source_row, int), graph.graph.n_nodes
    allowed = np.ones(cost.shape, bool) if ways.layout is None else np.asarray(ways.layout.allowed)
    if routing is not None:
        junction, arrival = np.asarray(routing.junction), np.arange(n_nodes)
        arrival[: len(graph.graph.arrival)] = graph.graph.arrival
        sources = junction[sources]
        sinks = np.where(pairs.routed, arrival[junction[sinks]], sources[row])
        row = row + np.asarray(pairs.layer) * len(sources)

    n_ways, (tail, head) = cost.shape[1], map(np.asarray, (graph.graph.tail, graph.graph.head))

    def trees() -> Iterator[tuple[int, Column, Column]]:
        """For each class and origin: the root, the arcs and their ways. A free arc has the number after the last."""
        for k, (own, is_open) in enumerate(zip(cost, allowed, strict=True)):
            free = 0, len(tail) - n_ways
            padded = np.pad(own, free), np.pad(is_open, free, constant_values=True)
            arcs = _efficient_arcs(ways.network, graph, sources, *padded, longest_detour)
            for source, arc in zip(sources, arcs, strict=True):
                yield source, arc, np.where(arc < n_ways, k * n_ways + arc, cost.size)

    n_trees, each, packed = len(cost) * len(sources), trees(), list[Block]()
    most = items_at_once(n_trees, len(tail), max(1, _ARCS_PER_BLOCK // len(tail)))
    blocks = np.array_split(np.arange(n_trees), math.ceil(n_trees / most))
    for own in in_turn("finding logit's routes", blocks, len(blocks)):
        roots, arcs, links = zip(*islice(each, len(own)), strict=True)
        # Each tree of a block has its own copy of the nodes.
        first, arc = np.arange(len(own)) * n_nodes, np.concatenate(arcs)
        offset = np.repeat(first, [*map(len, arcs)])
        cells = np.flatnonzero((row >= own[0]) & (row <= own[-1]))
        ends = (row[cells] - own[0]) * n_nodes + sinks[cells]
        listed = offset + tail[arc], offset + head[arc], np.concatenate(links)
        packed.append(block_of(cells, first + roots, ends, *listed, n_nodes, width))
        width = packed[0].steps.shape[1]
    return packed


class _WayGraph(NamedTuple):
    """A canonical graph whose arcs are the ways, and then free arcs to and from zones.

    A junction with turns has a node at the start and at the end of each of its links.

    Attributes:
        side: for each node, the network's node from which its direction of travel is judged.
        into_turns: the links that end at such a junction.
    """

    graph: Graph
    side: Column
    into_turns: Column


def _way_graph(network: Network) -> _WayGraph:
    graph, n_nodes = network.canonical_graph, network.canonical_graph.n_nodes
    if network.layout is None:
        return _WayGraph(graph, np.arange(n_nodes), np.zeros(0, int))
    tail, head, usable, arrival = map(
        np.array, (graph.tail, graph.head, graph.usable, graph.arrival)
    )
    before, after = np.asarray(network.layout.turn_links)
    junctions = np.unique(head[before])
    entering, leaving = (np.flatnonzero(usable & np.isin(x, junctions)) for x in (head, tail))
    side = np.concatenate([np.arange(n_nodes), tail[entering], tail[leaving], junctions])

    start, end = tail.copy(), head.copy()
    new_nodes = np.split(np.arange(n_nodes, len(side)), np.cumsum([len(entering), len(leaving)]))
    end[entering], start[leaving], arrival[junctions] = new_nodes
    tails = np.concatenate([start, end[before], tail[leaving], end[entering]])
    heads = np.concatenate([end, start[after], start[leaving], arrival[head[entering]]])
    usable = np.pad(usable, (0, len(tails) - len(usable)), constant_values=True)
    return _WayGraph(graph_of(tails, heads, usable, arrival, len(side)), side, entering)


def _efficient_arcs(
    network: Network,
    ways: _WayGraph,
    sources: Column,
    cost: np.ndarray,
    allowed: np.ndarray,
    longest_detour: float,
) -> Iterator[Column]:
    """For each origin, the arcs that lead away from it, or lie on no loop at all.

    A turn leads away if the link after it starts further away than the link before it. So where
    turns are free, the routes are those that the network has without them.
    """
    tail, head = np.asarray(ways.graph.tail), np.asarray(ways.graph.head)
    usable, n_links = np.asarray(ways.graph.usable) & allowed, network.n_links
    tie = _TIE * (cost[usable].max(initial=0) or 1)
    graph = ways.graph.adjacency(np.maximum(cost, 2 * tie), usable)
    roads = network.canonical_graph.adjacency(np.ones(n_links), usable[:n_links])
    part = connected_components(roads, connection="strong")[1][ways.side]
    one_way = _free_one_way_links(tail, head, usable & (cost < 2 * tie), len(part))
    for source in sources:
        distance, parent = dijkstra(graph, indices=source, return_predecessors=True)
        reached = usable & np.isfinite(distance[tail])
        distance = np.where(np.isfinite(distance), distance, 0)
        is_direct = distance[tail] + cost - distance[head] < longest_detour
        # A free link may tie with the cheapest route to its head; then it must lead away too.
        tied = reached & one_way & (distance[tail] - distance[head] < 100 * tie)
        ordered = np.flatnonzero(tied | (parent[head] == tail))
        distance[head[ways.into_turns]] = distance[tail[ways.into_turns]] + 1.5 * tie
        while tied.any() and (distance[head[ordered]] <= distance[tail[ordered]] + tie).any():
            np.maximum.at(distance, head[ordered], distance[tail[ordered]] + 2 * tie)
        away = (distance[head] > distance[tail] + tie) | (part[head] != part[tail])
        yield np.flatnonzero(reached & away & is_direct)


def _free_one_way_links(tail: Column, head: Column, free: np.ndarray, n_nodes: int) -> np.ndarray:
    """Free links that lie on no loop of free links."""
    part = connected_components(adjacency(tail[free], head[free], n_nodes), connection="strong")[1]
    return free & (part[tail] != part[head])
