"""Standard errors under the chosen model, and the links whose costs may still be miscoded.

The errors are scaled to agree with the sites that were left out.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from irmjax.analysis.posterior import Conditioned, Square
from irmjax.estimation.choice import NEARLY_NOTHING
from irmjax.estimation.evidence import Evidence, Values
from irmjax.estimation.linearised import Linearised
from irmjax.estimation.mixed_model import MixedModel
from irmjax.estimation.model import Model
from irmjax.problem.count_noise import variances_per_unit
from irmjax.problem.error_prior import ratio_slope
from irmjax.problem.result import Adjustment
from irmjax.problem.spreads import MATRIX_ERRORS, Spreads

# Link flows' errors are sampled, which leaves each uncertain by about 7%.
_DRAWS = 96
# Misfits are scaled so that this share lies within this many standard errors, as if normal.
_COVERED, _WITHIN = 0.9, 1.645
# Any number of sites may widen the errors. Narrowing needs more: with this many sites, the scale
# that they suggest is applied only by its square root.
_HALF_TRUST = 20
# Counts cannot tell their own errors from the model's. This share of their variance beyond counting
# noise is taken to be the model's, and so is added to that of every flow.
_OF_THE_MODEL = 0.5


class Suspects(NamedTuple):
    """Per link, the further change of its cost alone that the counts ask for, and how firmly.

    `evidence` is the root of twice the log Bayes factor, so it reads like standard deviations.
    """

    change: Float[np.ndarray, " links"]
    evidence: Float[np.ndarray, " links"]


class StandardErrors(NamedTuple):
    """In trips, vehicles and units of cost, in the user's order; and the `suspects` among links."""

    cells: Float[np.ndarray, " cells"]
    flows: Float[np.ndarray, " links"]
    corrections: Float[np.ndarray, " links"]
    suspects: Suspects


def standard_errors(
    linear: Linearised,
    mixed: MixedModel,
    evidence: Evidence,
    model: Model,
    answer: Adjustment,
    seed: int,
    check: Callable[..., None],
) -> StandardErrors:
    given = linear.baseline.prior
    cells, links = (np.asarray(x.order.rank) for x in (given, linear.model.network))
    spreads, doubt = vars(model.spreads), _doubted_variance(evidence, model)[linear.rows]
    if model.keeps_prior:
        spreads = spreads | {name: spreads[name] / NEARLY_NOTHING for name in MATRIX_ERRORS}
    fitted = replace(mixed, noise=mixed.noise | {"given": mixed.noise["given"] + doubt})
    covariance = fitted.covariance(spreads)
    noise = np.linalg.cholesky(fitted.noise_covariance(spreads))
    # An answer that stays at the prior has learnt nothing from the counts.
    precision = 0 * covariance if model.keeps_prior else np.linalg.inv(covariance)
    before, rows = linear.prior_covariance(spreads), linear.operator()
    after = Conditioned(before, rows, precision, check)

    def posterior_draw(k: int) -> np.ndarray:
        """A draw of the errors, less what its own counts would reveal of it."""
        rng = np.random.default_rng([seed, k])
        errors = before.draw(rng)
        return errors - after.explained(rows @ errors + noise @ rng.normal(size=len(noise)))

    variance = after.variance()
    variance[: len(cells)] += linear.own_variance_left_out(Spreads(**spreads))
    of_cells, of_costs = (
        np.sqrt(np.maximum(variance[at], 0)) for at in (cells, len(cells) + links)
    )
    changes = linear.flow_changes(posterior_draw, _DRAWS, check)
    is_count, prior = evidence.is_count[linear.rows], np.asarray(given.trips)
    usual_misfit = np.sqrt(mixed.noise["count_misfit"][is_count].mean())
    excess = variances_per_unit(np.asarray(answer.flow), evidence.mean_count, usual_misfit)
    unexplained = _OF_THE_MODEL * sum(spreads[name] ** 2 * x for name, x in excess.items())
    trips_per_error = prior * ratio_slope(np.asarray(answer.demand) / np.where(prior, prior, 1))
    scale = _calibration(fitted, spreads, is_count & (doubt == 0))
    # Doubted counts and gross misses testify too, since a miscoded link may be their cause.
    of_misfits = scale**2 * mixed.covariance(spreads | {"count_misfit": 0.0})
    return StandardErrors(
        scale * trips_per_error * of_cells,
        scale * np.sqrt(np.mean(changes**2, axis=0) + unexplained),
        scale * of_costs,
        _suspects(linear, of_misfits, mixed.misfit),
    )


def _doubted_variance(evidence: Evidence, model: Model) -> Values:
    spread = {(doubt.kind, doubt.number - 1): doubt.spread for doubt in model.doubted}
    heads = (evidence.listed[at] for at in evidence.first)
    return np.array([spread.get((seen.kind, at), 0.0) for seen, at in heads]) ** 2


def _calibration(mixed: MixedModel, spreads: Mapping[str, float], among: np.ndarray) -> float:
    found, n_sites = mixed.left_out(spreads), len(np.unique(mixed.site[among]))
    size = (np.abs(found.error) / np.sqrt(found.variance))[among]
    scale = max(float(np.quantile(size, _COVERED)) / _WITHIN, 0.1)
    return max(scale, scale ** (n_sites / (n_sites + _HALF_TRUST)))


def _suspects(linear: Linearised, covariance: Square, misfit: Values) -> Suspects:
    """A miscoded link is taken to be off by about its own cost, in every scenario."""
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    order = linear.model.network.order
    spread = np.asarray(linear.model.solved.cost)[order.position].reshape(linear.n_scenarios, -1)
    effect = whiten @ (linear.row_sums @ (linear.by_costs * spread[linear.scenario]))
    agreement, precision = (whiten @ misfit) @ effect, 1 + (effect**2).sum(axis=0)
    evidence = np.sqrt(np.maximum(agreement**2 / precision - np.log(precision), 0))
    change = (spread * agreement / precision).ravel()
    return Suspects(change[order.rank], np.tile(evidence, len(spread))[order.rank])
