"""The demand adjustment problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from irmjax.equilibrium.assign import lower_level
from irmjax.equilibrium.lower_level import LowerLevel
from irmjax.equilibrium.route_sums import set_apart
from irmjax.equilibrium.scenarios import EachScenario, single_level
from irmjax.errors import InputError, some_of
from irmjax.network.costs import COUPLED, known_to_be_coupled
from irmjax.network.demand import Demand
from irmjax.network.joined import scenario_names
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.ways import Flows, parted
from irmjax.numerics.arrays import Scalar, is_traced, replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.order import Order
from irmjax.problem.constraints import Constraint, as_constraint, constraint_values
from irmjax.problem.demand_unknowns import cell_limits, cell_spread
from irmjax.problem.misfits import LeastSquares, usual_misfit
from irmjax.problem.observations import Observations, observations_in, with_route_sums_of
from irmjax.problem.priors import GaussianPrior, UnknownsPrior
from irmjax.problem.terms import ObjectiveFunction, Sum, Term, as_term
from irmjax.problem.ties import level_for, splits_ties, splitting
from irmjax.problem.traffic import Traffic
from irmjax.problem.unknowns import Unknowns, applied, as_unknowns, flat
from irmjax.staging.closures import traced, vector

_NO_LIMITS = 0.0, np.inf, 0.0, np.inf, False


class Problem(eqx.Module):
    """Minimise an objective over demand, or other unknowns, with traffic at equilibrium.

    Args:
        objective: observations, or a list of them, for the default `LeastSquares(them) +
            GaussianPrior(prior)`; or any term or JAX function of `Traffic`. With `unknowns`, the
            default's prior term is `UnknownsPrior(unknowns)`. Samples get `Poisson` by default.
        lower_factor, upper_factor: limits on each cell, as multiples of the prior.
        lower, upper: limits on each cell, in trips. The tighter limit holds.
        frozen: true for cells that keep their prior value. So do intrazonal, unassigned and
            empty cells; `Demand.seeded` lets empty ones grow.
        equilibrium: `Wardrop()`, the default, `Logit`, or a `LowerLevel` of your own.
        unknowns: what may change, if not the cells: `Unknowns`, or a dict of them.
        constraints: a `Constraint`, observations that are to hold, or a list of those.

    Attributes:
        start, lower, upper, scale: per unknown, its prior value, bounds and spread. The unknowns
            are the cells, or else the leaves of `unknowns.start` laid end to end.
    """

    network: Network
    prior: Demand
    objective: Term
    lower: Vector
    upper: Vector
    scale: Vector
    equilibrium: LowerLevel
    unknowns: Unknowns | None
    constraints: tuple[Constraint, ...]
    traffic_constraints: tuple[Constraint, ...]

    def __init__(
        self,
        network: Network,
        prior: Demand,
        objective: Observations | Sequence[Observations] | ObjectiveFunction,
        *,
        lower_factor: Any = 0.0,
        upper_factor: Any = np.inf,
        lower: Any = 0.0,
        upper: Any = np.inf,
        frozen: Any = False,
        equilibrium: LowerLevel | None = None,
        unknowns: Unknowns | Mapping[str, Unknowns] | None = None,
        constraints: Any = (),
    ) -> None:
        self.network, self.prior = network, _checked_prior(prior)
        self.equilibrium = lower_level(equilibrium, network, prior)
        self.unknowns = own = None if unknowns is None else as_unknowns(unknowns)
        listed = constraints if isinstance(constraints, Sequence) else [constraints]
        listed = [as_constraint(x, not self.equilibrium.is_elastic) for x in listed]
        self.constraints = tuple(x for x in listed if not x.reads_traffic)
        self.traffic_constraints = tuple(x for x in listed if x.reads_traffic)
        limits = lower_factor, upper_factor, lower, upper, frozen
        if own is None:
            self.lower, self.upper = cell_limits(prior, *limits)
            self.scale = cell_spread(prior.trips)
        elif all(
            np.isscalar(x) and x == usual for x, usual in zip(limits, _NO_LIMITS, strict=True)
        ):
            self.lower, self.upper, self.scale = map(flat, (own.lower, own.upper, own.spread))
        else:
            raise InputError("with `unknowns`, give the limits on cells to cell_trips(prior, …)")
        if isinstance(objective, Mapping):
            raise InputError("pass observations by scenario through Scenarios.observations first")
        if isinstance(objective, Observations):
            objective = [objective]
        if isinstance(objective, Sequence):
            near_prior = GaussianPrior(prior) if own is None else UnknownsPrior(own)
            objective = Sum((*map(usual_misfit, objective), near_prior))
        self.objective = as_term(objective)
        self.network = self._network_for(self.objective)
        self._check()
        self.equilibrium = level_for(self)

    @property
    def observations(self) -> list[Observations]:
        return observations_in(self.objective)

    @property
    def start(self) -> Vector:
        return self.prior.trips if self.unknowns is None else flat(self.unknowns.start)

    @property
    def order(self) -> Order:
        return self.prior.order if self.unknowns is None else self.unknowns.order

    def with_objective(self, objective: ObjectiveFunction) -> "Problem":
        """The same problem under another objective. Works under `jit` and `vmap`."""
        network = self._network_for((self.objective, objective))
        changed = replaced(self, network=network, objective=as_term(objective))
        return replaced(changed, equilibrium=level_for(changed))

    def with_routes(self, result: Any) -> "Problem":
        """The same problem, on the logit routes that a result of it ended with. Call it outside `jit`."""
        level = self.equilibrium.with_routes(self.network, self.prior, result.route_costs)
        return replaced(self, equilibrium=level)

    def values(self, x: Vector) -> Any:
        """The unknowns as their pytree; None if they are just the cells."""
        return None if self.unknowns is None else self.unknowns.values(x)

    def vector(self, given: Any) -> Vector:
        """Trips per cell; or values of the unknowns, as their pytree or laid end to end."""
        if self.unknowns is None:
            return self.prior.with_trips(given).trips
        return self.unknowns.vector(given)

    def inputs(self, x: Any) -> tuple[Network, Demand]:
        """The network and demand that these unknowns give, such as `result.unknowns`."""
        if self.unknowns is None:
            return self.network, self.prior.with_trips(x)
        values = self.values(self.vector(x))
        network, demand = applied(self.unknowns.apply, values, self.network, self.prior)
        return replaced(network, route_sums=self.network.route_sums), demand

    def equilibrium_at(self, x: Any) -> LowerLevel:
        """The lower level that these unknowns give, to go with their `inputs`."""
        if self.unknowns is None or self.unknowns.equilibrium is None:
            return self.equilibrium
        given = single_level(self.equilibrium)
        level = self.unknowns.equilibrium(self.values(self.vector(x)), given)
        kinds = [(type(x), getattr(x, "is_optimum", False)) for x in (level, given)]
        if kinds[0] != kinds[1]:
            raise InputError(
                f"the unknowns' `equilibrium` must return the same kind of {type(given).__name__} as "
                "the problem has, with the same routes"
            )
        level = splitting(level) if splits_ties(given) else level
        return level if given is self.equilibrium else EachScenario(level)

    def traffic(self, x: Vector, flows: Flows, pair_time: Cells) -> Traffic:
        (network, demand), (flows, sums) = self.inputs(x), set_apart(self.network, flows)
        flow, split = parted(self.network, flows)
        made = self.equilibrium_at(x).trips_made(demand.trips, pair_time)
        on_network = flow, network.cost(flow), pair_time
        return Traffic(demand.trips, *on_network, self.values(x), split, made, sums)

    def value(self, demand: Vector, flow: Flows, pair_time: Cells) -> Scalar:
        """The objective F. With `unknowns`, the first argument holds those.

        With classes, turns, passages or interviews, `flow` is a result's `flows`.
        """
        return self.objective(self.traffic(self.vector(demand), flow, pair_time))

    def limited(self, x: Vector, flows: Flows, pair_time: Cells) -> list[tuple[Any, ...]]:
        """`constraint_values`, of the constraints on traffic."""
        return constraint_values(self.traffic_constraints, self.traffic(x, flows, pair_time))

    def reads(self) -> tuple[bool, bool]:
        """Whether the objective or a constraint may depend on flows, and whether on pair times."""
        function = traced(lambda *at: (self.value(*at), self.limited(*at)), *self.shapes())
        return function.reads(1), function.reads(2)

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Of the arguments of `value`."""
        n_flows = self.network.n_flows + sum(x.size for x in self.network.route_sums)
        sizes = self.lower.shape[0], n_flows, self.prior.n_cells
        return [vector(size) for size in sizes]

    def _network_for(self, objective: Any) -> Network:
        for seen in observations_in((objective, self.constraints, self.traffic_constraints)):
            if seen.scenarios != scenario_names(self.network):
                raise InputError(
                    f"the {seen.kind}s are not of this network's scenarios: a problem on Scenarios "
                    "takes what their `observations` method returns"
                )
            seen.check_built_on(self.network, self.prior)
        network = with_route_sums_of(self.network, (objective, self.traffic_constraints))
        if network.route_sums:
            lower_level(self.equilibrium, network, self.prior)  # refuses what cannot give them
        return network

    def _check(self) -> None:
        value = jax.eval_shape(lambda *point: self.value(*point), *self.shapes())
        if self.traffic_constraints:
            jax.eval_shape(lambda *point: self.limited(*point), *self.shapes())
        if getattr(value, "shape", None) != ():
            raise InputError(f"the objective must return one number, not {value}")
        cost = self.network.cost if self.unknowns is None else self.inputs(self.start)[0].cost
        if known_to_be_coupled(cost, self.network.n_links):
            raise InputError(COUPLED)


def _checked_prior(prior: Demand) -> Demand:
    """`with_trips` takes any numbers."""
    if isinstance(prior, Demand) and not is_traced(prior):
        trips = np.asarray(prior.trips)
        if len(bad := np.flatnonzero(~np.isfinite(trips) | (trips < 0))):
            cells = (f"{prior.cell_name(at)} ({trips[at]:g} trips)" for at in bad)
            raise InputError(f"the prior is negative or not finite: {some_of(cells, len(bad))}")
    return prior


def paper_objective(prior: Demand, counts: Observations, eta1: Any = 0.5, eta2: Any = 0.5) -> Term:
    """The paper's η₁ ‖v - counts‖² + η₂ ‖d - prior‖². The counts' spreads are ignored."""
    ones = jnp.ones_like(counts.spread)
    unweighted = replaced(counts, spread=ones, usual_spread=jnp.nan * ones)  # as if they were given
    return (2 * eta1) * LeastSquares(unweighted) + (2 * eta2) * GaussianPrior(prior, 0.0, 1.0)
