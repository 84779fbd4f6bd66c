"""What the baselines share: assign the iterate, record it, and move on."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.equilibrium.solver import Equilibrium, first_status, solve, unsolved
from irmjax.network.demand import Cells
from irmjax.numerics.arrays import Scalar
from irmjax.problem.method import (
    MAX_ROUNDS,
    Adjustment,
    History,
    Method,
    Plateau,
    State,
    with_best,
    with_progress,
)
from irmjax.problem.problem import Problem
from irmjax.status import Status

_PATIENCE, _OBJECTIVE_TOLERANCE, _GRADIENT_TOLERANCE = 25, 1e-5, 1e-6


class Move(NamedTuple):
    """The next iterate, the gradient it rests on, and the assignments that finding it took."""

    demand: Cells
    gradient: Cells
    assignments: Any
    memory: Any


class _Run(NamedTuple):
    equilibrium: Equilibrium
    memory: Any
    plateau: Plateau
    begun: Bool[Array, ""]


class Descent(Method):
    """A method that follows a gradient, with one exact assignment per iteration."""

    if TYPE_CHECKING:  # each baseline has its own field of this name

        @property
        def gap(self) -> Scalar: ...

    def blank_memory(self, problem: Problem, start: Cells) -> Any:
        return None

    @abc.abstractmethod
    def move(
        self, problem: Problem, demand: Cells, equilibrium: Equilibrium, memory: Any
    ) -> Move: ...

    def prepare(self, problem: Problem, start: Cells, result: Adjustment) -> _Run:
        empty = unsolved(problem.network, problem.prior)
        return _Run(empty, self.blank_memory(problem, start), Plateau.fresh(), jnp.array(False))

    def stop(self, state: State, status: Array) -> State:
        """A run that has not begun first assigns its start, so that it has a result."""
        return super().stop(state, jnp.where(state.inner.begun, status, state.result.status))

    def step(self, problem: Problem, state: State) -> State:
        run, demand, result = state.inner, state.iterate, state.result
        equilibrium = solve(
            problem.network, problem.prior.with_trips(demand), run.equilibrium, self.gap, MAX_ROUNDS
        )
        objective = problem.value(demand, equilibrium.flow, equilibrium.pair_time)
        move = self.move(problem, demand, equilibrium, run.memory)
        scale = problem.scale
        slide = jnp.clip(demand - scale**2 * move.gradient, problem.lower, problem.upper) - demand
        slope = jnp.abs(slide / scale).max()

        result = with_best(
            result,
            equilibrium.converged & (objective < result.objective),
            demand,
            equilibrium,
            objective,
        )
        iterations = result.iterations + run.begun
        plateau = run.plateau.after(objective, _OBJECTIVE_TOLERANCE)
        status = first_status(
            (equilibrium.status == Status.MAX_ITERATIONS, Status.ASSIGNMENT_FAILED),
            (~equilibrium.converged, equilibrium.status),
            (~jnp.isfinite(objective) | ~jnp.isfinite(move.demand).all(), Status.INVALID_VALUE),
            (
                slope
                <= _GRADIENT_TOLERANCE
                * jnp.clip(jnp.abs(result.history.objective[0]), 1e-12, 1)
                * run.begun,
                Status.CONVERGED,
            ),
            # Without a model of the step, a plateau is no evidence of a minimum.
            (plateau.trials >= _PATIENCE, Status.STALLED),
            (iterations >= self.max_iterations, Status.MAX_ITERATIONS),
        )
        blank = jnp.array(jnp.nan)
        entry = History(
            objective, blank, blank, blank, slope, result.assignments + 1.0 + move.assignments
        )
        following = jnp.where(status == Status.RUNNING, move.demand, demand)
        inner = _Run(equilibrium, move.memory, plateau, jnp.array(True))
        return State(with_progress(result, status, iterations, entry), following, inner)
