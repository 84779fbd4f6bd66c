"""The assignment loop: equilibrate over known routes, measure the gap, add shortest routes."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.equilibrium.master import newton_master
from irmjax.equilibrium.routes import Routes, add_shortest
from irmjax.equilibrium.shortest import shortest_trees
from irmjax.network.costs import Links
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, first_status, ratio
from irmjax.status import Status

# An unused route this close to the cheapest is kept: it is likely to be needed again.
_NEARLY_TIGHT = 1e-6
_ROUNDING = 2e-15
# A full store delays routes, and pruning may free it again; give up after this many rounds.
_PATIENCE_WHEN_FULL = 6

Master = Callable[..., tuple[Routes, Links]]


def unsolved(network: Network, demand: Demand) -> Equilibrium:
    """The empty network, from which a cold solve starts."""
    return Equilibrium(
        flow=jnp.zeros(network.n_links),
        cost=jnp.zeros(network.n_links),
        pair_time=jnp.zeros(demand.n_cells),
        relative_gap=jnp.ones(()),
        rounds=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
        routes=Routes.empty(demand.room, demand.n_cells),
    )


class _Loop(NamedTuple):
    equilibrium: Equilibrium
    rounds_full: Int[Array, ""]


def solve(
    network: Network,
    demand: Demand,
    start: Equilibrium,
    gap: Scalar | float,
    max_rounds: Array | int,
    master: Master = newton_master,
) -> Equilibrium:
    """Equilibrate a canonical network and demand from the routes of `start`. Not differentiable."""
    trips, pairs, n_cells = demand.trips, demand.pairs, demand.n_cells

    def one_round(state: _Loop) -> _Loop:
        routes = state.equilibrium.routes
        flow = routes.load(trips, network.n_links)
        routes, flow = master(network.cost, routes, trips, flow, demand.room, gap)
        cost = network.cost(flow)
        route_cost = routes.costs(cost)
        known = jnp.where(pairs.routed, routes.cell_minima(route_cost, n_cells), 0)
        trees = shortest_trees(network.graph, pairs, cost, ceiling=2 * known.max())

        paid = cost @ flow
        reached = ratio(paid - trees.least_cost @ trips, paid)
        reached = jnp.where(jnp.isfinite(known).all(), reached, 1.0)
        close = route_cost <= routes.of_cell(known) * (1 + _NEARLY_TIGHT)
        # A cell without trips follows its shortest route, where its first trip would go.
        idle = (trips == 0) & (
            jnp.abs(routes.cell_sums(routes.share * route_cost, n_cells) - trees.least_cost)
            > 1e-9 * trees.least_cost
        )
        routes = routes.only(((routes.share > 0) | close) & ~routes.of_cell(idle), n_cells)
        bare = pairs.routed & (jnp.isinf(known) | idle)
        wanted = bare | (
            trees.least_cost < known * (1 - jnp.maximum(_ROUNDING, 0.1 * jnp.maximum(gap, reached)))
        )
        routes, added = add_shortest(
            routes, network.graph, pairs, trees, wanted, bare, demand.room.route_length
        )

        rounds = state.equilibrium.rounds + 1
        rounds_full = state.rounds_full + (added < wanted.sum())
        valid = jnp.all(jnp.isfinite(cost) & (cost >= 0)) & jnp.all(
            jnp.isfinite(trips) & (trips >= 0)
        )
        status = first_status(
            (~valid, Status.INVALID_VALUE),
            (reached <= gap, Status.CONVERGED),
            (rounds_full >= _PATIENCE_WHEN_FULL, Status.OUT_OF_CAPACITY),
            (rounds >= max_rounds, Status.MAX_ITERATIONS),
        )
        return _Loop(
            Equilibrium(flow, cost, trees.least_cost, reached, rounds, status, routes), rounds_full
        )

    fresh = eqx.tree_at(
        lambda e: (e.rounds, e.status),
        start,
        (jnp.int32(0), first_status((max_rounds <= 0, Status.MAX_ITERATIONS))),
    )
    return jax.lax.while_loop(
        lambda state: state.equilibrium.status == Status.RUNNING,
        one_round,
        _Loop(fresh, jnp.int32(0)),
    ).equilibrium
