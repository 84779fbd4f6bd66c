"""When the loop ends, and when it begins again."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from irmjax.equilibrium.solver import first_status
from irmjax.irm.constants import Constants
from irmjax.irm.formulation import FEW_CELLS
from irmjax.irm.state import Iterate, Loop
from irmjax.numerics.grouping import scramble
from irmjax.problem.method import Method, State
from irmjax.problem.problem import Problem
from irmjax.status import Status

_MAX_REJECTIONS = 15
# A stop with ‖r_tan‖ within this factor of its tolerance is owed to rounding, not to a kink.
_CLEAR_KINK = 100


def objective_tolerance(c: Constants, problem: Problem) -> float:
    if c.objective_tolerance is not None:
        return c.objective_tolerance
    return 1e-4 if problem.prior.n_cells <= FEW_CELLS else 1e-3


def reason_to_end(
    c: Constants, problem: Problem, loop: Loop, settled: Array, usable: Array, iterations: Array
) -> Array:
    """`settled`: the iterate is a true equilibrium. `usable`: the last trial could be assigned."""
    current, trial = loop.current, loop.trial
    feasible = settled & (current.constraint_norm <= c.feasibility_tolerance)
    # Rejections show a kink only once the steps have become too small to matter.
    trivial = 5 * objective_tolerance(c, problem) * jnp.abs(current.restored.objective)
    level = (loop.plateau.trials >= c.patience) & (trial.predicted <= trivial)
    flat = level | (loop.rejections >= _MAX_REJECTIONS)
    return first_status(
        (loop.ending != Status.RUNNING, loop.ending),
        (feasible & (trial.tangent_norm <= c.tangent_tolerance), Status.CONVERGED),
        (flat & ~trial.sound, Status.PROJECTION_FAILED),
        (flat & ~usable, Status.STALLED),
        (flat, Status.CONVERGED_AT_KINK),
        (iterations >= c.max_iterations, Status.MAX_ITERATIONS),
    )


def failure(tried: Iterate, refreshed: Array, tangent_norm: Array) -> Array:
    """A trial that cannot be assigned is just rejected; for the iterate itself that is the end."""
    assigned = tried.equilibrium.status
    invalid = (assigned == Status.INVALID_VALUE) | ~jnp.isfinite(tried.restored.objective)
    return first_status(
        ((assigned == Status.OUT_OF_CAPACITY) | ~tried.restored.complete, Status.OUT_OF_CAPACITY),
        (refreshed & invalid, Status.INVALID_VALUE),
        (refreshed & (assigned != Status.CONVERGED), Status.ASSIGNMENT_FAILED),
        (jnp.isnan(tangent_norm), Status.INVALID_VALUE),
    )


def restarted(method: Method, c: Constants, problem: Problem, state: State, limit: int) -> State:
    """After a stop at a kink, begin again about one spread from the best matrix."""
    loop, result = state.inner, state.result
    slope = result.history.tangent_norm[result.iterations]
    at_kink = (result.status == Status.CONVERGED_AT_KINK) & (
        slope > _CLEAR_KINK * c.tangent_tolerance
    )
    again = at_kink & (loop.restarts < limit) & (2 * result.iterations < c.max_iterations)
    # However a restart ends, an earlier and better matrix has converged.
    worse = ~(loop.current.restored.objective <= result.objective) & (loop.restarts > 0)
    goes_on = (result.status == Status.RUNNING) | (result.status == Status.OUT_OF_CAPACITY)
    stopped = (result.status == Status.INTERRUPTED) | (result.status == Status.TIME_LIMIT)
    status = first_status(
        (worse & ~goes_on & ~stopped, Status.CONVERGED_AT_KINK), (True, result.status)
    )
    result = eqx.tree_at(lambda r: r.status, result, first_status((~again, status)))

    def afresh() -> State:
        cells = problem.prior.n_cells
        noise = (scramble(loop.restarts * cells + jnp.arange(cells)) / 2.0**63 - 1) * 3**0.5
        begun = method.init(problem, result.demand + problem.scale * noise, result)
        inner = begun.inner._replace(trials=jnp.int32(0), restarts=loop.restarts + 1)
        return State(result, begun.iterate, inner)

    return jax.lax.cond(again, afresh, lambda: State(result, state.iterate, loop))
