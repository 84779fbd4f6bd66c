"""The models to choose among, with what the choices on all sites and on each fold share."""

from collections.abc import Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from irmjax.analysis.posterior import Square
from irmjax.equilibrium.memory import require_room
from irmjax.errors import InputError
from irmjax.estimation.evidence import Evidence, Values, is_informative
from irmjax.estimation.linearised import Linearised
from irmjax.estimation.mixed_model import MixedModel, among_rows
from irmjax.estimation.model import Baseline, Factor
from irmjax.estimation.parallel import Watch
from irmjax.estimation.stand_in import StandIn
from irmjax.network.joined import scenario_names
from irmjax.problem.problem import Problem
from irmjax.problem.samples import ROUTE_KINDS
from irmjax.problem.spreads import check_spreads
from irmjax.waiting import reported_to

# A dozen spreads need no more rows than this, and the work grows as their cube.
MOST_ROWS = 1000
# A row's work grows as origins times links. Beyond this there are fewer rows, down to this share.
_MOST_WORK, _LEAST_SHARE = 2.5e7, 0.4


class FixedChoices(NamedTuple):
    """The choices that the user has made. None leaves one to the data."""

    equilibrium: str | None
    logit_scale: float | None
    spreads: dict[str, float]


def fixed_choices(
    equilibrium: str | None, logit_scale: float | None, spreads: Mapping[str, float]
) -> FixedChoices:
    """The user's choices, once they are checked. A scale implies logit."""
    if equilibrium not in (None, "wardrop", "logit"):
        raise InputError(f'equilibrium is {equilibrium!r:.60}: give "wardrop", "logit" or None')
    if logit_scale is not None and equilibrium == "wardrop":
        raise InputError("a logit scale does not apply to Wardrop's equilibrium")
    if logit_scale is not None and not 0 < logit_scale < np.inf:
        raise InputError(f"the logit scale is {logit_scale}: it must be positive and finite")
    check_spreads(spreads)
    kind = equilibrium if logit_scale is None else "logit"
    return FixedChoices(kind, logit_scale, {x: float(value) for x, value in spreads.items()})


class _Covariances(NamedTuple):
    """What the rule needs of a linear model. No count's value enters it, so all folds share it."""

    key: np.ndarray
    modelled: Values
    shared: dict[str, Square]
    between: dict[str, Square]


class ModelSpace:
    """`given` supplies the network, the prior, the observations, the limits and the constraints."""

    def __init__(self, given: Problem, fixed: FixedChoices, seed: int = 0) -> None:
        self.given, self.fixed, self.seed = given, fixed, seed
        counts = (seen for seen in given.observations if seen.source == "flow")
        if not any(is_informative(seen).any() for seen in counts):
            raise InputError(
                "estimate needs a count that is neither held out nor a ceiling; adjust fits others"
            )
        require_room("estimate", given.network, given.prior, fixed.equilibrium != "wardrop")
        self.evidence = Evidence(given.observations)
        n_links = given.network.n_links // (len(scenario_names(given.network)) or 1)
        share = _MOST_WORK / (len(given.prior.pairs.sources) * n_links)
        self._is_linear = ~np.isin(self.evidence.kind, ROUTE_KINDS)
        self.n_rows = min(
            round(MOST_ROWS * np.clip(share, _LEAST_SHARE, 1)), int(self._is_linear.sum())
        )
        self._stand_in = cache(StandIn)
        self._baselines: dict[tuple[Factor, bool], Baseline] = {}
        self._covariances: dict[tuple[Factor, float | None], _Covariances] = {}
        self._latest: dict[tuple[Factor, float | None], Linearised] = {}

    def baseline(self, factor: Factor = 1.0, pooled_sizes: bool = False) -> Baseline:
        if (factor, pooled_sizes) not in self._baselines:
            self._baselines[factor, pooled_sizes] = Baseline(self.given, factor, pooled_sizes)
        return self._baselines[factor, pooled_sizes]

    def linearised(self, baseline: Baseline, logit_scale: float | None, watch: Watch) -> Linearised:
        """Its tables are large, so only the last two are kept."""
        if (key := (baseline.factor, logit_scale)) not in self._latest:
            self._latest = dict(list(self._latest.items())[-1:])
            doing = "trying " + ("Wardrop" if logit_scale is None else f"logit {logit_scale:g}")
            watch(doing, 0, 0)
            stand_in, rows = self._stand_in(baseline), self._sample(baseline)
            with reported_to(own := partial(watch, doing)):
                self._latest[key] = Linearised(stand_in, logit_scale, self.evidence, rows, own)
        return self._latest[key]

    def keep_only(self, factor: Factor, logit_scale: float | None) -> None:
        """Free the other tables, before a solve needs the memory."""
        self._latest = {key: x for key, x in self._latest.items() if key == (factor, logit_scale)}

    def mixed_model(
        self, evidence: Evidence, baseline: Baseline, logit_scale: float | None, watch: Watch
    ) -> tuple[MixedModel, np.ndarray]:
        """The linear mixed model of this evidence, and which of its rows are in it."""
        if (key := (baseline.factor, logit_scale)) not in self._covariances:
            linear = self.linearised(baseline, logit_scale, watch)
            row_keys = self.evidence.key[linear.rows]
            self._covariances[key] = _Covariances(row_keys, linear.modelled, *linear.covariances())
        found = self._covariances[key]
        rows = np.flatnonzero(np.isin(evidence.key, found.key))
        at = np.flatnonzero(np.isin(found.key, evidence.key))
        shared, between = among_rows(found.shared, at), among_rows(found.between, at)
        place = None if evidence.place is None else evidence.place[rows]
        noise = {name: x[rows] for name, x in evidence.variances(baseline.traffic).items()}
        misfit = evidence.observed[rows] - found.modelled[at]
        return MixedModel(misfit, evidence.site[rows], shared, noise, between, place), rows

    def _sample(self, baseline: Baseline) -> np.ndarray:
        """The rows of random sites, beginning with those whose counts may have to be doubted."""
        evidence = self.evidence
        odd = evidence.out_of_scale(evidence.modelled(baseline.traffic))
        shuffled = np.random.default_rng(self.seed).permutation(evidence.site.max() + 1)
        # Other kinds of observation come last, as the choice is judged on counts.
        is_odd = np.bincount(evidence.site, odd)[evidence.site] > 0
        ranked = np.lexsort((shuffled[evidence.site], ~is_odd, ~evidence.is_count))
        return np.sort(ranked[self._is_linear[ranked]][: self.n_rows])
