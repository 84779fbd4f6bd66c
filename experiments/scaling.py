"""Time and memory of `irmjax estimate` on generated cities of growing size, from a cold cache."""

import json
import tempfile
from pathlib import Path

import numpy as np

import irmjax
from experiments.benchmark.process import python
from experiments.common import Table, configure
from irmjax.synthetic import Case

_LINK_COLUMNS = "free_flow_time", "capacity", "b", "length"


def written(case: Case, folder: Path) -> list[object]:
    """The case as files, and the flags that name them."""
    network, counted = case.network, np.asarray(case.counts.member)
    ends = np.array([network.from_node, network.to_node]).T
    zones = np.array(case.prior.sorted_zones)
    tables = {
        "network": (
            ",".join(["from_node,to_node", *_LINK_COLUMNS]),
            [ends, *(getattr(network.cost, name) for name in _LINK_COLUMNS)],
        ),
        "nodes": ("node,no_through", [network.node_ids, np.isin(network.node_ids, zones)]),
        "counts": ("from_node,to_node,count", [ends[counted], case.counts.observed]),
    }
    flags: list[object] = ["--demand", folder / "prior.omx"]
    irmjax.write_demand(folder / "prior.omx", case.prior)
    for name, (header, columns) in tables.items():
        path = folder / f"{name}.csv"
        np.savetxt(path, np.column_stack(columns), "%.10g", ",", header=header, comments="")
        flags += [f"--{name}", path]
    return flags


def main() -> None:
    config = configure("scaling", __doc__)
    header = "Zones", "Links", "Pairs", "Counts", "Whole process, s", "Peak GB", "Route choice"
    table = Table(config.out / "scaling.md", *header, "Status", "Unseen counts, %RMSE", "Prior's")
    for city in config.cities:
        network, truth = irmjax.city(**city)
        case = irmjax.make_case(network, truth, counted=config.counts / (4 * city["size"] ** 2))
        with tempfile.TemporaryDirectory() as scratch:
            flags, cache = written(case, Path(scratch)), f"{scratch}/cache"
            out = Path(scratch) / "out"
            run = python(
                "irmjax", "estimate", *flags, "--out", out, JAX_COMPILATION_CACHE_DIR=cache
            )
            summary = json.loads((out / "summary.json").read_text())
        table.add(
            city["zones"],
            network.n_links,
            truth.n_cells,
            len(case.counts.observed),
            run.seconds,
            run.gigabytes,
            "logit" if summary["model"]["logit_scale"] else "Wardrop",
            summary["status"],
            summary["validation"]["expected"],
            summary["validation"]["prior"],
        )


if __name__ == "__main__":
    main()
