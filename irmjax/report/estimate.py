"""The report's sections on unseen counts and on the model that `estimate` chose."""

from collections.abc import Iterator

import numpy as np

from irmjax.analysis.acceptance import held_out_errors
from irmjax.estimation.answer import Estimate
from irmjax.estimation.errors import Suspects
from irmjax.estimation.validation import FOLDS
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic
from irmjax.report import markup, plots
from irmjax.report.markup import LISTED, Banner

# A link is listed as a suspect from this many standard deviations on.
_SUSPICIOUS = 3.0
_MEANINGS = {
    "cell": "each cell by itself",
    "sampling": "a cell of mean size, as in a survey",
    "small_cell": "a cell of mean size, and far more for small ones",
    "zone": "all cells of an origin, or of a destination",
    "overall": "all cells together",
    "trip_length": "long trips against short ones",
    "route_cost": "the cost of the mean trip, from its links",
    "road_type": "the costs of one type of road",
    "count_floor": "every count alike, as a share of the mean count",
    "count_root": "a count of mean size, growing as its square root",
    "count_share": "each count, in proportion",
    "count_misfit": "each count, as a share of what the prior misses it by",
}
_CORRELATED = {
    "cell_correlation": "each cell",
    "zone_correlation": "zones, totals and trip lengths",
    "cost_correlation": "link costs",
    "count_correlation": "the counts at one place",
}


def on_unseen_counts(
    problem: Problem, before: Traffic, after: Traffic, estimate: Estimate | None
) -> Iterator[Banner]:
    """Whether the answer is better than the prior there, as far as is known."""
    if estimate:
        found = estimate.validation
        yield found.improves, found.verdict.capitalize(), _as_sentence(found.figures)
        for text in found.of_other_kinds:
            yield None, "Other evidence", _as_sentence(text)
        if found.as_coded > 0:
            text = f"{found.as_coded:.1f} %RMSE on unseen counts, against the prior's {found.prior:.1f}."
            if found.is_worse_as_coded:
                yield False, "Worse than the prior on the network as coded", text
            else:
                yield None, "The matrix on the network as coded", text
    if errors := held_out_errors(problem, before, after):
        better = errors[1] < errors[0]
        title = f"{'Better' if better else 'No better'} than the prior on held-out counts"
        yield better, title, f"{errors[1]:.1f} %RMSE, against the prior's {errors[0]:.1f}."
    elif not estimate:
        advice = "A closer fit need not be a truer matrix. Hold some counts out, or use estimate."
        yield None, "Not tested on unseen counts", advice


def validation_sections(estimate: Estimate) -> Iterator[str]:
    if np.isfinite(estimate.validation.expected):
        yield markup.heading("Unseen counts")
        figure = plots.left_out(estimate)
        yield markup.image(figure, "Each count against the prior, and against two forecasts")
        yield markup.paragraph(
            f"The sites were dealt into {FOLDS} folds. Each fold is forecast by a model that was "
            "chosen and solved without it. The prior, and the matrix as coded, are assigned under "
            "Wardrop's equilibrium with no correction to link costs."
        )
    if doubted := [count for count in estimate.left_out if count.doubted]:
        worst = sorted(doubted, key=lambda count: -abs(count.observed - count.prior))[:LISTED]
        yield markup.heading(f"Doubted counts ({len(worst)} of {len(doubted):,})")
        yield markup.paragraph(
            "The prior and the other sites contradict these, so they have lost their pull."
        )
        rows = [(count.name, count.observed, count.prior, count.forecast) for count in worst]
        yield markup.table(["Where", "Observed", "Prior", "Forecast"], rows)


def chosen_model(estimate: Estimate) -> Iterator[str]:
    model = estimate.model
    yield markup.heading("The chosen model")
    yield markup.paragraph(_as_sentence(str(model)))
    if model.logit_scale is not None or model.spreads.corrects_costs:
        yield markup.paragraph(
            "The map and the tables below show this model's flows. To fit the counts on the network "
            "as coded instead, estimate with --equilibrium wardrop."
        )
    spreads = {name: value for name, value in vars(model.spreads).items() if value}
    rows = [(x, _MEANINGS[x], 100 * value) for x, value in spreads.items() if x in _MEANINGS]
    yield markup.table(["Spread", "The error of", "Standard deviation, %"], rows)
    rows = [(x, _CORRELATED[x], value) for x, value in spreads.items() if x in _CORRELATED]
    yield markup.table(["Between periods", "The errors of", "Correlation"], rows)


def of_links_and_cells(estimate: Estimate) -> Iterator[str]:
    if estimate.model.spreads.corrects_costs:
        yield from _corrections(estimate)
    if errors := estimate.errors:
        yield from _suspects(estimate, errors.suspects)
        yield markup.heading("Standard errors")
        figure = plots.standard_errors(estimate.result, errors.cells, errors.flows)
        yield markup.image(figure, "Standard errors of cells and link flows")


def _corrections(estimate: Estimate) -> Iterator[str]:
    yield markup.heading("Largest cost corrections")
    yield markup.paragraph(
        "Ranked by the part that a link does not share with its type of road. Check how these are "
        "coded. Counts seldom tell links in a row apart, so a fault may lie on a neighbour."
    )
    network, change = estimate.problem.network, estimate.corrections
    cost = np.asarray(estimate.cost)
    table = np.stack([cost - change, change, estimate.own_corrections, cost, estimate.flow], axis=1)
    header = ["Link", "Coded cost", "Correction", "Own part", "Corrected cost", "Flow"]
    rows = [(network.link_name(at), *table[at].tolist()) for at in estimate.ranked_links[:LISTED]]
    yield markup.table(header, rows)


def _as_sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _suspects(estimate: Estimate, found: Suspects) -> Iterator[str]:
    network, table = estimate.problem.network, np.stack([estimate.cost, *found], axis=1)
    worst = [at for at in np.argsort(-found.evidence)[:LISTED] if found.evidence[at] > _SUSPICIOUS]
    if worst:
        yield markup.heading("Links that may be miscoded")
        yield markup.paragraph(
            "A further change to any one of these would explain counts that the model misses. None "
            "was made. A wrong count nearby looks the same."
        )
        rows = [(network.link_name(int(at)), *table[at].tolist()) for at in worst]
        yield markup.table(["Link", "Cost", "Suspected change", "Standard deviations"], rows)
