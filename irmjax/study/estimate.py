"""`irmjax estimate`."""

import contextlib
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from irmjax.estimation.answer import prior_traffic
from irmjax.estimation.estimate import Procedure, SavedProgress
from irmjax.estimation.model import IRM_SETTINGS, STRATEGIES, suited
from irmjax.estimation.model_space import ModelSpace, fixed_choices
from irmjax.estimation.parallel import Watch
from irmjax.estimation.validation import FOLDS
from irmjax.io.faults import note
from irmjax.numerics.arrays import replaced
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.result import objective_of, traffic_of
from irmjax.run.adjust import MultiStart
from irmjax.settings.fields import Settings
from irmjax.status import Status
from irmjax.study.adjust import solve
from irmjax.study.adjustment_files import Outcome, Publisher
from irmjax.study.config import MODEL, CommandSettings, read_config, settings_for
from irmjax.study.estimate_files import FILES, frame_files, write_estimate, write_model
from irmjax.study.inputs import Inputs, require
from irmjax.study.job import Job
from irmjax.study.modelling import build_method, given_problem, given_spreads, stated_model
from irmjax.study.output import Results
from irmjax.study.reading import read_inputs
from irmjax.study.resuming import Checkpointer


class _Stopped(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


def run(job: Job) -> Results:
    require(job.settings, "network", "demand", "counts")
    return estimate_inputs(job, read_inputs(job.settings))


def estimate_inputs(job: Job, inputs: Inputs) -> Results:
    s = job.settings = _for_estimate(job.settings)
    checkpointer, method = Checkpointer(job, "estimate"), build_method(s)
    fixed = fixed_choices(s.equilibrium, s.logit_scale, given_spreads(s))
    space = ModelSpace(given_problem(s, inputs, checkpointer.hold_out_by), fixed, s.seed)
    procedure = Procedure(space, method, checkpointer.done)
    publisher = Publisher(job, inputs, [*FILES, *frame_files(s).values()])
    if checkpointer.progress and not checkpointer.done.model:
        _adopt_earlier_model(s, checkpointer.done)

    began = time.perf_counter()
    try:
        with _watched(job, checkpointer, "assigning the prior") as watch:
            problem = procedure.chosen_problem(watch)
    except _Stopped as stop:
        outcome = _at_the_prior(space, stop.status, time.perf_counter() - began)
        publisher.write_answer(space.given, outcome)
        return publisher.finish(space.given, outcome)
    write_model(publisher.output, s, procedure.model)

    method = suited(method, problem)
    outcome = solve(job, problem, method, np.asarray(problem.start)[None], checkpointer)
    before, result = prior_traffic(problem, space.baseline().equilibrium), outcome.found.best
    outcome = _timed(outcome._replace(before=before), began)
    publisher.write_answer(problem, outcome)
    try:
        if not outcome.stopped_by:
            with _watched(job, checkpointer, "validating") as watch:
                procedure.assess(result, watch)
    except _Stopped as stop:
        outcome = outcome._replace(stopped_by=stop.status, unfinished=True)
    found, outcome = procedure.estimate(problem, result), _timed(outcome, began)
    write_estimate(publisher, found)
    return publisher.finish(problem, outcome, found)


def _timed(outcome: Outcome, began: float) -> Outcome:
    compiling = outcome.seconds[0]
    return outcome._replace(seconds=(compiling, time.perf_counter() - began - compiling))


def _adopt_earlier_model(s: CommandSettings, done: SavedProgress) -> None:
    """A checkpoint from before version 6 goes on with the model that its run had chosen."""
    path = s.out / MODEL
    done.model = model = stated_model(settings_for("adjust", path, read_config(path), {}))
    done.fold_models = dict.fromkeys(range(FOLDS), model)
    note(
        path,
        "an earlier release chose this model from all the counts, so its validation may flatter it",
    )


def _for_estimate(s: CommandSettings) -> CommandSettings:
    """Without what only other commands use, and with the method's looser tolerances."""
    others = {name: x.default for name, x in Settings.model_fields.items() if not s.applies(name)}
    given = s.given.union(*(period.model_fields_set for period in s.periods))
    if unused := sorted(given & others.keys()):
        note(
            s.origin, f"estimate chooses its own model, so these are not used: {', '.join(unused)}"
        )
    return s.replaced(
        **others,
        equilibrium=s.equilibrium if "equilibrium" in s.given else None,
        periods=[period.model_copy(update={"prior_factor": None}) for period in s.periods],
        irm=IRM_SETTINGS | STRATEGIES | s.irm,
    )


@contextlib.contextmanager
def _watched(job: Job, checkpointer: Checkpointer, first: str) -> Iterator[Watch]:
    with job.monitor.phase(first, 1) as show:

        def watch(doing: str, done: int, total: int) -> None:
            show(doing, done, total, "")
            checkpointer.save_if_due()
            if status := job.reason_to_stop():
                raise _Stopped(status)

        try:
            yield watch
        finally:
            checkpointer.save()
        show("done", 0, 0, "")


def _at_the_prior(space: ModelSpace, status: Status, seconds: float) -> Outcome:
    """All that a run has to show if it is stopped before it has a model."""
    given, before = space.given, space.baseline().equilibrium
    objective = jnp.array(objective_of(given, traffic_of(given, before)))
    model = Bilevel(given)
    x = model.point(given.start)
    result = model.answer_at(model.blank_result(x, 0), x, before, objective)
    result = replaced(result, status=jnp.int32(status), assignments=jnp.int32(1))
    found = MultiStart(jax.tree.map(lambda x: np.asarray(x)[None], result), jnp.array([-1]), 0)
    return Outcome(found, before, status, (0.0, seconds))
