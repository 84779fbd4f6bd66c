"""What each part of `estimate` adds: against known matrices, or with --real on unseen counts."""

import contextlib
import csv
import functools
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure, rmse, scorer
from experiments.spoiling import spoiled
from irmjax.estimation import choice, fitting
from irmjax.estimation.linearised import Linearised
from irmjax.estimation.model import usual_method
from irmjax.estimation.setting import Setting, fixed_choices
from irmjax.numerics.arrays import replaced
from irmjax.problem.spreads import COST_ERRORS

# Variants that a user can ask for: an equilibrium, and spreads that are fixed at zero.
_ASKED: dict[str, tuple[str | None, Any]] = {
    "Wardrop alone": ("wardrop", ()),
    "no cost corrections": (None, COST_ERRORS),
    "no road types": (None, ["road_type"]),
    "no shared cell errors": (None, ["zone", "overall", "trip_length"]),
    "no trip_length": (None, ["trip_length"]),
}
# Variants that replace a part of the rule.
_REPLACED: dict[str, tuple[Any, str, Any]] = {
    "likelihood alone": (choice, "_lead", lambda *_: -np.inf),
    "validation alone": (choice, "_CLEAR_LEAD", -np.inf),
    "no limit on R²": (Linearised, "cell_r2", lambda *_: 1.0),
    "no doubts": (fitting, "doubts", lambda evidence, found, doubt: 0 * doubt),
    "no second look": (choice.Choice, "_needs_another_look", lambda self: False),
}


def answers(
    problem: irmjax.Problem, variants: list[str]
) -> Iterator[tuple[str, irmjax.Adjustment]]:
    """Variants share their linear models at the prior, and the solves of equal models."""
    setting, method = Setting(problem, fixed_choices(None, None, {})), usual_method()
    linearised = setting.linearised
    at_prior = functools.cache(lambda scale: linearised(scale, None, _unwatched))
    solved = functools.cache(lambda model: irmjax.adjust(setting.problem(model), method))

    def shared(scale: float | None, answer: Any, watch: Any) -> Any:
        return at_prior(scale) if answer is None else linearised(scale, answer, watch)

    for name in variants:
        equilibrium, zeros = _ASKED.get(name, (None, ()))
        setting.fixed = fixed_choices(equilibrium, None, dict.fromkeys(zeros, 0.0))
        with contextlib.ExitStack() as patches:
            patches.enter_context(mock.patch.object(setting, "linearised", shared))
            patches.enter_context(
                mock.patch.object(
                    choice.Choice, "_first_answer", lambda self, *_: solved(self.model)
                )
            )
            if name in _REPLACED:
                patches.enter_context(mock.patch.object(*_REPLACED[name]))
            chosen = choice.Choice(setting)
            chosen.make(method, _unwatched)
            yield name, solved(chosen.model)


def _unwatched(*_: Any) -> None:
    pass


def on_known_matrices(config: SimpleNamespace) -> None:
    shares: dict[str, dict[str, list]] = defaultdict(lambda: defaultdict(list))
    for network, given in cases(config):
        for kind in config.kinds:
            case, true_network = spoiled(given, kind, config.seed)
            score = scorer(case._replace(network=true_network))
            before = irmjax.assign(case.network, case.prior)
            at_prior = score(SimpleNamespace(flow=before.flow, demand=case.prior.trips))  # type: ignore[arg-type]
            problem = irmjax.Problem(case.network, case.prior, case.counts)
            for name, result in answers(problem, config.variants):
                shares[name][kind].append(np.divide(score(result), at_prior))
            print(network, kind, "done", flush=True)
    header = "Variant", "Cells", "Links", "Worst cells", *(f"Links: {x}" for x in config.kinds)
    table = Table(config.out / "ablation.md", *header)
    for name, by_kind in shares.items():
        links, cells = np.array(list(by_kind.values())).transpose(2, 0, 1)
        table.add(name, cells.mean(), links.mean(), cells.max(), *links.mean(axis=1))


def on_real_counts(config: SimpleNamespace, folder: Path) -> None:
    factor = tomllib.loads((folder / "case.toml").read_text())["distance_factor"]
    network = irmjax.read_network(
        folder / "links.csv", nodes=folder / "nodes.csv", distance_factor=factor
    )
    prior = irmjax.read_demand(folder / "prior.csv", network)
    counts = irmjax.read_counts(folder / "counts.csv", network)
    with (folder / "counts.csv").open() as file:
        fold = np.array([row["fold"] for row in csv.DictReader(file)])
    observed, before = np.asarray(counts.observed), irmjax.assign(network, prior)
    errors: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((2, len(fold))))
    r2 = defaultdict(list)
    for label in np.unique(fold):
        unseen = fold == label
        problem = irmjax.Problem(network, prior, replaced(counts, held_out=unseen))
        for name, result in answers(problem, config.real_variants):
            again = irmjax.assign(
                network, prior.with_trips(result.demand), gap=1e-5, warm_start=before
            )
            misses = np.array([counts.totals(x.flow) - observed for x in (result, again)])
            errors[name][:, unseen] = misses[:, unseen]
            r2[name].append(np.corrcoef(result.demand, prior.trips)[0, 1] ** 2)
        print("fold", label, "done", flush=True)
    table = Table(config.out / "ablation_real.md", "Variant", "Model", "Matrix", "Cell R²")
    for name, both in errors.items():
        table.add(name, *(100 * rmse(x) / observed.mean() for x in both), np.mean(r2[name]))


def main() -> None:
    real = (
        "a folder of links.csv, nodes.csv, prior.csv, counts.csv with a fold column, and case.toml"
    )
    config = configure("ablation", __doc__, cases=CASES_HELP, real=real)
    if unknown := {*config.variants, *config.real_variants} - {"estimate", *_ASKED, *_REPLACED}:
        raise SystemExit(f"unknown variants: {', '.join(unknown)}")
    if config.real:
        on_real_counts(config, config.real)
    else:
        on_known_matrices(config)


if __name__ == "__main__":
    main()
