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

# ADMM's step size. The QP's Hessian is the identity, so it need not range far from one.
_STEP_SIZES = {"rho_start": 5.0, "rho_min": 2.0, "rho_max": 50.0}
# A part in the subspace below this share of the target is mostly rounding error.
_LEAST_SHARE = 1e-3

LinearMap = Callable[[Vector], Vector]


class Projection(NamedTuple):
    point: Vector
    bound_multipliers: Vector
    converged: Bool[Array, ""]


def project(
    onto_subspace: LinearMap,
    target: Vector,
    low: Vector,
    high: Vector,
    tolerance: float,
    max_steps: int,
    projector: Float[Array, "n n"] | None = None,
) -> Projection:
    """The point nearest `target` in the subspace with low ≤ point ≤ high, a box that holds zero.

    Given the orthogonal projector as a matrix too, pivoting supplies BoxOSQP's starting point,
    which as a rule is the answer already. The point lies in the subspace, and in the box to within
    the tolerance.
    """
    inside = onto_subspace(target)
    size = _size(inside, target)
    # BoxOSQP's tolerance is absolute, so solve at unit size.
    inside, box = inside / size, (low / size, high / size)

    guess, dual = inside, jnp.zeros_like(inside)
    if projector is not None:
        dual = bound_multipliers(projector, inside, *box, 0.1 * tolerance)
        guess = inside - onto_subspace(dual)

    solver, data = _solver(onto_subspace, tolerance, max_steps), ((None, -inside), None, box)
    solution, state = solver.run(solver.init_params(guess, *data)._replace(dual_eq=dual), *data)
    return Projection(size * solution.primal[0], size * solution.dual_eq, state.error <= tolerance)


def _size(inside: Vector, target: Vector) -> Scalar:
    size = jnp.maximum(jnp.abs(inside), _LEAST_SHARE * jnp.abs(target)).max()
    return jnp.where(size > 0, size, 1)


def _solver(onto_subspace: LinearMap, tolerance: float, max_steps: int) -> Any:
    """BoxOSQP for min ½ xᵀx + cᵀx with Ax in a box, where A embeds the subspace in the whole space."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt announces its retirement
        import jaxopt  # here, since only the paper formulation needs it

    embed = _embedding(onto_subspace)
    solver = jaxopt.BoxOSQP(
        matvec_Q=lambda _, x: x,
        matvec_A=lambda _, x: embed(x),
        tol=tolerance,
        maxiter=max_steps,
        termination_check_frequency=1,
        check_primal_dual_infeasability=False,
        implicit_diff=False,
        unroll=False,
        **_STEP_SIZES,
    )
    # The one private name in use, for which JAXopt's version is pinned. Its public solvers would
    # project several times more in every iteration.
    solver._eq_qp_solve_impl = _ScalarSystem()
    return solver


def _embedding(onto_subspace: LinearMap) -> LinearMap:
    """The identity on the subspace, whose transpose is the orthogonal projector.

    This rule is not the derivative of the identity. BoxOSQP finds Aᵀ by reverse mode, so it is the
    way to hand it the transpose.
    """

    @jax.custom_vjp
    def embed(x: Vector) -> Vector:
        return x

    embed.defvjp(lambda x: (x, None), lambda _, y: (onto_subspace(y),))
    return embed


class _ScalarSystem:
    """BoxOSQP's linear system. On the subspace Q and AᵀA are the identity, so it is a division."""

    def init_state(self, x: Any, Q: Any, A: Any, sigma: float, rho: Scalar) -> tuple[Any, Any]:
        return sigma, rho

    def update_stepsize(self, state: tuple[Any, Any], rho: Scalar) -> tuple[Any, Any]:
        return state[0], rho

    def run(self, b: Vector, osqp_state: Any) -> tuple[Vector, Any]:
        sigma, rho = osqp_state.solver_state
        return b / (1 + sigma + rho), osqp_state.solver_state
