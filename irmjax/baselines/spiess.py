"""Spiess's gradient method, as planning tools use it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from irmjax.baselines.descent import Descent, Move
from irmjax.equilibrium.lower_level import DEFAULT_GAP, Derivative, Equilibrium
from irmjax.network.costs import Links
from irmjax.network.demand import Cells
from irmjax.numerics.arrays import Scalar, floats, ratio
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel

_MOST_OF_THE_WAY = 0.99


class Spiess(Descent):
    """Multiplicative steepest descent with route proportions held fixed, so blind to rerouting.

    Unknowns other than cells move in proportion to their spreads. Those that set link costs act
    only by rerouting, so for them it counts.
    """

    max_iterations: int = eqx.field(default=100, static=True)
    gap: Scalar = eqx.field(default=1e-8, converter=floats)

    def move(self, model: Bilevel, x: Vector, solved: Equilibrium, data: Any, memory: Any) -> Move:
        point, scale = (x, model.response(solved)), model.scale
        jacobian = model.chained(x, solved, _blind_derivative(model, x, solved, data))
        slopes, hessian = jax.linearize(jax.grad(model.F, (0, 1)), *point)
        gradient = slopes[0] + jacobian.pull(slopes[1])

        # A cell's natural size is its trips, and a step may take most of them.
        is_cell = (jnp.arange(len(x)) < model.n_unknowns) & (model.problem.unknowns is None)
        size = jnp.where(is_cell, x, scale)
        inverse = jnp.where(is_cell, x / scale**2, 1)
        directions = model.region(x).cone(jnp.zeros_like(x))
        direction = scale * directions.nearest(-inverse * scale * gradient, inverse)

        change = direction, jacobian.push(direction)
        curvature = sum(a @ b for a, b in zip(change, hessian(*change), strict=True))
        relative = ratio(direction, size)
        keeps_positive = _MOST_OF_THE_WAY / jnp.where(is_cell, -relative, 0).max(initial=1e-300)
        length = jnp.where(
            curvature > 0,
            jnp.minimum(ratio(-gradient @ direction, curvature), keeps_positive),
            ratio(_MOST_OF_THE_WAY, jnp.abs(relative).max()),
        )
        # Convergence is judged on the true gradient, which fixed shares do not give.
        true = slopes[0] + model.jacobian(x, solved, data, DEFAULT_GAP).pull(slopes[1])
        return Move(length * direction / scale, true, 0, None)


def _blind_derivative(model: Bilevel, x: Vector, solved: Equilibrium, data: Any) -> Derivative:
    level, inputs = model.problem.equilibrium, model.assigned_inputs(x)
    blind = level.fixed_shares(*inputs, solved, data)
    if model.problem.unknowns is None:
        return blind
    true = level.derivative(*inputs, solved, data, DEFAULT_GAP)

    def push(trips: Cells, cost: Links) -> tuple[Links, Cells]:
        return jax.tree.map(jnp.add, blind.push(trips, 0 * cost), true.push(0 * trips, cost))

    return Derivative(push, lambda *by: (blind.pull(*by)[0], true.pull(*by)[1]))
