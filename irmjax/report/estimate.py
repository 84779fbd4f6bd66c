"""The report's sections on unseen counts and on the model that `estimate` chose."""

from collections.abc import Iterator

import numpy as np

from irmjax.analysis.acceptance import held_out_errors
from irmjax.estimation.estimate import Estimate
from irmjax.estimation.suspects import Suspects
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic
from irmjax.report import markup, plots

_LISTED, _SUSPICIOUS = 15, 3.0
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
}

Banner = tuple[bool | None, str, str]


def on_unseen_counts(
    problem: Problem, before: Traffic, after: Traffic, estimate: Estimate | None
) -> Iterator[Banner]:
    """Whether the answer is better than the prior there, as far as is known."""
    if estimate:
        verdict, _, figures = str(estimate.validation).partition(": ")
        yield estimate.validation.improves, verdict.capitalize(), f"E{figures[1:]}."
    if errors := held_out_errors(problem, before, after):
        better = errors[1] < errors[0]
        title = f"{'Better' if better else 'No better'} than the prior on held-out counts"
        yield better, title, f"{errors[1]:.1f} %RMSE, against the prior's {errors[0]:.1f}."
    elif not estimate:
        advice = "A closer fit need not be a truer matrix. Hold some counts out, or use estimate."
        yield None, "Not tested on unseen counts", advice


def validation(estimate: Estimate) -> Iterator[str]:
    yield markup.heading("Unseen counts")
    yield markup.image(
        plots.left_out(estimate),
        "Each count against the prior, and against the other sites' forecast",
    )
    yield markup.paragraph(
        "On the right, each count is forecast from all other sites, with traffic linear in the "
        "errors. The prior is assigned under Wardrop's equilibrium, on the network as coded."
    )
    if doubted := [count for count in estimate.left_out if count.doubted]:
        worst = sorted(doubted, key=lambda count: -abs(count.observed - count.forecast))[:_LISTED]
        yield markup.heading(f"Doubted counts ({len(worst)} of {len(doubted):,})")
        yield markup.paragraph("The other sites contradict these, so they have lost their pull.")
        rows = [(count.name, count.observed, count.forecast) for count in worst]
        yield markup.table(["Where", "Observed", "Forecast"], rows)


def chosen_model(estimate: Estimate) -> Iterator[str]:
    model, network = estimate.model, estimate.problem.network
    yield markup.heading("The chosen model")
    text = str(model)
    yield markup.paragraph(f"{text[0].upper()}{text[1:]}.")
    if model.logit_scale is not None or model.spreads.corrects_costs:
        yield markup.paragraph(
            "The flows here are this model's. Assigned under Wardrop on the network as coded, the "
            "matrix gives other flows; for that use, estimate with --equilibrium wardrop."
        )
    rows = [(x, _MEANINGS[x], 100 * value) for x, value in vars(model.spreads).items() if value]
    yield markup.table(["Spread", "The error of", "Standard deviation, %"], rows)
    if model.spreads.corrects_costs:
        yield markup.heading("Largest cost corrections")
        yield markup.paragraph(
            "Ranked by the part that a link does not share with its type of road. Check how these are coded. Counts seldom tell links in a row apart, so a fault "
            "may lie on a neighbour."
        )
        cost, flow, change = (
            np.asarray(estimate.cost),
            np.asarray(estimate.flow),
            estimate.corrections,
        )
        table = np.stack([cost - change, change, estimate.own_corrections, cost, flow], axis=1)
        yield markup.table(
            ["Link", "Coded cost", "Correction", "Own part", "Corrected cost", "Flow"],
            [
                (network.link_name(at), *table[at].tolist())
                for at in estimate.ranked_links[:_LISTED]
            ],
        )
    if estimate.errors:
        yield from _suspects(estimate, estimate.errors.suspects)
        yield markup.heading("Standard errors")
        yield markup.image(
            plots.standard_errors(estimate.result, estimate.errors.cells, estimate.errors.flows),
            "Standard errors of cells and link flows",
        )


def _suspects(estimate: Estimate, found: Suspects) -> Iterator[str]:
    network, table = estimate.problem.network, np.stack([estimate.cost, *found], axis=1)
    worst = [at for at in np.argsort(-found.evidence)[:_LISTED] if found.evidence[at] > _SUSPICIOUS]
    if worst:
        yield markup.heading("Links that may be miscoded")
        yield markup.paragraph(
            "A further change to any one of these would explain counts that the model misses. None "
            "was made. A wrong count nearby looks the same."
        )
        yield markup.table(
            ["Link", "Cost", "Suspected change", "Standard deviations"],
            [(network.link_name(int(at)), *table[at].tolist()) for at in worst],
        )
