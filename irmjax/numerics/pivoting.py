"""Principal pivoting: which bounds hold the projection on a subspace and a box."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from irmjax.numerics.cg import Vector

# Bounds may repeat each other on the subspace; the ridge keeps every pivot away from zero.
_RIDGE = 1e-9


class _Tableau(NamedTuple):
    """`value` is the coordinate where `side` is 0, and the multiplier where a bound holds it."""

    matrix: Float[Array, "n n"]
    value: Vector
    side: Vector
    pivots: Array


def bound_multipliers(
    projector: Float[Array, "n n"], point: Vector, low: Vector, high: Vector, tolerance: float
) -> Vector:
    """y such that point - projector y is the nearest point of the subspace within the box.

    Pivoting can cycle, so this is a guess for an iterative solver to confirm or correct.
    """
    n = point.shape[0]

    def violation(t: _Tableau) -> Vector:
        return jnp.where(t.side == 0, jnp.maximum(low - t.value, t.value - high), -t.side * t.value)

    def pivot(t: _Tableau) -> _Tableau:
        i = violation(t).argmax()
        chosen, row, column = jnp.arange(n) == i, t.matrix[i], t.matrix[:, i]
        held, value = t.side[i] != 0, t.value[i]
        side = jnp.where(held, t.side[i], jnp.sign(value - jnp.clip(value, low[i], high[i])))
        bound = jnp.where(side > 0, high[i], low[i])
        change = (jnp.where(held, 0, bound) - value) / row[i]
        values = jnp.where(chosen, jnp.where(held, bound, 0) + change, t.value + change * column)
        rest = jnp.where(chosen | chosen[:, None], 0, t.matrix)
        matrix = rest + jnp.outer(jnp.where(chosen, 1, column), jnp.where(chosen, 1, -row) / row[i])
        return _Tableau(
            matrix, values, jnp.where(chosen, jnp.where(held, 0, side), t.side), t.pivots + 1
        )

    def unfinished(t: _Tableau) -> Array:
        return jnp.any(violation(t) > tolerance) & (t.pivots < 2 * n)

    start = _Tableau(-projector - _RIDGE * jnp.eye(n), point, jnp.zeros(n), jnp.int32(0))
    final = jax.lax.while_loop(unfinished, pivot, start)
    return jnp.where(
        (final.side * final.value > 0) & ~jnp.any(violation(final) > tolerance), final.value, 0
    )
