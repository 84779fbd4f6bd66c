"""Equilibrium solvers in turn."""

import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

import irmjax
from experiments.benchmark.process import Run, python, run
from experiments.common import case_files


class Entry(NamedTuple):
    """`curve` holds (seconds, gap); `solve` is the median over the repeats."""

    solver: str
    gap: float
    solve: float
    compile: float
    process: Run
    flow: np.ndarray
    curve: list[Any]
    gradient: float = np.nan


def command_line(
    verb: str, files: SimpleNamespace, scratch: Path, *flags: object
) -> tuple[Run, dict[str, Any]]:
    factors = "--toll-factor", files.toll_factor, "--distance-factor", files.distance_factor
    flags = "--network", files.network, *factors, *flags, "--out", scratch
    process = python("irmjax", verb, *flags, JAX_COMPILATION_CACHE_DIR=str(scratch / "cache"))
    return process, json.loads((scratch / "summary.json").read_text())


def worker(job: str, folder: Path, scratch: Path, *arguments: object) -> Any:
    cache = str(scratch / "cache")
    return python(
        "experiments.benchmark.ours",
        job,
        folder,
        *map(json.dumps, arguments),
        JAX_COMPILATION_CACHE_DIR=cache,
    ).last_json


def ours(folder: Path, scratch: Path, gap: float, config: SimpleNamespace) -> Iterator[Entry]:
    files, gaps = (
        case_files(folder),
        [g for g in (1e-2, 1e-4, config.loose_gap, 1e-8) if g > gap] + [gap],
    )
    process, summary = command_line(
        "assign", files, scratch, "--demand", files.true_demand, "--gap", gap
    )
    flow = np.loadtxt(scratch / "flows.csv", delimiter=",", skiprows=1, usecols=2)
    timing = worker("assignment", folder, scratch, config.repeats + 2, gaps)
    yield Entry(
        "irmjax",
        gap,
        timing["curve"][-1][0],
        summary["seconds"]["compile"],
        process,
        flow,
        timing["curve"],
        timing["gradient"],
    )
    yield Entry(
        "irmjax",
        config.loose_gap,
        timing["curve"][gaps.index(config.loose_gap)][0],
        np.nan,
        Run("", np.nan, np.nan, np.nan),
        flow[:0],
        [],
    )


def tap_b(
    binary: Path, folder: Path, scratch: Path, gap: float, threads: int, repeats: int
) -> Entry:
    """Its own clock covers its iterations, and leaves out building the first bushes."""
    files = case_files(folder)
    tags = f"<TOLL FACTOR> {files.toll_factor}\n<DISTANCE FACTOR> {files.distance_factor}\n"
    (scratch / "net.txt").write_text(tags + files.network.read_text())
    shutil.copyfile(files.true_demand, scratch / "trips.txt")
    (scratch / "run.txt").write_text(
        f"<NETWORK FILE> net.txt\n<TRIPS FILE> trips.txt\n<FILE PATH> ./\n<CONVERGENCE GAP> {gap}\n<NUMBER OF THREADS> {threads}\n"
    )
    timed = []
    for _ in range(repeats):
        process = run([binary.resolve(), "run.txt"], scratch)
        timed.append(
            (
                [
                    (float(t), float(g))
                    for g, t in re.findall(r"gap ([-\d.]+),.*time ([\d.]+)", process.output)
                ],
                process,
            )
        )
    curve, process = sorted(timed, key=lambda x: x[0][-1][0])[repeats // 2]
    flow = np.array(re.findall(r"\) (\S+)", (scratch / "flows.txt").read_text()), float)
    return Entry("tap-b", gap, curve[-1][0], np.nan, process, flow, curve)


def peer_arrays(network: irmjax.Network, demand: irmjax.Demand) -> dict[str, Any]:
    """What the AequilibraE process reads."""
    cost: Any = network.cost
    arrival = np.asarray(network.graph.arrival)
    blocked = [node for at, node in enumerate(network.node_ids) if arrival[at] != at]
    zones, each = sorted({*demand.zone_ids, *blocked}), np.ones(network.n_links)
    return {
        "a_node": list(network.from_node),
        "b_node": list(network.to_node),
        "time": cost.free_flow_time,
        "capacity": cost.capacity,
        "first": each * cost.values[0],
        "second": each * cost.values[1],
        "length": each * cost.length,
        "fixed": each * (cost.toll_factor * cost.toll + cost.distance_factor * cost.length),
        "zones": zones,
        "trips": demand.to_matrix(zones) * (1 - np.eye(len(zones))),
        "blocked": bool(blocked),
    }


def aequilibrae(
    network: irmjax.Network, demand: irmjax.Demand, scratch: Path, config: SimpleNamespace
) -> Entry:
    np.savez(scratch / "arrays.npz", **peer_arrays(network, demand))
    arguments = scratch / "arrays.npz", config.loose_gap, config.threads
    runs = [
        python("experiments.benchmark.aequilibrae_bfw", *arguments, AEQ_SHOW_PROGRESS="FALSE")
        for _ in range(config.slow_repeats)
    ]
    process = sorted(runs, key=lambda r: r.seconds)[len(runs) // 2]
    found = process.last_json
    return Entry(
        "AequilibraE",
        config.loose_gap,
        found["curve"][-1][0],
        np.nan,
        process,
        np.array(found["flow"]),
        found["curve"],
    )
