"""Methods and objectives over networks and seeds."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import pandas as pd

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure, rmse, scorer
from irmjax import plots
from irmjax.synthetic import Case

METHODS: dict[str, Callable] = {
    "irm": irmjax.IRM,
    "irm-paper": lambda: irmjax.IRM(irmjax.Paper()),
    "spiess": irmjax.Spiess,
    "adam": irmjax.adam,
    "lbfgs": irmjax.lbfgs,
}
OBJECTIVES: dict[str, Callable[[Case], irmjax.Term]] = {
    "default": lambda c: irmjax.LeastSquares(c.counts) + irmjax.GaussianPrior(c.prior),
    "correlated": lambda c: irmjax.LeastSquares(c.counts) + irmjax.CorrelatedPrior(c.prior),
    "robust": lambda c: irmjax.Robust(c.counts) + irmjax.GaussianPrior(c.prior),
    "poisson": lambda c: irmjax.Poisson(c.counts) + irmjax.GaussianPrior(c.prior),
    "lognormal": lambda c: irmjax.LeastSquares(c.counts) + irmjax.LognormalPrior(c.prior),
    "entropy": lambda c: irmjax.LeastSquares(c.counts) + irmjax.Entropy(c.prior),
}


def draws_of(given: Case, config: SimpleNamespace) -> dict[str, Case]:
    draws = {"given": given} if config.given else {}
    for errors, seeds in ("shared", config.shared_seeds), ("independent", config.independent_seeds):
        drawn = partial(
            irmjax.make_case, given.network, given.truth, shared_errors=errors == "shared"
        )
        draws |= {f"{errors} {seed}": drawn(seed) for seed in seeds}
    return draws


def main() -> None:
    config = configure("compare", __doc__, cases=CASES_HELP)
    names = "Network", "Draw", "Objective", "Method", "Status", "Value", "Assignments", "Seconds"
    errors = "Uncounted RMSE", "Matrix RMSE", "Prior's matrix RMSE"
    table, found = Table(config.out / "compare.md", *names, *errors), []
    methods = {name: METHODS[name]() for name in config.methods}
    for network, given in cases(config):
        for draw, case in draws_of(given, config).items():
            score, at_prior = scorer(case), rmse(case.prior.trips - case.truth.trips)
            problems = {
                x: irmjax.Problem(*case[:2], OBJECTIVES[x](case)) for x in config.objectives
            }
            runs = irmjax.compare(problems, methods)
            for run in runs.itertuples():
                figures = run.status, f"{run.objective:.2f}", run.assignments, run.seconds
                table.add(
                    network, draw, run.problem, run.method, *figures, *score(run.result), at_prior
                )
            plots.progress(runs).savefig(config.out / f"compare {network}, {draw}.png")
            found.append(runs.assign(problem=f"{network}, {draw}, " + runs.problem))
    for effort in "assignments", "seconds":
        plots.performance_profile(pd.concat(found), effort).savefig(
            config.out / f"profile of {effort}.png"
        )


if __name__ == "__main__":
    main()
