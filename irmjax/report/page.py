"""The report: one self-contained HTML file."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.analysis.acceptance import Criteria, assess_traffic
from irmjax.analysis.diagnosis import Finding, dominant_observation
from irmjax.analysis.uncertainty import Uncertainty
from irmjax.estimation.answer import Estimate, prior_traffic
from irmjax.io.files import write_text
from irmjax.network.joined import scenario_names
from irmjax.problem.apart import parts_of
from irmjax.problem.constraints import constraint_values, end_to_end
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, objective_of, starting_equilibrium, traffic_of
from irmjax.problem.traffic import Traffic
from irmjax.problem.unknowns import flat
from irmjax.report import markup, plots
from irmjax.report.estimate import (
    chosen_model,
    of_links_and_cells,
    on_unseen_counts,
    validation_sections,
)
from irmjax.report.fit import Tests, fit_sections, headline, worst_observations
from irmjax.report.map import SCRIPT
from irmjax.report.markup import LISTED, Banner
from irmjax.report.periods import (
    PERIOD_COLUMNS,
    compared_traffic,
    period_figures,
    period_table,
    sums_over_periods,
)
from irmjax.run.adjust import MultiStart
from irmjax.status import Status

_TITLES = {"prior": "Before", "model": "After", "as_coded": "As coded"}


def write_report(
    path: Any,
    problem: Problem,
    result: Adjustment | MultiStart | Estimate,
    *,
    before: Any = None,
    criteria: Criteria | Mapping[str, Criteria] | None = None,
    uncertainty: Uncertainty | None = None,
    findings: Sequence[Finding] | None = None,
    notes: Sequence[str] = (),
    settings: Mapping[str, Any] | None = None,
) -> None:
    """`before` is the prior's equilibrium; it is computed if not given.

    An `Estimate` brings its own, and its own problem, which stands in for `problem`.
    On `Scenarios`, `criteria` may be a dict by their names.
    """
    estimate = None
    if isinstance(result, Estimate):
        before = before or prior_traffic(result.problem, result.before)
        estimate, problem, result = result, result.problem, result.result
    best = result.best if isinstance(result, MultiStart) else result
    parts: list[str] = []
    if np.isfinite(best.objective):
        prior = traffic_of(problem, starting_equilibrium(problem) if before is None else before)
        if dominant := dominant_observation(problem, prior, best.traffic):
            parts.append(markup.banners([(False, "One observation decides this answer", dominant)]))
        usual = criteria if isinstance(criteria, Criteria) else Criteria()
        given = {str(k): x for k, x in criteria.items()} if isinstance(criteria, Mapping) else {}
        if names := scenario_names(problem.network):
            by_period = dict.fromkeys(names, usual) | given
            parts += _several_periods(problem, best, prior, by_period, estimate)
        else:
            parts += _one_period(problem, best, prior, usual, estimate)
        if isinstance(result, MultiStart):
            parts += _starts(result)
    else:
        parts.append(markup.banners([_ending(best)]))
    if uncertainty is not None:
        parts += _uncertainty(problem, best, uncertainty)
    if findings is not None:
        rows = [(f.kind, f.size, f.message) for f in findings[: 3 * LISTED]]
        parts += [
            markup.heading("Doubtful observations"),
            markup.paragraph(f"{len(findings)} found."),
            markup.table(["Kind", "Standard deviations", "What"], rows),
        ]
    parts += closing_sections(notes, settings)
    write_text(Path(path), markup.page("Matrix adjustment report", parts, SCRIPT))


def closing_sections(notes: Sequence[str], settings: Mapping[str, Any] | None) -> Iterator[str]:
    if notes:
        yield from (markup.heading("Notes on the inputs"), markup.bullets(notes))
    if settings:
        yield markup.heading("Settings")
        yield markup.table(["Setting", "Value"], [(key, str(x)) for key, x in settings.items()])


def _ending(result: Adjustment) -> Banner:
    status = Status(int(result.status))
    reason = result.message.partition(": ")[2] or "the optimality test is met"
    title = "Converged" if status.converged else "Not converged"
    return status.converged, title, f"After {int(result.iterations)} iterations: {reason}."


def _headlines(tests: Tests) -> Iterator[Banner]:
    for subject, title in ("Fit to counts", "After"), ("Fit as coded", "As coded"):
        yield from headline(subject, [v for v in tests.get(title, []) if not v.is_of_change])
    change = [v for v in tests["After"] if v.is_of_change and v.passed is not None]
    if beyond := ", ".join(dict.fromkeys(v.topic.lower() for v in change if not v.passed)):
        yield None, "Change to the matrix: to be explained", f"Beyond the usual limits: {beyond}."
    elif change:
        text = f"All {len(change)} measures are within the usual limits."
        yield True, "Change to the matrix: small", text


def _one_period(
    problem: Problem,
    result: Adjustment,
    prior: Traffic,
    criteria: Criteria,
    estimate: Estimate | None,
) -> Iterator[str]:
    tests = _tests(problem, compared_traffic(prior, result, estimate), criteria)
    yield markup.banners(on_unseen_counts(problem, prior, result.traffic, estimate))
    yield markup.banners([_ending(result), *_headlines(tests)])
    overview = [
        ("Objective", objective_of(problem, prior), float(result.objective)),
        *(_trips(problem, prior, result, name) for name in (None, *problem.prior.class_names)),
    ]
    if prior.trips_made is not None:
        overview.append(
            ("Trips made", float(prior.trips_made.sum()), float(result.trips_made.sum()))
        )
    yield markup.table(["", "Before", "After"], overview)
    yield from _limits(problem, result, prior)
    yield from validation_sections(estimate) if estimate else ()
    yield from fit_sections(problem, prior, result.traffic, criteria, tests)
    yield from (*chosen_model(estimate), *of_links_and_cells(estimate)) if estimate else ()
    yield from _convergence(result)
    yield from _change(problem, result, prior, criteria)


def _several_periods(
    problem: Problem,
    result: Adjustment,
    prior: Traffic,
    criteria: dict[str, Criteria],
    estimate: Estimate | None,
) -> Iterator[str]:
    """What the scenarios have in common, and then a section on each."""
    parts, compared = parts_of(problem), compared_traffic(prior, result, estimate)
    unseen = on_unseen_counts(problem, prior, result.traffic, estimate)
    yield markup.banners([*unseen, _ending(result)])
    yield markup.table(*period_table(period_figures(parts, compared, criteria, estimate)))
    yield markup.paragraph(f"{PERIOD_COLUMNS}. Each period has a section of its own below.")
    yield from _limits(problem, result, prior)
    yield from validation_sections(estimate) if estimate else ()
    yield from sums_over_periods(problem, prior, result.traffic)
    yield from chosen_model(estimate) if estimate else ()
    yield from _convergence(result)
    yield markup.heading("Each period")
    for part in parts:
        own, limits = {name: part.of(x) for name, x in compared.items()}, criteria[part.name]
        tests = _tests(part.problem, own, limits)
        details = [markup.banners(_headlines(tests))]
        details += fit_sections(part.problem, own["prior"], own["model"], limits, tests)
        details += of_links_and_cells(estimate.scenarios[part.name]) if estimate else ()
        details += _change(part.problem, part.of(result), own["prior"], limits)
        yield markup.section(part.name, details)


def _tests(problem: Problem, compared: dict[str, Traffic], criteria: Criteria) -> Tests:
    return {_TITLES[name]: assess_traffic(problem, x, criteria) for name, x in compared.items()}


def _limits(problem: Problem, result: Adjustment, prior: Traffic) -> Iterator[str]:
    if result.multipliers is None:
        return
    limits = problem.traffic_constraints
    before, after = (end_to_end(constraint_values(limits, x)) for x in (prior, result.traffic))
    table = np.stack([after[1], after[2], before[0], after[0], flat(result.multipliers)], axis=1)
    names = [f"{k}, entry {at}" for k, x in enumerate(result.multipliers) for at in range(x.size)]
    shown = np.argsort(-np.abs(table[:, -1]), kind="stable")[: markup.LISTED]
    yield markup.heading(f"Limits on traffic ({len(shown)} of {len(table):,})")
    rows = [(names[at], *(x if np.isfinite(x) else "" for x in table[at].tolist())) for at in shown]
    yield markup.table(["Constraint", "Lower", "Upper", "Before", "After", "Multiplier"], rows)


def _convergence(result: Adjustment) -> Iterator[str]:
    yield markup.heading("Convergence")
    figure = plots.convergence(result)
    yield markup.image(figure, "The objective and the method's measures by iteration")
    yield markup.paragraph(
        f"{int(result.assignments)} assignments; the final one has a relative gap of {max(float(result.relative_gap), 0):.1e}."
    )


def _change(
    problem: Problem, result: Adjustment, prior: Traffic, criteria: Criteria
) -> Iterator[str]:
    yield from worst_observations(problem, prior, result.traffic, criteria)
    yield markup.heading("Change to the matrix")
    figure = plots.matrix_change(problem, result)
    yield markup.image(figure, "Cells and trip lengths, before and after")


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
    figure = plots.uncertainty(result, uncertainty)
    yield markup.image(figure, "Standard errors of cells and link flows")
    yield markup.paragraph("Where more counts would help most, in order:")
    flow, error = np.asarray(result.flow), uncertainty.link_error
    rows = [
        (problem.network.link_name(link), float(flow[link]), float(error[link]), 100 * removed)
        for link, removed in uncertainty.suggest_counts()
    ]
    yield markup.table(["Link", "Flow", "Standard error", "% of cell variance removed"], rows)
