"""On problems drawn from the assumed model: do intervals cover, and do suggested counts help?"""

from types import SimpleNamespace

import numpy as np

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure, rmse
from irmjax.network.costs import rising_links
from irmjax.problem.observations import observe
from irmjax.synthetic import Case

_NINETY_PERCENT = 1.645


def one_draw(case: Case, config: SimpleNamespace, rng: np.random.Generator) -> list[float]:
    network, prior = case.network, case.prior
    truth = np.maximum(rng.normal(prior.trips, irmjax.GaussianPrior(prior).spread), 0)
    flow = np.asarray(irmjax.assign(network, prior.with_trips(truth)).flow)
    counts = rng.poisson(flow)
    usable = np.flatnonzero(
        rising_links(network.cost, flow) & (np.asarray(irmjax.assign(network, prior).flow) > 1)
    )
    order = rng.permutation(usable)
    first = round(config.counted * len(usable))
    more = max(1, round(config.added * len(usable)))

    def fit(links: np.ndarray) -> tuple[irmjax.Problem, irmjax.Adjustment]:
        problem = irmjax.Problem(
            network,
            prior,
            observe("count", "flow", network, links[:, None].tolist(), counts[links], links),
        )
        return problem, irmjax.adjust(problem)

    problem, result = fit(order[:first])
    errors = irmjax.Uncertainty(problem, result)
    cells = np.abs(np.asarray(result.demand) - truth) <= _NINETY_PERCENT * errors.cell_error
    links = np.abs(np.asarray(result.flow) - flow) <= _NINETY_PERCENT * errors.link_error
    suggested = np.array([s.link for s in errors.suggest_counts(more)])
    extended = np.concatenate([order[:first], suggested]), order[: first + more]
    return [
        100 * cells.mean(),
        100 * links[usable].mean(),
        rmse(result.demand - truth),
        *(rmse(fit(x)[1].demand - truth) for x in extended),
    ]


def main() -> None:
    config = configure("coverage", __doc__, cases=CASES_HELP)
    table = Table(
        config.out / "coverage.md",
        "Network",
        "Draws",
        "% of cells covered",
        "% of links covered",
        "Matrix RMSE",
        "With suggested counts",
        "With random counts",
        "Draws that suggestions win",
    )
    for name, case in cases(config):
        draws = np.array(
            [one_draw(case, config, np.random.default_rng(seed)) for seed in range(config.draws)]
        )
        table.add(
            name, config.draws, *draws.mean(axis=0).tolist(), int((draws[:, 3] < draws[:, 4]).sum())
        )


if __name__ == "__main__":
    main()
