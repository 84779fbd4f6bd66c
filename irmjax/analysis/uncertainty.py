"""How sure an answer is, and where one more count would help most.

The covariance is the inverse of the objective's Gauss-Newton Hessian by the unknowns, within the
equalities.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float
from scipy.sparse.linalg import LinearOperator

from irmjax.analysis.linear_model import LinearProblem, by_column, linear_model
from irmjax.analysis.posterior import Conditioned, Covariance, Factored, Square, Vector
from irmjax.errors import InputError
from irmjax.network.costs import rising_links
from irmjax.numerics.arrays import floats, indices, replaced
from irmjax.problem.constraints import constraint_values, end_to_end
from irmjax.problem.gaussian import CorrelatedErrors
from irmjax.problem.misfits import BiasedCounts, Misfit
from irmjax.problem.priors import Entropy, GaussianPrior, LognormalPrior
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.problem.terms import Term, weighted_parts
from irmjax.problem.traffic import Traffic
from irmjax.run.runner import one_blas_thread
from irmjax.staging.closures import Traced, called, traced
from irmjax.staging.stages import compiled

_MAX_DENSE_UNKNOWNS = 5000
# Dependent constraints, such as both trip ends, leave eigenvalues of this relative size.
_DEPENDENT = 1e-10

Parts = list[tuple[Any, Term]]


class Suggestion(NamedTuple):
    """A link, by position, and the share of the cells' total variance that counting it removes."""

    link: int
    variance_removed: float


class Uncertainty:
    """The Laplace approximation at `result`, which reads the objective as a negative log-posterior.

    Rerouting is accounted for. Fixed unknowns and equality constraints are held. Other bounds and
    inequalities are ignored, even where the answer lies on them.
    """

    def __init__(self, problem: Problem, result: Adjustment) -> None:
        self._problem, self._model = problem, linear_model(problem, result)
        with one_blas_thread():
            self._covariance = _covariance(problem, self._model)

    @cached_property
    def unknown_error(self) -> Any:
        """The standard errors of `result.unknowns`, in the same pytree; or else of the cells."""
        error = self._covariance.standard_error()
        return error if self._problem.unknowns is None else self._problem.values(floats(error))

    @cached_property
    def cell_error(self) -> Float[np.ndarray, " cells"]:
        """Each cell's standard error, in trips."""
        if self._problem.unknowns is None:
            return self.unknown_error
        return self._covariance.standard_error(self._in_trips)

    @property
    def link_error(self) -> Float[np.ndarray, " links"]:
        """Each link flow's standard error. Zero on a link that no route uses."""
        return np.sqrt(np.maximum(self._by_link[0], 0))

    def suggest_counts(self, n: int = 10) -> list[Suggestion]:
        """Uncounted links to count next, best first; each choice allows for the earlier ones.

        There are none if the unknowns leave the cells as they are.
        """
        flow, total = np.asarray(self._model.at.flow), np.sum(self.cell_error**2)
        variance, with_cells = map(np.array, self._by_link)
        candidate = (
            rising_links(self._problem.inputs(self._model.x)[0].cost, flow)
            & (variance > 0)
            & (total > 0)
        )
        for counts in self._problem.observations:
            alone = np.asarray(counts.on_one_link())
            candidate[np.asarray(counts.link)[alone[np.asarray(counts.row)]]] = False
        noise, suggestions = np.maximum(flow, 1), []
        chosen: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(min(n, int(candidate.sum()))):
            link = int(np.where(candidate, with_cells / (variance + noise), -np.inf).argmax())
            candidate[link] = False
            # The new count lowers the covariance by the outer product of `update` with itself.
            update = self._covariance.times(np.asarray(_flow_gradient(self._model, indices(link))))
            update = update - sum(earlier * on_links[link] for earlier, on_links in chosen)
            update /= np.sqrt(variance[link] + noise[link])
            on_links, on_cells = self._in_flows(update), self._in_trips(update)
            back = np.asarray(_through_trips(self._model, update))
            overlap = self._in_flows(self._covariance.times(back))
            overlap = overlap - sum(on * (earlier @ back) for earlier, on in chosen)
            variance = variance - on_links**2
            with_cells = with_cells - 2 * on_links * overlap + on_links**2 * (on_cells @ on_cells)
            chosen.append((update, on_links))
            suggestions.append(Suggestion(link, float(on_cells @ on_cells / total)))
        return suggestions

    @cached_property
    def _by_link(self) -> np.ndarray:
        """Per link: the variance of its flow, and its squared covariances with the cells, summed."""
        table = np.zeros((2, self._problem.network.n_links))
        with one_blas_thread():
            for link in np.flatnonzero(np.asarray(self._model.at.flow) > 0):
                gradient = np.asarray(_flow_gradient(self._model, indices(link)))
                with_unknowns = self._covariance.times(gradient)
                with_cells = self._in_trips(with_unknowns)
                table[:, link] = gradient @ with_unknowns, np.sum(with_cells**2)
        return table

    def _in_trips(self, change: Vector) -> np.ndarray:
        return change if self._problem.unknowns is None else np.asarray(_trips(self._model, change))

    def _in_flows(self, change: Vector) -> np.ndarray:
        return np.asarray(_flows(self._model, change))


def _covariance(problem: Problem, model: LinearProblem) -> Covariance:
    """If all terms but the misfits make a diagonal, any size will do. Otherwise it is dense."""
    parts, free = weighted_parts(problem.objective), np.asarray(problem.lower < problem.upper)
    equalities, curvature = _equalities(problem, model), _diagonal_curvature(problem, parts, model)
    if curvature is None or not (curvature[free] > 0).all():
        return _dense(problem, model, free, equalities)
    found: Covariance = Factored(np.where(free, curvature, np.inf) ** -0.5)
    if weights := [w for weight, term in parts for w in _row_weights(weight, term, model.at)]:
        rows, weight = _observed_rows(parts, model), scipy.linalg.block_diag(*weights)
        precision = np.linalg.solve(np.eye(len(weight)) + weight @ found.between(rows), weight)
        found = Conditioned(found, rows, precision)
    if equalities.shape[0]:
        # An equality is an observation without noise.
        found = Conditioned(found, equalities, _pseudoinverse(found.between(equalities)))
    return found


def _diagonal_curvature(problem: Problem, parts: Parts, model: LinearProblem) -> Vector | None:
    """The Hessian less what `_observed_rows` holds, if two random products show it to be diagonal."""

    def product(change: Traffic) -> Traffic:
        total = jax.tree.map(jnp.zeros_like, change)
        for weight, term in parts:
            image = _own_product(term, model.at, change)
            total = jax.tree.map(lambda a, b, weight=weight: a + weight * b, total, image)
        return total

    free = np.asarray(problem.lower < problem.upper)
    probes = np.random.default_rng(0).uniform(1, 2, (2, len(free))) * np.asarray(problem.scale)
    images = np.asarray(_products(traced(product, model.at), model, floats(free * probes)))
    first, second = images / probes
    return first if np.allclose(first[free], second[free], rtol=1e-9, atol=0) else None


def _own_product(term: Term, at: Traffic, change: Traffic) -> Traffic:
    """The term's Hessian by traffic, less its `_row_weights`, times a change."""
    nothing = jax.tree.map(jnp.zeros_like, change)
    if isinstance(term, Misfit):
        return nothing
    if isinstance(term, GaussianPrior | LognormalPrior | Entropy):
        return replaced(nothing, demand=term.cell_curvature(at.demand) * change.demand)
    if isinstance(term, CorrelatedErrors):
        _, standardised = jax.linearize(term.standardised, at)
        return jax.linear_transpose(standardised, at)(standardised(change))[0]
    return jax.jvp(jax.grad(lambda traffic: 1.0 * term(traffic)), (at,), (change,))[1]


def _row_values(term: Term, traffic: Traffic) -> list[Array]:
    """A misfit has a row for each observation, and a prior one for each error that cells share."""
    if isinstance(term, Misfit):
        return [term.observations.modelled(traffic)]
    return term.shared_sums(traffic) if isinstance(term, CorrelatedErrors) else []


def _row_weights(weight: Any, term: Term, at: Traffic) -> list[Square]:
    if isinstance(term, Misfit):
        seen = term.observations
        active = ~seen.held_out & ~(seen.ceiling & (seen.modelled(at) < seen.observed))
        if isinstance(term, BiasedCounts):
            return [weight * np.outer(active, active) * np.asarray(term.precision())]
        return [np.diag(weight * active * term.information(at))]
    gaussians = term.gaussians if isinstance(term, CorrelatedErrors) else []
    return [-weight * gaussian.shared_covariance for gaussian in gaussians]


def _observed_rows(parts: Parts, model: LinearProblem) -> LinearOperator:
    def values(traffic: Traffic) -> Array:
        return jnp.concatenate([x for _, term in parts for x in _row_values(term, traffic)])

    return _operator(model, values)


def _equalities(problem: Problem, model: LinearProblem) -> LinearOperator:
    """The derivative of the constraints whose two limits are the same."""
    if not (constraints := problem.constraints + problem.traffic_constraints):
        return LinearOperator((0, len(model.x)), lambda _: np.zeros(0), dtype=float)
    _, lower, upper, _ = end_to_end(constraint_values(constraints, model.at))
    equal = np.flatnonzero(lower == upper)
    return _operator(model, lambda at: end_to_end(constraint_values(constraints, at))[0][equal])


def _operator(model: LinearProblem, function: Callable[[Traffic], Array]) -> LinearOperator:
    """The function's derivative by the unknowns."""
    rows = traced(function, model.at)

    def in_numpy(product: Callable) -> Callable[[np.ndarray], np.ndarray]:
        return lambda vector: np.asarray(product(model, rows, floats(np.ravel(vector))))

    shape = len(called(rows, model.at)), len(model.x)
    return LinearOperator(shape, in_numpy(_pushed), in_numpy(_pulled), dtype=float)


def _pseudoinverse(gram: Square) -> Square:
    size = np.sqrt(np.maximum(np.diag(gram), 0))
    scale = np.outer(*[np.where(size > 0, size, np.inf)] * 2)
    return np.linalg.pinv(gram / scale, _DEPENDENT, hermitian=True) / scale


def _dense(
    problem: Problem, model: LinearProblem, free: np.ndarray, equalities: LinearOperator
) -> Factored:
    if len(free) > _MAX_DENSE_UNKNOWNS:
        raise InputError(
            f"uncertainty needs the dense Hessian if a term couples unknowns or an unknown has no "
            f"prior term: {len(free):,} unknowns is past the limit of {_MAX_DENSE_UNKNOWNS:,}"
        )
    # The columns of `basis` are the changes, of about one spread, that nothing forbids.
    basis = np.diag(np.asarray(problem.scale))[:, free]
    if equalities.shape[0]:
        rows = equalities.rmatmat(np.eye(equalities.shape[0])).T @ basis
        length = np.linalg.norm(rows, axis=1, keepdims=True)
        basis = basis @ scipy.linalg.null_space(rows / np.where(length, length, 1), _DEPENDENT)
    hessian = basis.T @ np.asarray(_hessian(traced(problem.objective, model.at), model)) @ basis
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    if len(values) and not values[0] > 1e-13 * values[-1]:
        raise InputError(
            "the objective does not determine every unknown, so there is no standard error: "
            "add a prior term"
        )
    return Factored(np.zeros(len(free)), basis @ (vectors / np.sqrt(values)))


@compiled
def _hessian(objective: Traced, model: LinearProblem) -> Any:
    _, product = jax.linearize(jax.grad(objective), model.at)
    return by_column(lambda unit: model.pull(product(model.push(unit))), len(model.x))


@compiled
def _products(product: Traced, model: LinearProblem, changes: Array) -> Array:
    return jax.lax.map(lambda change: model.pull(product(model.push(change))), changes)


_flow_gradient = compiled(LinearProblem.flow_gradient)
_pushed, _pulled = compiled(LinearProblem.push_through), compiled(LinearProblem.pull_through)


@compiled
def _trips(model: LinearProblem, change: Any) -> Array:
    return model.change_of_trips(change)


@compiled
def _through_trips(model: LinearProblem, change: Any) -> Array:
    """The gradient, by a change of the unknowns, of half the sum of squared changes of trips."""
    return jax.grad(lambda change: jnp.sum(model.change_of_trips(change) ** 2) / 2)(change)


@compiled
def _flows(model: LinearProblem, change: Any) -> Array:
    return model.push(change).flow
