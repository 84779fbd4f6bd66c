"""Line search on the Beckmann objective. It needs only costs, never their integrals."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.network.costs import LinkCost, Links, cost_and_slope
from irmjax.numerics.arrays import Scalar, ratio

_MAX_STEPS = 30


def beckmann_step(
    cost: LinkCost,
    flow: Links,
    change: Links,
    initial_slope: Scalar,
    initial_cost: Links,
    tolerance: float = 0.2,
) -> Scalar:
    """A length in [0, 1] at which the slope along `change` has shrunk to `tolerance` of its start."""

    rounding = 4e-16 * (initial_cost @ jnp.abs(change))
    flat_enough = jnp.maximum(-tolerance * initial_slope, rounding)

    def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, length, _, steps = state
        link_cost, link_slope = cost_and_slope(cost, flow + length * change)
        # Differences of costs keep their precision when the slope is nearly zero.
        slope = initial_slope + (link_cost - initial_cost) @ change
        done = (jnp.abs(slope) <= flat_enough) | ((slope <= 0) & (length == 1))
        low, high = jnp.where(slope <= 0, length, low), jnp.where(slope <= 0, high, length)
        newton = length - ratio(slope, link_slope @ change**2)
        # Newton's steps crawl down a steep power, so every third one is a bisection.
        trusted = (low < newton) & (newton < high) & (steps % 3 < 2)
        following = jnp.where(trusted, newton, (low + high) / 2)
        return low, high, jnp.where(done, length, following), done, steps + 1

    start: tuple[Array, ...] = (
        jnp.array(0.0),
        jnp.array(1.0),
        jnp.array(1.0),
        ~(initial_slope < 0),
        jnp.int32(0),
    )
    low, _, length, done, _ = jax.lax.while_loop(
        lambda s: ~s[3] & (s[4] < _MAX_STEPS), probe, start
    )
    return jnp.where(done & (initial_slope < 0), length, low)
