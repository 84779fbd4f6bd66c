"""`IRM`, and the defaults that it takes from the problem."""

import math
from typing import Any

import jax.numpy as jnp

from irmjax.irm import loop
from irmjax.irm.constants import Constants
from irmjax.irm.formulation import MANY_UNKNOWNS
from irmjax.irm.interior.formulation import Interior
from irmjax.irm.interior.loop import InteriorIRM
from irmjax.irm.reduced import Reduced, takes_subsidy
from irmjax.numerics.arrays import replaced, with_defaults
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method
from irmjax.problem.problem import Problem
from irmjax.problem.result import Shapes
from irmjax.status import Status
from irmjax.strategies.discount import Discounted, has_counts
from irmjax.strategies.driver import Driven
from irmjax.strategies.optimiser import Optimiser
from irmjax.strategies.penalty import Penalised, takes_penalty
from irmjax.strategies.restarts import Restarted

# With more unknowns than this, even a smooth minimum is as a rule one of many.
_SEVERAL_UNKNOWNS = 20
# Up to this many, the search for descent can afford to solve its subproblems to rounding.
_MOST_FOR_EXACT_SEARCH = 300
_SMOOTH_TOLERANCE = 1e-8
# With this many, a trial takes tens of seconds, and the last percent would take most of them.
_REGION_UNKNOWNS, _REGION_TOLERANCE = 500_000, 1e-2


class IRM(Constants, Driven, Optimiser):
    """Inexact Restoration for bilevel problems.

    An argument that is None depends on the problem; `resolved(problem)` shows the values.

    Args:
        formulation: `Reduced()`, the default, `Interior()` or `Paper()`.
        eta, max_multiplier, theta, min_radius, tau1, tau2: the paper's η, M, θ₋₁, δ_min, τ₁, τ₂.
        omega: ωᵏ = omega / (k + 1)².
        radius: the first trust radius, in spreads of the prior.
        acceptance: a trial is accepted if Ared ≥ acceptance · Pred.
        shrink: a rejection multiplies the radius by this, and further ones by its powers.
        feasibility_tolerance, tangent_tolerance: ε₁ and ε₂ of the AGP test.
        objective_tolerance: a fall of this share of F's height above its floor is progress.
        patience: trials stop, and the search for descent begins, after three times this many in
            a row without progress.
        gap: the relative gap of the final equilibrium.
        merit: if false, a trial is accepted when F has fallen, for comparison.
        final_patience: trials stop after this many without progress, if the last one promised
            less than five tolerances.
        search_after: the iteration at which trials stop in any case.
        exact_search: whether the search solves its subproblems to rounding.
        bundle_size: the gradients that the search keeps.
    """

    __repr__ = Method.as_call

    @property
    def shares_routes(self) -> bool:
        return isinstance(self.formulation, Interior)

    def check(self, problem: Problem) -> None:
        self.formulation.check(problem)

    def iterate_shapes(self, problem: Problem) -> Shapes:
        return super().iterate_shapes(problem) | self.formulation.iterate_shapes(problem)

    def resolved(self, problem: Problem) -> Method:
        n, level = len(problem.lower), problem.equilibrium
        many, small = n > MANY_UNKNOWNS, n <= _MOST_FOR_EXACT_SEARCH
        tolerance = 2e-3 if many else _SMOOTH_TOLERANCE if level.smooth else 1e-4
        tolerance = _REGION_TOLERANCE if n > _REGION_UNKNOWNS else tolerance
        tolerance = tolerance if self.objective_tolerance is None else self.objective_tolerance
        # Without the equilibrium's own curvature, a search this fine takes sharp bends for kinks.
        fine = level.smooth and tolerance <= _SMOOTH_TOLERANCE
        exact = small or fine if self.exact_search is None else self.exact_search
        bare = with_defaults(
            self,
            objective_tolerance=tolerance,
            final_patience=self.patience / 2 if many else self.patience,
            search_after=25 if exact else math.inf,
            exact_search=exact,
            bundle_size=min(2 * n + 8, 40) if exact else 4,
        )
        if finest := level.finest_gap(problem.network):
            bare = replaced(bare, gap=jnp.maximum(self.gap, finest))
        if isinstance(self.formulation, Interior):
            return InteriorIRM(**{k: x for k, x in vars(bare).items() if k not in Interior.ignores})
        formulation = self.formulation.resolved(problem)
        if not isinstance(formulation, Reduced):
            return replaced(bare, formulation=formulation)
        bare = replaced(bare, formulation=replaced(formulation, subsidy=None, restarts=0))
        return _with_strategies(bare, formulation, problem)

    @property
    def innermost(self) -> "IRM":
        return self

    fresh, reopened, compile_ahead = loop.fresh, loop.reopened, loop.compile_ahead  # type: ignore[assignment]
    propose, judge = loop.propose, loop.judge  # type: ignore[assignment]

    def quadratic_form(self, model: Bilevel) -> tuple[int, bool]:
        return len(self.formulation.no_secants(0)), self.exact_search and model.smooth


def _with_strategies(bare: IRM, asked: Reduced, problem: Problem) -> Method:
    n, has_kinks = len(problem.lower), not problem.equilibrium.smooth
    method: Method = bare
    if asked.subsidy is not None and takes_subsidy(problem):
        # With many unknowns, perturb between the discount's stages instead of restarting. A region's
        # stages would do nothing but recover from that.
        jolts = MANY_UNKNOWNS < n <= _REGION_UNKNOWNS
        schedule: dict[str, Any] = {"stages": 5, "jolt": 0.3} if jolts else {}
        method = Discounted(method, asked.subsidy, steps=2, **schedule).counting(problem)
    usual = 4 if has_kinks and n <= MANY_UNKNOWNS else 0
    if restarts := usual if asked.restarts is None else asked.restarts:
        after = [Status.CONVERGED_AT_KINK] + [Status.CONVERGED] * (n > _SEVERAL_UNKNOWNS)
        method = Restarted(method, restarts, after=after, max_iterations=bare.max_iterations)
    # On counts the discount does as well as the penalty, with far fewer assignments.
    if asked.subsidy is not None and not has_counts(problem) and takes_penalty(problem):
        method = Penalised(method)
    return method
