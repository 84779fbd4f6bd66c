"""Wardrop's user equilibrium as a lower level, with its implicit derivative.

The solver works in canonical order, and `Equilibrium.routes` stays in it.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.lower_level import (
    Derivative,
    Equilibrium,
    Linearisation,
    LowerLevel,
    RouteChoice,
)
from irmjax.equilibrium.route_sums import with_route_sums_derivative
from irmjax.equilibrium.routes.store import Routes
from irmjax.equilibrium.split.proportional import (
    MostLikely,
    Proportional,
    proportional,
    with_derivative,
)
from irmjax.equilibrium.wardrop import solver
from irmjax.equilibrium.wardrop.master import newton_master
from irmjax.equilibrium.wardrop.sensitivity import Sensitivity, linearise
from irmjax.network.costs import LinkCost, Links, Marginal, is_separable
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.ways import Flows, Ways, held_fixed, joined, parted
from irmjax.numerics.arrays import Scalar, first_status, frozen, own_transpose, replaced
from irmjax.numerics.derivatives import Changes, known, no_derivative
from irmjax.staging.closures import Keyed
from irmjax.status import Status

_DERIVATIVE_TOLERANCE = 1e-10
_FIRST_ORDER_ONLY = "Wardrop's equilibrium has first derivatives only; Logit has more"
# Classes swap routes for any difference of cost, and where that is only rounding in the data, the
# last swaps are very slow to find.
_GAP_OF_CLASSES = 1e-9
# A solve that stops short of a finer gap than this is split all the same.
_GAP_TO_SPLIT = 1e-8


class Wardrop(LowerLevel):
    """Every trip takes a cheapest route. Flows have kinks, where a route enters or leaves.

    Class and turn flows are those of the proportional split, and NaN short of the equilibrium.
    """

    master: solver.Master = eqx.field(default=newton_master, static=True, repr=False)
    always_splits: bool = eqx.field(default=False, static=True, repr=False)
    is_optimum: bool = eqx.field(default=False, static=True, repr=False)
    error_per_gap: ClassVar[float] = 300.0
    rough: ClassVar[float] = 1e-2
    knows_routes: ClassVar[bool] = True

    @property
    def is_variant(self) -> bool:
        return self.is_optimum or self.is_elastic

    def unsolved(self, network: Network, demand: Demand) -> Equilibrium:
        priced = demand.routing is not None
        routes = Routes.empty(demand.room, demand.n_cells, network.n_links, priced)
        return replaced(super().unsolved(network, demand), routes=routes)

    def solve(
        self, network: Network, demand: Demand, start: Equilibrium, gap: Scalar, max_rounds: Any
    ) -> Equilibrium:
        start = replaced(start, split=None, proportional=None)
        solved = self.equilibrate(network, demand, start, gap, max_rounds)
        if not self._splits(network):
            return solved
        ways = Ways(network, self.loaded(demand, solved))
        split, status = _proportional_split(ways, in_canonical_order(network, demand, solved))
        fails = _can_split(solved) & (status != Status.CONVERGED)
        status = jnp.where(fails, status, solved.status)
        return _with_split(ways, replaced(solved, status=status), split)

    def equilibrate(
        self, network: Network, demand: Demand, start: Equilibrium, gap: Scalar, max_rounds: Any
    ) -> Equilibrium:
        """`solve`, without the split."""
        ways, tight = Ways(network, demand), self._splits(network)
        start = in_canonical_order(network, demand, start)
        fixed = None if network.layout is None else ways.routing.on_arcs(ways.fixed_costs())
        solved = solver.solve(*canonical(ways), start, gap, max_rounds, self.master, fixed, tight)
        return _rearranged(solved, network.order.unsort, demand.order.unsort)

    def loaded(self, demand: Demand, solved: Equilibrium) -> Demand:
        """The trips that are on the network."""
        return demand

    def perceived(self, cost: LinkCost) -> LinkCost:
        return Marginal(cost) if self.is_optimum else cost

    def finest_gap(self, network: Network) -> float:
        return _GAP_OF_CLASSES if len(network.class_names) > 1 else 0.0

    def route_choice(self, network: Network, demand: Demand, solved: Equilibrium) -> RouteChoice:
        return _most_likely(Ways(network, demand), solved.proportional)

    def has_routes_at(self, solved: Equilibrium) -> Array:
        return _can_split(solved)

    def with_route_derivative(
        self, network: Network, demand: Demand, solved: Equilibrium, tolerance: Any
    ) -> Equilibrium:
        ways = Ways(network, demand)
        target = ways.trips_in(demand.trips), network.order.sort(solved.flow), tolerance
        split = with_derivative(ways.routing, solved.proportional, *target)
        return replaced(solved, proportional=split)

    def linearise(
        self, network: Network, demand: Demand, solved: Equilibrium, once: bool = False
    ) -> Linearisation:
        inputs = canonical(Ways(network, demand))
        sensitivity = linearise(*inputs, in_canonical_order(network, demand, solved), once)
        status = first_status(
            (~sensitivity.complete, Status.OUT_OF_CAPACITY),
            (~is_separable(network.cost, solved.flow), Status.INVALID_VALUE),
            (True, Status.CONVERGED),
        )
        return Linearisation(sensitivity, status)

    def derivative(
        self,
        network: Network,
        demand: Demand,
        solved: Equilibrium,
        data: Sensitivity,
        tolerance: Any,
    ) -> Derivative:
        ways = Ways(network, demand)
        on_links = _on_links(ways, data.at(solved, tolerance))
        if not self._splits(network):
            return on_links
        own = _with_split_derivative(ways, solved.proportional, on_links, tolerance)
        return with_route_sums_derivative(own, self, network, demand, solved, tolerance)

    def fixed_shares(
        self, network: Network, demand: Demand, solved: Equilibrium, data: Sensitivity
    ) -> Derivative:
        if self._splits(network):
            return _derivative_at_fixed_split(Ways(network, demand), solved.proportional)
        links, cells, shares = network.order, demand.order, data.at(solved).proportions
        return Derivative(
            push=lambda trips, cost: (links.unsort(shares.load(cells.sort(trips))), 0 * trips),
            pull=lambda by_flow, _: (cells.unsort(shares.skim(links.sort(by_flow))), 0 * by_flow),
        )

    def differentiable(self, network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
        # Cost parameters act only through the cost at the solved flow, so that is the input.
        ways, cost = Ways(network, demand), network.cost(solved.flow)
        if network.layout is not None:
            cost += 0 * held_fixed(ways.fixed_costs()).sum()  # else jit would drop the guard
        pair_time, flow = _with_implicit_derivative(network, demand, solved, cost)
        found = replaced(solved, flow=flow, cost=network.cost(flow), pair_time=pair_time)
        if not self._splits(network):
            return found
        found = self.with_route_derivative(network, demand, found, _DERIVATIVE_TOLERANCE)
        return _with_split(ways, found, found.proportional)

    def _splits(self, network: Network) -> bool:
        return self.always_splits or network.layout is not None or bool(network.route_sums)


class SystemOptimum(Wardrop):
    """The routes with the least total cost, which are Wardrop's under marginal costs.

    A result's `cost` is the links' own, and its `pair_time` is the marginal cost of a trip.
    """

    is_optimum: bool = eqx.field(default=True, static=True, repr=False)


def is_wardrop(level: LowerLevel) -> bool:
    """Whether it is solved on the store of routes, which a user's subclass need not be."""
    return isinstance(level, Wardrop) and type(level).__module__.startswith("irmjax.")


def is_user_equilibrium(level: LowerLevel) -> bool:
    """Whether it is Wardrop's, for the trips and the costs as they were given."""
    return isinstance(level, Wardrop) and not level.is_variant


def canonical(ways: Ways) -> tuple[Network, Demand]:
    demand = ways.demand
    return ways.network.canonical(), demand.with_trips(ways.weighted(demand.trips)).canonical()


def _can_split(solved: Equilibrium) -> Array:
    near = (solved.status == Status.MAX_ITERATIONS) & (solved.relative_gap <= _GAP_TO_SPLIT)
    return solved.converged | (near & (solved.rounds > 0))


def _proportional_split(ways: Ways, solved: Equilibrium) -> tuple[Proportional, Array]:
    """Of a canonical equilibrium. Short of convergence nothing ties, which saves the work."""
    (network, demand), routing = canonical(ways), ways.routing
    tolerance = jnp.where(_can_split(solved), solver.tie_tolerance(solved, demand.trips), -1e-3)
    fixed = routing.on_arcs(ways.fixed_costs())
    return proportional(routing, demand, network.cost, solved.flow, fixed, tolerance)


def _most_likely(ways: Ways, split: Proportional) -> MostLikely:
    return MostLikely(ways.routing, split, ways.trips_in(ways.demand.trips))


def _with_split(ways: Ways, solved: Equilibrium, split: Proportional) -> Equilibrium:
    """The split also settles the flows of links whose cost is constant."""
    loaded = _most_likely(ways, split).load(ways.trips_in(ways.demand.trips))[0]
    # An empty way is a difference of sums, which rounding may leave below zero.
    loaded = jnp.where(_can_split(solved), loaded - frozen(jnp.minimum(loaded, 0)), jnp.nan)
    kept = ways.network.order.unsort(split.given) | ~_can_split(solved)
    flow = jnp.where(kept, solved.flow, ways.links_out(loaded))
    return replaced(solved, flow=flow, split=ways.split(loaded), proportional=split)


def _on_links(ways: Ways, sensitivity: Sensitivity) -> Derivative:
    links, cells = ways.network.order, ways.demand.order

    def respond(per_cell: Cells | None, per_link: Links) -> tuple[Cells, Links]:
        per_cell = None if per_cell is None else cells.sort(per_cell)
        on_cells, on_links = sensitivity.respond(per_cell, links.sort(per_link))
        return cells.unsort(on_cells), links.unsort(on_links)

    # The response is symmetric, so with its arguments swapped it is its own transpose.
    def pull(by_flow: Links, by_time: Cells | None) -> tuple[Cells, Links]:
        by_trips, by_cost = respond(by_time, by_flow)
        return ways.weighted(by_trips), by_cost

    return Derivative(lambda trips, cost: respond(ways.weighted(trips), cost)[::-1], pull)


def _with_split_derivative(
    ways: Ways, split: Proportional, on_links: Derivative, tolerance: Any
) -> Derivative:
    """New trips load at the present shares, and the multipliers then restore the link flows."""
    choice, links = _most_likely(ways, split), ways.network.order
    respond, inverse = choice.responder(), choice.inverse(tolerance)
    given = links.unsort(split.given)

    def restoring(excess: Links) -> Links:
        return links.unsort(inverse(links.sort(excess)))

    def push(trips: Cells, cost: Links) -> tuple[Flows, Cells]:
        flow, pair_time = on_links.push(trips, cost)
        loaded = respond(ways.trips_in(trips), jnp.zeros(ways.shape))[1]
        loaded += respond(None, ways.links_in(restoring(ways.links_out(loaded) - flow)))[1]
        flow = jnp.where(given, flow, ways.links_out(loaded))
        return joined(flow, ways.split(loaded)), pair_time

    def pull(by_flows: Flows, by_time: Cells | None) -> tuple[Cells, Links]:
        by_flow, by_split = parted(ways.network, by_flows)
        by_way = ways.flows_in(joined(~given * by_flow, by_split))
        by_excess = restoring(ways.links_out(respond(None, by_way)[1]))
        by_trips, by_cost = on_links.pull(given * by_flow - by_excess, by_time)
        by_loading = respond(None, by_way + ways.links_in(by_excess))[0]
        return by_trips + ways.trips_out(by_loading), by_cost

    return Derivative(push, pull)


def _derivative_at_fixed_split(ways: Ways, split: Proportional) -> Derivative:
    respond, no_change = _most_likely(ways, split).responder(), jnp.zeros(ways.shape)

    def push(trips: Cells, cost: Links) -> tuple[Flows, Cells]:
        return ways.flows_out(respond(ways.trips_in(trips), no_change)[1]), 0 * trips

    def pull(by_flows: Flows, _: Cells | None) -> tuple[Cells, Links]:
        by_trips = ways.trips_out(respond(None, ways.flows_in(by_flows))[0])
        return by_trips, jnp.zeros(ways.network.n_links)

    return Derivative(push, pull)


def in_canonical_order(network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
    return _rearranged(solved, network.order.sort, demand.order.sort)


def _rearranged(solved: Equilibrium, links: Callable, cells: Callable) -> Equilibrium:
    flow, cost, pair_time = links(solved.flow), links(solved.cost), cells(solved.pair_time)
    return replaced(solved, flow=flow, cost=cost, pair_time=pair_time)


def _with_implicit_derivative(
    network: Network, demand: Demand, solved: Equilibrium, cost: Links
) -> list[Array]:
    """The pair times and the flows, as functions of the trips and of the link costs at fixed flow."""
    fixed = Keyed(frozen((network, demand, solved)))
    rule = _implicit_jvp, fixed.static
    return known([solved.pair_time, solved.flow], [demand.trips, cost, *fixed.arrays], rule)


def _implicit_jvp(static: Any, values: list, inputs: list, changes: Changes) -> list[Array]:
    network, demand, solved = static.filled(inputs[2:])
    trips_change, cost_change = (
        jnp.zeros_like(x) if change is None else change
        for x, change in zip(inputs[:2], changes, strict=False)
    )
    sensitivity, status = Wardrop().linearise(network, demand, solved, once=True)
    links, cells = network.order, demand.order
    exact = sensitivity.at(solved, _DERIVATIVE_TOLERANCE)
    sorted_changes = Ways(network, demand).trips_in(trips_change), links.sort(cost_change)
    by_cell, by_link = own_transpose(lambda x: exact.respond(*x), sorted_changes)
    # A factor of one. It is NaN where the linearisation does not hold, and it raises an error if
    # this rule is differentiated, which would otherwise see only constants and answer zero.
    guarded = no_derivative(inputs[:2], NotImplementedError, _FIRST_ORDER_ONLY)
    one = 1 + 0 * jnp.nan_to_num(sum(x.sum() for x in guarded))
    validity = jnp.where(status == Status.CONVERGED, one, jnp.nan)
    return [validity * cells.unsort(by_cell), validity * links.unsort(by_link)]
