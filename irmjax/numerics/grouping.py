"""Random keys, and grouping equal ones without sorting."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from irmjax.numerics.chunks import take
from irmjax.staging.host import xp


def scramble(index: Int[Array, "..."]) -> UInt64[Array, "..."]:
    """A random-looking key for each index: SplitMix64's mixing function."""
    key = (index + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> 27)) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> 31)


def noise(size: int, draw: Array | int = 0) -> Float[Array, " size"]:
    """Random-looking numbers with mean zero and variance one, the same for the same `draw`."""
    return (scramble(draw * size + xp.arange(size)) / 2.0**63 - 1) * 3**0.5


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


def sums_before(values: Float[Array, " n"], run: Int[Array, " n"]) -> Float[Array, " n"]:
    """For each entry, the sum of the earlier `values` in its run of equal numbers."""
    before = jnp.cumsum(values) - values
    is_first = jnp.diff(run, prepend=-1) != 0
    return before - before[jax.lax.cummax(is_first * jnp.arange(len(run)))]
