"""The Inexact Restoration loop: steps 1 to 7 of the paper's section 4.4.

One call of `step` judges the pending trial (steps 5 to 7) and proposes the next (1 to 4). In that
order the assignment at the trial's demand, which measures ‖C‖ there, is also the next restoration.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.solver import first_status, solve, unsolved
from irmjax.irm.acceptance import judge, next_radius
from irmjax.irm.constants import Constants
from irmjax.irm.formulation import StepConstants, Trial
from irmjax.irm.merit import initial_penalty
from irmjax.irm.state import Iterate, Loop
from irmjax.irm.stopping import failure, objective_tolerance, reason_to_end, restarted
from irmjax.network.demand import Cells
from irmjax.numerics.arrays import Scalar, ratio, select
from irmjax.problem.method import (
    MAX_ROUNDS,
    Adjustment,
    History,
    Method,
    Plateau,
    State,
    with_best,
    with_progress,
)
from irmjax.problem.problem import Problem
from irmjax.status import Status

# Restoration is only as exact as the step needs: its gap follows the relative progress expected.
_LOOSEST_GAP, _GAP_PER_PROGRESS = 1e-6, 1e-7
# Restoration is eased in these stages, each two trials long and a third as strong as the last.
_EASED_STAGES = 4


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
        objective_tolerance, patience: stop, as at a kink, when `patience` trials in a row
            together lower the objective by less than this share: by default 1e-4, or 1e-3 above
            3,000 cells.
        gap: the relative gap of the final equilibrium.
    """

    def prepare(self, problem: Problem, start: Cells, result: Adjustment) -> Loop:
        self.formulation.check(problem)
        empty, zero = unsolved(problem.network, problem.prior), jnp.zeros(())
        shapes = jax.eval_shape(
            lambda: self.formulation.restore(problem, problem.network, start, empty, None)
        )
        restored = jax.tree.map(jnp.zeros_like, shapes)
        memory = self.formulation.blank_memory(problem)
        return Loop(
            current=Iterate(restored, empty, restored.constraint, zero, zero),
            trial=Trial(restored.point, zero, zero, jnp.array(True), memory),
            theta=self.theta,
            least_theta=self.theta,
            radius=self.radius,
            unit=zero,
            plateau=Plateau.fresh(),
            trials=result.iterations,
            rejections=jnp.int32(0),
            ease=zero,
            refresh=jnp.array(True),
            ending=jnp.int32(Status.RUNNING),
            restarts=jnp.int32(0),
        )

    def stop(self, state: State, status: Array) -> State:
        inner = state.inner._replace(refresh=jnp.array(True), ease=jnp.zeros(()), ending=status)
        return State(state.result, state.iterate, inner)

    def step(self, problem: Problem, state: State) -> State:
        before: Loop = state.inner
        demand = jnp.where(before.refresh, state.iterate, before.trial.point.demand)
        tried, trial_lagrangian = self._restore(problem, before, demand)
        usable = tried.equilibrium.converged & jnp.isfinite(tried.restored.objective)
        passed, theta = judge(self, problem, before, tried, trial_lagrangian)
        accepted = usable & passed
        moved, iterations = accepted | before.refresh, state.result.iterations + accepted
        iterate = jnp.where(moved, demand, state.iterate)
        loop = self._update(problem, before, tried, accepted, theta, iterations)

        eased = self.formulation.eased_at(problem, loop.current.equilibrium)
        exact, outdated = ~eased | (before.ease == 0), eased & (loop.ease != before.ease)
        settled, ended = exact & ~outdated, before.ending != Status.RUNNING
        memory = self.formulation.learn(
            before.trial.memory, before.current.restored, tried.restored, usable & ~before.refresh
        )
        z, multipliers = loop.current.restored, loop.current.multipliers
        constants = StepConstants(self.eta, self.tau1, self.tau2, loop.unit)
        needed = state.running & ~outdated & ~ended
        trial = self.formulation.optimise(
            problem, z, multipliers, memory, loop.radius, constants, needed
        )
        plateau = loop.plateau.after(z.objective, objective_tolerance(self, problem))
        loop = loop._replace(trial=trial, plateau=select(settled, plateau, Plateau.fresh()))

        ending = reason_to_end(self, problem, loop, settled, usable, iterations)
        finishing, failed = (
            ending != Status.RUNNING,
            failure(tried, before.refresh, trial.tangent_norm),
        )
        polished = exact & (loop.current.equilibrium.relative_gap <= self.gap)
        status = first_status((failed != Status.RUNNING, failed), (polished, ending))
        loop = loop._replace(
            ease=jnp.where(finishing, 0, loop.ease), refresh=outdated | finishing, ending=ending
        )

        # A matrix assigned again replaces its own earlier, less exact, figures.
        lower = z.objective <= state.result.objective + 1e-6 * jnp.abs(z.objective) * finishing
        better = moved & usable & exact & (lower | jnp.all(iterate == state.result.demand))
        result = with_best(state.result, better, iterate, loop.current.equilibrium, z.objective)
        entry = History(
            objective=jnp.where(loop.restarts > 0, result.objective, z.objective),
            constraint_norm=loop.current.constraint_norm,
            theta=theta,
            radius=loop.radius,
            tangent_norm=jnp.where(ended, before.trial.tangent_norm, trial.tangent_norm),
            assignments=result.assignments + 1.0,
        )
        record = accepted | (before.refresh & (before.ease == 0))
        state = State(with_progress(result, status, iterations, entry, record), iterate, loop)
        limit = self.formulation.restart_limit(problem)
        return restarted(self, self, problem, state, limit) if limit else state

    def _restore(self, problem: Problem, loop: Loop, demand: Cells) -> tuple[Iterate, Scalar]:
        """Steps 2 and 5 at the trial: the iterate it would become, and L(trial, μᵏ)."""
        form = self.formulation
        progress = ratio(loop.trial.predicted, jnp.abs(loop.current.restored.objective))
        gap = jnp.clip(_GAP_PER_PROGRESS * progress, self.gap, _LOOSEST_GAP)
        gap = jnp.where(loop.refresh, jnp.where(loop.ease > 0, 0.01 * _LOOSEST_GAP, self.gap), gap)
        network = form.eased_network(problem, loop.ease)
        equilibrium = solve(
            network, problem.prior.with_trips(demand), loop.current.equilibrium, gap, MAX_ROUNDS
        )
        restored = form.restore(problem, network, demand, equilibrium, loop.current.restored)
        point = select(loop.refresh, restored.point, loop.trial.point)
        objective, constraint = form.evaluate(problem, point, restored)
        multipliers = form.trial_multipliers(restored, loop.trial.memory)
        multipliers = jnp.clip(multipliers, -self.max_multiplier, self.max_multiplier)
        lagrangian = objective + multipliers @ constraint
        iterate = Iterate(
            restored, equilibrium, multipliers, lagrangian, form.norm(problem, constraint, restored)
        )
        return iterate, objective + loop.current.multipliers @ constraint

    def _update(
        self,
        problem: Problem,
        loop: Loop,
        tried: Iterate,
        accepted: Array,
        theta: Scalar,
        iterations: Array,
    ) -> Loop:
        """Step 7's update, and step 1 if a new iteration begins."""
        moved, trials = accepted | loop.refresh, loop.trials + ~loop.refresh
        least_theta = jnp.where(accepted, jnp.minimum(loop.least_theta, theta), loop.least_theta)
        # An objective that is tiny throughout is measured in its own unit.
        curvature = problem.objective.cell_curvature(tried.restored.point.demand) @ problem.scale**2
        unit = jnp.clip(jnp.abs(tried.restored.objective) + curvature, 1e-12, 1)
        return loop._replace(
            current=jax.lax.cond(moved, lambda: tried, lambda: loop.current),
            theta=jnp.where(moved, initial_penalty(least_theta, self.omega, iterations), theta),
            least_theta=least_theta,
            radius=next_radius(self, loop, tried, accepted),
            unit=jnp.where(loop.unit > 0, loop.unit, unit),
            trials=trials,
            rejections=jnp.where(moved, 0, loop.rejections + 1),
            ease=jnp.where(trials < 2 * _EASED_STAGES, (1 / 3) ** (trials // 2), 0),
        )
