"""What the experiments share: their config, cases, timing and tables."""

import argparse
import statistics
import time
import tomllib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

import irmjax
from irmjax.network.costs import rising_links
from irmjax.synthetic import Case

CONFIGS = Path(__file__).parent.parent / "configs"
jax.config.update("jax_enable_x64", True)


def configure(name: str, about: str | None, **paths: str) -> SimpleNamespace:
    """The config's keys, `out`, and an optional path flag for each of `paths`."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=about)
    parser.add_argument("config", nargs="?", type=Path, default=CONFIGS / f"{name}.toml")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for results")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a key of the config",
    )
    for flag, purpose in paths.items():
        parser.add_argument(f"--{flag.replace('_', '-')}", type=Path, help=purpose)
    arguments = vars(parser.parse_args())
    arguments["out"].mkdir(parents=True, exist_ok=True)
    config, overrides = (
        tomllib.loads(arguments["config"].read_text()),
        tomllib.loads("\n".join(arguments["set"])),
    )
    if unknown := overrides.keys() - config.keys():
        parser.error(f"the config has no key {', '.join(unknown)}")
    return SimpleNamespace(**config | overrides, **arguments)


CASES_HELP = (
    "a folder of cases, laid out as docs/benchmarks.md says; without it, cities are generated"
)


def case_files(folder: Path) -> SimpleNamespace:
    spec = tomllib.loads((folder / "case.toml").read_text())
    files = {
        key: (folder / spec[key]).resolve() for key in spec.keys() & {"network", "true_demand"}
    }
    return SimpleNamespace(**spec | files, prior=folder / "prior.csv", counts=folder / "counts.csv")


def load_case(folder: Path) -> Case:
    files = case_files(folder)
    network = irmjax.read_network(
        files.network, toll_factor=files.toll_factor, distance_factor=files.distance_factor
    )
    prior, truth = (irmjax.read_demand(path, network) for path in (files.prior, files.true_demand))
    true_trips = dict(
        zip(
            zip(truth.origin_ids, truth.destination_ids, strict=True),
            np.asarray(truth.trips),
            strict=True,
        )
    )
    aligned = [
        true_trips.get(cell, 0.0)
        for cell in zip(prior.origin_ids, prior.destination_ids, strict=True)
    ]
    return Case(
        network, prior, irmjax.read_counts(files.counts, network), prior.with_trips(aligned)
    )


def cases(config: SimpleNamespace) -> Iterable[tuple[str, Case]]:
    """The config's `networks` from --cases, or else one generated city."""
    if config.cases is None and config.networks:
        yield "generated city", irmjax.make_case(*irmjax.city())
    else:
        yield from ((name, load_case(config.cases / name)) for name in config.networks)


def scorer(case: Case) -> Callable[[irmjax.Adjustment], tuple[float, float]]:
    """A function from a result to its RMSE on uncounted links and against the true matrix."""
    true_flow = np.asarray(irmjax.assign(case.network, case.truth).flow)
    uncounted = rising_links(case.network.cost, true_flow)
    uncounted[np.asarray(case.counts.member)] = False
    return lambda r: (
        rmse((np.asarray(r.flow) - true_flow)[uncounted]),
        rmse(r.demand - case.truth.trips),
    )


def rmse(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(np.asarray(errors)))))


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The last result, and the median seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - began)
    return result, statistics.median(seconds)


class Table:
    """A Markdown table that is printed and saved row by row, so that a long run loses nothing."""

    def __init__(self, path: Path, *header: str) -> None:
        self._path = path
        path.write_text("")
        self.add(*header)
        self.add(*["---"] * len(header))

    def add(self, *cells: Any) -> None:
        line = f"| {' | '.join(map(_text, cells))} |"
        print(line, flush=True)
        with self._path.open("a", encoding="utf-8") as file:
            print(line, file=file)


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:,.1f}" if abs(cell) >= 100 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)


def formulations(names: Sequence[str]) -> dict[str, irmjax.IRM]:
    kinds = {"paper": irmjax.Paper, "reduced": irmjax.Reduced, "interior": irmjax.Interior}
    return {name: irmjax.IRM(kinds[name]()) for name in names}
