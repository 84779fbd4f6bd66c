"""Each formulation with and without the merit function, from random starts on small problems."""

import irmjax
from experiments.common import Table, configure

FORMULATIONS = {"paper": irmjax.Paper, "interior": irmjax.Interior, "reduced": irmjax.Reduced}


def main() -> None:
    config, problems = configure("merit", __doc__), {"example": irmjax.paper_example()}
    for seed in config.seeds:
        case = irmjax.make_case(*irmjax.city(config.size, config.zones), seed)
        problems[f"city {seed}"] = irmjax.Problem(*case[:3])
    methods = {
        f"{name}{'' if merit else ', accept if F fell'}": irmjax.IRM(kind(), merit=merit)
        for name, kind in FORMULATIONS.items()
        for merit in (True, False)
    }
    runs = irmjax.compare(problems, methods, config.starts, spread=config.spread)
    best = runs.groupby("problem").objective.transform("min")
    runs["near"] = runs.objective <= (1 + config.tolerance) * best + 1e-6
    header = "Method", "Runs", "Converged", "Near the best", "Median assignments"
    table = Table(config.out / "merit.md", *header)
    for name, own in runs.groupby("method", sort=False):
        counts = len(own), own.converged.sum(), own.near.sum(), own.assignments.median()
        table.add(name, *map(int, counts))


if __name__ == "__main__":
    main()
