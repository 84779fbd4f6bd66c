"""Cycles from pairs of routes, in time that follows their true lengths."""

import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.routes.incidence import Incidence, padding
from irmjax.equilibrium.routes.store import Routes
from irmjax.network.survey import PIECE
from irmjax.numerics.native import at, kernel, probed, put, repeat


def grouped(routes: Routes, busiest: Array, eligible: Array, size: int) -> tuple[Array, ...]:
    last = 2 ** size.bit_length() - 1

    def one_route(k: Array, state: tuple) -> tuple:
        listed, basics, cycles, signs, leaders, keys, table, n_listed, count = state
        route = routes.used - 1 - k
        basic = at(busiest, at(routes.cell, route))
        own = (at(routes.key, route) - at(routes.key, basic)).view(jnp.int64)
        counts = at(eligible, route) & (own != 0) & (n_listed < size)
        own *= counts
        # Cycles are numbered from one here, as zero marks an empty bucket.
        keys = put(keys, count + 1, own)
        first = ((jnp.abs(own) >> 8) & last).astype(jnp.int32)
        bucket, known = probed(
            table, first, lambda x: counts & (jnp.abs(at(keys, x)) != jnp.abs(own))
        )
        leads = counts & (known == 0)
        cycle = jnp.where(leads, count + 1, known)
        return (
            put(listed, n_listed, jnp.where(counts, route, len(routes.cell))),
            put(basics, n_listed, basic),
            put(cycles, n_listed, jnp.where(counts, cycle - 1, size)),
            put(signs, n_listed, jnp.where(at(keys, cycle) == own, 1.0, -1.0) * counts),
            put(leaders, count, n_listed),
            keys,
            put(table, bucket, cycle),
            n_listed + counts,
            count + leads,
        )

    zeros, none = jnp.zeros(size + 1, jnp.int32), jnp.int32(0)
    lists = zeros + len(routes.cell), zeros, zeros + size, jnp.zeros(size + 1), zeros
    search = jnp.zeros(size + 2, jnp.int64), jnp.zeros(last + 1, jnp.int32)
    *found, _, _, _, count = kernel(routes.used, one_route, (*lists, *search, none, none))
    return *(x[:size] for x in found), count


def differences(
    routes: Routes,
    leaders: Array,
    basics: Array,
    count: Array,
    blank: Incidence,
    length: int,
    n_links: int,
) -> Incidence:
    parts, stored = routes.parts.columns.ravel(), routes.stretches.links
    filler = padding(2 * n_links)

    def one_side(half: Array, state: tuple) -> tuple:
        """An even `half` writes the alternative's own links, and an odd one the basic route's."""
        columns, row, end, seen = state
        cycle, is_basic = half >> 1, half & 1
        leader, basic = at(leaders, cycle), at(basics, cycle)
        own, other = jnp.where(is_basic, basic, leader), jnp.where(is_basic, leader, basic)
        own_first, other_first = (PIECE * at(routes.first_piece, x) for x in (own, other))

        def mark(i: Array, seen: Array) -> Array:
            for link in at(stored, at(parts, other_first + i)):
                seen = put(seen, link, half)
            return seen

        seen = repeat(at(routes.n_stretches, other), mark, seen)

        def copy(i: Array, written: tuple) -> tuple:
            columns, row, end = written
            for link in at(stored, at(parts, own_first + i)).astype(jnp.int32):
                columns = put(columns, end, link + is_basic * n_links)
                end += (link < n_links) & (at(seen, link) != half)
            return columns, put(row, end // PIECE, cycle), end

        row = put(row, end // PIECE, cycle)
        columns, row, end = repeat(at(routes.n_stretches, own), copy, (columns, row, end))
        end_of_piece = (end + PIECE - 1) // PIECE * PIECE
        return put(columns, end, filler), row, jnp.where(is_basic, end_of_piece, end), seen

    never = jnp.full(n_links + PIECE, -1, jnp.int32)
    start = blank.columns.ravel(), blank.row, jnp.int32(0), never
    columns, row, end, _ = kernel(2 * count, one_side, start)
    return Incidence(columns.reshape(-1, PIECE), row, end // PIECE, blank.chunk)
