"""A line search on the slope of a convex function. It never needs the function's value."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from irmjax.numerics.arrays import Scalar, ratio
from irmjax.numerics.loops import blocked_loop


def line_search(
    probe: Callable[[Scalar], tuple[Scalar, Scalar | float, Any]],
    flat_enough: Scalar,
    needed: Any = True,
    by_product: Any = None,
    max_probes: int = 30,
    untested: int = 0,
) -> tuple[Scalar, Any]:
    """A length in [0, 1] at which the slope is `flat_enough`, or 1 if it is still negative there.

    `probe(length)` gives the slope, the curvature, and something shaped like `by_product`. The last
    of those is returned too. With a curvature of zero the search is a bisection. An accelerator
    makes the first `untested` probes without asking whether they are needed.
    """

    def narrow(state: tuple) -> tuple:
        low, high, length, _, probes, _ = state
        slope, curvature, found = probe(length)
        done = (jnp.abs(slope) <= flat_enough) | ((slope <= 0) & (length == 1))
        low, high = jnp.where(slope <= 0, length, low), jnp.where(slope <= 0, high, length)
        newton = length - ratio(slope, curvature)
        # Newton's steps crawl down a steep power, so every third one is a bisection.
        trusted = (low < newton) & (newton < high) & (probes % 3 < 2)
        following = jnp.where(trusted, newton, (low + high) / 2)
        return low, high, jnp.where(done, length, following), done, probes + 1, found

    zero, one = jnp.zeros(()), jnp.ones(())
    start = zero, one, one, jnp.logical_not(needed), jnp.int32(0), by_product
    low, _, length, done, _, found = blocked_loop(
        lambda state: ~state[3] & (state[4] < max_probes), narrow, start, untested
    )
    return jnp.where(done, length, low), found
