"""Cycles: the differences between two routes of one cell, along which flow can shift.

Each cell's busiest route is basic and the others are alternatives. Many cells choose between
the same two road segments, so alternatives with equal differences merge into one cycle.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from irmjax.equilibrium.routes import native_cycles as native
from irmjax.equilibrium.routes.incidence import Incidence, add_where, padding, sum_pieces
from irmjax.equilibrium.routes.store import PerRoute, Routes
from irmjax.network.costs import Links
from irmjax.network.survey import PIECE
from irmjax.numerics import grouping
from irmjax.numerics.arrays import Tree, replaced
from irmjax.numerics.chunks import batch_max, for_chunks, positions, round_up, running_total, take
from irmjax.numerics.dense import ROWS_PER_CHUNK
from irmjax.numerics.native import on_cpu
from irmjax.staging.device import on_accelerator

_CYCLES_PER_CHUNK, _CYCLES_PER_WIDE_CHUNK, _GRADES = 128, 512, 256
# The cycles of a city as a rule fill fewer pieces than this for each that has room.
_PIECES_PER_CYCLE = 3

PerCycle = Float[Array, " cycles"]
PerAlternative = Float[Array, " alternatives"]


class Merged(eqx.Module):
    """A list of alternatives, each with its `basic` route and its `cycle`.

    `sign` is +1 where moving flow onto the alternative runs with its cycle, -1 where against,
    and 0 in padding. `leader` holds the place of one alternative of each cycle.
    """

    route: Int[Array, " alternatives"]
    basic: Int[Array, " alternatives"]
    cycle: Int[Array, " alternatives"]
    sign: PerAlternative
    leader: Int[Array, " alternatives"]
    count: Int[Array, ""]

    def of_route(self, values: PerRoute) -> PerAlternative:
        return values.at[self.route].get(mode="fill", fill_value=0)

    def leading(self, size: int, n_routes: int) -> tuple[Array, Array]:
        """The two routes of each of the first `size` cycles; `n_routes` where there is none."""
        number = jnp.arange(size, dtype=jnp.int32)
        place = self.leader.at[number].get(mode="clip")
        own, basic = (x.at[place].get(mode="clip") for x in (self.route, self.basic))
        is_cycle = number < self.count
        return jnp.where(is_cycle, own, n_routes), jnp.where(is_cycle, basic, n_routes)


def merge_alternatives(
    routes: Routes, eligible: Bool[Array, " routes"], n_cells: int, most: int | None = None
) -> Merged:
    """Of the `eligible` routes that are not basic; or of the newest `most` of them."""
    busiest = routes.best_of_cells(routes.share, n_cells)
    eligible = eligible & (routes.cell < n_cells)
    return Merged(*_grouped(routes, busiest, eligible, most or len(eligible)))


@on_cpu(native.grouped)
def _grouped(routes: Routes, busiest: Array, eligible: Array, size: int) -> tuple[Array, ...]:
    """The fields of `Merged`, from each cell's busiest route."""
    n_routes, basic = len(eligible), routes.of_cell(busiest)
    difference = (routes.key - take(routes.key, basic)).view(jnp.int64)
    from_end = positions((eligible & (difference != 0))[::-1], size)[0]
    is_listed, route = from_end < n_routes, jnp.maximum(n_routes - 1 - from_end, 0)
    difference = take(difference, route)
    follows = grouping.leaders(jnp.abs(difference), is_listed)
    leader, number = positions(is_listed & (follows == jnp.arange(size)), size)
    sign = jnp.where(difference == take(difference, follows), 1.0, -1.0) * is_listed
    cycle = jnp.where(is_listed, take(number, follows), size)
    listed = jnp.where(is_listed, route, n_routes)
    return listed, take(basic, route), cycle, sign, leader, number[-1] + 1


def most_promising(merged: Merged, score: PerAlternative, size: int) -> Merged:
    """At most `size` of the cycles: those whose alternatives have the largest total `score`."""
    n_listed = len(score)
    score = jnp.zeros(n_listed).at[merged.cycle].add(score, mode="drop")
    # Coarse grades stand in for a sort. A number's leading bits order like its logarithm.
    bits = (score.view(jnp.int64) >> 50).astype(jnp.int32)
    grade = jnp.minimum(bits.max() - bits, _GRADES - 1)
    grade = jnp.where(jnp.arange(n_listed) < merged.count, grade, _GRADES)
    better = running_total(jnp.zeros(_GRADES, jnp.int32).at[grade].add(1, mode="drop"))
    # With 32 bits here, LLVM aborts on two lanes of eight routes where the CPU has AVX-512.
    last = (better <= size).sum(dtype=jnp.int64)
    room = size - jnp.where(better <= size, better, 0).max().astype(jnp.int64)
    chosen = (grade < last) | ((grade == last) & (running_total(grade == last) <= room))
    kept, number = positions(chosen & (grade < _GRADES), n_listed)
    stays = chosen.at[merged.cycle].get(mode="fill", fill_value=False)
    cycle = jnp.where(stays, number.at[merged.cycle].get(mode="clip"), n_listed)
    leader = merged.leader.at[kept].get(mode="clip")
    return Merged(merged.route, merged.basic, cycle, merged.sign * stays, leader, number[-1] + 1)


class Cycles(eqx.Module):
    """The links-by-cycles matrix Z. Column a of `entries` is +1 on link a; n_links + a is -1."""

    entries: Incidence
    size: int = eqx.field(static=True)
    n_links: int = eqx.field(static=True)

    def used_by(self, work: Callable[["Cycles"], Tree]) -> Tree:
        """`work(self)`, for work that takes many products.

        An accelerator asks once whether the first chunk holds every cycle, and not at each product.
        """
        entries, n = self.entries, self.entries.chunk
        if not on_accelerator() or n == len(entries.row):
            return work(self)
        first = replaced(entries, columns=entries.columns[:n], row=entries.row[:n])
        fits = batch_max(entries.used) <= n
        return jax.lax.cond(fits, lambda: work(replaced(self, entries=first)), lambda: work(self))

    def matvec(self, shift: PerCycle) -> Links:
        """Z shift."""
        sums = self.entries.column_sums(shift, 2 * self.n_links)
        return sums[: self.n_links] - sums[self.n_links :]

    def rmatvec(self, values: Links) -> PerCycle:
        """Zᵀ values."""
        signed = jnp.outer(jnp.array([1, -1]), values).ravel()  # faster than a concatenation
        return self.entries.row_sums(signed, self.size)

    def coverage(self, weight: PerCycle) -> Links:
        """The diagonal of Z diag(weight) Zᵀ."""
        return self.entries.column_sums(weight, 2 * self.n_links).reshape(2, -1).sum(axis=0)

    def curvature(self, slope: Links) -> PerCycle:
        """The diagonal of Zᵀ diag(slope) Z."""
        return self.entries.row_sums(jnp.tile(slope, 2), self.size)

    def gram(self, slope: Links, size: int, used: Array) -> Float[Array, "size size"]:
        """The first rows and columns of Zᵀ diag(slope) Z, if `used` cycles fit in them."""
        width, n_links = min(size, ROWS_PER_CHUNK), self.n_links
        signed = jnp.pad(jnp.concatenate([slope, -slope]), (0, PIECE))

        def fill(first: Array, gram: Array) -> Array:
            def enter(columns: Array, row: Array, live: Array, table: Array) -> Array:
                real = (live & (row >= first) & (row < first + width))[:, None]
                at = columns % n_links * width + row[:, None] - first
                at = jnp.where(real & (columns < 2 * n_links), at, len(table))
                return table.at[at.ravel()].set(take(signed, columns).ravel(), mode="drop")

            table = self.entries.over_pieces(enter, jnp.zeros(n_links * width)).reshape(-1, width)

            def add(columns: Array, row: Array, live: Array, sums: Array) -> Array:
                sign = jnp.where(columns < n_links, 1.0, -1.0) * (columns < 2 * n_links)
                found = sum_pieces(sign[..., None] * take(table, columns % n_links))
                return sums.at[jnp.where(live, row, size)].add(found, mode="drop")

            block = self.entries.over_pieces(add, jnp.zeros((size, width)))
            return jax.lax.dynamic_update_slice_in_dim(gram, block.T, first, 0)

        return for_chunks(used, width, fill, jnp.zeros((size, size)))


def build_cycles(
    routes: Routes, merged: Merged, size: int, route_length: int, n_links: int
) -> Cycles:
    """The first `size` cycles, with the links that both routes share cancelled."""
    # One piece is spare: the native loop writes padding beyond the last cycle.
    n_pieces = size * _widest(route_length, n_links) // PIECE + 1
    # Cycles are far shorter than they could be, so little of this store is used.
    cpu_step = 512 if n_pieces < 2**15 else 1024
    step = min(n_pieces, _PIECES_PER_CYCLE * size if on_accelerator() else cpu_step)
    blank = Incidence.empty(round_up(n_pieces, step), 2 * n_links, step)
    count = jnp.minimum(merged.count, size)
    leaders, basics = merged.leading(size, len(routes.cell))
    entries = _differences(routes, leaders, basics, count, blank, route_length, n_links)
    return Cycles(entries, size, n_links)


def _widest(route_length: int, n_links: int) -> int:
    return min(2 * route_length, round_up(n_links, PIECE))


@on_cpu(native.differences)
def _differences(
    routes: Routes,
    leaders: Array,
    basics: Array,
    count: Array,
    blank: Incidence,
    route_length: int,
    n_links: int,
) -> Incidence:
    chunk = min(len(leaders), _CYCLES_PER_WIDE_CHUNK if on_accelerator() else _CYCLES_PER_CHUNK)
    width = _widest(route_length, n_links)
    lane = jnp.arange(chunk, dtype=jnp.int32)
    side = jnp.repeat(jnp.array([1, -1], jnp.int8), route_length)
    n_routes = routes.cell.shape[0]

    def add(start: Array, entries: Incidence) -> Incidence:
        leader, basic = (
            x.at[start + lane].get(mode="fill", fill_value=n_routes) for x in (leaders, basics)
        )
        both = jnp.stack([leader, basic], axis=1).ravel()
        links = routes.links_of(both, route_length).reshape(chunk, -1)
        at = lane[:, None] * (n_links + PIECE) + links
        balance = jnp.zeros(chunk * (n_links + PIECE), jnp.int8)
        balance = add_where(links < n_links, balance, at, side)
        differs = (take(balance, at) != 0) & (links < n_links)
        rank = jax.vmap(running_total)(differs)
        to = jnp.where(differs, lane[:, None] * width + rank - 1, chunk * width)
        columns = jnp.tile(padding(2 * n_links, width), chunk)
        columns = columns.at[to].set(jnp.where(side > 0, links, links + n_links), mode="drop")
        n_pieces = (rank[:, -1] + PIECE - 1) // PIECE
        pieces = columns.reshape(chunk, -1, PIECE).swapaxes(0, 1)
        first = entries.used + running_total(n_pieces) - n_pieces
        return entries.append(start + lane, pieces, n_pieces, first)

    return for_chunks(count, chunk, add, blank, len(leaders))
