"""What the Inexact Restoration loop asks of a formulation."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from irmjax.equilibrium.solver import Equilibrium
from irmjax.network.demand import Cells
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar
from irmjax.problem.problem import Problem

# Up to this size trials are cheap, so the defaults spend more of them.
FEW_CELLS = 3000

Residual = Float[Array, " constraints"]
# A point s is any pytree with a `demand` attribute.
Point = Any


class Restored(eqx.Module):
    """The restored point z, F(z), C(z), and what describes the tangent set there.

    It is not `complete` if that description ran out of room.
    """

    point: Point
    objective: Scalar
    constraint: Residual
    tangent: Any
    complete: Bool[Array, ""]


class Trial(eqx.Module):
    """The outcome of steps 3 and 4.

    `predicted` is the fall in F that the tangent model promises. `sound` is false if a projection
    that the trial rests on did not converge; `tangent_norm` is infinite if step 3's did not.
    """

    point: Point
    predicted: Scalar
    tangent_norm: Scalar
    sound: Bool[Array, ""]
    memory: Any


class Formulation(eqx.Module):
    """The constraint C, the restoration, and minimisation over the tangent set."""

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this formulation cannot take."""

    def restart_limit(self, problem: Problem) -> int:
        """How often to begin again nearby after stopping at a kink."""
        return 0

    def eased_network(self, problem: Problem, ease: Scalar) -> Network:
        """The network to restore on; `ease` falls from one to zero over the first iterations."""
        return problem.network

    def eased_at(self, problem: Problem, equilibrium: Equilibrium) -> Bool[Array, ""]:
        """Whether easing changes any link cost at these flows."""
        return jnp.array(False)

    @abc.abstractmethod
    def blank_memory(self, problem: Problem) -> Any:
        """What the formulation carries from trial to trial, before the first."""

    @abc.abstractmethod
    def restore(
        self,
        problem: Problem,
        network: Network,
        demand: Cells,
        equilibrium: Equilibrium,
        last: Restored | None,
    ) -> Restored:
        """Step 2, given the equilibrium of `demand` on `network` and the last restored point."""

    @abc.abstractmethod
    def evaluate(
        self, problem: Problem, point: Point, restored: Restored
    ) -> tuple[Scalar, Residual]:
        """F and C at a point, given the restoration of its demand."""

    @abc.abstractmethod
    def norm(self, problem: Problem, constraint: Residual, restored: Restored) -> Scalar:
        """‖C‖, in units that make its parts comparable."""

    @abc.abstractmethod
    def trial_multipliers(self, restored: Restored, memory: Any) -> Residual:
        """Step 5, given the restoration of the trial's demand."""

    def learn(self, memory: Any, current: Restored, tried: Restored, compare: Array) -> Any:
        """Update the memory after a trial, accepted or not; if `compare` is false, forget."""
        return memory

    @abc.abstractmethod
    def optimise(
        self,
        problem: Problem,
        restored: Restored,
        multipliers: Residual,
        memory: Any,
        radius: Scalar,
        constants: "StepConstants",
        needed: Bool[Array, ""],
    ) -> Trial:
        """Steps 3 and 4. Where `needed` is false the trial is unused and may be skipped."""


class StepConstants(eqx.Module):
    """η, τ₁ and τ₂ of steps 3 and 4, and the objective's unit, by which η is divided."""

    eta: Scalar
    tau1: Scalar
    tau2: Scalar
    unit: Scalar
