"""Several methods on several problems, as one table."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from irmjax.errors import InputError, require_count
from irmjax.problem.method import Method, as_method
from irmjax.problem.problem import Problem
from irmjax.run.adjust import adjust, random_starts
from irmjax.run.progress import Progress
from irmjax.status import Status


def compare(
    problems: Problem | Mapping[Any, Problem],
    methods: Mapping[Any, Method],
    starts: int = 1,
    *,
    seed: int = 0,
    spread: float = 0.3,
) -> pd.DataFrame:
    """Run each method on each problem, one run at a time, from the same `random_starts`.

    The frame has a row for each run. Its columns are `problem`, `method`, `start`, `status`,
    `converged`, `objective`, `iterations`, `assignments` and `seconds`, which leave out compiling.
    `result` holds the `Adjustment`, and `times` the seconds at each entry of its history.

    Args:
        problems, methods: by name. A method that cannot take a problem is refused before any runs.
    """
    problems = {"problem": problems} if isinstance(problems, Problem) else problems
    if not all(isinstance(x, Mapping) and x for x in (problems, methods)):
        raise InputError('give the problems and the methods by name, as in {"IRM": irmjax.IRM()}')
    require_count("starts", starts, least=1)
    for name, problem, label, method in _pairs(problems, methods):
        try:
            if not isinstance(problem, Problem):
                raise InputError(f"give a Problem, not a {type(problem).__name__}")
            as_method(method).check(problem)
        except InputError as error:
            raise InputError(f"{label} on {name}: {error}") from error
    return pd.DataFrame(
        {"problem": name, "method": label, "start": k, **_timed_run(problem, method, start)}
        for name, problem, label, method in _pairs(problems, methods)
        for k, start in enumerate(random_starts(problem, starts, seed, spread))
    )


def _pairs(problems: Mapping, methods: Mapping) -> Iterator[tuple[Any, Problem, Any, Method]]:
    return ((*problem, *method) for problem in problems.items() for method in methods.items())


def _timed_run(problem: Problem, method: Method, start: np.ndarray) -> dict[str, Any]:
    """The clock is read a few times a second, and between those it is taken to run evenly."""
    began, made, seconds = time.perf_counter(), [0], [0.0]

    def read_clock(progress: Progress) -> None:
        made.append(int(progress.results.assignments[0]))
        seconds.append(time.perf_counter() - began - progress.compile_seconds)

    result = adjust(problem, method, start=start, callback=read_clock)
    return {
        "status": Status(int(result.status)).name.lower(),
        "converged": bool(result.converged),
        "objective": float(result.objective),
        "iterations": int(result.iterations),
        "assignments": int(result.assignments),
        "seconds": seconds[-1],
        "result": result,
        "times": np.interp(result.history.assignments, made, seconds),
    }
