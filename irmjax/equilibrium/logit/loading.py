"""Equilibria that are the fixed point v = Λ(d, t(v)) of a smooth loading Λ, by Newton's method.

With S = -∂Λ/∂t and H the cost slopes, a Newton step and a derivative both solve (I + SH) δv = r.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.lower_level import (
    Derivative,
    Equilibrium,
    Linearisation,
    LowerLevel,
    derivative_of,
)
from irmjax.equilibrium.route_sums import with_route_sums_derivative
from irmjax.network.costs import Links, cost_and_slope, is_separable
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.ways import Flows, parted
from irmjax.numerics.arrays import Scalar, among, first_status, frozen, ratio, replaced
from irmjax.numerics.cg import conjugate_gradients
from irmjax.numerics.derivatives import root
from irmjax.numerics.line_search import line_search
from irmjax.status import Status

_MAX_CG_STEPS = 2000
_NEWTON_TOLERANCE, _DERIVATIVE_TOLERANCE = 0.1, 1e-13
# A derivative whose linear system is left with a larger relative residual is refused.
_LARGEST_RESIDUAL = 1e-6

LinkMap = Callable[[Links], Links]


class Loading(LowerLevel):
    """Route choice at given link costs. Write `load`; the equilibrium and its derivatives follow.

    Set `symmetric = True` if ∂flow/∂cost is, as in any random utility model: solves are then faster.
    The relative gap is Σ abs(v - Λ) / Σ max(v, Λ).
    """

    smooth: ClassVar[bool] = True
    symmetric: ClassVar[bool] = False

    @abc.abstractmethod
    def load(self, network: Network, demand: Demand, cost: Links) -> tuple[Links, Cells]:
        """Link flows and pair times, as a smooth JAX function of the trips and of `cost`."""

    def load_split(self, network: Network, demand: Demand, cost: Links) -> tuple[Flows, Cells]:
        """`load`, with any split after the link flows."""
        return self.load(network, demand, cost)

    def load_derivative(self, network: Network, demand: Demand, cost: Links) -> Derivative:
        """The derivative of `load_split`."""
        return derivative_of(
            lambda d, t: self.load_split(network, demand.with_trips(d), t), demand.trips, cost
        )

    def solve(
        self, network: Network, demand: Demand, start: Equilibrium, gap: Scalar, max_rounds: Any
    ) -> Equilibrium:
        total = network.order.total

        def newton_round(state: tuple[Equilibrium, Links]) -> tuple[Equilibrium, Links]:
            last, loaded = state
            # The first round only measures the start.
            step = jax.lax.cond(
                last.rounds > 0,
                lambda: self._newton_step(network, demand, last.flow, loaded),
                lambda: jnp.zeros_like(loaded),
            )
            flow, loaded, pair_time = self._line_search(network, demand, last.flow, loaded, step)
            cost, rounds = network.cost(flow), last.rounds + 1
            reached = ratio(total(jnp.abs(flow - loaded)), total(jnp.maximum(flow, loaded)))
            valid = jnp.all(jnp.isfinite(cost + loaded) & (cost >= 0)) & jnp.all(demand.trips >= 0)
            status = first_status(
                (~valid, Status.INVALID_VALUE),
                (reached <= gap, Status.CONVERGED),
                (rounds >= max_rounds, Status.MAX_ITERATIONS),
            )
            return Equilibrium(flow, cost, pair_time, reached, rounds, status), loaded

        status = first_status((max_rounds <= 0, Status.MAX_ITERATIONS))
        flow = jnp.maximum(jnp.nan_to_num(start.flow), 0)
        fresh = Equilibrium(flow, start.cost, start.pair_time, 1.0, 0, status)
        solved = jax.lax.while_loop(
            lambda state: state[0].status == Status.RUNNING, newton_round, (fresh, flow)
        )[0]
        if network.layout is None:
            return solved
        flows = self.load_split(network, demand, solved.cost)[0]
        return replaced(solved, split=parted(network, flows)[1])

    def linearise(self, network: Network, demand: Demand, solved: Equilibrium) -> Linearisation:
        separable = is_separable(network.cost, solved.flow)
        status = first_status((separable, Status.CONVERGED), (True, Status.INVALID_VALUE))
        return Linearisation(None, status)

    def derivative(
        self, network: Network, demand: Demand, solved: Equilibrium, data: None, tolerance: float
    ) -> Derivative:
        system = _Congestion(self, network, demand, solved.flow)
        loading = with_route_sums_derivative(system.loading, self, network, demand, solved, None)

        def push(trips: Cells, cost: Links) -> tuple[Flows, Cells]:
            feedback = system.cost_feedback(system.on_links(trips, cost), tolerance)
            return loading.push(trips, cost + feedback)

        def pull(by_flow: Flows, by_time: Cells | None) -> tuple[Cells, Links]:
            by_cost = loading.pull(by_flow, by_time)[1]
            feedback = system.cost_feedback(by_cost, tolerance, transposed=True)
            padded = jnp.pad(feedback, (0, len(by_flow) - len(feedback)))
            return loading.pull(by_flow + padded, by_time)

        return Derivative(push, pull)

    def fixed_shares(
        self, network: Network, demand: Demand, solved: Equilibrium, data: None
    ) -> Derivative:
        return self.load_derivative(network, demand, solved.cost)

    def differentiable(self, network: Network, demand: Demand, solved: Equilibrium) -> Equilibrium:
        def mismatch(flow: Links) -> Links:
            return flow - self.load(network, demand, network.cost(flow))[0]

        def invert(matrix: LinkMap, target: Links) -> Links:
            # Higher derivatives come from `matrix`. The two solvers are never differentiated.
            system = _Congestion(*frozen((self, network, demand, solved.flow)))

            def solve(matrix: LinkMap, r: Links) -> Links:
                found = r + system.rerouted(system.cost_feedback(r, _DERIVATIVE_TOLERANCE))
                return _verified(found, matrix, r)

            def solve_transposed(matrix: LinkMap, r: Links) -> Links:
                rerouted = system.rerouted(r, transposed=True)
                found = r + system.cost_feedback(rerouted, _DERIVATIVE_TOLERANCE, transposed=True)
                return _verified(found, matrix, r)

            # Flows that are no equilibrium have no derivative, and a scalar loss shows no status.
            is_unsolved = among(solved.status, (Status.MAX_ITERATIONS, Status.STALE_ROUTES))
            found = jax.lax.custom_linear_solve(matrix, target, solve, solve_transposed)
            return jnp.where(is_unsolved, jnp.nan, 1.0) * found

        flow = root(mismatch, frozen(solved.flow), invert)
        cost = network.cost(flow)
        flows, pair_time = self.load_split(network, demand, cost)
        split = parted(network, flows)[1]
        return replaced(solved, flow=flow, cost=cost, pair_time=pair_time, split=split)

    def _newton_step(self, network: Network, demand: Demand, flow: Links, loaded: Links) -> Links:
        system = _Congestion(self, network, demand, flow)
        # The step can be far shorter than the residual, and must be accurate at its own size.
        feedback = system.cost_feedback(loaded - flow, _NEWTON_TOLERANCE, of_solution=True)
        return loaded - flow + system.rerouted(feedback)

    def _line_search(
        self, network: Network, demand: Demand, flow: Links, loaded: Links, step: Links
    ) -> tuple[Links, Links, Cells]:
        """Bisect until the slope of Sheffi and Powell's objective, t′(v)(v - Λ), has halved."""

        def slope_at(v: Links, loaded: Links) -> Scalar:
            return network.order.total(step * cost_and_slope(network.cost, v)[1] * (v - loaded))

        def probe(length: Scalar) -> tuple[Scalar, float, tuple]:
            v = jnp.maximum(flow + length * step, 0)
            loaded, pair_time = self.load(network, demand, network.cost(v))
            return slope_at(v, loaded), 0.0, (v, loaded, pair_time)

        flat_enough = 0.5 * jnp.abs(slope_at(flow, loaded))
        return line_search(probe, flat_enough, by_product=(flow, loaded, demand.trips))[1]


class _Congestion:
    """The linear system (I + SH) δv = r at given flows."""

    def __init__(self, level: Loading, network: Network, demand: Demand, flow: Links) -> None:
        cost, slope = cost_and_slope(network.cost, flow)
        self.loading = level.load_derivative(network, demand, cost)
        self._root_slope, self._order = jnp.sqrt(slope), network.order
        self._no_trips, self._symmetric = jnp.zeros(demand.n_cells), level.symmetric

    def rerouted(self, cost_change: Links, transposed: bool = False) -> Links:
        """-S δt."""
        if transposed and not self._symmetric:
            return self.loading.pull(cost_change, None)[1]
        return self.on_links(self._no_trips, cost_change)

    def on_links(self, trips: Cells, cost: Links) -> Links:
        return self.loading.push(trips, cost)[0][: len(cost)]

    def cost_feedback(
        self, r: Links, tolerance: float, transposed: bool = False, of_solution: bool = False
    ) -> Links:
        """H δv. In w = √H δv the matrix is I + √H S √H, which is symmetric if S is."""
        order, root_slope = self._order, self._root_slope

        def matrix(w: Links, transposed: bool) -> Links:
            rerouted = self.rerouted(root_slope * order.unsort(w), transposed)
            return w - order.sort(root_slope * rerouted)

        def product(w: Links) -> Links:
            image = matrix(w, transposed)
            return image if self._symmetric else matrix(image, not transposed)

        target = order.sort(root_slope * r)
        if not self._symmetric:  # the normal equations
            target = matrix(target, not transposed)
        w = conjugate_gradients(
            product, target, jnp.ones_like(r), tolerance, _MAX_CG_STEPS, of_solution
        ).solution
        return root_slope * order.unsort(w)


def _verified(solution: Links, matrix: LinkMap, target: Links) -> Array:
    residual = jnp.abs(matrix(solution) - target).max()
    size = jnp.maximum(jnp.abs(target), jnp.abs(solution)).max()
    return jnp.where(residual <= _LARGEST_RESIDUAL * size, solution, jnp.nan)
