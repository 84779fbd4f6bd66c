"""The paper's formulation: steps 2 to 5 on s = (d, X, α, β)."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.solver import Equilibrium
from irmjax.errors import InputError
from irmjax.irm.formulation import Formulation, Residual, Restored, StepConstants, Trial
from irmjax.irm.kkt import C, F, Point, lagrangian, restored_point
from irmjax.irm.projection import project
from irmjax.irm.tangent import DENSE_VARIABLES, tangent_space, units
from irmjax.network.demand import Cells
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, floats, ratio
from irmjax.numerics.cg import Vector
from irmjax.problem.problem import Problem

# The tangent space holds a links-by-links and a nodes-by-nodes block for every cell.
_MAX_BLOCK_ENTRIES = 30_000_000
# Step 4 ends when a projection adds less than this share to the fall in L so far.
_WORTHWHILE = 1e-3


class _Descent(NamedTuple):
    """Step 4's iterate as a scaled offset from z, with L, ∇L and the next gradient step's length."""

    offset: Vector
    value: Scalar
    gradient: Vector
    search: Vector
    length: Scalar
    steps: Int[Array, ""]
    going: Bool[Array, ""]
    tangent_norm: Scalar
    bound_forces: Vector


class Paper(Formulation):
    """The formulation as published, for networks up to about the size of Sioux Falls.

    Args:
        release: where X and β are both this near zero, relative to their scale, they count as
            zero, so that a leftover of either cannot pin the tangent set. Zero switches this off.
        inner_steps: the most projections (12) in step 4. The default is 10, or 40 above 600
            variables.
        projection_tolerance: BoxOSQP's, relative to the vector projected. The default is 1e-6,
            or 1e-2 above 600 variables.
        projection_steps: BoxOSQP's iteration limit.
    """

    release: Scalar = eqx.field(default=3e-3, converter=floats)
    inner_steps: int | None = eqx.field(default=None, static=True)
    projection_tolerance: float | None = eqx.field(default=None, static=True)
    projection_steps: int = eqx.field(default=500, static=True)

    def check(self, problem: Problem) -> None:
        cells, links = problem.prior.n_cells, problem.network.n_links
        if not fits_paper_formulation(problem):
            raise InputError(
                f"the problem is too large for the paper formulation: {cells:,} pairs on "
                f"{links:,} links make {cells * links:,} flow variables, and pairs × (links² + "
                f"nodes²) may be at most {_MAX_BLOCK_ENTRIES:,}. Use the reduced formulation"
            )

    def blank_memory(self, problem: Problem) -> Residual:
        """The memory is the next trial's multipliers."""
        network = problem.network
        return jnp.zeros(problem.prior.n_cells * (2 * network.n_links + network.graph.n_nodes))

    def restore(
        self,
        problem: Problem,
        network: Network,
        demand: Cells,
        equilibrium: Equilibrium,
        last: Restored | None,
    ) -> Restored:
        z = restored_point(problem, demand, equilibrium)
        return Restored(z, F(problem, z), C(problem, z), None, jnp.array(True))

    def evaluate(
        self, problem: Problem, point: Point, restored: Restored
    ) -> tuple[Scalar, Residual]:
        return F(problem, point), C(problem, point)

    def norm(self, problem: Problem, constraint: Residual, restored: Restored) -> Scalar:
        z = restored.point
        flow, cost = units(problem, z)
        scales = [(cost, z.X), (flow, z.alpha), (flow * cost, z.X)]
        unit = jnp.concatenate([jnp.broadcast_to(u, like.shape).ravel() for u, like in scales])
        return jnp.sqrt(jnp.mean((constraint / unit) ** 2))

    def trial_multipliers(self, restored: Restored, memory: Residual) -> Residual:
        return memory

    def optimise(
        self,
        problem: Problem,
        restored: Restored,
        multipliers: Residual,
        memory: Residual,
        radius: Scalar,
        constants: StepConstants,
        needed: Array,
    ) -> Trial:
        z: Point = restored.point
        centre, unravel = ravel_pytree(z)
        dense = len(centre) <= DENSE_VARIABLES
        tolerance = self.projection_tolerance or (1e-6 if dense else 1e-2)
        space = tangent_space(problem, z, self.release * jnp.minimum(radius, 1), dense)
        free = jnp.full_like(z.alpha, jnp.inf)
        lower = ravel_pytree(Point(problem.lower, 0 * z.X, -free, 0 * z.X))[0]
        upper = ravel_pytree(Point(problem.upper, z.X + jnp.inf, free, z.X + jnp.inf))[0]
        low, high = ratio(lower - centre, space.scale), ratio(upper - centre, space.scale)

        def point_at(offset: Vector) -> Point:
            return unravel(centre + space.scale * offset)

        def value_at(offset: Vector) -> Scalar:
            return lagrangian(problem, point_at(offset), multipliers)

        start_value, start_gradient = jax.value_and_grad(value_at)(jnp.zeros_like(centre))
        # Long gradient steps meet many bounds, which slows BoxOSQP. ‖r_tan‖ / η only grows as η
        # shrinks, so scaling the norm back up errs on the safe side.
        eta = constants.eta / constants.unit
        shortening = jnp.maximum(
            1, eta * jnp.abs(space.project(start_gradient)).max() / jnp.clip(radius, 0.01, 1)
        )
        sufficient = start_value - constants.unit * jnp.minimum(
            constants.tau1 * radius, constants.tau2
        )

        def descend(state: _Descent) -> _Descent:
            """The first pass is step 3, which has no trust region; the others are (12)."""
            cauchy = state.steps == 0
            reach = jnp.where(cauchy, jnp.inf, radius)
            box = (
                jnp.minimum(jnp.maximum(low, -reach) - state.offset, 0),
                jnp.maximum(jnp.minimum(high, reach) - state.offset, 0),
            )
            found = project(
                space.project,
                state.length * state.search,
                *box,
                tolerance,
                self.projection_steps,
                space.projector,
            )
            size = jnp.abs(found.point).max()
            direction = found.point * jnp.where(cauchy, jnp.minimum(1, ratio(radius, size)), 1)
            fraction = _line_search(
                lambda t: value_at(state.offset + t * direction),
                state.value,
                state.gradient @ direction,
            )
            move = jnp.where(found.converged, fraction * direction, 0)
            value, gradient = jax.value_and_grad(value_at)(state.offset + move)
            # The next search direction is conjugate to this move (Hestenes-Stiefel).
            change, forces = gradient - state.gradient, found.bound_multipliers / state.length
            rise = move @ change
            momentum = jnp.maximum(ratio(space.project(gradient + forces) @ change, rise), 0)
            rounding = 1e-13 * jnp.maximum(jnp.abs(start_value), constants.unit)
            worthwhile = state.value - value > jnp.maximum(
                _WORTHWHILE * (start_value - value), rounding
            )
            return _Descent(
                state.offset + move,
                value,
                gradient,
                momentum * move - gradient,
                3 * state.length * jnp.maximum(fraction, 1e-3),
                state.steps + 1,
                worthwhile
                & (value > sufficient)
                & (state.steps < (self.inner_steps or (10 if dense else 40))),
                jnp.where(
                    cauchy,
                    jnp.where(found.converged, shortening * size, jnp.inf),
                    state.tangent_norm,
                ),
                jnp.where(found.converged, forces, state.bound_forces),
            )

        zeros = jnp.zeros_like(centre)
        start = _Descent(
            zeros,
            start_value,
            start_gradient,
            -start_gradient,
            eta / shortening,
            jnp.int32(0),
            needed,
            jnp.array(jnp.inf),
            zeros,
        )
        final = jax.lax.while_loop(lambda state: state.going, descend, start)
        point = point_at(final.offset)
        point = point._replace(demand=jnp.clip(point.demand, problem.lower, problem.upper))
        by_objective = space.scale * ravel_pytree(jax.grad(lambda s: F(problem, s))(point))[0]
        estimate = -space.multipliers(by_objective + final.bound_forces)
        return Trial(
            point,
            start_value - final.value,
            final.tangent_norm,
            jnp.isfinite(final.tangent_norm),
            estimate,
        )


def fits_paper_formulation(problem: Problem) -> bool:
    block = problem.network.n_links**2 + problem.network.graph.n_nodes**2
    return problem.prior.n_cells * block <= _MAX_BLOCK_ENTRIES


def _line_search(value_at: Callable[[Scalar], Scalar], start: Scalar, slope: Scalar) -> Scalar:
    """A fraction in [0, 1] that lowers the value enough, by quadratic interpolation."""

    def shorten(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, tries = state
        change = value_at(t) - start
        done = change <= jnp.where(tries == 0, 0.49, 0.1) * t * slope
        best = -slope * t**2 / (2 * (change - slope * t))
        return jnp.where(done, t, jnp.where(best > 1e-3 * t, best, 1e-3 * t)), done, tries + 1

    initial = jnp.ones(()), ~(slope < 0), jnp.int32(0)
    t, done, _ = jax.lax.while_loop(lambda state: ~state[1] & (state[2] < 6), shorten, initial)
    return jnp.where(done & (slope < 0), t, 0)
