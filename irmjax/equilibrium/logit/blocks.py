"""The bushes of all origins, in blocks that are swept in turn so that each fits the cache."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from irmjax.equilibrium.routes.dial import Bushes, Choices, Segments
from irmjax.network.matrix import Cells
from irmjax.numerics.arrays import Scalar
from irmjax.numerics.chunks import take


class Blocks(eqx.Module):
    """As `Bushes`, with a leading axis on those and on their `Choices`. All share their segments.

    `cell` lists each block's cells, padded with their number; `place` is each cell's place in that.
    """

    bushes: Bushes
    cell: Int[Array, "blocks own_cells"]
    place: Int[Array, " cells"]

    def choose(self, along: Segments, scale: Scalar, trips: Cells) -> Choices:
        each = self.bushes, self._by_block(trips)
        return jax.lax.map(lambda own: own[0].choose(along, scale, own[1]), each)

    def flows(self, choices: Choices, passed: Segments | None = None) -> Segments:
        """With values `passed`, these are `Bushes.onward`."""

        def add(flow: Segments, own: tuple[Bushes, Choices]) -> tuple[Segments, None]:
            return flow + (
                Bushes.flows(*own) if passed is None else Bushes.onward(*own, passed)
            ), None

        return jax.lax.scan(add, jnp.zeros(self.bushes.n_segments), (self.bushes, choices))[0]

    def mean(self, choices: Choices, values: Segments) -> Cells:
        each = self.bushes, choices
        return self.by_cell(jax.lax.map(lambda own: own[0].mean(own[1], values), each))

    def respond(
        self, choices: Choices, scale: Array, trips: Array | None, cost: Array
    ) -> tuple[Array, Array]:
        given = (x.shape[1:] for x in (choices.passing[0], cost, trips) if x is not None)
        columns = jnp.broadcast_shapes(jnp.shape(scale), choices.share.shape[3:], *given)

        def add(flow: Array, own: tuple) -> tuple[Array, Array]:
            bushes, choices, trips = own
            return bushes.respond(choices, scale, trips, cost, flow)[::-1]

        each = self.bushes, choices, None if trips is None else self._by_block(trips)
        flow, dearer = jax.lax.scan(add, jnp.zeros((len(cost), *columns)), each)
        return self.by_cell(dearer), flow

    def _by_block(self, values: Array) -> Array:
        return values.at[self.cell].get(mode="fill", fill_value=0)

    def by_cell(self, values: Array) -> Array:
        return take(values.reshape(-1, *values.shape[2:]), self.place)
