"""`irmjax score`."""

from dataclasses import replace
from typing import Any

import numpy as np

from irmjax.analysis.acceptance import Criteria, fit_to_counts
from irmjax.analysis.plausibility import misfits
from irmjax.errors import InputError
from irmjax.io.faults import note
from irmjax.problem.observations import with_route_sums_of
from irmjax.problem.traffic import Traffic
from irmjax.report.score import Scored, write_score
from irmjax.status import Status
from irmjax.study.assign import assign_files, assign_inputs
from irmjax.study.fit_files import (
    FIT_FILES,
    map_files,
    write_breakdown,
    write_fits,
    write_map,
    write_matches,
)
from irmjax.study.folders import Folder, folders_of, in_every_folder
from irmjax.study.inputs import Inputs, require
from irmjax.study.job import Job
from irmjax.study.modelling import build_criteria
from irmjax.study.output import REPORT, Output, Results
from irmjax.study.periods import period_settings
from irmjax.study.reading import read_inputs


def run(job: Job) -> Results:
    s = job.settings
    require(s, "network", "counts")
    if not s.flows:
        require(s, "demand", alternative="--flows")
    elif len(period_settings(s)) > 1:
        raise InputError("--flows are of one period: choose it with --period")
    criteria, inputs = build_criteria(s), read_inputs(s)
    files = [REPORT, *FIT_FILES, *(map_files(s, inputs) if s.flows else assign_files(s, inputs))]
    job.reserve(in_every_folder(inputs, files))
    return (_score_flows if s.flows else _score_matrix)(job, Output(job), inputs, criteria)


def _score_flows(job: Job, output: Output, inputs: Inputs, criteria: Criteria) -> Results:
    s, given = job.settings, inputs.flows
    assert given is not None
    if inputs.demand:
        note("--flows", "these flows are scored, so the matrix is not assigned")
    traffic, message = given.traffic, f"the flows are from {s.flows}"
    scored = Scored(
        inputs.network,
        inputs.observations,
        traffic,
        replace(criteria, period_hours=inputs.hours or 1),
        given.by_class,
    )
    vehicles = np.sum(traffic.class_flow, axis=0) if inputs.network.class_names else traffic.flow  # type: ignore[arg-type]
    write_map(output, s, inputs, inputs, {"model": traffic}, {"flow": vehicles})
    folders = [Folder(output, inputs, np.zeros(0, int))]
    figures = _write(
        job,
        output,
        folders,
        inputs,
        traffic,
        [scored],
        (None, "Flows of another model", f"They are from {s.flows}."),
    )
    return Results(job, output.summary(Status.CONVERGED, (0.0, 0.0), message, **figures))


def _score_matrix(job: Job, output: Output, inputs: Inputs, criteria: Criteria) -> Results:
    inputs.network = with_route_sums_of(inputs.network, inputs.observations)
    folders = folders_of(job, inputs)
    assigned = assign_inputs(job, folders, inputs)
    each = [
        Scored(
            own.network, own.observations, traffic, replace(criteria, period_hours=own.hours or 1)
        )
        for (_, own, _), traffic in zip(folders, assigned.each, strict=True)
    ]
    status, figures = assigned.status, assigned.figures
    title = "Assigned to equilibrium" if status.converged else "The assignment has not converged"
    origin = status.converged, title, f"The relative gap is {max(figures['relative_gap'], 0):.1e}."
    if np.isfinite(assigned.traffic.flows).all():
        for doubt in (x for scored in each for x in misfits(scored, scored.traffic)):
            note("the inputs", doubt.replace("the prior", "the matrix"))
        figures |= _write(job, output, folders, inputs, assigned.traffic, each, origin)
    return Results(job, output.summary(status, assigned.seconds, **figures), assigned.equilibrium)


def _write(
    job: Job,
    output: Output,
    folders: list[Folder],
    inputs: Inputs,
    traffic: Traffic,
    each: list[Scored],
    origin: Any,
) -> dict[str, Any]:
    """The tables, the report and the closing lines. Returns the figures for the summary."""
    periods = dict(zip(inputs.periods or [""], each, strict=True))
    write_fits(output, folders, inputs, {"model": traffic}, [x.criteria.period_hours for x in each])
    write_matches(output, inputs)
    figures = {}
    for folder, (name, scored) in zip(folders, periods.items(), strict=True):
        write_breakdown(
            folder.output, scored, {"model": scored.traffic}, scored.criteria, scored.by_class
        )
        figures[name] = {"fit": {"model": fit_to_counts(scored, scored.traffic, scored.criteria)}}
        for test in scored.tests:
            outcome = {True: "pass", False: "fail", None: ""}[test.passed]
            limit = f" ({outcome}: {test.limit})" * bool(outcome)
            job.say(
                f"{name}{name and ', '}{test.topic.lower()}, {test.name}: {test.value:.1f}{limit}"
            )
    output.report(write_score, origin, periods)
    return figures.get("") or {"periods": figures}
