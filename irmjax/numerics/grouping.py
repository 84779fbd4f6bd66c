"""Grouping equal keys without sorting."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.numerics.chunks import take


def leaders(keys: Int[Array, " n"], active: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each active entry, the index of one with the same random key that leads itself.

    This is a hash table without probing: after a collision an entry just leads itself.
    """
    n = keys.shape[0]
    index, buckets = jnp.arange(n, dtype=jnp.int32), 2 ** n.bit_length()
    bucket = jnp.where(active, (keys >> 8) & (buckets - 1), buckets).astype(jnp.int32)
    table = jnp.zeros(buckets, jnp.int32).at[bucket].max(index, mode="drop")
    found = table.at[bucket].get(mode="clip")
    return jnp.where(active & (take(keys, found) == keys), found, index)
