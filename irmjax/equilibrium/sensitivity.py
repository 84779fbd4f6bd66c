"""How an equilibrium responds to small changes of demand and link costs.

With P the route proportions, H the cost slopes and Z the cycles between used routes, demand
changes first load Pᵀ δd, and drivers then reroute until used routes cost the same again:

    δv = x - Z (ZᵀHZ)⁺ Zᵀ (H x + δt),   x = Pᵀ δd,        δu = P (H δv + δt).
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.cycles import Cycles, PerCycle, build_cycles, merge_alternatives
from irmjax.equilibrium.routes import Routes
from irmjax.equilibrium.solver import Equilibrium
from irmjax.network.costs import Links, cost_and_slope
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import ratio
from irmjax.numerics.cg import conjugate_gradients
from irmjax.numerics.chunks import for_chunks, window

# Up to the last of these sizes ZᵀHZ is factorised, and beyond it conjugate gradients are used.
_DENSE_SIZES = (256, 512, 1024)
# Cycles repeat each other, so ZᵀHZ is singular; the ridge is relative to its diagonal.
_RIDGE = 1e-11


class Sensitivity(eqx.Module):
    """The equilibrium's linearisation. `whitening` is W with WᵀW = (ZᵀHZ + ridge)⁻¹."""

    routes: Routes
    slope: Links
    cycles: Cycles
    n_cycles: Int[Array, ""]
    curvature: PerCycle
    whitening: Float[Array, "dense dense"]
    n_cells: int = eqx.field(static=True)

    @property
    def complete(self) -> Array:
        """Whether every cycle found room."""
        return self.n_cycles <= self.cycles.size

    def reroute(self, cost_change: Links) -> Links:
        """The change of flow that link cost changes cause at fixed demand."""
        return -self.cycles.spread(self._solve(self.cycles.gather(cost_change)))

    def flow_change(self, demand_change: Cells, cost_change: Links | float = 0.0) -> Links:
        """J δd, plus the response to a change of link costs."""
        loaded = self.routes.load(demand_change, self.slope.shape[0])
        return loaded + self.reroute(self.slope * loaded + cost_change)

    def demand_gradient(self, flow_gradient: Links) -> Cells:
        """Jᵀ g."""
        return self.routes.skim(flow_gradient + self.slope * self.reroute(flow_gradient), self.n_cells)

    def respond(self, demand_change: Cells, cost_change: Links) -> tuple[Cells, Links]:
        """(δd, δt) → (δu, δv). Symmetric, being a Hessian of the optimal Beckmann value."""
        flow = self.flow_change(demand_change, cost_change)
        return self.routes.skim(self.slope * flow + cost_change, self.n_cells), flow

    def _solve(self, target: PerCycle) -> PerCycle:
        dense = self.whitening.shape[0]
        rows = dense if dense <= 128 else 128

        def directly() -> PerCycle:
            def add(start: Array, total: Array) -> Array:
                block = window(self.whitening, start, rows)
                return total + (block @ target[:dense]) @ block

            total = for_chunks(jnp.minimum(self.n_cycles, dense), rows, add, jnp.zeros(dense))
            return jnp.pad(total, (0, self.cycles.size - dense))

        def iteratively() -> PerCycle:
            def product(shift: PerCycle) -> PerCycle:
                image = self.cycles.gather(self.slope * self.cycles.spread(shift))
                return image + _RIDGE * self.curvature * shift

            inverse = ratio(1, self.curvature)
            return conjugate_gradients(product, target, lambda r: inverse * r, 1e-8, 2000)[0]

        if dense == self.cycles.size:
            return directly()
        return jax.lax.cond(unvmap_max(self.n_cycles) <= dense, directly, iteratively)


def linearise(network: Network, demand: Demand, equilibrium: Equilibrium) -> Sensitivity:
    routes, n_cells, room = equilibrium.routes, demand.n_cells, demand.room
    cost, slope = cost_and_slope(network.cost, equilibrium.flow)
    # Of a route's share and its excess cost, one is zero at equilibrium: take the smaller for it.
    excess = ratio(routes.costs(cost), routes.of_cell(equilibrium.pair_time)) - 1
    used = (routes.share > jnp.maximum(excess, 0)) & (routes.of_cell(demand.trips) > 0)
    merged = merge_alternatives(routes, used, n_cells)
    cycles = build_cycles(routes, merged, jnp.int32(0), room.cycles, room.route_length, network.n_links)
    curvature = cycles.curvature(slope)
    whitening = _whitening(cycles, slope, curvature, merged.count)
    return Sensitivity(routes, slope, cycles, merged.count, curvature, whitening, n_cells)


def _whitening(cycles: Cycles, slope: Links, curvature: PerCycle, count: Array) -> Array:
    dense = min(cycles.size, _DENSE_SIZES[-1])
    scale = ratio(1, jnp.sqrt(curvature[:dense]))
    gram = cycles.gram(slope, dense)

    def factorise(size: int) -> Array:
        scaled = gram[:size, :size] * scale[:size, None] * scale[:size]
        identity = jnp.eye(size)
        factor = jax.lax.linalg.cholesky(jnp.where(identity, 1 + _RIDGE, scaled), symmetrize_input=False)
        inverse = jax.lax.linalg.triangular_solve(factor, identity * scale[:size], left_side=True, lower=True)
        return jnp.pad(inverse, (0, dense - size))

    sizes = [size for size in _DENSE_SIZES if size < dense] + [dense]
    needed = sum((unvmap_max(count) > size).astype(jnp.int32) for size in sizes)
    return jax.lax.switch(jnp.minimum(needed, len(sizes) - 1), [partial(factorise, size) for size in sizes])
