"""The rule that chooses the model: penalised cross-validation. docs/estimate.md states it in words."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from irmjax.errors import InputError
from irmjax.estimation.evidence import LEAST_SITES, Evidence, Flags, Values, robust_deviation
from irmjax.estimation.mixed_model import MixedModel
from irmjax.estimation.model import Baseline, Doubt, Factor, Model, as_factor
from irmjax.estimation.model_space import ModelSpace
from irmjax.estimation.parallel import Watch
from irmjax.estimation.scatter import Scatter
from irmjax.problem.samples import ROUTE_KINDS, are_far_off
from irmjax.problem.spreads import CORRELATIONS, COST_ERRORS, MATRIX_ERRORS, NAMES, Spreads

# Logit scales, times the mean trip's cost so that its unit does not matter. The first is the default.
_LOGIT_SCALES = 20.0, 80.0, 320.0
# Any other route choice, and keeping the prior, must be e³ = 20 times as probable as the default.
_MARGIN = 3.0
# The logarithm of a spread has Student's t distribution around that of its default.
_DEGREES_OF_FREEDOM, _WIDTH = 4, 0.3
# Cross-validation sees only the ratios of spreads, so without a limit it may inflate one of the
# matrix's when it should trust the counts more.
_LARGEST_RISE = 3.0
# Any other change of a spread's logarithm is only kept finite.
_FARTHEST = 5.0
# To keep the prior, the matrix's spreads are multiplied by this.
NEARLY_NOTHING = 0.01
# A doubted count gets a spread of this many times its misfit, and so loses its pull.
_DOUBTED_SPREAD = 100.0
_MOST_DOUBLINGS = 20

# The default spreads are believed before any site is left out, and follow the prior's misfit.
# These errors of the matrix have a natural size.
_SPREADS = {"cell": 0.2, "sampling": 0.2, "zone": 0.12, "overall": 0.1, "trip_length": 0.05}
# The others are sized by the variance that they give the counts, as a multiple of the prior's mean
# squared misfit. These were developed on one real city.
_VARIANCES = {"small_cell": 0.5, "route_cost": 0.65, "road_type": 0.13}
_NOISE = {"count_floor": 0.09, "count_root": 0.09}
# The default correlation between scenarios is a weighted mean of the measured one and of this one,
# which weighs as much as this many counted places.
_CORRELATION, _PLACES = 0.5, 5
# The linear model says nothing of larger errors in costs.
_LARGEST_COST_ERROR = 0.3
# At least this share of the squared misfit is taken to be normal, and no gross miss.
_LEAST_ORDINARY = 0.1


class Candidate(NamedTuple):
    """`score` is minus the logarithm of its posterior probability, but for a constant."""

    score: float
    logit_scale: float | None
    spreads: dict[str, float]


def choose(space: ModelSpace, evidence: Evidence, watch: Watch) -> Model:
    """The model for this evidence, which is the space's own or a part of it."""
    baseline = _nearest_baseline(space, evidence)
    at_prior = evidence.modelled(baseline.traffic)
    scatters = [Scatter(seen, baseline) for seen in evidence.sets if seen.kind == "probe"]
    chooser = _Chooser(space, evidence, baseline, at_prior, scatters, watch)
    linear_models = chooser.linear_models()

    first = next(linear_models)
    doubted = chooser.doubted(first)
    default = best = last = chooser.tuned(first, doubted)
    for linear in linear_models:
        sharper = chooser.tuned(linear, doubted)
        if sharper.score >= last.score:
            break
        last = sharper
        if sharper.score + _MARGIN < default.score:
            best = sharper

    unchanged = chooser.unchanged(first, doubted)
    keeps_prior = unchanged.score + _MARGIN * (best is default) < best.score
    _, logit_scale, spreads = unchanged if keeps_prior else best
    spreads = {name: _rounded(x) for name, x in spreads.items()} | space.fixed.spreads
    far_off = evidence.joined(are_far_off(x, baseline.traffic) for x in evidence.sets)
    doubts = _doubts(evidence, doubted | far_off[evidence.first], at_prior)
    return Model(logit_scale, Spreads(**spreads), doubts, baseline.factor, bool(keeps_prior))


def _nearest_baseline(space: ModelSpace, evidence: Evidence) -> Baseline:
    """The prior, doubled or halved until its flows are as near to the counts as that can bring them."""
    baseline, tried = space.baseline(), set[Factor]([1.0])
    if space.given.constraints or evidence.n_sites < LEAST_SITES:
        return baseline
    while True:
        levels = _levels_of(evidence, evidence.modelled(baseline.traffic))
        doublings = np.round(np.log2(levels * baseline.factor))
        factor = as_factor(2.0**doublings)
        if factor in tried or np.abs(doublings).max() > _MOST_DOUBLINGS:
            return baseline
        scaled = space.baseline(factor)
        if np.array_equal(scaled.prior.trips, baseline.prior.trips):  # the limits allow no more
            return baseline
        baseline, tried = scaled, tried | {factor}


class _Linear(NamedTuple):
    """The linear mixed model under one route choice, on some `rows` of the evidence."""

    logit_scale: float | None
    mixed: MixedModel
    rows: np.ndarray
    defaults: dict[str, float]


@dataclass
class _Chooser:
    space: ModelSpace
    evidence: Evidence
    baseline: Baseline
    at_prior: Values
    scatters: list[Scatter]
    watch: Watch

    def linear_models(self) -> Iterator[_Linear]:
        """From the softest route choice to the sharpest. One without an equilibrium is passed over."""
        fixed, last = self.space.fixed, None
        scales: list[float | None] = []
        if fixed.equilibrium != "wardrop":
            usual = [_rounded(x / self.baseline.mean_cost) for x in _LOGIT_SCALES]
            scales += [fixed.logit_scale] if fixed.logit_scale else usual
        if fixed.equilibrium != "logit":
            scales.append(None)
        for scale in scales:
            try:
                mixed, rows = self._mixed_model(scale, last)
            except InputError as error:
                if scale == scales[-1] and last is None:
                    raise
                logging.getLogger("irmjax").warning("logit %g was passed over: %s", scale, error)
                continue
            defaults = default_spreads(self.evidence, self.at_prior, mixed, rows)
            # Under Wardrop the least correction can move a whole route, so none is made unasked.
            defaults |= dict.fromkeys(COST_ERRORS if scale is None else (), 0.0) | fixed.spreads
            yield (last := _Linear(scale, mixed, rows, defaults))

    def _mixed_model(
        self, scale: float | None, last: _Linear | None
    ) -> tuple[MixedModel, np.ndarray]:
        if scale is not None or last is None:
            return self.space.mixed_model(self.evidence, self.baseline, scale, self.watch)
        # Wardrop's own derivative holds only up to the next kink. A sharp logit's sees beyond that.
        misfit = (self.evidence.observed - self.at_prior)[last.rows]
        return replace(last.mixed, misfit=misfit), last.rows

    def doubted(self, linear: _Linear) -> Flags:
        forecast = self.at_prior.copy()
        error = linear.mixed.left_out(linear.defaults).error
        forecast[linear.rows] = self.evidence.observed[linear.rows] - error
        doubted = self.evidence.out_of_scale(self.at_prior, forecast)
        # Under Wardrop an unused link can come into use, which the linear forecast cannot know.
        return doubted & (self.at_prior > 0) if linear.logit_scale is None else doubted

    def tuned(self, linear: _Linear, doubted: Flags) -> Candidate:
        """The most probable spreads, given how well they forecast each site from the others."""
        trusted = np.flatnonzero(~doubted[linear.rows])
        mixed, rows, defaults = linear.mixed.rows(trusted), linear.rows[trusted], linear.defaults
        free = [name for name, x in defaults.items() if x and name not in self.space.fixed.spreads]
        weight, n_sites = self._weight(rows)

        def spreads_at(change: np.ndarray) -> dict[str, float]:
            moved = zip(free, np.exp(change).tolist(), strict=True)
            return defaults | {name: _changed(name, defaults[name], x) for name, x in moved}

        def score(change: np.ndarray) -> tuple[float, np.ndarray]:
            self.watch("choosing spreads", 0, 0)
            error, by_spread = mixed.squared_error(spreads_at(change), weight)
            misfit, slope = _minus_log_likelihood(error, n_sites)
            penalty, by_change = _minus_log_prior(change)
            total, gradient = misfit + penalty, {name: slope * x for name, x in by_spread.items()}
            for value, own in (x.minus_log_likelihood(spreads_at(change)) for x in self.scatters):
                total += value
                gradient |= {name: gradient[name] + x for name, x in own.items()}
            return total, np.array([gradient[name] for name in free]) + by_change

        change = np.zeros(len(free))
        if free:
            # The score does not see these kinds, so it must leave them room to move the matrix.
            has_unscored = np.isin(self.evidence.kind, ["passage", "interview"]).any()
            fall = np.log(_LARGEST_RISE) if has_unscored else _FARTHEST
            bounds = [_limits_of_change(name, defaults[name], fall) for name in free]
            options = {"ftol": 0, "gtol": 0.1, "maxiter": 40}
            change = scipy.optimize.minimize(
                score, change, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        return Candidate(score(change)[0], linear.logit_scale, spreads_at(change))

    def unchanged(self, linear: _Linear, doubted: Flags) -> Candidate:
        """The prior itself. It is no candidate if the user has asked for a change, or has
        evidence of trips, which may differ from the prior's even where the counts do not."""
        fixed, trusted = self.space.fixed, ~doubted[linear.rows]
        rows, spreads = linear.rows[trusted], linear.defaults | dict.fromkeys(COST_ERRORS, 0.0)
        spreads |= {name: NEARLY_NOTHING * spreads[name] for name in MATRIX_ERRORS}
        asked = any(fixed.spreads.get(name) for name in (*MATRIX_ERRORS, *COST_ERRORS))
        asked |= bool(np.isin(self.evidence.kind, ROUTE_KINDS).any())
        if asked or self.evidence.n_sites < LEAST_SITES:
            return Candidate(np.inf, None, spreads)
        scale, misfit = None, (self.evidence.observed - self.at_prior)[rows]
        if fixed.equilibrium == "logit":
            scale, misfit = linear.logit_scale, linear.mixed.misfit[trusted]
        weight, n_sites = self._weight(rows)
        return Candidate(_minus_log_likelihood(weight @ misfit**2, n_sites)[0], scale, spreads)

    def _weight(self, rows: np.ndarray) -> tuple[Values, int]:
        """Of each row's squared error, so that no few large counts decide; and the number of sites."""
        is_count = self.evidence.is_count[rows]
        size = _size_of(self.evidence, self.at_prior)[rows]
        return is_count / size**2, len(np.unique(self.evidence.site[rows][is_count]))


def _limits_of_change(name: str, default: float, matrix_fall: float) -> tuple[float, float]:
    """Of this spread's logarithm."""
    if name in COST_ERRORS:
        return -_FARTHEST, np.log(_LARGEST_COST_ERROR / default)
    if name in MATRIX_ERRORS:
        return -matrix_fall, np.log(_LARGEST_RISE)
    return -_FARTHEST, _FARTHEST


def _changed(name: str, default: float, factor: float) -> float:
    """For a correlation, the factor is on the ratio of the shared spread to the own one."""
    if name not in CORRELATIONS:
        return factor * default
    return factor**2 * default / (factor**2 * default + 1 - default)


def _minus_log_likelihood(squared_error: float, n_sites: int) -> tuple[float, float]:
    """Of normal errors with an unknown variance, each site counting once; and its derivative."""
    squared_error = max(squared_error, 1e-30)
    return n_sites / 2 * np.log(squared_error), n_sites / 2 / squared_error


def _minus_log_prior(change: np.ndarray) -> tuple[float, np.ndarray]:
    """Of these changes to the logarithms of the default spreads; and its gradient."""
    power, squared_width = _DEGREES_OF_FREEDOM + 1, _DEGREES_OF_FREEDOM * _WIDTH**2
    value = power / 2 * np.log1p(change**2 / squared_width).sum()
    return value, power * change / (squared_width + change**2)


def _doubts(evidence: Evidence, doubted: Flags, at_prior: Values) -> tuple[Doubt, ...]:
    repeats = np.bincount(evidence.row)
    misfit = np.maximum(np.abs(evidence.observed - at_prior), 1)
    spread = _DOUBTED_SPREAD * np.sqrt(repeats) * misfit
    return tuple(
        Doubt(seen.kind, int(at) + 1, seen.name(at), _rounded(spread[row]))
        for (seen, at), row in zip(evidence.listed, evidence.row, strict=True)
        if doubted[row]
    )


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _size_of(evidence: Evidence, at_prior: Values) -> Values:
    """What a count's misfit is proportional to, as a rule."""
    return evidence.usual_count + (evidence.observed + at_prior) / 2


def _levels_of(evidence: Evidence, at_prior: Values) -> np.ndarray:
    """In each scenario, the median ratio of a count to the prior's flow there."""
    compared = evidence.is_count & (evidence.observed > 0) & (at_prior > 0)
    return evidence.medians(evidence.observed / np.where(compared, at_prior, 1), compared, 1)


def default_spreads(
    evidence: Evidence, at_prior: Values, mixed: MixedModel, rows: np.ndarray
) -> dict[str, float]:
    """The misfit is split into a level, a normal part, and gross misses that are the counts' own."""
    levels, size = _levels_of(evidence, at_prior), _size_of(evidence, at_prior)[evidence.typical]
    misfit = (evidence.observed - evidence.per_row(levels) * at_prior)[evidence.typical]
    squared_misfit, ordinary = np.mean(misfit**2), 1.0
    if squared_misfit > 0 and evidence.n_sites >= LEAST_SITES:
        if_normal = robust_deviation(misfit / size) ** 2 * np.mean(size**2)
        ordinary = np.clip(if_normal / squared_misfit, _LEAST_ORDINARY, 1)

    def giving(name: str, multiple: float) -> float:
        per_unit = mixed.variance(name)[evidence.typical[rows]].mean()
        return np.sqrt(multiple * squared_misfit / per_unit) if per_unit > 0 else 0.0

    spreads = dict.fromkeys(NAMES, 0.0) | {"count_misfit": 1 - ordinary}
    spreads |= {name: ordinary * spread for name, spread in _SPREADS.items()}
    spreads |= {name: ordinary * giving(name, x) for name, x in _VARIANCES.items()}
    spreads |= {name: giving(name, x) for name, x in _NOISE.items()}
    if mixed.between and evidence.place is not None:
        alone = (evidence.covers.sum(axis=1) == 1)[evidence.typical]
        correlation = _correlation((misfit / size)[alone], evidence.place[evidence.typical][alone])
        spreads |= dict.fromkeys(CORRELATIONS, correlation)
    spreads["overall"] = np.hypot(spreads["overall"], np.sqrt(np.mean((levels - 1) ** 2)))
    return spreads | {name: min(spreads[name], _LARGEST_COST_ERROR) for name in COST_ERRORS}


def _correlation(misfit: Values, place: np.ndarray) -> float:
    """Of the misfits at one place, as far as places are counted in several scenarios."""
    n, total, squares = (np.bincount(place, x) for x in (None, misfit, misfit**2))
    several = n > 1
    products, squares = (total**2 - squares)[several] / (n[several] - 1), squares[several]
    measured = max(products.sum() / (squares.sum() or 1), 0)
    return float(np.average([_CORRELATION, measured], weights=[_PLACES, several.sum()]))
