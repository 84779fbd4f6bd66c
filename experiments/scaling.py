"""Time and memory on generated cities of growing size, each in a process of its own."""

import multiprocessing
import resource
from typing import Any

import irmjax
from experiments.common import Table, configure, timed
from irmjax.run.driver import Progress


def measure(size: int, zones: int, gap: float, iterations: int) -> list[Any]:
    network, truth = irmjax.city(size, zones)
    case = irmjax.make_case(network, truth)
    solved, assigning = timed(lambda: irmjax.assign(network, case.prior, gap=gap))
    seen: list[Progress] = []
    problem, method = (
        irmjax.Problem(network, case.prior, case.counts),
        irmjax.IRM(max_iterations=iterations),
    )
    result, adjusting = timed(lambda: irmjax.adjust(problem, method, callback=seen.append))
    per_assignment = (adjusting - seen[-1].compile_seconds) / int(result.assignments)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [
        truth.n_cells,
        network.n_links,
        assigning,
        int(solved.rounds),
        per_assignment,
        gigabytes,
    ]


def main() -> None:
    config = configure("scaling", __doc__)
    table = Table(
        config.out / "scaling.md",
        "Pairs",
        "Links",
        "Assignment, s",
        "Rounds",
        "Adjustment, s a trial",
        "Peak GB",
    )
    for city in config.cities:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            table.add(
                *pool.apply(measure, (city["size"], city["zones"], config.gap, config.iterations))
            )


if __name__ == "__main__":
    main()
