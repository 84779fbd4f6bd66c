"""The answer to a problem, and the interface of the methods that find it."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.solver import Equilibrium
from irmjax.network.costs import Links
from irmjax.network.demand import Cells
from irmjax.numerics.arrays import Scalar, select
from irmjax.problem.problem import Problem
from irmjax.problem.terms import Term
from irmjax.problem.traffic import Traffic
from irmjax.status import Status

# The limit on each assignment within an adjustment, whatever the method.
MAX_ROUNDS = 100

PerIteration = Float[Array, " iterations"]


class History(eqx.Module):
    """One entry per iteration, the start first. NaN marks what was not reached or does not apply.

    In the paper's symbols: F(z), ‖C(s)‖, θ, δ and ‖r_tan‖; and the assignments made so far.
    """

    objective: PerIteration
    constraint_norm: PerIteration
    theta: PerIteration
    radius: PerIteration
    tangent_norm: PerIteration
    assignments: PerIteration


class Adjustment(eqx.Module):
    """The best matrix found, with its equilibrium. `status` is a `Status` as an integer."""

    demand: Cells
    flow: Links
    cost: Links
    pair_time: Cells
    objective: Scalar
    relative_gap: Scalar
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    assignments: Int[Array, ""]
    history: History

    @property
    def converged(self) -> Array:
        return self.status <= Status.CONVERGED_AT_KINK

    @property
    def traffic(self) -> Traffic:
        return Traffic(self.demand, self.flow, self.cost, self.pair_time)


class State(eqx.Module):
    """A run in progress: the best result so far, the current iterate, and the method's own data."""

    result: Adjustment
    iterate: Cells
    inner: Any

    @property
    def running(self) -> Array:
        return self.result.status == Status.RUNNING


class Method(eqx.Module):
    """A way to solve a `Problem`. `init` and `step` are pure, so they run under `jit` and `vmap`."""

    if TYPE_CHECKING:  # each method has its own field of this name

        @property
        def max_iterations(self) -> int: ...

    def init(self, problem: Problem, start: Cells, so_far: Adjustment | None = None) -> State:
        """The state at `start`, moved inside the limits; `so_far` continues an earlier run."""
        start = jnp.clip(start, problem.lower, problem.upper)
        result = blank_result(problem, start, self.max_iterations) if so_far is None else so_far
        return State(result, start, self.prepare(problem, start, result))

    @abc.abstractmethod
    def prepare(self, problem: Problem, start: Cells, result: Adjustment) -> Any:
        """The method's own part of the first state."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: State) -> State:
        """Advance by one trial matrix."""

    def stop(self, state: State, status: Array) -> State:
        """Ask a run to end with this status. It may need one more step to do so."""
        return eqx.tree_at(lambda s: s.result.status, state, status)


def traffic_of(problem: Problem, solved: Adjustment | Equilibrium) -> Traffic:
    """The traffic of an adjustment, or of the prior's equilibrium."""
    return Traffic(
        getattr(solved, "demand", problem.prior.trips), solved.flow, solved.cost, solved.pair_time
    )


def objective_of(problem: Problem, traffic: Traffic) -> float:
    return float(_apply(problem.objective, traffic))


@eqx.filter_jit
def _apply(objective: Term, traffic: Traffic) -> Scalar:
    return objective(traffic)


@eqx.filter_jit
def blank_result(problem: Problem, start: Cells, max_iterations: int) -> Adjustment:
    unknown = jnp.full(problem.network.n_links, jnp.nan, float)
    return Adjustment(
        demand=start,
        flow=unknown,
        cost=unknown,
        pair_time=jnp.full_like(start, jnp.nan),
        objective=jnp.array(jnp.inf, float),
        relative_gap=jnp.array(jnp.nan, float),
        status=jnp.int32(Status.RUNNING),
        iterations=jnp.int32(0),
        assignments=jnp.int32(0),
        history=History(*[jnp.full(max_iterations + 1, jnp.nan, float)] * 6),
    )


def with_best(
    result: Adjustment, better: Array, demand: Cells, equilibrium: Equilibrium, objective: Scalar
) -> Adjustment:
    """The result, holding this matrix if it is `better`."""

    def answer(r: Adjustment) -> tuple[Array, ...]:
        return r.demand, r.flow, r.cost, r.pair_time, r.objective, r.relative_gap

    e = equilibrium
    offered = demand, e.flow, e.cost, e.pair_time, objective, e.relative_gap
    return eqx.tree_at(answer, result, select(better, offered, answer(result)))


def with_progress(
    result: Adjustment, status: Array, iterations: Array, entry: History, record: Any = True
) -> Adjustment:
    """The result after a step, with `entry` as this iteration's history if `record` holds."""
    here = (jnp.arange(result.history.objective.shape[0]) == iterations) & record
    history = jax.tree.map(lambda new, old: jnp.where(here, new, old), entry, result.history)
    return eqx.tree_at(
        lambda r: (r.status, r.iterations, r.assignments, r.history),
        result,
        (status, iterations, entry.assignments.astype(jnp.int32), history),
    )


class Plateau(eqx.Module):
    """Counts the trials since the objective last fell by its tolerance."""

    level: Scalar
    trials: Int[Array, ""]

    @classmethod
    def fresh(cls) -> "Plateau":
        return cls(jnp.array(jnp.inf, float), jnp.int32(0))

    def after(self, objective: Scalar, tolerance: Scalar | float) -> "Plateau":
        fell = objective + tolerance * jnp.abs(objective) < self.level
        return Plateau(jnp.where(fell, objective, self.level), jnp.where(fell, 0, self.trials + 1))
