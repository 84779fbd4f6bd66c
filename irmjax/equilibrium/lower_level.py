"""What the methods ask of a lower level: solve from a warm start, and linearise."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.network.costs import LinkCost, Links, Surcharged
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.routing import PerWay
from irmjax.network.ways import Flows, SplitFlows
from irmjax.numerics.arrays import Scalar, floats, frozen, indices, replaced
from irmjax.numerics.display import Displayed, described
from irmjax.status import Status

# The limit on each assignment within an adjustment, whatever the method.
MAX_ROUNDS = 100
DEFAULT_GAP = 1e-10


class Equilibrium(Displayed, SplitFlows):
    """Traffic at equilibrium. Pass it back as `warm_start` to solve a nearby one.

    Attributes:
        flow, cost: per link. With classes, flows are in car equivalents.
        pair_time: per cell, the mean cost of its trips; under Wardrop that is the least cost.
        relative_gap: the distance from equilibrium. Under Wardrop it is 1 - (cost of all trips on
            cheapest routes) / (cost they pay).
        rounds: the solver's iterations.
        status: a `Status` as an integer.
        routes: whatever else the solver keeps for a warm start.
        split: with classes or turns, what `class_flow` and `turn_flow` are read from.
        route_costs: under logit, the costs at which its routes were chosen.
        trips_made: under `Elastic`, per cell.
        route_sums: on the network of a problem with passages or interviews, what those read.
    """

    flow: Links
    cost: Links
    pair_time: Cells
    relative_gap: Scalar | Any = eqx.field(default=0.0, converter=floats)
    rounds: Int[Array, ""] | Any = eqx.field(default=1, converter=indices)
    status: Int[Array, ""] | Any = eqx.field(default=Status.CONVERGED, converter=indices)
    routes: Any = None
    split: PerWay | None = None
    proportional: Any = None
    route_costs: Any = None
    trips_made: Any = None
    route_sums: Any = None

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def figures(self) -> dict[str, str]:
        return {
            "status": described(self.status),
            "relative gap": self.number(self.relative_gap),
            "rounds": self.number(self.rounds),
            "flow": self.number(self.flow),
            "cost": self.number(self.cost),
            "pair time": self.number(self.pair_time),
        }

    __repr__ = Displayed.text


class Linearisation(NamedTuple):
    """What a derivative needs that is worth computing once. It holds unless `status` says why not."""

    data: Any
    status: Int[Array, ""]


class Derivative(NamedTuple):
    """Changes of (trips, link costs at fixed flow) → of (flows, pair time); and the transpose.

    The flows are the links', followed by any split. `pull` takes None for a gradient by pair time that is zero.
    """

    push: Callable[[Cells, Links], tuple[Flows, Cells]]
    pull: Callable[[Flows, Cells | None], tuple[Cells, Links]]


class RouteChoice(abc.ABC):
    """Who takes which route at an equilibrium, in canonical order and car equivalents."""

    @abc.abstractmethod
    def load(self, trips: Cells, surcharge: PerWay | None = None) -> tuple[PerWay, Cells]:
        """Flows if each route's share is scaled by exp(-its surcharges); and minus the logarithm
        of each cell's sum of scaled shares, up to a constant."""

    @abc.abstractmethod
    def mean(self, values: PerWay) -> Cells:
        """Over each cell's routes, of the sum of `values` along them."""

    @abc.abstractmethod
    def onward(self, values: PerWay) -> PerWay:
        """Flows, if on each way a trip counts as the sum of `values` on the ways before it."""


class LowerLevel(eqx.Module):
    """A model of route choice. To write one, give it a `solve` that JAX can differentiate.

    Set `smooth = True` if flows have second derivatives everywhere; then `adjust` has a derivative.
    """

    smooth: ClassVar[bool] = False
    # Roughly the relative error of flows per unit of relative gap.
    error_per_gap: ClassVar[float] = 1.0
    # The tolerance for derivatives that only shape a step.
    rough: ClassVar[float] = 3e-2
    # Whether it tells classes and turns apart.
    knows_routes: ClassVar[bool] = False
    # Whether the trips that are made depend on their costs.
    is_elastic: ClassVar[bool] = False

    @property
    def is_variant(self) -> bool:
        """Whether Wardrop's conditions hold for other trips or other costs than were given."""
        return False

    @abc.abstractmethod
    def solve(
        self, network: Network, demand: Demand, start: Equilibrium, gap: Scalar, max_rounds: Any
    ) -> Equilibrium:
        """The equilibrium to within `gap`. `start` is `unsolved` or an earlier answer."""

    def unsolved(self, network: Network, demand: Demand) -> Equilibrium:
        """Where a cold solve starts. Its `routes` have the shapes that `solve` returns."""
        empty = jnp.zeros(network.n_links)
        return Equilibrium(empty, empty, jnp.zeros(demand.n_cells), 1.0, 0, Status.RUNNING)

    def check(self, network: Network, demand: Demand) -> None:
        """Refuse a network or demand that this lower level cannot take."""

    def as_data(self, demand: Demand) -> "LowerLevel":
        """With any functions that it was given traced, as they are now."""
        return self

    def perceived(self, cost: LinkCost) -> LinkCost:
        """The link costs by which routes are chosen."""
        return cost

    def trips_made(self, trips: Cells, pair_time: Cells) -> Cells | None:
        """None if all trips are made."""
        return None

    def check_scenarios(self, n_scenarios: int) -> None:
        """Refuse this number of scenarios, if the level holds data for another."""

    def in_scenario(self, k: Int[Array, ""]) -> "LowerLevel":
        """The level for scenario number `k`. By default all scenarios have the same."""
        return self

    @property
    def route_costs(self) -> Array | None:
        """If the level keeps to a fixed set of routes, the costs at which those were chosen."""
        return None

    def is_stale(self, network: Network, demand: Demand, cost: Links) -> Bool[Array, ""]:
        """Whether, at these link costs, a noticeable share of the trips would leave its routes."""
        return jnp.array(False)

    def route_costs_for(self, network: Network, demand: Demand) -> Array | None:
        """The `route_costs` of a level built for this network and demand. This runs outside `jit`."""
        return None

    def with_routes(self, network: Network, demand: Demand, route_costs: Any) -> "LowerLevel":
        """With the routes that it would choose at these `route_costs`. This runs outside `jit`."""
        return self

    def with_routes_of(self, other: Any) -> "LowerLevel":
        """With the routes of another level of its kind. Works under `jit`."""
        return self

    def differentiable(self, network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
        """`solved`, as a function of network and demand that JAX can differentiate."""
        gap = jnp.maximum(frozen(solved.relative_gap), DEFAULT_GAP)
        again = self.solve(network, demand, frozen(solved), gap, MAX_ROUNDS)
        return replaced(solved, flow=again.flow, cost=again.cost, pair_time=again.pair_time)

    def finest_gap(self, network: Network) -> float:
        """A gap below this cannot be relied on to be reached."""
        return 0.0

    def route_choice(self, network: Network, demand: Demand, solved: Equilibrium) -> RouteChoice:
        raise NotImplementedError

    def has_routes_at(self, solved: Equilibrium) -> Bool[Array, ""]:
        """Whether its `route_choice` holds there."""
        return jnp.array(True)

    def with_route_derivative(
        self, network: Network, demand: Demand, solved: Equilibrium, tolerance: Any
    ) -> Equilibrium:
        """`solved`, such that `route_choice` follows a change of the trips, its flows and its costs."""
        return solved

    def linearise(self, network: Network, demand: Demand, solved: Equilibrium) -> Linearisation:
        return Linearisation(None, jnp.int32(Status.CONVERGED))

    def derivative(
        self, network: Network, demand: Demand, solved: Equilibrium, data: Any, tolerance: float
    ) -> Derivative:
        """The derivative at `solved`, to a relative tolerance. `data` is from `linearise`."""

        def response(trips: Cells, surcharge: Links) -> tuple[Links, Cells]:
            dearer = network.with_cost(Surcharged(network.cost, surcharge))
            found = self.differentiable(dearer, demand.with_trips(trips), solved)
            return found.flows, found.pair_time

        return derivative_of(response, demand.trips, jnp.zeros(network.n_links))

    def fixed_shares(
        self, network: Network, demand: Demand, solved: Equilibrium, data: Any
    ) -> Derivative:
        """The derivative as if congestion moved no one to another route, where that is defined."""
        return self.derivative(network, demand, solved, data, DEFAULT_GAP)


def derivative_of(
    response: Callable[[Cells, Links], tuple[Links, Cells]], trips: Cells, cost: Links
) -> Derivative:
    """By automatic differentiation."""
    _, push = jax.linearize(response, trips, cost)

    def pull(by_flow: Links, by_time: Cells | None) -> tuple[Cells, Links]:
        if by_time is None:
            return jax.linear_transpose(lambda *change: push(*change)[0], trips, cost)(by_flow)
        return jax.linear_transpose(push, trips, cost)((by_flow, by_time))

    return Derivative(push, pull)
