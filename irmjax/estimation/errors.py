"""Standard errors under the chosen model, scaled to agree with the sites that were left out."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from irmjax.estimation.choice import Choice
from irmjax.estimation.fitting import Fit
from irmjax.estimation.linearised import Linearised, times_covariance
from irmjax.estimation.response import Watch, flow_changes
from irmjax.estimation.suspects import Suspects, suspects
from irmjax.estimation.validation import left_out
from irmjax.problem.error_prior import ratio_slope, variance
from irmjax.problem.method import Method
from irmjax.problem.result import Adjustment
from irmjax.problem.spreads import Shape, Spreads, excess_variances

# Link flows' errors are sampled, which leaves each uncertain by about 7%.
_DRAWS = 96
_ROWS_AT_ONCE = 64
# Misfits are scaled so that this share lies within this many standard errors, as if normal.
_COVERED, _WITHIN = 0.9, 1.645
# Few sites may widen the errors freely, but this many narrow them only half as far as they suggest.
_HALF_TRUST = 20
# Counts cannot tell their own errors from the model's, which uncounted flows have too.
_OF_THE_MODEL = 0.5


class StandardErrors(NamedTuple):
    """In trips, vehicles and units of cost, in the user's order; and the `suspects` among links."""

    cells: Float[np.ndarray, " cells"]
    flows: Float[np.ndarray, " links"]
    corrections: Float[np.ndarray, " links"]
    suspects: Suspects


class _Cancelled(Exception):
    pass


@contextlib.contextmanager
def errors_alongside(
    choice: Choice, method: Method, seed: int
) -> Iterator[Callable[[Adjustment, Watch], StandardErrors | None]]:
    """Works on a thread while the model is solved. Yields a function that waits for the errors.

    They are None if the solve left no answer.
    """
    cancelled, reached = threading.Event(), ("standard errors", 0, _DRAWS)

    def record(doing: str, done: int, total: int) -> None:
        nonlocal reached
        reached = doing, done, total
        if cancelled.is_set():
            raise _Cancelled

    def at(answer: Adjustment, watch: Watch) -> StandardErrors | None:
        if not np.isfinite(answer.objective):
            return None
        while wait([work], timeout=0.2).not_done:
            watch(*reached)
        return work.result()(answer)

    with ThreadPoolExecutor(1) as pool:
        work = pool.submit(
            lambda: _errors(
                choice.linearised(method, record), choice.best[1], seed, record, choice.stays
            )
        )
        try:
            yield at
        finally:
            cancelled.set()


def _errors(
    linear: Linearised, fit: Fit, seed: int, watch: Watch, stays: bool = False
) -> Callable[[Adjustment], StandardErrors]:
    cells, links = (np.asarray(x.order.rank) for x in (linear.model.demand, linear.model.network))
    covariance = linear.covariance(fit.spreads, fit.doubt)
    # An answer that stays at the prior has learnt nothing from the counts.
    whiten = 0 * covariance if stays else np.linalg.inv(np.linalg.cholesky(covariance))

    def remaining(shapes: list[Shape], rows: np.ndarray) -> np.ndarray:
        """The prior's standard deviation, less what each independent observation removes."""
        left = variance(shapes, Spreads(**fit.spreads))
        for first in range(0, len(whiten), _ROWS_AT_ONCE):
            watch("standard errors", _DRAWS, _DRAWS)
            for row in whiten[first : first + _ROWS_AT_ONCE].astype(np.float32) @ rows:
                left -= times_covariance(shapes, fit.spreads, row) ** 2
        return np.sqrt(np.maximum(left, 0))

    def posterior_draw(k: int) -> tuple[np.ndarray, np.ndarray]:
        """A draw of the errors, less what its own counts would reveal of it."""
        rng = np.random.default_rng([seed, k])
        errors, corrections = (_drawn(shapes, fit.spreads, rng) for shapes in linear.shapes)
        noise = rng.normal(0, np.sqrt(linear.evidence.noise(fit.spreads) + fit.doubt))
        misfit = linear.effect(errors, corrections) + noise
        in_cells, in_costs = linear.explained(fit.spreads, (whiten @ misfit) @ whiten)
        trips = linear.trips_per_error * (errors - in_cells)
        return trips[cells], (corrections - in_costs)[links]

    changes = flow_changes(linear.model, posterior_draw, _DRAWS, partial(watch, "standard errors"))
    of_cells = remaining(linear.shapes.cells, linear.by_cells)[cells]
    of_corrections = remaining(linear.shapes.links, linear.by_costs)[links]
    scale, prior = _calibration(linear, fit, covariance), linear.prior[cells]
    found = suspects(linear, fit)
    mean_count = max(linear.evidence.observed[linear.evidence.is_count].mean(), 1)

    def at(answer: Adjustment) -> StandardErrors:
        excess = excess_variances(np.asarray(answer.flow), mean_count)
        unexplained = _OF_THE_MODEL * sum(fit.spreads[name] ** 2 * x for name, x in excess.items())
        trips_per_error = prior * ratio_slope(np.asarray(answer.demand) / np.where(prior, prior, 1))
        of_flows = np.sqrt(np.mean(changes**2, axis=0) + unexplained)
        return StandardErrors(
            scale * trips_per_error * of_cells, scale * of_flows, scale * of_corrections, found
        )

    return at


def _drawn(shapes: list[Shape], spreads: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    total = np.zeros(len(shapes[0].loading))
    for name, loading, group in (shape for shape in shapes if spreads[shape.name]):
        normal = rng.normal(size=len(total) if group is None else group.max() + 1)
        total += spreads[name] * loading * (normal if group is None else normal[group])
    return total


def _calibration(linear: Linearised, fit: Fit, covariance: np.ndarray) -> float:
    evidence = linear.evidence
    found = left_out(covariance, linear.misfit, evidence.site)
    size = (np.abs(found.error) / np.sqrt(found.variance))[evidence.is_count & (fit.doubt == 0)]
    trust = evidence.n_sites / (evidence.n_sites + _HALF_TRUST)
    scale = max(float(np.quantile(size, _COVERED)) / _WITHIN, 0.1)
    return max(scale, scale**trust)
