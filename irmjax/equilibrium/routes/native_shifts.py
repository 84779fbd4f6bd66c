"""Shifts of trips between routes, where each sees the costs that the earlier ones have left."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.routes.store import Routes
from irmjax.network.survey import PIECE
from irmjax.numerics.native import add, at, kernel, put, repeat, total

# Smaller shifts would spread each cell over ever more tied routes.
_LEAST_SHARE = 0.01


def shifted(excess: Array, curvature: Array, most: Array) -> Array:
    """Newton's step for one pair of routes, up to the `most` trips that can move."""
    is_worthwhile = excess > _LEAST_SHARE * curvature * most
    return jnp.where(is_worthwhile, jnp.minimum(excess / curvature, most), 0)


def shifts(
    routes: Routes,
    giver: Array,
    taker: Array,
    most: Array,
    fixed: Array,
    cost: Array,
    slope: Array,
    route_length: int,
) -> tuple[Array, Array]:
    parts, stored = routes.parts.columns.ravel(), routes.stretches.links
    cost, slope = jnp.pad(cost, (0, PIECE)), jnp.pad(slope, (0, PIECE))
    firsts = [PIECE * routes.first_piece[route] for route in (giver, taker)]
    counts = [routes.n_stretches[route] for route in (giver, taker)]

    def one_shift(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        moved, change = state
        (away, onto), (n_away, n_onto) = ([at(x, i) for x in both] for both in (firsts, counts))

        def is_shared(k: Array) -> Array:
            return (k < n_away) & (k < n_onto) & (at(parts, away + k) == at(parts, onto + k))

        # Both routes are listed from their destination, where they often run together.
        shared = jax.lax.while_loop(is_shared, lambda k: k + 1, jnp.int32(0))
        n_away, n_own = n_away - shared, n_away + n_onto - 2 * shared

        def stretch(k: Array) -> tuple[Array, Array]:
            """The links of one that only the giver or the taker has, and the sign of their change."""
            place = shared + jnp.where(k < n_away, away + k, onto + k - n_away)
            return at(stored, at(parts, place)), jnp.where(k < n_away, -1.0, 1.0)

        def measure(k: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            links, sign = stretch(k)
            now = total([at(cost, x) + at(slope, x) * at(change, x) for x in links])
            return sums[0] - sign * now, sums[1] + total([at(slope, x) for x in links])

        excess, curvature = repeat(n_own, measure, (at(fixed, i), jnp.zeros(())))
        trips = shifted(excess, curvature, at(most, i))

        def move(k: Array, change: Array) -> Array:
            links, sign = stretch(k)
            for link in links:
                change = add(change, link, sign * trips)
            return change

        return put(moved, i, trips), repeat(n_own * (trips > 0), move, change)

    count = ((most > 0) * jnp.arange(1, len(most) + 1)).max()
    moved, change = kernel(count, one_shift, (jnp.zeros_like(most), jnp.zeros_like(cost)))
    return moved, change[:-PIECE]
