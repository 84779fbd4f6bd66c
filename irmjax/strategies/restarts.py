"""Beginning again near the best point: kinks part many local minima, a few percent apart."""

from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.errors import InputError
from irmjax.numerics.arrays import among, first_status, replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.grouping import noise
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State, as_method
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, blank_result, unknowns_of, with_answer
from irmjax.status import Status

_ENDINGS = Status.CONVERGED, Status.CONVERGED_AT_KINK, Status.STALLED, Status.MAX_ITERATIONS
_CUT_SHORT = Status.OUT_OF_CAPACITY, Status.INTERRUPTED, Status.TIME_LIMIT


class _Run(NamedTuple):
    """The present attempt, the best of those that have ended, and the work they did."""

    attempt: State
    best: Adjustment
    restarts: Int[Array, ""]
    stopping: Bool[Array, ""]


class Restarted(Method):
    """A method that begins again about one spread from its best point, and keeps the best.

    The status is that of the attempt which found the best point, and after the first attempt
    `history.objective` shows the best so far.

    Args:
        restarts: how often at most.
        after: the statuses that call for a restart; by default every ending but a failure.
        max_iterations: of all attempts together; by default enough for each to use its own.
    """

    method: Method
    restarts: int = eqx.field(static=True)
    after: tuple[Status, ...] = eqx.field(static=True)
    budget: int = eqx.field(static=True)

    def __init__(
        self,
        method: Method,
        restarts: int = 4,
        *,
        after: Iterable[Status] = _ENDINGS,
        max_iterations: int | None = None,
    ) -> None:
        if restarts < 0:
            raise InputError(f"restarts is {restarts}: it must not be negative")
        self.method, self.restarts, self.after = as_method(method), restarts, tuple(after)
        usual = (restarts + 1) * method.max_iterations
        self.budget = usual if max_iterations is None else max_iterations

    @property
    def max_iterations(self) -> int:
        return self.budget

    def check(self, problem: Problem) -> None:
        self.method.check(problem)

    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        attempt = self.method.begin(model, x, result)
        run = _Run(attempt, self._blank(model, x, result), jnp.int32(0), jnp.array(False))
        return State(result, attempt.iterate, run)

    def advance(self, model: Bilevel, state: State) -> State:
        run: _Run = state.inner
        attempt = self.method.advance(model, run.attempt)
        result = _combined(run.best, attempt.result, run.restarts > 0)

        # The first attempt keeps to the limit by itself; a later one must be told.
        spent = attempt.running & (run.restarts > 0) & (result.iterations >= self.budget)
        limit = jnp.int32(Status.MAX_ITERATIONS)
        attempt = jax.lax.cond(
            spent & ~run.stopping, lambda: self.method.stop(model, attempt, limit), lambda: attempt
        )
        run = run._replace(attempt=attempt, stopping=run.stopping | spent)

        mean_length = result.iterations / (run.restarts + 1)
        affordable = result.iterations + mean_length <= self.budget
        wanted = among(attempt.result.status, self.after) & (run.restarts < self.restarts)
        return jax.lax.cond(
            wanted & affordable & ~run.stopping,
            lambda: self._again(model, run, result),
            lambda: State(result, attempt.iterate, run),
        )

    def reassess(self, model: Bilevel, state: State) -> State:
        attempt = self.method.reassess(model, state.inner.attempt.with_status(Status.RUNNING))
        # What was best under the old model says nothing of the new.
        forget = jnp.array(jnp.inf, float)
        attempt = replaced(attempt, result=replaced(attempt.result, objective=forget))
        best = replaced(state.inner.best, objective=forget)
        return replaced(state, inner=state.inner._replace(attempt=attempt, best=best))

    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        attempt = self.method.stop(model, state.inner.attempt, status)
        return replaced(
            state, inner=state.inner._replace(attempt=attempt, stopping=jnp.array(True))
        )

    def _again(self, model: Bilevel, run: _Run, best: Adjustment) -> State:
        x = model.point(unknowns_of(best))
        x = model.moved(x, noise(len(x), run.restarts))
        attempt = self.method.begin(model, x, self._blank(model, x, best))
        run = _Run(attempt, best, run.restarts + 1, run.stopping)
        return State(best, attempt.iterate, run).with_status(Status.RUNNING)

    def _blank(self, model: Bilevel, x: Vector, like: Adjustment) -> Adjustment:
        return blank_result(model.problem, model.unknowns(x), len(like.history.objective) - 1)


def _combined(earlier: Adjustment, attempt: Adjustment, is_restart: Array) -> Adjustment:
    """The result of all attempts so far."""
    keeps = is_restart & ~(attempt.objective < earlier.objective)
    speaks = ~keeps | among(attempt.status, (Status.RUNNING, *_CUT_SHORT))
    status = first_status((speaks, attempt.status), (True, earlier.status))

    own = replaced(
        attempt.history,
        objective=jnp.minimum(attempt.history.objective, earlier.objective),
        assignments=attempt.history.assignments + earlier.assignments,
    )
    is_own = ~is_restart | (jnp.arange(len(own.objective)) > earlier.iterations)
    history = jax.tree.map(
        lambda new, old: jnp.where(is_own, jnp.roll(new, earlier.iterations), old),
        own,
        earlier.history,
    )
    return replaced(
        with_answer(attempt, keeps, earlier),
        status=status,
        stall=jnp.where(speaks, attempt.stall, earlier.stall),
        iterations=earlier.iterations + attempt.iterations,
        assignments=earlier.assignments + attempt.assignments,
        history=history,
    )
