"""Time and memory of the commands on a whole region, from a cold cache."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import irmjax
from experiments.benchmark.process import python
from experiments.common import Table, case_files, configure

_LINK_COLUMNS = "free_flow_time", "capacity", "b", "length"


def generated(folder: Path, city: dict[str, int], n_counts: int) -> dict[str, object]:
    """A city's files, by the flags that name them. Its counts are those of a loose assignment."""
    network, prior = irmjax.city(**city)
    ends, rng = np.array([network.from_node, network.to_node]).T, np.random.default_rng(0)
    tables = {
        "network": (
            ",".join(["from_node,to_node", *_LINK_COLUMNS]),
            [ends, *(getattr(network.cost, name) for name in _LINK_COLUMNS)],
        ),
        "nodes": (
            "node,no_through",
            [network.node_ids, np.isin(network.node_ids, prior.sorted_zones)],
        ),
    }
    if n_counts:
        truth = prior.with_trips(
            prior.trips * rng.lognormal(0, 0.15, len(prior.zone_ids))[prior.origin]
        )
        flow = np.asarray(irmjax.assign(network, truth, gap=1e-4).flow)
        counted = rng.choice(np.flatnonzero(flow > 1), n_counts, replace=False)
        tables["counts"] = "from_node,to_node,count", [ends[counted], rng.poisson(flow[counted])]
    irmjax.write_demand(folder / "prior.omx", prior)
    for name, (header, columns) in tables.items():
        np.savetxt(
            folder / f"{name}.csv",
            np.column_stack(columns),
            "%.10g",
            ",",
            header=header,
            comments="",
        )
    return {"demand": folder / "prior.omx"} | {name: folder / f"{name}.csv" for name in tables}


def given(folder: Path, case: Path, stride: int) -> dict[str, object]:
    """A case's files, with the cells of only one origin in every `stride`."""
    files = case_files(case)
    cells = pd.read_csv(files.prior, dtype=str)
    cells[cells.origin.isin(cells.origin.unique()[::stride])].to_csv(
        folder / "prior.csv", index=False
    )
    factors = {"toll-factor": files.toll_factor, "distance-factor": files.distance_factor}
    return {
        "network": files.network,
        "demand": folder / "prior.csv",
        "counts": files.counts,
    } | factors


def main() -> None:
    config = configure("scaling", __doc__, case="a case's folder; without it, a city is generated")
    table = Table(
        config.out / "scaling.md", "Command", "Status", "Seconds", "CPU seconds", "Peak GB"
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if config.case:
            inputs = given(folder, config.case, config.stride)
        else:
            inputs = generated(folder, config.city, config.counts * (config.commands != ["assign"]))
        for command in config.commands:
            flags = inputs | {"out": config.out / command}
            if command == "assign":
                flags = {name: x for name, x in flags.items() if name != "counts"} | {
                    "gap": config.gap
                }
            listed = (f"--{name}={value}" for name, value in flags.items())
            run = python(
                "irmjax", command, *listed, JAX_COMPILATION_CACHE_DIR=str(folder / command)
            )
            status = json.loads((config.out / command / "summary.json").read_text())["status"]
            table.add(command, status, run.seconds, run.cpu_seconds, run.gigabytes)


if __name__ == "__main__":
    main()
