"""A method that assigns nothing, so that tests of batching compile quickly."""

import equinox as eqx

from irmjax.numerics.arrays import first_status, replaced
from irmjax.problem.method import Method, State
from irmjax.status import Status


class Halving(Method):
    """Halves the demand three times."""

    max_iterations: int = eqx.field(default=3, static=True)

    def begin(self, model, x, result):
        return State(result, model.unknowns(x), None)

    def advance(self, model, state):
        done, demand = state.result.iterations + 1, state.iterate / 2
        status = first_status((done == self.max_iterations, Status.CONVERGED))
        return State(
            replaced(state.result, demand=demand, iterations=done, status=status), demand, None
        )

    def stop(self, model, state, status):
        return state.with_status(status)
