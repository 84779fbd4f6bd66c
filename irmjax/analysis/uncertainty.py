"""How sure an answer is, and where one more count would help most."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irmjax.analysis.covariance import covariance
from irmjax.analysis.linear_model import LinearModel, linear_model
from irmjax.analysis.posterior import Vector
from irmjax.network.costs import rising_links
from irmjax.numerics.arrays import floats, indices
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.run.runner import one_blas_thread
from irmjax.staging.stages import compiled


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
            self._covariance = covariance(problem, self._model)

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
        variance, reach = map(np.array, self._by_link)
        candidate = rising_links(self._model.network.cost, flow) & (variance > 0) & (total > 0)
        for counts in self._problem.observations:
            alone = np.asarray(counts.on_one_link())
            candidate[np.asarray(counts.link)[alone[np.asarray(counts.row)]]] = False
        noise, suggestions = np.maximum(flow, 1), []
        chosen: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(min(n, int(candidate.sum()))):
            link = int(np.where(candidate, reach / (variance + noise), -np.inf).argmax())
            candidate[link] = False
            # The new count takes update updateᵀ from the covariance.
            update = self._covariance.times(np.asarray(_flow_gradient(self._model, indices(link))))
            update = update - sum(earlier * on_links[link] for earlier, on_links in chosen)
            update /= np.sqrt(variance[link] + noise[link])
            on_links, on_cells = self._in_flows(update), self._in_trips(update)
            back = np.asarray(_through_trips(self._model, update))
            overlap = self._in_flows(self._covariance.times(back))
            overlap = overlap - sum(on * (earlier @ back) for earlier, on in chosen)
            variance = variance - on_links**2
            reach = reach - 2 * on_links * overlap + on_links**2 * (on_cells @ on_cells)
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
                table[:, link] = (
                    gradient @ with_unknowns,
                    np.sum(self._in_trips(with_unknowns) ** 2),
                )
        return table

    def _in_trips(self, change: Vector) -> np.ndarray:
        return change if self._problem.unknowns is None else np.asarray(_trips(self._model, change))

    def _in_flows(self, change: Vector) -> np.ndarray:
        return np.asarray(_flows(self._model, change))


_flow_gradient = compiled(LinearModel.flow_gradient)


@compiled
def _trips(model: LinearModel, change: Any) -> Array:
    return model.change_of_inputs(change)[0]


@compiled
def _through_trips(model: LinearModel, change: Any) -> Array:
    """The gradient, by a change of the unknowns, of half the sum of squared changes of trips."""
    return jax.grad(lambda change: jnp.sum(model.change_of_inputs(change)[0] ** 2) / 2)(change)


@compiled
def _flows(model: LinearModel, change: Any) -> Array:
    return model.push(change).flow
