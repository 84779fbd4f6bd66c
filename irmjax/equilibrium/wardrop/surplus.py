"""A demand curve's shares, and the area under it, which is the consumer surplus."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irmjax.network.matrix import Cells
from irmjax.numerics.arrays import frozen, ratio
from irmjax.numerics.quadrature import integral

Share = Callable[[Cells], Cells]

_NODES = 32
# A curve has ended where it has fallen to this share of its height.
_ENDED = 1e-30
# Costs are searched over this many binary digits either side of one unit.
_DIGITS, _BISECTIONS = 128.0, 32
_ROUNDING = 1e-9


def at_costs(share: Share, cost: Cells) -> Cells:
    """Trips that cost nothing are all made where the curve has no value, as a power has none."""
    has_value = (cost > 0) | jnp.isfinite(share(frozen(cost)))
    return jnp.where(has_value, share(jnp.where(has_value, cost, 1)), 1)


def area_under(share: Share, cost: Cells, up_to: Any) -> Cells:
    """From `cost`, by Gauss-Legendre quadrature. Zero for a cell that has no cost."""
    paid = jnp.where(cost > 0, cost, 1)
    limit = jnp.where(cost > 0, jnp.asarray(np.inf if up_to is None else up_to, float), 1)
    rises = limit >= paid
    low, high = jnp.where(rises, frozen(paid), limit), jnp.where(rises, limit, frozen(paid))
    half, end = (jnp.minimum(_where_fallen(share, frozen(low), x), high) for x in (0.5, _ENDED))

    # Nodes crowd where the curve is steep, and spread out along a slow tail.
    unit = jnp.where(half > low, half - low, 1)

    def along_tail(t: Cells) -> Cells:
        return share(half + unit * jnp.expm1(t)) * unit * jnp.exp(t)

    area = integral(share, low, half, _NODES)
    area += integral(along_tail, 0 * low, jnp.log1p((end - half) / unit), _NODES)
    area += _beyond(share, end) if up_to is None else 0
    # The last part has no width. It makes the derivatives by the cost exact.
    area = jnp.where(rises, area, -area) + integral(share, paid, frozen(paid), nodes=2)
    return jnp.where(cost > 0, area, 0)


def _beyond(share: Share, end: Cells) -> Cells:
    """The rest of the area, if the curve keeps the elasticity that it has here."""
    height, change = jax.jvp(share, (end,), (end,))
    steepness = frozen(ratio(-change, height) - 1)
    is_endless = (height > 0) & (steepness < _ROUNDING)
    return jnp.where(is_endless, jnp.inf, ratio(height * end, steepness))


def _where_fallen(share: Share, start: Cells, fraction: float) -> Cells:
    """The least cost at which each share is this fraction of that at `start`."""
    level = fraction * share(start)

    def halve(k: Any, digits: Cells) -> Cells:
        is_above = share(start + 2**digits) > level
        return frozen(digits + jnp.where(is_above, 1, -1) * _DIGITS / 2.0 ** (k + 1))

    return start + 2 ** jax.lax.fori_loop(0, _BISECTIONS, halve, 0 * start)
