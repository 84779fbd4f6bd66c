"""One pool of routes for all starts: those that equilibria near some points use.

Links and cells are in canonical order.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from irmjax.equilibrium.lower_level import MAX_ROUNDS
from irmjax.equilibrium.routes.store import PerRoute, Routes
from irmjax.network.costs import Links
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.survey import PIECE
from irmjax.numerics.arrays import Scalar
from irmjax.numerics.cg import Vector
from irmjax.numerics.chunks import coarse, running_total
from irmjax.numerics.grouping import noise, scramble
from irmjax.numerics.native import add, at, kernel, on_cpu
from irmjax.problem.bilevel import Bilevel
from irmjax.staging.host import HostModule, fetched, is_on_host, while_loop, xp
from irmjax.staging.stages import compiled

_SAMPLE_GAP = 1e-4
# On the host spare slots are cut off afterwards, so there can be this many times more of them.
_HOST_ROOM = 4
# A pool can grow by this factor before its code must compile again.
_SPARE = 1.1
_ZERO = 1e-8


class RouteList(NamedTuple):
    """Distinct routes, as padded lists of links. A free slot belongs to cell `n_cells`."""

    links: Int[Array, "routes length"]
    cell: Int[Array, " routes"]
    key: UInt64[Array, " routes"]


class Sizes(NamedTuple):
    routes: int
    cycles: int
    rank: int


class Pool(HostModule):
    """The incidence matrix of routes by links is A = `coordinates` @ `basis`.T.

    Attributes:
        basis: orthonormal columns that span the link flows which these routes can load. The first
            of them, `cycles`, span the differences between routes of one cell.
        is_free: marks the slots that hold no route.
        flow: of a typical equilibrium.
        listed: the same routes, kept so that the pool can grow.
    """

    coordinates: Float[Array, "routes rank"]
    cycle_coordinates: Float[Array, "routes cycles"]
    basis: Float[Array, "links rank"]
    cell: Int[Array, " routes"]
    is_free: Bool[Array, " routes"]
    n_routes: Cells
    flow: Links
    listed: RouteList

    @property
    def sizes(self) -> Sizes:
        return Sizes(len(self.cell), self.cycle_coordinates.shape[1], self.basis.shape[1])

    @property
    def cycles(self) -> Float[Array, "links cycles"]:
        return self.basis[:, : self.cycle_coordinates.shape[1]]

    def load(self, route_flow: PerRoute) -> Links:
        """Aᵀ route_flow."""
        return self.basis @ (route_flow @ self.coordinates)

    def along_routes(self, values: Links) -> PerRoute:
        """A values."""
        return self.coordinates @ (values @ self.basis)

    def of_cell(self, values: Array) -> Array:
        """Each route's entry of a per-cell array; zero in free slots."""
        return values.at[self.cell].get(mode="fill", fill_value=0, indices_are_sorted=True)

    def cell_sums(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.cell, len(self.n_routes), indices_are_sorted=True)

    def cell_means(
        self, rows: Float[Array, "routes n"], weight: PerRoute
    ) -> Float[Array, "cells n"]:
        """For weights that add up to one in each cell."""
        return _weighted_sums(rows, weight, self.cell, len(self.n_routes))


def _native_weighted_sums(rows: Array, weight: PerRoute, cell: Array, n_cells: int) -> Array:
    def add_row(route: Array, sums: Array) -> Array:
        return add(sums, at(cell, route), at(weight, route) * at(rows, route))

    return kernel((cell < n_cells).sum(), add_row, jnp.zeros((n_cells, rows.shape[1])))


@on_cpu(_native_weighted_sums)
def _weighted_sums(rows: Array, weight: PerRoute, cell: Array, n_cells: int) -> Array:
    return jax.ops.segment_sum(weight[:, None] * rows, cell, n_cells, indices_are_sorted=True)


def pool_near(model: Bilevel, x: Vector, samples: int) -> Pool:
    """The routes of `samples` equilibria: at x, and at random points near it."""
    inputs = model.response.assignment(x)
    room, n_cells, n_links = inputs.demand.room, inputs.demand.n_cells, inputs.network.n_links

    def sample(state: tuple) -> tuple:
        number, listed, solved, total_flow = state
        # In spreads: an error for each unknown, and one that they all share.
        errors = (number > 0) * noise(len(x) + 1, number)
        near = model.feasible.moved(x, errors[1:] + errors[0])
        there = model.response.assignment(near)
        solved = there.solve(solved, xp.array(_SAMPLE_GAP), xp.int32(MAX_ROUNDS))
        listed = _merged(listed, solved.routes, n_cells, n_links)
        return number + 1, listed, solved, total_flow + xp.nan_to_num(fetched(solved.flow))

    slots = room.routes * (_HOST_ROOM if is_on_host() else 1)
    empty = _no_routes(slots, room.route_length, n_cells, n_links)
    start = xp.int32(0), empty, inputs.unsolved(), xp.zeros(n_links)
    _, listed, _, total_flow = while_loop(lambda state: state[0] < samples, sample, start)
    flow = fetched(model.response.flow_order).sort(total_flow / samples)
    return _pool_of(fetched(listed), flow, inputs.demand, None)


def grown(pool: Pool, ends: Iterable[tuple[Bilevel, Vector]], gap: Scalar) -> Pool:
    """With the routes of each model's equilibrium at its x."""
    listed, solved, n_cells = pool.listed, None, len(pool.n_routes)
    for model, x in ends:
        inputs = model.response.assignment(x)
        start = solved if solved is not None and solved.converged else inputs.unsolved()
        solved = inputs.solve(start, gap, np.int32(MAX_ROUNDS))
        listed = _merged_over_lanes(listed, solved.routes, n_cells, len(pool.flow))
    if solved is None:
        return pool
    return _pool_of(fetched(listed), pool.flow, inputs.demand, pool.sizes)


def _no_routes(slots: int, length: int, n_cells: int, n_links: int) -> RouteList:
    links, cell = xp.full((slots, length), n_links, np.int32), xp.full(slots, n_cells, np.int32)
    return RouteList(links, cell, xp.zeros(slots, np.uint64))


def _merged_over_lanes(listed: RouteList, routes: Routes, n_cells: int, n_links: int) -> RouteList:
    """`_merged`. Lanes of a `vmap` that share a list all add to it, so that they still share it."""
    if is_on_host():
        return _merged(listed, routes, n_cells, n_links)

    def merge(listed: RouteList, routes: Routes) -> RouteList:
        return _merged(listed, routes, n_cells, n_links)

    shared = jax.custom_batching.custom_vmap(merge)

    @shared.def_vmap
    def in_turn(size: int, batched: list, listed: RouteList, routes: Routes) -> tuple[Any, Any]:
        def in_every_lane(array: Array, is_batched: bool) -> Array:
            return array if is_batched else jnp.broadcast_to(array, (size, *array.shape))

        routes = jax.tree.map(in_every_lane, routes, batched[1])
        if has_own_lists := any(batched[0]):
            found = jax.vmap(merge)(jax.tree.map(in_every_lane, listed, batched[0]), routes)
        else:
            found = jax.lax.scan(lambda so_far, own: (shared(so_far, own), None), listed, routes)[0]
        return found, jax.tree.map(lambda _: has_own_lists, found)

    return shared(listed, routes)


@compiled
def _merged(listed: RouteList, routes: Routes, n_cells: int, n_links: int) -> RouteList:
    """With the routes in use that it lacks, as far as they fit."""
    key, known = routes.key + scramble(n_links + routes.cell), jnp.sort(listed.key)
    is_known = known.at[jnp.searchsorted(known, key)].get(mode="clip") == key
    is_new = (routes.share > 0) & ~is_known
    slot = (listed.cell < n_cells).sum() + running_total(is_new) - 1
    slot = jnp.where(is_new, slot, len(listed.cell))
    links = routes.links_of(jnp.arange(len(key)), listed.links.shape[1])
    found = RouteList(links, routes.cell, key)
    return jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), listed, found)


def _pool_of(listed: RouteList, flow: Links, demand: Demand, earlier: Sizes | None) -> Pool:
    """On the host its sizes follow the routes. Anywhere else they are the largest that can be needed."""
    n_links, n_cells, order = len(flow), demand.n_cells, xp.argsort(listed.cell, stable=True)
    sizes = Sizes(len(order), min(demand.room.block, n_links), n_links)
    cell = listed.cell[order]
    incidence = xp.zeros((len(cell), n_links + PIECE))
    incidence = _marked(incidence, listed.links[order])[:, :n_links]
    differences = incidence - incidence[xp.searchsorted(cell, cell)]
    cycle_strength, basis = _principal_axes(differences)
    if is_on_host():
        n_cycles = int((cycle_strength > _ZERO).sum())
        rank = int((_principal_axes(incidence)[0] > _ZERO).sum())
        sizes = _fitting(int((cell < n_cells).sum()), n_cycles, rank - n_cycles, earlier, sizes)
    cycles, others = basis[:, : sizes.cycles], basis[:, sizes.cycles :]
    others = others @ _principal_axes(incidence @ others)[1][:, : sizes.rank - sizes.cycles]
    basis, cell = xp.hstack([cycles, others]), cell[: sizes.routes]
    n_routes = xp.diff(xp.searchsorted(cell, xp.arange(n_cells + 1))).astype(float)
    coordinates = incidence[: sizes.routes] @ basis, differences[: sizes.routes] @ cycles
    return jax.device_put(Pool(*coordinates, basis, cell, cell == n_cells, n_routes, flow, listed))


def _fitting(routes: int, cycles: int, others: int, earlier: Sizes | None, largest: Sizes) -> Sizes:
    """The `earlier` sizes if they will do. `others` is the rank that the routes have beyond the cycles."""

    def rank(room_for_cycles: int, room_for_others: int) -> int:
        return min(room_for_cycles + room_for_others, largest.rank)

    has_room = earlier is not None and routes <= earlier.routes and cycles <= earlier.cycles
    if earlier and has_room and rank(earlier.cycles, others) <= earlier.rank:
        return earlier
    cycles = max(cycles, min(coarse(_SPARE * cycles), largest.cycles))
    routes = min(coarse(_SPARE * routes, digits=5), largest.routes)
    return Sizes(routes, cycles, rank(cycles, coarse(_SPARE * others)))


def _marked(table: Any, columns: Any) -> Array:
    """With ones in each row's columns."""
    if is_on_host():
        np.put_along_axis(table, columns, 1, axis=1)
        return table
    return jnp.put_along_axis(table, columns, 1, axis=1, inplace=False)


def _principal_axes(matrix: Float[Array, "rows n"]) -> tuple[Vector, Float[Array, "n n"]]:
    """The squared singular values in falling order, and the right singular vectors."""
    values, vectors = xp.linalg.eigh(matrix.T @ matrix)
    return values[::-1], vectors[:, ::-1]
