"""Cross-validation of the whole procedure, and its verdict on whether the prior was improved.

Each fold's model is chosen and solved without it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from irmjax.estimation.evidence import LEAST_SITES, Evidence, Flags, Values
from irmjax.estimation.model import Model, suited
from irmjax.estimation.model_space import ModelSpace
from irmjax.problem.method import Method
from irmjax.problem.misfits import poisson_loss
from irmjax.problem.samples import ROUTE_KINDS
from irmjax.run.adjust import adjust

# Each fold costs a solve.
FOLDS = 3
# A smaller lead, in standard errors, may be chance.
_CLEAR_LEAD = 2.0
# An error that is higher than the prior's by less than this factor is not worth a warning.
_WORSE = 1.01
_TOO_FEW_SITES = "too few sites to tell whether this is better than the prior"


class Forecast(NamedTuple):
    """Every row of the evidence, by the model's own flows and by its matrix on the network as coded."""

    own: Values
    as_coded: Values


def folds(evidence: Evidence, seed: int) -> Int[np.ndarray, " rows"]:
    """Whole sites, dealt out at random. Those of counts go first, so that each fold has its share."""
    n_sites = evidence.site.max() + 1
    is_counted = np.bincount(evidence.site, evidence.is_count) > 0
    dealt = np.lexsort((np.random.default_rng([seed, 1]).permutation(n_sites), ~is_counted))
    return (np.argsort(dealt) % FOLDS)[evidence.site]


def forecast(
    space: ModelSpace, model: Model, given: Evidence, method: Method, check: Callable[[], None]
) -> Forecast:
    """Solve the model on the `given` part of the evidence. It is NaN if that leaves no answer."""
    baseline = space.baseline(model.prior_factor, model.pooled_sizes)
    problem = baseline.problem(model, given.sets)
    result = adjust(problem, suited(method, problem), callback=lambda _: check())
    if not np.isfinite(result.objective):
        return Forecast(*np.full((2, len(space.evidence.observed)), np.nan))
    coded = baseline.as_coded(model, result)[1]
    return Forecast(*map(space.evidence.modelled, (result.traffic, coded)))


class Validation(NamedTuple):
    """The %RMSE on counts whose sites were withheld from both the choice of model and the solve.

    Attributes:
        prior: of the prior matrix, under Wardrop on the network as coded.
        expected: of the estimate's own flows. It is NaN if the estimate was not validated.
        with_doubted: the same pair, as both score the `doubted` counts too.
        lead: the `gain` in standard errors.
        improves: whether the gain is clear; None if that is not known.
        as_coded: of the estimate's matrix, under Wardrop on the network as coded.
        gain: `prior` less `expected`, with the standard error `gain_error`.
        deviance: for passages, interviews and probes, by kind: Poisson's deviance of the prior and
            of the estimate, on their unseen sites.
    """

    prior: float = np.nan
    expected: float = np.nan
    with_doubted: tuple[float, float] = np.nan, np.nan
    sites: int = 0
    doubted: int = 0
    lead: float = np.nan
    improves: bool | None = None
    as_coded: float = np.nan
    gain: float = np.nan
    gain_error: float = np.nan
    verdict: str = _TOO_FEW_SITES
    deviance: dict[str, tuple[float, float]] | None = None

    @property
    def is_worse_as_coded(self) -> bool:
        return self.as_coded > _WORSE * self.prior

    @property
    def figures(self) -> str:
        if np.isnan(self.expected):
            return (
                f"the prior misses the counts of {self.sites:,} site(s) by {self.prior:.1f} %RMSE"
            )
        return (
            f"expect {self.expected:.1f} %RMSE against the prior's {self.prior:.1f}, a gain of "
            f"{self.gain:.1f} with a standard error of {self.gain_error:.1f}, from {self.sites:,} sites"
        )

    @property
    def of_other_kinds(self) -> list[str]:
        return [
            f"on unseen {kind}s the deviance is {own:,.0f}, against the prior's {prior:,.0f}"
            for kind, (prior, own) in (self.deviance or {}).items()
        ]

    def __str__(self) -> str:
        return "; ".join([f"{self.verdict}: {self.figures}", *self.of_other_kinds])


def validation_of(
    evidence: Evidence,
    model: Model,
    at_prior: Values,
    forecast: Forecast,
    converged: bool,
    among: Flags | bool = True,
) -> Validation:
    """Every count `among` these rows is scored, and each of its repeats too."""
    is_count = (evidence.is_count & among)[evidence.row]
    if not is_count.any():
        return Validation()
    observed, rows = evidence.unpooled[is_count], evidence.row[is_count]
    squares = [(observed - modelled[rows]) ** 2 for modelled in (at_prior, *forecast)]
    unit = (observed.mean() or 1) / 100
    prior, expected, as_coded = (float(np.sqrt(x.mean()) / unit) for x in squares)

    # The gain in mean squared error is a mean over counts, which vary together within a site.
    saved = (squares[0] - squares[1]) / unit**2
    by_site = np.bincount(evidence.site[rows], saved - saved.mean())
    n_sites = len(np.unique(evidence.site[rows]))
    saved_error = np.sqrt(by_site @ by_site * n_sites / max(n_sites - 1, 1)) / len(saved)
    gain, gain_error = prior - expected, float(saved_error / (prior + expected or 1))
    lead = gain / gain_error if gain_error else 0.0

    improves, verdict = _verdict(model, lead, n_sites, converged)
    figures = n_sites, len(model.doubted), lead, improves, as_coded, gain, gain_error
    deviance = _deviances(evidence, among, at_prior, forecast.own)
    return Validation(prior, expected, (prior, expected), *figures, verdict, deviance or None)


def _deviances(
    evidence: Evidence, among: Flags | bool, at_prior: Values, forecast: Values
) -> dict[str, tuple[float, float]]:
    def deviance(modelled: Values, rows: Flags) -> float:
        return 2 * float(poisson_loss(modelled[rows], evidence.observed[rows]).sum())

    of_kind = {kind: (evidence.kind == kind) & among for kind in ROUTE_KINDS}
    return {
        kind: (deviance(at_prior, rows), deviance(forecast, rows))
        for kind, rows in of_kind.items()
        if rows.any() and np.isfinite(forecast[rows]).all()
    }


def _verdict(model: Model, lead: float, n_sites: int, converged: bool) -> tuple[bool | None, str]:
    if n_sites < LEAST_SITES:
        return None, _TOO_FEW_SITES
    if not converged:
        return None, "no gain is claimed, as the solve did not converge"
    if np.isnan(lead):
        return None, "no gain is claimed, as the validation was not finished"
    if lead >= _CLEAR_LEAD:
        return True, "better than the prior on unseen counts"
    if lead <= -_CLEAR_LEAD:
        return False, "worse than the prior on unseen counts"
    kept = ", and as the counts cannot improve on the prior it is kept" * model.keeps_prior
    return False, f"no clear gain on unseen counts{kept}"
