"""How far to go along a change of flows."""

import jax.numpy as jnp

from irmjax.network.costs import LinkCost, Links, cost_and_slope
from irmjax.numerics.arrays import Scalar
from irmjax.numerics.line_search import line_search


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
