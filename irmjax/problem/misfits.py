"""Terms that measure the misfit to observations."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irmjax.errors import InputError
from irmjax.numerics.arrays import Scalar, floats, is_traced, ratio, replaced
from irmjax.problem.observations import Observations, Values
from irmjax.problem.terms import Term, weighted_parts
from irmjax.problem.traffic import Traffic
from irmjax.staging.stages import compiled

# Below this ratio of a modelled value to the observed one, Poisson's loss is kept finite.
_FLOOR = 1e-2


class Misfit(Term):
    observations: Observations

    @abc.abstractmethod
    def information(self, traffic: Traffic) -> Values:
        """Each observation's weight, as an inverse variance, were it fitted."""


class LeastSquares(Misfit):
    """½ Σ r², with r the misfit in spreads."""

    def __call__(self, traffic: Traffic) -> Scalar:
        return 0.5 * self.observations.order.total(self.observations.residuals(traffic) ** 2)

    def information(self, traffic: Traffic) -> Values:
        return self.observations.spread**-2


class Robust(Misfit):
    """The Geman-McClure loss ½ Σ r² / (1 + r²/c²), with c the `threshold` in spreads.

    A misfit far beyond c loses its pull. A small c also gives up on good counts that the prior
    happens to miss badly.
    """

    threshold: Scalar = eqx.field(default=10.0, converter=floats)

    def __check_init__(self) -> None:
        _require_positive("threshold", self.threshold)

    def __call__(self, traffic: Traffic) -> Scalar:
        squares = self.observations.residuals(traffic) ** 2
        return 0.5 * self.observations.order.total(squares / (1 + squares / self.threshold**2))

    def information(self, traffic: Traffic) -> Values:
        relative = self.observations.residuals(traffic) / self.threshold
        return (self.observations.spread * (1 + relative**2)) ** -2


class Huber(Misfit):
    """Σ ½ r² up to the `threshold` c, in spreads, and c abs(r) - ½ c² beyond. Its pull is bounded."""

    threshold: Scalar = eqx.field(default=1.345, converter=floats)

    def __check_init__(self) -> None:
        _require_positive("threshold", self.threshold)

    def __call__(self, traffic: Traffic) -> Scalar:
        r, c = self.observations.residuals(traffic), self.threshold
        loss = jnp.where(jnp.abs(r) <= c, r**2 / 2, c * (jnp.abs(r) - c / 2))
        return self.observations.order.total(loss)

    def information(self, traffic: Traffic) -> Values:
        relative = jnp.abs(self.observations.residuals(traffic)) / self.threshold
        return self.observations.spread**-2 / jnp.maximum(relative, 1)


class SmoothL1(Misfit):
    """Σ √(r² + w²) - w: the absolute misfit, with its corner rounded over the `width` w, in spreads."""

    width: Scalar = eqx.field(default=0.1, converter=floats)

    def __check_init__(self) -> None:
        _require_positive("width", self.width)

    def __call__(self, traffic: Traffic) -> Scalar:
        squares = self.observations.residuals(traffic) ** 2
        # The same value, without cancellation near zero.
        loss = squares / (jnp.sqrt(squares + self.width**2) + self.width)
        return self.observations.order.total(loss)

    def information(self, traffic: Traffic) -> Values:
        squares = self.observations.residuals(traffic) ** 2
        return self.observations.spread**-2 / jnp.sqrt(squares + self.width**2)


class Poisson(Misfit):
    """The Poisson negative log-likelihood Σ m - y - y log(m / y), zero at a perfect fit.

    A spread other than the default acts as over-dispersion.
    """

    def __call__(self, traffic: Traffic) -> Scalar:
        seen = self.observations
        return seen.order.total(
            seen.poisson_weight * poisson_loss(seen.fitted(traffic), seen.observed)
        )

    def information(self, traffic: Traffic) -> Values:
        seen, modelled = self.observations, self.observations.modelled(traffic)
        if seen.sample is None:
            return seen.poisson_weight / jnp.maximum(modelled, 1)
        # The observed information, which is the same whether or not a sample's zeros are listed.
        least = _FLOOR * seen.observed
        return seen.poisson_weight * ratio(seen.observed, jnp.maximum(modelled, least) ** 2)


def usual_misfit(seen: Observations) -> Misfit:
    """The numbers in a sample are often too small for least squares, which would be biased."""
    return LeastSquares(seen) if seen.sample is None else Poisson(seen)


class BiasedCounts(Misfit):
    """Generalised least squares. A count has an error of its `own`, and the `bias` of its place.

    Both are given as standard deviations. A count shares only one error, so the Woodbury identity
    needs a number for each place, where a `Gaussian` would hold a matrix of places by places.
    """

    own: Values
    loading: Values

    def __init__(self, observations: Observations, own: np.ndarray, bias: np.ndarray) -> None:
        fitted = ~np.asarray(observations.held_out | observations.ceiling)
        self.observations = observations
        self.own, self.loading = floats(own), floats(fitted * bias / own)

    def __call__(self, traffic: Traffic) -> Scalar:
        seen = self.observations
        misfit = (seen.fitted(traffic) - seen.observed) / self.own
        explained = self._by_place(self.loading * misfit) ** 2 / self._bias_precision()
        return 0.5 * (seen.order.total(misfit**2) - explained.sum())

    def information(self, traffic: Traffic) -> Values:
        return jnp.diag(self.precision())

    def precision(self) -> Float[Array, "observations observations"]:
        """The inverse of the counts' covariance."""
        place = jnp.asarray(self.observations.place)
        shared = jnp.outer(self.loading, self.loading / self._bias_precision()[place])
        scaled = jnp.eye(len(place)) - (place[:, None] == place) * shared
        return scaled / jnp.outer(self.own, self.own)

    def bias(self, traffic: Traffic) -> Values:
        """By how much each count is expected to exceed its flow. A held-out one is not looked at.

        It takes the bias of the fitted counts at its place, in proportion to its flow.
        """
        seen, place = self.observations, jnp.asarray(self.observations.place)
        misfit = (seen.observed - seen.fitted(traffic)) / self.own
        draw = self._by_place(self.loading * misfit) / self._bias_precision()
        bias, flow = self.own * self.loading * draw[place], jnp.maximum(seen.modelled(traffic), 1)
        share = ratio(self._by_place(bias), self._by_place((self.loading > 0) * flow))
        return jnp.where(seen.held_out, share[place] * flow, bias)

    def _bias_precision(self) -> Array:
        return 1 + self._by_place(self.loading**2)

    def _by_place(self, values: Values) -> Array:
        seen = self.observations
        return seen.order.totals(values, jnp.asarray(seen.place), len(values))


_bias = compiled(BiasedCounts.bias, runs_often=False)


def count_biases(objective: Term, seen: Observations, traffic: Traffic) -> np.ndarray:
    """For one of the objective's sets of observations. They are zero unless it models a bias."""
    for _, term in weighted_parts(objective):
        if isinstance(term, BiasedCounts) and term.observations.kind == seen.kind:
            return np.asarray(_bias(term, replaced(traffic, unknowns=None)))
    return np.zeros(len(seen.observed))


def poisson_loss(modelled: Any, observed: Any) -> Values:
    """Half of each observation's deviance."""
    relative = modelled / jnp.where(observed > 0, observed, 1)
    return modelled - observed - observed * _finite_log(relative)


def _finite_log(x: Array, floor: float = _FLOOR) -> Array:
    """log x, continued below `floor` by its quadratic, so that an empty link costs a finite sum."""
    below = x / floor - 1
    return jnp.where(
        x > floor, jnp.log(jnp.maximum(x, floor)), jnp.log(floor) + below - below**2 / 2
    )


def _require_positive(name: str, value: Array) -> None:
    if not is_traced(value) and not (value > 0).all():
        raise InputError(f"{name} is {value}: it must be positive")
