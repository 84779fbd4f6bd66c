"""The public, differentiable traffic assignment."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from irmjax.equilibrium.master import frank_wolfe_master, newton_master
from irmjax.equilibrium.sensitivity import linearise
from irmjax.equilibrium.solver import Equilibrium, solve, unsolved
from irmjax.errors import InputError
from irmjax.network.costs import Links, link_costs
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, floats, frozen, indices, is_traced, require_x64
from irmjax.status import Status

# Per method: the master problem, the default gap and the default limit on rounds.
METHODS = {
    "simplicial": (newton_master, 1e-10, 200),
    "frank-wolfe": (frank_wolfe_master, 1e-4, 20_000),
}
MAX_GROWTHS = 6
# A long series of warm starts, as in training, spreads cells over ever more tied routes.
_SPARE_CYCLES = 4

_solve = eqx.filter_jit(solve)
_unsolved = eqx.filter_jit(unsolved)


def assign(
    network: Network,
    demand: Demand,
    *,
    gap: float | Scalar | None = None,
    method: Literal["simplicial", "frank-wolfe"] = "simplicial",
    max_rounds: int | None = None,
    warm_start: Equilibrium | None = None,
) -> Equilibrium:
    """Find the Wardrop user equilibrium, to a relative `gap`.

    Works under `jit` and `vmap`. First derivatives of flow, cost and pair time with respect to
    the trips and the cost function's parameters account for rerouting. Failure is reported in
    the result's `status`, never raised.
    """
    require_x64()
    if method not in METHODS:
        raise InputError(f"method is {method!r}: choose from {', '.join(METHODS)}")
    master, default_gap, default_rounds = METHODS[method]
    limits = (
        floats(default_gap if gap is None else gap),
        indices(default_rounds if max_rounds is None else max_rounds),
    )
    network = _with_explicit_parameters(network)
    if method == "frank-wolfe":
        demand = demand.with_room(3)  # it never drops a route

    for _ in range(MAX_GROWTHS + 1):
        demand, start = _fitted_start(network, demand, warm_start)
        result = _solve(frozen(network), frozen(demand), frozen(start), *frozen(limits), master)
        if is_traced(result) or int(result.status) != Status.OUT_OF_CAPACITY:
            break
        demand, warm_start = demand.with_room(2), result
    if not is_traced((network, demand)):
        return result
    return differentiable(network, demand, result)


@eqx.filter_jit
def beckmann(network: Network, flow: Links) -> Scalar:
    """The sum over links of the integral of cost up to the flow, which the equilibrium minimises."""
    # Substituting x = flow u² tames fractional powers for Gauss-Legendre quadrature.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    u = (nodes + 1) / 2
    return flow @ (jax.vmap(network.cost)(flow * u[:, None] ** 2).T @ (weights * u))


def _with_explicit_parameters(network: Network) -> Network:
    """Hoist traced values out of a cost function's closure, so that they can be frozen."""
    empty = floats(np.zeros(network.n_links))
    if isinstance(network.cost, eqx.Module) or not is_traced(link_costs(network.cost, empty)):
        return network
    return network.with_cost(eqx.filter_closure_convert(network.cost, empty))


def fitted_room(demand: Demand, solved: Equilibrium) -> Demand:
    """The demand with at least the room that `solved` has grown to."""
    while (
        demand.room.routes < solved.routes.cell.shape[0]
        or demand.room.pieces < solved.routes.links.row.shape[0]
    ):
        demand = demand.with_room(2)
    return demand


def _fitted_start(
    network: Network, demand: Demand, warm_start: Equilibrium | None
) -> tuple[Demand, Equilibrium]:
    """The demand and a starting point, with route stores of one size."""
    if warm_start is None:
        return demand, _unsolved(frozen(network), frozen(demand))
    if (warm_start.flow.shape, warm_start.pair_time.shape) != (
        (network.n_links,),
        (demand.n_cells,),
    ):
        raise InputError("warm_start must come from the same links and cells")
    demand = fitted_room(demand, warm_start)
    sizes = warm_start.routes.cell.shape[0], warm_start.routes.links.row.shape[0]
    if sizes == (demand.room.routes, demand.room.pieces):
        return demand, warm_start
    larger = _unsolved(frozen(network), frozen(demand)).routes
    return demand, eqx.tree_at(lambda e: e.routes, warm_start, warm_start.routes.moved_into(larger))


@eqx.filter_jit
def differentiable(network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
    """The solved equilibrium, with its implicit derivative attached."""
    fixed = frozen((network, demand, solved))
    pair_time, flow = _respond((demand.trips, network.cost(solved.flow)), fixed)
    return eqx.tree_at(
        lambda e: (e.flow, e.cost, e.pair_time), solved, (flow, network.cost(flow), pair_time)
    )


Fixed = tuple[Network, Demand, Equilibrium]
Response = tuple[Cells, Links]


@eqx.filter_custom_jvp
def _respond(inputs: Response, fixed: Fixed) -> Response:
    return fixed[2].pair_time, fixed[2].flow


@_respond.def_jvp
def _respond_jvp(primals: tuple[Response, Fixed], tangents: tuple) -> tuple[Response, Response]:
    inputs, (network, demand, solved) = primals
    changes = [
        jnp.zeros_like(x) if t is None else t for x, t in zip(inputs, tangents[0], strict=True)
    ]
    sensitivity, cut = linearise(network, demand, solved, _SPARE_CYCLES), [demand.n_cells]

    def respond(_: object, change: Array) -> Array:
        return jnp.concatenate(sensitivity.respond(*jnp.split(change, cut)))

    # Its loops cannot be transposed, but it is symmetric: as a linear solve, it is its own transpose.
    response = jax.lax.custom_linear_solve(
        lambda x: x, jnp.concatenate(changes), respond, symmetric=True
    )
    validity = jnp.where(sensitivity.complete, _first_order_only(inputs), jnp.nan)
    pair_time, flow = jnp.split(validity * response, cut)
    return (solved.pair_time, solved.flow), (pair_time, flow)


@jax.custom_jvp
def _first_order_only(inputs: Response) -> Array:
    return jnp.ones(())


@_first_order_only.defjvp
def _refuse_second_order(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise NotImplementedError("irmjax.assign has first derivatives only")
