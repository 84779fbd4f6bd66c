"""Tasks in levels, and the steps in which a device goes through them.

A task only lowers an entry of a table to a value that is true already, so it does no harm to do one
early or twice. A step can therefore have a fixed width, and reach into the levels that follow.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from irmjax.numerics.arrays import Tree, indices, replaced
from irmjax.numerics.chunks import coarse, take, window
from irmjax.staging.device import on_accelerator

Column = Int[np.ndarray, " n"]
Rows = Int[Array, "tasks columns"]


class Schedule(eqx.Module):
    """One row for each task. A task depends only on those of earlier levels.

    Attributes:
        used: rows past this are padding, which lets an edited network keep its shapes.
        stride: per task, how far a CPU's step that begins there may advance.
        width: that of a CPU's steps, which fit its cache.
        level_sizes: an accelerator's steps are planned from these.
    """

    rows: Rows
    used: Int[Array, ""]
    stride: Int[Array, " tasks"]
    width: int = eqx.field(static=True)
    level_sizes: tuple[int, ...] | None = eqx.field(static=True)

    @classmethod
    def of(cls, rows: np.ndarray, level: Column, widest: int, padding: list[int]) -> "Schedule":
        sizes, n = np.unique(level, return_counts=True)[1], len(rows)
        padded = np.full((coarse(n, 4, digits=2), len(padding)), padding, np.int32)
        padded[:n] = rows[np.argsort(level, kind="stable")]
        width = min(widest, coarse(sizes.max(initial=0), digits=3), len(padded))
        stride = np.zeros(len(padded), np.int16)
        stride[:n] = np.minimum(np.repeat(np.cumsum(sizes), sizes) - np.arange(n), width)
        arrays = indices(padded), indices(n), jax.device_put(stride)
        return cls(*arrays, width, tuple(sizes.tolist()))

    def run(self, do: Callable[[Rows, Array], Array], table: Array) -> Array:
        """`table = do(rows, table)`, with the rows of each step in turn."""
        if on_accelerator() and self.level_sizes is not None:
            rows = self.rows[: sum(self.level_sizes)]
            for starts, width in wide_steps(self.level_sizes):
                table = _in_steps(do, rows, starts, width, table)
            return table

        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            start, table = state
            return start + take(self.stride, start), do(window(self.rows, start, self.width), table)

        return jax.lax.while_loop(lambda s: s[0] < self.used, step, (jnp.int32(0), table))[1]


def wide_steps(level_sizes: tuple[int, ...]) -> Iterator[tuple[Column, int]]:
    """Runs of steps of one width: the first task of each step, and that width.

    Most levels take one step. The first and the last ones are far larger than those between, so
    each of the three groups has a width of its own.
    """
    sizes = np.array(level_sizes, int)
    if not len(sizes):
        return
    first_task, usual = np.cumsum(sizes) - sizes, np.flatnonzero(sizes <= sizes.mean())
    for levels in np.split(np.arange(len(sizes)), [usual[0], usual[-1] + 1]):
        if len(levels):
            width = int(min(2 * sizes[levels].mean(), sizes[levels].max()))
            starts = [first_task[k] + np.arange(0, sizes[k], width) for k in levels]
            yield np.concatenate(starts), width


def for_this_device(tree: Tree) -> Tree:
    """Without what only an accelerator reads, so that on a CPU similar networks share their code."""
    if on_accelerator():
        return tree

    def is_schedule(node: Any) -> bool:
        return isinstance(node, Schedule)

    return jax.tree.map(
        lambda x: replaced(x, level_sizes=None) if is_schedule(x) else x, tree, is_leaf=is_schedule
    )


def _in_steps(
    do: Callable[[Rows, Array], Array], rows: Rows, starts: Column, width: int, table: Array
) -> Array:
    def step(table: Array, start: Array) -> tuple[Array, None]:
        return do(window(rows, start, width), table), None

    return jax.lax.scan(step, table, jnp.asarray(starts, jnp.int32))[0]
