"""The upkeep of the route store, in time that follows its used part."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.equilibrium.routes.incidence import Incidence
from irmjax.network.survey import PIECE
from irmjax.numerics.native import at, kernel, probed, put, repeat, run


def packing(keep: Bool[Array, " routes"], sizes: Array, used: Array) -> tuple[Array, Array, Array]:
    def one_route(old: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        kept, slots, ends, count, end = state
        stays = at(keep, old)
        kept, end = put(kept, count, jnp.where(stays, old, len(keep))), end + stays * at(sizes, old)
        return kept, put(slots, old, count), put(ends, old, end), count + stays, end

    zeros, none = jnp.zeros_like(sizes), jnp.int32(0)
    blank: tuple[Array, ...] = zeros + len(keep), zeros, zeros, none, none
    kept, slot, end, _, _ = kernel(used, one_route, blank)
    return kept, slot, end


def moved_pieces(links: Incidence, shift: Array, new_row: Array) -> tuple[Array, Array]:
    def move(i: Array, store: tuple[Array, Array]) -> tuple[Array, Array]:
        # A piece that is dropped is written onto itself.
        row = at(links.row, i)
        to = i + jnp.minimum(at(shift, row), 0)
        flat = store[0]
        for k in range(PIECE):
            flat = put(flat, PIECE * to + k, at(flat, PIECE * i + k))
        return flat, put(store[1], to, at(new_row, row))

    flat, row = kernel(links.used, move, (links.columns.ravel(), jnp.zeros_like(links.row)))
    return flat.reshape(-1, PIECE), row


def walked(
    last_link: Array, tail: Array, tree: Array, source: Array, node: Array, width: int, steps: int
) -> tuple[Array, Array]:
    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        link = jax.vmap(at, (None, 0))(last_link, tree + state[0] * width)
        before = jax.vmap(at, (None, 0))(tail, link)
        return jnp.where(link < len(tail) - 1, before, source), put(state[1], i, link)

    return kernel(jnp.int32(steps), step, (node, jnp.zeros((steps, len(node)), jnp.int32)))


def included(
    stored: Array, keys: Array, table: Array, used: Array, links: Array, key: Array, count: Array
) -> tuple[Array, ...]:
    """The table is probed until it gives the stretch or an empty bucket, so none is stored twice."""
    links, flat = links.ravel(), key.ravel()

    def one_column(column: Array, state: tuple) -> tuple:
        def one_stretch(k: Array, state: tuple) -> tuple:
            stored, keys, table, used, numbers = state
            given = k * len(count) + column
            own = at(flat, given)
            # It goes into the free slot first, and stays there if it proves to be new.
            stored = put(stored, PIECE * used, run(links, PIECE * given, PIECE))
            keys = put(keys, used, own)
            first = ((own >> 8) & (len(table) - 1)).astype(jnp.int32)
            bucket, known = probed(table, first, lambda x: at(keys, x) != own)
            is_new = (known == 0) & (used < len(keys) - 1)
            number = jnp.where(is_new, used, known)
            numbers = put(numbers, given, number)
            return stored, keys, put(table, bucket, number), used + is_new, numbers

        return repeat(at(count, column), one_stretch, state)

    start = stored.ravel(), keys, table, used, jnp.zeros(key.size, jnp.int32)
    stored, keys, table, used, numbers = kernel(jnp.int32(len(count)), one_column, start)
    return stored.reshape(-1, PIECE), keys, table, used, numbers.reshape(key.shape)
