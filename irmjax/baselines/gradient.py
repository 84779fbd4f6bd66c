"""Optax optimisers on the implicit gradient."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from irmjax.baselines.descent import Descent, Move
from irmjax.equilibrium.assign import differentiable
from irmjax.equilibrium.solver import Equilibrium, solve
from irmjax.network.demand import Cells
from irmjax.numerics.arrays import Scalar, floats, frozen
from irmjax.problem.method import MAX_ROUNDS
from irmjax.problem.problem import Problem


class Optax(Descent):
    """Any Optax transformation, on demand measured in spreads of the prior and kept in its limits.

    Line searches get the objective, and the assignments they make are counted.
    """

    optimiser: optax.GradientTransformation = eqx.field(static=True)
    max_iterations: int = eqx.field(default=200, static=True)
    gap: Scalar = eqx.field(default=1e-9, converter=floats)

    def blank_memory(self, problem: Problem, start: Cells) -> Any:
        return jax.tree.map(
            lambda x: jnp.asarray(x, jnp.result_type(x)), self.optimiser.init(start / problem.scale)
        )

    def move(self, problem: Problem, demand: Cells, equilibrium: Equilibrium, memory: Any) -> Move:
        scale, lower, upper = problem.scale, problem.lower, problem.upper

        def objective(trips: Cells, solved: Equilibrium) -> Scalar:
            solved = differentiable(problem.network, problem.prior.with_trips(trips), solved)
            return problem.value(trips, solved.flow, solved.pair_time)

        def value_at(scaled: Cells) -> Scalar:
            trips = scale * scaled
            trips = jnp.where(trips < lower, lower, jnp.where(trips > upper, upper, trips))
            nearby = problem.prior.with_trips(frozen(trips))
            return objective(
                trips, solve(problem.network, nearby, equilibrium, self.gap, MAX_ROUNDS)
            )

        value, gradient = jax.value_and_grad(objective)(demand, equilibrium)
        held = jnp.where(gradient > 0, demand <= lower, demand >= upper)
        free = jnp.where(held, 0, scale * gradient)
        update, memory = optax.with_extra_args_support(self.optimiser).update(
            free, memory, demand / scale, value=value, grad=free, value_fn=value_at
        )
        searches = optax.tree.get(memory, "num_linesearch_steps", default=0)
        return Move(jnp.clip(demand + scale * update, lower, upper), gradient, searches, memory)


@functools.cache
def adam(max_iterations: int = 200, learning_rate: float = 0.1) -> Optax:
    """Adam, with a step in spreads of the prior that decays to nothing over the run."""
    schedule = optax.cosine_decay_schedule(learning_rate, max(max_iterations, 1))
    return Optax(optax.adam(schedule), max_iterations)


@functools.cache
def lbfgs(max_iterations: int = 200) -> Optax:
    """L-BFGS with a backtracking line search."""
    search = optax.scale_by_backtracking_linesearch(10, decrease_factor=0.4, increase_factor=2.5)
    return Optax(optax.lbfgs(memory_size=20, linesearch=search), max_iterations)
