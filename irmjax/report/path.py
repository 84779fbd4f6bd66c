"""The iterates of a problem in two unknowns, over the contours of its objective."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from irmjax.errors import InputError
from irmjax.numerics.arrays import replaced
from irmjax.problem.problem import Problem
from irmjax.problem.reduced_objective import ReducedObjective

_GRID, _LEVELS, _MARGIN = 81, 14, 0.25


def path(problem: Problem, results: Any, limits: Any = None) -> Figure:
    """The iterates of a problem in two unknowns, over the contours of its objective.

    An open circle marks each start, and a star the last iterate.

    Args:
        results: a run with `keep_iterates=True`, a batch or list of them, or a dict of those by label.
        limits: `[(left, right), (bottom, top)]`. By default the plot fits the paths.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"path(problem, results) takes a Problem first, not a {type(problem).__name__}"
        )
    if limits is not None and np.shape(limits) != (2, 2):
        raise InputError(f"limits is {limits}: give [(left, right), (bottom, top)]")
    if len(problem.lower) != 2:
        raise InputError(f"a path needs two unknowns, and this problem has {len(problem.lower):,}")
    labelled = results if isinstance(results, Mapping) else {"": results}
    paths = {label: _paths(result) for label, result in labelled.items()}
    points = np.concatenate([x for runs in paths.values() for x in runs])
    limits = _around(problem, points) if limits is None else limits
    across, up = (np.linspace(low, high, _GRID) for low, high in limits)
    objective = ReducedObjective(replaced(problem, constraints=(), traffic_constraints=()))
    grid = np.stack(np.meshgrid(across, up), axis=-1)
    values = np.asarray(jax.lax.map(objective, grid.reshape(-1, 2))).reshape(_GRID, _GRID)

    figure = Figure(figsize=(6.5, 5), layout="constrained")
    ax = figure.subplots()
    # Levels that close in on the lowest value show the shape of the minimum.
    lowest, highest = np.nanmin(values), np.nanmax(values)
    levels = lowest + (highest - lowest or 1) * np.linspace(0, 1, _LEVELS + 1)[1:] ** 2
    lines = ax.contour(across, up, values, levels, colors="0.7", linewidths=0.7)
    ax.clabel(lines, levels[::2], fontsize=7, fmt="%.3g", colors="0.4")
    for number, (label, runs) in enumerate(paths.items()):
        for k, run in enumerate(runs):
            colour, name = f"C{number}", str(label).replace("$", r"\$") if k == 0 else ""
            ax.plot(*run.T, ".-", color=colour, linewidth=1.2, label=name)
            ax.plot(*run[0], "o", color=colour, markerfacecolor="white")
            ax.plot(*run[-1], "*", color=colour, markersize=11)
    names = _names(problem)
    ax.set(xlabel=names[0], ylabel=names[1], xlim=across[[0, -1]], ylim=up[[0, -1]])
    if any(paths):
        figure.legend(frameon=False, loc="outside upper center", ncols=min(len(paths), 4))
    return figure


def _paths(result: Any) -> list[np.ndarray]:
    if isinstance(result, list | tuple):
        return [run for each in result for run in _paths(each)]
    if (unknowns := getattr(result, "results", result).history.unknowns) is None:
        raise InputError("the result holds no iterates: run it with keep_iterates=True")
    runs = np.asarray(unknowns).reshape(-1, *unknowns.shape[-2:])
    return [run[reached] for run in runs if (reached := ~np.isnan(run[:, 0])).any()]


def _around(problem: Problem, points: np.ndarray) -> np.ndarray:
    margin = _MARGIN * np.maximum(np.ptp(points, axis=0), problem.scale)
    low = np.maximum(points.min(axis=0) - margin, problem.lower)
    return np.stack([low, np.minimum(points.max(axis=0) + margin, problem.upper)], axis=1)


def _names(problem: Problem) -> list[str]:
    if problem.unknowns is None:
        return [f"trips {problem.prior.cell_name(cell)}".replace("$", r"\$") for cell in range(2)]
    leaves = jax.tree.leaves_with_path(problem.unknowns.start)
    return [
        f"unknowns{jax.tree_util.keystr(at)}" + f"[{k}]" * (leaf.size > 1)
        for at, leaf in leaves
        for k in range(leaf.size)
    ]
