"""The public, differentiable traffic assignment."""

from typing import Any, Literal

import jax
import numpy as np

from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import DEFAULT_GAP, Equilibrium, LowerLevel
from irmjax.equilibrium.memory import require_room
from irmjax.equilibrium.route_sums import check_route_sums
from irmjax.equilibrium.routes.store import Routes
from irmjax.equilibrium.scenarios import EachScenario, single_level
from irmjax.equilibrium.wardrop.master import frank_wolfe_master, newton_master
from irmjax.equilibrium.wardrop.wardrop import Wardrop
from irmjax.errors import InputError
from irmjax.network.costs import COUPLED, LinkCost, Links, known_to_be_coupled, traced_cost
from irmjax.network.demand import Demand
from irmjax.network.joined import JoinedDemand, JoinedNetwork
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, floats, frozen, indices, is_traced, replaced, require_x64
from irmjax.numerics.derivatives import no_derivative
from irmjax.staging.stages import compiled
from irmjax.status import Status

# Per method: the master problem, the default gap and the default limit on rounds.
METHODS = {
    "simplicial": (newton_master, DEFAULT_GAP, 200),
    "frank-wolfe": (frank_wolfe_master, 1e-4, 20_000),
}
MAX_GROWTHS = 6


def assign(
    network: Network,
    demand: Demand,
    *,
    gap: float | Scalar | None = None,
    method: Literal["simplicial", "frank-wolfe"] = "simplicial",
    max_rounds: int | None = None,
    warm_start: Equilibrium | None = None,
    equilibrium: LowerLevel | None = None,
) -> Equilibrium:
    """Find the `equilibrium`, by default `Wardrop()`, to a relative `gap`.

    Works under `jit` and `vmap`. Derivatives of flow, cost and pair time with respect to the
    trips and the cost function's parameters account for rerouting. Failure is reported in the
    result's `status`, never raised.
    """
    require_x64()
    if method not in METHODS:
        raise InputError(f"method is {method!r}: choose from {', '.join(METHODS)}")
    master, default_gap, default_rounds = METHODS[method]
    level = lower_level(equilibrium, network, demand)
    if method == "frank-wolfe":
        if not isinstance(single_level(level), Wardrop):
            raise InputError("frank-wolfe applies only to Wardrop's equilibrium")
        if network.layout is not None or network.route_sums:
            raise InputError(
                "frank-wolfe takes neither classes nor turns, nor passages or interviews: it does not get near enough to the "
                "equilibrium to tell which routes tie"
            )
        level = lower_level(replaced(single_level(level), master=master), network, demand)
        demand = demand.with_room(3)  # it never drops a route
    if warm_start is None:
        require_room("assign", network, demand, level.route_costs is not None)
    limits = (
        floats(max(default_gap, level.finest_gap(network)) if gap is None else gap),
        indices(default_rounds if max_rounds is None else max_rounds),
    )
    task, result = _solved(Assignment.of(level, network, demand), warm_start, limits)
    if not is_traced(result) and result.status == Status.STALE_ROUTES:
        level = level.with_routes(network, demand, level.route_costs_for(network, demand))
        task, result = _solved(Assignment.of(level, network, demand), result, limits)
    if not is_traced(task):
        return replaced(task.reported(result), route_costs=level.route_costs)
    result = replaced(task.reported(task.differentiable(result)), route_costs=level.route_costs)
    if known_to_be_coupled(network.cost, network.n_links):
        return no_derivative(result, InputError, COUPLED)
    return result


def _solved(
    task: Assignment, warm_start: Equilibrium | None, limits: tuple[Any, Any]
) -> tuple[Assignment, Equilibrium]:
    """With a route store that grows if it can, and with any fixed routes checked."""
    for _ in range(MAX_GROWTHS + 1):
        task, start = _fitted_start(task, warm_start)
        result = frozen(frozen(task).solve(*frozen((start, *limits))))
        if is_traced(result) or int(result.status) != Status.OUT_OF_CAPACITY:
            break
        task, warm_start = task.with_demand(task.demand.with_room(2)), result
        require_room("assign", task.network, task.demand)
    if task.level.route_costs is None:
        return task, result
    return task, replaced(result, status=frozen(task).unless_stale(result.status, result.cost))


def lower_level(given: Any, network: Network, demand: Demand) -> LowerLevel:
    """The `equilibrium` argument, checked."""
    level = Wardrop() if given is None else given
    if not isinstance(level, LowerLevel):
        raise InputError(
            f"equilibrium is {given!r}: give Wardrop(), Logit(network, demand, scale) or a "
            "LowerLevel of your own"
        )
    demand.check_built_on(network)
    level = single_level(level)
    if network.layout is not None and not level.knows_routes:
        raise InputError(f"{type(level).__name__} takes neither classes nor turns")
    if network.route_sums:
        require_route_choice(level)
        check_route_sums(network, demand)
    if isinstance(network, JoinedNetwork) != isinstance(demand, JoinedDemand):
        raise InputError(
            "the network and the demand of Scenarios go together: give both or neither"
        )
    if isinstance(network, JoinedNetwork):
        level = EachScenario(level)
    else:
        level.check_scenarios(0)
    level.check(network, demand)
    return level


def require_route_choice(level: LowerLevel) -> None:
    if type(level).route_choice is LowerLevel.route_choice:
        raise InputError(f"{type(level).__name__} does not say who takes which route")


def beckmann(network: Network, flow: Links) -> Scalar:
    """The sum over links of the integral of cost up to the flow, which Wardrop's flows minimise."""
    return _beckmann(traced_cost(network.cost, network.n_links), floats(flow))


@compiled
def _beckmann(cost: LinkCost, flow: Links) -> Scalar:
    # Substituting x = flow u² tames fractional powers for Gauss-Legendre quadrature.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    u = (nodes + 1) / 2
    return flow @ (jax.vmap(cost)(flow * u[:, None] ** 2).T @ (weights * u))


def fitted_room(demand: Demand, solved: Equilibrium) -> Demand:
    """The demand with at least the room that `solved` has grown to."""
    while isinstance(solved.routes, Routes) and (
        demand.room.routes < solved.routes.cell.shape[-1]
        or demand.room.pieces < solved.routes.parts.row.shape[-1]
    ):
        demand = demand.with_room(2)
    return demand


def _fitted_start(
    task: Assignment, warm_start: Equilibrium | None
) -> tuple[Assignment, Equilibrium]:
    """The assignment and a starting point, with route stores of one size."""
    network, demand = task.network, task.demand
    if warm_start is None:
        return task, frozen(task).unsolved()
    shapes = warm_start.flow.shape, warm_start.pair_time.shape
    if shapes != ((network.n_links,), (demand.n_cells,)):
        raise InputError("warm_start must come from the same links and cells")
    if not isinstance(single_level(task.level), Wardrop):
        return task, warm_start
    routes = warm_start.routes
    # Flows alone are no start for this solver, nor are routes that were priced for other classes.
    if not isinstance(routes, Routes) or (routes.fixed is None) != (network.layout is None):
        return _fitted_start(task, None)
    task = task.with_demand(fitted_room(demand, warm_start))
    room = task.demand.room
    if (routes.cell.shape[-1], routes.parts.row.shape[-1]) != (room.routes, room.pieces):
        routes = routes.moved_into(frozen(task).unsolved().routes)
    return task, replaced(warm_start, routes=routes)
