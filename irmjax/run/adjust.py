"""Adjusting from one start or many."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from irmjax.errors import InputError
from irmjax.irm.loop import IRM
from irmjax.numerics.arrays import floats, is_traced
from irmjax.problem.method import Adjustment, Method
from irmjax.problem.problem import Problem
from irmjax.run.driver import Callback, Progress, drive, fresh_progress, resumed_progress, run_steps

_SAME_END_POINT = 1e-2


class MultiStart(eqx.Module):
    """The outcome of many starts.

    Attributes:
        results: an `Adjustment` with one row per start.
        group: per start, its end point's number, best first; -1 if it did not converge. End
            points within 0.01 spreads of the prior in every cell count as one.
        best_start: the start with the lowest objective.
    """

    results: Adjustment
    group: Int[Array, " starts"]
    best_start: int

    @property
    def best(self) -> Adjustment:
        return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[self.best_start]), self.results)


def adjust(
    problem: Problem,
    method: Method | None = None,
    *,
    start: Any = None,
    callback: Callback | None = None,
    resume: Progress | None = None,
) -> Adjustment:
    """Solve the problem from `start`, by default the prior, with `method`, by default `IRM()`.

    Under `jit` or `vmap` the run is one compiled loop. Outside them, `callback` gets the
    `Progress` a few times a second and may return a `Status` to stop with; `resume` continues
    from such a `Progress`. Failure is reported in the result's `status`.
    """
    method = IRM() if method is None else method
    start = problem.prior.with_trips(problem.prior.trips if start is None else start).trips
    if is_traced((problem, method, start, start[0])):
        if callback or resume:
            raise InputError("callback and resume work only outside jit and vmap")
        return run_steps(problem, method, method.init(problem, start)).result
    progress = _run(problem, method, np.asarray(start)[None], None, callback, resume)
    return jax.device_put(jax.tree.map(lambda x: x[0], progress.results))


def adjust_many(
    problem: Problem,
    starts: Any,
    method: Method | None = None,
    *,
    chunk: int | None = None,
    callback: Callback | None = None,
    resume: Progress | None = None,
) -> MultiStart:
    """Solve from each row of `starts`, in compiled chunks that are spread over all devices.

    A chunk of about `chunk` starts is one `vmap`. The default size suits the problem and the
    device; on a CPU it runs the starts of all but tiny problems in turn, which is faster there.
    """
    starts = np.asarray(floats(starts))
    if starts.ndim != 2 or starts.shape[1] != problem.prior.n_cells or not len(starts):
        raise InputError(
            f"starts have shape {starts.shape}: give rows of {problem.prior.n_cells} cells"
        )
    if chunk is not None and chunk < 1:
        raise InputError(f"chunk is {chunk}: it must be at least 1")
    results = _run(
        problem, IRM() if method is None else method, starts, chunk, callback, resume
    ).results
    order = np.argsort(results.objective, kind="stable")
    group = np.full(len(order), -1)
    waiting, scaled = order[results.converged[order]], results.demand / np.asarray(problem.scale)
    while len(waiting):
        same = np.abs(scaled[waiting] - scaled[waiting[0]]).max(axis=1) <= _SAME_END_POINT
        group[waiting[same]] = group.max() + 1
        waiting = waiting[~same]
    return MultiStart(jax.device_put(results), jax.device_put(group), int(order[0]))


def random_starts(
    problem: Problem, n: int, seed: int = 0, spread: float = 0.3
) -> Float[np.ndarray, "n cells"]:
    """The prior, then n - 1 copies with lognormal errors, all within the limits."""
    noise = np.random.default_rng(seed).normal(0, spread, (n, problem.prior.n_cells))
    noise[:1] = 0
    return np.clip(
        np.asarray(problem.prior.trips) * np.exp(noise),
        *jax.device_get((problem.lower, problem.upper)),
    )


def _run(
    problem: Problem,
    method: Method,
    starts: np.ndarray,
    chunk: int | None,
    callback: Callback | None,
    resume: Progress | None,
) -> Progress:
    if resume is None:
        return drive(problem, method, fresh_progress(problem, method, starts), chunk, callback)
    if resume.iterates.shape != starts.shape:
        raise InputError(
            f"resume holds starts of shape {resume.iterates.shape}, not {starts.shape}"
        )
    return drive(problem, method, resumed_progress(resume, method), chunk, callback)
