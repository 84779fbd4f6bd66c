"""Packing efficient links into the arrays of `Blocks`.

A vertex is a node where one origin's routes start, end, part or meet.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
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
from irmjax.numerics.arrays import indices, replaced
from irmjax.numerics.chunks import coarse, take
from irmjax.numerics.grouping import scramble

_WIDEST_STEP = 4096


class Members(eqx.Module):
    """Segment `holder[i]` holds way `member[i]`. Ways are numbered class after class."""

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
    return Block(cells, number[roots], number[ends], steps, keys, members.astype(np.int32))


def joined(blocks: list[Block], n_ways: int) -> tuple[Blocks, Members]:
    """Sizes are rounded up, so that other costs often give the same shapes."""
    keys = np.concatenate([x.keys for x in blocks])
    distinct, example, segment = np.unique(keys, return_index=True, return_inverse=True)
    last_vertex = max(
        max(x.steps[..., 1].max(initial=0), x.roots.max(), x.ends.max(initial=0)) for x in blocks
    )
    n_vertices, n_segments = coarse(last_vertex + 2), coarse(len(distinct) + 1)
    n_steps, width, _ = np.max([x.steps.shape for x in blocks], axis=0)
    steps = np.empty((3, len(blocks), coarse(n_steps, digits=5), width), np.int32)
    first, members = 0, []
    for k, block in enumerate(blocks):
        own = _padded(block.steps, (*steps.shape[2:], 3), -1).transpose(2, 0, 1)
        steps[:2, k] = own[:2] % n_vertices
        steps[2, k] = np.append(segment[first : first + len(block.keys)], n_segments - 1)[own[2]]
        holder, way = first + block.members[0], block.members[1]
        is_new = (example[segment[holder]] == holder) & (way < n_ways)
        members.append(np.stack([segment[holder], way])[:, is_new])
        first += len(block.keys)

    def in_rows(columns: list[Column], padding: int | None = None) -> np.ndarray:
        """Without a `padding`, the first origin's root stands in."""
        shape = (max(map(len, columns)),)
        fillers = (x.roots[0] if padding is None else padding for x in blocks)
        return np.stack(
            [_padded(x, shape, filler) for x, filler in zip(columns, fillers, strict=True)]
        )

    n_cells, (holder, way) = sum(len(x.cells) for x in blocks), np.hstack(members)
    cell = in_rows([x.cells for x in blocks], n_cells)
    ends = in_rows([x.roots for x in blocks]), in_rows([x.ends for x in blocks])
    fields: list[Any] = [*map(indices, (*steps, *ends)), n_vertices, n_segments]
    place, listed = np.argsort(cell.ravel(), kind="stable")[:n_cells], (coarse(len(way)),)
    holder, way = indices(_padded(holder, listed, n_segments - 1)), indices(_padded(way, listed, 0))
    return Blocks(Bushes(*fields), indices(cell), indices(place)), Members(
        holder, way, n_segments, n_ways
    )


def stacked(routes: list[tuple[Blocks, Members]]) -> tuple[Blocks, Members]:
    """Padded to the same shapes, with a leading axis on every array."""
    n_vertices = max(blocks.bushes.n_vertices for blocks, _ in routes)
    n_segments = max(blocks.bushes.n_segments for blocks, _ in routes)
    steps = np.max([blocks.bushes.tail.shape for blocks, _ in routes], axis=0)
    listed = np.max([members.holder.shape for _, members in routes], axis=0)

    def padded(values: Array, shape: np.ndarray, own_size: int, size: int) -> np.ndarray:
        """Padding refers to the last entry, which is now a later one."""
        return _padded(
            np.where(np.asarray(values) == own_size - 1, size - 1, values), shape, size - 1
        )

    def widened(blocks: Blocks, members: Members) -> tuple[Blocks, Members]:
        bushes = blocks.bushes
        tail = padded(bushes.tail, steps, bushes.n_vertices, n_vertices)
        head = padded(bushes.head, steps, bushes.n_vertices, n_vertices)
        segment = padded(bushes.segment, steps, bushes.n_segments, n_segments)
        holder = padded(members.holder, listed, bushes.n_segments, n_segments)
        member = _padded(np.asarray(members.member), listed, 0)
        arcs = {"tail": tail, "head": head, "segment": segment, "n_vertices": n_vertices}
        return (
            replaced(blocks, bushes=replaced(bushes, **arcs, n_segments=n_segments)),
            replaced(members, holder=holder, member=member, n_segments=n_segments),
        )

    return jax.tree.map(lambda *rows: indices(np.stack(rows)), *(widened(*x) for x in routes))


def _padded(values: np.ndarray, shape: Any, padding: Any) -> np.ndarray:
    return np.pad(
        values, [(0, x) for x in np.subtract(shape, values.shape)], constant_values=padding
    )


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
    backwards = adjacency(
        np.append(head, np.full(len(ends), size)), np.append(tail, ends), size + 1
    )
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
