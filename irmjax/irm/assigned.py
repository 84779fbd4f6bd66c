"""The lower level solved and linearised at one x. It is the costly part of every step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.numerics.arrays import Scalar, first_status
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.status import Status

_GRADIENT_TOLERANCE = 1e-9


class Request(NamedTuple):
    """Where to assign, the y expected there, and the relative gap to reach."""

    x: Vector
    y: Vector
    gap: Scalar


class Assigned(NamedTuple):
    """y = y*(x), with F there.

    Attributes:
        by_y: ∂F/∂y; `pulled_back` is Jᵀ times that.
        gradient: of F(x, y*(x)).
        jump: how Jᵀ differs from the previous point's, on that point's ∂F/∂y. A kink between
            the two shows here.
        status: CONVERGED, or why this point cannot be used.
    """

    x: Vector
    y: Vector
    equilibrium: Equilibrium
    linearisation: Any
    objective: Scalar
    by_y: Vector
    pulled_back: Vector
    gradient: Vector
    jump: Vector
    status: Int[Array, ""]

    @property
    def usable(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED


def unassigned(model: Bilevel, x: Vector) -> Assigned:
    """Zeros in the shapes of an assignment at x."""
    cold = model.unsolved()
    data = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: model.linearise(x, cold).data))
    y, zeros = model.response(cold), jnp.zeros_like(x)
    return Assigned(x, y, cold, data, jnp.zeros(()), 0 * y, zeros, zeros, zeros, cold.status)


def assign_at(model: Bilevel, request: Request, previous: Assigned) -> Assigned:
    x = request.x
    solved = model.assign(x, model.expecting(previous.equilibrium, request.y), request.gap)
    y, linearisation = model.response(solved), model.linearise(x, solved)
    objective, (by_x, by_y) = jax.value_and_grad(model.F, (0, 1))(x, y)
    jacobian = model.jacobian(x, solved, linearisation.data, _GRADIENT_TOLERANCE)
    now, before = jax.lax.map(jacobian.pull, jnp.stack([by_y, previous.by_y]))
    gradient = jnp.where(model.lower < model.upper, by_x + now, 0)
    status = first_status(
        (solved.status == Status.MAX_ITERATIONS, Status.ASSIGNMENT_FAILED),
        (~solved.converged, solved.status),
        (linearisation.status != Status.CONVERGED, linearisation.status),
        (~jnp.isfinite(objective + gradient.sum()), Status.INVALID_VALUE),
        (~model.is_feasible(x), Status.PROJECTION_FAILED),
        (True, Status.CONVERGED),
    )
    derivatives = by_y, now, gradient, before - previous.pulled_back
    return Assigned(x, y, solved, linearisation.data, objective, *derivatives, status)
