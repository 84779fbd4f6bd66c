"""The report: one self-contained HTML file."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.analysis.acceptance import COUNT_TOPICS, Criteria, Verdict, assess_traffic
from irmjax.analysis.diagnosis import Finding
from irmjax.analysis.uncertainty import Uncertainty
from irmjax.estimation.estimate import Estimate
from irmjax.io.files import write_text
from irmjax.problem.observations import COUNT_KINDS
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, objective_of, starting_equilibrium, traffic_of
from irmjax.problem.traffic import Traffic
from irmjax.report import markup, plots
from irmjax.report.estimate import chosen_model, on_unseen_counts, validation
from irmjax.report.map import SCRIPT, interactive_map
from irmjax.report.worst import worst_observations
from irmjax.run.adjust import MultiStart
from irmjax.status import Status

_LISTED = 15
_FIT_TOPICS = *COUNT_TOPICS, "Screenlines", "Journey times"


def write_report(
    path: Any,
    problem: Problem,
    result: Adjustment | MultiStart | Estimate,
    *,
    before: Any = None,
    criteria: Criteria | None = None,
    uncertainty: Uncertainty | None = None,
    findings: Sequence[Finding] | None = None,
    notes: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> None:
    """`before` is the prior's equilibrium; it is computed if not given.

    An `Estimate` brings its own, and its own problem, which stands in for `problem`.
    """
    estimate, criteria = result if isinstance(result, Estimate) else None, criteria or Criteria()
    if isinstance(result, Estimate):
        problem, before, result = result.problem, before or result.before, result.result
    best = result.best if isinstance(result, MultiStart) else result
    solved = bool(np.isfinite(best.objective))
    parts = [markup.banners(_headlines(best, []))]
    if solved:
        before = starting_equilibrium(problem) if before is None else before
        parts = [*_results(problem, best, before, criteria, estimate)]
    if solved and isinstance(result, MultiStart):
        parts += _starts(result)
    if uncertainty is not None:
        parts += _uncertainty(problem, best, uncertainty)
    if findings is not None:
        rows = [(f.kind, f.size, f.message) for f in findings[: 3 * _LISTED]]
        parts += [
            markup.heading("Doubtful observations"),
            markup.paragraph(f"{len(findings)} found."),
            markup.table(["Kind", "Standard deviations", "What"], rows),
        ]
    if notes:
        parts += [markup.heading("Notes on the inputs"), markup.bullets(notes)]
    if settings:
        parts += [
            markup.heading("Settings"),
            markup.table(
                ["Setting", "Value"], [(key, str(value)) for key, value in settings.items()]
            ),
        ]
    write_text(Path(path), markup.page("Matrix adjustment report", parts, SCRIPT))


def _headlines(
    result: Adjustment, verdicts: list[Verdict]
) -> Iterator[tuple[bool | None, str, str]]:
    status = Status(int(result.status))
    reason = result.message.partition(": ")[2] or "the optimality test is met"
    title = "Converged" if status.converged else "Not converged"
    yield status.converged, title, f"After {int(result.iterations)} iterations: {reason}."
    for is_fit, subject in (True, "Fit to counts"), (False, "Change to the matrix"):
        own = [v for v in verdicts if (v.topic in _FIT_TOPICS) == is_fit and v.passed is not None]
        failed = list(dict.fromkeys(v.topic.lower() for v in own if not v.passed))
        if failed:
            yield False, f"{subject}: not acceptable", f"Outside the limits: {', '.join(failed)}."
        elif own:
            yield True, f"{subject}: acceptable", f"{len(own)} of {len(own)} tests pass."


def _results(
    problem: Problem, result: Adjustment, before: Any, criteria: Criteria, estimate: Estimate | None
) -> Iterator[str]:
    prior = traffic_of(problem, before)
    earlier, verdicts = (assess_traffic(problem, x, criteria) for x in (prior, result.traffic))
    yield markup.banners(on_unseen_counts(problem, prior, result.traffic, estimate))
    yield markup.banners(_headlines(result, verdicts))
    overview = [
        ("Objective", objective_of(problem, prior), float(result.objective)),
        *(_trips(problem, prior, result, name) for name in (None, *problem.prior.class_names)),
    ]
    yield markup.table(["", "Before", "After"], overview)
    yield from validation(estimate) if estimate else ()
    if any(seen.kind in COUNT_KINDS for seen in problem.observations):
        yield markup.heading("Modelled against counted")
        yield markup.image(
            plots.fit(problem, result, before, criteria),
            "Modelled against counted flows, before and after",
        )
    yield markup.heading("Acceptance tests")
    rows = [
        (new.topic, new.name, new.limit, old.value, old.passed, new.value, new.passed)
        for old, new in zip(earlier, verdicts, strict=True)
    ]
    topics = [topic for topic, *_ in rows]
    rows.sort(key=lambda row: (row[0] not in _FIT_TOPICS, topics.index(row[0])))
    yield markup.table(["Subject", "Test", "Limit", "Before", "", "After", ""], rows)
    yield markup.paragraph(
        f"GEH is on hourly flows, from a period of {criteria.period_hours:g} h. Default limits follow UK TAG unit M3.1 as "
        "reported second-hand. A large change to the matrix means that the prior and the counts disagree."
    )
    if drawing := interactive_map(problem, result, criteria):
        yield from (markup.heading("Map"), drawing)
    yield from chosen_model(estimate) if estimate else ()
    yield markup.heading("Convergence")
    yield markup.image(
        plots.convergence(result), "The objective and the method's measures by iteration"
    )
    yield markup.paragraph(
        f"{int(result.assignments)} assignments; the final one has a relative gap of {max(float(result.relative_gap), 0):.1e}."
    )
    yield from worst_observations(problem, prior, result.traffic, criteria)
    yield markup.heading("Change to the matrix")
    yield markup.image(
        plots.matrix_change(problem, result), "Cells and trip lengths, before and after"
    )


def _trips(problem: Problem, before: Traffic, after: Adjustment, name: str | None) -> tuple:
    own = np.asarray(problem.prior.in_class(name))
    totals = (float(np.asarray(traffic.demand)[own].sum()) for traffic in (before, after))
    return f"Trips ({name})" if name else "Trips", *totals


def _starts(starts: MultiStart) -> Iterator[str]:
    group = np.asarray(starts.group)
    yield markup.heading("Spread over starts")
    yield markup.paragraph(
        f"{(group >= 0).sum():,} of {len(group):,} starts converged, to {group.max() + 1:,} distinct end point(s). The best is reported."
    )
    yield markup.image(plots.spread_over_starts(starts), "The final objective of each start")


def _uncertainty(problem: Problem, result: Adjustment, uncertainty: Uncertainty) -> Iterator[str]:
    yield markup.heading("Uncertainty")
    yield markup.image(
        plots.uncertainty(result, uncertainty), "Standard errors of cells and link flows"
    )
    yield markup.paragraph("Where more counts would help most, in order:")
    flow = np.asarray(result.flow)
    rows = [
        (
            problem.network.link_name(s.link),
            float(flow[s.link]),
            float(uncertainty.link_error[s.link]),
            100 * s.variance_removed,
        )
        for s in uncertainty.suggest_counts()
    ]
    yield markup.table(["Link", "Flow", "Standard error", "% of cell variance removed"], rows)
