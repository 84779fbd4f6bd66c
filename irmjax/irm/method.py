"""`IRM`: the loop, inside the strategies that its formulation asks for."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from irmjax.irm.constants import Constants
from irmjax.irm.formulation import FEW_UNKNOWNS
from irmjax.irm.loop import Loop
from irmjax.irm.reduced import Reduced
from irmjax.numerics.arrays import replaced
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.status import Status
from irmjax.strategies.discount import Discounted
from irmjax.strategies.restarts import Restarted

_RESTARTS, _TRIALS_PER_DISCOUNT = 4, 2
# With more unknowns than this, even a smooth minimum is as a rule one of many.
_HANDFUL = 20
# Where restarts cost too much, jolts do some of their work, until they too cost too much.
_MOST_JOLTED = 20_000
_JOLTED: dict[str, Any] = {"stages": 5, "jolt": 0.3}


class IRM(Constants, Method):
    """Inexact Restoration for bilevel problems.

    Args:
        formulation: `Reduced()`, the default, or `Paper()`.
        eta, max_multiplier, theta, min_radius, tau1, tau2: the paper's η, M, θ₋₁, δ_min, τ₁, τ₂.
        omega: ωᵏ = omega / (k + 1)².
        radius: the first trust radius, in spreads of the prior.
        acceptance: a trial is accepted if Ared ≥ acceptance · Pred.
        shrink: a rejection multiplies the radius by this, and further ones by its powers.
        feasibility_tolerance, tangent_tolerance: ε₁ and ε₂ of the AGP test.
        objective_tolerance, patience: trials stop, and the search for descent begins, when
            `patience` in a row together lower the objective by less than this share of its
            height above its floor. The default is 1e-4; 1e-8 if the lower level is smooth; 2e-3
            above 3,000 unknowns, where half the patience serves.
        gap: the relative gap of the final equilibrium.
        merit: if false, a trial is accepted when F has fallen, for comparison.
    """

    def check(self, problem: Problem) -> None:
        self.formulation.check(problem)

    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        return self._assembled(model).begin(model, x, result)

    def advance(self, model: Bilevel, state: State) -> State:
        return self._assembled(model).advance(model, state)

    def reassess(self, model: Bilevel, state: State) -> State:
        return self._assembled(model).reassess(model, state)

    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        return self._assembled(model).stop(model, state, status)

    def _assembled(self, model: Bilevel) -> Method:
        finest = model.problem.equilibrium.finest_gap(model.problem.network)
        method: Method = Loop(replaced(self, gap=jnp.maximum(self.gap, finest)) if finest else self)
        form, has_kinks = self.formulation, not model.problem.equilibrium.smooth
        if not isinstance(form, Reduced):
            return method
        few = model.n_unknowns <= FEW_UNKNOWNS
        if has_kinks:
            schedule = _JOLTED if FEW_UNKNOWNS < model.n_unknowns <= _MOST_JOLTED else {}
            method = Discounted(method, form.subsidy, steps=_TRIALS_PER_DISCOUNT, **schedule)
        by_size = _RESTARTS if has_kinks and few else 0
        if restarts := by_size if form.restarts is None else form.restarts:
            after = [Status.CONVERGED_AT_KINK]
            after += [Status.CONVERGED] * (model.n_unknowns > _HANDFUL)
            method = Restarted(method, restarts, after=after, max_iterations=self.max_iterations)
        return method
