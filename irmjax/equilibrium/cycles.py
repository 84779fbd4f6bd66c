"""Cycles: the differences between two routes of one cell, along which flow can shift.

Each cell's busiest route is basic and the others are alternatives. Many cells choose between
the same two road segments, so alternatives with equal differences merge into one cycle.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from irmjax.equilibrium.incidence import Incidence, padding
from irmjax.equilibrium.routes import PerRoute, Routes
from irmjax.network.costs import Links
from irmjax.network.survey import PIECE
from irmjax.numerics.chunks import for_chunks, positions, round_up, running_total, take
from irmjax.numerics.grouping import leaders

_CYCLES_PER_CHUNK = 128

PerCycle = Float[Array, " cycles"]


class Merged(eqx.Module):
    """Which cycle each alternative belongs to.

    `sign` is +1 where moving flow onto the alternative runs with its cycle, -1 where against,
    and 0 for routes that are no alternative. `leader` holds one alternative of each cycle.
    """

    basic: Int[Array, " routes"]
    cycle: Int[Array, " routes"]
    sign: PerRoute
    leader: Int[Array, " routes"]
    count: Int[Array, ""]


def merge_alternatives(routes: Routes, eligible: Bool[Array, " routes"], n_cells: int) -> Merged:
    n_routes = routes.cell.shape[0]
    slot = jnp.arange(n_routes, dtype=jnp.int32)
    # Shares order like their bit patterns, so one integer maximum finds the busiest route.
    bits = n_routes.bit_length()
    rank = (routes.share.view(jnp.int64) >> bits << bits) | slot
    busiest = jnp.zeros(n_cells, jnp.int64).at[routes.cell].max(rank, mode="drop")
    basic = routes.of_cell((busiest & (2**bits - 1)).astype(jnp.int32))
    difference = (routes.key - take(routes.key, basic)).view(jnp.int64)
    alternative = eligible & (routes.cell < n_cells) & (difference != 0)
    follows = leaders(jnp.abs(difference), alternative)
    leader, number = positions(alternative & (follows == slot), n_routes)
    sign = jnp.where(difference == take(difference, follows), 1.0, -1.0)
    cycle = jnp.where(alternative, take(number, follows), n_routes)
    return Merged(basic, cycle, jnp.where(alternative, sign, 0), leader, number[-1] + 1)


class Cycles(eqx.Module):
    """The links-by-cycles matrix Z. Column a of `entries` is +1 on link a; n_links + a is -1."""

    entries: Incidence
    size: int = eqx.field(static=True)
    n_links: int = eqx.field(static=True)

    def spread(self, shift: PerCycle) -> Links:
        """Z shift."""
        sums = self.entries.column_sums(shift, 2 * self.n_links)
        return sums[: self.n_links] - sums[self.n_links :]

    def gather(self, values: Links) -> PerCycle:
        """Zᵀ values."""
        return self.entries.row_sums(jnp.concatenate([values, -values]), self.size)

    def coverage(self, weight: PerCycle) -> Links:
        """The diagonal of Z diag(weight) Zᵀ."""
        return self.entries.column_sums(weight, 2 * self.n_links).reshape(2, -1).sum(axis=0)

    def curvature(self, slope: Links) -> PerCycle:
        """The diagonal of Zᵀ diag(slope) Z."""
        return self.entries.row_sums(jnp.concatenate([slope, slope]), self.size)


def build_cycles(
    routes: Routes, merged: Merged, first: Array, size: int, route_length: int, n_links: int
) -> Cycles:
    """Cycles `first` to `first + size`, with the links that both routes share cancelled."""
    chunk = min(_CYCLES_PER_CHUNK, size)
    count = jnp.clip(merged.count - first, 0, size)
    width = min(2 * route_length, round_up(n_links, PIECE))
    lane = jnp.arange(chunk, dtype=jnp.int32)
    side = jnp.repeat(jnp.array([1, -1], jnp.int8), route_length)
    n_routes = routes.cell.shape[0]

    def add(start: Array, entries: Incidence) -> Incidence:
        live = start + lane < count
        leader = jnp.where(live, merged.leader.at[first + start + lane].get(mode="clip"), n_routes)
        basic = merged.basic.at[leader].get(mode="fill", fill_value=n_routes)
        both = jnp.stack([leader, basic], axis=1).ravel()
        links = routes.links_of(both, route_length, n_links).reshape(chunk, -1)
        at = lane[:, None] * (n_links + PIECE) + links
        balance = jnp.zeros(chunk * (n_links + PIECE), jnp.int8)
        balance = balance.at[at].add(side, mode="promise_in_bounds", wrap_negative_indices=False)
        differs = (take(balance, at) != 0) & (links < n_links)
        rank = jax.vmap(running_total)(differs)
        to = jnp.where(differs, lane[:, None] * width + rank - 1, chunk * width)
        columns = jnp.tile(padding(2 * n_links, width), chunk)
        columns = columns.at[to].set(jnp.where(side > 0, links, links + n_links), mode="drop")
        n_pieces = (rank[:, -1] + PIECE - 1) // PIECE
        pieces = columns.reshape(chunk, -1, PIECE).swapaxes(0, 1)
        return entries.append(
            start + lane, pieces, n_pieces, entries.used + running_total(n_pieces) - n_pieces
        )

    n_pieces = size * width // PIECE
    # Cycles are far shorter than they could be, so little of this store is used.
    step = min(n_pieces, 512 if n_pieces < 2**15 else 1024)
    blank = Incidence.empty(round_up(n_pieces, step), step)
    return Cycles(for_chunks(count, chunk, add, blank), size, n_links)
