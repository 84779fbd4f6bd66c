"""The assignment loop: equilibrate over known routes, measure the gap, add shortest routes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.equilibrium.routes.shortest import Trees, shortest_trees
from irmjax.equilibrium.routes.store import Coding, Routes, add_shortest
from irmjax.equilibrium.split.proportional import NEGLIGIBLE
from irmjax.network.costs import Links
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.routing import PerArc
from irmjax.numerics.arrays import Scalar, first_status, ratio, replaced
from irmjax.numerics.loops import when
from irmjax.status import Status

# An unused route this close to the cheapest is kept: it is likely to be needed again.
_NEARLY_TIGHT = 1e-6
_ROUNDING = 2e-15
# A new route must be cheaper by this multiple of the relative gap, and save its cell at least this
# multiple of the mean saving over cells.
_OF_THE_GAP, _OF_THE_MEAN_SAVING = 0.5, 1.0
# A full store delays routes, and pruning may free it again; give up after this many rounds.
_PATIENCE_WHEN_FULL = 6
# Routes this close to the cheapest, as a share of the mean trip's cost, count as tied with it.
_TIED = 1e-7
# A small gap does not tell which routes tie: each route in use must be `_MARGIN` times closer to the
# cheapest than `_TIED`. The solver aims at this gap until they are, for at most this many more rounds.
_TIGHT_GAP, _ROUNDS_TO_TIGHTEN, _MARGIN = 1e-13, 8, 5
# Below this gap, a tight solve adds cheaper routes however little they save.
_NEAR_THE_END = 1e-5

Master = Callable[..., tuple[Routes, Links]]


class _Loop(NamedTuple):
    equilibrium: Equilibrium
    rounds_full: Int[Array, ""]
    rounds_past_gap: Int[Array, ""]
    is_loaded: Bool[Array, ""]  # whether the flow is that of the routes


def solve(
    network: Network,
    demand: Demand,
    start: Equilibrium,
    gap: Scalar | float,
    max_rounds: Array | int,
    master: Master,
    fixed: PerArc | None,
    tight: bool,
) -> Equilibrium:
    """Equilibrate a canonical network and demand from the routes of `start`. Not differentiable.

    With classes or turns, trips are in car equivalents and each arc has a `fixed` cost too.
    A `tight` solve goes on until it can tell which routes tie.
    """
    trips, pairs, n_cells, routing = demand.trips, demand.pairs, demand.n_cells, demand.routing
    graph, coding, aim = network.graph, None, jnp.minimum(gap, _TIGHT_GAP) if tight else gap
    if routing is not None and fixed is not None:
        graph, link = routing.graph, jnp.minimum(routing.link, network.n_links)
        coding = Coding(link, network.n_links, fixed)
        start = replaced(start, routes=start.routes.priced(fixed, n_cells))

    def cheapest(cost: Links, ceiling: Scalar) -> tuple[Trees, Array]:
        """The trees, and whether the costs are valid."""
        usable = None
        if routing is not None and coding is not None:
            usable = routing.usable
            cost = jnp.where(usable, jnp.pad(cost, (0, 1))[coding.link] + coding.fixed, 0)
        valid = jnp.all(jnp.isfinite(cost) & (cost >= 0))
        return shortest_trees(graph, pairs, cost, ceiling, usable), valid

    def one_round(state: _Loop) -> _Loop:
        routes, flow = state.equilibrium.routes, state.equilibrium.flow
        flow = when(~state.is_loaded, lambda _: routes.load(trips, network.n_links), flow)
        running = state.equilibrium.status == Status.RUNNING
        routes, flow = master(network.cost, routes, trips, flow, demand.room, aim, running)
        cost = network.cost(flow)
        route_cost = routes.costs(cost)
        if demand.room.is_large:  # it would soon fill with tied routes that no one takes
            route_cost = jnp.where(routes.share > 0, route_cost, jnp.inf)
        known = jnp.where(pairs.routed, routes.cell_minima(route_cost, n_cells), 0)
        trees, valid = cheapest(cost, ceiling=2 * known.max())

        paid = cost @ flow + routes.fixed_total(trips)
        reached = ratio(paid - trees.least_cost @ trips, paid)
        reached = jnp.where(jnp.isfinite(known).all(), reached, 1.0)
        past_gap = state.rounds_past_gap + (reached <= gap)
        finished, rounds = reached <= gap, state.equilibrium.rounds + 1
        if tight:
            usual, needed = _tolerances(routes, route_cost, trees.least_cost, trips, flow)
            finished &= (needed <= usual) | (past_gap > _ROUNDS_TO_TIGHTEN) | (rounds >= max_rounds)
        close = route_cost <= routes.of_cell(known) * (1 + _NEARLY_TIGHT)
        # A cell without trips follows its shortest route, where its first trip would go.
        detour = (
            routes.cell_sums(jnp.where(routes.share > 0, routes.share * route_cost, 0), n_cells)
            - trees.least_cost
        )
        idle = (trips == 0) & (jnp.abs(detour) > 1e-9 * trees.least_cost)
        routes = routes.only(((routes.share > 0) | close) & ~routes.of_cell(idle), n_cells)
        routes = routes.with_free_stretches(network.n_links)
        routeless = pairs.routed & (jnp.isinf(known) | idle)
        gap_left = jnp.maximum(aim, reached)
        wanted = routeless | _worth_adding(trips, known, trees.least_cost, gap_left, tight)
        routes, added = add_shortest(
            routes, graph, pairs, trees, wanted, routeless, demand.room.route_length, coding
        )

        rounds_full = state.rounds_full + (added < wanted.sum())
        valid &= jnp.all(jnp.isfinite(trips) & (trips >= 0))
        status = first_status(
            (~valid, Status.INVALID_VALUE),
            (finished, Status.CONVERGED),
            (rounds_full >= _PATIENCE_WHEN_FULL, Status.OUT_OF_CAPACITY),
            (rounds >= max_rounds, Status.MAX_ITERATIONS),
        )
        solved = Equilibrium(flow, cost, trees.least_cost, reached, rounds, status, routes)
        return _Loop(solved, rounds_full, past_gap, ~routeless.any())

    status = first_status((max_rounds <= 0, Status.MAX_ITERATIONS))
    fresh = replaced(start, rounds=jnp.int32(0), status=status)
    return jax.lax.while_loop(
        lambda state: state.equilibrium.status == Status.RUNNING,
        one_round,
        _Loop(fresh, jnp.int32(0), jnp.int32(0), jnp.array(False)),
    ).equilibrium


def _worth_adding(trips: Cells, known: Cells, least: Cells, gap: Scalar, tight: bool) -> Array:
    """Routes that save little would only spread each cell over ever more near ties.

    Near the end of a tight solve they are wanted: on nearly empty links they move much flow.
    """
    saving = jnp.where(jnp.isfinite(known), trips * (known - least), 0)
    cheaper = least < known * (1 - jnp.maximum(_ROUNDING, _OF_THE_GAP * gap))
    takes_all = tight & (gap < _NEAR_THE_END)
    return cheaper & (takes_all | (saving >= _OF_THE_MEAN_SAVING * saving.mean()))


def tie_tolerance(solved: Equilibrium, trips: Cells) -> Scalar:
    """A difference of cost within which every route in use ties with the cheapest."""
    routes, least = solved.routes, solved.pair_time
    return jnp.maximum(*_tolerances(routes, routes.costs(solved.cost), least, trips, solved.flow))


def _tolerances(
    routes: Routes, route_cost: Array, least: Cells, trips: Cells, flow: Links
) -> tuple[Scalar, Scalar]:
    """The usual tolerance for ties, and the one that these routes need."""
    in_use = routes.share * routes.of_cell(trips) > NEGLIGIBLE * flow.mean()
    worst = jnp.where(in_use, route_cost - routes.of_cell(least), 0).max()
    mean_cost = ratio(least @ trips, trips.sum())
    return _TIED * jnp.where(mean_cost > 0, mean_cost, least.max() + 1e-100), _MARGIN * worst
