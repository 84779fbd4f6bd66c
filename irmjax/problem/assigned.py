"""The lower level solved and linearised at one x. It is the costly part of every step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import MAX_ROUNDS, Equilibrium
from irmjax.numerics.arrays import Scalar, first_status, replaced
from irmjax.numerics.cg import Vector
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.objective import Scaling, evaluate
from irmjax.problem.response import Inputs, Response
from irmjax.staging.host import fetched, is_on_host, placed, xp
from irmjax.staging.stages import compiled, dry_run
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
        by_x, by_y: ∂F/∂x and ∂F/∂y; `pulled_back` is Jᵀ times the latter.
        diagonal_y: roughly the diagonal of ∂²F/∂y².
        by_inputs: the gradient through y by the trips and the link costs. It stays on the device.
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
    scaling: Scaling
    by_x: Vector
    by_y: Vector
    diagonal_y: Vector
    by_inputs: Inputs
    pulled_back: Vector
    gradient: Vector
    jump: Vector
    status: Int[Array, ""]

    @property
    def usable(self) -> Bool[Array, ""]:
        return self.status == Status.CONVERGED

    @property
    def has_value(self) -> Bool[Array, ""]:
        """Whether it is usable by those who need no Hessian."""
        return self.usable | (self.status == Status.NO_SECOND_DERIVATIVE)


def unassigned(model: Bilevel, x: Vector) -> Assigned:
    """A cold start at x, with zeros for all that is not known yet."""
    assignment = model.response.assignment(x)

    def from_cold() -> Assigned:
        solved = assignment.solve(assignment.unsolved(), xp.zeros(()), xp.int32(0))
        return _linearised(model, x, assignment, solved, None)

    blank, cold = dry_run(from_cold), _with_fetched_figures(assignment.unsolved())
    solved_only = "split", "proportional", "route_sums"
    cold = replaced(cold, **{name: getattr(blank.equilibrium, name) for name in solved_only})
    y = fetched(_y(model.response, cold))
    return blank._replace(x=x, y=y, equilibrium=cold, status=cold.status)


def assign_at(model: Bilevel, request: Request, previous: Assigned) -> Assigned:
    x = fetched(placed(request.x)) if is_on_host() else request.x  # several stages read it
    assignment = model.response.assignment(x)
    start = model.response.expecting(previous.equilibrium, request.y)
    solved = assignment.solve(start, request.gap, xp.int32(MAX_ROUNDS))
    return _linearised(model, x, assignment, solved, previous)


def linearised_at(model: Bilevel, x: Vector, solved: Equilibrium) -> Assigned:
    """For an equilibrium that was found at x already."""
    return _linearised(model, x, model.response.assignment(x), solved, None)


def _linearised(
    model: Bilevel,
    x: Vector,
    assignment: Assignment,
    solved: Equilibrium,
    previous: Assigned | None,
) -> Assigned:
    # These stages queue up on the device, and only then does the host wait for their results.
    data, linearisation_status = assignment.linearise(solved)
    y = _y(model.response, solved)
    found = evaluate(model.F, model.feasible, x, y)
    earlier = found.by_y if previous is None else previous.by_y
    pulled, by_inputs = _pulled_back(model.response, x, solved, data, found.by_y, earlier)
    (now, before), y, found, linearisation_status = fetched(
        (pulled, y, found, linearisation_status)
    )

    value, by_x, by_y, diagonal_y, has_finite_hessian, scaling = found
    solved = _with_fetched_figures(solved)
    gradient = xp.where(model.feasible.lower < model.feasible.upper, by_x + now, 0)
    status = first_status(
        (solved.status == Status.MAX_ITERATIONS, Status.ASSIGNMENT_FAILED),
        (~solved.converged, solved.status),
        (linearisation_status != Status.CONVERGED, linearisation_status),
        (~xp.isfinite(value + gradient.sum()), Status.INVALID_VALUE),
        (~model.feasible.contains(x), Status.PROJECTION_FAILED),
        (~has_finite_hessian, Status.NO_SECOND_DERIVATIVE),
        (True, Status.CONVERGED),
    )
    jump = before - (now if previous is None else previous.pulled_back)
    derivatives = by_x, by_y, diagonal_y, by_inputs, now, gradient, jump
    return Assigned(x, y, solved, data, value, scaling, *derivatives, status)


def _y(response: Response, solved: Equilibrium) -> Vector:
    # Each array that a stage is handed takes time, so it gets only those that it reads.
    bare = replaced(response, inputs=None, incentive=None)
    return _compiled_y(bare, replaced(solved, routes=None, proportional=None))


_compiled_y = compiled(Response.y)


@compiled
def _pulled_back(
    response: Response, x: Vector, solved: Equilibrium, data: Any, *rows: Vector
) -> tuple[Array, Inputs]:
    """Jᵀ times each row; and the first row's gradient by the trips and the link costs."""
    # A gradient is no more exact than its equilibrium.
    jacobian = response.jacobian(
        x, solved, data, jnp.maximum(_GRADIENT_TOLERANCE, solved.relative_gap)
    )
    pulled, (by_trips, by_cost) = jax.lax.map(jacobian.pull_with_inputs, jnp.stack(rows))
    return pulled, (by_trips[0], by_cost[0])


def _with_fetched_figures(solved: Equilibrium) -> Equilibrium:
    """All that the bookkeeping does not read stays on the device."""
    names = "relative_gap", "status"
    return replaced(solved, **fetched({name: getattr(solved, name) for name in names}))
