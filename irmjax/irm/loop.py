"""The Inexact Restoration loop: steps 1 to 7 of the paper's section 4.4, one trial at a time.

The driver assigns each trial between `propose` and `judge`. That assignment measures C at the
trial, and is also the next iteration's restoration. When trials stop, the loop restores the best
point and hands it to the search for descent.
"""

import enum
import math
from typing import Any, NamedTuple

from jaxtyping import Array, Int

from irmjax.irm import search, steps
from irmjax.irm.constants import Constants
from irmjax.irm.formulation import Cauchy, Restored, Trial
from irmjax.irm.search import Search
from irmjax.numerics.arrays import Scalar, first_status, ratio, select
from irmjax.numerics.cg import Vector
from irmjax.problem.assigned import Assigned, Request
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Plateau
from irmjax.staging.host import cond, is_on_host, switch, xp
from irmjax.status import Stall, Status
from irmjax.strategies.optimiser import Attempt, Decision, Flag, Proposal

_MAX_REJECTIONS = 15
# A rejection may be the restoration's fault if its gap is this much looser than the trial's.
_TOO_LOOSE = 30
# After a change of model, the trust radius is this many times the first. It grows less after two
# rejections, or every short stage of a strategy could be spent on steps that are too long.
_RADIUS_FACTOR, _RADIUS_FACTOR_AFTER_REJECTIONS = 25, 5


class LoopTask(enum.IntEnum):
    """What the next assignment is for."""

    TRIAL = 0
    RESTORE = 1
    SEARCH = 2
    FINISH = 3


class Restoration(NamedTuple):
    """An assignment outside a trial: of x, to a gap, with the status that is to follow.

    RUNNING goes back to trials. CONVERGED is only a claim, which the search then tests.
    """

    x: Vector
    gap: Scalar
    then: Int[Array, ""]
    stall: Int[Array, ""]


class Trials(NamedTuple):
    """The variables of section 4.4, and what the last trial promised and needed."""

    s: steps.MeritTerms
    is_restored: Flag
    theta: Scalar
    least_theta: Scalar
    radius: Scalar
    rejections: Int[Array, ""]
    memory: Any
    plateau: Plateau
    predicted: Scalar
    gap: Scalar


class LoopState(NamedTuple):
    task: Int[Array, ""]
    trials: Trials
    restoration: Restoration
    search: Search

    def restoring(self, when: Any, x: Vector, gap: Scalar, then: Array | Status) -> "LoopState":
        """With x to be assigned next, `when` that holds."""
        wanted = Restoration(x, gap, xp.int32(then), xp.int32(Stall.NONE))
        return self._replace(
            task=xp.where(when, xp.int32(LoopTask.RESTORE), self.task),
            restoration=select(when, wanted, self.restoration),
        )


class _Proposed(NamedTuple):
    """What steps 1 to 4 arrive at, and the gap to which the trial is to be assigned."""

    theta: Scalar
    s: steps.MeritTerms
    z: Restored
    trial: Trial
    gap: Scalar


def propose(
    c: Constants, model: Bilevel, now: Attempt, run: LoopState, needed: Flag
) -> tuple[LoopState, Proposal]:
    step, for_trial, entries = None, None, dict[str, Any]()
    # A compiled loop always goes through these steps, which skip their costly work unless needed.
    if not is_on_host() or run.task == LoopTask.TRIAL:
        trying = needed & (run.task == LoopTask.TRIAL)
        run, step, entries = _steps_1_to_4(c, model, now, run, trying)
        for_trial = Request(step.trial.x, step.trial.y, step.gap)

    searching = needed & (run.task == LoopTask.SEARCH)
    state, x = cond(
        searching,
        lambda: search.propose(c, model, now.at, run.search, searching),
        lambda: (run.search, run.restoration.x),
    )
    gap = xp.where(searching, _probe_gap(c, model, now.at), run.restoration.gap)
    other = Request(x, now.at.y, gap)
    request = select(run.task == LoopTask.TRIAL, for_trial or other, other)
    return run._replace(search=state), Proposal(request, entries, step)


def judge(
    c: Constants, model: Bilevel, now: Attempt, run: LoopState, step: Any, tried: Assigned
) -> tuple[LoopState, Decision]:
    return switch(
        xp.where(run.task == LoopTask.FINISH, xp.int32(LoopTask.RESTORE), run.task),
        [
            lambda: _steps_5_to_7(c, model, now.at, run, step, tried),
            lambda: _after_restoration(now, run, tried),
            lambda: _after_probe(c, model, now, run, tried),
        ],
    )


def _steps_1_to_4(
    c: Constants, model: Bilevel, now: Attempt, run: LoopState, trying: Flag
) -> tuple[LoopState, _Proposed, dict[str, Any]]:
    """Unless the run is `trying`, and still is after step 3, the step goes unused."""
    at, trials = now.at, run.trials

    opening = steps.step_1_penalty(c, trials.least_theta, now.iterations)
    theta = select(trials.rejections == 0, opening, trials.theta)
    z, s = steps.step_2_restoration(c, model, at, trials.s, trials.is_restored)
    tangent = c.formulation.tangent_set(model, at, z, s.multipliers, trials.radius, trials.memory)
    cauchy, stationary = steps.step_3_cauchy_direction(c, tangent, z, s, trying)
    infeasibility = model.weight * steps.norm(z, s.constraint)
    entries = {"tangent_norm": cauchy.norm, "constraint_norm": infeasibility}
    entries |= tangent.variables(model, cauchy) if now.keeps_iterates else {}
    entries = {name: xp.where(trying, entry, xp.nan) for name, entry in entries.items()}

    run = _interrupted(c, now, run, cauchy, stationary, trying)
    trying = trying & (run.task == LoopTask.TRIAL)
    trial = steps.step_4_optimisation(c, tangent, cauchy, at.scaling, trials.radius, trying)
    gap = steps.restoration_gap(c, model, z.size, trial.predicted)
    return run, _Proposed(theta, s, z, trial, gap), entries


def _steps_5_to_7(
    c: Constants, model: Bilevel, at: Assigned, run: LoopState, step: _Proposed, tried: Assigned
) -> tuple[LoopState, Decision]:
    was, (theta, s, z, trial, gap) = run.trials, step

    v = steps.step_5_trial_multipliers(c, model, at.scaling, trial, tried)
    lowered, pred = steps.step_6_predicted_reduction(theta, s, z, v)
    passes = steps.step_7_acceptance(c, lowered, pred, s, z, v)
    ared = steps.actual_reduction(lowered, s, z, v)
    # Step 4's condition holds for some t as soon as L(v, μᵏ) < L(z, μᵏ).
    fell = v.lagrangian(s.multipliers) < at.objective + s.multipliers @ z.constraint
    sound = tried.usable & fell
    accepted = sound & (passes if c.merit else tried.objective < at.objective)
    theta = select(sound, lowered, theta)

    # Step 7's update: move to v, or shrink the trust region.
    objective, s = select(accepted, (tried.objective, v), (at.objective, s))
    quality = ratio(at.objective - tried.objective, trial.predicted)
    length = xp.abs((trial.x - at.x) / model.feasible.scale).max()
    trials = Trials(
        s=s,
        is_restored=xp.array(False),
        theta=theta,
        least_theta=select(accepted, xp.minimum(was.least_theta, theta), was.least_theta),
        radius=steps.next_radius(c, was.radius, accepted, quality, was.rejections, length),
        rejections=xp.where(accepted, 0, was.rejections + 1),
        memory=c.formulation.learn(was.memory, at, tried),
        plateau=was.plateau.after(objective, c.tolerance(at.scaling)),
        predicted=trial.predicted,
        gap=gap,
    )
    entries = _history_entries(trials.radius, theta, model.weight * pred, model.weight * ared)
    status, stall = xp.int32(Status.RUNNING), xp.int32(Stall.NONE)
    decision = Decision(accepted, accepted, xp.array(False), status, stall, entries)
    return run._replace(trials=trials), decision


def _interrupted(
    c: Constants, now: Attempt, run: LoopState, cauchy: Cauchy, stationary: Array, trying: Flag
) -> LoopState:
    """The run, with a restoration in place of its next trial if trials should stop or pause."""
    at, trials, progress = now.at, run.trials, c.tolerance(now.at.scaling)
    promises_little = trials.predicted <= 5 * progress
    on_plateau = trials.plateau.trials >= select(promises_little, c.final_patience, 3 * c.patience)
    slow = now.iterations >= c.search_after
    stalled = on_plateau | slow | (trials.rejections >= _MAX_REJECTIONS)
    then = first_status(
        (stalled & xp.isinf(cauchy.norm), Status.PROJECTION_FAILED),
        (stationary | stalled, Status.CONVERGED),
        (now.iterations_left <= 0, Status.MAX_ITERATIONS),
    )
    too_loose = (trials.rejections > 0) & (at.equilibrium.relative_gap > _TOO_LOOSE * trials.gap)
    run = run.restoring(trying & too_loose, at.x, trials.gap, Status.RUNNING)
    # The merit function lets F rise, so trials end at the best point, unless this one is as good.
    last = select(at.objective - 0.01 * progress <= now.least, at.x, now.best)
    return run.restoring(trying & (then != Status.RUNNING), last, c.gap, then)


def _after_restoration(now: Attempt, run: LoopState, tried: Assigned) -> tuple[LoopState, Decision]:
    """After a restoration outside a trial: go on, search, or end."""
    then, trials = run.restoration.then, run.trials._replace(is_restored=xp.array(True))
    claims = (then == Status.CONVERGED) & (run.task != LoopTask.FINISH)
    task = xp.int32(xp.where(claims, LoopTask.SEARCH, LoopTask.TRIAL))
    theta = xp.where(now.iterations == 0, trials.theta, xp.nan)
    return run._replace(task=task, trials=trials, search=run.search.afresh()), Decision(
        moves=tried.usable,
        counts=xp.array(False),
        is_answer=(then != Status.RUNNING) | xp.all(tried.x == now.best),
        status=first_status((~tried.usable, tried.status), (~claims, then)),
        stall=xp.where(tried.usable, run.restoration.stall, xp.int32(Stall.NONE)),
        entries=_history_entries(trials.radius, theta),
    )


def _after_probe(
    c: Constants, model: Bilevel, now: Attempt, run: LoopState, tried: Assigned
) -> tuple[LoopState, Decision]:
    """After a probe of the search: keep a lower point, and end if the search has concluded."""
    state, found = search.judge(c, model, now.at, tried, run.search)
    over = found.counts & (now.iterations_left <= 0)
    theta = xp.where(found.counts, run.trials.theta, xp.nan)
    status = first_status((over, Status.MAX_ITERATIONS), (True, found.status))
    # The answer is assigned to the full gap, if a looser probe found it.
    x, gap = select(found.moves, *((p.x, p.equilibrium.relative_gap) for p in (tried, now.at)))
    finishes = (status != Status.RUNNING) & (gap > c.gap)
    return run._replace(
        search=state,
        task=xp.where(finishes, xp.int32(LoopTask.FINISH), run.task),
        restoration=Restoration(x, c.gap, status, found.stall),
    ), Decision(
        moves=found.moves,
        counts=found.counts & ~over,
        is_answer=found.moves,
        status=first_status((~finishes, status)),
        stall=found.stall,
        entries=_history_entries(run.trials.radius, theta),
    )


def _probe_gap(c: Constants, model: Bilevel, at: Assigned) -> Scalar:
    """Unless the search is exact, it need only tell a fall of one tolerance."""
    if c.exact_search:
        return c.gap
    size = xp.linalg.norm(at.scaling.weight * at.y)
    return steps.restoration_gap(c, model, size, c.tolerance(at.scaling))


def _history_entries(
    radius: Scalar, theta: Any, pred: Any = math.nan, ared: Any = math.nan
) -> dict[str, Any]:
    named = {"radius": radius, "theta": theta, "pred": pred, "ared": ared}
    return {name: xp.asarray(entry, float) for name, entry in named.items()}


def fresh(c: Constants, model: Bilevel, now: Attempt, x: Vector) -> LoopState:
    zeros = xp.zeros(c.formulation.n_constraints(model, now.at))
    trials = Trials(
        s=steps.MeritTerms(xp.zeros(()), zeros, zeros),
        is_restored=xp.array(True),
        theta=c.theta,
        least_theta=c.theta,
        radius=c.radius,
        rejections=xp.int32(0),
        memory=c.formulation.blank_memory(len(x)),
        plateau=Plateau.fresh(),
        predicted=xp.zeros(()),
        gap=xp.maximum(c.gap, c.formulation.loosest_gap),
    )
    first = Restoration(x, c.gap, xp.int32(Status.RUNNING), xp.int32(Stall.NONE))
    return LoopState(xp.int32(LoopTask.RESTORE), trials, first, Search.blank(len(x), c.bundle_size))


def reopened(c: Constants, model: Bilevel, now: Attempt, x: Vector, run: LoopState) -> LoopState:
    factor = xp.where(run.trials.rejections >= 2, _RADIUS_FACTOR_AFTER_REJECTIONS, _RADIUS_FACTOR)
    # The kinks that were learnt, and that cut the radius, belong to the old model.
    trials = run.trials._replace(
        radius=xp.where(now.iterations > 0, factor * c.radius, c.radius),
        rejections=xp.int32(0),
        memory=c.formulation.blank_memory(len(x)),
        plateau=Plateau.fresh(),
    )
    return run._replace(trials=trials).restoring(True, x, trials.gap, Status.RUNNING)


def compile_ahead(c: Constants, model: Bilevel, now: Attempt, run: LoopState) -> None:
    step = _steps_1_to_4(c, model, now, run, xp.array(False))[1]
    c.formulation.evaluate(model, step.trial, now.at)
