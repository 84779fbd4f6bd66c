"""The derivative of an adjustment, from its optimality conditions rather than from its iterations."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.numerics import derivatives
from irmjax.numerics.arrays import Scalar, frozen, ratio, replaced
from irmjax.numerics.cg import Vector, conjugate_gradients
from irmjax.numerics.grouping import noise
from irmjax.numerics.region import Region
from irmjax.problem.bilevel import Bilevel, value_near
from irmjax.problem.result import Adjustment, unknowns_of
from irmjax.problem.unknowns import flat
from irmjax.status import Status

_TOLERANCE, _LARGEST_RESIDUAL, _MAX_CG_STEPS = 1e-11, 1e-6, 3000
_ON_A_KINK = (
    "adjust has no derivative under an equilibrium with kinks, such as Wardrop's: the answer "
    "tends to lie on one. Use Problem(..., equilibrium=Logit(network, prior, scale))"
)

# The free unknowns' step from the answer, in spreads, and the constraints' multipliers.
PrimalDual = tuple[Vector, Vector]


def with_derivative(model: Bilevel, run: Callable[[], Adjustment]) -> Adjustment:
    """`run()`, differentiable in whatever the problem holds or its functions close over."""
    if not model.smooth:
        return derivatives.no_derivative(
            eqx.filter_closure_convert(run), NotImplementedError, _ON_A_KINK
        )()
    # Closure conversion brings out every traced value that the run reads, to be frozen.
    result = frozen(eqx.filter_closure_convert(run))()
    solved = Equilibrium(result.flow, result.cost, result.pair_time, result.relative_gap)
    solved = replaced(solved, split=result.split)
    x = _minimiser(model, frozen(model.point(unknowns_of(result))), solved, result)
    solved = model.response.assignment(x).differentiable(solved)
    objective = model.reported(model.F(x, model.response.y(solved)))
    # A run that found no point at all keeps its infinite objective.
    objective = jnp.where(jnp.isinf(result.objective), jnp.inf, objective)
    return model.answer_at(result, x, solved, objective)


def _minimiser(model: Bilevel, found: Vector, solved: Equilibrium, result: Adjustment) -> Vector:
    """`found`, as the root of the gradient of F(x, y*(x)) + νᵀ misses(x), with its bounds held."""
    feasible = model.feasible
    at_lower, at_upper = frozen(feasible).region(found).touches(jnp.zeros_like(found))
    held, scale = at_lower | at_upper, frozen(feasible.scale)
    bound = jnp.where(at_lower, feasible.lower, jnp.where(at_upper, feasible.upper, 0))

    def point(step: Vector) -> Vector:
        # A held unknown keeps its value but takes the derivative of its bound.
        return found + jnp.where(held, bound - frozen(bound), scale * step)

    def misses(step: Vector) -> Vector:
        x = point(step)
        if result.multipliers is None:
            return feasible.misses(x)
        # A constraint on traffic binds where it has a multiplier.
        y = model.response.y(model.response.assignment(x).differentiable(solved))
        (values, lower, upper, _), force = model.F.limited(x, y), flat(result.multipliers)
        limit = jnp.where(force > 0, upper, jnp.where(force < 0, lower, values))
        return jnp.concatenate([feasible.misses(x), values - limit])

    def lagrangian(pair: PrimalDual) -> Scalar:
        step, multipliers = pair
        return value_near(model.F, model.response, point(step), solved) + multipliers @ misses(step)

    zeros = jnp.zeros_like(found)
    scaling = frozen(model).evaluate(found, frozen(model.response.y(solved))).scaling
    inverse = jnp.where(held, 0, 1 / scaling.metric)
    region, multipliers = Region(zeros, zeros), jnp.zeros(0)
    if feasible.constraints is not None or result.multipliers is not None:
        rows = frozen(jax.linearize(misses, zeros)[1])
        region = Region(zeros, zeros, lambda step: rows(step))
        gradient = frozen(jax.grad(lagrangian)((zeros, frozen(0 * misses(zeros))))[0])
        multipliers = -region.solve_gram(rows(inverse * gradient), inverse)

    known, unravel = ravel_pytree((zeros, multipliers))

    def solve(matrix: Callable[[Vector], Vector], target: Vector) -> Vector:
        def kkt_matrix(pair: PrimalDual) -> PrimalDual:
            return unravel(matrix(ravel_pytree(pair)[0]))

        found, solved = _solve_kkt(kkt_matrix, unravel(target), region, inverse)
        return jnp.where(
            solved & (result.status == Status.CONVERGED), ravel_pytree(found)[0], jnp.nan
        )

    # The conditions' derivative is a Hessian.
    answer = derivatives.root(
        jax.grad(lambda vector: lagrangian(unravel(vector))),
        known,
        lambda matrix, target: jax.lax.custom_linear_solve(matrix, target, solve, symmetric=True),
    )
    return point(unravel(answer)[0])


def _solve_kkt(
    matrix: Callable[[PrimalDual], PrimalDual], target: PrimalDual, region: Region, inverse: Vector
) -> tuple[PrimalDual, Array]:
    """Solve [H Aᵀ; A 0] by conjugate gradients where A vanishes. Also whether H is definite there."""
    root, no_multipliers = jnp.sqrt(inverse), jnp.zeros_like(target[1])

    def hessian(step: Vector) -> Vector:
        return matrix((step, no_multipliers))[0]

    def along(gradient: Vector) -> Vector:
        return root * region.unforced(gradient, inverse)

    def product(w: Vector) -> Vector:
        # Rounding leaves a little of w outside the subspace. There the operator is the identity.
        inside = along(ratio(w, root))
        return along(hessian(root * inside)) + w - inside

    def solve(right: Vector) -> tuple[Vector, Array]:
        w = conjugate_gradients(
            product, right, jnp.ones_like(root), _TOLERANCE, _MAX_CG_STEPS
        ).solution
        residual = jnp.abs(product(w) - right).max()
        return root * w, residual <= _LARGEST_RESIDUAL * jnp.abs(right).max()

    first = jnp.zeros_like(root)
    if region.rows is not None:
        first = inverse * region.columns(region.solve_gram(target[1], inverse))
    # Where the minimum is not unique, a random right side has no solution, which exposes that.
    rights = jnp.stack([along(target[0] - hessian(first)), along(noise(len(root)))])
    steps, solved = jax.lax.map(solve, rights)
    step, multipliers = first + steps[0], no_multipliers
    if region.rows is not None:
        multipliers = region.solve_gram(region.rows(inverse * (target[0] - hessian(step))), inverse)
    return (step, multipliers), solved.all()
