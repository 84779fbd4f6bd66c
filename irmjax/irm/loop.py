"""The Inexact Restoration loop: steps 1 to 7 of the paper's section 4.4.

One call of `step` judges the pending trial (steps 5 to 7) and proposes the next (1 to 4). In that
order the assignment at the trial's demand, which measures ‖C‖ there, is also the next restoration.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.solver import Equilibrium, first_status, solve, unsolved
from irmjax.errors import InputError
from irmjax.irm.formulation import Formulation, Residual, Restored, StepConstants, Trial
from irmjax.irm.merit import blend, initial_penalty, largest_penalty
from irmjax.irm.reduced import Reduced
from irmjax.network.demand import Cells
from irmjax.numerics.arrays import Scalar, floats, is_traced, ratio, select
from irmjax.numerics.grouping import scramble
from irmjax.problem.method import (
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

_MAX_ROUNDS = 100
# Restoration is only as exact as the step needs: its gap follows the relative progress expected.
_LOOSEST_GAP, _GAP_PER_PROGRESS = 1e-6, 1e-7
# A radius beyond this many spreads hardly restrains a step, so a rejection cuts it harder.
_LOOSE_RADIUS = 20.0
_MAX_RADIUS = 1e4
_MAX_REJECTIONS = 15
# A stop with ‖r_tan‖ within this factor of its tolerance is owed to rounding, not to a kink.
_CLEAR_KINK = 100
# Restoration is eased in these stages, each two trials long and a third as strong as the last.
_EASED_STAGES = 4


def _constant(default: float) -> Scalar:
    return eqx.field(default=default, converter=floats)


class _Iterate(NamedTuple):
    """zᵏ with its equilibrium, μᵏ, and the F(sᵏ) + μᵀC(sᵏ), ‖C(sᵏ)‖ and ‖zᵏ - sᵏ‖ of sᵏ."""

    restored: Restored
    equilibrium: Equilibrium
    multipliers: Residual
    lagrangian: Scalar
    constraint_norm: Scalar


class _Loop(NamedTuple):
    current: _Iterate
    trial: Trial
    theta: Scalar
    least_theta: Scalar
    radius: Scalar
    unit: Scalar
    plateau: Plateau
    trials: Int[Array, ""]
    rejections: Int[Array, ""]
    ease: Scalar
    # The next step only restores the current demand again: at the start, after easing has
    # changed, and before ending with the status `ending`.
    refresh: Bool[Array, ""]
    ending: Int[Array, ""]
    restarts: Int[Array, ""]


class IRM(Method):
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
            together lower the objective by less than this share.
        gap: the relative gap of the final equilibrium.
    """

    formulation: Formulation = eqx.field(default_factory=Reduced)
    max_iterations: int = eqx.field(default=200, static=True)
    eta: Scalar = _constant(1.0)
    max_multiplier: Scalar = _constant(1e8)
    theta: Scalar = _constant(0.9)
    omega: Scalar = _constant(1.0)
    radius: Scalar = _constant(2.0)
    min_radius: Scalar = _constant(1e-6)
    tau1: Scalar = _constant(1e6)
    tau2: Scalar = _constant(1e6)
    acceptance: Scalar = _constant(0.1)
    shrink: Scalar = _constant(0.5)
    feasibility_tolerance: Scalar = _constant(1e-6)
    tangent_tolerance: Scalar = _constant(1e-5)
    objective_tolerance: Scalar = _constant(2e-4)
    patience: Scalar = _constant(6)
    gap: Scalar = _constant(1e-10)

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        below_one = "theta", "acceptance", "shrink", "gap"
        may_be_zero = "max_iterations", "max_multiplier", "omega", "objective_tolerance"
        for name in self.__dataclass_fields__.keys() - {"formulation"}:
            value = float(getattr(self, name))
            if not (value > 0 or (value == 0 and name in may_be_zero)):
                raise InputError(f"{name} is {value:g}: it must be positive")
            if name in below_one and value >= 1:
                raise InputError(f"{name} is {value:g}: it must be below 1")

    def prepare(self, problem: Problem, start: Cells, result: Adjustment) -> _Loop:
        self.formulation.check(problem)
        empty, zero = unsolved(problem.network, problem.prior), jnp.zeros(())
        shapes = jax.eval_shape(
            lambda: self.formulation.restore(problem, problem.network, start, empty, None)
        )
        restored = jax.tree.map(jnp.zeros_like, shapes)
        memory = self.formulation.blank_memory(problem)
        return _Loop(
            current=_Iterate(restored, empty, restored.constraint, zero, zero),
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
        state, limit = self._trial(problem, state), self.formulation.restart_limit(problem)
        return self._restart(problem, state, limit) if limit else state

    def _trial(self, problem: Problem, state: State) -> State:
        loop: _Loop = state.inner
        form, refresh = self.formulation, loop.refresh
        demand = jnp.where(refresh, state.iterate, loop.trial.point.demand)
        tried, trial_lagrangian = self._restore(problem, loop, demand)
        objective, assigned = tried.restored.objective, tried.equilibrium.status
        usable = (assigned == Status.CONVERGED) & jnp.isfinite(objective)
        # An objective that is tiny throughout is measured in its own unit.
        curvature = problem.objective.cell_curvature(demand) @ problem.scale**2
        unit = jnp.where(
            loop.unit > 0, loop.unit, jnp.clip(jnp.abs(objective) + curvature, 1e-12, 1)
        )

        passed, theta = self._judge(problem, loop, tried, trial_lagrangian, unit)
        accepted = usable & passed & ~refresh
        moved = accepted | refresh
        current = jax.lax.cond(moved, lambda: tried, lambda: loop.current)
        iterate = jnp.where(moved, demand, state.iterate)
        iterations = state.result.iterations + accepted
        rejections = jnp.where(moved, 0, loop.rejections + 1)
        trials = loop.trials + ~refresh
        quality = ratio(loop.current.restored.objective - objective, loop.trial.predicted)
        radius = self._next_radius(loop, accepted, quality, rejections)
        least_theta = jnp.where(accepted, jnp.minimum(loop.least_theta, theta), loop.least_theta)
        next_theta = jnp.where(moved, initial_penalty(least_theta, self.omega, iterations), theta)

        eased = form.eased_at(problem, current.equilibrium)
        exact = ~eased | (loop.ease == 0)
        ease = jnp.where(trials < 2 * _EASED_STAGES, (1 / 3) ** (trials // 2), 0)
        outdated = eased & (ease != loop.ease)
        memory = form.learn(
            loop.trial.memory, loop.current.restored, tried.restored, usable & ~refresh
        )
        ended = loop.ending != Status.RUNNING
        constants = StepConstants(self.eta, self.tau1, self.tau2, unit)
        trial = form.optimise(
            problem,
            current.restored,
            current.multipliers,
            memory,
            radius,
            constants,
            state.running & ~outdated & ~ended,
        )

        plateau = loop.plateau.after(current.restored.objective, self.objective_tolerance)
        plateau = select(exact & ~outdated, plateau, Plateau.fresh())
        stationary = (current.constraint_norm <= self.feasibility_tolerance) & (
            trial.tangent_norm <= self.tangent_tolerance
        )
        # Rejections prove a kink only once the steps have become too small to matter.
        trivial = trial.predicted <= 5 * self.objective_tolerance * jnp.abs(
            current.restored.objective
        )
        flat = ((plateau.trials >= self.patience) & trivial) | (rejections >= _MAX_REJECTIONS)
        ending = first_status(
            (ended, loop.ending),
            (stationary & exact & ~outdated, Status.CONVERGED),
            (flat & ~trial.sound, Status.PROJECTION_FAILED),
            (flat & ~usable, Status.STALLED),
            (flat, Status.CONVERGED_AT_KINK),
            (iterations >= self.max_iterations, Status.MAX_ITERATIONS),
        )
        polished = exact & (current.equilibrium.relative_gap <= self.gap)
        status = first_status(
            (
                (assigned == Status.OUT_OF_CAPACITY) | ~tried.restored.complete,
                Status.OUT_OF_CAPACITY,
            ),
            (
                refresh & ((assigned == Status.INVALID_VALUE) | ~jnp.isfinite(objective)),
                Status.INVALID_VALUE,
            ),
            (refresh & ~usable, Status.ASSIGNMENT_FAILED),
            (jnp.isnan(trial.tangent_norm), Status.INVALID_VALUE),
            (polished, ending),
        )
        finishing = ending != Status.RUNNING

        value, result = current.restored.objective, state.result
        # A matrix assigned again replaces its own earlier, less exact, figures.
        better = (value <= result.objective + 1e-6 * jnp.abs(value) * finishing) | jnp.all(
            iterate == result.demand
        )
        result = with_best(
            result, moved & usable & exact & better, iterate, current.equilibrium, value
        )
        entry = History(
            jnp.where(loop.restarts > 0, result.objective, value),
            current.constraint_norm,
            theta,
            radius,
            jnp.where(ended, loop.trial.tangent_norm, trial.tangent_norm),
            result.assignments + 1.0,
        )
        result = with_progress(
            result,
            status,
            iterations,
            entry,
            accepted | (refresh & (loop.ease == 0) & ((loop.unit == 0) | (loop.trials > 0))),
        )
        following = _Loop(
            current,
            trial,
            next_theta,
            least_theta,
            radius,
            unit,
            plateau,
            trials,
            rejections,
            jnp.where(finishing, 0, ease),
            outdated | finishing,
            ending,
            loop.restarts,
        )
        return State(result, iterate, following)

    def _restart(self, problem: Problem, state: State, limit: int) -> State:
        """After a stop at a kink, begin again about one spread from the best matrix."""
        loop, result = state.inner, state.result
        again = (
            (result.status == Status.CONVERGED_AT_KINK)
            & (
                result.history.tangent_norm[result.iterations]
                > _CLEAR_KINK * self.tangent_tolerance
            )
            & (loop.restarts < limit)
            & (2 * result.iterations < self.max_iterations)
        )
        # However a restart ends, an earlier and better matrix has converged.
        ended_worse = ~(loop.current.restored.objective <= result.objective) & (loop.restarts > 0)
        own_end = (
            (result.status != Status.RUNNING)
            & (result.status < Status.INTERRUPTED)
            & (result.status != Status.OUT_OF_CAPACITY)
        )
        status = jnp.where(
            ended_worse & own_end, jnp.int32(Status.CONVERGED_AT_KINK), result.status
        )
        result = eqx.tree_at(
            lambda r: r.status, result, jnp.where(again, jnp.int32(Status.RUNNING), status)
        )

        def afresh() -> State:
            cells = problem.prior.n_cells
            noise = (scramble(loop.restarts * cells + jnp.arange(cells)) / 2.0**63 - 1) * 3**0.5
            begun = self.init(problem, result.demand + problem.scale * noise, result)
            inner = begun.inner._replace(trials=jnp.int32(0), restarts=loop.restarts + 1)
            return State(result, begun.iterate, inner)

        return jax.lax.cond(again, afresh, lambda: State(result, state.iterate, loop))

    def _restore(self, problem: Problem, loop: _Loop, demand: Cells) -> tuple[_Iterate, Scalar]:
        """Steps 2 and 5 at the trial: the iterate it would become, and L(trial, μᵏ)."""
        form = self.formulation
        progress = ratio(loop.trial.predicted, jnp.abs(loop.current.restored.objective))
        gap = jnp.clip(_GAP_PER_PROGRESS * progress, self.gap, _LOOSEST_GAP)
        gap = jnp.where(loop.refresh, jnp.where(loop.ease > 0, 0.01 * _LOOSEST_GAP, self.gap), gap)
        network = form.eased_network(problem, loop.ease)
        equilibrium = solve(
            network, problem.prior.with_trips(demand), loop.current.equilibrium, gap, _MAX_ROUNDS
        )
        restored = form.restore(problem, network, demand, equilibrium, loop.current.restored)
        point = select(loop.refresh, restored.point, loop.trial.point)
        objective, constraint = form.evaluate(problem, point, restored)
        multipliers = form.trial_multipliers(restored, loop.trial.memory)
        multipliers = jnp.clip(multipliers, -self.max_multiplier, self.max_multiplier)
        lagrangian = objective + multipliers @ constraint
        iterate = _Iterate(
            restored, equilibrium, multipliers, lagrangian, form.norm(problem, constraint, restored)
        )
        return iterate, objective + loop.current.multipliers @ constraint

    def _judge(
        self, problem: Problem, loop: _Loop, tried: _Iterate, trial_lagrangian: Scalar, unit: Scalar
    ) -> tuple[Array, Scalar]:
        """Step 4's descent condition, and steps 6 and 7: whether the trial passes, and θ."""
        s, z = loop.current, loop.current.restored
        descends = loop.trial.sound & (
            trial_lagrangian < z.objective + s.multipliers @ z.constraint
        )
        optimality = (
            s.lagrangian - trial_lagrangian - z.constraint @ (tried.multipliers - s.multipliers)
        ) / unit
        feasibility = s.constraint_norm - self.formulation.norm(problem, z.constraint, z)
        theta = largest_penalty(loop.theta, optimality, feasibility)
        predicted = blend(theta, optimality, feasibility)
        actual = blend(
            theta,
            (s.lagrangian - tried.lagrangian) / unit,
            s.constraint_norm - tried.constraint_norm,
        )
        judged = descends & ~loop.refresh & jnp.isfinite(actual)
        return judged & (actual >= self.acceptance * predicted), jnp.where(
            judged, theta, loop.theta
        )

    def _next_radius(
        self, loop: _Loop, accepted: Array, quality: Scalar, rejections: Array
    ) -> Scalar:
        growth = jnp.where(
            quality > 0.6,
            jnp.where(loop.rejections > 0, 1.0, 3.0),
            jnp.where(quality > 0.2, 1.0, jnp.where(quality > 0, 0.7, 0.3)),
        )
        after_success = jnp.clip(growth * loop.radius, self.min_radius, _MAX_RADIUS)
        after_failure = (
            jnp.clip(
                self.shrink**rejections * jnp.minimum(1, _LOOSE_RADIUS / loop.radius), 0.1, 0.9
            )
            * loop.radius
        )
        return jnp.where(
            loop.refresh, loop.radius, jnp.where(accepted, after_success, after_failure)
        )
