"""Wardrop's user equilibrium as a lower level, with its implicit derivative.

The solver works in canonical order, and `Equilibrium.routes` stays in it.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium import solver
from irmjax.equilibrium.lower_level import Derivative, Equilibrium, Linearisation, LowerLevel
from irmjax.equilibrium.master import newton_master
from irmjax.equilibrium.sensitivity import Sensitivity, linearise
from irmjax.network.costs import Links, is_separable
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, first_status, frozen, own_transpose, replaced
from irmjax.status import Status

# A long series of warm starts, as in training, spreads cells over ever more tied routes.
_SPARE_CYCLES = 4
_DERIVATIVE_TOLERANCE = 1e-10


class Wardrop(LowerLevel):
    """Every trip takes a cheapest route. Flows have kinks, where a route enters or leaves."""

    master: solver.Master = eqx.field(default=newton_master, static=True, repr=False)
    error_per_gap: ClassVar[float] = 300.0
    rough: ClassVar[float] = 3e-3

    def unsolved(self, network: Network, demand: Demand) -> Equilibrium:
        return solver.unsolved(network, demand)

    def solve(
        self, network: Network, demand: Demand, start: Equilibrium, gap: Scalar, max_rounds: Any
    ) -> Equilibrium:
        start = in_canonical_order(network, demand, start)
        canonical = network.canonical(), demand.canonical()
        solved = solver.solve(*canonical, start, gap, max_rounds, self.master)
        return _rearranged(solved, network.order.unsort, demand.order.unsort)

    def linearise(
        self, network: Network, demand: Demand, solved: Equilibrium, spare: int = 1
    ) -> Linearisation:
        canonical = network.canonical(), demand.canonical()
        sensitivity = linearise(*canonical, in_canonical_order(network, demand, solved), spare)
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
        tolerance: float,
    ) -> Derivative:
        links, cells, sensitivity = network.order, demand.order, data.rough(tolerance)

        def respond(per_cell: Cells | None, per_link: Links) -> tuple[Cells, Links]:
            per_cell = None if per_cell is None else cells.sort(per_cell)
            on_cells, on_links = sensitivity.respond(per_cell, links.sort(per_link))
            return cells.unsort(on_cells), links.unsort(on_links)

        # The response is symmetric, so with its arguments swapped it is its own transpose.
        return Derivative(
            push=lambda trips, cost: respond(trips, cost)[::-1],
            pull=lambda by_flow, by_time: respond(by_time, by_flow),
        )

    def fixed_shares(
        self, network: Network, demand: Demand, solved: Equilibrium, data: Sensitivity
    ) -> Derivative:
        links, cells, shares = network.order, demand.order, data.proportions
        return Derivative(
            push=lambda trips, cost: (links.unsort(shares.load(cells.sort(trips))), 0 * trips),
            pull=lambda by_flow, _: (cells.unsort(shares.skim(links.sort(by_flow))), 0 * by_flow),
        )

    def differentiable(self, network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
        # Cost parameters act only through the cost at the solved flow, so that is the input.
        inputs = demand.trips, network.cost(solved.flow)
        pair_time, flow = _respond(inputs, frozen((network, demand, solved)))
        return replaced(solved, flow=flow, cost=network.cost(flow), pair_time=pair_time)


def in_canonical_order(network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
    return _rearranged(solved, network.order.sort, demand.order.sort)


def _rearranged(solved: Equilibrium, links: Callable, cells: Callable) -> Equilibrium:
    moved = links(solved.flow), links(solved.cost), cells(solved.pair_time)
    return replaced(solved, flow=moved[0], cost=moved[1], pair_time=moved[2])


Fixed = tuple[Network, Demand, Equilibrium]
Response = tuple[Cells, Links]


@eqx.filter_custom_jvp
def _respond(inputs: Response, fixed: Fixed) -> Response:
    """(trips, link costs) → (pair times, flows). The value is known; `inputs` only carry tangents."""
    return fixed[2].pair_time, fixed[2].flow


@_respond.def_jvp
def _respond_jvp(primals: tuple[Response, Fixed], tangents: tuple) -> tuple[Response, Response]:
    inputs, (network, demand, solved) = primals
    # Equinox passes None for an input that is not being differentiated.
    trips_change, cost_change = (
        jnp.zeros_like(x) if t is None else t for x, t in zip(inputs, tangents[0], strict=True)
    )
    sensitivity, status = Wardrop().linearise(network, demand, solved, _SPARE_CYCLES)
    derivative = Wardrop().derivative(network, demand, solved, sensitivity, _DERIVATIVE_TOLERANCE)
    change = own_transpose(lambda x: derivative.push(*x)[::-1], (trips_change, cost_change))
    # A factor of one. It is NaN where the linearisation does not hold, and it raises an error if
    # this rule is differentiated, which would otherwise see only constants and answer zero.
    validity = jnp.where(status == Status.CONVERGED, _first_order_only(inputs), jnp.nan)
    return (solved.pair_time, solved.flow), (validity * change[0], validity * change[1])


@jax.custom_jvp
def _first_order_only(inputs: Response) -> Array:
    return jnp.ones(())


@_first_order_only.defjvp
def _refuse_second_order(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise NotImplementedError("Wardrop's equilibrium has first derivatives only; Logit has more")
