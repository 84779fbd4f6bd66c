"""Gradients gathered near one point, and the step that does best by all of them.

Each gives a model F - error + gᵀp + ½ pᵀBp, and the step minimises the largest. A wall is instead a
limit gᵀp ≤ error, which stands in for the bounds that steps have met.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from irmjax.numerics.arrays import Scalar, ratio
from irmjax.numerics.box_qp import Step
from irmjax.numerics.cg import Vector
from irmjax.numerics.pivoting import best_weights


class Mix(NamedTuple):
    """The weighted gradient and error of the models, and the best step with its image under B."""

    gradient: Vector
    error: Scalar
    step: Vector
    image: Vector


class Bundle(NamedTuple):
    """`steps` holds -B⁻¹g for every entry but the newest, and `images` B times those."""

    gradients: Float[Array, "slots n"]
    steps: Float[Array, "slots n"]
    images: Float[Array, "slots n"]
    errors: Float[Array, " slots"]
    weights: Float[Array, " slots"]
    used: Bool[Array, " slots"]
    walls: Bool[Array, " slots"]
    newest: Int[Array, ""]

    @classmethod
    def empty(cls, slots: int, n: int) -> "Bundle":
        table, each = jnp.zeros((slots, n)), jnp.zeros(slots)
        return cls(table, table, table, each, each, each > 0, each > 0, jnp.int32(0))

    def with_entry(self, gradient: Vector, error: Scalar, is_wall: Array) -> "Bundle":
        """With a new entry, in a free slot or else in place of the least useful."""
        worth = self.weights - 1e-9 * ratio(self.errors, self.errors.max())
        slot = jnp.where(self.used, worth, -1).argmin().astype(jnp.int32)
        return self._replace(
            gradients=self.gradients.at[slot].set(gradient),
            errors=self.errors.at[slot].set(error),
            walls=self.walls.at[slot].set(is_wall),
            used=self.used.at[slot].set(True),
            newest=slot,
        )

    def solved(self, found: Step) -> "Bundle":
        """With the step of the newest entry, and the weights of the best mix."""
        steps = self.steps.at[self.newest].set(found.point)
        images = self.images.at[self.newest].set(found.image)
        gram = steps @ images.T
        weights = best_weights((gram + gram.T) / 2, self.errors, self.used, ~self.walls)
        nearest = jnp.where(self.used & ~self.walls, self.errors, jnp.inf).argmin()
        weights = jnp.where(weights.sum() > 0, weights, jnp.arange(len(weights)) == nearest)
        return self._replace(steps=steps, images=images, weights=weights)

    def mix(self) -> Mix:
        of_models = jnp.where(self.walls, 0, self.weights)
        steps = self.weights @ self.steps, self.weights @ self.images
        return Mix(of_models @ self.gradients, of_models @ self.errors, *steps)

    def fall_along(self, step: Vector) -> Scalar:
        """The fall that the worst model allows, to first order."""
        falls = self.errors - self.gradients @ step
        return jnp.where(self.used & ~self.walls, falls, jnp.inf).min()

    def moved(self, step: Vector, image: Vector, fall: Scalar) -> "Bundle":
        """Centred on the point `step` away, where F is lower by `fall`."""
        model, errors = ~self.walls[:, None], self.errors - self.gradients @ step
        return self._replace(
            gradients=self.gradients + model * image,
            steps=self.steps - model * step,
            images=self.images - model * image,
            errors=jnp.abs(errors - ~self.walls * (fall + step @ image / 2)),
        )
