"""Each origin's bush: an acyclic set of links that its trips may use.

A stop is a node in one origin's bush, and an arc is a link in one. All bushes are swept together,
in steps whose arcs do not depend on each other.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from irmjax.network.demand import Demand
from irmjax.network.elimination import Column, in_steps
from irmjax.network.network import Network
from irmjax.network.survey import adjacency
from irmjax.numerics.arrays import indices
from irmjax.numerics.chunks import take

# Distances that differ by less than this share of the dearest link's cost count as equal.
_TIE = 1e-7
_WIDEST_STEP = 4096

Stops = Float[Array, " stops"]
Arcs = Float[Array, "steps width"]


class Bushes(eqx.Module):
    """Padding arcs join the last stop to itself, on a link one past the last."""

    tail: Int[Array, "steps width"]
    head: Int[Array, "steps width"]
    link: Int[Array, "steps width"]
    roots: Int[Array, " origins"]
    ends: Int[Array, " cells"]
    n_stops: int = eqx.field(static=True)

    def sweep(self, visit: Callable[..., Any], carry: Any, *arcs: Arcs, back: bool = False) -> Any:
        """`carry = visit(carry, tail, head, *values)` for each step, away from the origins or back."""
        steps = self.tail, self.head, *arcs
        return jax.lax.scan(lambda c, step: (visit(c, *step), None), carry, steps, reverse=back)[0]

    def least_costs(self, cost: Arcs) -> Stops:
        def relax(least: Stops, tail: Array, head: Array, cost: Array) -> Stops:
            return _at(least, head, "min", take(least, tail) + cost)

        return self.sweep(
            relax, jnp.full(self.n_stops, jnp.inf).at[self.roots].set(0).at[-1].set(0), cost
        )

    def carried(self, weight: Arcs, source: Stops, back: bool = False) -> Stops:
        """x = source + Wx, where W carries each arc's weight from tail to head, or `back`."""

        def carry(x: Stops, tail: Array, head: Array, weight: Array, back: bool) -> Stops:
            start, end = (head, tail) if back else (tail, head)
            return _at(x, end, "add", weight * take(x, start))

        def solver(back: bool) -> Callable[[Any, Stops], Stops]:
            return lambda _, b: self.sweep(lambda *step: carry(*step, back), b, weight, back=back)

        def matrix(x: Stops) -> Stops:
            start, end = (self.head, self.tail) if back else (self.tail, self.head)
            return _at(x, end, "add", -weight * take(x, start))

        # As a linear solve, a sweep has derivatives of any order without storing its steps.
        return jax.lax.custom_linear_solve(matrix, source, solver(back), solver(not back))


def _at(table: Array, index: Array, how: str, values: Array) -> Array:
    update = getattr(table.at[index], how)
    return update(values, mode="promise_in_bounds", wrap_negative_indices=False)


def grow_bushes(network: Network, demand: Demand, cost: np.ndarray) -> Bushes:
    """Bushes for a canonical network and demand, which hold every cheapest route at `cost`."""
    pairs, n_nodes = demand.pairs, network.graph.n_nodes
    origin, link = _leading_away(network, np.asarray(pairs.sources), cost)
    tail, head = (
        origin * n_nodes + np.asarray(x)[link] for x in (network.graph.tail, network.graph.head)
    )
    roots = np.arange(len(pairs.sources)) * n_nodes + np.asarray(pairs.sources)
    ends = np.asarray(pairs.source_row, int) * n_nodes + np.asarray(pairs.sinks)[pairs.sink_row]

    useful = _reaches(ends, tail, head, len(roots) * n_nodes)
    useful[roots] = True
    tail, head, link = (column[useful[head]] for column in (tail, head, link))
    depth = _depths(roots, tail, head, len(useful))
    # Stops are numbered by depth, so that a sweep reads memory in order.
    stops = np.flatnonzero(useful)
    number = np.zeros(len(useful), int)
    number[stops[np.argsort(depth[stops], kind="stable")]] = np.arange(len(stops))

    arcs = np.stack([number[tail], number[head], link], axis=1)
    by_head = np.argsort(arcs[:, 1], kind="stable")
    width = int(np.clip(len(arcs) / (4 * depth.max() + 1), 8, _WIDEST_STEP))
    padding = [len(stops), len(stops), network.n_links]
    steps = in_steps(arcs[by_head], depth[head[by_head]], width, padding)
    columns = (*steps.transpose(2, 0, 1), number[roots], number[ends])
    return Bushes(*map(indices, columns), len(stops) + 1)  # type: ignore[call-arg, arg-type]


def _leading_away(network: Network, sources: Column, cost: np.ndarray) -> tuple[Column, Column]:
    """(origin, link) where the link leads away from the origin, or lies on no loop at all."""
    tail, head, usable = (
        np.asarray(x) for x in (network.graph.tail, network.graph.head, network.graph.usable)
    )
    tie = _TIE * (cost[usable].max(initial=0) or 1)
    graph = adjacency(network, np.maximum(cost, 2 * tie))
    part = connected_components(graph, connection="strong")[1]
    one_way = _free_one_way_links(tail, head, usable & (cost < 2 * tie), len(part))
    chosen = []
    for source in sources:
        distance, parent = dijkstra(graph, indices=source, return_predecessors=True)
        reached = usable & np.isfinite(distance[tail])
        distance = np.where(np.isfinite(distance), distance, 0)
        # A free link may tie with the cheapest route to its head; then it must lead away too.
        tied = reached & one_way & (distance[tail] - distance[head] < 100 * tie)
        ordered = np.flatnonzero(tied | (parent[head] == tail))
        while tied.any() and (distance[head[ordered]] <= distance[tail[ordered]] + tie).any():
            np.maximum.at(distance, head[ordered], distance[tail[ordered]] + 2 * tie)
        away = (distance[head] > distance[tail] + tie) | (part[head] != part[tail])
        chosen.append(np.flatnonzero(reached & away))
    return np.repeat(np.arange(len(sources)), list(map(len, chosen))), np.concatenate(chosen)


def _free_one_way_links(tail: Column, head: Column, free: np.ndarray, n_nodes: int) -> np.ndarray:
    """Free links that lie on no loop of free links."""
    part = connected_components(_linked(tail[free], head[free], n_nodes), connection="strong")[1]
    return free & (part[tail] != part[head])


def _linked(start: Column, end: Column, size: int) -> csr_array:
    return csr_array((np.ones(len(start)), (start, end)), shape=(size, size))


def _reaches(ends: Column, tail: Column, head: Column, size: int) -> np.ndarray:
    """The stops from which one of `ends` can be reached."""
    backwards = _linked(np.append(head, np.full(len(ends), size)), np.append(tail, ends), size + 1)
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(backwards, size, return_predecessors=False)] = True
    return found[:-1]


def _depths(roots: Column, tail: Column, head: Column, size: int) -> Column:
    """The most arcs on any route to each stop."""
    onward, waiting = _linked(tail, head, size), np.bincount(head, minlength=size).astype(float)
    depth, front, level = np.zeros(size, int), roots, 0
    while len(front):
        depth[front], leaving = level, onward[front]
        np.subtract.at(waiting, leaving.indices, leaving.data)
        front, level = np.unique(leaving.indices[waiting[leaving.indices] == 0]), level + 1
    return depth
