"""The objective's own units, in which every tolerance is measured.

All of them scale with the objective and ignore a constant added to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from irmjax.numerics.arrays import Scalar, ratio
from irmjax.numerics.cg import Vector
from irmjax.numerics.grouping import noise
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.terms import peeled
from irmjax.problem.unknowns import RELATIVE_SPREAD

_FRACTIONS = 1.0, 0.25, 0.02, 1e-3
# Without a prior term, the misfit's curvature is shared out and lightened by this to stand for one.
_LIGHT = 1e-3


class Gauge(NamedTuple):
    """Of F at one point, with x in spreads.

    Attributes:
        curvature: ∂²F/∂x² per unknown, at fixed y; zero where none is seen.
        unit: a typical curvature, which is 1 for the default objective.
        height: how far F could fall if y were free of x. For a sum of squares that is F itself.
        weight: per entry of y, what an error of one in it may do to F.
    """

    curvature: Vector
    unit: Scalar
    height: Scalar
    weight: Vector

    @property
    def metric(self) -> Vector:
        return jnp.where(self.curvature > 0, self.curvature, self.unit)


def gauge_at(model: Bilevel, x: Vector, y: Vector) -> Gauge:
    problem, scale = model.problem, model.scale

    def of_x(x: Vector) -> Scalar:
        return model.F(x, y)

    def of_y(y: Vector) -> Scalar:
        return model.F(x, y)

    (by_x, bend_x), (by_y, bend_y) = _slope_and_bend(of_x, x, scale), _slope_and_bend(of_y, y, 1.0)
    core, unknowns = peeled(problem.objective)[1], model.unknowns(x)
    if problem.unknowns is None:
        declared = core.cell_curvature(unknowns)
    else:
        declared = jnp.zeros_like(unknowns) + core.unknown_curvature(problem.values(unknowns))
    declared = jnp.pad(problem.order.sort(declared), (0, len(x) - len(declared)))
    bend_x = jnp.where(declared > 0, declared, bend_x)
    curvature, change = bend_x * scale**2, RELATIVE_SPREAD * jnp.abs(y)
    curved = (curvature > 0) & (model.lower < model.upper)
    # The geometric mean, which one very stiff unknown does not carry away.
    typical = jnp.exp(ratio(jnp.log(jnp.where(curved, curvature, 1)).sum(), curved.sum()))
    misfit = bend_y @ change**2 + jnp.abs(by_y) @ change + jnp.abs(by_x) @ scale
    unit = jnp.where(curved.any(), typical, jnp.maximum(_LIGHT * misfit / len(x), 1e-150))

    reach = jnp.abs(x) + scale / RELATIVE_SPREAD
    height = _fall(
        of_x,
        x,
        by_x,
        bend_x,
        jnp.maximum(x - reach, model.lower),
        jnp.minimum(x + reach, model.upper),
    )
    height += _fall(of_y, y, by_y, bend_y, 0.0, jnp.where(bend_y > 0, jnp.inf, 2 * y))
    return Gauge(curvature, unit, height, jnp.sqrt(by_y**2 + unit * bend_y))


def _slope_and_bend(
    f: Callable[[Vector], Scalar], at: Vector, scale: Vector | float
) -> tuple[Vector, Vector]:
    """The gradient, and the Hessian's diagonal from one product: exact where f is separable."""
    probe = scale * jnp.where(noise(len(at)) > 0, 1.0, -1.0)
    slope, image = jax.jvp(jax.grad(f), (at,), (probe,))
    return slope, jnp.nan_to_num(jnp.abs(image / probe), posinf=0)


def _fall(
    f: Callable[[Vector], Scalar],
    at: Vector,
    slope: Vector,
    bend: Vector,
    low: Vector | float,
    high: Vector,
) -> Scalar:
    """How much lower f is found along Newton's step for each entry alone."""
    step = jnp.clip(at - jnp.where(slope == 0, 0, slope / bend), low, high) - at
    values = jax.lax.map(lambda t: f(at + t * step), jnp.array([0, *_FRACTIONS]))
    return jnp.nan_to_num(values[0] - values, posinf=0).max()
