"""Distances between zones."""

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import dijkstra

from irmjax.network.costs import link_costs
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.waiting import in_turn


def distance_skim(network: Network, demand: Demand) -> Float[np.ndarray, " cells"]:
    """Each cell's shortest distance; its free-flow cost if links have no lengths; 0 if not routed."""
    length = np.asarray(network.length)
    if not length.any():
        length = np.asarray(link_costs(network.cost, np.zeros(network.n_links)))
    return skim(network, demand, length)


def skim(network: Network, demand: Demand, length: np.ndarray) -> Float[np.ndarray, " cells"]:
    """Each cell's least sum of `length` over the links of a route."""
    graph, pairs = network.graph.adjacency(length), demand.pairs
    sinks = np.asarray(pairs.sinks)
    sources = in_turn("measuring trip lengths", np.asarray(pairs.sources), len(pairs.sources))
    table = np.stack([dijkstra(graph, indices=source)[sinks] for source in sources])
    return table[np.asarray(pairs.source_row), np.asarray(pairs.sink_row)]
