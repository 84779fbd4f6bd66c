"""What the baselines share: assign the iterate, record it, and move on."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.numerics.arrays import Scalar, first_status, replaced
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.gauge import Gauge, gauge_at
from irmjax.problem.method import Method, Plateau, State
from irmjax.problem.result import Adjustment, answer_at, with_answer, with_history
from irmjax.status import Stall, Status

_PATIENCE, _OBJECTIVE_TOLERANCE, _GRADIENT_TOLERANCE = 25, 1e-5, 1e-6
# Where F shows no curvature by an unknown, the gradient test takes it for this small.
_UNSEEN_CURVATURE = 1e-6


class Move(NamedTuple):
    """The next step in spreads, the gradient it rests on, and the assignments that finding it took."""

    step: Vector
    gradient: Vector
    assignments: Any
    memory: Any


class _Run(NamedTuple):
    """`ahead` is the point to assign next, which is a new iterate if it `is_new`."""

    ahead: Vector
    is_new: Bool[Array, ""]
    equilibrium: Equilibrium
    memory: Any
    plateau: Plateau
    ending: Int[Array, ""]


class Descent(Method):
    """A method that follows a gradient, with one exact assignment per iteration."""

    if TYPE_CHECKING:  # each baseline has its own field of this name

        @property
        def gap(self) -> Scalar: ...

    def blank_memory(self, model: Bilevel, x: Vector) -> Any:
        return None

    @abc.abstractmethod
    def move(self, model: Bilevel, x: Vector, solved: Equilibrium, data: Any, memory: Any) -> Move:
        """`data` is the equilibrium's linearisation."""

    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        memory, going = self.blank_memory(model, x), jnp.int32(Status.RUNNING)
        run = _Run(x, jnp.array(False), model.unsolved(), memory, Plateau.fresh(), going)
        return State(result, model.unknowns(x), run)

    def reassess(self, model: Bilevel, state: State) -> State:
        again = {"ahead": model.point(state.iterate), "is_new": jnp.array(False)}
        return replaced(state, inner=state.inner._replace(plateau=Plateau.fresh(), **again))

    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        run = self.reassess(model, state).inner
        return replaced(state, inner=run._replace(ending=jnp.int32(status)))

    def advance(self, model: Bilevel, state: State) -> State:
        run, x, result = state.inner, state.inner.ahead, state.result
        solved = model.assign(x, run.equilibrium, self.gap)
        y, linearisation = model.response(solved), model.linearise(x, solved)
        value, gauge = model.F(x, y), gauge_at(model, x, y)
        objective, tolerance = model.reported(value), _OBJECTIVE_TOLERANCE * gauge.height
        move = self.move(model, x, solved, linearisation.data, run.memory)
        slope, feasible = _slope(model, x, move.gradient, gauge), model.is_feasible(x)

        iterations = result.iterations + run.is_new
        plateau = run.plateau.after(value, tolerance)
        # A claim of convergence is about the point that is returned.
        is_best = model.reported(value - tolerance) <= result.objective
        stationary = (slope <= _GRADIENT_TOLERANCE) & is_best
        status = first_status(
            (solved.status == Status.MAX_ITERATIONS, Status.ASSIGNMENT_FAILED),
            (~solved.converged, solved.status),
            (linearisation.status != Status.CONVERGED, linearisation.status),
            (~jnp.isfinite(objective + move.step.sum()), Status.INVALID_VALUE),
            (~feasible, Status.PROJECTION_FAILED),
            (run.ending != Status.RUNNING, run.ending),
            (stationary, Status.CONVERGED),
            # Without a model of the step, a plateau is no evidence of a minimum.
            (plateau.trials >= _PATIENCE, Status.STALLED),
            (iterations >= self.max_iterations, Status.MAX_ITERATIONS),
        )

        offered = answer_at(result, model.problem, model.unknowns(x), solved, objective)
        better = solved.converged & feasible & ((objective < result.objective) | stationary)
        result = replaced(
            with_answer(result, better, offered),
            status=status,
            stall=jnp.int32(jnp.where(status == Status.STALLED, Stall.PLATEAU, Stall.NONE)),
            iterations=iterations,
            assignments=jnp.int32(result.assignments + 1 + move.assignments),
        )
        result = with_history(
            result, objective=objective, tangent_norm=slope, assignments=result.assignments
        )
        ahead = model.moved(x, move.step)
        run = _Run(ahead, jnp.array(True), solved, move.memory, plateau, run.ending)
        return State(result, model.unknowns(x), run)


def _slope(model: Bilevel, x: Vector, gradient: Vector, gauge: Gauge) -> Scalar:
    """The length, in spreads, of a projected gradient step that allows for F's curvature."""
    inverse = 1 / jnp.where(gauge.curvature > 0, gauge.curvature, _UNSEEN_CURVATURE * gauge.unit)
    return jnp.abs(model.region(x).nearest(-inverse * model.scale * gradient, inverse)).max()
