"""The report's tables of the observations that fit worst."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from irmjax.analysis.acceptance import Criteria, compared, geh
from irmjax.analysis.movers import Movers
from irmjax.problem.observations import COUNT_KINDS, Observations
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic
from irmjax.report import markup

_LISTED = 15


def worst_observations(
    problem: Any, before: Traffic | None, after: Traffic, criteria: Criteria
) -> Iterator[str]:
    """Without flows from `before` an adjustment, the problem need only be `Counted`."""
    shown = {"Before": before, "After": after} if before else {"Modelled": after}
    has_counts = any(seen.kind in COUNT_KINDS for seen in problem.observations)
    movers = Movers(problem, after) if has_counts and before else None
    for seen in problem.observations:
        modelled, observed = compared(seen, after)
        if is_count := seen.kind in COUNT_KINDS:
            score = geh(modelled, observed, criteria.period_hours)
        else:
            score = 100 * np.abs(modelled - observed) / np.maximum(observed, 1e-9)
        figures: list[Any] = [
            observed,
            *map(seen.modelled, shown.values()),
            np.round(score, 1),
        ]
        columns, ceiling = np.stack(figures, axis=1).tolist(), np.asarray(seen.ceiling)
        header = ["Where", "Observed", *shown, "GEH" if is_count else "% error"]
        for held, label in (False, "fitted " * bool(before)), (True, "held-out "):
            if not len(
                at := np.flatnonzero((np.asarray(seen.held_out) == held) & ~np.asarray(seen.blank))
            ):
                continue
            worst = at[np.argsort(-score[at], kind="stable")[:_LISTED]].tolist()
            rows = [[seen.name(i) + " (ceiling)" * bool(ceiling[i]), *columns[i]] for i in worst]
            yield markup.heading(f"Worst {label}{seen.kind}s ({len(worst)} of {len(at):,})")
            if movers and is_count and not held:
                moved = (_moved(problem, movers, seen, i) for i in worst)
                rows = [[*row, text] for row, text in zip(rows, moved, strict=True)]
                yield markup.table([*header, "Pairs that pass it and moved most, in trips"], rows)
            else:
                yield markup.table(header, rows)


def _moved(problem: Problem, movers: Movers, seen: Observations, at: int) -> str:
    return (
        "; ".join(
            f"{problem.prior.cell_name(cell)}: {'+' if change > 0 else '−'}{markup.number(float(f'{abs(change):.3g}'))}"
            for cell, change in movers.of(seen, at)
        )
        or "none"
    )
