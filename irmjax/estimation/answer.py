"""What `estimate` returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.estimation.errors import StandardErrors
from irmjax.estimation.model import Model
from irmjax.estimation.validation import Validation
from irmjax.numerics.arrays import floats, replaced
from irmjax.problem.apart import Part
from irmjax.problem.error_prior import ErrorPrior
from irmjax.problem.method import Method
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.problem.terms import weighted_parts
from irmjax.problem.traffic import Traffic, traffic_at


class LeftOutCount(NamedTuple):
    """A fitted observation, with the prior's value for it and the forecasts of the other folds."""

    kind: str
    name: str
    site: int
    observed: float
    prior: float
    forecast: float
    doubted: bool
    forecast_as_coded: float
    fold: int


@dataclass(frozen=True, repr=False)
class Estimate:
    """A matrix, the model behind it, and how far to trust it.

    Attributes:
        result: the `Adjustment`; `demand`, `flow`, `cost` and `converged` are its own.
        validation: the error to expect on unseen counts, beside the prior's.
        left_out: the figures behind that, one entry per observation.
        model: the chosen `logit_scale`, `spreads`, `doubted` observations and `prior_factor`.
        problem, method: `adjust(problem, method)` gives `result` again.
        errors: standard errors of `cells`, `flows` and `corrections`; and `suspects`.
        before: the prior's equilibrium, under Wardrop on the network as coded.
        as_coded: the same for the estimated matrix; None if the solve left no answer.
        scenarios: on `Scenarios`, each one's part of all this by name, with its own `validation`.
    """

    result: Adjustment
    validation: Validation
    left_out: list[LeftOutCount]
    model: Model
    problem: Problem
    method: Method
    errors: StandardErrors | None
    before: Equilibrium
    as_coded: Equilibrium | None = None
    scenarios: dict[str, "Estimate"] = field(default_factory=dict)
    _own_corrections: np.ndarray | None = None

    demand = property(lambda self: self.result.demand)
    flow = property(lambda self: self.result.flow)
    cost = property(lambda self: self.result.cost)
    converged = property(lambda self: self.result.converged)

    @property
    def corrections(self) -> np.ndarray:
        """What was added to each link's cost."""
        none = np.zeros(self.problem.network.n_links)
        return np.asarray((self.result.unknowns or {}).get("corrections", none))

    @property
    def own_corrections(self) -> np.ndarray:
        """The part of each correction that the link does not share with its type of road."""
        if self._own_corrections is not None:
            return self._own_corrections
        if not self.model.spreads.corrects_costs:
            return self.corrections
        term = weighted_parts(self.problem.objective)[-1][1]
        assert isinstance(term, ErrorPrior)
        return np.asarray(eqx.filter_jit(term.gaussians[-1].own_part)(floats(self.corrections)))

    @property
    def ranked_links(self) -> list[int]:
        """The positions of the user's links, by the size of their own correction, then by suspicion."""
        evidence = self.errors.suspects.evidence if self.errors else 0 * self.corrections
        ranked = np.lexsort((-evidence, -np.abs(self.own_corrections))).tolist()
        return [link for link in ranked if self.problem.network.link_ids[link] is not None]

    def __repr__(self) -> str:
        lines = "Estimate", self.validation, self.model, self.result.message
        return "\n  ".join(map(str, lines))


def part_of(
    whole: Estimate, part: Part, validation: Validation, left_out: list[LeftOutCount]
) -> Estimate:
    errors = whole.errors and jax.tree.map(part.own, whole.errors)
    traffic: dict[str, Any] = {
        x: getattr(whole, x) and part.of(getattr(whole, x))
        for x in ("result", "before", "as_coded")
    }
    plain = {
        seen.name(at): name
        for seen in whole.problem.observations
        for at, name in enumerate(seen.names or ())
    }
    return replace(
        whole,
        **traffic,
        validation=validation,
        left_out=[count._replace(name=plain[count.name]) for count in left_out],
        problem=part.problem,
        errors=errors,
        _own_corrections=part.own(whole.own_corrections),
    )


def prior_traffic(problem: Problem, before: Equilibrium) -> Traffic:
    """Of the user's own prior, which is not the chosen problem's start if that was scaled."""
    values = problem.values(problem.start)
    unknowns = values and values | {"cells": problem.prior.trips}
    return replaced(traffic_at(problem.prior.trips, before), unknowns=unknowns)


def traffic_as_coded(estimate: Estimate) -> Traffic | None:
    solved = estimate.as_coded
    return None if solved is None else traffic_at(floats(estimate.demand), solved)
