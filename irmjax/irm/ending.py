"""What lies outside steps 1 to 7: when trials stop, exact restorations, and the final status."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.irm import search
from irmjax.irm.assigned import Assigned, Request
from irmjax.irm.constants import Constants
from irmjax.irm.formulation import FEW_UNKNOWNS, Cauchy
from irmjax.irm.state import Restoration, Run, Task
from irmjax.numerics.arrays import Scalar, first_status, replaced, select
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.gauge import Gauge
from irmjax.problem.result import Adjustment, answer_at, unknowns_of, with_answer, with_history
from irmjax.status import Status

_MAX_REJECTIONS = 15
# A small problem that takes more iterations is better served by the search's exact steps.
_SLOW = 25
# A rejection may be the restoration's fault if its gap is this much looser than the trial's.
_TOO_LOOSE = 30


def tolerance(c: Constants, model: Bilevel, gauge: Gauge) -> Scalar:
    """The fall in F that counts as progress."""
    few, smooth = model.n_unknowns <= FEW_UNKNOWNS, model.problem.equilibrium.smooth
    usual = 2e-3 if not few else 1e-8 if smooth else 1e-4
    share = usual if c.objective_tolerance is None else c.objective_tolerance
    return jnp.maximum(share * gauge.height, c.tangent_tolerance**2 * gauge.unit)


def interrupted(
    c: Constants,
    model: Bilevel,
    run: Run,
    gauge: Gauge,
    cauchy: Cauchy,
    stationary: Array,
    iterations: Array,
) -> Run:
    """The run, with a restoration in place of its next trial if trials should stop or pause."""
    trials, trying = run.trials, run.task == Task.TRIAL
    trivial = trials.predicted <= 5 * tolerance(c, model, gauge)
    waits = jnp.where(trivial, 1 if model.n_unknowns <= FEW_UNKNOWNS else 0.5, 3)
    level = trials.plateau.trials >= c.patience * waits
    slow = (iterations >= _SLOW) & (model.n_unknowns <= search.SMALL)
    spent = level | slow | (trials.rejections >= _MAX_REJECTIONS)
    then = first_status(
        (spent & jnp.isinf(cauchy.norm), Status.PROJECTION_FAILED),
        (stationary | spent, Status.CONVERGED),
        (iterations >= c.max_iterations, Status.MAX_ITERATIONS),
    )
    too_loose = (trials.rejections > 0) & (
        run.at.equilibrium.relative_gap > _TOO_LOOSE * trials.gap
    )
    run = run.restoring(trying & too_loose, trials.gap, Status.RUNNING)
    return run.restoring(trying & (then != Status.RUNNING), c.gap, then)


def requested(
    c: Constants, model: Bilevel, run: Run, gauge: Gauge, for_trial: Request
) -> tuple[Run, Request]:
    """The assignment that the run's task calls for."""
    searching, again = run.task == Task.SEARCH, run.restoration
    state, x = jax.lax.cond(
        searching,
        lambda: search.propose(
            model, run.at, gauge, tolerance(c, model, gauge), run.search, searching
        ),
        lambda: (run.search, again.x),
    )
    other = Request(x, run.at.y, jnp.where(searching, c.gap, again.gap))
    return run._replace(search=state), select(run.task == Task.TRIAL, for_trial, other)


def recorded(
    model: Bilevel, result: Adjustment, run: Run, moved: Array, counts: Array, theta: Scalar
) -> Adjustment:
    """The result after a step. The merit function lets F rise, so it keeps the best point."""
    at, objective = run.at, model.reported(run.at.objective)
    offered = answer_at(result, model.problem, model.unknowns(at.x), at.equilibrium, objective)
    result = with_answer(result, moved & (objective <= result.objective), offered)
    return with_history(
        replaced(result, iterations=result.iterations + counts),
        moved,
        objective=objective,
        theta=theta,
        radius=run.trials.radius,
        assignments=result.assignments,
    )


def restored(
    c: Constants, model: Bilevel, run: Run, result: Adjustment, gauge: Gauge, tried: Assigned
) -> tuple[Run, Adjustment]:
    """After a restoration outside a trial: go on, search, end, or first restore the best point."""
    then, trials = run.restoration.then, run.trials._replace(is_restored=jnp.array(True))
    ending = then != Status.RUNNING
    # A point assigned again replaces its own earlier figures, or a best that is lower by a hair.
    hair = ending * 0.01 * tolerance(c, model, gauge)
    same = jnp.all(model.unknowns(tried.x) == unknowns_of(result))
    is_best = tried.usable & (same | (model.reported(tried.objective - hair) <= result.objective))
    result = replaced(result, objective=jnp.where(is_best, jnp.inf, result.objective))
    run = run._replace(at=tried, trials=trials)
    known = result.history.theta[result.iterations]
    theta = jnp.where(jnp.isnan(known), trials.theta, known)
    result = recorded(model, result, run, tried.usable, jnp.array(False), theta)

    claims = then == Status.CONVERGED
    best_next = ending & ~is_best & (claims | (result.relative_gap > c.gap))
    task = jnp.where(best_next, Task.RESTORE, jnp.where(claims, Task.SEARCH, Task.TRIAL))
    status = first_status((~tried.usable, tried.status), (~best_next & ~claims, then))
    best = Restoration(model.point(unknowns_of(result)), c.gap, then)
    run = run._replace(task=jnp.int32(task), restoration=best, search=run.search.afresh())
    return run, replaced(result, status=status)


def searched(
    c: Constants, model: Bilevel, run: Run, result: Adjustment, gauge: Gauge, tried: Assigned
) -> tuple[Run, Adjustment]:
    """After a probe of the search: keep a lower point, and end if the search has a verdict."""
    state, found = search.judge(model, run.at, tried, run.search)
    run = run._replace(at=jax.lax.cond(found.moves, lambda: tried, lambda: run.at), search=state)
    over = found.counts & (result.iterations >= c.max_iterations)
    result = replaced(result, objective=jnp.where(found.moves, jnp.inf, result.objective))
    theta = jnp.where(found.counts, run.trials.theta, result.history.theta[result.iterations])
    result = recorded(model, result, run, found.moves, found.counts & ~over, theta)
    status = first_status((over, Status.MAX_ITERATIONS), (True, found.status))
    return run, replaced(result, status=status, stall=found.stall)
