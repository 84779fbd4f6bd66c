"""Spiess's gradient method, as planning tools use it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from irmjax.baselines.descent import Descent, Move
from irmjax.equilibrium.proportions import proportions
from irmjax.equilibrium.solver import Equilibrium
from irmjax.network.demand import Cells
from irmjax.numerics.arrays import Scalar, floats, ratio
from irmjax.problem.problem import Problem


class Spiess(Descent):
    """Multiplicative steepest descent with route proportions held fixed, so blind to rerouting."""

    max_iterations: int = eqx.field(default=100, static=True)
    gap: Scalar = eqx.field(default=1e-8, converter=floats)

    def move(self, problem: Problem, demand: Cells, equilibrium: Equilibrium, memory: Any) -> Move:
        shares = proportions(equilibrium.routes, problem.prior.n_cells, problem.network.n_links)
        point = demand, equilibrium.flow, equilibrium.pair_time
        slopes, hessian = jax.linearize(jax.grad(lambda x: problem.value(*x)), point)
        gradient = slopes[0] + shares.skim(slopes[1])
        held = jnp.where(gradient > 0, demand <= problem.lower, demand >= problem.upper)
        direction = jnp.where(held, 0, -demand * gradient)
        change = direction, shares.load(direction), jnp.zeros_like(demand)
        curvature = sum(a @ b for a, b in zip(change, hessian(change), strict=True))
        longest = ratio(0.99, jnp.abs(jnp.where(held, 0, gradient)).max())
        keeps_positive = ratio(0.99, jnp.maximum(jnp.where(held, 0, gradient).max(), 1e-300))
        length = jnp.where(
            curvature > 0,
            jnp.minimum(ratio(-gradient @ direction, curvature), keeps_positive),
            longest,
        )
        return Move(
            jnp.clip(demand + length * direction, problem.lower, problem.upper), gradient, 0, None
        )
