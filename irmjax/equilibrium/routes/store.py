"""The routes in use: the columns of simplicial decomposition."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt64

from irmjax.equilibrium.routes import native_store as native
from irmjax.equilibrium.routes.incidence import Incidence, padding, sum_pieces
from irmjax.equilibrium.routes.shortest import Trees
from irmjax.equilibrium.routes.stretches import Stretches
from irmjax.network.costs import Links
from irmjax.network.demand import Pairs
from irmjax.network.graph import Graph
from irmjax.network.matrix import Cells
from irmjax.network.survey import PIECE, Room
from irmjax.numerics.arrays import replaced
from irmjax.numerics.chunks import (
    batch_max,
    chunk_size,
    for_chunks,
    items_at_once,
    positions,
    round_up,
    running_total,
    take,
    window,
)
from irmjax.numerics.grouping import scramble
from irmjax.numerics.loops import bounded_loop, when
from irmjax.numerics.native import on_cpu, put

_ROUTES_PER_TRACE = 2048
# Stretches that no route has any longer are dropped once this share of their space is used.
_NEARLY_FULL = 0.75

PerRoute = Float[Array, " routes"]


class Coding(NamedTuple):
    """How a route on arcs is stored: each arc's `link`, or `n_links` for none, and its `fixed` cost."""

    link: Int[Array, " arcs"]
    n_links: int
    fixed: Float[Array, "classes arcs"]

    def keys(self) -> UInt64[Array, "classes arcs"]:
        """Equal for arcs that load the same link at the same cost, whatever their class."""
        keys = jnp.where(self.link < self.n_links, scramble(self.link), 0)
        return keys + jnp.where(self.fixed != 0, scramble(self.fixed.view(jnp.int64)), 0)


class Routes(eqx.Module):
    """Routes fill the first `used` slots. A free slot belongs to cell `n_cells` and has no share.

    `parts` lists each route's `stretches`. `key` is the sum of a random number per link, so equal
    differences of keys mark equal differences of routes. With classes or turns, `fixed` is what a
    route costs beyond its links, from the arcs' costs that are summed up in `priced_at`.
    """

    parts: Incidence
    stretches: Stretches
    cell: Int[Array, " routes"]
    share: PerRoute
    key: UInt64[Array, " routes"]
    first_piece: Int[Array, " routes"]
    n_stretches: Int[Array, " routes"]
    used: Int[Array, ""]
    fixed: PerRoute | None = None
    priced_at: UInt64[Array, ""] | None = None

    @classmethod
    def empty(cls, room: Room, n_cells: int, n_links: int, priced: bool = False) -> "Routes":
        zeros = jnp.zeros(room.routes, jnp.int32)
        lists = Incidence.empty(room.pieces, None), Stretches.empty(room.stretches, n_links)
        share, key = jnp.zeros(room.routes), jnp.zeros(room.routes, jnp.uint64)
        prices = (share, jnp.uint64(0)) if priced else (None, None)
        return cls(*lists, zeros + n_cells, share, key, zeros, zeros, jnp.int32(0), *prices)

    @property
    def n_pieces(self) -> Int[Array, " routes"]:
        return (self.n_stretches + PIECE - 1) // PIECE

    def priced(self, fixed: Array, n_cells: int) -> "Routes":
        """These routes if their fixed costs were worked out from `fixed`, and else none."""
        digest = scramble(fixed.ravel().view(jnp.int64) ^ jnp.arange(fixed.size)).sum()
        same = digest == self.priced_at
        return replaced(
            self,
            parts=replaced(self.parts, used=same * self.parts.used),
            cell=jnp.where(same, self.cell, n_cells),
            share=same * self.share,
            used=same * self.used,
            priced_at=digest,
        )

    def moved_into(self, larger: "Routes") -> "Routes":
        """These routes in the space of an empty, larger store."""
        return jax.tree.map(
            lambda old, new: new.at[tuple(map(slice, old.shape))].set(old), self, larger
        )

    def of_cell(self, values: Array) -> Array:
        """Each route's entry of a per-cell array; zero in free slots."""
        return values.at[self.cell].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def sums(self, link_values: Links) -> PerRoute:
        """Along each route."""
        on_stretches = self.stretches.incidence.row_sums(link_values, self.stretches.size)
        return self.parts.row_sums(on_stretches, self.cell.shape[0])

    def costs(self, link_cost: Links) -> PerRoute:
        return self.sums(link_cost) + (0 if self.fixed is None else self.fixed)

    def fixed_total(self, trips: Cells) -> Array | float:
        return 0.0 if self.fixed is None else (self.share * self.of_cell(trips)) @ self.fixed

    def load(self, trips: Cells, n_links: int) -> Links:
        """Pᵀ trips: link flows at the current shares."""
        flow = self.share * self.of_cell(trips)
        on_stretches = self.parts.column_sums(flow, self.stretches.size, PIECE)
        return self.stretches.incidence.column_sums(on_stretches, n_links)

    def cell_sums(self, values: Array, n_cells: int) -> Array:
        return jnp.zeros(n_cells, values.dtype).at[self.cell].add(values, mode="drop")

    def cell_minima(self, values: PerRoute, n_cells: int) -> Cells:
        return jnp.full(n_cells, jnp.inf).at[self.cell].min(values, mode="drop")

    def best_of_cells(self, merit: PerRoute, n_cells: int) -> Int[Array, " cells"]:
        """Each cell's route with the most merit, whose sign is the same for all."""
        # Numbers of one sign order like their bit patterns, so one integer maximum finds the route.
        bits, pattern = len(merit).bit_length(), jnp.abs(merit).view(jnp.int64)
        pattern = jnp.where(jnp.signbit(merit), 2**63 - 1 - pattern, pattern)
        rank = (pattern >> bits << bits) | jnp.arange(len(merit))
        best = jnp.zeros(n_cells, jnp.int64).at[self.cell].max(rank, mode="drop")
        return (best & (2**bits - 1)).astype(jnp.int32)

    def links_of(self, route: Int[Array, " n"], length: int) -> Int[Array, "n length"]:
        """Padded link lists. A route index past the store gives padding only."""
        offset = jnp.arange(length // PIECE, dtype=jnp.int32)
        present = offset < self.n_stretches.at[route].get(mode="fill", fill_value=0)[:, None]
        at = PIECE * self.first_piece.at[route].get(mode="clip")[:, None] + offset
        stretch = jnp.where(present, self.parts.columns.ravel().at[at].get(mode="clip"), 0)
        return take(self.stretches.links, stretch).astype(jnp.int32).reshape(-1, length)

    def with_free_stretches(self, n_links: int) -> "Routes":
        """Without the stretches that no route has, if space for them is short."""

        def renumbered(old: tuple[Array, Stretches]) -> tuple[Array, Stretches]:
            parts, stretches = replaced(self.parts, columns=old[0]), old[1]
            uses = parts.column_sums(jnp.ones_like(self.share), stretches.size, PIECE)
            kept, number = stretches.only(uses > 0, n_links)
            return take(number, parts.columns), kept

        is_short = self.stretches.used > _NEARLY_FULL * self.stretches.size
        columns, stretches = when(is_short, renumbered, (self.parts.columns, self.stretches))
        return replaced(self, parts=replaced(self.parts, columns=columns), stretches=stretches)

    def only(self, keep: Bool[Array, " routes"], n_cells: int) -> "Routes":
        """The kept routes, packed at the front."""
        keep &= self.cell < n_cells
        kept, slot, end = _packing(keep, self.n_pieces, self.used)
        first = end - self.n_pieces

        def packed(values: Array, free: int = 0) -> Array:
            return values.at[kept].get(mode="fill", fill_value=free)

        shift = jnp.where(keep, first - self.first_piece, len(self.parts.row))
        return Routes(
            Incidence(*_moved_pieces(self.parts, shift, slot), end.max()),
            self.stretches,
            packed(self.cell, n_cells),
            packed(self.share),
            packed(self.key),
            packed(first),
            packed(self.n_stretches),
            keep.sum(dtype=jnp.int32),
            None if self.fixed is None else packed(self.fixed),
            self.priced_at,
        )


class Proportions(NamedTuple):
    """The cells-by-links matrix P of route proportions."""

    routes: Routes
    n_cells: int
    n_links: int

    def load(self, trips: Cells) -> Links:
        """Pᵀ trips."""
        return self.routes.load(trips, self.n_links)

    def skim(self, link_values: Links) -> Cells:
        """P values: each cell's share-weighted sum along its routes."""
        along = self.routes.sums(link_values)
        return self.routes.cell_sums(self.routes.share * along, self.n_cells)


@on_cpu(native.packing)
def _packing(keep: Bool[Array, " routes"], sizes: Array, used: Array) -> tuple[Array, Array, Array]:
    """The route for each slot; and each kept route's slot, and the end of its pieces."""
    return *positions(keep, len(keep)), running_total(keep * sizes)


@on_cpu(native.moved_pieces)
def _moved_pieces(links: Incidence, shift: Array, new_row: Array) -> tuple[Array, Array]:
    """Move each row's pieces by its shift. No piece moves back, so this works in place."""
    n_pieces = links.row.shape[0]
    size = chunk_size(n_pieces)

    def move(start: Array, store: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, row = jax.lax.optimization_barrier([window(part, start, size) for part in store])
        at = start + jnp.arange(size, dtype=jnp.int32)
        to = jnp.where(at < links.used, at + take(shift, row), n_pieces)
        moved = store[0].at[to].set(columns, mode="drop")
        return moved, store[1].at[to].set(take(new_row, row), mode="drop")

    return for_chunks(links.used, size, move, (links.columns, links.row), n_pieces)


def add_shortest(
    routes: Routes,
    graph: Graph,
    pairs: Pairs,
    trees: Trees,
    wanted: Bool[Array, " cells"],
    routeless: Bool[Array, " cells"],
    route_length: int,
    coding: Coding | None = None,
) -> tuple[Routes, Int[Array, ""]]:
    """Add each wanted cell's shortest route, as far as space allows; also return how many fit.

    The new route of a `routeless` cell takes all its trips, and any other starts empty.
    """
    n_cells, n_slots = wanted.shape[0], routes.cell.shape[0]
    size = items_at_once(n_cells, route_length, min(_ROUTES_PER_TRACE, max(512, n_cells // 16)))
    queue, _ = positions(wanted, round_up(n_cells, size))

    def add(start: Array, store: Routes) -> Routes:
        cell = window(queue, start, size)
        links, keys, count, fixed = _trace(graph, pairs, trees, cell, route_length, coding)
        stretches, numbers = store.stretches.including(links, keys, count)
        n_pieces = ~stretches.is_full * ((count + PIECE - 1) // PIECE)
        slot = store.used + running_total(n_pieces > 0) - 1
        pieces_end = store.parts.used + running_total(n_pieces)
        fits = (n_pieces > 0) & (slot < n_slots) & (pieces_end <= store.parts.row.shape[0])
        n_pieces, slot = jnp.where(fits, n_pieces, 0), jnp.where(fits, slot, n_slots)
        first = pieces_end - n_pieces
        share = routeless.at[cell].get(mode="clip").astype(float)
        return Routes(
            store.parts.append(slot, _in_pieces(numbers), n_pieces, first),
            stretches,
            store.cell.at[slot].set(cell, mode="drop"),
            store.share.at[slot].set(share, mode="drop"),
            store.key.at[slot].set(sum(keys[1:], keys[0]), mode="drop"),
            store.first_piece.at[slot].set(first, mode="drop"),
            store.n_stretches.at[slot].set(count, mode="drop"),
            store.used + fits.sum(dtype=jnp.int32),
            None if store.fixed is None else store.fixed.at[slot].set(fixed, mode="drop"),
            store.priced_at,
        )

    grown = for_chunks(wanted.sum(), size, add, routes, len(queue))
    return grown, grown.used - routes.used


def _in_pieces(numbers: Int[Array, "most n"]) -> Int[Array, "pieces n piece"]:
    most, n = numbers.shape
    spare = jnp.arange(most, round_up(most, PIECE), dtype=jnp.int32) % PIECE
    padded = jnp.concatenate([numbers, jnp.broadcast_to(spare[:, None], (len(spare), n))])
    return padded.reshape(-1, PIECE, n).swapaxes(1, 2)


def _trace(
    graph: Graph,
    pairs: Pairs,
    trees: Trees,
    cell: Int[Array, " n"],
    length: int,
    coding: Coding | None,
) -> tuple[Int[Array, "most n piece"], UInt64[Array, "most n"], Int[Array, " n"], Array | None]:
    """Walk from each destination back to its origin: stretches, their keys and count, and fixed costs.

    A route that is too long, or belongs to no cell, has a count of zero.
    """
    n_links, width, tree = graph.tail.shape[0], trees.width, trees.roots(pairs, cell)
    row = pairs.source_row.at[cell].get(mode="clip")
    source = take(pairs.sources, row)
    sink = take(pairs.sinks, pairs.sink_row.at[cell].get(mode="clip"))
    last_link, tail = trees.last_link.ravel(), jnp.pad(graph.tail, (0, 1))

    layer = 0 if pairs.layer is None else pairs.layer.at[cell].get(mode="clip")[:, None]
    keys = jnp.pad(scramble(jnp.arange(n_links)), (0, 1)) if coding is None else coding.keys()

    def coded(arcs: Array, real: Array) -> tuple[Array, Array, Array | None]:
        """A stretch of each route, with its key and its fixed cost."""
        if coding is None:
            piece = jnp.where(real, arcs, padding(n_links))
            return piece, sum_pieces(take(keys, arcs)), None
        arcs, none = jnp.where(real, arcs, 0), coding.n_links
        link = take(coding.link, arcs)
        key, fixed = (
            sum_pieces(jnp.where(real, take(x.ravel(), layer * n_links + arcs), 0))
            for x in (keys, coding.fixed)
        )
        return jnp.where(real & (link < none), link, padding(none)), key, fixed

    def walking(state: tuple[Array, ...]) -> Array:
        return (state[0] < length // PIECE) & batch_max(jnp.any(state[1] != source))

    def walk(state: tuple) -> tuple:
        done, node, listed, count, fixed = state
        node, arcs = _walked(last_link, tail, tree, source, node, width, PIECE)
        real = n_links > arcs.T
        *found, more = coded(arcs.T, real)
        listed = [put(whole, done, x) for whole, x in zip(listed, found, strict=True)]
        return done + 1, node, listed, count + real[:, 0], None if more is None else fixed + more

    start = jnp.where(cell < pairs.routed.shape[0], sink, source)
    shape = length // PIECE, len(cell)
    blank = [jnp.zeros((*shape, PIECE), jnp.int32), jnp.zeros(shape, jnp.uint64)]
    fixed = None if coding is None else jnp.zeros(cell.shape)
    initial: tuple = jnp.int32(0), start, blank, jnp.zeros_like(cell), fixed
    _, node, (links, key), count, fixed = bounded_loop(walking, walk, initial, length // PIECE)
    return links, key, jnp.where(node == source, count, 0), fixed


@on_cpu(native.walked)
def _walked(
    last_link: Array, tail: Array, tree: Array, source: Array, node: Array, width: int, steps: int
) -> tuple[Int[Array, " n"], Int[Array, "steps n"]]:
    """The nodes some steps nearer to their sources, and the links on the way."""

    def step(node: Array, _: None) -> tuple[Array, Array]:
        link = take(last_link, tree + node * width)
        return jnp.where(link < len(tail) - 1, take(tail, link), source), link

    return jax.lax.scan(step, node, length=steps)
