"""Spiess's gradient method, as planning tools use it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from irmjax.baselines.descent import Descent, Move
from irmjax.equilibrium.lower_level import DEFAULT_GAP, Derivative
from irmjax.errors import InputError
from irmjax.network.costs import Links
from irmjax.network.matrix import Cells
from irmjax.numerics.arrays import Scalar, floats, ratio
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.problem import Problem
from irmjax.staging.stages import stage

_FRACTION_TO_BOUND = 0.99


class Spiess(Descent):
    """Multiplicative steepest descent with route proportions held fixed, so blind to rerouting.

    Unknowns other than cells move in proportion to their spreads. Those that set link costs act
    only by rerouting, so their derivative does include it.
    """

    max_iterations: int = eqx.field(default=100, static=True)
    gap: Scalar = eqx.field(default=1e-8, converter=floats)

    __repr__ = Descent.as_call

    def check(self, problem: Problem) -> None:
        if problem.network.route_sums:
            raise InputError("Spiess's method takes neither passages nor interviews")
        super().check(problem)

    @stage
    def move(self, model: Bilevel, at: Assigned, memory: Any) -> Move:
        x, scale = at.x, model.feasible.scale
        jacobian = model.response.chained(x, at.equilibrium, _fixed_shares_derivative(model, at))
        slopes, hessian = jax.linearize(jax.grad(model.F, (0, 1)), x, at.y)
        gradient = slopes[0] + jacobian.pull(slopes[1])

        # A cell's natural size is its trips, and a step may take most of them.
        is_cell = (jnp.arange(len(x)) < model.feasible.n_unknowns) & (model.pytree is None)
        size = jnp.where(is_cell, x, scale)
        inverse = jnp.where(is_cell, x / scale**2, 1)
        directions = model.feasible.region(x).cone(jnp.zeros_like(x))
        direction = scale * directions.nearest(-inverse * scale * gradient, inverse)

        change = direction, jacobian.push(direction)
        curvature = sum(a @ b for a, b in zip(change, hessian(*change), strict=True))
        relative = ratio(direction, size)
        keeps_positive = _FRACTION_TO_BOUND / jnp.where(is_cell, -relative, 0).max(initial=1e-300)
        length = jnp.where(
            curvature > 0,
            jnp.minimum(ratio(-gradient @ direction, curvature), keeps_positive),
            ratio(_FRACTION_TO_BOUND, jnp.abs(relative).max()),
        )
        return Move(length * direction / scale, 0, None)


def _fixed_shares_derivative(model: Bilevel, at: Assigned) -> Derivative:
    assignment = model.response.assignment(at.x)
    where = assignment.network, assignment.demand, at.equilibrium, at.linearisation
    fixed = assignment.level.fixed_shares(*where)
    if model.pytree is None:
        return fixed
    true = assignment.level.derivative(*where, DEFAULT_GAP)

    def push(trips: Cells, cost: Links) -> tuple[Links, Cells]:
        return jax.tree.map(jnp.add, fixed.push(trips, 0 * cost), true.push(0 * trips, cost))

    return Derivative(push, lambda *by: (fixed.pull(*by)[0], true.pull(*by)[1]))
