"""Steps 6 and 7: whether a trial is accepted, and the trust radius after it."""

import jax.numpy as jnp
from jaxtyping import Array

from irmjax.irm.constants import Constants
from irmjax.irm.merit import blend, largest_penalty
from irmjax.irm.state import Iterate, Loop
from irmjax.numerics.arrays import Scalar, ratio
from irmjax.problem.problem import Problem

# A radius beyond this many spreads hardly restrains a step, so a rejection cuts it harder.
_LOOSE_RADIUS = 20.0
_MAX_RADIUS = 1e4


def judge(
    c: Constants, problem: Problem, loop: Loop, tried: Iterate, trial_lagrangian: Scalar
) -> tuple[Array, Scalar]:
    """Whether the trial v passes, and θ. `trial_lagrangian` is L(v, μᵏ)."""
    s, z = loop.current, loop.current.restored
    # Step 4's condition holds for some t as soon as L has fallen at all.
    descends = trial_lagrangian < z.objective + s.multipliers @ z.constraint
    new_multipliers = z.constraint @ (tried.multipliers - s.multipliers)
    optimality = (s.lagrangian - trial_lagrangian - new_multipliers) / loop.unit
    feasibility = s.constraint_norm - c.formulation.norm(problem, z.constraint, z)
    theta = largest_penalty(loop.theta, optimality, feasibility)
    pred = blend(theta, optimality, feasibility)
    fall = (s.lagrangian - tried.lagrangian) / loop.unit
    ared = blend(theta, fall, s.constraint_norm - tried.constraint_norm)
    judged = loop.trial.sound & descends & ~loop.refresh & jnp.isfinite(ared)
    return judged & (ared >= c.acceptance * pred), jnp.where(judged, theta, loop.theta)


def next_radius(c: Constants, loop: Loop, tried: Iterate, accepted: Array) -> Scalar:
    """After a success the radius follows how well the tangent model foretold the fall in F."""
    fall = loop.current.restored.objective - tried.restored.objective
    quality = ratio(fall, loop.trial.predicted)
    grows = (quality > 0.6) & (loop.rejections == 0)
    growth = jnp.where(grows, 3, jnp.where(quality > 0.2, 1, jnp.where(quality > 0, 0.7, 0.3)))
    after_success = jnp.clip(growth * loop.radius, c.min_radius, _MAX_RADIUS)
    cut = c.shrink ** (loop.rejections + 1) * jnp.minimum(1, _LOOSE_RADIUS / loop.radius)
    after_trial = jnp.where(accepted, after_success, jnp.clip(cut, 0.1, 0.9) * loop.radius)
    return jnp.where(loop.refresh, loop.radius, after_trial)
