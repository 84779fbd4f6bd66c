"""A discount on counted links that carry less than their count.

No route uses an empty link, so no derivative says how to fill it, and its count's misfit is a
plateau on which descent methods stay. A discount draws routes onto the link; as it is withdrawn,
the matrix moves to keep them there, or gives the link up where that costs more than it gains.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from irmjax.errors import InputError
from irmjax.network.costs import LinkCost, Links
from irmjax.numerics.arrays import Scalar, floats, ratio, replaced
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State, as_method
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, with_answer
from irmjax.status import Status

# Stage 0 assigns the start as it is. Then each stage has a third of the last one's discount.
_STAGES, _FADE = 4, 1 / 3
_OVER = _STAGES + 1


class _Run(NamedTuple):
    method: Any
    stage: Int[Array, ""]
    steps_left: Int[Array, ""]


class Discounted(Method):
    """A method that first runs with a fading discount on links that carry less than their count.

    This finds lower minima, which need not be truer ones. Results are never from under a discount.

    Args:
        subsidy: the first discount on an empty link, as a share of its cost.
        steps: those of the method in each of four stages; by default a sixteenth of its iterations.
    """

    method: Method
    subsidy: Scalar
    steps: int = eqx.field(static=True)

    def __init__(self, method: Method, subsidy: Any = 0.4, *, steps: int | None = None) -> None:
        self.method, self.subsidy = as_method(method), floats(subsidy)
        self.steps = max(2, method.max_iterations // 16) if steps is None else steps
        if self.steps < 1:
            raise InputError(f"steps is {steps}: it must be at least 1")

    @property
    def max_iterations(self) -> int:
        return self.method.max_iterations

    def check(self, problem: Problem) -> None:
        self.method.check(problem)

    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        # A resumed run that is past the discount does not repeat it.
        early = result.iterations < _STAGES * self.steps
        wanted = early & (self.subsidy > 0) & jnp.any(thresholds(model.problem) > 0)
        state = self.method.begin(model, x, result)
        stage = jnp.int32(jnp.where(wanted, 0, _OVER))
        return replaced(state, inner=_Run(state.inner, stage, jnp.int32(1)))

    def advance(self, model: Bilevel, state: State) -> State:
        run, before = state.inner, state.result
        discounting = (run.stage > 0) & (run.stage < _OVER)
        strength = jnp.where(
            discounting, jnp.clip(self.subsidy, 0, 1) * _FADE ** (run.stage - 1), 0
        )
        discount = _Discount(thresholds(model.problem), strength, model.alter_cost)
        after = self.method.advance(replaced(model, alter_cost=discount), _unwrapped(state))

        # Under a discount nothing is an answer, and no ending is final.
        result = with_answer(after.result, discounting, before)
        first = jnp.where(discounting, before.history.objective[0], result.history.objective[0])
        history = replaced(result.history, objective=result.history.objective.at[0].set(first))
        ended = discounting & ~after.running & (result.status != Status.OUT_OF_CAPACITY)
        after = replaced(after, result=replaced(result, history=history))
        after = after.with_status(jnp.where(ended, Status.RUNNING, result.status))

        next_stage = (run.steps_left <= 1) & (run.stage < _OVER)
        stage = jnp.where(ended, _OVER, run.stage + next_stage)
        changed = stage != run.stage
        after = jax.lax.cond(changed, lambda: self.method.reassess(model, after), lambda: after)
        steps_left = jnp.where(changed, self.steps + 1, run.steps_left - 1)
        return replaced(after, inner=_Run(after.inner, stage, steps_left))

    def reassess(self, model: Bilevel, state: State) -> State:
        after = self.method.reassess(model, _unwrapped(state))
        return replaced(after, inner=state.inner._replace(method=after.inner))

    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        run, inner = state.inner, _unwrapped(state)
        discounting = (run.stage > 0) & (run.stage < _OVER)
        inner = jax.lax.cond(discounting, lambda: self.method.reassess(model, inner), lambda: inner)
        after = self.method.stop(model, inner, status)
        return replaced(after, inner=_Run(after.inner, jnp.int32(_OVER), run.steps_left))


def _unwrapped(state: State) -> State:
    return replaced(state, inner=state.inner.method)


class _Subsidised(eqx.Module):
    cost: LinkCost
    threshold: Links
    strength: Scalar

    def __call__(self, flow: Links) -> Links:
        shortfall = ratio(jnp.maximum(self.threshold - flow, 0), self.threshold)
        return self.cost(flow) * (1 - self.strength * shortfall)


class _Discount(eqx.Module):
    threshold: Links
    strength: Scalar
    earlier: Any

    def __call__(self, cost: LinkCost) -> LinkCost:
        cost = cost if self.earlier is None else self.earlier(cost)
        return _Subsidised(cost, self.threshold, self.strength)


def thresholds(problem: Problem) -> Links:
    """The flow below which each link is discounted; zero where no count is its alone."""
    threshold = jnp.zeros(problem.network.n_links)
    for counts in problem.observations:
        if counts.source == "flow":
            wanted = jnp.where(counts.on_one_link() & ~counts.held_out, counts.observed, 0)
            threshold = threshold.at[counts.member].max(wanted[counts.row])
    return threshold
