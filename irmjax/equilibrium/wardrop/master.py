"""The restricted master problem: equilibrate flow over the routes found so far."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.routes.cycles import (
    Cycles,
    Merged,
    PerAlternative,
    PerCycle,
    merge_alternatives,
    most_promising,
)
from irmjax.equilibrium.routes.dense import DenseCycles, cycles_of
from irmjax.equilibrium.routes.store import Routes
from irmjax.equilibrium.wardrop.projection import beckmann_step, projected
from irmjax.network.costs import LinkCost, Links, cost_and_slope
from irmjax.network.matrix import Cells
from irmjax.network.survey import Room
from irmjax.numerics.arrays import Scalar, ratio, replaced
from irmjax.numerics.cg import conjugate_gradients
from irmjax.numerics.chunks import batch_max, take
from irmjax.numerics.loops import blocked_loop, bounded_loop

_NEWTON_STEPS = 4
_CG_STEPS, _CG_TOLERANCE, _CG_BLOCK = 100, 0.1, 8
# A Newton step is solved again, at most this often, if clipping it to its bounds has cost it more
# than this share of its gain.
_PASSES, _TOLERATED_LOSS = 12, 0.5
# Damping keeps a cycle with little flow or no curvature from overshooting. Classes swap along those.
_DAMPING, _DAMPING_OF_CLASSES = 0.6, 0.15
# With fixed costs, this share of the curvature keeps the data's rounding from spoiling a step.
_LEAST_DAMPING = 3e-3
# Clipping can leave a step almost no length, or turn it uphill. After a step this short, the next
# ones are damped by a further share of the curvature, which grows with each such step.
_SHORT_STEP, _FIRST_EXTRA_DAMPING, _DAMPING_GROWTH = 0.02, 0.003, 20.0
# New routes will arrive, so a master problem only cuts the cost it can save to this share.
_REDUCTION = 0.01
# Alternatives divide their basic route's flow by weight. A new one weighs 1 and a used one this,
# since a new one is likelier to want much of that flow.
_WEIGHT_OF_USED = 0.5


def newton_master(
    cost: LinkCost,
    routes: Routes,
    trips: Cells,
    flow: Links,
    room: Room,
    gap: Scalar,
    needed: Array,
) -> tuple[Routes, Links]:
    """Shift flow along the most promising cycles, by projected Newton steps.

    Under `vmap` a loop's body also runs for starts that are done. `needed` spares them the inner loops.
    """
    n_cells, size = len(trips), max(room.cycles, room.block)
    if room.is_large:
        routes, flow = projected(cost, routes, trips, flow, room)
    merged = merge_alternatives(routes, routes.of_cell(trips > 0), n_cells, room.alternatives)
    cell = jnp.minimum(merged.of_route(routes.cell), n_cells - 1)
    demand, share = take(trips, cell), merged.of_route(routes.share)
    of_basic = take(routes.share, merged.basic)

    def fewer() -> Merged:
        route_cost = routes.costs(cost(flow))
        excess = merged.of_route(route_cost) - take(route_cost, merged.basic)
        listed = jnp.abs(merged.sign) * demand
        return most_promising(merged, _savings(excess, share * listed, of_basic * listed), size)

    merged = jax.lax.cond(batch_max(merged.count > size), fewer, lambda: merged)
    # Alternatives divide the basic route's flow, so that their limits form a box.
    weight = jnp.abs(merged.sign) * jnp.where(share > 0, _WEIGHT_OF_USED, 1.0)
    gain = of_basic * ratio(weight, take(jnp.zeros(n_cells).at[cell].add(weight), cell))
    forward = jnp.where(merged.sign > 0, gain, share)
    backward = jnp.where(merged.sign > 0, share, gain)
    high = jnp.zeros(size).at[merged.cycle].add(forward * demand, mode="drop")
    low = -jnp.zeros(size).at[merged.cycle].add(backward * demand, mode="drop")

    cycles = cycles_of(routes, merged, size, room.route_length, len(flow))
    fixed = _fixed_excess(routes, merged, size)
    shift, flow = _newton(cost, cycles, fixed, flow, low, high, gap, needed)

    fraction = ratio(shift, jnp.where(shift > 0, high, -low))
    moved = fraction.at[merged.cycle].get(mode="fill", fill_value=0)
    change = merged.sign * moved * jnp.where(moved > 0, forward, backward)
    shares = routes.share.at[merged.route].add(change, mode="drop").at[merged.basic].add(-change)
    return replaced(routes, share=jnp.where(shares > 1e-15, shares, 0)), flow


def _savings(
    excess: PerAlternative, own: PerAlternative, of_basic: PerAlternative
) -> PerAlternative:
    """What each alternative may save: at once, or when others' shifts upset its balance."""
    movable = jnp.where(excess > 0, own, of_basic)
    saving = jnp.abs(excess) * movable
    return saving + ratio(saving.sum(), movable.sum()) * own


def _fixed_excess(routes: Routes, merged: Merged, size: int) -> PerCycle | None:
    """What a shift round each cycle costs beyond its links."""
    if routes.fixed is None:
        return None
    own, basic = (
        routes.fixed.at[x].get(mode="clip") for x in merged.leading(size, len(routes.cell))
    )
    return own - basic


def frank_wolfe_master(
    cost: LinkCost,
    routes: Routes,
    trips: Cells,
    flow: Links,
    room: Room,
    gap: Scalar,
    needed: Array,
) -> tuple[Routes, Links]:
    """One exact step towards putting every cell on its cheapest route."""
    n_cells, slot = trips.shape[0], jnp.arange(routes.cell.shape[0])
    link_cost = cost(flow)
    chosen = routes.best_of_cells(-routes.costs(link_cost), n_cells)
    target = jnp.where((slot == routes.of_cell(chosen)) & (routes.cell < n_cells), 1.0, 0.0)
    change = replaced(routes, share=target).load(trips, flow.shape[0]) - flow
    length = beckmann_step(cost, flow, change, link_cost @ change, link_cost, tolerance=1e-6)
    share = (1 - length) * routes.share + length * target
    return replaced(routes, share=share), flow + length * change


class _Newton(NamedTuple):
    shift: PerCycle
    flow: Links
    enough: Scalar
    saving: Scalar
    extra_damping: Scalar
    steps: Array


def _newton(
    cost: LinkCost,
    cycles: Cycles | DenseCycles,
    fixed: PerCycle | None,
    flow: Links,
    low: PerCycle,
    high: PerCycle,
    gap: Scalar,
    needed: Array,
) -> tuple[PerCycle, Links]:
    """Minimise the Beckmann objective, roughly, over shifts between `low` and `high`."""

    def advance(state: _Newton) -> _Newton:
        link_cost, slope = cost_and_slope(cost, state.flow)
        excess = cycles.rmatvec(link_cost) + (0 if fixed is None else fixed)
        movable = jnp.where(excess > 0, state.shift - low, high - state.shift)
        saving = jnp.abs(excess) @ movable
        aim = jnp.maximum(_REDUCTION * saving, 0.2 * gap * (link_cost @ state.flow))
        enough = jnp.where(state.steps == 0, aim, state.enough)
        curvature = cycles.curvature(slope)
        weight, least = (_DAMPING, 0) if fixed is None else (_DAMPING_OF_CLASSES, _LEAST_DAMPING)
        damping = weight * ratio(jnp.abs(excess), movable)
        damping += (least + state.extra_damping) * curvature
        inverse = jnp.where(unfinished(state) & (movable > 0), ratio(1, curvature + damping), 0)

        def newton_target(cycles: Cycles | DenseCycles) -> PerCycle:
            def product(shift: PerCycle) -> PerCycle:
                return cycles.rmatvec(slope * cycles.matvec(shift)) + damping * shift

            return _bounded_newton_target(product, excess, inverse, state.shift, low, high)

        target = cycles.used_by(newton_target)
        step = target - state.shift
        change = cycles.matvec(step)
        length = beckmann_step(cost, state.flow, change, excess @ step, link_cost)
        shift = jnp.where(length == 1, target, state.shift + length * step)
        flow = jnp.maximum(state.flow + length * change, 0)
        raised = jnp.maximum(_FIRST_EXTRA_DAMPING, _DAMPING_GROWTH * state.extra_damping)
        extra_damping = jnp.where(length < _SHORT_STEP, raised, state.extra_damping)
        return _Newton(shift, flow, enough, saving, extra_damping, state.steps + 1)

    def unfinished(state: _Newton) -> Array:
        return needed & (state.saving > state.enough) & (state.steps < _NEWTON_STEPS)

    zero = jnp.zeros(())
    start = _Newton(jnp.zeros_like(low), flow, zero, jnp.ones(()), zero, jnp.int32(0))
    final = bounded_loop(unfinished, advance, start, _NEWTON_STEPS)
    return final.shift, final.flow


def _bounded_newton_target(
    product: Callable[[PerCycle], PerCycle],
    excess: PerCycle,
    inverse: PerCycle,
    shift: PerCycle,
    low: PerCycle,
    high: PerCycle,
) -> PerCycle:
    """Newton's target, solved again for the other cycles whenever some meet their limits.

    Two cycles that share their congested links swap flow until one has none left, as do two classes.
    Cutting only that one's shift short would unbalance the swap, and leave the step almost no length.
    """

    def solve(state: tuple) -> tuple:
        target, descent, inverse, passes, _ = state
        step, left, *_ = conjugate_gradients(
            product, descent, inverse, _CG_TOLERANCE, _CG_STEPS, block=_CG_BLOCK
        )
        wanted = target + step
        target = jnp.clip(wanted, low, high)
        cut = wanted - target
        image = product(cut)
        again = cut @ image > _TOLERATED_LOSS * (excess @ (shift - target))
        return target, left + image, jnp.where(again & (cut == 0), inverse, 0), passes + 1, again

    start = shift, -excess, inverse, jnp.int32(0), jnp.array(True)
    return blocked_loop(lambda s: s[4] & (s[3] < _PASSES), solve, start, first=1)[0]
