"""The reduced formulation: s = (x, y) and C(s) = y - y*(x), with y* the equilibrium.

As a rule x is the demand and y the link flows. On the tangent set y - yᵏ = J (x - xᵏ), so step 4
is a problem in x alone.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from irmjax.errors import InputError, require_count
from irmjax.irm.formulation import (
    MANY_UNKNOWNS,
    Cauchy,
    Formulation,
    Residual,
    Restored,
    TangentSet,
    Trial,
)
from irmjax.numerics.arrays import Scalar, floats_or_none, is_traced, ratio, select, with_defaults
from irmjax.numerics.box_qp import Effort
from irmjax.numerics.display import as_call
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.problem import Problem
from irmjax.problem.quadratic import Quadratic, minimise
from irmjax.staging.host import xp
from irmjax.strategies.discount import SUBSIDY, has_counts, require_counts

# How much of a remembered kink is left after another trial.
_FADE = 0.92
# Damping of this over the radius keeps the step inside the trust region, and short where it is unsure.
DAMPING = 10.0


class Kinks(NamedTuple):
    """Rank-one terms for the curvature that J misses."""

    secants: Float[Array, "secants unknowns"]
    learnt: Int[Array, ""]


class Reduced(Formulation):
    """The formulation for real networks. An argument that is None depends on the problem.

    Args:
        subsidy: `IRM` wraps itself in `Discounted` with this, under Wardrop's equilibrium; or,
            if the problem has no counts, in `Penalised`. With zero the discount has no effect, and
            with None there is neither wrapper.
        restarts: `IRM` wraps itself in `Restarted` with these.
        secants: how many kinks step 4 remembers, as rank-one curvature.
        cg_passes, cg_steps, cg_products: step 4's limits on passes of conjugate gradients, on the
            steps of each, and on products with the Hessian in all.
    """

    subsidy: Any = eqx.field(default=SUBSIDY, converter=floats_or_none)
    restarts: int | None = eqx.field(default=None, static=True)
    secants: Any = eqx.field(default=None, static=True)
    cg_passes: Any = eqx.field(default=None, static=True)
    cg_steps: Any = eqx.field(default=None, static=True)
    cg_products: Any = eqx.field(default=None, static=True)
    loosest_gap: ClassVar[float] = 1e-4
    ignores: ClassVar[tuple[str, ...]] = "tau1", "tau2"

    __repr__ = as_call

    def __check_init__(self) -> None:
        for name, least in {"secants": 1, "cg_passes": 1, "cg_steps": 1, "cg_products": 2}.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)

    def check(self, problem: Problem) -> None:
        if self.subsidy is None or is_traced(self.subsidy) or float(self.subsidy) in (0, SUBSIDY):
            return
        if not takes_subsidy(problem):
            require_counts(problem)
            raise InputError(
                "subsidy applies under Wardrop's equilibrium; wrap the method in Discounted"
            )

    def resolved(self, problem: Problem) -> "Reduced":
        if (n := len(problem.lower)) <= MANY_UNKNOWNS:
            return with_defaults(
                self, secants=min(16, 2 * n), cg_passes=3, cg_steps=10, cg_products=44
            )
        # The products are now most of a trial's cost, and a rougher step does as well.
        return with_defaults(self, secants=8, cg_passes=2, cg_steps=14, cg_products=32)

    def n_constraints(self, model: Bilevel, at: Assigned) -> int:
        return len(at.y)

    def restore(self, model: Bilevel, at: Assigned) -> Restored:
        """C(z) counts as zero: the gap is chosen to make it small beside the step's gain."""
        weight = at.scaling.weight
        return Restored((at.x, at.y), xp.zeros_like(at.y), weight, xp.linalg.norm(weight * at.y))

    def tangent_set(
        self,
        model: Bilevel,
        at: Assigned,
        z: Restored,
        multipliers: Residual,
        radius: Scalar,
        memory: Kinks,
    ) -> TangentSet:
        effort = Effort(self.cg_passes, self.cg_steps, self.cg_products, reduction=0.1, solved=1e-3)
        return _Tangent(model, at, radius, memory, effort)

    def evaluate(self, model: Bilevel, trial: Trial, tried: Assigned) -> tuple[Scalar, Residual]:
        """The tangent set holds negative flows, where F may have no value. Then v is restored first."""
        value = model.F(trial.x, trial.y)
        restored = tried.objective, xp.zeros_like(tried.y)
        return select(xp.isfinite(value), (value, trial.y - tried.y), restored)

    def multipliers(self, model: Bilevel, at: Assigned, trial: Trial | None) -> Residual:
        """They make ∂L/∂y vanish at the restored point."""
        return -at.by_y

    def blank_memory(self, size: int) -> Kinks:
        return Kinks(self.no_secants(size), xp.int32(0))

    def no_secants(self, size: int) -> Float[Array, "secants size"]:
        return xp.zeros((self.secants, size))

    def learn(self, memory: Kinks, at: Assigned, tried: Assigned) -> Kinks:
        """A kink between two points shows as a jump in Jᵀ∇F: remember it as curvature."""
        jump, step = tried.jump, tried.x - at.x
        rise = jump @ step
        useful = tried.usable & (rise > 1e-6 * xp.sqrt((jump @ jump) * (step @ step)))
        slot = xp.arange(memory.secants.shape[0]) == memory.learnt % memory.secants.shape[0]
        secants = xp.where(
            (useful & slot)[:, None], jump * ratio(1, xp.sqrt(rise)), _FADE * memory.secants
        )
        return Kinks(secants, memory.learnt + useful)


def takes_subsidy(problem: Problem) -> bool:
    return has_counts(problem) and not problem.equilibrium.smooth


@dataclass
class _Tangent(TangentSet):
    model: Bilevel
    at: Assigned
    radius: Scalar
    kinks: Kinks
    effort: Effort

    def cauchy_direction(self, eta: Scalar, needed: Array) -> Cauchy:
        feasible, inverse = self.model.feasible, 1 / self.at.scaling.metric
        gradient, region = feasible.scale * self.at.gradient, feasible.region(self.at.x)
        direction = region.nearest(-eta * inverse * gradient, inverse)
        return Cauchy(xp.abs(direction).max(), (gradient, region))

    def optimise(self, cauchy: Cauchy, enough: Scalar, needed: Array) -> Trial:
        model, at, radius, (gradient, region) = self.model, self.at, self.radius, cauchy.data
        metric = at.scaling.metric
        damping = DAMPING / radius * metric
        quadratic = Quadratic(
            gradient, damping, self.kinks.secants, metric + damping, model.rough_tolerance, 0.0
        )
        trusted = region._replace(
            low=xp.maximum(region.low, -radius), high=xp.minimum(region.high, radius)
        )
        step, image, change_of_y = minimise(model, at, quadratic, trusted, self.effort, needed)
        x, y = model.feasible.moved(at.x, step), at.y + change_of_y
        return Trial((x, y), x, y, -(gradient + (image - damping * step) / 2) @ step, None)
