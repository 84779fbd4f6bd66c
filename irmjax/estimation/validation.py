"""Leaving out each site in turn, in closed form, and what that says of counts and models."""

from typing import NamedTuple

import numpy as np

from irmjax.estimation.linearised import Evidence, Flags, Square, Values

# A count is doubted if the other sites miss it by many standard deviations; or by a few, and by a
# factor that is this many times the median one, in logarithms. On real networks the model misses
# good counts by six deviations, and those are what tells of their neighbours.
_MANY_DEVIATIONS, _FEW_DEVIATIONS, _UNUSUAL_FACTOR = 10.0, 4.0, 8.0
# It must also be missed by this factor; by a larger one if the user gave its spread.
_LEAST_FACTOR, _LEAST_FACTOR_IF_GIVEN = 1.3, 2.0
# Factors are taken after adding this share of the mean count, so that zero has one.
_PADDING = 0.03
# A count starts out doubted if its ratio to the prior is this many deviations from the usual one.
_OUT_OF_SCALE = 3.0
# With fewer sites, no majority can outvote a count, and no error can be measured.
LEAST_SITES = 5
_MEDIAN_OF_NORMAL = 0.6745


class LeftOut(NamedTuple):
    """Each observation's misfit and its variance, had its site not been fitted; and K⁻¹r."""

    error: Values
    variance: Values
    weights: Values


def inverse(covariance: Square) -> tuple[Square, float]:
    """K⁻¹ and log det K."""
    # NumPy alone: SciPy has a second pool of threads, and calls that alternate wait for each other.
    log_determinant = 2 * np.log(np.diag(np.linalg.cholesky(covariance))).sum()
    return np.linalg.inv(covariance), float(log_determinant)


def left_out(covariance: Square, misfit: Values, site: np.ndarray) -> LeftOut:
    """With Q = K⁻¹ and a site's rows s, the misfits are (Q_ss)⁻¹ (Q r)_s."""
    precision = np.linalg.inv(covariance)
    weights, (error, variance) = precision @ misfit, np.empty((2, len(misfit)))
    by_site, size = np.argsort(site, kind="stable"), np.bincount(site)[site]
    for rows in np.unique(size):
        sites = by_site[size[by_site] == rows].reshape(-1, rows)
        block = np.linalg.inv(precision[sites[:, :, None], sites[:, None, :]])
        error[sites] = np.einsum("sij,sj->si", block, weights[sites])
        variance[sites] = np.einsum("sii->si", block)
    return LeftOut(error, variance, weights)


def doubts(evidence: Evidence, found: LeftOut, doubt: Values) -> Values:
    """A further variance for each count that the other sites contradict, and else zero.

    `found` was worked out with the earlier `doubt`.
    """
    if evidence.n_sites < LEAST_SITES:
        return 0 * doubt
    counts = evidence.is_count
    size = np.abs(found.error) / np.sqrt(np.maximum(found.variance - doubt, 1e-12 * doubt))
    # Wrong counts inflate the fitted spreads, but not the median misfit.
    size /= max(float(np.median(size[evidence.typical])) / _MEDIAN_OF_NORMAL, 0.1)
    factor = np.abs(_log_ratios(evidence, found.error))
    unusual = (size > _FEW_DEVIATIONS) & (
        factor > _UNUSUAL_FACTOR * np.median(factor[evidence.typical])
    )
    matters = factor > np.log(np.where(evidence.has_spread, _LEAST_FACTOR_IF_GIVEN, _LEAST_FACTOR))
    matters &= found.error**2 > _FEW_DEVIATIONS**2 * evidence.variances["given"]
    wrong = counts & matters & (unusual | (size > _MANY_DEVIATIONS))
    return np.where(wrong, (found.error * size) ** 2, 0)


def first_doubts(evidence: Evidence, misfit: Values) -> Values:
    """Of counts far out of scale with the prior, which might otherwise spoil each other's forecasts.

    They only give `doubts` a start.
    """
    ratio, counts = _log_ratios(evidence, misfit), evidence.is_count
    off = np.abs(ratio - np.median(ratio[evidence.typical]))
    usual = np.median(off[evidence.typical]) / _MEDIAN_OF_NORMAL
    odd = counts & (off > max(_OUT_OF_SCALE * usual, np.log(_LEAST_FACTOR)))
    return np.where(odd, (_MANY_DEVIATIONS * misfit) ** 2, 0)


def _log_ratios(evidence: Evidence, misfit: Values) -> Values:
    observed = evidence.observed
    padding = _PADDING * max(observed[evidence.is_count].mean(), 1)
    return np.log((np.maximum(observed - misfit, 0) + padding) / (observed + padding))


def lead(evidence: Evidence, first: Values, second: Values, among: Flags) -> float:
    """By how many standard errors the `first` squared misfits are smaller, paired by site."""
    at = evidence.is_count & among
    site = np.unique(evidence.site[at], return_inverse=True)[1]
    gain = np.bincount(site, (second**2 - first**2)[at])
    return float(gain.mean() * np.sqrt(len(gain) - 1) / gain.std()) if gain.std() > 0 else 0.0
