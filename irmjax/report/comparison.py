"""Plots of what `compare` returns."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from irmjax.errors import InputError

Effort = Literal["assignments", "seconds"]

_PANELS_ACROSS = 3
_DASHES = "-", "--", "-.", ":"


def progress(runs: pd.DataFrame, against: Effort = "assignments") -> Figure:
    """The least objective so far, with a panel for each problem and a line for each run."""
    problems, styles = runs.groupby("problem", sort=False), _styles(runs)
    across = min(problems.ngroups, _PANELS_ACROSS)
    down = -(-problems.ngroups // across)
    figure = Figure(figsize=(9, 0.6 + 3.2 * down), layout="constrained")
    for k, (name, own) in enumerate(problems, 1):
        ax = figure.add_subplot(down, across, k)
        curves = [_curve(run, against) for run in own.itertuples()]
        for method, curve in zip(own.method, curves, strict=True):
            ax.step(*curve, where="post", **styles[method])
        effort, objective = map(np.concatenate, zip(*curves, strict=True))
        ax.set(xscale=_scale(effort), yscale=_scale(objective))
        ax.set(title=_plain(name), xlabel=against, ylabel="objective")
    return _with_legend(figure, styles)


def performance_profile(
    runs: pd.DataFrame, against: Effort = "assignments", tolerance: float = 1e-3
) -> Figure:
    """Dolan and Moré's profile: the share of runs solved within a multiple of the least effort.

    A run has solved its problem once it has made all but `tolerance` of the largest fall that any
    method made from that start.
    """
    efforts: dict[Any, list[float]] = {method: [] for method in runs.method}
    for _, own in runs.groupby(["problem", "start"], sort=False):
        curves = [_curve(run, against) for run in own.itertuples()]
        reached = np.concatenate([objective for _, objective in curves])
        best, first = reached.min(initial=np.inf), reached.max(initial=-np.inf)
        needed = [x[y - best <= tolerance * (first - best)].min(initial=np.inf) for x, y in curves]
        for method, effort in zip(own.method, needed, strict=True):
            efforts[method].append(effort / min(needed) if effort < np.inf else np.inf)

    figure, styles = Figure(figsize=(6, 4), layout="constrained"), _styles(runs)
    ax = figure.subplots()
    end = 2 * max([1, *(x for own in efforts.values() for x in own if x < np.inf)])
    for method, multiples in efforts.items():
        steps = np.unique([1, end, *np.minimum(multiples, end)])
        solved = np.less_equal.outer(multiples, steps).mean(axis=0)
        ax.step(steps, solved, where="post", **styles[method])
    ax.set_xscale("log", base=2)
    ax.set(xlabel=f"{against}, as a multiple of the least", ylabel="share of runs solved")
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02))
    return _with_legend(figure, styles)


def _curve(run: Any, against: Effort) -> tuple[np.ndarray, np.ndarray]:
    """The effort, and the objective that had been reached by then. It ends at the run's answer."""
    if against not in ("assignments", "seconds"):
        raise InputError(f'against is {against!r}: give "assignments" or "seconds"')
    history = run.result.history
    effort = np.append(
        run.times if against == "seconds" else history.assignments, getattr(run, against)
    )
    objective = np.append(history.objective, run.objective)
    # Only under a discount, a relaxation or a broken constraint can an iterate lie below the answer.
    known = np.isfinite(effort + objective) & (objective >= run.objective)
    # A run that stopped short of its constraints on traffic has no answer.
    known &= run.converged or run.result.multipliers is None
    return effort[known], np.minimum.accumulate(objective[known])


def _scale(values: np.ndarray) -> str:
    return "log" if 0 < 10 * values.min(initial=np.inf) <= values.max(initial=0) else "linear"


def _styles(runs: pd.DataFrame) -> dict[Any, dict[str, Any]]:
    methods = enumerate(dict.fromkeys(runs.method))
    return {x: {"color": f"C{k}", "linestyle": _DASHES[k % len(_DASHES)]} for k, x in methods}


def _with_legend(figure: Figure, styles: dict[Any, dict[str, Any]]) -> Figure:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    lines = [Line2D([], [], **style) for style in styles.values()]
    place: dict[str, Any] = {"loc": "outside lower center", "ncols": min(len(lines), 4)}
    figure.legend(lines, [*map(_plain, styles)], frameon=False, **place)
    return figure


def _plain(name: Any) -> str:
    """Matplotlib reads what lies between dollar signs as a formula."""
    return str(name).replace("$", r"\$")
