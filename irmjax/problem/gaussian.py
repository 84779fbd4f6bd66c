"""Gaussian priors whose covariance is a diagonal plus a low-rank part."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int
from scipy.sparse import bsr_array, csr_array

from irmjax.numerics.arrays import Scalar, floats, indices
from irmjax.numerics.cg import Vector
from irmjax.numerics.order import Order
from irmjax.problem.terms import Term
from irmjax.problem.traffic import Traffic
from irmjax.staging.stages import compiled


class Gaussian(eqx.Module):
    """Errors with the covariance D (I + UUᵀ) D, where D holds each entry's `own` standard deviation.

    U has a column for each shared draw. For each kind of shared error, an entry takes one `draw`
    times its `loading`. These arrays are in canonical order. With scenarios, an entry's own errors
    are correlated between them, and `whitening` undoes that.
    """

    own: Vector
    draw: Int[Array, "kinds entries"]
    loading: Float[Array, "kinds entries"]
    order: Order
    whitening: Float[Array, "entries scenarios scenarios"] | None
    shared_covariance: Float[Array, "draws draws"]

    def __init__(
        self, own: Any, draw: Any, loading: Any, n_draws: int, order: Order, whitening: Any = None
    ) -> None:
        self.own, self.draw, self.loading = floats(own), indices(draw), floats(loading)
        self.order, self.whitening = order, None
        if whitening is None:
            self.shared_covariance = _woodbury(self.draw, self.loading, n_draws)
        else:
            self.whitening = floats(whitening)
            self.shared_covariance = floats(_whitened_woodbury(whitening, draw, loading, n_draws))

    def penalty(self, errors: Vector) -> Scalar:
        scaled = self.standardised(errors)
        shared = self.shared_sums(scaled)
        return 0.5 * (scaled @ scaled - shared @ self.shared_covariance @ shared)

    def standardised(self, errors: Vector) -> Vector:
        """Were there no shared draws, these would be independent, with a variance of one."""
        return self._whitened("est,te->se", self.order.sort(errors) / self.own)

    def own_part(self, errors: Vector) -> Vector:
        """The errors, less what the most likely shared draws explain."""
        draws = self.shared_covariance @ self.shared_sums(self.standardised(errors))
        return errors - self.order.unsort(self.own * (self.loading * draws[self.draw]).sum(axis=0))

    def shared_sums(self, scaled: Vector) -> Float[Array, " draws"]:
        values, size = self._whitened("est,se->te", scaled), len(self.shared_covariance)
        # Kind by kind, a region's matrix is not copied for each.
        kinds = zip(self.loading, self.draw, strict=True)
        return sum((jax.ops.segment_sum(x * values, k, size) for x, k in kinds), jnp.zeros(size))

    @property
    def precision(self) -> Vector:
        gain = 1 if self.whitening is None else (self.whitening**2).sum(axis=1).T.ravel()
        return self.order.unsort(gain * self.own**-2)

    def _whitened(self, product: str, values: Vector) -> Vector:
        if self.whitening is None:
            return values
        return jnp.einsum(product, self.whitening, values.reshape(-1, len(self.whitening))).ravel()


@compiled
def _woodbury(draw: Array, loading: Array, size: int) -> Array:
    """(I + UᵀU)⁻¹ of the Woodbury identity. It is in JAX, since a user's loadings may be traced."""
    precision = jnp.eye(size).at[draw[:, None], draw].add(loading[:, None] * loading)
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(precision), True), jnp.eye(size))


def _whitened_woodbury(whitening: np.ndarray, draws: list, loadings: list, size: int) -> np.ndarray:
    """The same once whitening has mixed the scenarios. Only a sparse product keeps that small."""
    n_entries, n, _ = whitening.shape
    scenario, entry = np.divmod(np.arange(n * n_entries), n_entries)
    rows = np.tile(entry * n + scenario, len(draws))
    by_draw = csr_array((np.ravel(loadings), (rows, np.ravel(draws))), (n * n_entries, size))
    whitened = bsr_array((whitening, np.arange(n_entries), np.arange(n_entries + 1))) @ by_draw
    return scipy.linalg.inv(np.eye(size) + (whitened.T @ whitened).toarray())


class CorrelatedErrors(Term):
    """Minus the log density of some `errors` of the traffic, each under one of the `gaussians`."""

    gaussians: list[Gaussian]

    @abc.abstractmethod
    def errors(self, traffic: Traffic) -> list[Vector]: ...

    def __call__(self, traffic: Traffic) -> Scalar:
        first, *others = map(Gaussian.penalty, self.gaussians, self.errors(traffic))
        return sum(others, first)

    def standardised(self, traffic: Traffic) -> list[Vector]:
        """The errors over their own spreads. The term is half their squares, less the shared part."""
        return [*map(Gaussian.standardised, self.gaussians, self.errors(traffic))]

    def shared_sums(self, traffic: Traffic) -> list[Vector]:
        return [*map(Gaussian.shared_sums, self.gaussians, self.standardised(traffic))]
