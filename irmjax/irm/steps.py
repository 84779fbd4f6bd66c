"""Steps 1 to 7 of the paper's section 4.4, each as a function. `loop.py` calls them in order."""

from typing import NamedTuple

from jaxtyping import Array, Bool

from irmjax.irm.constants import Constants
from irmjax.irm.formulation import Cauchy, Residual, Restored, TangentSet, Trial
from irmjax.numerics.arrays import Scalar, ratio, select
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.objective import Scaling
from irmjax.staging.host import xp

# θ = 0 would stop the merit function from seeing the objective at all.
_LEAST_THETA = 1e-10
# The error that restoration leaves in F, as a share of the fall that the step promises.
_RESTORATION_ERROR = 0.03
# A radius beyond this many spreads hardly restrains a step, so a rejection cuts it harder.
_LOOSE_RADIUS, _USUAL_MAX_RADIUS = 20.0, 1e4


def blend(theta: Scalar | float, optimality: Scalar, feasibility: Scalar) -> Scalar:
    """Ψ for values of L and ‖C‖; Pred or Ared for their reductions."""
    return theta * optimality + (1 - theta) * feasibility


def largest_penalty(theta: Scalar, optimality: Scalar, feasibility: Scalar) -> Scalar:
    """Step 6: the largest θ up to `theta` for which Pred(θ) ≥ ½ feasibility."""
    feasibility = xp.maximum(feasibility, 0)
    short = blend(theta, optimality, feasibility) < feasibility / 2
    limit = feasibility / (2 * xp.where(short, feasibility - optimality, 1))
    return xp.where(short, xp.maximum(limit, _LEAST_THETA), theta)


class MeritTerms(NamedTuple):
    """F and C at a point s, which need not be feasible, and its multipliers μ."""

    objective: Scalar
    constraint: Residual
    multipliers: Residual

    def lagrangian(self, multipliers: Residual) -> Scalar:
        return self.objective + multipliers @ self.constraint


def norm(z: Restored, constraint: Residual) -> Scalar:
    """‖C‖, in the objective's units."""
    return xp.linalg.norm(z.weight * constraint)


def step_1_penalty(c: Constants, least_theta: Scalar, iteration: Array) -> Scalar:
    """θ_large, with the summable sequence ωᵏ = omega / (k + 1)²."""
    return xp.minimum(1, least_theta + c.omega / (iteration + 1) ** 2)


def step_2_restoration(
    c: Constants, model: Bilevel, at: Assigned, s: MeritTerms, is_restored: Array
) -> tuple[Restored, MeritTerms]:
    """z, from the assignment at s's own x; and s, which is z itself where it `is_restored`."""
    z = c.formulation.restore(model, at)
    same = MeritTerms(at.objective, z.constraint, c.formulation.multipliers(model, at, None))
    return z, select(is_restored, same, s)


def restoration_gap(c: Constants, model: Bilevel, size: Scalar, predicted: Scalar) -> Scalar:
    """The loosest gap at which the equilibrium's own error cannot decide step 7. `size` is that of z."""
    error_per_gap = model.error_per_gap * size
    allowed = ratio(_RESTORATION_ERROR * predicted, error_per_gap)
    return xp.maximum(xp.minimum(allowed, c.formulation.loosest_gap), c.gap)


def step_3_cauchy_direction(
    c: Constants, tangent: TangentSet, z: Restored, s: MeritTerms, needed: Array
) -> tuple[Cauchy, Bool[Array, ""]]:
    """r_tan, and whether the AGP test of section 4.5.2 is met."""
    cauchy = tangent.cauchy_direction(c.eta, needed)
    feasible = norm(z, s.constraint) <= c.feasibility_tolerance * z.size
    return cauchy, feasible & (cauchy.norm <= c.tangent_tolerance)


def step_4_optimisation(
    c: Constants,
    tangent: TangentSet,
    cauchy: Cauchy,
    scaling: Scaling,
    radius: Scalar,
    needed: Array,
) -> Trial:
    """A point v of the tangent set and the trust region at which L has fallen."""
    return tangent.optimise(cauchy, scaling.unit * xp.minimum(c.tau1 * radius, c.tau2), needed)


def step_5_trial_multipliers(
    c: Constants, model: Bilevel, scaling: Scaling, trial: Trial, tried: Assigned
) -> MeritTerms:
    """F and C at v, with μ_trial no larger than M."""
    estimate, most = c.formulation.multipliers(model, tried, trial), c.max_multiplier * scaling.unit
    objective, constraint = c.formulation.evaluate(model, trial, tried)
    return MeritTerms(objective, constraint, xp.clip(estimate, -most, most))


def step_6_predicted_reduction(
    theta: Scalar, s: MeritTerms, z: Restored, v: MeritTerms
) -> tuple[Scalar, Scalar]:
    """The largest θ, up to `theta`, with Pred(θ) ≥ ½ (‖C(s)‖ - ‖C(z)‖); and Pred there."""
    fall = s.lagrangian(s.multipliers) - v.lagrangian(s.multipliers)
    optimality = fall - z.constraint @ (v.multipliers - s.multipliers)
    feasibility = norm(z, s.constraint) - norm(z, z.constraint)
    theta = largest_penalty(theta, optimality, feasibility)
    return theta, blend(theta, optimality, feasibility)


def step_7_acceptance(
    c: Constants, theta: Scalar, pred: Scalar, s: MeritTerms, z: Restored, v: MeritTerms
) -> Bool[Array, ""]:
    """Whether Ared ≥ acceptance · Pred."""
    return actual_reduction(theta, s, z, v) >= c.acceptance * pred


def actual_reduction(theta: Scalar, s: MeritTerms, z: Restored, v: MeritTerms) -> Scalar:
    """Ared, the fall in the merit function from s to v."""
    optimality = s.lagrangian(s.multipliers) - v.lagrangian(v.multipliers)
    feasibility = norm(z, s.constraint) - norm(z, v.constraint)
    return blend(theta, optimality, feasibility)


def next_radius(
    c: Constants, radius: Scalar, accepted: Array, quality: Scalar, rejections: Array, step: Scalar
) -> Scalar:
    """Step 7's choice of δ. `quality` is the fall in F over the predicted one, `step` the length."""
    grows = (quality > 0.6) & (rejections == 0)
    growth = xp.where(grows, 3, xp.where(quality > 0.2, 1, xp.where(quality > 0, 0.7, 0.3)))
    after_success = xp.clip(growth * radius, c.min_radius, xp.maximum(_USUAL_MAX_RADIUS, 3 * step))
    cut = c.shrink ** (rejections + 1) * xp.minimum(1, _LOOSE_RADIUS / radius)
    return xp.where(accepted, after_success, xp.clip(cut, 0.1, 0.9) * radius)
