"""A demand curve's shares, and the area under it, which is the consumer surplus."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irmjax.network.matrix import Cells
from irmjax.numerics.arrays import frozen

Share = Callable[[Cells], Cells]

_NODES = 32
# A curve has ended where it has fallen to this share of its height.
_ENDED = 1e-30
# Costs are searched over this many binary digits either side of one unit.
_DIGITS, _BISECTIONS = 128.0, 32
# An area has no end if a rectangle under the curve's end still holds this share of it.
_UNFINISHED = 1e-6


def at_costs(share: Share, cost: Cells) -> Cells:
    """Trips that cost nothing are all made where the curve has no value, as a power has none."""
    has_value = (cost > 0) | jnp.isfinite(share(frozen(cost)))
    return jnp.where(has_value, share(jnp.where(has_value, cost, 1)), 1)


def area_under(share: Share, cost: Cells, up_to: Any) -> Cells:
    """From `cost`, by Gauss-Legendre quadrature. Zero for a cell that has no cost."""
    start = frozen(jnp.where(cost > 0, cost, 1))
    if up_to is None:
        half, end = (_where_fallen(share, start, to) for to in (0.5, _ENDED))
    else:
        end = jnp.where(cost > 0, jnp.asarray(up_to, float), 1)
        half = (start + end) / 2
    # Nodes crowd where the curve is steep, and spread out along a slow tail.
    unit = jnp.where(half == start, 1, half - start)
    tail = jnp.log1p(jnp.maximum((end - half) / unit, 0))
    area = _integral(share, start, half) + _integral(
        lambda t: share(half + unit * jnp.expm1(t)) * unit * jnp.exp(t), 0 * tail, tail
    )
    if up_to is None:
        area = jnp.where(share(end) * (end - start) > _UNFINISHED * area, jnp.inf, area)
    # This last part has no width. It makes the derivatives by the cost exact.
    area += _integral(share, jnp.where(cost > 0, cost, 1), start, nodes=2)
    return jnp.where(cost > 0, area, 0)


def _integral(function: Share, start: Cells, end: Cells, nodes: int = _NODES) -> Cells:
    places, weights = np.polynomial.legendre.leggauss(nodes)
    values = jax.vmap(function)(start + (end - start) * (places[:, None] + 1) / 2)
    return (end - start) / 2 * (weights @ values)


def _where_fallen(share: Share, start: Cells, fraction: float) -> Cells:
    """The least cost at which each share is this fraction of that at `start`."""
    level = fraction * share(start)

    def halve(k: Any, digits: Cells) -> Cells:
        is_above = share(start + 2**digits) > level
        return frozen(digits + jnp.where(is_above, 1, -1) * _DIGITS / 2.0 ** (k + 1))

    return start + 2 ** jax.lax.fori_loop(0, _BISECTIONS, halve, 0 * start)
