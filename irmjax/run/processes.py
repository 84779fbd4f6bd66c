"""What the processes of a `jax.distributed` job tell each other. A lone process tells no one."""

import zlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils

from irmjax.errors import InputError
from irmjax.numerics.arrays import Tree
from irmjax.staging.device import on_accelerator


def gathered(tree: Tree) -> Tree:
    """The whole batch as NumPy arrays, in every process."""
    if jax.process_count() == 1:
        return jax.device_get(tree)
    return multihost_utils.process_allgather(tree, tiled=True)


def agreed(*numbers: int) -> list[int]:
    """The largest of each number over the processes, so that all of them act alike."""
    if jax.process_count() == 1:
        return list(numbers)
    return multihost_utils.process_allgather(np.array(numbers)).max(axis=0).tolist()


def from_first(tree: Tree) -> Tree:
    """The first process's arrays, whose shapes may differ from this one's.

    A GPU's sums have no fixed order, so what each process derives from an equilibrium may differ.
    """
    if jax.process_count() == 1:
        return tree

    def received(own: Any) -> jax.Array:
        shape = multihost_utils.broadcast_one_to_all(np.array(own.shape))
        # As bytes, since a broadcast is a sum, which truth values do not have.
        sent = np.resize(np.asarray(own), shape).ravel().view(np.uint8)
        return jax.device_put(
            multihost_utils.broadcast_one_to_all(sent).view(own.dtype).reshape(shape)
        )

    return jax.tree.map(received, tree)


def require_same_shapes(tree: Any) -> None:
    """Processes that run different programs would wait for each other for ever."""
    shapes = [x.shape for x in jax.tree.leaves(tree) if eqx.is_array(x)]
    digest = zlib.crc32(repr((shapes, on_accelerator())).encode())
    if agreed(digest, -digest) != [digest, -digest]:
        raise InputError(
            "the processes of this job have problems of different sizes, or different kinds of "
            "device: give each the same files, settings and starts"
        )


def connect() -> None:
    """Open the channels between processes before any of them compiles.

    Opening them times out after 30 s, and a process that finds its code in the compilation cache
    can be further ahead of the others than that. Once they are open, it waits.
    """
    agreed(0)
