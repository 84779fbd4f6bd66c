"""Shortest-path trees from all origins at once, on the network's elimination schedule.

Costs are scaled to positive 64-bit integers. Sums are then exact, so a link lies on a shortest
path exactly when its ends' distances differ by its cost, and zero-cost cycles cannot trap a
trace-back.
"""

from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from irmjax.equilibrium.incidence import lower_at
from irmjax.network.costs import Links
from irmjax.network.demand import Cells, Pairs
from irmjax.network.elimination import Elimination, Sweep
from irmjax.network.network import Graph
from irmjax.numerics.arrays import Scalar
from irmjax.numerics.chunks import round_up, take

_UNREACHED = 2**61
_ORIGINS_PER_BLOCK = 256

Distances = Int[Array, "nodes origins"]


class Trees(eqx.Module):
    """Each cell's least cost, and each node's last link on the way from each origin.

    At an origin itself the last link is the number of links.
    """

    least_cost: Cells
    last_link: Int[Array, "blocks nodes origins"]


def shortest_trees(graph: Graph, pairs: Pairs, cost: Links, ceiling: Scalar | float) -> Trees:
    """Costs above `ceiling`, which no shortest route exceeds, are capped to keep precision."""
    assert graph.elimination is not None, "routes are found on the canonical graph"
    whole, unit = _as_integers(jnp.minimum(cost, ceiling))
    distances_from = _price(graph.elimination, graph.n_nodes, whole)
    n_origins = pairs.sources.shape[0]
    n_blocks = round_up(n_origins, _ORIGINS_PER_BLOCK) // _ORIGINS_PER_BLOCK
    width = round_up(n_origins / n_blocks, 8 if n_origins > 8 else 1)
    blocks = jnp.pad(pairs.sources, (0, n_blocks * width - n_origins)).reshape(n_blocks, width)
    incoming = graph.elimination.incoming
    link_cost = take(jnp.append(whole, _UNREACHED), incoming.edge)

    def record(distance: Distances, last: Array, step: tuple[Sweep, Array]) -> tuple[Array, None]:
        links, cost = step
        tight = take(distance, links.source) + cost[..., None] == take(distance, links.target)
        offers = jnp.where(tight, links.edge[..., None], whole.shape[0])
        return lower_at(last, links.target, offers.min(axis=0)), None

    def grow(sources: Array) -> tuple[Array, Array]:
        distance = distances_from(sources)
        none = jnp.full(distance.shape, whole.shape[0], jnp.int32)
        last_link, _ = jax.lax.scan(partial(record, distance), none, (incoming, link_cost))
        return take(distance, pairs.sinks), last_link

    distance, last_link = jax.lax.map(grow, blocks)
    least = take(jnp.concatenate(distance, axis=1), (pairs.sink_row, pairs.source_row))
    return Trees(jnp.where(pairs.routed, least * unit, 0), last_link)


def _as_integers(cost: Links) -> tuple[Int[Array, " links"], Scalar]:
    cost = jnp.where(jnp.isfinite(cost) & (cost > 0), cost, 0)
    unit = jnp.maximum(cost.sum(), 1e-200) / (_UNREACHED / 2)
    return (cost / unit).astype(jnp.int64) + 1, unit


def _price(
    schedule: Elimination, n_nodes: int, whole: Int[Array, " links"]
) -> Callable[[Array], Distances]:
    """Price the shortcuts, and return a function from source nodes to their distances."""

    def shorten(weight: Array, step: Array) -> tuple[Array, None]:
        return lower_at(weight, step[0], take(weight, step[1:]).sum(axis=0)), None

    weight = jnp.full(schedule.n_edges + 1, _UNREACHED, jnp.int64)
    weight = weight.at[schedule.edge_of_link].min(whole, mode="drop")
    weight = jax.lax.scan(shorten, weight, schedule.triangles)[0]
    *before, last = [(sweep, take(weight, sweep.edge)) for sweep in schedule.sweeps]

    def relax(distance: Distances, step: tuple[Sweep, Array]) -> tuple[Distances, None]:
        edges, cost = step
        offers = take(distance, edges.source) + cost[..., None]
        return lower_at(distance, edges.target, offers.min(axis=0)), None

    def distances_from(sources: Array) -> Distances:
        nodes = jnp.arange(n_nodes + 1)[:, None]
        distance = jnp.where(nodes == sources, 0, jnp.int64(_UNREACHED))
        if before:
            up, core = before

            def settle(state: tuple[Distances, Array]) -> tuple[Distances, Array]:
                lowered = jax.lax.scan(relax, state[0], core)[0]
                return lowered, jnp.any(lowered < state[0])

            unsettled = jax.lax.scan(relax, distance, up)[0], jnp.array(True)
            distance = jax.lax.while_loop(lambda state: state[1], settle, unsettled)[0]
        return jax.lax.scan(relax, distance, last)[0]

    return distances_from
