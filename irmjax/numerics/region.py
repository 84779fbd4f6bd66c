"""A box, cut by linear equalities: where a step may go."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from irmjax.numerics.arrays import ratio
from irmjax.numerics.cg import Vector, conjugate_gradients
from irmjax.numerics.grouping import noise
from irmjax.numerics.line_search import line_search
from irmjax.staging.host import xp
from irmjax.staging.stages import stage

# Meeting the equalities to rounding moves variables off their bounds by less than this.
ON_BOUND = 1e-10
_PROBES = 6
_MAX_NEWTON_STEPS, _MAX_CG_STEPS, _MAX_BISECTIONS = 60, 300, 60
_ROUNDING = 1e-13
# Rows may repeat each other, and then rounding alone would make their system unsolvable.
_RIDGE = 1e-11


class Region(NamedTuple):
    """Points with low ≤ p ≤ high and rows(p) = 0, where `rows` is linear, or None for a plain box.

    Distances are in a diagonal metric, given by its `inverse`; zero there holds a variable still.
    """

    low: Vector
    high: Vector
    rows: Callable[[Vector], Vector] | None = None

    def touches(self, point: Vector) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
        """Which variables are on their lower bound, and which on their upper."""
        return point <= self.low + ON_BOUND, point >= self.high - ON_BOUND

    def cone(self, point: Vector) -> "Region":
        """The directions in which one can leave `point`."""
        at_low, at_high = self.touches(point)
        return Region(xp.where(at_low, 0, -jnp.inf), xp.where(at_high, 0, jnp.inf), self.rows)

    def held(self, point: Vector, gradient: Vector, inverse: Vector) -> Bool[Array, " n"]:
        """The variables that steepest descent from `point` leaves on a bound."""
        direction = self.cone(point).nearest(-inverse * gradient, inverse)
        return xp.logical_or(*self.touches(point)) & (direction == 0)

    def unforced(self, gradient: Vector, inverse: Vector) -> Vector:
        """The gradient less the part that the equalities' multipliers balance."""
        return gradient if self.rows is None else self._unforced(gradient, inverse)

    @stage
    def _unforced(self, gradient: Vector, inverse: Vector) -> Vector:
        assert self.rows is not None
        return gradient - self.columns(self.solve_gram(self.rows(inverse * gradient), inverse))

    def columns(self, multipliers: Vector) -> Vector:
        assert self.rows is not None
        return jax.linear_transpose(self.rows, self.low)(multipliers)[0]

    def solve_gram(self, target: Vector, inverse: Vector, ridge: Vector | float = 0.0) -> Vector:
        """y with (A inverse Aᵀ + ridge) y = target."""
        rows = self.rows
        assert rows is not None

        diagonal = self.row_sizes(inverse) ** 2
        ridge = ridge + _RIDGE * diagonal

        def product(y: Vector) -> Vector:
            return rows(inverse * self.columns(y)) + ridge * y

        preconditioner = ratio(1, diagonal + ridge)
        return conjugate_gradients(product, target, preconditioner, _RIDGE, _MAX_CG_STEPS).solution

    def row_sizes(self, inverse: Vector) -> Vector:
        """Roughly the length of each row, from its products with random vectors."""
        rows = self.rows
        assert rows is not None
        images = jax.vmap(lambda k: rows(jnp.sqrt(inverse) * noise(len(inverse), k)))
        return jnp.sqrt(jnp.mean(images(jnp.arange(_PROBES)) ** 2, axis=0))

    def nearest(
        self,
        target: Vector,
        inverse: Vector,
        level: Vector | float = 0.0,
        slack: Vector | float = 0.0,
    ) -> Vector:
        """The projection of `target`, with rows(p) = `level` ± `slack`, by Newton's method on the dual."""
        if self.rows is None:
            return xp.clip(target, self.low, self.high)
        return self._nearest(target, inverse, level, slack)

    @stage
    def _nearest(self, target: Vector, inverse: Vector, level: Any, slack: Any) -> Vector:
        rows = self.rows
        assert rows is not None
        sizes = self.row_sizes(inverse)
        largest = jnp.abs(target).max() * self.row_sizes(jnp.ones_like(target))
        rounding = slack + _ROUNDING * (largest + jnp.abs(level).max())

        def excess(shifted: Vector) -> Vector:
            return rows(jnp.clip(shifted, self.low, self.high)) - level

        def newton(state: tuple[Vector, Array]) -> tuple[Vector, Array]:
            shifted, steps = state
            free = (self.low < shifted) & (shifted < self.high)
            # A row whose variables are all on bounds has no curvature but this ridge.
            dual = self.solve_gram(excess(shifted), free * inverse, 1e-9 * sizes**2)
            move = -inverse * self.columns(dual)

            def probe(length: Array) -> tuple[Array, float, None]:
                return -dual @ excess(shifted + length * move), 0.0, None

            flat_enough = 0.1 * dual @ excess(shifted)
            length, _ = line_search(probe, flat_enough, flat_enough > 0, None, _MAX_BISECTIONS)
            return shifted + length * move, steps + 1

        def unfinished(state: tuple[Vector, Array]) -> Array:
            return jnp.any(jnp.abs(excess(state[0])) > rounding) & (state[1] < _MAX_NEWTON_STEPS)

        shifted = jax.lax.while_loop(unfinished, newton, (target, jnp.int32(0)))[0]
        return jnp.clip(shifted, self.low, self.high)
