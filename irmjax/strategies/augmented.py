"""Constraints on traffic, by an augmented Lagrangian around any method.

Each stage minimises F plus a penalty that is shifted by the multipliers, and then updates those.
The penalty grows whenever a stage has not halved the violation.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from irmjax.numerics.arrays import Scalar, among, first_status, ratio, replaced, select
from irmjax.numerics.cg import Vector
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State
from irmjax.problem.objective import Augmentation, Objective
from irmjax.problem.result import Adjustment, unknowns_of, with_answer, with_history
from irmjax.problem.unknowns import flat, unflattened
from irmjax.staging.host import cond, xp
from irmjax.staging.stages import stage
from irmjax.status import Status
from irmjax.strategies.phases import ENDINGS, SETTLED

# At first, a violation as large as the constraint's terms costs this multiple of F's height.
_FIRST_PENALTY = 10.0
_GROWTH, _MOST_GROWTHS, _ENOUGH_PROGRESS = 10.0, 8, 0.5
_TOLERANCE = 1e-4


class Stages(NamedTuple):
    """The first stage has no penalty. It only assigns the start, by which the others' is sized.

    Attributes:
        terms: the size of each constraint's terms at the start.
        violation: the last stage's largest, in tolerances.
    """

    own: State
    augmentation: Augmentation
    terms: Vector
    violation: Scalar
    growths: Int[Array, ""]


class InStages(Method):
    """A method that is run once, or in stages if the problem has constraints on traffic."""

    @abc.abstractmethod
    def begin_stage(self, model: Bilevel, x: Vector, result: Adjustment) -> State: ...

    @abc.abstractmethod
    def advance_stage(self, model: Bilevel, state: State) -> State: ...

    @abc.abstractmethod
    def stop_stage(self, state: State, status: Array) -> State: ...

    @abc.abstractmethod
    def next_stage(self, model: Bilevel, x: Vector, last: State, is_local: Any) -> State:
        """From the last stage's equilibrium. One that `is_local` has no strategies."""

    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        if model.F.limits is None:
            return self.begin_stage(model, x, result)
        own = self.begin_stage(model, x, model.blank_result(x, self.max_iterations))
        multipliers = flat(result.multipliers) / model.weight
        none, zeros = xp.array(xp.inf, float), 0 * multipliers
        stages = Stages(own, Augmentation(multipliers, zeros), zeros, none, xp.int32(0))
        return State(result, own.iterate, stages)

    def advance(self, model: Bilevel, state: State) -> State:
        if model.F.limits is None:
            return self.advance_stage(model, state)
        run: Stages = state.inner
        augmented = replaced(model, F=replaced(model.F, augmentation=run.augmentation))
        own = self.advance_stage(augmented, run.own)
        made = own.result.assignments - run.own.result.assignments
        result = replaced(state.result, assignments=xp.int32(state.result.assignments + made))
        state = State(result, own.iterate, run._replace(own=own))
        goes_on = own.running & xp.any(run.augmentation.penalty > 0)
        return cond(goes_on, lambda: state, lambda: self._after_stage(model, state))

    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        if model.F.limits is None:
            return self.stop_stage(state, status)
        own = self.stop_stage(state.inner.own, status)
        return replaced(state, inner=state.inner._replace(own=own))

    def _after_stage(self, model: Bilevel, state: State) -> State:
        run: Stages = state.inner
        found, (multipliers, penalty) = run.own.result, run.augmentation
        x, y = model.point(unknowns_of(found)), model.response.y(found)
        value, (values, lower, upper, given) = _measured(model.F, x, y)
        is_first, has_point = xp.all(penalty == 0), xp.isfinite(found.objective)
        has_ended = has_point & among(found.status, ENDINGS)
        terms = select(is_first, _size_of_terms(model.F, x, y, model.feasible.scale), run.terms)
        limit = xp.abs(xp.where(xp.abs(values - lower) < xp.abs(values - upper), lower, upper))
        limit = xp.where(xp.isfinite(limit), limit, 0)
        tolerance = xp.where(given > 0, given, _TOLERANCE * xp.where(limit > 0, limit, terms))

        shifted = values + ratio(multipliers, penalty)
        nearest = xp.clip(shifted, lower, upper)
        # This is zero only where each limit is met, and has no multiplier unless it binds.
        violation = xp.where(is_first, xp.inf, (xp.abs(values - nearest) / tolerance).max())
        beyond = (xp.abs(values - xp.clip(values, lower, upper)) / tolerance).max()
        grows = violation > _ENOUGH_PROGRESS * run.violation
        multipliers = select(has_ended & ~is_first, penalty * (shifted - nearest), multipliers)
        first_penalty = _FIRST_PENALTY * _height(run.own.inner.at) / xp.maximum(limit, terms) ** 2
        penalty = select(is_first, first_penalty, xp.where(grows, _GROWTH, 1) * penalty)

        iterations = xp.int32(state.result.iterations + (has_ended & ~is_first))
        gives_up = grows & (run.growths >= _MOST_GROWTHS)
        status = first_status(
            (~has_ended, found.status),
            (violation <= 1, found.status),
            (gives_up & (beyond > 1) & among(found.status, SETTLED), Status.INFEASIBLE),
            (gives_up | (iterations >= self.max_iterations), Status.MAX_ITERATIONS),
        )
        answer = with_answer(state.result, replaced(found, objective=model.reported(value)))
        result = replaced(
            select(has_point, answer, state.result),
            status=status,
            stall=found.stall,
            iterations=iterations,
            multipliers=unflattened(state.result.multipliers, model.weight * multipliers),
        )
        entries = {"objective": result.objective, "unknowns": unknowns_of(result)}
        result = with_history(
            result, constraint_norm=beyond, assignments=result.assignments, **entries
        )
        own = self.next_stage(model, x, run.own, is_local=~is_first)
        following = Augmentation(multipliers, penalty), terms, violation
        return State(result, own.iterate, Stages(own, *following, xp.int32(run.growths + grows)))


def _height(at: Assigned) -> Scalar:
    return xp.maximum(at.scaling.height, at.scaling.unit)


@stage
def _measured(F: Objective, x: Vector, y: Vector) -> tuple[Scalar, tuple[Vector, ...]]:
    return F(x, y), F.limited(x, y)


@stage
def _size_of_terms(F: Objective, x: Vector, y: Vector, scale: Vector) -> Vector:
    _, change = jax.linearize(lambda x, y: F.limited(x, y)[0], x, y)
    size = jnp.abs(change(scale, 0 * y)) + jnp.abs(change(0 * x, y))
    return jnp.where(size > 0, size, 1)
