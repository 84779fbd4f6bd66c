"""The paper's single-level problem (8): s = (d, X, α, β), C(s), the Lagrangian and Ψ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.irm.formulation import Residual
from irmjax.irm.steps import blend
from irmjax.network.costs import Links
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Graph, Network
from irmjax.network.operators import CellLinks, CellNodes, Gamma, M, M_transpose, R, T
from irmjax.network.survey import PIECE
from irmjax.numerics.arrays import Scalar
from irmjax.numerics.cg import Vector
from irmjax.numerics.chunks import round_up
from irmjax.problem.demand_unknowns import cell_spread
from irmjax.problem.feasible import FeasibleSet
from irmjax.problem.objective import Objective
from irmjax.problem.problem import Problem
from irmjax.problem.response import Response


class Point(NamedTuple):
    """s = (d, X, α, β). In a problem with `unknowns`, those stand in for d."""

    demand: Cells
    X: CellLinks
    alpha: CellNodes
    beta: CellLinks


class NodeArc(eqx.Module):
    """A problem with its nodes, links and cells all in canonical order.

    It offers `inputs` and `value` as a `Problem` does, so the paper's functions take either.
    Stages that need no objective get one without `F`.
    """

    response: Response
    feasible: FeasibleSet
    prior_trips: Cells
    F: Objective | None = None

    @property
    def cell_scale(self) -> Cells:
        return cell_spread(self.response.cell_order.sort(self.prior_trips))

    def inputs(self, x: Vector) -> tuple[Network, Demand]:
        at = self.response.assignment(x)
        return at.network.canonical(), at.demand.canonical()

    def in_given_order(
        self, x: Vector, X: CellLinks, alpha: CellNodes, beta: CellLinks
    ) -> tuple[CellLinks, CellNodes, CellLinks]:
        """With cells, links and nodes as the user's own `Problem` has them."""
        network, cells = self.response.assignment(x).network, self.response.cell_order.rank
        given, canonical, links = network.graph, network.canonical_graph, network.order.rank
        own = jnp.asarray(network.node_ids.ranks())
        nodes = jnp.zeros(given.n_nodes, int).at[: len(own)].set(own)
        nodes = nodes.at[given.arrival].set(canonical.arrival[own])
        return X[cells][:, links], alpha[cells][:, nodes], beta[cells][:, links]

    def y(self, flow: Links, pair_time: Cells) -> Vector:
        return jnp.concatenate([flow, pair_time]) if self.response.with_times else flow

    def value(self, x: Vector, flow: Links, pair_time: Cells) -> Scalar:
        assert self.F is not None
        return self.F(x, self.y(flow, pair_time))


def flows_and_times(problem: Problem | NodeArc, s: Point) -> tuple[Links, Cells]:
    """R X, and pair times as read from α."""
    network, demand = problem.inputs(s.demand)
    return R(s.X), -(Gamma(network, demand, jnp.ones(demand.n_cells)) * s.alpha).sum(1)


def F(problem: Problem | NodeArc, s: Point) -> Scalar:
    """The objective (7a)."""
    return problem.value(s.demand, *flows_and_times(problem, s))


def C(problem: Problem | NodeArc, s: Point) -> Residual:
    """(7b) to (7d) in one vector: T(X) + Mᵀα - β, then Γd - MX, then β X componentwise."""
    network, demand = problem.inputs(s.demand)
    reduced_cost = jnp.where(
        network.graph.usable, T(network, s.X) + M_transpose(network, s.alpha), 0
    )
    balance = Gamma(network, demand, demand.trips) - M(network, s.X)
    return jnp.concatenate(
        [(reduced_cost - s.beta).ravel(), balance.ravel(), (s.beta * s.X).ravel()]
    )


def C_prime(problem: Problem | NodeArc, z: Point) -> Callable[[Point], Residual]:
    """C′(z) as a linear function, by automatic differentiation."""
    return jax.linearize(lambda s: C(problem, s), z)[1]


def lagrangian(problem: Problem | NodeArc, s: Point, mu: Residual) -> Scalar:
    """L(s, μ) = F(s) + C(s)ᵀμ."""
    return F(problem, s) + C(problem, s) @ mu


def merit(
    problem: Problem, s: Point, mu: Residual, theta: Scalar | float, weights: Residual | float = 1.0
) -> Scalar:
    """Ψ(s, μ, θ) = θ L(s, μ) + (1 - θ) ‖weights · C(s)‖."""
    return blend(theta, lagrangian(problem, s, mu), jnp.linalg.norm(weights * C(problem, s)))


def dense(operator: Callable[[Any], Any], like: Any) -> Float[Array, "outputs inputs"]:
    """The matrix of a linear operator whose argument is shaped `like` this, rows laid end to end."""
    flat, unravel = ravel_pytree(like)
    return jax.jacfwd(lambda x: ravel_pytree(operator(unravel(x)))[0])(flat)


def restored_point(problem: Problem | NodeArc, demand: Cells, equilibrium: Equilibrium) -> Point:
    """z of step 2: the equilibrium's flows by cell, and multipliers from shortest-path distances."""
    network, cells = problem.inputs(demand)
    graph, pairs, routes = network.graph, cells.pairs, equilibrium.routes
    # The routes are in canonical order.
    route_flow = routes.share * routes.of_cell(cells.order.sort(cells.trips))
    links = routes.links_of(jnp.arange(len(routes.cell)), round_up(graph.n_nodes, PIECE))
    X = jnp.zeros((cells.n_cells, network.n_links))
    X = X.at[routes.cell[:, None], links].add(route_flow[:, None], mode="drop")
    X = cells.order.unsort(X)[:, network.order.rank]

    cost = jnp.where(graph.usable, equilibrium.cost, jnp.inf)
    onward = _distances(graph, pairs.sources[pairs.source_row], graph.tail, graph.head, cost)
    remaining = _distances(graph, pairs.sinks[pairs.sink_row], graph.head, graph.tail, cost)
    # Either distance alone gives a valid α, but leaves β zero on a whole tree. Their mean leaves
    # it zero on shortest routes only, so that the point is degenerate only where the traffic is.
    alpha = (remaining - onward) / 2
    beta = jnp.maximum(equilibrium.cost + M_transpose(network, alpha), 0)
    return Point(demand, X, alpha, jnp.where(graph.usable, beta, 0))


def _distances(graph: Graph, roots: Array, start: Array, end: Array, cost: Links) -> CellNodes:
    """Bellman-Ford from each cell's root. Nodes out of reach get the largest distance."""

    def relax(state: tuple[CellNodes, Array]) -> tuple[CellNodes, Array]:
        lowered = state[0].at[:, end].min(state[0][:, start] + jnp.maximum(cost, 0))
        return lowered, jnp.any(lowered < state[0])

    initial = jnp.where(jnp.arange(graph.n_nodes) == roots[:, None], 0.0, jnp.inf)
    distance = jax.lax.while_loop(lambda state: state[1], relax, (initial, jnp.array(True)))[0]
    reached = jnp.isfinite(distance)
    return jnp.where(reached, distance, jnp.where(reached, distance, 0).max(axis=1, keepdims=True))
