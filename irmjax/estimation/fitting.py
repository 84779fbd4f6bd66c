"""The two ways to choose spreads on a linearised problem: by likelihood, and by validation."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.optimize

from irmjax.estimation.linearised import Linearised, Values
from irmjax.estimation.validation import LeftOut, doubts, first_doubts, inverse, left_out
from irmjax.problem.spreads import COST_ERRORS, MATRIX_ERRORS, NAMES

Chosen = dict[str, float]

# What is expected of each spread before any count is seen. Few counts leave it near that.
EXPECTED = {
    "cell": 0.2,
    "sampling": 0.2,
    "small_cell": 0.03,
    "zone": 0.07,
    "overall": 0.1,
    "trip_length": 0.05,
    "route_cost": 0.005,
    "road_type": 0.01,
    "count_floor": 0.01,
    "count_root": 0.02,
    "count_share": 0.02,
}
# The standard deviations of their logarithms.
_UNSURE = {name: 1.0 if name in MATRIX_ERRORS else 1.5 for name in NAMES}
# A doubted count must gain more than this in the logarithm of the likelihood.
_PRICE_OF_A_DOUBT = 4.0
_ROUNDS_OF_DOUBT = 4

# The cautious model's proportions. Validation sets a level for the cells and one for the costs.
_CAUTIOUS = {
    "small_cell": 8.0,
    "overall": 0.1,
    "route_cost": 1.0,
    "road_type": 1.0,
    "count_floor": 0.07,
    "count_root": 0.07,
}
_LEVEL_STEP, _MOST_STEPS = 2**0.5, 16
# A step of a level must lower the squared error by this share.
_WORTH_A_STEP = 0.02
# The mean trip's cost error starts at this multiple of the logit's own noise. It only falls from
# there, since a linear model says nothing of larger ones.
_MOST_COST_ERROR = 4.0

# Where unseen counts are missed by more than this %RMSE, they cannot tell the matrix's faults from
# the network's. The cells then keep this R² with the prior: the usual 0.95, and a margin.
UNEXPLAINED, LEAST_R2 = 15.0, 0.965
# Fewer sites than this can be explained in many wrong ways, so they are held to stricter limits.
MANY_SITES, _UNEXPLAINED_BY_FEW, _LEAST_R2_WITH_FEW = 50, 10.0, 0.99


class Fit(NamedTuple):
    """Spreads, further variances of doubted counts, and the misfits with each site left out.

    `surprise` is minus the logarithm of the marginal likelihood, where that chose the spreads.
    """

    spreads: Chosen
    doubt: Values
    error: Values
    surprise: float = np.inf


def by_likelihood(linear: Linearised, fixed: Mapping[str, float], watch: Callable[[], None]) -> Fit:
    """Every spread that is not `fixed`, as the most probable given the counts."""

    def settled(doubt: Values) -> tuple[float, Chosen, Values]:
        spreads = expected
        for _ in range(_ROUNDS_OF_DOUBT):
            spreads, surprise = _most_probable(linear, spreads, fixed, doubt, watch)
            fitted_with, doubt = doubt, _doubts(linear, spreads, doubt)
            if np.array_equal(fitted_with > 0, doubt > 0):
                break
        return surprise + _PRICE_OF_A_DOUBT * np.count_nonzero(fitted_with), spreads, doubt

    # Among few counts, a wrong one can hide in the spreads that it inflates. So try both starts.
    expected = EXPECTED | dict(fixed)
    first = _doubts(linear, expected, first_doubts(linear.evidence, linear.misfit))
    starts = [0 * first, first] if first.any() else [first]
    surprise, spreads, doubt = min(map(settled, starts), key=lambda found: found[0])
    return _restrained(linear, spreads, fixed, doubt)._replace(surprise=surprise)


def by_validation(
    linear: Linearised, fixed: Mapping[str, float], sharpness: float, watch: Callable[[], None]
) -> Fit:
    """The cautious model, at the levels that best predict each site from the others.

    `sharpness` is the logit scale times the mean trip's cost.
    """
    cost_unit = _MOST_COST_ERROR / sharpness

    def at_steps(cells: int, costs: int) -> Chosen:
        level = dict.fromkeys(MATRIX_ERRORS, _LEVEL_STEP**cells)
        level |= dict.fromkeys(COST_ERRORS, cost_unit * _LEVEL_STEP**costs)
        return {x: _CAUTIOUS.get(x, 0) * level.get(x, 1) for x in NAMES} | dict(fixed)

    def squared_error(steps: list[int], doubt: Values) -> float:
        watch()
        error = _left_out(linear, at_steps(*steps), doubt).error
        return linear.evidence.percent_rmse(error, doubt == 0) ** 2

    steps, doubt = [0, 0], first_doubts(linear.evidence, linear.misfit)
    for _ in range(2):
        doubt = _doubts(linear, at_steps(*steps), doubt)
        best = squared_error(steps, doubt)
        for which, way in (0, -1), (0, 1), (1, -1), (1, 1):
            while True:
                tried = [step + way * (at == which) for at, step in enumerate(steps)]
                if abs(tried[which]) > _MOST_STEPS or tried[1] > 0:
                    break
                if (error := squared_error(tried, doubt)) >= (1 - _WORTH_A_STEP) * best:
                    break
                steps, best = tried, error
    return _restrained(linear, at_steps(*steps), fixed, doubt)


def _left_out(linear: Linearised, spreads: Chosen, doubt: Values) -> LeftOut:
    return left_out(linear.covariance(spreads, doubt), linear.misfit, linear.evidence.site)


def _doubts(linear: Linearised, spreads: Chosen, doubt: Values) -> Values:
    """A wrong count makes its neighbours look wrong too, until it has lost its own pull."""
    for _ in range(_ROUNDS_OF_DOUBT):
        earlier, doubt = doubt, doubts(linear.evidence, _left_out(linear, spreads, doubt), doubt)
        if np.array_equal(earlier > 0, doubt > 0):
            break
    return doubt


def _restrained(
    linear: Linearised, spreads: Chosen, fixed: Mapping[str, float], doubt: Values
) -> Fit:
    """The fit, with the matrix's spreads lowered as far as the least R² asks, if it applies."""
    found = _left_out(linear, spreads, doubt)
    few = linear.evidence.n_roads < MANY_SITES
    limit, least_r2 = (_UNEXPLAINED_BY_FEW, _LEAST_R2_WITH_FEW) if few else (UNEXPLAINED, LEAST_R2)
    # Other junctions say little of a turn even where the model is right, so its own error stands in.
    unexplained = np.where(
        linear.evidence.is_turn, linear.evidence.noise(spreads) ** 0.5, found.error
    )
    if linear.evidence.percent_rmse(unexplained, doubt == 0) <= limit:
        return Fit(spreads, doubt, found.error)
    # A factor on all cells leaves R² as it is.
    lowered = [name for name in MATRIX_ERRORS if name not in fixed and name != "overall"]
    for _ in range(4 * _MOST_STEPS if lowered else 0):
        if linear.cell_r2(spreads, found.weights) >= least_r2:
            break
        spreads = spreads | {name: 0.9 * spreads[name] for name in lowered}
        found = _left_out(linear, spreads, doubt)
    return Fit(spreads, doubt, found.error)


def _most_probable(
    linear: Linearised,
    start: Chosen,
    fixed: Mapping[str, float],
    doubt: Values,
    watch: Callable[[], None],
) -> tuple[Chosen, float]:
    """Minimise ½ log det K + ½ rᵀK⁻¹r, plus a lognormal belief about each spread."""
    free = [name for name in NAMES if name not in fixed]
    expected, unsure = np.log([EXPECTED[x] for x in free]), np.array([_UNSURE[x] for x in free])

    def with_logarithms(logarithms: np.ndarray) -> Chosen:
        return start | dict(zip(free, np.exp(logarithms).tolist(), strict=True))

    def surprise(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        watch()
        spreads, off = with_logarithms(logarithms), (logarithms - expected) / unsure
        precision, log_determinant = inverse(linear.covariance(spreads, doubt))
        weights = precision @ linear.misfit
        by_covariance = precision - np.outer(weights, weights)
        by_variance = [
            np.vdot(by_covariance, linear.grams[name])
            if name in linear.grams
            else np.diag(by_covariance) @ linear.evidence.variances[name]
            for name in free
        ]
        value = (log_determinant + linear.misfit @ weights + off @ off) / 2
        return value, np.exp(2 * logarithms) * by_variance + off / unsure

    first = np.log([start[name] for name in free])
    if not free:
        return start, surprise(first)[0]
    found = scipy.optimize.minimize(
        surprise,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=np.stack([expected - 8, expected + 5], axis=1),
        options={"ftol": 0, "gtol": 0.2, "maxiter": 40},
    )
    return with_logarithms(found.x), float(found.fun)
