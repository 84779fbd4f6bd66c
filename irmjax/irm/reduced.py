"""The reduced formulation: s = (x, y) and C(s) = y - y*(x), with y* the equilibrium.

As a rule x is the demand and y the link flows. On the tangent set y - yᵏ = J (x - xᵏ), so step 4
is a problem in x alone.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from irmjax.irm.assigned import Assigned
from irmjax.irm.formulation import (
    FEW_UNKNOWNS,
    Cauchy,
    Formulation,
    Residual,
    Restored,
    TangentSet,
    Trial,
)
from irmjax.irm.quadratic import hessian_product
from irmjax.numerics.arrays import Scalar, floats, ratio
from irmjax.numerics.box_qp import Effort, minimise_quadratic
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.gauge import Gauge

# How many kinks are remembered, and how much of each is left after another trial.
_SECANTS, _FADE = 16, 0.92
_EFFORT = Effort(passes=3, steps=10, products=44, reduction=0.1, solved=1e-3)
# With many unknowns the products are most of a trial's cost, and a rougher step does as well.
_FEWER_SECANTS, _LESS_EFFORT = 8, _EFFORT._replace(passes=2, steps=14, products=32)
# Damping of this over the radius keeps the step inside the trust region, and short where it is unsure.
_DAMPING = 10.0


class Kinks(NamedTuple):
    """Rank-one terms for the curvature that J misses."""

    secants: Float[Array, "secants unknowns"]
    learnt: Int[Array, ""]


class Reduced(Formulation):
    """The formulation for real networks. Its arguments set the strategies that `IRM` puts around it.

    Args:
        subsidy: that of `Discounted`, under Wardrop's equilibrium. Zero switches this off.
        restarts: those of `Restarted`. The default is 4; or none above 3,000 unknowns, where
            they cost more and gain less, and under a smooth lower level.
    """

    subsidy: Scalar = eqx.field(default=0.4, converter=floats)
    restarts: int | None = eqx.field(default=None, static=True)
    loosest_gap: ClassVar[float] = 1e-4

    def n_constraints(self, model: Bilevel) -> int:
        problem = model.problem
        return len(problem.network.flow_order.rank) + model.with_times * problem.prior.n_cells

    def restore(self, model: Bilevel, at: Assigned, gauge: Gauge) -> Restored:
        """C(z) counts as zero: the gap is chosen to make it small beside the step's gain."""
        size = jnp.linalg.norm(gauge.weight * at.y)
        return Restored((at.x, at.y), jnp.zeros_like(at.y), gauge.weight, size)

    def tangent_set(
        self,
        model: Bilevel,
        at: Assigned,
        gauge: Gauge,
        z: Restored,
        multipliers: Residual,
        radius: Scalar,
        memory: Kinks,
    ) -> TangentSet:
        return _Tangent(model, at, gauge, radius, memory)

    def evaluate(self, model: Bilevel, trial: Trial, tried: Assigned) -> tuple[Scalar, Residual]:
        return model.F(trial.x, trial.y), trial.y - tried.y

    def multipliers(self, model: Bilevel, at: Assigned, trial: Trial | None) -> Residual:
        """They make ∂L/∂y vanish at the restored point."""
        return -at.by_y

    def blank_memory(self, model: Bilevel) -> Kinks:
        size = len(model.scale)
        kept = min(_SECANTS, 2 * size) if size <= FEW_UNKNOWNS else _FEWER_SECANTS
        return Kinks(jnp.zeros((kept, size)), jnp.int32(0))

    def learn(self, memory: Kinks, at: Assigned, tried: Assigned) -> Kinks:
        """A kink between two points shows as a jump in Jᵀ∇F: remember it as curvature."""
        jump, step = tried.jump, tried.x - at.x
        rise = jump @ step
        useful = tried.usable & (rise > 1e-6 * jnp.sqrt((jump @ jump) * (step @ step)))
        slot = jnp.arange(memory.secants.shape[0]) == memory.learnt % memory.secants.shape[0]
        secants = jnp.where(
            (useful & slot)[:, None], jump * ratio(1, jnp.sqrt(rise)), _FADE * memory.secants
        )
        return Kinks(secants, memory.learnt + useful)


@dataclass
class _Tangent(TangentSet):
    model: Bilevel
    at: Assigned
    gauge: Gauge
    radius: Scalar
    kinks: Kinks

    def cauchy_direction(self, eta: Scalar, needed: Array) -> Cauchy:
        inverse, gradient = 1 / self.gauge.metric, self.model.scale * self.at.gradient
        direction = self.model.region(self.at.x).nearest(-eta * inverse * gradient, inverse)
        return Cauchy(jnp.abs(direction).max(), gradient)

    def optimise(self, cauchy: Cauchy, enough: Scalar, needed: Array) -> Trial:
        model, at, gradient, radius = self.model, self.at, cauchy.data, self.radius
        damping, secants = _DAMPING / radius * self.gauge.metric, self.kinks.secants
        hessian = hessian_product(model, at)

        def product(step: Vector) -> tuple[Vector, Any]:
            image, response = hessian(step)
            kinks = model.scale * ((secants @ (model.scale * step)) @ secants)
            return image + kinks + damping * step, response

        region = model.region(at.x)
        trusted = region._replace(
            low=jnp.maximum(region.low, -radius), high=jnp.minimum(region.high, radius)
        )
        effort = _EFFORT if len(gradient) <= FEW_UNKNOWNS else _LESS_EFFORT
        step, image, response = minimise_quadratic(
            product, gradient, self.gauge.metric + damping, trusted, effort, needed, 0 * at.y
        )
        x, y = model.moved(at.x, step), at.y + response
        return Trial((x, y), x, y, -(gradient + (image - damping * step) / 2) @ step, None)
