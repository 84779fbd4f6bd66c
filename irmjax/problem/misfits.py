"""Terms that measure the misfit to observations."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.numerics.arrays import Scalar, floats
from irmjax.problem.observations import Observations, Values
from irmjax.problem.terms import Term
from irmjax.problem.traffic import Traffic


class Misfit(Term):
    observations: Observations

    @abc.abstractmethod
    def information(self, traffic: Traffic) -> Values:
        """Each observation's weight, as an inverse variance, were it fitted."""


class LeastSquares(Misfit):
    """½ Σ r², with r the misfit in spreads."""

    def __call__(self, traffic: Traffic) -> Scalar:
        residuals = self.observations.residuals(traffic)
        return 0.5 * residuals @ residuals

    def information(self, traffic: Traffic) -> Values:
        return self.observations.spread**-2


class Robust(Misfit):
    """The Geman-McClure loss ½ Σ r² / (1 + r²/c²), with c the `threshold` in spreads.

    A misfit far beyond c loses its pull. A small c also gives up on good counts that the prior
    happens to miss badly.
    """

    threshold: Scalar = eqx.field(default=10.0, converter=floats)

    def __call__(self, traffic: Traffic) -> Scalar:
        squares = self.observations.residuals(traffic) ** 2
        return 0.5 * (squares / (1 + squares / self.threshold**2)).sum()

    def information(self, traffic: Traffic) -> Values:
        relative = self.observations.residuals(traffic) / self.threshold
        return (self.observations.spread * (1 + relative**2)) ** -2


class Poisson(Misfit):
    """The Poisson negative log-likelihood Σ m - y - y log(m / y), zero at a perfect fit.

    A spread other than the default acts as over-dispersion.
    """

    def __call__(self, traffic: Traffic) -> Scalar:
        observed, modelled = self.observations.observed, self.observations.fitted(traffic)
        relative = modelled / jnp.where(observed > 0, observed, 1)
        return self._weight() @ (modelled - observed - observed * finite_log(relative))

    def information(self, traffic: Traffic) -> Values:
        return self._weight() / jnp.maximum(self.observations.modelled(traffic), 1)

    def _weight(self) -> Values:
        return jnp.maximum(self.observations.observed, 1) / self.observations.spread**2


def finite_log(x: Array, floor: float = 1e-2) -> Array:
    """log x, continued below `floor` by its quadratic, so that an empty link costs a finite sum."""
    below = x / floor - 1
    return jnp.where(
        x > floor, jnp.log(jnp.maximum(x, floor)), jnp.log(floor) + below - below**2 / 2
    )
