"""Preconditioned conjugate gradients for singular or indefinite systems."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from irmjax.numerics.arrays import Scalar, ratio
from irmjax.numerics.loops import blocked_loop

Vector = Float[Array, " n"]


class Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    size: Scalar
    steps: Array


def conjugate_gradients(
    product: Callable[[Vector], Vector],
    target: Vector,
    inverse_diagonal: Vector,
    tolerance: float | Scalar,
    max_steps: int | Array,
    of_solution: bool = False,
    block: int = 1,
) -> Iterate:
    """Solve product(x) = target to a relative tolerance. Entries with a zero `inverse_diagonal` stay zero.

    Unlike `jax.scipy.sparse.linalg.cg` it stops at a direction without positive curvature,
    returning the last iterate, and so never divides by zero on a singular system.
    With `of_solution`, the tolerance is relative to the solution's length, not to the target's.
    Where products are cheap, an accelerator does best with a `block` of steps between tests.
    """
    first = inverse_diagonal * target
    start = target @ first

    def unfinished(state: Iterate) -> Array:
        reference = state.solution @ state.solution if of_solution else start
        return (state.size > tolerance**2 * reference) & (state.steps < max_steps)

    def advance(state: Iterate) -> Iterate:
        image = product(state.direction)
        curvature = state.direction @ image
        length = ratio(state.size, curvature)
        residual = state.residual - length * image
        smoothed = inverse_diagonal * residual
        size = jnp.where(curvature > 0, residual @ smoothed, 0)
        return Iterate(
            state.solution + length * state.direction,
            residual,
            smoothed + size / state.size * state.direction,
            size,
            state.steps + 1,
        )

    initial = Iterate(jnp.zeros_like(target), target, first, start, jnp.int32(0))
    untested = block if block > 1 else 0
    return blocked_loop(unfinished, advance, initial, untested, block)
