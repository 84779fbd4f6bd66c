"""Wardrop's equilibrium with variable demand.

Of D trips, q = D s(u) are made, where u is their least cost. Let K = ∂u/∂q, which allows for
rerouting, and E = -D s′. A change b of the costs u at fixed q then deters

    E (I + KE)⁻¹ b = √E (I + √E K √E)⁻¹ √E b

trips. Newton's method and the derivative both solve that system.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.equilibrium.lower_level import (
    MAX_ROUNDS,
    Derivative,
    Equilibrium,
    Linearisation,
    LowerLevel,
)
from irmjax.equilibrium.wardrop.sensitivity import Sensitivity, linearise
from irmjax.equilibrium.wardrop.surplus import Share, area_under, at_costs
from irmjax.equilibrium.wardrop.wardrop import Wardrop, canonical, in_canonical_order, is_wardrop
from irmjax.errors import InputError
from irmjax.network.costs import Links, is_separable
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.ways import Flows, Ways
from irmjax.numerics.arrays import Scalar, first_status, frozen, own_transpose, ratio, replaced
from irmjax.numerics.cg import conjugate_gradients
from irmjax.staging.closures import traced, vector
from irmjax.status import Status

_MAX_CG_STEPS = 500
_NEWTON_TOLERANCE, _DERIVATIVE_TOLERANCE = 0.01, 1e-10
# Routes are equilibrated to this share of the mismatch that the last step left in the trips.
_OF_THE_MISMATCH, _FIRST_MISMATCH = 0.01, 0.01
# A step is halved if the slope at its end is uphill by this share of that at its start.
_OVERSHOOT, _SHORTEST_STEP = 0.5, 1e-3
# A step keeps this share of each cost, since a curve may have no value at zero.
_LEAST_KEPT = 0.1
# The far tail of a curve gives so few trips that dividing by them overflows.
_NEGLIGIBLE = 1e-30


class _Newton(NamedTuple):
    """The unknown is the cost at which the trips are read from `share`: `base`, plus part of a `step`."""

    solved: Equilibrium
    mismatch: Scalar
    is_cold: Bool[Array, ""]
    base: Cells
    excess: Cells  # of the least costs over `base`
    step: Cells
    length: Scalar


class Elastic(Wardrop):
    """Wardrop's equilibrium, where fewer trips are made as they get dearer.

    The demand's trips are those that might be made, and results have the `trips_made`. The relative
    gap is the larger of Wardrop's and the share of trips by which those miss `share`.

    Args:
        share: a JAX function from the array of the cells' costs to the shares of their trips that
            are made. Each share depends on its own cell's cost alone, and never rises with it.
        routes: `Wardrop()`, the default, or `SystemOptimum()`.
    """

    share: Share = eqx.field(kw_only=True)
    is_elastic: ClassVar[bool] = True

    def __init__(self, share: Share, routes: Wardrop | None = None) -> None:
        if not callable(share):
            raise InputError(f"share is {share!r:.60}: give a function of the cells' costs")
        if not is_wardrop(routes := routes or Wardrop()) or isinstance(routes, Elastic):
            raise InputError("Elastic takes the routes of Wardrop() or of SystemOptimum()")
        self.share = share if isinstance(share, eqx.Module) else jax.tree_util.Partial(share)
        self.master, self.always_splits = routes.master, routes.always_splits
        self.is_optimum = routes.is_optimum

    def surplus(self, traffic: Any, up_to: Any = None) -> Cells:
        """Each cell's consumer surplus: the area under its demand curve, from the cost that it pays.

        With the costs `up_to` which to measure, it is the gain over paying those. Without them, it
        is infinite for a curve whose area has no end.
        """
        if isinstance(traffic, Equilibrium):
            raise InputError(
                "give surplus Traffic(demand.trips, solved.flow, solved.cost, solved.pair_time)"
            )
        return traffic.demand * area_under(self.share, traffic.pair_time, up_to)

    def trips_made(self, trips: Cells, pair_time: Cells) -> Cells:
        return trips * at_costs(self.share, pair_time)

    def as_data(self, demand: Demand) -> "Elastic":
        return replaced(self, share=traced(self.share, vector(demand.n_cells)))

    def check(self, network: Network, demand: Demand) -> None:
        if network.route_sums:
            raise InputError("Elastic takes neither passages nor interviews")
        found = jax.eval_shape(lambda cost: self.share(cost), vector(demand.n_cells))
        if getattr(found, "shape", None) != (demand.n_cells,):
            raise InputError(
                f"share must give a number for each of {demand.n_cells} cells: {found}"
            )

    def check_scenarios(self, n_scenarios: int) -> None:
        if n_scenarios:
            raise InputError("Elastic takes one scenario at a time")

    def loaded(self, demand: Demand, solved: Equilibrium) -> Demand:
        return demand.with_trips(self.trips_made(demand.trips, solved.pair_time))

    def equilibrate(
        self, network: Network, demand: Demand, start: Equilibrium, gap: Scalar, max_rounds: Any
    ) -> Equilibrium:
        """A round is one step in the trips, after which their routes are equilibrated again."""
        total, weighted = demand.order.total, Ways(network, demand).weighted
        made = partial(self.trips_made, demand.trips)

        def one_round(state: _Newton) -> _Newton:
            cost = jnp.maximum(state.base + state.length * state.step, _LEAST_KEPT * state.base)
            # A cold start only finds the costs of the empty network.
            trips = jnp.where(state.is_cold, demand.trips, made(cost))
            aim = jnp.where(state.is_cold, 1, jnp.maximum(gap, _OF_THE_MISMATCH * state.mismatch))
            loaded = demand.with_trips(trips * (trips > _NEGLIGIBLE * demand.trips))
            solved = Wardrop.equilibrate(self, network, loaded, state.solved, aim, MAX_ROUNDS)
            cost = jnp.where(state.is_cold, solved.pair_time, cost)
            wanted, excess = made(solved.pair_time), solved.pair_time - cost
            mismatch = ratio(total(jnp.abs(wanted - trips)), total(jnp.maximum(wanted, trips)))
            reached, rounds = jnp.maximum(solved.relative_gap, mismatch), state.solved.rounds + 1
            status = first_status(
                (~solved.converged, solved.status),
                (~self._is_valid(solved.pair_time), Status.INVALID_VALUE),
                (reached <= gap, Status.CONVERGED),
                (rounds >= max_rounds, Status.MAX_ITERATIONS),
            )

            def stepped() -> tuple[Cells, Cells, Cells, Scalar]:
                at = canonical(Ways(network, loaded))
                data = linearise(*at, in_canonical_order(network, demand, solved), factored=False)
                curves = _Curves(self, network, demand, cost, data.at(solved, _NEWTON_TOLERANCE))
                return cost, excess, excess - curves.relief(excess), 1.0 - state.is_cold

            # The equilibrium minimises a convex function of the trips, whose gradient is `excess`.
            change = weighted(trips - made(state.base))
            overshot = total(excess * change) > -_OVERSHOOT * total(state.excess * change)
            stays = overshot & (state.length > _SHORTEST_STEP) | (status != Status.RUNNING)
            halved = state.base, state.excess, state.step, state.length / 2
            following = jax.lax.cond(stays, lambda: halved, stepped)
            solved = replaced(solved, relative_gap=reached, rounds=rounds, status=status)
            mismatch = jnp.where(state.is_cold, 1, mismatch)
            return _Newton(solved, mismatch, jnp.array(False), *following)

        status = first_status((max_rounds <= 0, Status.MAX_ITERATIONS))
        fresh, zeros = replaced(start, rounds=jnp.int32(0), status=status), 0 * demand.trips
        mismatch, is_cold = jnp.array(_FIRST_MISMATCH, float), start.routes.used == 0
        first = _Newton(fresh, mismatch, is_cold, start.pair_time, zeros, zeros, jnp.zeros(()))
        return jax.lax.while_loop(lambda s: s.solved.status == Status.RUNNING, one_round, first)[0]

    def linearise(
        self, network: Network, demand: Demand, solved: Equilibrium, once: bool = False
    ) -> Linearisation:
        return super().linearise(network, self.loaded(demand, solved), solved, once)

    def derivative(
        self,
        network: Network,
        demand: Demand,
        solved: Equilibrium,
        data: Sensitivity,
        tolerance: Any,
    ) -> Derivative:
        at_fixed = super().derivative(network, self.loaded(demand, solved), solved, data, tolerance)
        curves = _Curves(self, network, demand, solved.pair_time, data.at(solved, tolerance))
        share, pce = at_costs(self.share, solved.pair_time), curves.pce

        def push(trips: Cells, cost: Links) -> tuple[Flows, Cells]:
            dearer = at_fixed.push(share * trips, cost)[1]
            return at_fixed.push(share * trips - curves.deterred(dearer) / pce, cost)

        def pull(by_flows: Flows, by_time: Cells | None) -> tuple[Cells, Links]:
            feedback = -curves.deterred(at_fixed.pull(by_flows, by_time)[0] / pce)
            by_trips, by_cost = at_fixed.pull(
                by_flows, feedback + (0 if by_time is None else by_time)
            )
            return share * by_trips, by_cost

        return Derivative(push, pull)

    fixed_shares = LowerLevel.fixed_shares  # type: ignore[assignment]

    def differentiable(self, network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
        fixed, loaded = Wardrop(self.master, self.always_splits), self.loaded(demand, solved)
        dearer = fixed.differentiable(network, loaded, solved).pair_time - solved.pair_time
        level, there, given = frozen((self, network, demand))
        data = level.linearise(there, given, solved, once=True).data
        curves = _Curves(
            level, there, given, solved.pair_time, data.at(solved, _DERIVATIVE_TOLERANCE)
        )
        trips = loaded.trips - own_transpose(curves.deterred, dearer) / curves.pce
        return fixed.differentiable(network, loaded.with_trips(trips), solved)

    def _is_valid(self, cost: Cells) -> Bool[Array, ""]:
        share = partial(at_costs, self.share)
        value, slope = jax.jvp(share, (cost,), (jnp.ones_like(cost),))
        falls = jnp.isfinite(value + slope) & (value >= 0) & (slope <= 0)
        return falls.all() & is_separable.__wrapped__(share, cost)  # type: ignore[attr-defined]


class _Curves:
    """The demand curves and the network's response, both linearised at these costs."""

    def __init__(
        self, level: Elastic, network: Network, demand: Demand, cost: Cells, data: Sensitivity
    ) -> None:
        self._order, self._data = demand.order, data
        self.pce = Ways(network, demand).weighted(jnp.ones_like(cost))
        slope = jax.jvp(partial(level.trips_made, demand.trips), (cost,), (self.pce,))[1]
        self._root = demand.order.sort(jnp.sqrt(jnp.maximum(-slope, 0)))

    def deterred(self, dearer: Cells) -> Cells:
        """The trips, in car equivalents, that give up in the end if costs first rise by this."""

        def product(w: Cells) -> Cells:
            return w + self._root * self._dearer_for(self._root * w)

        target, tolerance = self._root * self._order.sort(dearer), self._data.tolerance
        found = conjugate_gradients(
            product, target, jnp.ones_like(dearer), tolerance, _MAX_CG_STEPS, of_solution=True
        )
        return self._order.unsort(self._root * found.solution)

    def relief(self, dearer: Cells) -> Cells:
        """How far costs fall back once those trips have given up."""
        return self._order.unsort(self._dearer_for(self._order.sort(self.deterred(dearer))))

    def _dearer_for(self, trips: Cells) -> Cells:
        return self._data.respond(trips, jnp.zeros_like(self._data.slope))[0]
