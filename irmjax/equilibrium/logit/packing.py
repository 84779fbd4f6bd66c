"""Packing efficient links into the arrays of `Blocks`.

A vertex is a node where one origin's routes start, end, part or meet.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from irmjax.equilibrium.logit.blocks import Blocks
from irmjax.equilibrium.routes.dial import Bushes, Segments
from irmjax.equilibrium.routes.incidence import add_at
from irmjax.network.elimination import rank_in_run
from irmjax.network.schedule import Column
from irmjax.numerics.arrays import indices
from irmjax.numerics.chunks import coarse, take
from irmjax.numerics.grouping import scramble, sums_before

_WIDEST_STEP = 4096


class Members(eqx.Module):
    """Segment `holder[i]` holds way `member[i]`. Ways are numbered class after class.

    A segment's ways are listed from its last to its first.
    """

    holder: Int[Array, " members"]
    member: Int[Array, " members"]
    n_segments: int = eqx.field(static=True)
    n_ways: int = eqx.field(static=True)

    def along_segments(self, values: Array) -> Segments:
        zeros = jnp.zeros((self.n_segments, *values.shape[1:]))
        return add_at(zeros, self.holder, take(values, self.member))

    def onto_ways(self, flow: Segments) -> Array:
        zeros = jnp.zeros((self.n_ways, *flow.shape[1:]))
        return add_at(zeros, self.member, take(flow, self.holder))

    def onward(self, flow: Segments, values: Array) -> Array:
        """`onto_ways`, if a trip counts as the sum of `values` on its segment's earlier ways."""
        in_order = jnp.argsort(self.holder, stable=True)[::-1]
        holder, member = self.holder[in_order], self.member[in_order]
        earlier = sums_before(values[member], holder)
        return add_at(jnp.zeros(self.n_ways), member, earlier * take(flow, holder))


class Block(NamedTuple):
    """Some origins' bushes. `steps` holds tail, head and segment of each arc, and -1 as padding.

    Equal segments have equal `keys`, in any block. `members` pairs segments with their ways.
    """

    cells: Column
    roots: Column
    ends: Column
    steps: np.ndarray
    keys: np.ndarray
    members: np.ndarray
    n_vertices: int


def block_of(
    cells: Column,
    roots: Column,
    ends: Column,
    tail: Column,
    head: Column,
    link: Column,
    n_nodes: int,
    width: int | None,
) -> Block:
    """Arcs that lead to no cell's end are dropped, and those in a row are joined."""
    size = len(roots) * n_nodes
    useful = _reaches(ends, tail, head, size)
    tail, head, link = (column[useful[head]] for column in (tail, head, link))
    in_degree, out_degree = np.bincount(head, minlength=size), np.bincount(tail, minlength=size)
    is_vertex = useful & ((in_degree != 1) | (out_degree != 1))
    is_vertex[roots] = is_vertex[ends] = True
    tail, head, segment, keys, members = _segments(tail, head, link, is_vertex)

    # Vertices are numbered by depth, so that a sweep reads memory in order.
    depth, vertices = _depths(roots, tail, head, size), np.flatnonzero(is_vertex)
    number = np.zeros(size, int)
    number[vertices[np.argsort(depth[vertices], kind="stable")]] = np.arange(len(vertices))
    arcs = np.stack([number[tail], number[head], segment], axis=1)
    by_head = np.argsort(arcs[:, 1], kind="stable")
    width = width or coarse(np.clip(len(arcs) / (3 * depth.max() + 1), 8, _WIDEST_STEP), digits=2)
    steps = _in_steps(arcs[by_head], depth[head[by_head]], width)
    return Block(cells, number[roots], number[ends], steps, keys, members, len(vertices))


def joined(blocks: list[Block], n_ways: int, n_scenarios: int) -> tuple[Blocks, Members]:
    """With a leading axis of scenarios, whose blocks follow each other, and which share their segments.

    Sizes are rounded up, so that other costs often give the same shapes.
    """
    keys = np.concatenate([x.keys for x in blocks])
    distinct, example, segment = np.unique(keys, return_index=True, return_inverse=True)
    n_vertices = coarse(max(x.n_vertices for x in blocks) + 1)
    n_segments, first, members = coarse(len(distinct) + 1), 0, []
    for block in blocks:
        holder, way = first + block.members[0], block.members[1]
        is_new = (example[segment[holder]] == holder) & (way < n_ways)
        members.append(np.stack([segment[holder], way])[:, is_new])
        shared = np.append(segment[first : first + len(block.keys)], -1)
        block.steps[..., 2], first = shared[block.steps[..., 2]], first + len(block.keys)

    def stacked(arrays: list[np.ndarray], padding: int) -> Array:
        length, *others = np.max([x.shape for x in arrays], axis=0)
        rows = np.full((len(arrays), coarse(length, digits=5), *others), padding, np.int32)
        for row, own in zip(rows, arrays, strict=True):
            row[tuple(map(slice, own.shape))] = np.where(own < 0, padding, own)
        return indices(rows.reshape(n_scenarios, -1, *rows.shape[1:]))

    tail, head = (stacked([x.steps[..., k] for x in blocks], n_vertices - 1) for k in (0, 1))
    segments = stacked([x.steps[..., 2] for x in blocks], n_segments - 1)
    roots = stacked([x.roots for x in blocks], n_vertices - 1)
    ends = stacked([x.ends for x in blocks], n_vertices - 1)
    bushes = Bushes(tail, head, segments, roots, ends, n_vertices, n_segments)
    n_cells = sum(len(x.cells) for x in blocks) // n_scenarios
    cell = stacked([x.cells for x in blocks], n_cells)
    place = np.argsort(np.asarray(cell).reshape(n_scenarios, -1), kind="stable")[:, :n_cells]
    listed = np.hstack(members)
    spare = np.tile([[n_segments - 1], [0]], coarse(listed.shape[1]) - listed.shape[1])
    holder, member = map(indices, np.hstack([listed, spare]))
    return Blocks(bushes, cell, indices(place)), Members(holder, member, n_segments, n_ways)


def _in_steps(rows: np.ndarray, level: Column, width: int) -> np.ndarray:
    """Rows in level order, cut into steps of equal width that never mix levels."""
    order = np.argsort(level, kind="stable")
    rank = rank_in_run(level[order])
    width = min(width, coarse(rank.max(initial=0) + 1, digits=3))
    step = np.cumsum(rank % width == 0) - 1
    steps = np.full((int(step.max(initial=-1)) + 1, width, rows.shape[1]), -1, np.int32)
    steps[step, rank % width] = rows[order]
    return steps


def _segments(
    tail: Column, head: Column, link: Column, is_vertex: np.ndarray
) -> tuple[Column, Column, Column, np.ndarray, np.ndarray]:
    """Arcs as tails, heads and numbers of segments; the segments' keys; and (segment, link) for each."""
    last = np.flatnonzero(is_vertex[head])
    entering = np.zeros(len(is_vertex), int)
    entering[head] = np.arange(len(head))
    arc, at, walked = np.arange(len(last)), last, [np.zeros((2, 0), int)]
    first = last.copy()
    while len(arc):
        walked.append(np.stack([arc, link[at]]))
        first[arc], goes_on = at, ~is_vertex[tail[at]]
        arc, at = arc[goes_on], entering[tail[at[goes_on]]]
    arc, member = np.concatenate(walked, axis=1)

    # Many origins share a segment. Sums of random numbers, one per link, tell which.
    key = np.zeros(len(last), np.uint64)
    np.add.at(key, arc, scramble(member))
    keys, example, segment = np.unique(key, return_index=True, return_inverse=True)
    listed = example[segment[arc]] == arc
    return tail[first], head[last], segment, keys, np.stack([segment[arc[listed]], member[listed]])


def _reaches(ends: Column, tail: Column, head: Column, size: int) -> np.ndarray:
    """The nodes from which one of `ends` can be reached."""
    start = np.append(head, np.full(len(ends), size))  # one further node leads to all the ends
    backwards = adjacency(start, np.append(tail, ends), size + 1)
    found = np.zeros(size + 1, bool)
    found[breadth_first_order(backwards, size, return_predecessors=False)] = True
    return found[:-1]


def _depths(roots: Column, tail: Column, head: Column, size: int) -> Column:
    """The most arcs on any route to each vertex."""
    onward, waiting = adjacency(tail, head, size), np.bincount(head, minlength=size).astype(float)
    depth, front, level = np.zeros(size, int), roots, 0
    while len(front):
        depth[front], leaving = level, onward[front]
        np.subtract.at(waiting, leaving.indices, leaving.data)
        front, level = np.unique(leaving.indices[waiting[leaving.indices] == 0]), level + 1
    return depth


def adjacency(start: Column, end: Column, size: int) -> csr_array:
    return csr_array((np.ones(len(start)), (start, end)), shape=(size, size))
