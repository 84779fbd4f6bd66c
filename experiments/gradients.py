"""Gradient checks of everything that an adjustment differentiates."""

import numpy as np

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure
from irmjax.plots import taylor_remainders


def main() -> None:
    config = configure("gradients", __doc__, cases=CASES_HELP)
    table = Table(
        config.out / "gradients.md",
        "Network",
        "Function",
        "Verdict",
        "Forward against reverse",
        "Against differences",
    )
    for name, case in cases(config):
        checks = irmjax.check_problem(
            irmjax.Problem(case.network, case.prior, case.counts), tolerance=config.tolerance
        )
        for function, check in checks.items():
            table.add(
                name,
                function,
                check.verdict,
                float(check.mode_error),
                float(np.nanmin(check.errors)),
            )
        taylor_remainders(checks).savefig(config.out / f"gradients {name}.png", dpi=100)


if __name__ == "__main__":
    main()
