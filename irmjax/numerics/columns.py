"""Batches as columns, so that reading one entry for the whole batch reads one row of memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def in_columns(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, call `function(structure, *arrays)` once, with the batch as the last axis.

    An array that the batch shares gets an axis of length one, which `function` must broadcast.
    """
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def batch(size: int, batched: list, structure: Any, *arrays: Any) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[0])):  # members with their own structures share no rows
            axes = jax.tree.map(lambda own: 0 if own else None, tuple(batched))
            found = jax.vmap(function, axes)(structure, *arrays)
        else:
            columns = jax.tree.map(_as_columns, arrays, tuple(batched[1:]))
            found = jax.tree.map(lambda x: _as_rows(x, size), mapped(structure, *columns))
        return found, jax.tree.map(lambda _: True, found)

    return mapped


def _as_columns(array: Array, is_batch: bool) -> Array:
    return jnp.moveaxis(array, 0, -1) if is_batch else array[..., None]


def _as_rows(columns: Array, size: int) -> Array:
    return jnp.broadcast_to(jnp.moveaxis(columns, -1, 0), (size, *columns.shape[:-1]))
