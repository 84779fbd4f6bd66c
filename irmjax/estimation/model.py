"""A model of route choice and of errors, and the problem that it states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from irmjax.equilibrium.assign import assign
from irmjax.equilibrium.logit.logit import Logit
from irmjax.equilibrium.lower_level import Equilibrium, LowerLevel
from irmjax.errors import InputError
from irmjax.estimation.evidence import modelled
from irmjax.irm.formulation import MANY_UNKNOWNS
from irmjax.irm.method import IRM
from irmjax.irm.reduced import Reduced, takes_subsidy
from irmjax.network.joined import scenario_names
from irmjax.numerics.arrays import floats, floats_or_none, replaced
from irmjax.problem.cost_unknowns import cost_corrections
from irmjax.problem.count_noise import count_variances, excess_variance, noise_variance, repeats
from irmjax.problem.demand_unknowns import cell_trips
from irmjax.problem.error_prior import ErrorPrior, variance
from irmjax.problem.method import Method
from irmjax.problem.misfits import BiasedCounts, Misfit, usual_misfit
from irmjax.problem.observations import Observations
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, unknowns_of
from irmjax.problem.spreads import CORRELATIONS, Spreads, error_components
from irmjax.problem.terms import Sum
from irmjax.problem.traffic import Traffic, traffic_at
from irmjax.status import Status

# Counts are seldom good to a percent, so the last digits of the objective are not worth finding.
IRM_SETTINGS: dict[str, Any] = {"objective_tolerance": 0.02, "patience": 1, "radius": 6.0}
# `Discounted` is switched off, as it makes the answer no truer. Restarts stay on, as they lead away
# from poor kinks.
STRATEGIES: dict[str, Any] = {"subsidy": 0.0}
_MOST_OF_THE_FALL, _LEAST_ITERATIONS, _FOLD_GAP = 0.9, 3, 1e-7

# What the prior is multiplied by: one number, or one for each scenario if they differ.
Factor = float | tuple[float, ...]


def as_factor(values: Any) -> Factor:
    listed = np.ravel(values).astype(float).tolist()
    return listed[0] if len(set(listed)) == 1 else tuple(listed)


class Doubt(NamedTuple):
    """An observation that the others contradict, by its number within its kind, from 1."""

    kind: str
    number: int
    name: str
    spread: float


@dataclass(frozen=True)
class Model:
    """What `estimate` chooses. Without a `logit_scale`, the equilibrium is Wardrop's.

    Attributes:
        prior_factor: what the prior is multiplied by before anything else.
        keeps_prior: whether the spreads were made so small that the matrix stays as it is.
        independent_repeats: whether the repeats of a count share no error.
        pooled_sizes: whether the sizes of cells and counts are relative to means over all classes.
    """

    logit_scale: float | None
    spreads: Spreads
    doubted: tuple[Doubt, ...] = ()
    prior_factor: Factor = 1.0
    keeps_prior: bool = False
    independent_repeats: bool = False
    pooled_sizes: bool = False

    @property
    def is_prior(self) -> bool:
        """Whether its flows are the baseline's, so that there is nothing to solve again."""
        return self.keeps_prior and self.logit_scale is None

    @property
    def shown_factor(self) -> str:
        return ", ".join(f"{x:g}" for x in np.ravel(self.prior_factor))

    def __str__(self) -> str:
        routes = "Wardrop's equilibrium"
        if self.logit_scale is not None:
            routes = f"logit route choice at a scale of {self.logit_scale:g}"
        costs = "corrected" if self.spreads.corrects_costs else "as coded"
        scaled = f" and the prior multiplied by {self.shown_factor}" * (self.prior_factor != 1)
        return f"{routes}, with link costs {costs}{scaled}"


def usual_method() -> IRM:
    return IRM(Reduced(**STRATEGIES), **IRM_SETTINGS)


def suited(method: Method, problem: Problem) -> Method:
    """Without a `subsidy` that the problem cannot take. One method serves whichever model is chosen."""
    own = getattr(method, "formulation", None)
    if isinstance(own, Reduced) and not takes_subsidy(problem) and own.subsidy is not None:
        return replaced(method, formulation=replaced(own, subsidy=0 * own.subsidy))
    return method


def for_folds(method: Method, answer: Adjustment) -> Method:
    """With many unknowns, a fold ends after the iterations that gave the answer most of its fall.

    The rest, and the proof of convergence, would take twice as long and hardly move its forecast.
    """
    if not isinstance(method, IRM) or len(unknowns_of(answer)) <= MANY_UNKNOWNS:
        return method
    left = np.asarray(answer.history.objective) - float(answer.objective)
    enough = int(np.argmax(left <= (1 - _MOST_OF_THE_FALL) * left[0]))
    most = min(max(enough, _LEAST_ITERATIONS), method.max_iterations)
    gap, never = floats(max(float(method.gap), _FOLD_GAP)), floats(np.inf)
    return replaced(method, max_iterations=most, gap=gap, patience=never, final_patience=never)


class Baseline:
    """The prior of `given` times a `factor`, within its limits, and what models need to know of it."""

    def __init__(self, given: Problem, factor: Factor = 1.0, pooled_sizes: bool = False) -> None:
        self.given, self.factor, self.prior = given, factor, given.prior
        if factor != 1:
            per_cell = np.repeat(factor, given.prior.n_cells // np.size(factor))
            trips = np.clip(per_cell * np.asarray(given.prior.trips), given.lower, given.upper)
            self.prior = given.prior.with_trips(trips)
        free = np.less(given.lower, given.upper)
        self.components = error_components(given.network, self.prior, free, not pooled_sizes)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """Under Wardrop, on the network as coded."""
        solved = assign(self.given.network, self.prior, equilibrium=self.level(None))
        if not np.isfinite(solved.relative_gap) or solved.status == Status.INVALID_VALUE:
            raise InputError(f"the prior's equilibrium is {Status(int(solved.status)).message}")
        return solved

    @property
    def traffic(self) -> Traffic:
        return traffic_at(self.prior.trips, self.equilibrium)

    @cached_property
    def mean_cost(self) -> float:
        """Of a trip that loads the network."""
        moving = np.asarray(self.prior.trips) * np.asarray(self.prior.pairs.routed)
        return float(moving @ np.asarray(self.equilibrium.pair_time) / (moving.sum() or 1)) or 1.0

    def as_coded(self, model: Model, result: Adjustment) -> tuple[Equilibrium, Traffic]:
        """Its trips under Wardrop on the network as coded, as `irmjax assign` would find them."""
        demand = self.prior.with_trips(result.demand)
        if model.logit_scale is None and not model.spreads.corrects_costs:
            flow, cost, pair_time = map(floats, (result.flow, result.cost, result.pair_time))
            split = floats_or_none(result.split)
            solved = Equilibrium(flow, cost, pair_time, result.relative_gap, split=split)
            solved = replaced(solved, route_sums=result.route_sums)
        else:
            solved = assign(self.given.network, demand, equilibrium=self.level(None))
        return solved, traffic_at(demand.trips, solved)

    def level(self, logit_scale: float | None) -> LowerLevel:
        if logit_scale is None:
            return self.given.equilibrium
        return self._logit.with_scale(logit_scale)

    def problem(self, model: Model, sets: Sequence[Observations] | None = None) -> Problem:
        """The model's objective, on these observations or on those of `given`."""
        given, network, sets = self.given, self.given.network, sets or self.given.observations
        _check_doubted(model.doubted, sets)
        if not scenario_names(network) and model.spreads.stated().keys() & CORRELATIONS:
            raise InputError("the correlations among the spreads need several periods or scenarios")
        misfits = [self._misfit(seen, model) for seen in sets]
        objective = Sum((*misfits, ErrorPrior(network, self.prior, self.components, model.spreads)))
        level, options = self.level(model.logit_scale), self._unknowns(model.spreads)
        options["constraints"] = given.constraints
        return Problem(network, given.prior, objective, equilibrium=level, **options)

    def _unknowns(self, spreads: Spreads) -> dict[str, Any]:
        """As arguments of `Problem`. Plain cells need only their limits."""
        network = self.given.network
        limits: dict[str, Any] = {"lower": self.given.lower, "upper": self.given.upper}
        if not spreads.corrects_costs and self.factor == 1:
            return limits
        unknowns = {"cells": cell_trips(self.prior, **limits)}
        if spreads.corrects_costs:
            spread = np.sqrt(variance(self.components.links, spreads))[network.order.rank]
            unknowns["corrections"] = cost_corrections(network, spread)
        return {"unknowns": unknowns}

    def _misfit(self, seen: Observations, model: Model) -> Misfit:
        observed = np.asarray(seen.observed)
        at_prior = modelled(seen, self.traffic) if model.spreads.count_misfit else observed
        group = np.arange(len(observed)) if model.independent_repeats else repeats(seen)
        parts = count_variances(seen, at_prior, group, by_class=not model.pooled_sizes)
        spread = np.sqrt(noise_variance(parts, vars(model.spreads)))
        correlated = model.spreads.count_correlation * excess_variance(parts, vars(model.spreads))
        for doubt in model.doubted:
            if doubt.kind == seen.kind:
                spread[doubt.number - 1] = doubt.spread
        seen = replaced(seen, spread=floats(spread))
        if not correlated.any():
            return usual_misfit(seen)
        # A repeat's variance was raised to stand for what the repeats share, so that is undone.
        bias = np.sqrt(correlated / np.bincount(group)[group])
        return BiasedCounts(seen, np.sqrt(np.maximum(spread**2 - correlated, parts["given"])), bias)

    @cached_property
    def _logit(self) -> Logit:
        return Logit(self.given.network, self.prior, 1.0, self.equilibrium)


def _check_doubted(doubted: Sequence[Doubt], sets: Sequence[Observations]) -> None:
    by_kind = {seen.kind: seen for seen in sets}
    for kind, number, name, _ in doubted:
        seen = by_kind.get(kind)
        if seen is None or not 1 <= number <= len(seen.observed) or seen.name(number - 1) != name:
            raise InputError(f"the doubted {kind} number {number} is not {name!r} in these counts")
