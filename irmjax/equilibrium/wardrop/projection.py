"""Gradient projection: one pass that moves trips to their cells' cheapest routes, route by route.

A region has far more alternatives than Newton's method can take at once. Most belong to small cells,
whose trips all move or all stay, and need no more care than this.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.routes import native_shifts as native
from irmjax.equilibrium.routes.store import PerRoute, Routes
from irmjax.network.costs import LinkCost, Links, cost_and_slope
from irmjax.network.matrix import Cells
from irmjax.network.survey import PIECE, Room
from irmjax.numerics.arrays import Scalar, ratio, replaced
from irmjax.numerics.chunks import coarse, for_chunks, positions, round_up, take, window
from irmjax.numerics.line_search import line_search
from irmjax.numerics.native import on_cpu

# Costs are worked out afresh after one shift for every this many links, which takes about as long.
_LINKS_PER_SHIFT = 4

PerShift = Float[Array, " shifts"]


def projected(
    cost: LinkCost, routes: Routes, trips: Cells, flow: Links, room: Room
) -> tuple[Routes, Links]:
    n_cells, n_routes = len(trips), len(routes.cell)
    cheapest = routes.best_of_cells(-routes.costs(cost(flow)), n_cells)
    gives = (routes.share > 0) & (routes.of_cell(cheapest) != jnp.arange(n_routes))
    size = coarse(len(flow) / _LINKS_PER_SHIFT, digits=2)
    givers, rank = positions(gives, round_up(n_routes, size))

    def shift(start: Array, state: tuple[PerRoute, Links]) -> tuple[PerRoute, Links]:
        share, flow = state
        listed = window(givers, start, size)
        giver = jnp.minimum(listed, n_routes - 1)
        cell = jnp.minimum(take(routes.cell, giver), n_cells - 1)
        taker, own = take(cheapest, cell), take(share, giver)
        most = jnp.where(listed < n_routes, own * take(trips, cell), 0)
        fixed = jnp.zeros(size)
        if routes.fixed is not None:
            fixed = take(routes.fixed, giver) - take(routes.fixed, taker)
        link_cost, slope = cost_and_slope(cost, flow)
        moved, change = _shifts(
            routes, giver, taker, most, fixed, link_cost, slope, room.route_length
        )
        length = beckmann_step(cost, flow, change, link_cost @ change - fixed @ moved, link_cost)
        given = length * own * ratio(moved, most)
        share = share.at[giver].add(-given).at[taker].add(given)
        return share, jnp.maximum(flow + length * change, 0)

    share, flow = for_chunks(rank[-1] + 1, size, shift, (routes.share, flow))
    return replaced(routes, share=share), flow


@on_cpu(native.shifts)
def _shifts(
    routes: Routes,
    giver: Int[Array, " shifts"],
    taker: Int[Array, " shifts"],
    most: PerShift,
    fixed: PerShift,
    cost: Links,
    slope: Links,
    route_length: int,
) -> tuple[PerShift, Links]:
    """The trips that each giver passes to its taker, and the change of flows.

    The curvature counts the links that the two share, so no shift overshoots by itself.
    """
    away, onto = routes.links_of(giver, route_length), routes.links_of(taker, route_length)
    cost, slope = jnp.pad(cost, (0, PIECE)), jnp.pad(slope, (0, PIECE))
    excess = fixed + (take(cost, away) - take(cost, onto)).sum(axis=1)
    curvature = (take(slope, away) + take(slope, onto)).sum(axis=1)
    moved = native.shifted(excess, curvature, most)
    change = jnp.zeros(len(cost) - PIECE).at[onto].add(moved[:, None], mode="drop")
    return moved, change.at[away].add(-moved[:, None], mode="drop")


def beckmann_step(
    cost: LinkCost,
    flow: Links,
    change: Links,
    initial_slope: Scalar,
    initial_cost: Links,
    tolerance: float = 0.2,
) -> Scalar:
    """A length in [0, 1] at which the slope along `change` has shrunk to `tolerance` of its start."""

    def probe(length: Scalar) -> tuple[Scalar, Scalar, None]:
        link_cost, link_slope = cost_and_slope(cost, flow + length * change)
        # Differences of costs keep their precision when the slope is nearly zero.
        return initial_slope + (link_cost - initial_cost) @ change, link_slope @ change**2, None

    rounding, descends = 4e-16 * (initial_cost @ jnp.abs(change)), initial_slope < 0
    flat_enough = jnp.maximum(-tolerance * initial_slope, rounding)
    length, _ = line_search(probe, flat_enough, descends, untested=1)
    return jnp.where(descends, length, 0)
