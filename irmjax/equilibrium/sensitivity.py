"""How an equilibrium responds to small changes of demand and link costs.

With P the route proportions, H the cost slopes and Z the cycles between used routes, a demand
change first loads Pᵀ δd, and drivers then reroute until used routes cost the same again:

    δv = x - Z (ZᵀHZ)⁺ Zᵀ (H x + δt),   x = Pᵀ δd,        δu = P (H δv + δt).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.equilibrium.cycles import Cycles, PerCycle, build_cycles, merge_alternatives
from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.equilibrium.proportions import Proportions, proportions
from irmjax.network.costs import Links, cost_and_slope
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import ratio
from irmjax.numerics.cg import conjugate_gradients

# Shifts over constant-cost links have no curvature; this ridge, relative to the diagonal,
# keeps the system solvable.
_RIDGE = 1e-11
_MAX_CG_STEPS = 3000


class Sensitivity(eqx.Module):
    """The equilibrium's linearisation. It is `complete` if every cycle found room."""

    proportions: Proportions
    slope: Links
    cycles: Cycles
    curvature: PerCycle
    complete: Bool[Array, ""]
    tolerance: float = eqx.field(static=True, default=1e-10)

    def rough(self, tolerance: float) -> "Sensitivity":
        """The same, with rerouting solved less exactly."""
        parts = self.proportions, self.slope, self.cycles, self.curvature, self.complete
        return Sensitivity(*parts, tolerance)

    def reroute(self, cost_change: Links) -> Links:
        """The change of flow that link cost changes cause at fixed demand."""
        cycles, inverse = self.cycles, ratio(1, self.curvature)

        def product(shift: PerCycle) -> PerCycle:
            return (
                cycles.gather(self.slope * cycles.spread(shift)) + _RIDGE * self.curvature * shift
            )

        target = -cycles.gather(cost_change)
        return cycles.spread(
            conjugate_gradients(product, target, inverse, self.tolerance, _MAX_CG_STEPS)
        )

    def respond(self, demand_change: Cells | None, cost_change: Links) -> tuple[Cells, Links]:
        """(δd, δt) → (δu, δv). Symmetric, being a Hessian of the optimal Beckmann value."""
        loaded = 0.0 if demand_change is None else self.proportions.load(demand_change)
        flow = loaded + self.reroute(self.slope * loaded + cost_change)
        return self.proportions.skim(self.slope * flow + cost_change), flow


def linearise(
    network: Network, demand: Demand, equilibrium: Equilibrium, spare: int = 1
) -> Sensitivity:
    """`spare` multiplies the room for cycles, for callers that cannot grow it and try again."""
    routes, n_cells, room = equilibrium.routes, demand.n_cells, demand.room
    size = min(spare * room.cycles, room.routes)
    cost, slope = cost_and_slope(network.cost, equilibrium.flow)
    # Of a route's share and its excess cost, one is zero at equilibrium: take the smaller for it.
    excess = ratio(routes.costs(cost), routes.of_cell(equilibrium.pair_time)) - 1
    used = (routes.share > jnp.maximum(excess, 0)) & (routes.of_cell(demand.trips) > 0)
    merged = merge_alternatives(routes, used, n_cells)
    cycles = build_cycles(routes, merged, jnp.int32(0), size, room.route_length, network.n_links)
    shares = proportions(routes, n_cells, network.n_links)
    return Sensitivity(shares, slope, cycles, cycles.curvature(slope), merged.count <= size)
