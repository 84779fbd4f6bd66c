"""Writing and printing the results of an adjustment."""

import math
from typing import Any, NamedTuple

import numpy as np

from irmjax.analysis.acceptance import Criteria, geh
from irmjax.analysis.diagnosis import Finding, diagnose
from irmjax.analysis.uncertainty import Uncertainty
from irmjax.cli.config import Settings
from irmjax.cli.output import BASIC_FILES, Output
from irmjax.cli.session import Session
from irmjax.errors import InputError
from irmjax.io.api import link_rows
from irmjax.io.cells import CellData, cell_rows
from irmjax.io.faults import note
from irmjax.io.formats import MATRIX_FILES, write_matrix
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, objective_of, traffic_of
from irmjax.report.page import write_report
from irmjax.run.adjust import MultiStart
from irmjax.status import Status

CHECKPOINT = "checkpoint.npz"
_UNCERTAINTY_FILES = (
    "demand_errors.csv",
    "flow_errors.csv",
    "suggested_counts.csv",
    "doubtful_counts.csv",
)
_STARTS_PRINTED = 10


class Outcome(NamedTuple):
    """`before` is the prior's equilibrium, and `seconds` the compile and solve times."""

    found: MultiStart
    before: Any
    stopped_by: Status | None
    seconds: tuple[float, float]

    @property
    def status(self) -> Status:
        """The best start's, unless some starts were cut short."""
        statuses = np.asarray(self.found.results.status)
        cut = statuses[np.isin(statuses, [Status.INTERRUPTED, Status.TIME_LIMIT])]
        return Status(int(cut[0] if len(cut) else statuses[self.found.best_start]))


def planned_files(settings: Settings, matrix_format: str) -> list[str]:
    always = [*BASIC_FILES, CHECKPOINT, "report.html", "starts.csv", "history.csv", "fit.csv"]
    return [
        *always,
        MATRIX_FILES[matrix_format],
        *(_UNCERTAINTY_FILES if settings.uncertainty else ()),
    ]


def publish(
    session: Session,
    output: Output,
    problem: Problem,
    matrix: CellData,
    matrix_format: str,
    outcome: Outcome,
    criteria: Criteria,
) -> int:
    """Write everything, the matrix first; return the exit code."""
    found, best, status = outcome.found, outcome.found.best, outcome.status
    demand = problem.prior.with_trips(best.demand)
    output.traffic(problem.network, demand, best)
    if matrix_format != "csv":
        write_matrix(
            output.path(MATRIX_FILES[matrix_format]),
            demand,
            matrix_format,
            matrix.zones,
            **matrix.names,
        )
    starts = _write_runs(output, found)
    _write_fit(output, problem, best, criteria)
    figures = {
        "objective": float(best.objective),
        "iterations": int(best.iterations),
        "assignments": int(best.assignments),
        "relative_gap": float(best.relative_gap),
    }
    if outcome.before is not None:
        figures["prior_objective"] = objective_of(problem, traffic_of(problem, outcome.before))
    message = best.message if status == best.status else status.message
    output.summary(
        status, *outcome.seconds, message, **figures
    )  # now, in case the analysis is killed

    uncertainty, findings = None, None
    if session.settings.uncertainty and math.isfinite(best.objective) and not outcome.stopped_by:
        try:
            uncertainty, findings = _write_uncertainty(output, problem, best)
        except InputError as error:
            note("--uncertainty", str(error))
    shown = {
        name: value
        for name, value in session.settings.recorded().items()
        if value is not None and value is not False
    }
    write_report(
        output.path("report.html"),
        problem,
        found if len(starts) > 1 else best,
        before=outcome.before,
        criteria=criteria,
        uncertainty=uncertainty,
        findings=findings,
        notes=session.notes,
        settings=shown,
    )
    if 1 < len(starts) <= _STARTS_PRINTED:
        for (start, word, iterations, objective, _), trips in zip(
            starts, np.asarray(found.results.demand), strict=True
        ):
            ending = f", demand {np.round(trips, 6).tolist()}" if len(trips) <= 4 else ""
            print(
                f"start {start}: {word} after {iterations} iterations, objective {objective:.6g}{ending}"
            )
    print(message)
    print(
        f"objective {figures.get('prior_objective', math.nan):.6g} at the prior, {figures['objective']:.6g} after {figures['iterations']} iterations"
    )
    print(f"results are in {output.folder}; open {output.folder / 'report.html'}")
    return output.summary(status, *outcome.seconds, message, **figures)


def _write_runs(output: Output, found: MultiStart) -> list[tuple[Any, ...]]:
    results = found.results
    columns = (
        np.asarray(x).tolist()
        for x in (results.status, results.iterations, results.objective, found.group)
    )
    starts = [
        (at, Status(status).name.lower(), *rest)
        for at, (status, *rest) in enumerate(zip(*columns, strict=True))
    ]
    output.table("starts.csv", ["start", "status", "iterations", "objective", "group"], starts)
    history = vars(results.history)
    table = np.stack(list(history.values()), axis=-1)
    reached = np.argwhere(~np.isnan(history["objective"])).tolist()
    rows = (
        [*at, *("" if math.isnan(x) else x for x in table[tuple(at)].tolist())] for at in reached
    )
    output.table("history.csv", ["start", "iteration", *history], rows)
    return starts


def _write_fit(output: Output, problem: Problem, result: Adjustment, criteria: Criteria) -> None:
    rows = []
    for seen in problem.observations:
        observed, modelled = np.asarray(seen.observed), np.asarray(seen.modelled(result.traffic))
        score = (
            geh(modelled, observed, criteria.period_hours).tolist()
            if seen.source == "flow"
            else [""] * len(observed)
        )
        columns = (
            np.asarray(x).tolist()
            for x in (observed, modelled, seen.spread, seen.ceiling, seen.held_out)
        )
        rows += [
            (seen.kind, seen.name(at), *row)
            for at, row in enumerate(zip(*columns, score, strict=True))
        ]
    output.table(
        "fit.csv",
        ["kind", "name", "observed", "modelled", "spread", "ceiling", "held_out", "geh"],
        rows,
    )


def _write_uncertainty(
    output: Output, problem: Problem, result: Adjustment
) -> tuple[Uncertainty, list[Finding]]:
    network, (cells, flows, suggested, doubtful) = problem.network, _UNCERTAINTY_FILES
    findings = diagnose(problem, result)
    output.table(
        doubtful,
        ["kind", "standard_deviations", "message"],
        [(f.kind, f.size, f.message) for f in findings],
    )
    errors = Uncertainty(problem, result)
    output.table(
        cells,
        ["origin", "destination", "demand", "standard_error"],
        cell_rows(problem.prior, result.demand, errors.cell_error),
    )
    output.table(
        flows,
        ["from_node", "to_node", "flow", "standard_error"],
        link_rows(network, result.flow, errors.link_error),
    )
    rows = [
        (network.link_ids[link], network.from_node[link], network.to_node[link], share)
        for link, share in errors.suggest_counts()
    ]
    output.table(suggested, ["link_id", "from_node", "to_node", "variance_removed"], rows)
    return errors, findings
