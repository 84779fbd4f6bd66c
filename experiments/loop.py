"""What the merit function and the discount do, over starts that differ only by rounding."""

import numpy as np

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure, scorer

VARIANTS = {
    "default": lambda: irmjax.IRM(),
    "accept if F fell": lambda: irmjax.IRM(merit=False),
    "no discount": lambda: irmjax.IRM(irmjax.Reduced(subsidy=0.0)),
}


def main() -> None:
    config = configure("loop", __doc__, cases=CASES_HELP)
    table = Table(
        config.out / "loop.md",
        "Network",
        "Variant",
        "Objective: mean",
        "Range",
        "Converged",
        "Assignments",
        "Least θ",
        "RMSE on uncounted links",
        "Matrix RMSE",
    )
    for name, case in cases(config):
        problem, score = irmjax.Problem(case.network, case.prior, case.counts), scorer(case)
        starts = irmjax.random_starts(problem, config.starts, spread=config.jitter)
        for variant in config.variants:
            runs = [irmjax.adjust(problem, VARIANTS[variant](), start=start) for start in starts]
            values = [float(run.objective) for run in runs]
            table.add(
                name,
                variant,
                float(np.mean(values)),
                f"{min(values):.1f} to {max(values):.1f}",
                f"{sum(bool(run.converged) for run in runs)} of {len(runs)}",
                round(np.mean([run.assignments for run in runs])),
                f"{np.nanmin([run.history.theta for run in runs]):.2f}",
                *np.mean([score(run) for run in runs], axis=0).tolist(),
            )


if __name__ == "__main__":
    main()
