"""The Inexact Restoration loop: steps 1 to 7 of the paper's section 4.4, one trial per call.

The assignment that measures C at a trial is also the next iteration's restoration. The start, the
end and the search for descent borrow the same assignment, so that the solver is compiled once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.irm import ending, steps
from irmjax.irm.assigned import Assigned, Request, assign_at, unassigned
from irmjax.irm.constants import Constants
from irmjax.irm.formulation import Restored, Trial
from irmjax.irm.search import Search
from irmjax.irm.state import Restoration, Run, Task, Trials
from irmjax.numerics.arrays import Scalar, ratio, replaced
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.gauge import Gauge, gauge_at
from irmjax.problem.method import Method, Plateau, State
from irmjax.problem.result import Adjustment, with_history
from irmjax.status import Status

# After a change of model, the trust radius is this many times the first. It opens less after two
# rejections, or every short stage of a strategy could be spent on steps that are too long.
_REOPENED, _REOPENED_WARILY = 25, 5


class Loop(Method):
    """The method alone, with no strategy around it."""

    c: Constants

    @property
    def max_iterations(self) -> int:
        return self.c.max_iterations

    def advance(self, model: Bilevel, state: State) -> State:
        c, run, result = self.c, state.inner, state.result
        at, trials, trying = run.at, run.trials, state.running & (run.task == Task.TRIAL)
        gauge = gauge_at(model, at.x, at.y)

        opening = steps.step_1_penalty(c, trials.least_theta, result.iterations)
        theta = jnp.where(trials.rejections == 0, opening, trials.theta)
        z, s = steps.step_2_restoration(c, model, at, gauge, trials.s, trials.is_restored)
        tangent = c.formulation.tangent_set(
            model, at, gauge, z, s.multipliers, trials.radius, trials.memory
        )
        cauchy, stationary = steps.step_3_cauchy_direction(c, tangent, z, s, trying)
        infeasibility = model.reported(steps.norm(z, s.constraint), constant=False)
        result = with_history(
            result, trying, tangent_norm=cauchy.norm, constraint_norm=infeasibility
        )
        run = ending.interrupted(c, model, run, gauge, cauchy, stationary, result.iterations)
        trial = steps.step_4_optimisation(
            c, tangent, cauchy, gauge, trials.radius, trying & (run.task == Task.TRIAL)
        )

        gap = steps.restoration_gap(c, model, z, trial.predicted)
        run, request = ending.requested(c, model, run, gauge, Request(trial.x, trial.y, gap))
        tried = assign_at(model, request, at)
        result = replaced(result, assignments=result.assignments + 1)

        def judged() -> tuple[Run, Adjustment]:
            v = steps.step_5_trial_multipliers(c, model, gauge, trial, tried)
            lowered, pred = steps.step_6_predicted_reduction(theta, s, z, v)
            passes = steps.step_7_acceptance(c, lowered, pred, s, z, v)
            # Step 4's condition holds for some t as soon as L has fallen at all.
            sound = tried.usable & _lagrangian_fell(at, s, z, v)
            accepted = sound & (passes if c.merit else tried.objective < at.objective)
            now = trials._replace(s=s, theta=jnp.where(sound, lowered, theta), gap=gap)
            after = self._updated(model, run._replace(trials=now), gauge, trial, v, tried, accepted)
            return after, ending.recorded(model, result, after, accepted, accepted, now.theta)

        run, result = jax.lax.switch(
            run.task,
            [
                judged,
                lambda: ending.restored(c, model, run, result, gauge, tried),
                lambda: ending.searched(c, model, run, result, gauge, tried),
            ],
        )
        state = State(result, model.unknowns(run.at.x), run)
        full = tried.status == Status.OUT_OF_CAPACITY
        return state.with_status(jnp.where(full, tried.status, result.status))

    def _updated(
        self,
        model: Bilevel,
        run: Run,
        gauge: Gauge,
        trial: Trial,
        v: steps.Iterate,
        tried: Assigned,
        accepted: Array,
    ) -> Run:
        """Step 7's update: move to v, or shrink the trust region."""
        c, was = self.c, run.trials
        at, s = jax.lax.cond(accepted, lambda: (tried, v), lambda: (run.at, was.s))
        quality = ratio(run.at.objective - tried.objective, trial.predicted)
        length = jnp.abs((trial.x - run.at.x) / model.scale).max()
        trials = was._replace(
            s=s,
            is_restored=jnp.array(False),
            least_theta=jnp.where(
                accepted, jnp.minimum(was.least_theta, was.theta), was.least_theta
            ),
            radius=steps.next_radius(c, was.radius, accepted, quality, was.rejections, length),
            rejections=jnp.where(accepted, 0, was.rejections + 1),
            memory=c.formulation.learn(was.memory, run.at, tried),
            plateau=was.plateau.after(at.objective, ending.tolerance(c, model, gauge)),
            predicted=trial.predicted,
        )
        return run._replace(at=at, trials=trials)

    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        c, zeros = self.c, jnp.zeros(self.c.formulation.n_constraints(model))
        trials = Trials(
            s=steps.Iterate(jnp.zeros(()), zeros, zeros),
            is_restored=jnp.array(True),
            theta=c.theta,
            least_theta=c.theta,
            radius=c.radius,
            rejections=jnp.int32(0),
            memory=c.formulation.blank_memory(model),
            plateau=Plateau.fresh(),
            predicted=jnp.zeros(()),
            gap=c.gap,
        )
        first = Restoration(x, c.gap, jnp.int32(Status.RUNNING))
        run = Run(
            unassigned(model, x), jnp.int32(Task.RESTORE), trials, first, Search.blank(len(x))
        )
        return State(result, model.unknowns(x), run)

    def reassess(self, model: Bilevel, state: State) -> State:
        run: Run = state.inner
        # The kinks that were learnt, and that cut the radius, belong to the old model.
        factor = jnp.where(run.trials.rejections >= 2, _REOPENED_WARILY, _REOPENED)
        radius = jnp.where(state.result.iterations > 0, factor * self.c.radius, self.c.radius)
        forgotten = {"memory": self.c.formulation.blank_memory(model), "plateau": Plateau.fresh()}
        run = run._replace(
            trials=run.trials._replace(radius=radius, rejections=jnp.int32(0), **forgotten)
        )
        again = Restoration(model.point(state.iterate), run.trials.gap, jnp.int32(Status.RUNNING))
        return replaced(state, inner=run._replace(task=jnp.int32(Task.RESTORE), restoration=again))

    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        run: Run = state.inner
        asked = (run.task == Task.RESTORE) & (run.restoration.then == status)
        return replaced(state, inner=run.restoring(~asked, self.c.gap, status))


def _lagrangian_fell(at: Assigned, s: steps.Iterate, z: Restored, v: steps.Iterate) -> Scalar:
    """L(v, μᵏ) < L(z, μᵏ), with both on the tangent set."""
    return v.lagrangian(s.multipliers) < at.objective + s.multipliers @ z.constraint
