"""Projection on the intersection of a subspace and a box, by JAXopt's BoxOSQP."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from irmjax.numerics.arrays import Scalar
from irmjax.numerics.cg import Vector
from irmjax.numerics.pivoting import bound_multipliers


class Projection(NamedTuple):
    point: Vector
    bound_multipliers: Vector
    converged: Bool[Array, ""]


class _ScalarSystem:
    """BoxOSQP's linear system. On the subspace Q and AᵀA are the identity, so it is a division."""

    def init_state(self, x: Any, Q: Any, A: Any, sigma: float, rho: Scalar) -> tuple[Any, Any]:
        return sigma, rho

    def update_stepsize(self, state: tuple[Any, Any], rho: Scalar) -> tuple[Any, Any]:
        return state[0], rho

    def run(self, b: Vector, osqp_state: Any) -> tuple[Vector, Any]:
        sigma, rho = osqp_state.solver_state
        return b / (1 + sigma + rho), osqp_state.solver_state


def project(
    onto_subspace: Callable[[Vector], Vector],
    target: Vector,
    low: Vector,
    high: Vector,
    tolerance: float,
    max_steps: int,
    projector: Float[Array, "n n"] | None = None,
) -> Projection:
    """The point nearest `target` in the subspace with low ≤ point ≤ high, a box that holds zero.

    The QP's variable lives in the subspace, and its constraint matrix A is the embedding in the
    whole space, whose transpose is the orthogonal projector `onto_subspace`. Given that
    projector as a matrix too, pivoting supplies BoxOSQP's starting point.

    The point lies in the subspace, and in the box to within the tolerance.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt announces its retirement
        import jaxopt  # here, since only the paper formulation needs it

    @jax.custom_vjp
    def embed(x: Vector) -> Vector:
        return x

    embed.defvjp(lambda x: (x, None), lambda _, y: (onto_subspace(y),))

    solver = jaxopt.BoxOSQP(
        matvec_Q=lambda _, x: x,
        matvec_A=lambda _, x: embed(x),
        tol=tolerance,
        maxiter=max_steps,
        rho_start=5.0,
        rho_min=2.0,
        rho_max=50.0,
        termination_check_frequency=1,
        check_primal_dual_infeasability=False,
        implicit_diff=False,
        unroll=False,
    )
    solver._eq_qp_solve_impl = _ScalarSystem()

    # BoxOSQP's tolerance is absolute, so solve at unit size; but do not magnify rounding errors.
    inside = onto_subspace(target)
    size = jnp.maximum(jnp.abs(inside), 1e-3 * jnp.abs(target)).max()
    size = jnp.where(size > 0, size, 1)
    inside, box = inside / size, (low / size, high / size)
    dual = jnp.zeros_like(inside)
    if projector is not None:
        dual = bound_multipliers(projector, inside, *box, 0.1 * tolerance)
    guess = inside if projector is None else inside - onto_subspace(dual)
    start = solver.init_params(guess, (None, -inside), None, box)._replace(dual_eq=dual)
    solution, state = solver.run(start, (None, -inside), None, box)
    return Projection(size * solution.primal[0], size * solution.dual_eq, state.error <= tolerance)
