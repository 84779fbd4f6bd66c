"""How an equilibrium responds to small changes of demand and link costs.

With P the route proportions, H the cost slopes and Z the cycles between used routes, a demand
change first loads Pᵀ δd, and drivers then reroute until used routes cost the same again:

    δv = x - Z (ZᵀHZ)⁺ Zᵀ (H x + δt),   x = Pᵀ δd,        δu = P (H δv + δt).
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.equilibrium.routes.cycles import Cycles, PerCycle, merge_alternatives, most_promising
from irmjax.equilibrium.routes.dense import DenseCycles, cycles_of, dense_proportions
from irmjax.equilibrium.routes.store import Proportions
from irmjax.network.costs import Links, cost_and_slope
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.numerics.arrays import ratio, replaced
from irmjax.numerics.cg import conjugate_gradients
from irmjax.numerics.chunks import round_up
from irmjax.numerics.dense import ROWS_PER_CHUNK, Inverse, inverted

# Shifts over constant-cost links have no curvature; this ridge, relative to the diagonal,
# keeps the system solvable.
_RIDGE = 1e-11
_MAX_CG_STEPS = 3000
# A long series of warm starts, as in training, spreads cells over ever more tied routes.
_SPARE_CYCLES = 4
# Most cycles of a region are sums of others. If they do not all fit, the least used are left out, with
# at most this share of the trips on alternatives.
_LEFT_OUT = 0.1
# Between these numbers of cycles, a dense factor of ZᵀHZ repays its cost within one Newton step.
_FEWEST_FACTORED, _MOST_FACTORED = 16, 1280


class Sensitivity(eqx.Module):
    """The equilibrium's linearisation. It is `complete` if everything found room.

    ZᵀHZ is solved by its `factor` where that has room, or else by conjugate gradients to a relative
    `tolerance`.
    """

    proportions: Any
    slope: Links
    cycles: Cycles | DenseCycles
    curvature: PerCycle
    factor: Inverse | None
    complete: Bool[Array, ""]
    tolerance: Any = None

    def at(self, solved: Equilibrium, tolerance: Any = None) -> "Sensitivity":
        """Ready for use. Large `proportions` are the equilibrium's routes, which are not kept twice."""
        stored = Proportions(solved.routes, len(solved.pair_time), len(solved.flow))
        return replaced(self, proportions=self.proportions or stored, tolerance=tolerance)

    def reroute(self, cost_change: Links) -> Links:
        """The change of flow that link cost changes cause at fixed demand."""
        target = -self.cycles.rmatvec(cost_change)
        if self.factor is None:
            return self.cycles.matvec(self._iterated(target, _MAX_CG_STEPS))
        shift = self.factor.times(target)
        if len(self.factor.root) < len(target):
            shift += self._iterated(target, jnp.where(self.factor.used > 0, 0, _MAX_CG_STEPS))
        return self.cycles.matvec(shift)

    def _iterated(self, target: PerCycle, max_steps: Array | int) -> PerCycle:
        cycles, inverse = self.cycles, ratio(1, self.curvature)

        def product(shift: PerCycle) -> PerCycle:
            image = cycles.rmatvec(self.slope * cycles.matvec(shift))
            return image + _RIDGE * self.curvature * shift

        return conjugate_gradients(product, target, inverse, self.tolerance, max_steps).solution

    def respond(self, demand_change: Cells | None, cost_change: Links) -> tuple[Cells, Links]:
        """(δd, δt) → (δu, δv). Symmetric, being a Hessian of the optimal Beckmann value."""
        loaded = 0.0 if demand_change is None else self.proportions.load(demand_change)
        flow = loaded + self.reroute(self.slope * loaded + cost_change)
        return self.proportions.skim(self.slope * flow + cost_change), flow


def linearise(
    network: Network,
    demand: Demand,
    equilibrium: Equilibrium,
    once: bool = False,
    factored: bool = True,
) -> Sensitivity:
    """One that is used `once` is not factored, and has more room, since it cannot try again."""
    routes, n_cells, room = equilibrium.routes, demand.n_cells, demand.room
    size = min((_SPARE_CYCLES if once else 1) * room.cycles, room.routes)
    cost, slope = cost_and_slope(network.cost, equilibrium.flow)
    # Of a route's share and its excess cost, one is zero at equilibrium: take the smaller for it.
    excess = ratio(routes.costs(cost), routes.of_cell(equilibrium.pair_time)) - 1
    used = (routes.share > jnp.maximum(excess, 0)) & (routes.of_cell(demand.trips) > 0)
    merged = merge_alternatives(routes, used, n_cells)
    complete = merged.count <= size
    if room.is_large and not once:
        trips = merged.of_route(routes.share * routes.of_cell(demand.trips))
        merged = most_promising(merged, trips, size)
        complete = trips @ (merged.sign == 0) <= _LEFT_OUT * trips.sum()
    cycles = cycles_of(routes, merged, size, room.route_length, network.n_links)
    shares = dense_proportions(routes, n_cells, room.route_length, network.n_links)
    curvature = cycles.curvature(slope)
    plain = once or not factored or size <= _FEWEST_FACTORED
    factor = None if plain else _factor(cycles, slope, merged.count)
    return Sensitivity(shares, slope, cycles, curvature, factor, complete)


def _factor(cycles: Cycles | DenseCycles, slope: Links, count: Array) -> Inverse:
    size = min(cycles.size, _MOST_FACTORED)
    size = round_up(size, ROWS_PER_CHUNK) if size > ROWS_PER_CHUNK else size
    used = jnp.where(count <= size, count, 0)
    return inverted(cycles.gram(slope, size, used), used, _RIDGE)
