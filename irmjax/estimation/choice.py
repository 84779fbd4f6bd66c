"""The rule that chooses the model. docs/estimate.md states it in words."""

import logging
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from irmjax.errors import InputError
from irmjax.estimation.fitting import (
    EXPECTED,
    MANY_SITES,
    UNEXPLAINED,
    Fit,
    by_likelihood,
    by_validation,
)
from irmjax.estimation.linearised import Evidence, Linearised
from irmjax.estimation.model import Doubt, Model
from irmjax.estimation.response import Watch
from irmjax.estimation.setting import Setting
from irmjax.estimation.validation import LEAST_SITES, lead, left_out
from irmjax.estimation.verdict import Validation
from irmjax.problem.method import Method
from irmjax.problem.result import Adjustment
from irmjax.problem.spreads import COST_ERRORS, MATRIX_ERRORS, Spreads
from irmjax.run.adjust import adjust

# Logit scales to try, times the mean trip's cost so that its unit does not matter: 20, 80 and 320.
_FIRST_SHARPNESS, _SHARPER, _LOGITS = 20.0, 4.0, 3
_WARDROP_MUST_REACH = 0.9
# To displace Wardrop or a softer logit, the logarithm of the likelihood must rise by more than this.
_SURER = 2.0
# Validation alone is trusted with many sites. Otherwise it needs this lead, in standard errors.
_CLEAR_LEAD = 2.0
# The share of the prior's error that the counts must remove, and of the expected spreads if not.
_LEAST_GAIN, _NEARLY_NOTHING = 0.02, 0.01


class Candidate(NamedTuple):
    """One route choice, linearised at the prior or `at_answer`, with its spreads chosen both ways.

    A linear model is dear. So a logit's also serves to guess the %RMSE of others, from their misfits:
    of the next scale, and of Wardrop's equilibrium.
    """

    logit_scale: float | None
    at_answer: bool
    likely: Fit
    cautious: Fit
    guess_for_sharper: float = np.inf
    guess_for_wardrop: float = np.inf


@dataclass
class Choice:
    """The choosing of a model. It goes on from whatever has been `tried`."""

    setting: Setting
    tried: list[Candidate] = field(default_factory=list)
    _kept: tuple[Candidate, Linearised] | None = None
    _logit_fails: bool = False

    def make(self, method: Method, watch: Watch) -> None:
        """Try route choices for as long as another may gain."""
        while True:
            if self._wardrop_may_gain():
                self._try(None, None, watch)
            elif scale := self._next_logit_scale():
                self._try_logit(scale, watch)
            elif self._needs_another_look():
                self._try(None, self._first_answer(method, watch), watch)
            else:
                return

    @property
    def best(self) -> tuple[Candidate, Fit]:
        latest = self.tried[-1]
        return _best(self.setting.evidence, [latest] if latest.at_answer else self.tried)

    @property
    def improves(self) -> bool | None:
        evidence, fit = self.setting.evidence, self.best[1]
        before, after = (
            evidence.percent_rmse(x, fit.doubt == 0) for x in (self.setting.prior_misfit, fit.error)
        )
        return after < (1 - _LEAST_GAIN) * before if evidence.n_sites >= LEAST_SITES else None

    @property
    def stays(self) -> bool:
        """Whether the answer is left at the prior, or nearly."""
        return self.improves is False and not self._forced

    @property
    def error(self) -> np.ndarray:
        """The chosen model's misfit on each observation, with its site left out."""
        error = self.setting.prior_misfit if self.stays else self.best[1].error
        return np.minimum(error, self.setting.evidence.observed)  # no forecast is negative

    @property
    def validation(self) -> Validation:
        evidence, before, after = self.setting.evidence, self.setting.prior_misfit, self.error
        trusted, rmse = self.best[1].doubt == 0, evidence.percent_rmse
        return Validation(
            rmse(before, trusted),
            rmse(after, trusted),
            (rmse(before), rmse(after)),
            evidence.n_sites,
            int((~trusted & evidence.is_count).sum()),
            lead(evidence, after, before, trusted),
            self.improves,
        )

    @property
    def model(self) -> Model:
        (candidate, fit), fixed = self.best, self.setting.fixed
        scale, spreads = candidate.logit_scale, fit.spreads
        if self.improves is False:
            scale = scale if fixed.equilibrium == "logit" else None
            spreads = spreads | {name: _NEARLY_NOTHING * EXPECTED[name] for name in MATRIX_ERRORS}
            spreads |= dict.fromkeys(COST_ERRORS, 0.0)
        rounded = {name: _rounded(value) for name, value in spreads.items()}
        return Model(scale, Spreads(**rounded | fixed.spreads), self._doubted(fit))

    def linearised(self, method: Method, watch: Watch) -> Linearised:
        """The best candidate's linear model, which a resumed run has to work out again."""
        candidate = self.best[0]
        if self._kept and self._kept[0] is candidate:
            return self._kept[1]
        earlier = Choice(self.setting, self.tried[:-1])
        answer = earlier._first_answer(method, watch) if candidate.at_answer else None
        self._kept = candidate, self.setting.linearised(candidate.logit_scale, answer, watch)
        return self._kept[1]

    def _wardrop_may_gain(self) -> bool:
        """Unless many sites show that it would leave them as unexplained as the first logit does."""
        fixed = self.setting.fixed.equilibrium
        if fixed == "logit" or any(tried.logit_scale is None for tried in self.tried):
            return False
        if not self.tried:
            return fixed == "wardrop" or self._logit_fails
        if self.setting.evidence.n_sites < MANY_SITES:
            return True
        first = self.tried[0]
        clearly_lower = _WARDROP_MUST_REACH * self._error_of(first.cautious)
        return first.guess_for_wardrop < max(UNEXPLAINED, clearly_lower)

    def _next_logit_scale(self) -> float | None:
        fixed, logits = self.setting.fixed, [x for x in self.tried if x.logit_scale is not None]
        most = 0 if fixed.equilibrium == "wardrop" else 1 if fixed.logit_scale else _LOGITS
        if self._logit_fails or len(logits) == most:
            return None
        if logits:
            (leader, fit), error = self.best, self._error_of(self.best[1])
            promising = fit is leader.likely or leader.guess_for_sharper < (1 - _LEAST_GAIN) * error
            wardrop_fails = leader.logit_scale is None and error > UNEXPLAINED
            if not (wardrop_fails or (leader is logits[-1] and promising)):
                return None
        sharpness = _FIRST_SHARPNESS * _SHARPER ** len(logits)
        return fixed.logit_scale or _rounded(sharpness / self.setting.mean_cost)

    def _needs_another_look(self) -> bool:
        """Wardrop's flows have kinks, which a linear model far from the answer takes for noise."""
        candidate, fit = self.best
        has_kinks = candidate.logit_scale is None and fit is candidate.likely
        return has_kinks and not candidate.at_answer and bool(self.improves)

    def _error_of(self, fit: Fit) -> float:
        return self.setting.evidence.percent_rmse(fit.error, fit.doubt == 0)

    @property
    def _forced(self) -> bool:
        """Whether the user's choices move the answer off the prior, whatever the validation says."""
        fixed = self.setting.fixed
        moving = (fixed.spreads.get(name) for name in (*MATRIX_ERRORS, *COST_ERRORS))
        return fixed.equilibrium == "logit" or any(moving)

    def _try_logit(self, scale: float, watch: Watch) -> None:
        """A logit whose equilibrium is not found is passed over, if anything else may serve."""
        try:
            self._try(scale, None, watch)
        except InputError as error:
            if self.setting.fixed.equilibrium == "logit" and not self.tried:
                raise
            logging.getLogger("irmjax").warning("logit %g was passed over: %s", scale, error)
            self._logit_fails = True

    def _try(self, scale: float | None, answer: Adjustment | None, watch: Watch) -> None:
        setting, waiting = self.setting, partial(watch, "choosing spreads", 0, 0)
        linear = setting.linearised(scale, answer, watch)
        # Under Wardrop the least correction can move a whole route, so none is made unasked.
        fixed = dict.fromkeys(COST_ERRORS if scale is None else (), 0.0) | setting.fixed.spreads
        likely = by_likelihood(linear, fixed, waiting)
        cautious = by_validation(linear, fixed, (scale or np.inf) * setting.mean_cost, waiting)
        covariance, evidence = linear.covariance(cautious.spreads, cautious.doubt), setting.evidence
        others = [setting.misfit(_SHARPER * scale), setting.prior_misfit] if scale else []
        errors = (left_out(covariance, misfit, evidence.site).error for misfit in others)
        guesses = (evidence.percent_rmse(error, cautious.doubt == 0) for error in errors)
        self.tried.append(Candidate(scale, answer is not None, likely, cautious, *guesses))
        if self.best[0] is self.tried[-1]:
            self._kept = self.tried[-1], linear

    def _first_answer(self, method: Method, watch: Watch) -> Adjustment:
        return adjust(
            self.setting.problem(self.model),
            method,
            callback=lambda progress: watch(
                "solving once", int(progress.results.iterations[0]), method.max_iterations
            ),
        )

    def _doubted(self, fit: Fit) -> tuple[Doubt, ...]:
        evidence = self.setting.evidence
        spread = np.sqrt(evidence.noise(fit.spreads) + fit.doubt)
        return tuple(
            Doubt(seen.kind, int(at) + 1, seen.name(at), _rounded(spread[row]))
            for row, (seen, at) in enumerate(evidence.listed)
            if fit.doubt[row]
        )


def _best(evidence: Evidence, tried: list[Candidate]) -> tuple[Candidate, Fit]:
    tried = sorted(tried, key=lambda candidate: candidate.logit_scale or 0)
    likely = cautious = tried[0]
    for candidate in tried[1:]:
        if candidate.likely.surprise < likely.likely.surprise - _SURER:
            likely = candidate
        if _lead(evidence, candidate.cautious, cautious.cautious) > 0:
            cautious = candidate
    fit = likely.likely
    unexplained = evidence.percent_rmse(fit.error, fit.doubt == 0) > UNEXPLAINED
    needed = 0 if unexplained and evidence.n_sites >= MANY_SITES else _CLEAR_LEAD
    margin = min(_lead(evidence, cautious.cautious, rival) for rival in (fit, cautious.likely))
    if evidence.n_sites >= LEAST_SITES and margin > needed:
        return cautious, cautious.cautious
    return likely, fit


def _lead(evidence: Evidence, first: Fit, second: Fit) -> float:
    """Neither may excuse itself by doubting a count that the other trusts."""
    return lead(evidence, first.error, second.error, (first.doubt == 0) | (second.doubt == 0))


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
