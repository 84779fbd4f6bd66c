"""The most likely route flows at a Wardrop equilibrium, which meet Bar-Gera's proportionality.

They have the most entropy among flows on cheapest routes that add up to the link flows. So they
are a logit loading on those routes, at one multiplier λ per link. Links of constant cost have no
unique flow and so no multiplier. With S = -∂flow/∂λ, Newton's step and the derivative solve S δλ = r.
All is canonical and in car equivalents.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.equilibrium.lower_level import RouteChoice
from irmjax.equilibrium.routes.cycles import Cycles, PerCycle
from irmjax.equilibrium.routes.dial import Choices, Segments
from irmjax.equilibrium.routes.incidence import add_at
from irmjax.equilibrium.split.ties import Ties, find_ties
from irmjax.network.costs import LinkCost, Links
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.routing import PerArc, PerWay, Routing
from irmjax.numerics.arrays import Scalar, first_status, frozen, linear_map, ratio, replaced
from irmjax.numerics.cg import conjugate_gradients
from irmjax.numerics.chunks import take
from irmjax.numerics.line_search import line_search
from irmjax.status import Status

# A flow below this share of the mean link flow counts as none.
NEGLIGIBLE = 1e-11
# The error of a link's flow that is aimed at, and that is allowed, relative to that flow plus the mean.
_AIM, _ALLOWED = 1e-10, 1e-7
_MAX_NEWTON_STEPS, _MAX_CG_STEPS = 80, 3000
_NEWTON_TOLERANCE, _NEWTON_CG_STEPS = 0.1, 400
# S is singular, and rounding leaves a little of any target outside its range.
_RIDGE = 1e-11
# Damping in proportion to a link's excess keeps the first steps short.
_DAMPING = 0.1
# The multiplier of an empty link, which leaves it no share.
_PROHIBITIVE = 200.0


class Proportional(eqx.Module):
    """`given` links have a unique flow. Of those, the `matched` ones carry some."""

    ties: Ties
    multipliers: Links
    given: Bool[Array, " links"]
    matched: Bool[Array, " links"]


def proportional(
    routing: Routing, demand: Demand, cost: LinkCost, flow: Links, fixed: PerArc, tolerance: Scalar
) -> tuple[Proportional, Array]:
    """The split of these link flows over routes within `tolerance` of the cheapest; and a status."""
    link_cost, mean = cost(flow), flow.mean()
    given = cost(10 * flow + 1e4) > link_cost
    matched = given & (flow > NEGLIGIBLE * mean)
    on_arcs = jnp.pad(link_cost, (0, routing.n_ways + 1 - len(flow)))[routing.link] + fixed
    ties = find_ties(routing, demand, on_arcs, tolerance, given, given & ~matched)

    on_trees = routing.on_ways(ties.forest.load(demand.trips).reshape(fixed.shape))
    shortfall = jnp.where(given, flow - on_trees[:, : len(flow)].sum(axis=0), 0)
    start = jnp.where(given & ~matched, _PROHIBITIVE, 0.0)
    going = ties.complete & (tolerance > 0)
    multipliers, excess = _newton(ties, demand.trips, shortfall, start, matched, flow + mean, going)
    status = first_status(
        (~ties.complete, Status.OUT_OF_CAPACITY),
        (jnp.all(jnp.abs(excess) <= _ALLOWED * (flow + mean)), Status.CONVERGED),
        (True, Status.NO_PROPORTIONAL_SPLIT),
    )
    return Proportional(ties, multipliers, given, matched), status


class _Loaded(NamedTuple):
    multipliers: Links
    choices: Choices
    excess: Links


def _newton(
    ties: Ties,
    trips: Cells,
    shortfall: Links,
    start: Links,
    matched: Array,
    scale: Links,
    going: Array,
) -> tuple[Links, Links]:
    """Multipliers at which the cycles make up the trees' `shortfall`; and the excess flow left."""
    # Cells that end beyond the same vertex choose alike, so here they are one.
    cycles, vertices = ties.on_links, jnp.arange(ties.bushes.n_vertices, dtype=jnp.int32)
    trips = add_at(jnp.zeros(len(vertices)), ties.bushes.ends, trips)
    bushes = replaced(ties.link_bushes, ends=vertices)

    def loaded(multipliers: Links) -> _Loaded:
        choices = bushes.choose(_both_directions(cycles.rmatvec(multipliers)), 1.0, trips)
        choices = choices._replace(expected=jnp.zeros(0))
        return _Loaded(multipliers, choices, _net_flow(cycles, bushes.flows(choices)) - shortfall)

    def advance(state: tuple[_Loaded, Array, Array]) -> tuple[_Loaded, Array, Array]:
        at, steps, _ = state
        # The first step only loads the start.
        excess, system = jnp.where(steps > 0, at.excess, 0), _DualHessian(ties, at.choices, matched)
        step = system.solve(excess, _NEWTON_TOLERANCE, _NEWTON_CG_STEPS, _DAMPING * jnp.abs(excess))

        def probe(length: Scalar) -> tuple[Scalar, float, _Loaded]:
            trial = loaded(at.multipliers + length * step)
            return -(step @ trial.excess), 0.0, trial

        # Bisect until the dual's slope along the step, which is -step · excess, has halved.
        found = line_search(probe, 0.5 * (step @ excess), by_product=at)[1]
        left = (jnp.abs(found.excess) / scale * system.movable).max()
        return found, steps + 1, (steps == 0) | (going & (left > _AIM))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(loaded, start))._replace(multipliers=start)
    found, _, _ = jax.lax.while_loop(
        lambda s: s[2] & (s[1] < _MAX_NEWTON_STEPS), advance, (blank, jnp.int32(0), jnp.array(True))
    )
    return found.multipliers, found.excess


def _both_directions(along: PerCycle) -> Segments:
    return jnp.concatenate([along, -along, jnp.zeros(2)])


def _net_flow(cycles: Cycles, flow: Segments) -> Links:
    return cycles.matvec(flow[: cycles.size] - flow[cycles.size : -2])


class _DualHessian:
    """S, on the `movable` links: those with a multiplier that can move any flow."""

    def __init__(self, ties: Ties, choices: Choices, matched: Array) -> None:
        self._ties, self._choices, size = ties, choices, ties.on_links.size
        variance = ties.link_bushes.flows(choices, 1 - choices.share)
        self._diagonal = ties.on_links.coverage(variance[:size] + variance[size:-2])
        self.movable = matched & (self._diagonal > 0)

    def solve(
        self, target: Links, tolerance: float, steps: int, damping: Links | float = 0.0
    ) -> Links:
        bushes, cycles = self._ties.link_bushes, self._ties.on_links
        damping = damping + _RIDGE * self._diagonal

        def product(change: Links) -> Links:
            cost = _both_directions(cycles.rmatvec(change))
            flow = bushes.respond(self._choices, 1.0, None, cost)[1]
            return damping * change - _net_flow(cycles, flow)

        inverse = self.movable * ratio(1, self._diagonal + damping)
        return conjugate_gradients(product, target, inverse, tolerance, steps).solution


class MostLikely(RouteChoice):
    """The route flows of a `Proportional` split."""

    def __init__(self, routing: Routing, split: Proportional, trips: Cells) -> None:
        self._routing, self._split, self._ties, self._trips = routing, split, split.ties, trips
        self._forest, cycles = split.ties.forest, split.ties.on_links
        along = linear_map(cycles.rmatvec, cycles.matvec, split.multipliers, cycles.size)
        self._by_link = _both_directions(along)

    def load(self, trips: Cells, surcharge: PerWay | None = None) -> tuple[PerWay, Cells]:
        ties = self._ties
        on_trees, on_ties = (0.0, None) if surcharge is None else self._along(surcharge)
        choices = self._choose(trips, on_ties)
        flow = linear_map(self._forest.load, self._forest.skim, trips, ties.on_arcs.n_links)
        shifts = ties.bushes.flows(choices)[:-2]
        flow += linear_map(ties.on_arcs.matvec, ties.on_arcs.rmatvec, shifts, len(flow))
        return self._on_ways(flow), on_trees + choices.expected

    def mean(self, values: PerWay) -> Cells:
        on_trees, on_ties = self._along(values)
        return on_trees + self._ties.bushes.mean(self._choose(self._trips), on_ties)

    def onward(self, values: PerWay) -> PerWay:
        ties, forest, choices = self._ties, self._forest, self._choose(self._trips)
        (tail, head, column), n_places = ties.arcs, len(forest.parent)
        # The trips on a tie leave the tree at its tail, and are not on the tree's arc to its head.
        on_ties = ties.bushes.flows(choices)[:-2]
        leaving = add_at(jnp.zeros(n_places), forest.ends, self._trips)
        leaving = add_at(add_at(leaving, tail, on_ties), head, -on_ties)
        on_trees = linear_map(forest.below, forest.above, leaving, n_places)

        by_tree = forest.above(forest.on_places(self._routing.on_arcs(values).ravel()))
        by_ties = replaced(ties.bushes, ends=ties.vertex).mean(choices, self._along(values)[1])
        so_far = by_tree + by_ties
        flow = forest.on_columns(on_trees * take(so_far, forest.parent))
        return self._on_ways(add_at(flow, column, on_ties * take(so_far, tail)))

    def responder(self) -> Callable[[Cells | None, PerWay], tuple[Cells, PerWay]]:
        """Changes of (trips, surcharges) → of (expected costs, flows). It is its own transpose."""
        ties, choices = self._ties, self._choose(self._trips)

        def respond(trips: Cells | None, surcharge: PerWay) -> tuple[Cells, PerWay]:
            on_arcs = self._routing.on_arcs(surcharge).ravel()
            on_ties = jnp.pad(ties.on_arcs.rmatvec(on_arcs), (0, 2))
            dearer, shifts = ties.bushes.respond(choices, 1.0, trips, on_ties)
            flow = ties.on_arcs.matvec(shifts[:-2])
            flow += 0 if trips is None else self._forest.load(trips)
            return self._forest.skim(on_arcs) + dearer, self._on_ways(flow)

        return respond

    def inverse(self, tolerance: float) -> Callable[[Links], Links]:
        """From an excess of link flows to the change of multipliers that removes it."""
        system = _DualHessian(self._ties, self._choose(self._trips), self._split.matched)
        return lambda excess: system.solve(excess, tolerance, _MAX_CG_STEPS)

    def _choose(self, trips: Cells, on_ties: Segments | None = None) -> Choices:
        ties = self._ties
        if on_ties is None:
            return ties.link_bushes.choose(self._by_link, 1.0, trips)
        by_link = take(self._by_link, ties.link_bushes.segment)
        return ties.bushes.choose(on_ties.at[ties.bushes.segment].add(by_link), 1.0, trips)

    def _along(self, values: PerWay) -> tuple[Cells, Segments]:
        """Sums along each cell's route on its tree, and round each tie's cycle."""
        on_arcs, cycles = self._routing.on_arcs(values).ravel(), self._ties.on_arcs
        on_trees = linear_map(self._forest.skim, self._forest.load, on_arcs, len(self._trips))
        on_ties = linear_map(cycles.rmatvec, cycles.matvec, on_arcs, cycles.size)
        return on_trees, jnp.pad(on_ties, (0, 2))

    def _on_ways(self, flow: Array) -> PerWay:
        return self._routing.on_ways(flow.reshape(self._routing.usable.shape))


def with_derivative(
    routing: Routing, split: Proportional, trips: Cells, flow: Links, tolerance: float
) -> Proportional:
    """The split, with multipliers whose derivative keeps the loading of `trips` equal to `flow`."""
    loaded = MostLikely(routing, split, trips).load(trips)[0]
    excess = loaded[:, : len(flow)].sum(axis=0) - flow
    inverse = MostLikely(routing, split, frozen(trips)).inverse(tolerance)
    change = linear_map(inverse, inverse, excess - frozen(excess), len(flow))
    return replaced(split, multipliers=split.multipliers + change)
