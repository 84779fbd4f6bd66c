"""What the merit function and the discount do, over starts that differ only by rounding."""

import numpy as np

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure, scorer

VARIANTS = {
    "default": irmjax.IRM(),
    "accept if F fell": irmjax.IRM(merit=False),
    "no discount": irmjax.IRM(irmjax.Reduced(subsidy=0.0)),
}


def main() -> None:
    config = configure("loop", __doc__, cases=CASES_HELP)
    header = "Objective: mean", "Range", "Converged", "Assignments", "Seconds", "Least θ"
    errors = "RMSE on uncounted links", "Matrix RMSE"
    table = Table(config.out / "loop.md", "Network", "Variant", *header, *errors)
    for name, case in cases(config):
        problem, score = irmjax.Problem(*case[:3]), scorer(case)
        methods = {variant: VARIANTS[variant] for variant in config.variants}
        runs = irmjax.compare(problem, methods, config.starts, spread=config.jitter)
        for variant, own in runs.groupby("method", sort=False):
            table.add(
                name,
                variant,
                own.objective.mean(),
                f"{own.objective.min():.1f} to {own.objective.max():.1f}",
                f"{own.converged.sum()} of {len(own)}",
                round(own.assignments.mean()),
                own.seconds.mean(),
                f"{np.nanmin([x.history.theta for x in own.result]):.2f}",
                *np.mean([*map(score, own.result)], axis=0).tolist(),
            )


if __name__ == "__main__":
    main()
