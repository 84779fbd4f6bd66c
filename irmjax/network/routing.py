"""The graph on which classes and turns are routed.

A junction whose turns are told apart becomes one node for each link that arrives there. An arc is
a link, with the turn that leads onto it; so routes have no more arcs than they have links.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from irmjax.network.graph import Graph, graph_of
from irmjax.network.network import Network
from irmjax.numerics.arrays import indices

PerWay = Float[Array, "classes ways"]
PerArc = Float[Array, "classes arcs"]


class Routing(eqx.Module):
    """In canonical order. Where an arc has no `link` or no `turn`, that is the number of ways.

    Attributes:
        departure, graph.arrival: for each of the network's nodes, where its trips start and end.
        junction: for each node here, that of the network's canonical graph.
        key: that of the network's layout.
    """

    graph: Graph
    link: Int[Array, " arcs"]
    turn: Int[Array, " arcs"]
    usable: Bool[Array, "classes arcs"]
    departure: Int[Array, " user_nodes"]
    junction: Int[Array, " nodes"]
    n_ways: int = eqx.field(static=True)
    key: str | None = eqx.field(static=True)

    @classmethod
    def plain(cls, network: Network) -> "Routing":
        """Of a network with neither classes nor turns. Works under `jit`."""
        graph, n = network.canonical_graph, network.n_links
        link, nodes = indices(np.arange(n)), indices(np.arange(graph.n_nodes))
        return cls(graph, link, indices(np.full(n, n)), graph.usable[None], nodes, nodes, n, None)

    def on_arcs(self, values: Any) -> PerArc:
        """Each arc's sum over its link and its turn."""
        padded = jnp.pad(values, ((0, 0), (0, 1)))
        return padded[:, self.link] + padded[:, self.turn]

    def on_ways(self, flow: PerArc) -> PerWay:
        """The transpose of `on_arcs`."""
        sums = jnp.zeros((len(flow), self.n_ways + 1))
        return sums.at[:, self.link].add(flow).at[:, self.turn].add(flow)[:, :-1]


def routing_of(network: Network, zones: np.ndarray) -> Routing:
    """For trips between these nodes of the canonical graph."""
    graph, layout, n_links = network.canonical_graph, network.layout, network.n_links
    assert layout is not None
    tail, head, usable, arrival = map(
        np.array, (graph.tail, graph.head, graph.usable, graph.arrival)
    )
    (before, after), allowed = np.asarray(layout.turn_links), np.asarray(layout.allowed)
    expanded, is_zone = np.zeros((2, graph.n_nodes), bool)
    expanded[head[before]] = is_zone[zones] = True

    # New nodes: the end of each link at an expanded junction, and a sink for each zone among those.
    entering, sinks = np.flatnonzero(usable & expanded[head]), np.flatnonzero(expanded & is_zone)
    junction = np.concatenate([np.arange(graph.n_nodes), head[entering], sinks])
    end = head.copy()
    end[entering] = graph.n_nodes + np.arange(len(entering))
    arrival[sinks] = graph.n_nodes + len(entering) + np.arange(len(sinks))

    none, turns = allowed.shape[1], n_links + np.arange(len(before))
    starting = np.flatnonzero(usable & (~expanded | is_zone)[tail])
    ending = entering[is_zone[head[entering]]]
    kinds = [
        (tail[starting], end[starting], starting, none),
        (end[before], end[after], after, turns),
        (end[ending], arrival[head[ending]], none, none),
    ]
    start, stop, link, turn = np.hstack([np.broadcast_arrays(*kind) for kind in kinds])
    allowed = np.pad(allowed, ((0, 0), (0, 1)), constant_values=True)
    open_to = allowed[:, link] & allowed[:, turn]

    kept = np.ones(len(junction), bool)
    kept[: graph.n_nodes] = ~expanded | is_zone
    number = np.cumsum(kept) - 1
    ends = number[start], number[stop]
    return Routing(
        graph_of(*ends, open_to.any(axis=0), number[arrival], int(kept.sum()), scheduled=True),
        indices(link),
        indices(turn),
        jax.device_put(open_to),
        indices(number[: len(arrival)]),
        indices(junction[kept]),
        none,
        layout.key,
    )
