"""Covariances of a linear Gaussian model, before and after its observations.

`Uncertainty` and `estimate` both take their standard errors from these. No matrix of all unknowns
by all unknowns is formed.
"""

import abc
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator

Vector = Float[np.ndarray, " unknowns"]
Square = Float[np.ndarray, "rows rows"]
LinearMap = Callable[[Vector], np.ndarray]

_COLUMNS_AT_ONCE = 16


class Covariance(abc.ABC):
    """A matrix Σ."""

    @abc.abstractmethod
    def times(self, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def variance(self, of: LinearMap | None = None) -> np.ndarray:
        """Of each unknown, or of each output of a linear function of them."""

    def standard_error(self, of: LinearMap | None = None) -> np.ndarray:
        return np.sqrt(np.maximum(self.variance(of), 0))

    def between(self, rows: LinearOperator) -> Square:
        """A Σ Aᵀ, for the rows A."""
        return np.array([rows @ self.times(rows.rmatvec(unit)) for unit in np.eye(rows.shape[0])])


class Factored(Covariance):
    """diag(own²) + FFᵀ: each unknown's own error, and a column of F for each shared one."""

    def __init__(self, own: Vector, factors: Any = None) -> None:
        self._own = own
        self._factors = np.zeros((len(own), 0)) if factors is None else factors

    def times(self, vector: Vector) -> Vector:
        return self._own**2 * vector + self._factors @ (vector @ self._factors)

    def variance(self, of: LinearMap | None = None) -> np.ndarray:
        if of is None:
            return self._own**2 + (self._factors**2).sum(axis=1)
        at, shared = np.arange(len(self._own)), csc_array(self._factors)
        own_errors = (self._own * (at == k) for k in np.flatnonzero(self._own))
        shared_errors = (shared[:, k].toarray() for k in range(shared.shape[1]))
        return _sum_of_squares(of, own_errors, at) + _sum_of_squares(of, shared_errors, at)

    def draw(self, rng: np.random.Generator) -> Vector:
        shared = self._factors @ rng.normal(size=self._factors.shape[1])
        return self._own * rng.normal(size=len(self._own)) + shared


class Conditioned(Covariance):
    """S - S Aᵀ Q A S: the `prior` S, once the `rows` A have been observed.

    Args:
        precision: Q, the inverse of the observations' covariance, which is A S Aᵀ plus their noise.
        check: called often during long work. It may raise.
    """

    def __init__(
        self,
        prior: Covariance,
        rows: LinearOperator,
        precision: Square,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._prior, self._rows, self._precision, self._check = prior, rows, precision, check

    def explained(self, misfit: np.ndarray) -> Vector:
        """The most likely unknowns, given these values of the rows."""
        return self._prior.times(self._rows.rmatvec(self._precision @ misfit))

    def times(self, vector: Vector) -> Vector:
        before = self._prior.times(vector)
        return before - self.explained(self._rows @ before)

    def variance(self, of: LinearMap | None = None) -> np.ndarray:
        left = self._prior.variance(of)
        for weight, direction in self._independent_rows():
            learnt = self._prior.times(direction)
            left = left - weight * (learnt if of is None else of(learnt)) ** 2
        return left

    def _independent_rows(self) -> Iterator[tuple[float, Vector]]:
        """Mixes of the rows that Q does not couple, each with its weight in Q."""
        weights, mixes = np.linalg.eigh(self._precision)
        weights, mixes = weights[weights != 0], mixes[:, weights != 0]
        for first in range(0, len(weights), _COLUMNS_AT_ONCE):
            self._check()
            part = slice(first, first + _COLUMNS_AT_ONCE)
            yield from zip(weights[part], self._rows.rmatmat(mixes[:, part]).T, strict=True)


def _sum_of_squares(function: LinearMap, vectors: Iterable[Vector], like: np.ndarray) -> np.ndarray:
    return sum((function(vector) ** 2 for vector in vectors), function(np.zeros(len(like))))
