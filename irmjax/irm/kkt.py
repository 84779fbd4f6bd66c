"""The paper's single-level problem (8): s = (d, X, α, β), C(s), the Lagrangian and Ψ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from irmjax.equilibrium.solver import Equilibrium
from irmjax.irm.formulation import Residual
from irmjax.irm.merit import blend
from irmjax.network.costs import Links
from irmjax.network.demand import Cells
from irmjax.network.network import Graph
from irmjax.network.operators import CellLinks, CellNodes, Gamma, M, M_transpose, R, T
from irmjax.numerics.arrays import Scalar
from irmjax.problem.problem import Problem


class Point(NamedTuple):
    """s = (d, X, α, β)."""

    demand: Cells
    X: CellLinks
    alpha: CellNodes
    beta: CellLinks


def F(problem: Problem, s: Point) -> Scalar:
    """The objective (7a). Pair times are read from α."""
    pair_time = -(Gamma(problem.network, problem.prior, jnp.ones_like(s.demand)) * s.alpha).sum(1)
    return problem.value(s.demand, R(s.X), pair_time)


def C(problem: Problem, s: Point) -> Residual:
    """(7b) to (7d) in one vector: T(X) + Mᵀα - β, then Γd - MX, then β X componentwise."""
    network = problem.network
    reduced_cost = jnp.where(
        network.graph.usable, T(network, s.X) + M_transpose(network, s.alpha), 0
    )
    balance = Gamma(network, problem.prior, s.demand) - M(network, s.X)
    return jnp.concatenate(
        [(reduced_cost - s.beta).ravel(), balance.ravel(), (s.beta * s.X).ravel()]
    )


def C_prime(problem: Problem, z: Point) -> Callable[[Point], Residual]:
    """C′(z) as a linear function, by automatic differentiation."""
    return jax.linearize(lambda s: C(problem, s), z)[1]


def lagrangian(problem: Problem, s: Point, mu: Residual) -> Scalar:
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


def restored_point(problem: Problem, demand: Cells, equilibrium: Equilibrium) -> Point:
    """z of step 2: the equilibrium's flows by cell, and multipliers from shortest-path distances."""
    graph, pairs, routes = problem.network.graph, problem.prior.pairs, equilibrium.routes
    store, n_links = routes.links, problem.network.n_links
    route_flow = (routes.share * routes.of_cell(demand))[store.row]
    route_flow = jnp.where(jnp.arange(len(route_flow)) < store.used, route_flow, 0)
    X = jnp.zeros((len(demand), n_links))
    X = X.at[routes.cell[store.row][:, None], store.columns].add(route_flow[:, None], mode="drop")

    cost = jnp.where(graph.usable, equilibrium.cost, jnp.inf)
    onward = _distances(graph, pairs.sources[pairs.source_row], graph.tail, graph.head, cost)
    remaining = _distances(graph, pairs.sinks[pairs.sink_row], graph.head, graph.tail, cost)
    # Either distance alone gives a valid α, but leaves β zero on a whole tree. Their mean leaves
    # it zero on shortest routes only, so that the point is degenerate only where the traffic is.
    alpha = (remaining - onward) / 2
    beta = jnp.maximum(equilibrium.cost + M_transpose(problem.network, alpha), 0)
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
