"""The report's sections on the fit to observations.

Those that take flows from `before` an adjustment also serve a report on flows that were not
adjusted, where that is None.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from irmjax.analysis.acceptance import Counted, Criteria, Verdict, compared, geh
from irmjax.analysis.breakdown import ALL, fit_by_group, vehicle_distances
from irmjax.analysis.movers import Movers
from irmjax.problem.observations import COUNT_KINDS, Observations
from irmjax.problem.problem import Problem
from irmjax.problem.samples import ROUTE_KINDS
from irmjax.problem.traffic import Traffic
from irmjax.report import markup, plots
from irmjax.report.map import map_section
from irmjax.report.markup import LISTED, Banner

_NO_BREAK = "\u00a0"

# The same tests of several flows, under the title of each one's column.
Tests = dict[str, list[Verdict]]


def headline(subject: str, verdicts: list[Verdict]) -> Iterator[Banner]:
    tested = [v for v in verdicts if v.passed is not None]
    failed = ", ".join(dict.fromkeys(v.topic.lower() for v in tested if not v.passed))
    shares = "".join(f"{v.topic}: {v.value:.0f}{v.name}. " for v in tested if "GEH" in v.name)
    if failed:
        yield False, f"{subject}: not acceptable", f"{shares}Outside the limits: {failed}."
    elif tested:
        yield True, f"{subject}: acceptable", f"{shares}{len(tested)} of {len(tested)} tests pass."


def fit_sections(
    counted: Counted,
    before: Traffic | None,
    after: Traffic,
    criteria: Criteria,
    tests: Tests,
    by_class: bool = True,
) -> Iterator[str]:
    if _has_counts(counted):
        panels = {"Before": before, "After": after} if before else {"": after}
        figure = plots.against_counts(counted, panels, criteria, "fitted" if before else "counts")
        when = ", before and after" if before else ""
        yield markup.heading("Modelled against counted")
        yield markup.image(figure, f"Modelled against counted flows{when}")
    yield markup.heading("Acceptance tests")
    yield _acceptance_table(tests)
    if "As coded" in tests:
        yield markup.paragraph(
            "“After” has the chosen model's flows. “As coded” has those of the estimated matrix under "
            "Wardrop's equilibrium with no correction to link costs, as your own model would assign it."
        )
    limits = (
        f"GEH is on hourly flows, from a period of {criteria.period_hours:g} h. Default limits follow "
        "UK TAG unit M3.1 as reported second-hand."
    )
    if before:
        limits += (
            " A matrix does not fail by changing more than is usual. Such a change means that the "
            "prior and the counts disagree, and calls for an explanation."
        )
    yield markup.paragraph(limits)
    yield from _by_group(counted, before, after, criteria)
    yield from _distances(counted, before, after, by_class)
    yield from map_section(counted, after, criteria)


def _has_counts(counted: Counted) -> bool:
    return any(seen.kind in COUNT_KINDS for seen in counted.observations)


def _acceptance_table(columns: Tests) -> str:
    tests = list(zip(*columns.values(), strict=True))
    topics = [same[0].topic for same in tests]
    tests.sort(key=lambda same: (same[0].is_of_change, topics.index(same[0].topic)))
    header = ["Subject", "Test", "Limit", *(x for title in columns for x in (title, ""))]
    rows = []
    for same in tests:
        figures = (x for verdict in same for x in (verdict.value, _outcome(verdict)))
        rows.append((same[0].topic, same[0].name, same[0].limit, *figures))
    return markup.table(header, rows)


def _outcome(verdict: Verdict) -> bool | str | None:
    if verdict.passed is None or not verdict.is_of_change:
        return verdict.passed
    return "within" if verdict.passed else "explain"


def _by_group(
    counted: Counted, before: Traffic | None, after: Traffic, criteria: Criteria
) -> Iterator[str]:
    if not (groups := fit_by_group(counted, after, criteria)):
        return
    names = (ALL if x.grouping == ALL else f"{x.grouping} {x.group}" for x in groups)
    columns: dict[str, list] = {
        "Link counts": [name.replace(" ", _NO_BREAK) for name in names],
        "Number": [x.counts for x in groups],
        "Counted": [x.counted for x in groups],
        "Modelled": [x.modelled for x in groups],
        "% difference": [round(x.percent_difference, 1) for x in groups],
    }
    if before:
        earlier = fit_by_group(counted, before, criteria)
        columns["%RMSE before"] = [round(x.percent_rmse, 1) for x in earlier]
    columns["%RMSE"] = [round(x.percent_rmse, 1) for x in groups]
    columns[f"% with GEH < {criteria.geh:g}"] = [round(x.percent_within_geh, 1) for x in groups]
    if groups[0].counted_distance > 0:
        ratios = (x.modelled_distance / (x.counted_distance or np.nan) for x in groups)
        columns["Distance ratio"] = [round(ratio, 3) for ratio in ratios]
    yield markup.heading("Fit by class, link type and volume")
    yield markup.table(list(columns), list(zip(*columns.values(), strict=True)))
    if "Distance ratio" in columns:
        yield markup.paragraph(
            "The distance ratio is modelled over counted vehicle distance, on the counted links."
        )


def _distances(
    counted: Counted, before: Traffic | None, after: Traffic, by_class: bool
) -> Iterator[str]:
    shown = {"Before": before, "After": after} if before else {"Vehicle distance": after}
    columns = [vehicle_distances(counted.network, x, by_class) for x in shown.values()]
    if rows := [(*same[0][:2], *(x[2] for x in same)) for same in zip(*columns, strict=True)]:
        yield markup.heading("Vehicle distance")
        yield markup.table(["Link type", "Class", *shown], rows)
        yield markup.paragraph(
            "This is vehicles times length on all links that have a flow, in the network's unit of length."
        )


def worst_observations(
    problem: Any, before: Traffic | None, after: Traffic, criteria: Criteria
) -> Iterator[str]:
    """Without flows from `before` an adjustment, the problem need only be `Counted`."""
    shown = {"Before": before, "After": after} if before else {"Modelled": after}
    has_movers = before and _has_counts(problem) and problem.equilibrium.knows_routes
    movers = Movers(problem, after) if has_movers else None
    for seen in problem.observations:
        modelled, observed = compared(seen, after)
        if is_count := seen.kind in COUNT_KINDS:
            score = geh(modelled, observed, criteria.period_hours)
        elif seen.kind in ROUTE_KINDS:
            score = geh(modelled, observed, 1)
        else:
            score = 100 * np.abs(modelled - observed) / np.maximum(observed, 1e-9)
        columns: list[Any] = [observed, *map(seen.modelled, shown.values()), np.round(score, 1)]
        figures, ceiling = np.stack(columns, axis=1).tolist(), np.asarray(seen.ceiling)
        for held, label in (False, "fitted " if before else ""), (True, "held-out "):
            at = np.flatnonzero((np.asarray(seen.held_out) == held) & ~np.asarray(seen.blank))
            if not len(at):
                continue
            worst = at[np.argsort(-score[at], kind="stable")[:LISTED]].tolist()
            header = [
                "Where",
                "Observed",
                *shown,
                "GEH" if is_count or seen.kind in ROUTE_KINDS else "% error",
            ]
            rows = [[seen.name(i) + " (ceiling)" * bool(ceiling[i]), *figures[i]] for i in worst]
            if movers and is_count and not held:
                header.append("Pairs that pass it and moved most, in trips")
                for row, i in zip(rows, worst, strict=True):
                    row.append(_moved(problem, movers, seen, i))
            yield markup.heading(f"Worst {label}{seen.kind}s ({len(worst)} of {len(at):,})")
            yield markup.table(header, rows)


def _moved(problem: Problem, movers: Movers, seen: Observations, at: int) -> str:
    texts = []
    for cell, change in movers.of(seen, at):
        sign, size = "+" if change > 0 else "−", float(f"{abs(change):.3g}")
        texts.append(f"{problem.prior.cell_name(cell)}: {sign}{markup.number(size)}")
    return "; ".join(texts) or "none"
