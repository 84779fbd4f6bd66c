"""Run irmjax and its peers in turn; write the tables and a plot of gap against time."""

import importlib.util
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

import irmjax
from experiments.benchmark import assignment
from experiments.benchmark.process import run
from experiments.benchmark.yardstick import judge_flows
from experiments.common import Table, case_files, configure, load_case

_COLOURS = {"irmjax": "#0072b2", "tap-b": "#e69f00", "AequilibraE": "#777777"}


def assignments(config: SimpleNamespace) -> None:
    table = Table(
        config.out / "assignment.md",
        "Network",
        "Solver",
        "Gap asked",
        "Gap judged",
        "Imbalance",
        "Solve, s",
        "Compile, s",
        "Whole process, s",
        "Peak GB",
        "Gradient ÷ solve",
    )
    figure = Figure(figsize=(3 * len(config.assign), 3.2), layout="constrained")
    for ax, name in zip(
        figure.subplots(1, len(config.assign), squeeze=False)[0], config.assign, strict=True
    ):
        folder, large = config.cases / name, name in config.large
        network = load_case(folder).network
        demand = irmjax.read_demand(case_files(folder).true_demand, network)
        gap = config.large_gap if large else config.gap
        with tempfile.TemporaryDirectory() as scratch:
            entries = list(assignment.ours(folder, Path(scratch), gap, config))
            if config.tap_b:
                repeats = config.slow_repeats if large else config.repeats
                entries.append(
                    assignment.tap_b(
                        config.tap_b, folder, Path(scratch), gap, config.threads, repeats
                    )
                )
            if name in config.aequilibrae and importlib.util.find_spec("aequilibrae"):
                entries.append(assignment.aequilibrae(network, demand, Path(scratch), config))
        for e in entries:
            judged = (
                [f"{x:.0e}" for x in judge_flows(network, demand, e.flow)]
                if len(e.flow)
                else ["", ""]
            )
            table.add(
                name,
                e.solver,
                f"{e.gap:.0e}",
                *judged,
                e.solve,
                e.compile,
                e.process.seconds,
                e.process.gigabytes,
                e.gradient / e.solve,
            )
            if e.curve:
                seconds, gaps = np.array(e.curve).T
                ax.loglog(
                    seconds,
                    np.clip(gaps, 1e-13, 1),
                    ".-" if len(gaps) < 50 else "-",
                    color=_COLOURS[e.solver],
                    label=e.solver,
                )
        ax.set(title=name, xlabel="solve seconds", ylabel="relative gap")
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend(frameon=False, fontsize=8)
    figure.savefig(config.out / "gap.png", dpi=100)


def adjustments(config: SimpleNamespace) -> None:
    table = Table(
        config.out / "adjustment.md",
        "Case",
        "Method",
        "Objective",
        "Reference",
        "To 1.01 × reference, s",
        "Solve, s",
        "Compile, s",
        "Compile again, s",
        "Whole process, s",
        "Peak GB",
    )
    for name in config.adjust:
        folder, reference = config.cases / name, config.reference.get(name, np.nan)
        files, large = case_files(folder), name in config.large
        inputs = "--demand", files.prior, "--counts", files.counts
        with tempfile.TemporaryDirectory() as temporary:
            scratch = Path(temporary)
            process, summary = assignment.command_line("adjust", files, scratch, *inputs)
            objective = _score(config, folder, scratch / "demand.csv")
            again = assignment.command_line("adjust", files, scratch, *inputs, "--max-seconds", 0)[
                1
            ]["seconds"]["compile"]
            reached = (
                np.nan
                if large
                else assignment.worker(
                    "adjustment", folder, scratch, config.slow_repeats, 1.01 * reference
                )["to_target"]
            )
            seconds = summary["seconds"]
            table.add(
                name,
                "irmjax",
                objective,
                reference,
                reached,
                seconds["solve"],
                seconds["compile"],
                again,
                process.seconds,
                process.gigabytes,
            )
            if large:
                continue
            if config.referee:
                process = run(
                    [sys.executable, config.referee, "spiess", folder],
                    NUMBA_CACHE_DIR=str(config.out / "numba"),
                )
                objective, solve = process.last_json["objective"], process.last_json["seconds"]
            else:
                process, summary = assignment.command_line(
                    "adjust", files, scratch, *inputs, "--method", "spiess"
                )
                objective, solve = (
                    _score(config, folder, scratch / "demand.csv"),
                    summary["seconds"]["solve"],
                )
            table.add(
                name,
                "Spiess",
                objective,
                reference,
                "",
                solve,
                "",
                "",
                process.seconds,
                process.gigabytes,
            )


def _score(config: SimpleNamespace, folder: Path, matrix: Path) -> float:
    """The default objective after a fresh assignment: the referee's, if there is one."""
    if config.referee:
        return run(
            [sys.executable, config.referee, "score", folder, matrix],
            NUMBA_CACHE_DIR=str(config.out / "numba"),
        ).last_json["objective"]
    case = load_case(folder)
    demand = irmjax.read_demand(matrix, case.network)
    solved = irmjax.assign(case.network, demand)
    return float(
        irmjax.Problem(case.network, case.prior, case.counts).value(
            demand.trips, solved.flow, solved.pair_time
        )
    )


def main() -> None:
    config = configure(
        "benchmark",
        __doc__,
        cases="a folder of cases, laid out as docs/benchmarks.md says",
        tap_b="a tap-b binary",
        referee="a script that runs Spiess's method and scores matrices, as docs/benchmarks.md says",
    )
    if config.cases is None:
        sys.exit("the benchmark needs --cases")
    if config.assign:
        assignments(config)
    if config.adjust:
        adjustments(config)


main()
