"""What probes say about the spreads: how far they scatter around the prior, beyond sampling.

Each observation's share of its sample is taken to have a beta distribution around the prior's
share, with the variance that the spreads give it. Its number of probes is then beta-binomial.
"""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betaln, digamma

from irmjax.estimation.evidence import Values, is_informative
from irmjax.estimation.model import Baseline
from irmjax.problem.observations import Observations
from irmjax.problem.samples import are_far_off
from irmjax.problem.spreads import MATRIX_ERRORS, ErrorComponent

# More rows than this add only time, so a region uses an even sample of them.
_MOST_ROWS = 50_000
_LEAST_VARIANCE = 1e-6


class Scatter:
    """Of the `probes` that are fitted and not doubted."""

    def __init__(self, probes: Observations, baseline: Baseline) -> None:
        prior, observed = baseline.prior, np.asarray(probes.observed * probes.poisson_weight)
        in_order = np.asarray(probes.member_order.position)
        row, cell = (np.asarray(x)[in_order] for x in (probes.row, probes.member))
        is_trusted = is_informative(probes) & ~are_far_off(probes, baseline.traffic)
        used = is_trusted[row] & (np.asarray(prior.trips)[cell] > 0)
        row, cell = row[used], cell[used]

        # The cells of a zero are taken one by one, so it does not matter how zeros were listed.
        is_first = (np.diff(row, prepend=-1) != 0) | (observed[row] == 0)
        seen, sample = observed[row[is_first]], np.asarray(probes.sample)[row[is_first]]
        entries = np.cumsum(is_first) - 1, np.asarray(prior.order.rank)[cell]
        trips = csr_array((np.asarray(prior.trips)[cell], entries), (len(seen), prior.n_cells))
        share = (totals := trips.sum(axis=1)) / np.bincount(sample, totals)[sample]
        kept = np.flatnonzero(share < 1 - 1e-9)[:: 1 + len(seen) // _MOST_ROWS]

        self._seen, self._share = seen[kept], share[kept]
        self._unseen = np.bincount(sample, seen)[sample[kept]] - self._seen
        self._variances = {name: np.zeros(len(kept)) for name in MATRIX_ERRORS}
        for component in baseline.components.cells if len(kept) else ():
            self._variances[component.name] += _relative_variance(trips, sample, component)[kept]

    def minus_log_likelihood(self, spreads: Mapping[str, float]) -> tuple[float, dict[str, float]]:
        """But for a constant; and its derivative by the logarithm of each spread."""
        parts = {name: spreads[name] ** 2 * x for name, x in self._variances.items()}
        variance = _LEAST_VARIANCE + sum(parts.values())
        a = (1 - self._share) / variance
        b = a * (1 - self._share) / self._share
        value = betaln(a, b) - betaln(a + self._seen, b + self._unseen)

        def rise(x: Values, by: Values) -> Values:
            return x * (digamma(x + by) - digamma(x))

        whole = rise(a + b, self._seen + self._unseen)
        by_variance = (rise(a, self._seen) + rise(b, self._unseen) - whole) / variance
        return float(value.sum()), {name: float(2 * x @ by_variance) for name, x in parts.items()}


def _relative_variance(trips: csr_array, sample: np.ndarray, component: ErrorComponent) -> Values:
    """Of each row's relative error, less that of its sample, for one unit of this error."""
    cells, rows = np.arange(trips.shape[1]), np.arange(len(sample))
    draws = cells if component.group is None else component.group
    by_draw = trips @ csr_array((component.loading, (cells, draws)))
    totals = trips.sum(axis=1)
    own = csr_array(by_draw / totals[:, None]).tocoo()
    common = csr_array((1 / np.bincount(sample, totals)[sample], (sample, rows))) @ by_draw
    overlap = own.data * common[sample[own.row], own.col]
    squares = np.bincount(own.row, own.data**2 - 2 * overlap, len(sample))
    return np.maximum(squares + (common**2).sum(axis=1)[sample], 0)
