"""What `IRM(Interior())` resolves to."""

from collections.abc import Iterable
from typing import ClassVar

from jaxtyping import Array

from irmjax.irm.constants import Constants
from irmjax.irm.interior import answer, loop
from irmjax.irm.interior.pool import Pool, grown, pool_near
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.staging.host import fetched


class InteriorIRM(Constants, Method):
    """Inexact Restoration with the `Interior` formulation."""

    public_name: ClassVar[str] = "IRM"

    __repr__ = Method.as_call

    @property
    def shares_routes(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        self.formulation.check(problem)

    def first_pool(self, model: Bilevel, unknowns: Vector) -> Pool:
        return pool_near(model, model.point(fetched(unknowns)), self.formulation.samples)

    def grown_pool(self, pool: Pool, ends: Iterable[tuple[Bilevel, Vector]]) -> Pool:
        return grown(pool, ((model, model.point(unknowns)) for model, unknowns in ends), self.gap)

    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        return loop.begin(self, model, x, result)

    def advance(self, model: Bilevel, state: State) -> State:
        return loop.advance(self, model, state)

    def finish(self, model: Bilevel, state: State) -> State:
        return answer.finish(self, model, state)

    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        return state.with_status(status)
