"""The ways that each origin's trips may use under logit: those that lead away from it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from irmjax.network.graph import Graph, graph_of
from irmjax.network.network import Network
from irmjax.network.schedule import Column

# Distances that differ by less than this share of the dearest link's cost count as equal.
_TIE = 1e-7


class WayGraph(NamedTuple):
    """A canonical graph whose arcs are the ways, and then free arcs to and from zones.

    A junction with turns has a node at the start and at the end of each of its links.

    Attributes:
        side: for each node, the network's node from which its direction of travel is judged.
        into_turns: the links that end at such a junction.
    """

    graph: Graph
    side: Column
    into_turns: Column


def way_graph(network: Network) -> WayGraph:
    graph, n_nodes = network.canonical_graph, network.canonical_graph.n_nodes
    if network.layout is None:
        return WayGraph(graph, np.arange(n_nodes), np.zeros(0, int))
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
    return WayGraph(graph_of(tails, heads, usable, arrival, len(side)), side, entering)


def leading_away(
    network: Network, ways: WayGraph, sources: Column, cost: np.ndarray, allowed: np.ndarray
) -> tuple[Column, Column]:
    """(origin, arc) where the arc leads away from the origin, or lies on no loop at all.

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
    chosen = []
    for source in sources:
        distance, parent = dijkstra(graph, indices=source, return_predecessors=True)
        reached = usable & np.isfinite(distance[tail])
        distance = np.where(np.isfinite(distance), distance, 0)
        # A free link may tie with the cheapest route to its head; then it must lead away too.
        tied = reached & one_way & (distance[tail] - distance[head] < 100 * tie)
        ordered = np.flatnonzero(tied | (parent[head] == tail))
        distance[head[ways.into_turns]] = distance[tail[ways.into_turns]] + 1.5 * tie
        while tied.any() and (distance[head[ordered]] <= distance[tail[ordered]] + tie).any():
            np.maximum.at(distance, head[ordered], distance[tail[ordered]] + 2 * tie)
        away = (distance[head] > distance[tail] + tie) | (part[head] != part[tail])
        chosen.append(np.flatnonzero(reached & away))
    return np.repeat(np.arange(len(sources)), list(map(len, chosen))), np.concatenate(chosen)


def linked(start: Column, end: Column, size: int) -> csr_array:
    return csr_array((np.ones(len(start)), (start, end)), shape=(size, size))


def _free_one_way_links(tail: Column, head: Column, free: np.ndarray, n_nodes: int) -> np.ndarray:
    """Free links that lie on no loop of free links."""
    part = connected_components(linked(tail[free], head[free], n_nodes), connection="strong")[1]
    return free & (part[tail] != part[head])
