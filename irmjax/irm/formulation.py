"""What the Inexact Restoration loop asks of a formulation."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Bool, Float

from irmjax.numerics.arrays import Scalar
from irmjax.numerics.cg import Vector
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.problem import Problem
from irmjax.problem.result import Shapes
from irmjax.staging.host import HostModule, xp

# Up to this many unknowns trials are cheap, so the defaults spend more of them.
MANY_UNKNOWNS = 3000

Residual = Float[Array, " constraints"]


class Restored(NamedTuple):
    """The restored point z and C(z).

    ‖C‖ is the length of `weight` · C, in the objective's units. ε₁ is relative to `size`.
    """

    point: Any
    constraint: Residual
    weight: Residual
    size: Scalar


class Cauchy(NamedTuple):
    """‖r_tan‖, infinite if its projection failed, and whatever step 4 builds on."""

    norm: Scalar
    data: Any


class Trial(NamedTuple):
    """The point v of step 4, with its x and y, and the fall in L that it promises."""

    point: Any
    x: Vector
    y: Vector
    predicted: Scalar
    data: Any


class TangentSet(abc.ABC):
    """π at one restored point. Where `needed` is false a result is unused and may be skipped."""

    @abc.abstractmethod
    def cauchy_direction(self, eta: Scalar, needed: Bool[Array, ""]) -> Cauchy:
        """Step 3."""

    @abc.abstractmethod
    def optimise(self, cauchy: Cauchy, enough: Scalar, needed: Bool[Array, ""]) -> Trial:
        """Step 4, which may end once L has fallen by `enough`."""

    def variables(self, model: Bilevel, cauchy: Cauchy) -> dict[str, Any]:
        """The entries that the formulation's `iterate_shapes` add to the history."""
        return {}


class Formulation(HostModule):
    """The constraint C, the restoration, and the tangent set."""

    loosest_gap: ClassVar[float]
    # The arguments of `IRM` that have no effect with it.
    ignores: ClassVar[tuple[str, ...]] = ()

    def check(self, problem: Problem) -> None:
        """Refuse a problem that this formulation cannot take."""

    @abc.abstractmethod
    def resolved(self, problem: Problem) -> "Formulation":
        """With values for the arguments that were left to the problem."""

    @abc.abstractmethod
    def n_constraints(self, model: Bilevel, at: Assigned) -> int: ...

    @abc.abstractmethod
    def restore(self, model: Bilevel, at: Assigned) -> Restored:
        """Step 2, given the equilibrium."""

    @abc.abstractmethod
    def tangent_set(
        self,
        model: Bilevel,
        at: Assigned,
        z: Restored,
        multipliers: Residual,
        radius: Scalar,
        memory: Any,
    ) -> TangentSet: ...

    @abc.abstractmethod
    def evaluate(self, model: Bilevel, trial: Trial, tried: Assigned) -> tuple[Scalar, Residual]:
        """F and C at a trial, given the equilibrium of its x."""

    @abc.abstractmethod
    def multipliers(self, model: Bilevel, at: Assigned, trial: Trial | None) -> Residual:
        """Step 5, given the equilibrium of the trial's x; without a trial, a first estimate."""

    def iterate_shapes(self, problem: Problem) -> Shapes:
        return {}

    def blank_memory(self, size: int) -> Any:
        """What the formulation carries from trial to trial, before the first. x has this `size`."""
        return None

    def no_secants(self, size: int) -> Float[Array, "secants size"]:
        """Zeros in the shape of step 4's, so that the search for descent can share its stage."""
        return xp.zeros((0, size))

    def learn(self, memory: Any, at: Assigned, tried: Assigned) -> Any:
        """Update the memory after a trial, accepted or not."""
        return memory
