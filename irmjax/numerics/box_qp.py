"""Approximate minimisation of a quadratic over a box, from products with its Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.numerics.arrays import Scalar, ratio
from irmjax.numerics.cg import Vector

_CG_STEPS, _CG_TOLERANCE, _SOLVED = 10, 0.1, 1e-3


class _Search(NamedTuple):
    point: Vector
    gradient: Vector
    inverse: Vector
    step: Vector
    residual: Vector
    direction: Vector
    size: Scalar
    enough: Scalar
    steps_left: Array
    passes_left: Array


def minimise_on_box(
    product: Callable[[Vector], tuple[Vector, Array]],
    gradient: Vector,
    diagonal: Vector,
    low: Vector,
    high: Vector,
    passes: Array,
    no_by_product: Array,
) -> tuple[Vector, Scalar, Array]:
    """Lower gᵀx + ½ xᵀBx from x = 0, where B need not be definite.

    `product(x)` gives Bx and any by-product linear in x. Returns x, the value and that by-product.

    A pass runs conjugate gradients on the variables that no bound holds, then searches along
    the projected step. Both share one loop, so that `product` is compiled once.
    """

    def begin(point: Vector, slope: Vector, steps: Array, passes_left: Array) -> _Search:
        held = ((point <= low) & (slope >= 0)) | ((point >= high) & (slope <= 0))
        inverse = jnp.where(held, 0, 1 / diagonal)
        direction = -inverse * slope
        size = -slope @ direction
        return _Search(
            point,
            slope,
            inverse,
            jnp.zeros_like(point),
            -slope,
            direction,
            size,
            _CG_TOLERANCE**2 * size,
            steps,
            passes_left,
        )

    def conjugate_step(s: _Search, image: Vector) -> _Search:
        curvature = s.direction @ image
        # Without positive curvature, go as far as the diagonal suggests, and end the pass.
        length = s.size / jnp.where(
            curvature > 0, curvature, s.direction @ (diagonal * s.direction)
        )
        length = jnp.where(s.size > 0, length, 0)
        residual = s.residual - length * image
        size = residual @ (s.inverse * residual)
        return s._replace(
            step=s.step + length * s.direction,
            residual=residual,
            direction=s.inverse * residual + ratio(size, s.size) * s.direction,
            size=size,
            steps_left=jnp.where((curvature > 0) & (size > s.enough), s.steps_left - 1, 0),
        )

    def advance(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        s, by_product, products = carry
        move = jnp.clip(s.point + s.step, low, high) - s.point
        image, extra = product(jnp.where(s.steps_left > 0, s.direction, move))

        def projected_step() -> tuple[_Search, Array]:
            slope, curvature = s.gradient @ move, move @ image
            length = jnp.where(slope >= 0, 0, jnp.where(curvature > -slope, -slope / curvature, 1))
            # Projection can spoil a Newton step, but never a gradient step: retry with that.
            steps = jnp.where(slope < 0, jnp.int32(_CG_STEPS), 1)
            passes_left = s.passes_left - ((slope < 0) | (s.size <= 0) | (s.passes_left < passes))
            moved = begin(s.point + length * move, s.gradient + length * image, steps, passes_left)
            return moved, by_product + length * extra

        advanced, by_product = jax.lax.cond(
            s.steps_left > 0, lambda: (conjugate_step(s, image), by_product), projected_step
        )
        return advanced, by_product, products + 1

    def solved(s: _Search) -> Array:
        return (s.steps_left == _CG_STEPS) & (s.size <= _SOLVED**2 * start.size)

    def unfinished(carry: tuple[_Search, Array, Array]) -> Array:
        return (
            (carry[0].passes_left > 0)
            & ~solved(carry[0])
            & (carry[2] < (passes + 1) * (_CG_STEPS + 1))
        )

    start = begin(jnp.zeros_like(gradient), gradient, jnp.int32(_CG_STEPS), passes)
    final, by_product, _ = jax.lax.while_loop(
        unfinished, advance, (start, no_by_product, jnp.int32(0))
    )
    return final.point, 0.5 * (gradient + final.gradient) @ final.point, by_product
