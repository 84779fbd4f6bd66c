"""Stretches: runs of at most PIECE links, each stored once however many routes share it.

A region has millions of routes but few ways to go on for eight links, so a route is kept as a short
list of stretches.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, UInt64

from irmjax.equilibrium.routes import native_store as native
from irmjax.equilibrium.routes.incidence import Incidence, padding
from irmjax.network.survey import PIECE
from irmjax.numerics import grouping
from irmjax.numerics.chunks import running_total, take
from irmjax.numerics.native import on_cpu


class Stretches(eqx.Module):
    """The first PIECE stretches have no links, and serve as padding. The last slot stays free.

    Stretches with equal `key`s have the same links. `table` finds a stretch by its key, and holds
    zero in an empty bucket.
    """

    links: Int[Array, "stretches piece"]
    key: UInt64[Array, " stretches"]
    table: Int[Array, " buckets"]
    used: Int[Array, ""]

    @classmethod
    def empty(cls, size: int, n_links: int) -> "Stretches":
        links = Incidence.empty(size, n_links).columns
        links = links.at[:PIECE].set(padding(n_links).astype(links.dtype))
        table = jnp.zeros(2 ** size.bit_length(), jnp.int32)
        return cls(links, jnp.zeros(size, jnp.uint64), table, jnp.int32(PIECE))

    @property
    def size(self) -> int:
        return self.key.shape[-1]

    @property
    def is_full(self) -> Bool[Array, ""]:
        return self.used >= self.size - 1

    @property
    def incidence(self) -> Incidence:
        return Incidence(self.links, jnp.arange(self.size, dtype=jnp.int32), self.used)

    def including(
        self,
        links: Int[Array, "most n piece"],
        key: UInt64[Array, "most n"],
        count: Int[Array, " n"],
    ) -> tuple["Stretches", Int[Array, "most n"]]:
        """With the first `count` stretches of each column, and their numbers.

        Past a column's count, the numbers are padding. None holds if the result `is_full`.
        """
        *fields, numbers = _included(self.links, self.key, self.table, self.used, links, key, count)
        place = jnp.arange(len(key), dtype=jnp.int32)[:, None]
        return Stretches(*fields), jnp.where(place < count, numbers, place % PIECE)

    def only(
        self, keep: Bool[Array, " stretches"], n_links: int
    ) -> tuple["Stretches", Int[Array, " stretches"]]:
        """The kept stretches, and the new number of each."""
        old = jnp.arange(self.size, dtype=jnp.int32)
        count = (keep & (old >= PIECE)).astype(jnp.int32)
        empty = Stretches.empty(self.size, n_links)
        kept, numbers = empty.including(self.links[None], self.key[None], count)
        return kept, jnp.where(old < PIECE, old, numbers[0])


@on_cpu(native.included)
def _included(
    stored: Array, keys: Array, table: Array, used: Array, links: Array, key: Array, count: Array
) -> tuple[Array, ...]:
    """A stretch whose bucket another has taken is stored a second time, which does no harm."""
    real, flat = (jnp.arange(len(key))[:, None] < count).ravel(), key.ravel()
    bucket = ((flat >> 8) & (len(table) - 1)).astype(jnp.int32)
    known = take(table, bucket)
    is_known = (known > 0) & (take(keys, known) == flat)
    leader = grouping.leaders(flat.view(jnp.int64), real & ~is_known)
    is_new = real & ~is_known & (leader == jnp.arange(len(flat)))
    number = used + running_total(is_new) - 1
    is_new &= number < len(keys) - 1
    slot = jnp.where(is_new, number, len(keys))
    return (
        stored.at[slot].set(links.reshape(-1, PIECE).astype(stored.dtype), mode="drop"),
        keys.at[slot].set(flat, mode="drop"),
        table.at[jnp.where(is_new, bucket, len(table))].max(number, mode="drop"),
        used + is_new.sum(dtype=jnp.int32),
        jnp.where(is_known, known, take(is_new * number, leader)).reshape(key.shape),
    )
