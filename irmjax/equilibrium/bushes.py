"""Each origin's bush: an acyclic set of links that its trips may use.

A stop is a node where one origin's routes start, end, part or meet, and an arc is the stretch of
links from one stop to the next. All bushes are swept together, in steps whose arcs do not depend on
each other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra

from irmjax.equilibrium.incidence import add_at, lower_at
from irmjax.network.costs import Links
from irmjax.network.demand import Demand
from irmjax.network.elimination import Column, in_steps
from irmjax.network.network import Network
from irmjax.network.survey import adjacency
from irmjax.numerics.arrays import indices
from irmjax.numerics.chunks import take
from irmjax.numerics.grouping import scramble

# Distances that differ by less than this share of the dearest link's cost count as equal.
_TIE = 1e-7
_WIDEST_STEP = 4096

Stops = Float[Array, " stops"]
Stretches = Float[Array, " stretches"]
Arcs = Float[Array, "steps width"]


class Bushes(eqx.Module):
    """Padding arcs join the last stop to itself, on the last stretch, which is empty.

    Stretch `holder[i]` holds link `member[i]`.
    """

    tail: Int[Array, "steps width"]
    head: Int[Array, "steps width"]
    stretch: Int[Array, "steps width"]
    roots: Int[Array, " origins"]
    ends: Int[Array, " cells"]
    holder: Int[Array, " members"]
    member: Int[Array, " members"]
    n_stops: int = eqx.field(static=True)
    n_stretches: int = eqx.field(static=True)
    n_links: int = eqx.field(static=True)

    def along_stretches(self, values: Links) -> Stretches:
        zeros = jnp.zeros((self.n_stretches, *values.shape[1:]))
        return add_at(zeros, self.holder, take(values, self.member))

    def onto_links(self, flow: Stretches) -> Links:
        zeros = jnp.zeros((self.n_links, *flow.shape[1:]))
        return add_at(zeros, self.member, take(flow, self.holder))

    def sweep(self, visit: Callable[..., Any], carry: Any, *arcs: Arcs, back: bool = False) -> Any:
        """`carry = visit(carry, tail, head, *values)` for each step, away from the origins or back."""
        steps = self.tail, self.head, *arcs
        return jax.lax.scan(lambda c, step: (visit(c, *step), None), carry, steps, reverse=back)[0]

    def least_costs(self, cost: Arcs) -> Stops:
        def relax(least: Stops, tail: Array, head: Array, cost: Array) -> Stops:
            return lower_at(least, head, take(least, tail) + cost)

        return self.sweep(
            relax, jnp.full(self.n_stops, jnp.inf).at[self.roots].set(0).at[-1].set(0), cost
        )

    def carried(self, weight: Arcs, source: Stops, back: bool = False) -> Stops:
        """x = source + Wx, where W carries each arc's weight from tail to head, or `back`."""

        def carry(x: Stops, tail: Array, head: Array, weight: Array, back: bool) -> Stops:
            start, end = (head, tail) if back else (tail, head)
            return add_at(x, end, weight * take(x, start))

        def solver(back: bool) -> Callable[[Any, Stops], Stops]:
            return lambda _, b: self.sweep(partial(carry, back=back), b, weight, back=back)

        def matrix(x: Stops) -> Stops:
            start, end = (self.head, self.tail) if back else (self.tail, self.head)
            return add_at(x, end, -weight * take(x, start))

        # As a linear solve, a sweep has derivatives of any order without storing its steps.
        return jax.lax.custom_linear_solve(matrix, source, solver(back), solver(not back))


def grow_bushes(network: Network, demand: Demand, cost: np.ndarray) -> Bushes:
    """Bushes for a canonical network and demand, which hold every cheapest route at `cost`."""
    pairs, n_nodes = demand.pairs, network.graph.n_nodes
    origin, link = _leading_away(network, np.asarray(pairs.sources), cost)
    tail, head = (
        origin * n_nodes + np.asarray(x)[link] for x in (network.graph.tail, network.graph.head)
    )
    roots = np.arange(len(pairs.sources)) * n_nodes + np.asarray(pairs.sources)
    ends = np.asarray(pairs.source_row, int) * n_nodes + np.asarray(pairs.sinks)[pairs.sink_row]

    size = len(roots) * n_nodes
    useful = _reaches(ends, tail, head, size)
    tail, head, link = (column[useful[head]] for column in (tail, head, link))
    is_stop = useful & ((np.bincount(head, None, size) != 1) | (np.bincount(tail, None, size) != 1))
    is_stop[roots] = is_stop[ends] = True
    tail, head, stretch, members = _stretches(tail, head, link, is_stop)

    # Stops are numbered by depth, so that a sweep reads memory in order.
    depth, stops = _depths(roots, tail, head, size), np.flatnonzero(is_stop)
    number = np.zeros(size, int)
    number[stops[np.argsort(depth[stops], kind="stable")]] = np.arange(len(stops))
    arcs = np.stack([number[tail], number[head], stretch], axis=1)
    by_head, n_stretches = np.argsort(arcs[:, 1], kind="stable"), int(stretch.max(initial=-1)) + 1
    width = int(np.clip(len(arcs) / (3 * depth.max() + 1), 8, _WIDEST_STEP))
    padding = [len(stops), len(stops), n_stretches]
    steps = in_steps(arcs[by_head], depth[head[by_head]], width, padding)
    columns: list[Any] = [*steps.transpose(2, 0, 1), number[roots], number[ends], *members]
    fields: list[Any] = [*map(indices, columns), len(stops) + 1, n_stretches + 1, network.n_links]
    return Bushes(*fields)


def _stretches(
    tail: Column, head: Column, link: Column, is_stop: np.ndarray
) -> tuple[Column, Column, Column, np.ndarray]:
    """Arcs as tails, heads and numbers of stretches; and (stretch, link) for each distinct one."""
    last = np.flatnonzero(is_stop[head])
    entering = np.zeros(len(is_stop), int)
    entering[head] = np.arange(len(head))
    arc, at, walked = np.arange(len(last)), last, [np.zeros((2, 0), int)]
    first = last.copy()
    while len(arc):
        walked.append(np.stack([arc, link[at]]))
        first[arc], goes_on = at, ~is_stop[tail[at]]
        arc, at = arc[goes_on], entering[tail[at[goes_on]]]
    arc, member = np.concatenate(walked, axis=1)

    # Many origins share a stretch. Sums of random numbers, one per link, tell which.
    key = np.zeros(len(last), np.uint64)
    np.add.at(key, arc, np.asarray(jax.jit(scramble)(np.arange(link.max(initial=0) + 1)))[member])
    _, example, stretch = np.unique(key, return_index=True, return_inverse=True)
    listed = example[stretch[arc]] == arc
    return tail[first], head[last], stretch, np.stack([stretch[arc[listed]], member[listed]])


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
