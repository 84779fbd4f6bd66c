"""Least squares against the robust loss, when some counts are grossly wrong."""

import equinox as eqx
import numpy as np

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure, scorer
from experiments.compare import OBJECTIVES
from irmjax.numerics.arrays import floats


def main() -> None:
    config = configure("faulty_counts", __doc__, cases=CASES_HELP)
    table = Table(
        config.out / "faulty_counts.md",
        "Network",
        "Seed",
        "Loss",
        "Uncounted RMSE ÷ that of clean counts",
        "% of bad counts flagged",
        "% of good ones flagged",
    )
    for name, case in cases(config):
        score, n = scorer(case), len(case.counts.observed)
        clean = score(
            irmjax.adjust(irmjax.Problem(case.network, case.prior, OBJECTIVES["default"](case)))
        )[0]
        for seed in config.seeds:
            rng = np.random.default_rng(seed)
            bad = rng.permutation(n) < round(config.share * n)
            observed = np.asarray(case.counts.observed) * np.where(
                bad, rng.choice(config.factors, n), 1
            )
            values = floats(observed), floats(np.sqrt(np.maximum(observed, 1)))
            faulty = case._replace(
                counts=eqx.tree_at(lambda o: (o.observed, o.spread), case.counts, values)
            )
            for loss in "default", "robust":
                problem = irmjax.Problem(case.network, case.prior, OBJECTIVES[loss](faulty))
                result = irmjax.adjust(problem)
                doubted = {
                    f.names[0]
                    for f in irmjax.diagnose(problem, result)
                    if f.kind != "contradiction"
                }
                flagged = np.array([case.counts.name(i) in doubted for i in range(n)])
                table.add(
                    name,
                    seed,
                    loss,
                    score(result)[0] / clean,
                    float(100 * flagged[bad].mean()),
                    float(100 * flagged[~bad].mean()),
                )


if __name__ == "__main__":
    main()
