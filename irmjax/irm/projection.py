"""Projection on the intersection of a subspace and a box, by JAXopt's BoxOSQP."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.numerics.arrays import Scalar
from irmjax.numerics.cg import Vector

import os
class Projection(NamedTuple):
    point: Vector
    bound_multipliers: Vector
    converged: Bool[Array, ""]
    its: Array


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
) -> Projection:
    """The point nearest `target` in the subspace with low ≤ point ≤ high, a box that holds zero.

    The QP's variable lives in the subspace, and its constraint matrix A is the embedding in the
    whole space, whose transpose is the orthogonal projector `onto_subspace`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt announces its retirement
        import jaxopt

    @jax.custom_vjp
    def embed(x: Vector) -> Vector:
        return x

    embed.defvjp(lambda x: (x, None), lambda _, y: (onto_subspace(y),))

    solver = jaxopt.BoxOSQP(
        matvec_Q=lambda _, x: x,
        matvec_A=lambda _, x: embed(x),
        tol=tolerance,
        maxiter=max_steps,
        rho_start=float(os.environ.get("RHO",1.0)),
        rho_min=float(os.environ.get("RMIN",0.1)),
        rho_max=float(os.environ.get("RMAX",1e4)),
        momentum=float(os.environ.get("MOM",1.6)),
        stepsize_updates_frequency=int(os.environ.get("RF",10)),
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
    objective, box = (None, -inside / size), (low / size, high / size)
    solution, state = solver.run(solver.init_params(inside / size, objective, None, box), objective, None, box)
    return Projection(size * solution.primal[1], size * solution.dual_eq, state.error <= tolerance, state.iter_num)
