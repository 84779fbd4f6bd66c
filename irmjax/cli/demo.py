"""`irmjax demo`."""

import numpy as np

from irmjax.analysis.acceptance import geh
from irmjax.cli.adjust import adjust_inputs
from irmjax.cli.inputs import Inputs
from irmjax.cli.session import Session
from irmjax.equilibrium.assign import assign
from irmjax.problem.result import objective_of, traffic_of
from irmjax.synthetic import city, make_case


def run(session: Session) -> int:
    seed = session.settings.seed
    network, prior, counts, truth = make_case(*city(seed=seed), seed=seed)
    print(
        f"A generated city: {network.n_links} links, {prior.n_cells:,} pairs, {len(counts.observed)} counts",
        flush=True,
    )
    code, problem, outcome = adjust_inputs(session, Inputs(network, prior, [counts]))
    true_flow = np.asarray(assign(network, truth).flow)
    best, columns = outcome.found.best, []
    for trips, solved in (prior.trips, outcome.before), (best.demand, best):
        score = geh(np.asarray(counts.totals(solved.flow)), np.asarray(counts.observed))
        error = np.sqrt(np.mean((np.asarray(trips) - np.asarray(truth.trips)) ** 2))
        on_links = np.sqrt(
            np.mean(np.delete(np.asarray(solved.flow) - true_flow, np.asarray(counts.member)) ** 2)
        )
        objective = objective_of(problem, traffic_of(problem, solved))
        columns.append(
            [objective, 100 * np.mean(score < 5), on_links, error, np.sum(np.asarray(trips))]
        )
    names = (
        "objective",
        "% of counts with GEH < 5",
        "RMSE on uncounted links",
        "RMSE against the true matrix",
        f"trips (true: {np.sum(np.asarray(truth.trips)):,.0f})",
    )
    print(f"\n{'':30}{'before':>12}{'after':>12}")
    for name, before, after in zip(names, *columns, strict=True):
        print(f"{name:30}{before:12,.1f}{after:12,.1f}")
    return code
