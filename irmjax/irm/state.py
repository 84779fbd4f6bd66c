"""What the loop carries from one trial to the next."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.solver import Equilibrium
from irmjax.irm.formulation import Residual, Restored, Trial
from irmjax.numerics.arrays import Scalar
from irmjax.problem.method import Plateau


class Iterate(NamedTuple):
    """zᵏ with its equilibrium; μᵏ; and L(sᵏ, μᵏ) and ‖C(sᵏ)‖."""

    restored: Restored
    equilibrium: Equilibrium
    multipliers: Residual
    lagrangian: Scalar
    constraint_norm: Scalar


class Loop(NamedTuple):
    current: Iterate
    trial: Trial
    theta: Scalar
    least_theta: Scalar
    radius: Scalar
    unit: Scalar  # of the objective; zero before the first assignment
    plateau: Plateau
    trials: Int[Array, ""]
    rejections: Int[Array, ""]
    ease: Scalar
    # The next step only restores the current demand again: at the start, after easing has
    # changed, and before ending with the status `ending`.
    refresh: Bool[Array, ""]
    ending: Int[Array, ""]
    restarts: Int[Array, ""]
