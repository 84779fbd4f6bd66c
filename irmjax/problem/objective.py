"""F(x, y) as the methods see it, and its own units, in which every tolerance is measured.

All of those scale with the objective and ignore a constant added to it.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from irmjax.equilibrium.route_sums import order_of_flows
from irmjax.errors import InputError
from irmjax.numerics.arrays import Scalar, ratio
from irmjax.numerics.cg import Vector
from irmjax.numerics.grouping import noise
from irmjax.problem.constraints import end_to_end
from irmjax.problem.feasible import FeasibleSet
from irmjax.problem.problem import Problem
from irmjax.problem.terms import peeled
from irmjax.problem.unknowns import RELATIVE_SPREAD
from irmjax.staging.closures import Traced, traced, vector
from irmjax.staging.host import HostModule, xp
from irmjax.staging.stages import compiled

_FRACTIONS = 1.0, 0.25, 0.02, 1e-3
# Without a prior term, the misfit's curvature is shared out and lightened by this to stand for one.
_LIGHT = 1e-3


class Augmentation(NamedTuple):
    """For each constraint on traffic, its multiplier and the weight of its penalty."""

    multipliers: Vector
    penalty: Vector


class Objective(HostModule):
    """The user's objective less any weight or constant on the whole, so that not even rounding sees those.

    With constraints on traffic, which `limits` evaluates, it is their augmented Lagrangian.
    """

    function: Traced
    limits: Traced | None
    augmentation: Augmentation | None
    declared_curvature: Traced
    sizes: tuple[int, int, int] = eqx.field(static=True)
    reads_pair_time: bool = eqx.field(static=True)
    limit_shapes: tuple[tuple[int, ...], ...] = eqx.field(default=(), static=True)

    def __init__(self, problem: Problem) -> None:
        orders = problem.order, order_of_flows(problem.network), problem.prior.order
        core = peeled(problem.objective)[1]

        def as_given(parts: tuple[Vector, ...]) -> list[Vector]:
            return [order.unsort(part) for order, part in zip(orders, parts, strict=True)]

        def value(*parts: Vector) -> Scalar:
            if (found := jnp.asarray(core(problem.traffic(*as_given(parts))), float)).shape:
                raise InputError(
                    f"the objective must return one number, not an array of shape {found.shape}"
                )
            return found

        def curvature(x: Vector) -> Vector:
            unknowns = problem.order.unsort(x)
            if problem.unknowns is None:
                return problem.order.sort(core.cell_curvature(unknowns))
            return problem.order.sort(0 * x + core.unknown_curvature(problem.values(unknowns)))

        self.sizes = len(orders[0].rank), len(orders[1].rank), len(orders[2].rank)
        self.function = traced(value, *map(vector, self.sizes))
        self.declared_curvature = traced(curvature, vector(self.sizes[0]))
        self.reads_pair_time, self.limits, self.augmentation = self.function.reads(2), None, None
        if problem.traffic_constraints:
            shapes = [*map(vector, self.sizes)]
            self.limits = traced(lambda *parts: problem.limited(*as_given(parts)), *shapes)
            self.reads_pair_time |= self.limits.reads(2)
            found = jax.eval_shape(lambda *parts: problem.limited(*parts), *shapes)
            self.limit_shapes = tuple(own[0].shape for own in found)
            self.augmentation = Augmentation(*np.zeros((2, sum(own[0].size for own in found))))

    def __call__(self, x: Vector, y: Vector) -> Scalar:
        value = self.function(*self._parts(x, y))
        if self.augmentation is None:
            return value
        (values, lower, upper, _), (multipliers, penalty) = self.limited(x, y), self.augmentation
        shifted = values + ratio(multipliers, penalty)
        beyond = xp.maximum(shifted - upper, 0) + xp.minimum(shifted - lower, 0)
        return value + penalty @ beyond**2 / 2

    def limited(self, x: Vector, y: Vector) -> tuple[Vector, ...]:
        """The values of the constraints on traffic, their lower and upper limits and tolerances."""
        assert self.limits is not None
        return end_to_end(self.limits(*self._parts(x, y)))

    def _parts(self, x: Vector, y: Vector) -> tuple[Vector, ...]:
        n_unknowns, n_flows, n_cells = self.sizes
        return (
            x[:n_unknowns],
            y[:n_flows],
            y[n_flows:] if self.reads_pair_time else xp.zeros(n_cells),
        )


class Scaling(NamedTuple):
    """Of F at one point, with x in spreads.

    Attributes:
        curvature: ∂²F/∂x² per unknown, at fixed y; zero where none is seen.
        unit: a typical curvature, which is 1 for the default objective.
        height: how far F could fall if y were free of x. For a sum of squares that is F itself.
        weight: per entry of y, what an error of one in it may do to F.
    """

    curvature: Vector
    unit: Scalar
    height: Scalar
    weight: Vector

    @property
    def metric(self) -> Vector:
        return xp.where(self.curvature > 0, self.curvature, self.unit)


class Evaluation(NamedTuple):
    value: Scalar
    by_x: Vector
    by_y: Vector
    diagonal_y: Vector
    has_finite_hessian: Bool[Array, ""]
    scaling: Scaling


@compiled
def evaluate(F: Objective, feasible: FeasibleSet, x: Vector, y: Vector) -> Evaluation:
    lower, upper, scale = feasible.lower, feasible.upper, feasible.scale
    by_x, diagonal_x = _gradient_and_hessian_diagonal(lambda x: F(x, y), x, scale)
    by_y, diagonal_y = _gradient_and_hessian_diagonal(lambda y: F(x, y), y, 1.0)
    finite = jnp.isfinite(jnp.where(lower < upper, diagonal_x, 0).sum() + diagonal_y.sum())
    diagonal_x, diagonal_y = (jnp.nan_to_num(d, posinf=0) for d in (diagonal_x, diagonal_y))
    declared = jnp.pad(F.declared_curvature(x[: F.sizes[0]]), (0, len(x) - F.sizes[0]))
    diagonal_x = jnp.where(declared > 0, declared, diagonal_x)

    curvature, change = diagonal_x * scale**2, RELATIVE_SPREAD * jnp.abs(y)
    curved = (curvature > 0) & (lower < upper)
    # The geometric mean, which one very stiff unknown does not carry away.
    typical = jnp.exp(ratio(jnp.log(jnp.where(curved, curvature, 1)).sum(), curved.sum()))
    misfit = diagonal_y @ change**2 + jnp.abs(by_y) @ change + jnp.abs(by_x) @ scale
    unit = jnp.where(curved.any(), typical, jnp.maximum(_LIGHT * misfit / len(x), 1e-150))

    reach = jnp.abs(x) + scale / RELATIVE_SPREAD
    low, high = jnp.maximum(x - reach, lower), jnp.minimum(x + reach, upper)
    to_x = _newton_target(x, by_x, diagonal_x, low, high)
    to_y = _newton_target(y, by_y, diagonal_y, 0.0, jnp.where(diagonal_y > 0, jnp.inf, 2 * y))
    # One loop moves x alone and then y alone, so that F is compiled once.
    lengths = jnp.array([(0, 0), *((t, 0) for t in _FRACTIONS), *((0, t) for t in _FRACTIONS)])
    values = jax.lax.map(lambda t: F(_towards(x, to_x, t[0]), _towards(y, to_y, t[1])), lengths)
    falls = jnp.nan_to_num(values[0] - values[1:], posinf=0).reshape(2, -1)
    height = falls.max(axis=1, initial=0).sum()
    scaling = Scaling(curvature, unit, height, jnp.sqrt(by_y**2 + unit * diagonal_y))
    return Evaluation(values[0], by_x, by_y, diagonal_y, finite, scaling)


def _gradient_and_hessian_diagonal(
    f: Callable[[Vector], Scalar], at: Vector, scale: Vector | float
) -> tuple[Vector, Vector]:
    """The diagonal's size is from one product, so it is exact where f is separable."""
    probe = scale * jnp.where(noise(len(at)) > 0, 1.0, -1.0)
    gradient, image = jax.jvp(jax.grad(f), (at,), (probe,))
    return gradient, jnp.abs(image / probe)


def _newton_target(
    at: Vector, gradient: Vector, diagonal: Vector, low: Vector | float, high: Vector
) -> Vector:
    """For each entry alone."""
    return jnp.clip(at - jnp.where(gradient == 0, 0, gradient / diagonal), low, high)


def _towards(at: Vector, target: Vector, fraction: Scalar) -> Vector:
    return jnp.where(fraction > 0, at + fraction * (target - at), at)
