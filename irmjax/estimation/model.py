"""A model of route choice and of errors, and the problem that it states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from irmjax.equilibrium.lower_level import LowerLevel
from irmjax.errors import InputError
from irmjax.irm.method import IRM
from irmjax.irm.reduced import Reduced
from irmjax.numerics.arrays import floats, replaced
from irmjax.problem.cost_unknowns import cost_corrections
from irmjax.problem.demand_unknowns import cell_trips
from irmjax.problem.error_prior import ErrorPrior, variance
from irmjax.problem.misfits import LeastSquares
from irmjax.problem.observations import Observations
from irmjax.problem.problem import Problem
from irmjax.problem.spreads import (
    Shapes,
    Spreads,
    count_variances,
    error_shapes,
    noise_variance,
)
from irmjax.problem.terms import Sum

# Counts are seldom good to a percent, so the last digits of the objective are not worth finding.
IRM_SETTINGS: dict[str, Any] = {"objective_tolerance": 0.02, "patience": 1, "radius": 6.0}
STRATEGIES: dict[str, Any] = {"subsidy": 0.0, "restarts": 0}


class Doubt(NamedTuple):
    """An observation that the others contradict, by its number within its kind, from 1."""

    kind: str
    number: int
    name: str
    spread: float


@dataclass(frozen=True)
class Model:
    """What `estimate` chooses. Without a `logit_scale`, the equilibrium is Wardrop's."""

    logit_scale: float | None
    spreads: Spreads
    doubted: tuple[Doubt, ...] = ()

    def __str__(self) -> str:
        routes = "Wardrop's equilibrium"
        if self.logit_scale is not None:
            routes = f"logit route choice at a scale of {self.logit_scale:g}"
        return f"{routes}, with link costs {'corrected' if self.spreads.corrects_costs else 'as coded'}"


def usual_method() -> IRM:
    return IRM(Reduced(**STRATEGIES), **IRM_SETTINGS)


def shapes_of(given: Problem) -> Shapes:
    return error_shapes(given.network, given.prior, np.less(given.lower, given.upper))


def problem_of(given: Problem, model: Model, level: LowerLevel, shapes: Shapes) -> Problem:
    """The model's objective, on the network, prior, observations and limits of `given`."""
    network, prior, sets = given.network, given.prior, given.observations
    _check(model.doubted, sets)
    misfits = [LeastSquares(_with_spreads(seen, model)) for seen in sets]
    objective = Sum((*misfits, ErrorPrior(network, prior, shapes, model.spreads)))
    limits: dict[str, Any] = {"lower": given.lower, "upper": given.upper}
    if model.spreads.corrects_costs:
        spread = np.sqrt(variance(shapes.links, model.spreads))[np.asarray(network.order.rank)]
        cells, corrections = cell_trips(prior, **limits), cost_corrections(network, spread)
        limits = {"unknowns": {"cells": cells, "corrections": corrections}}
    return Problem(
        network, prior, objective, equilibrium=level, constraints=given.constraints, **limits
    )


def _with_spreads(seen: Observations, model: Model) -> Observations:
    spread = np.sqrt(noise_variance(count_variances(seen), vars(model.spreads)))
    for doubt in model.doubted:
        if doubt.kind == seen.kind:
            spread[doubt.number - 1] = doubt.spread
    return replaced(seen, spread=floats(spread))


def _check(doubted: Sequence[Doubt], sets: Sequence[Observations]) -> None:
    by_kind = {seen.kind: seen for seen in sets}
    for kind, number, name, _ in doubted:
        seen = by_kind.get(kind)
        if seen is None or not 1 <= number <= len(seen.observed) or seen.name(number - 1) != name:
            raise InputError(f"the doubted {kind} number {number} is not {name!r} in these counts")
