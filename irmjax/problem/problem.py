"""The demand adjustment problem."""

import copy
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.network.costs import Links
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, floats, is_traced
from irmjax.problem.misfits import LeastSquares
from irmjax.problem.observations import Observations, observations_in
from irmjax.problem.priors import GaussianPrior, cell_spread
from irmjax.problem.terms import Objective, Sum, Term, as_term
from irmjax.problem.traffic import Traffic


class Problem(eqx.Module):
    """Minimise an objective over demand, with traffic at equilibrium.

    Args:
        objective: observations, or a list of them, for the default `LeastSquares(them) + GaussianPrior(prior)`; or
            any term or JAX function of `Traffic`.
        lower_factor, upper_factor: limits on each cell, as multiples of the prior.
        lower, upper: limits on each cell, in trips. The tighter limit holds.
        frozen: true for cells that keep their prior value. So do intrazonal, unassigned and
            empty cells; `Demand.seeded` lets empty ones grow.
    """

    network: Network
    prior: Demand
    objective: Term
    lower: Cells
    upper: Cells
    scale: Cells

    def __init__(
        self,
        network: Network,
        prior: Demand,
        objective: Observations | Sequence[Observations] | Objective,
        *,
        lower_factor: Any = 0.0,
        upper_factor: Any = np.inf,
        lower: Any = 0.0,
        upper: Any = np.inf,
        frozen: Any = False,
    ) -> None:
        self.network, self.prior = network, prior
        if isinstance(objective, Observations):
            objective = [objective]
        if isinstance(objective, Sequence):
            objective = Sum((*map(LeastSquares, objective), GaussianPrior(prior)))
        self.objective = as_term(objective)
        given = {"lower_factor": lower_factor, "upper_factor": upper_factor}
        given |= {"lower": lower, "upper": upper, "frozen": frozen}
        limits = {name: floats(value) for name, value in given.items()}
        for name, value in limits.items():
            if value.shape not in ((), (prior.n_cells,)):
                raise InputError(f"{name} has shape {value.shape}: give one value, or one per cell")
        self.lower, self.upper = _bounds(prior.trips, prior.pairs.routed, **limits)
        self.scale = cell_spread(prior.trips)
        self._check()

    @property
    def observations(self) -> list[Observations]:
        return observations_in(self.objective)

    def with_objective(self, objective: Objective) -> "Problem":
        """The same problem under another objective. Works under `jit` and `vmap`."""
        return eqx.tree_at(lambda problem: problem.objective, self, as_term(objective))

    def value(self, demand: Cells, flow: Links, pair_time: Cells) -> Scalar:
        """The objective F."""
        return self.objective(Traffic(demand, flow, self.network.cost(flow), pair_time))

    def reads_pair_time(self) -> bool:
        """Whether the objective may depend on pair times, which cost as much again to linearise."""
        cells = jax.ShapeDtypeStruct(self.lower.shape, float)
        links = jax.ShapeDtypeStruct((self.network.n_links,), float)
        program = jax.make_jaxpr(lambda *point: self.value(*point))(cells, links, cells).jaxpr
        read = [var for step in program.eqns for var in step.invars]
        return any(var is program.invars[2] for var in read)

    def _check(self) -> None:
        cells = jax.ShapeDtypeStruct(self.lower.shape, float)
        links = jax.ShapeDtypeStruct((self.network.n_links,), float)
        value = jax.eval_shape(lambda *point: self.value(*point), cells, links, cells)
        if getattr(value, "shape", None) != ():
            raise InputError(f"the objective must return one number, not {value}")
        if is_traced((self.lower, self.upper)):
            return
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        if (at := np.flatnonzero(~(lower <= upper) | np.isinf(lower))).size:
            origin, destination = self.prior.origin_ids, self.prior.destination_ids
            cells_at = (f"{origin[i]} → {destination[i]} ({lower[i]:g} > {upper[i]:g})" for i in at)
            raise InputError(f"the limits leave no value for {some_of(cells_at, at.size)}")


@jax.jit
def _bounds(
    trips: Cells,
    routed: Any,
    lower_factor: Any,
    upper_factor: Any,
    lower: Any,
    upper: Any,
    frozen: Any,
) -> tuple[Cells, Cells]:
    fixed = (frozen != 0) | ~routed | (trips == 0)
    low = jnp.maximum(jnp.maximum(lower_factor * trips, lower), 0)
    high = jnp.minimum(upper_factor * trips, upper)
    return jnp.where(fixed, trips, low), jnp.where(fixed, trips, high)


def paper_objective(prior: Demand, counts: Observations, eta1: Any = 0.5, eta2: Any = 0.5) -> Term:
    """The paper's η₁ ‖v - counts‖² + η₂ ‖d - prior‖². The counts' spreads are ignored."""
    unweighted = eqx.tree_at(lambda o: o.spread, counts, jnp.ones_like(counts.spread))
    return (2 * eta1) * LeastSquares(unweighted) + (2 * eta2) * GaussianPrior(prior, 0.0, 1.0)


def without_names(problem: Problem) -> Problem:
    """The problem less its observations' names, so that new counts reuse compiled code."""

    def unnamed(node: Any) -> Any:
        if isinstance(node, Observations):
            node = copy.copy(node)
            object.__setattr__(node, "names", None)
        return node

    objective = jax.tree.map(
        unnamed, problem.objective, is_leaf=lambda x: isinstance(x, Observations)
    )
    return problem.with_objective(objective)
