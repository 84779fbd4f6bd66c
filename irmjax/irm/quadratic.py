"""F on the tangent set y - yᵏ = J (x - xᵏ), to second order, with x in spreads."""

from collections.abc import Callable

import jax

from irmjax.irm.assigned import Assigned
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel


def hessian_product(
    model: Bilevel, at: Assigned, tolerance: float | None = None
) -> Callable[[Vector], tuple[Vector, Vector]]:
    """The function from a step p to Bp, and to the change of y along it. Rough by default."""
    tolerance = tolerance or model.problem.equilibrium.rough
    jacobian = model.jacobian(at.x, at.equilibrium, at.linearisation, tolerance)
    _, hessian = jax.linearize(jax.grad(model.F, (0, 1)), at.x, at.y)

    def product(step: Vector) -> tuple[Vector, Vector]:
        response = jacobian.push(model.scale * step)
        by_x, by_y = hessian(model.scale * step, response)
        return model.scale * (by_x + jacobian.pull(by_y)), response

    return product


def exact_hessian_product(model: Bilevel, at: Assigned) -> Callable[[Vector], Vector]:
    """With the curvature of y* too, which a smooth lower level has."""
    _, hessian = jax.linearize(jax.grad(lambda x: model.value_near(x, at.equilibrium)), at.x)
    return lambda step: model.scale * hessian(model.scale * step)
