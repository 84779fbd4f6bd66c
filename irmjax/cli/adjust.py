"""`irmjax adjust`."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from irmjax.cli.inputs import Inputs, fingerprints, read_inputs, require
from irmjax.cli.modelling import (
    HOLD_OUT_BY,
    build_criteria,
    build_method,
    build_problem,
    build_starts,
)
from irmjax.cli.output import Output
from irmjax.cli.progress import progress_bar, show
from irmjax.cli.results import CHECKPOINT, Outcome, planned_files, publish
from irmjax.cli.session import EXIT_STOPPED_SHORT, Session
from irmjax.io.checkpoint import load_checkpoint, recorded_identity, save_checkpoint
from irmjax.io.formats import check_writable
from irmjax.problem.method import Method
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, starting_equilibrium
from irmjax.run.adjust import adjust_many
from irmjax.run.driver import Progress
from irmjax.status import Status

_SECONDS_PER_CHECKPOINT = 2.0
# Settings that a resumed run may change, since they do not alter the problem or the method.
_FREE_ON_RESUME = {
    "out",
    "quiet",
    "resume",
    "max_seconds",
    "max_iterations",
    "chunk",
    "distributed",
    "demand_format",
    "period_hours",
    "uncertainty",
    "acceptance",
}


class Finished(NamedTuple):
    code: int
    problem: Problem
    outcome: Outcome


def run(session: Session) -> int:
    require(session.settings, "network", "demand", "counts")
    return adjust_inputs(session, read_inputs(session.settings)).code


def adjust_inputs(session: Session, inputs: Inputs) -> Finished:
    s = session.settings
    hold_out_by = recorded_identity(s.out / CHECKPOINT)["hold_out_by"] if s.resume else HOLD_OUT_BY
    method, criteria = build_method(s), build_criteria(s)
    problem = build_problem(s, inputs, hold_out_by)
    method.check(problem)
    starts, matrix_format = build_starts(s, problem), s.demand_format or inputs.matrix.format
    output = Output(session, planned_files(s, matrix_format))
    check_writable(output.folder, matrix_format, list(problem.prior.zone_ids))
    identity = dict.fromkeys(("objective", "start_points", "irm")) | s.recorded() | fingerprints(s)
    identity = {name: value for name, value in identity.items() if name not in _FREE_ON_RESUME}
    identity["hold_out_by"] = hold_out_by
    earlier = load_checkpoint(output.folder / CHECKPOINT, identity) if s.resume else None
    output.create()
    session.catch_signals()

    began = time.perf_counter()
    with _Watcher(session, problem, method, len(starts), identity) as watcher:
        found = adjust_many(
            problem, starts, method, chunk=s.chunk, callback=watcher, resume=earlier
        )
    compile_seconds = watcher.latest.compile_seconds if watcher.latest else 0.0
    seconds = compile_seconds, time.perf_counter() - began - compile_seconds
    outcome = Outcome(found, watcher.before, watcher.stopped_by, seconds)
    if not session.leads:
        return Finished(0 if outcome.status.converged else EXIT_STOPPED_SHORT, problem, outcome)
    watcher.save()
    if outcome.before is None and np.isfinite(found.best.objective):
        outcome = outcome._replace(before=starting_equilibrium(problem))
    return Finished(
        publish(session, output, problem, inputs.matrix, matrix_format, outcome, criteria),
        problem,
        outcome,
    )


class _Watcher:
    """The run's callback: shows progress, saves checkpoints, and passes on a request to stop."""

    def __init__(
        self,
        session: Session,
        problem: Problem,
        method: Method,
        n_starts: int,
        identity: dict[str, Any],
    ) -> None:
        self._session, self._identity, self._prior = (
            session,
            identity,
            np.asarray(problem.prior.trips),
        )
        self._bar = progress_bar(
            session,
            *((method.max_iterations, "iterations") if n_starts == 1 else (n_starts, "starts")),
        )
        self._next_save = time.monotonic()
        self.latest: Progress | None = None
        self.before: Adjustment | None = None
        self.stopped_by: Status | None = None

    def __enter__(self) -> "_Watcher":
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()

    def __call__(self, progress: Progress) -> Status | None:
        self.latest, results = progress, progress.results
        # A run from the prior assigns it first, which saves the report an assignment.
        if (
            self.before is None
            and np.isfinite(results.objective[0])
            and (results.demand[0] == self._prior).all()
        ):
            self.before = jax.tree.map(lambda x: x[0].copy(), results)
        done = (
            results.iterations[0]
            if len(results.status) == 1
            else (results.status != Status.RUNNING).sum()
        )
        show(self._bar, "adjusting", int(done), f"best objective {results.objective.min():.6g}")
        if (now := time.monotonic()) >= self._next_save:
            self.save()
            self._next_save = now + max(_SECONDS_PER_CHECKPOINT, 20 * (time.monotonic() - now))
        self.stopped_by = self.stopped_by or self._session.reason_to_stop()
        return self.stopped_by

    def save(self) -> None:
        if self.latest and self._session.leads:
            save_checkpoint(self._session.settings.out / CHECKPOINT, self.latest, self._identity)
