"""The interface of the methods that solve a problem."""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from irmjax.errors import InputError
from irmjax.numerics.arrays import Scalar, replaced
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, blank_result
from irmjax.status import Status


class State(eqx.Module):
    """A run in progress: the best result so far, the current unknowns, and the method's own data."""

    result: Adjustment
    iterate: Vector
    inner: Any

    @property
    def running(self) -> Array:
        return self.result.status == Status.RUNNING

    def with_status(self, status: Array | Status) -> "State":
        return replaced(self, result=replaced(self.result, status=jnp.int32(status)))


class Method(eqx.Module):
    """A way to solve a `Problem`. `init` and `step` are pure, so they run under `jit` and `vmap`."""

    if TYPE_CHECKING:  # each method has its own field of this name

        @property
        def max_iterations(self) -> int: ...

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this method cannot take."""

    def init(self, problem: Problem, start: Any, so_far: Adjustment | None = None) -> State:
        """The state at `start`, moved inside the limits; `so_far` continues an earlier run."""
        self.check(problem)
        model = Bilevel(problem)
        x = model.point(jnp.clip(problem.vector(start), problem.lower, problem.upper))
        x = model.moved(x, jnp.zeros_like(x))
        if so_far is None:
            so_far = blank_result(problem, model.unknowns(x), self.max_iterations)
        return self.begin(model, x, so_far)

    def step(self, problem: Problem, state: State) -> State:
        """Advance by one assignment."""
        return self.advance(Bilevel(problem), state)

    @abc.abstractmethod
    def begin(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        """The state at a feasible x."""

    @abc.abstractmethod
    def advance(self, model: Bilevel, state: State) -> State: ...

    @abc.abstractmethod
    def reassess(self, model: Bilevel, state: State) -> State:
        """Go on from the same iterate, but assign it again first: the model has changed."""

    @abc.abstractmethod
    def stop(self, model: Bilevel, state: State, status: Array) -> State:
        """Ask a run to end with this status. It may need a step or two to do so."""


def as_method(given: Any) -> Method:
    """The argument, if it is a method; or else an error that says how to make one of it."""
    if isinstance(given, Method):
        return given
    name = getattr(given, "__name__", type(given).__name__)
    if name in ("Paper", "Reduced"):
        hint = f"{name} is a formulation: pass IRM({name}())"
    elif name in ("Wardrop", "Logit"):
        hint = f"{name} is an equilibrium: pass it to Problem(..., equilibrium=)"
    elif hasattr(given, "update") and hasattr(given, "init"):
        hint = "wrap an Optax transformation as Optax(transformation)"
    elif callable(given):
        hint = f"call it, as in {name}()"
    else:
        hint = f"got {given!r:.60}; choose from IRM(), Spiess(), adam(), lbfgs() and Optax(…)"
    raise InputError(f"this is not a method: {hint}")


class Plateau(eqx.Module):
    """Counts the trials since the objective last fell by more than its tolerance."""

    level: Scalar
    trials: Int[Array, ""]

    @classmethod
    def fresh(cls) -> "Plateau":
        return cls(jnp.array(jnp.inf, float), jnp.int32(0))

    def after(self, objective: Scalar, tolerance: Scalar) -> "Plateau":
        fell = self.level - objective > tolerance
        return Plateau(jnp.where(fell, objective, self.level), jnp.where(fell, 0, self.trials + 1))
