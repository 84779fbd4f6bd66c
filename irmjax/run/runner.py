"""Running starts to their end: the callback, stopping early, and growing or renewing their routes.

If the lower level has fixed routes, all members that run together share one set of them. Each
result names its set by its `route_costs`.
"""

import time
from contextlib import AbstractContextManager
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Int
from threadpoolctl import ThreadpoolController

from irmjax.equilibrium.assign import MAX_GROWTHS
from irmjax.equilibrium.assignment import Assignment
from irmjax.numerics.arrays import indices
from irmjax.problem.method import Method
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, unknowns_of
from irmjax.run.batch import Batch
from irmjax.run.devices import agreed, connect, from_first, n_workers, require_same_shapes
from irmjax.run.lanes import ALL_STEPS, Lanes, SingleStart, TooLarge
from irmjax.run.plan import is_tiny, plan_of
from irmjax.run.progress import Callback, Progress, fresh_progress
from irmjax.staging.stages import compile_seconds, peak_bytes
from irmjax.status import WANT_ROUTES, Status

_SECONDS_PER_CALLBACK, _FASTEST_GROWTH = 0.25, 4
# Finished lanes take new starts once fewer than this share are at work.
_LEAST_BUSY = 0.85
_NEED_ROUTES = Status.OUT_OF_CAPACITY, *WANT_ROUTES


def run_to_end(
    batch: Batch, progress: Progress, chunk: int | None, callback: Callback | None
) -> None:
    """Run every unfinished start to its end, updating `progress` in place."""
    status = progress.results.status
    callback = callback and _wrapped(callback)
    if len(status) > 1:
        connect()
    renewals = np.zeros(len(status), int)
    while True:
        batch, stop = _run_with_room(on_shared_routes(batch, progress), progress, chunk, callback)
        stale = np.flatnonzero((status == Status.STALE_ROUTES) & (renewals < MAX_GROWTHS))
        if stop != Status.RUNNING:
            status[np.isin(status, [Status.RUNNING, Status.STALE_ROUTES, *_NEED_ROUTES])] = stop
        if stop != Status.RUNNING or not len(stale):
            return
        renewals[stale[0]] += 1
        _renew_routes(batch, progress, stale)


def _run_with_room(
    batch: Batch, progress: Progress, chunk: int | None, callback: Callback | None
) -> tuple[Batch, int]:
    """Run the pending starts, and again with a larger store or pool for those that need one."""
    status, stop = progress.results.status, int(Status.RUNNING)
    for growth in range(MAX_GROWTHS + 1):
        short_of_routes = np.flatnonzero(np.isin(status, WANT_ROUTES))
        if growth and (status == Status.OUT_OF_CAPACITY).any():
            batch = batch.with_more_room()
        status[np.isin(status, _NEED_ROUTES)] = Status.RUNNING
        if stop != Status.RUNNING or not (status == Status.RUNNING).any():
            break
        with one_blas_thread():
            batch = batch.with_pool(short_of_routes, progress.iterates, in_job=len(status) > 1)
            stop = _run_pending(batch, progress, chunk, callback)
    return batch, stop


def compile_ahead(problem: Problem, method: Method, starts: np.ndarray) -> int:
    """Compile what a batch of these starts will run, without running it. Returns its lanes."""
    batch = Batch(lambda _: problem, None, method).with_pool(np.zeros(0, int), starts)
    progress = fresh_progress(batch.shared.model, batch.shared.method, starts)
    plan = plan_of(batch, len(starts), None)
    while True:
        try:
            peak_bytes(partial(Lanes, batch, progress, np.arange(plan.size) % len(starts), plan))
            return plan.size
        except TooLarge as error:
            plan = plan.scaled(error.fitting_share)


def one_blas_thread() -> AbstractContextManager:
    """Idle BLAS threads spin, and take the cores from XLA and from Python."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls its LAPACK, which must be loaded to be found

    return ThreadpoolController()


def _wrapped(callback: Callback) -> Callback:
    """It sees the time spent compiling, and its request to stop also holds for later lanes."""
    stop, compiled_before = None, compile_seconds()

    def asked(progress: Progress) -> Status | None:
        nonlocal stop
        progress.compile_seconds = compile_seconds() - compiled_before
        stop = callback(progress) or stop
        return stop

    return asked


def _first_members(status: Any, size: int) -> np.ndarray:
    """Pending starts, dealt out to the workers in turn. Spare lanes hold finished ones if possible."""
    pending = np.flatnonzero(status == Status.RUNNING)
    finished = np.flatnonzero(status != Status.RUNNING)
    spare = np.resize(finished if len(finished) else pending, size)
    members = np.concatenate([pending, spare])[:size]
    return members.reshape(-1, n_workers(size)).T.ravel()


def _run_pending(
    batch: Batch, progress: Progress, chunk: int | None, callback: Callback | None
) -> int:
    """Returns the status that the callback stopped the starts with, or RUNNING."""
    status = progress.results.status
    if len(status) == 1:
        method, model, _ = batch.shared
        return _run_lanes(SingleStart(method, model, progress), 0, progress, callback)

    require_same_shapes((batch.shared, batch.draws, progress.results))
    # The size does not follow the starts that are left, so later passes reuse the code.
    plan = plan_of(batch, len(status), chunk)
    # A tiny problem's starts all end within a few steps, sooner than a refill would pay.
    busy_share = _LEAST_BUSY if plan.lockstep and not is_tiny(batch.first) else 0
    while True:
        try:
            lanes = Lanes(batch, progress, _first_members(status, plan.size), plan)
            return _run_lanes(lanes, busy_share, progress, callback)
        except TooLarge as error:
            # Starts that were under way go on from their last iterates, as after a stop.
            plan, lanes = plan.scaled(error.fitting_share), None


def _run_lanes(lanes: Any, busy_share: float, progress: Progress, callback: Callback | None) -> int:
    """Advance and refill the lanes until no start is left, or the callback stops them."""
    status, size = progress.results.status, len(lanes.members)
    waiting = np.flatnonzero(status == Status.RUNNING)[size:]
    steps, stop = 1 if callback else ALL_STEPS, int(Status.RUNNING)
    while True:
        refills = len(waiting) > 0 and stop == Status.RUNNING
        fewest = int(busy_share * size / n_workers(size)) * refills
        began = time.perf_counter() - compile_seconds()
        lanes.advance(steps, stop, fewest)
        seconds = time.perf_counter() - compile_seconds() - began
        if callback:
            stop = max(stop, callback(progress) or Status.RUNNING)
            steps = max(1, int(steps * min(_SECONDS_PER_CALLBACK / seconds, _FASTEST_GROWTH)))
            stop, steps = lanes.agreed(stop, min(steps, ALL_STEPS))
        idle = np.flatnonzero(status[lanes.members] != Status.RUNNING)
        if refills and stop == Status.RUNNING and len(idle) >= (1 if fewest else size):
            lanes.refill(idle[: len(waiting)], waiting[: len(idle)])
            waiting = waiting[len(idle) :]
        elif len(idle) == size:
            return stop


def on_shared_routes(batch: Batch, progress: Progress) -> Batch:
    """The batch on the routes of its first running member, which the other running ones then take."""
    results = progress.results
    running = np.flatnonzero(results.status == Status.RUNNING)
    if results.route_costs is None or not len(running):
        return batch
    route_costs = results.route_costs[running[0]].copy()
    route_costs = np.asarray(from_first(route_costs)) if len(results.status) > 1 else route_costs
    others = [k for k in running if not np.array_equal(results.route_costs[k], route_costs)]
    _switch_routes(progress, others, route_costs)
    return batch.with_fixed_routes(route_costs)


def _renew_routes(batch: Batch, progress: Progress, stale: Int[np.ndarray, " members"]) -> None:
    """Set the first stale member running, on routes for its answer; and any others that those suit."""
    problem, answer = batch.problem(stale[0]), _result_of(progress, stale[0])
    route_costs = problem.equilibrium.route_costs_for(*problem.inputs(unknowns_of(answer)))
    renewed = batch.with_fixed_routes(route_costs)
    unsuited = [_is_stale(renewed.problem(k), _result_of(progress, k)) for k in stale[1:]]
    members = np.delete(stale, 1 + np.flatnonzero(agreed(*unsuited) if unsuited else []))
    for member in members:
        progress.iterates[member] = unknowns_of(_result_of(progress, member))
    progress.results.status[members] = Status.RUNNING
    _switch_routes(progress, members.tolist(), route_costs)


def _switch_routes(progress: Progress, members: list, route_costs: Any) -> None:
    """An objective reached on other routes cannot be compared with those to come."""
    progress.results.route_costs[members] = route_costs
    progress.results.objective[members] = np.inf


def _result_of(progress: Progress, member: int) -> Adjustment:
    return jax.tree.map(lambda rows: rows[member], progress.results)


def _is_stale(problem: Problem, answer: Adjustment) -> bool:
    x = unknowns_of(answer)
    at = Assignment.of(problem.equilibrium_at(x), *problem.inputs(x))
    return bool(at.unless_stale(indices(Status.CONVERGED), answer.cost) == Status.STALE_ROUTES)
