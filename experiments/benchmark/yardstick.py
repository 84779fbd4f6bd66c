"""One judge for everyone's flows: SciPy's Dijkstra, which shares nothing with the solvers."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

import irmjax


def judge_flows(network: irmjax.Network, demand: irmjax.Demand, flow: Any) -> tuple[float, float]:
    """The relative gap, and the largest imbalance at a node in trips."""
    graph, pairs, trips = network.graph, demand.pairs, np.asarray(demand.trips)
    cost = np.asarray(network.cost(flow))
    row, sources = np.asarray(pairs.source_row), np.asarray(pairs.sources)
    sinks = np.asarray(pairs.sinks)[np.asarray(pairs.sink_row)]
    least = dijkstra(network.graph.adjacency(cost), indices=sources)[row, sinks]

    def at_nodes(nodes: object, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(np.asarray(nodes), amounts, graph.n_nodes)

    imbalance = (
        at_nodes(graph.head, flow)
        - at_nodes(graph.tail, flow)
        - at_nodes(sinks, trips)
        + at_nodes(sources[row], trips)
    )
    return float(1 - least @ trips / (cost @ flow)), float(np.abs(imbalance).max())
