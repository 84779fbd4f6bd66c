"""The matrices Z and P of a small network, held whole.

A product is then one kernel with no loop, which compiles quickly and suits a batch.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from irmjax.equilibrium.routes.cycles import Cycles, Merged, PerCycle, build_cycles
from irmjax.equilibrium.routes.store import Routes
from irmjax.network.costs import Links
from irmjax.network.matrix import Cells
from irmjax.numerics.arrays import Tree

_MOST_ENTRIES = 2**16


class DenseCycles(eqx.Module):
    """As `Cycles`."""

    rows: Float[Array, "cycles links"]

    @property
    def size(self) -> int:
        return self.rows.shape[-2]

    def used_by(self, work: Callable[["DenseCycles"], Tree]) -> Tree:
        return work(self)

    def matvec(self, shift: PerCycle) -> Links:
        return shift @ self.rows

    def rmatvec(self, values: Links) -> PerCycle:
        return self.rows @ values

    def curvature(self, slope: Links) -> PerCycle:
        return self.rows**2 @ slope

    def gram(self, slope: Links, size: int, used: Array) -> Float[Array, "size size"]:
        rows = jnp.pad(self.rows[:size], ((0, max(0, size - self.size)), (0, 0)))
        return (rows * slope) @ rows.T


class DenseProportions(eqx.Module):
    """As `Proportions`."""

    rows: Float[Array, "cells links"]

    def load(self, trips: Cells) -> Links:
        return trips @ self.rows

    def skim(self, link_values: Links) -> Cells:
        return self.rows @ link_values


def cycles_of(
    routes: Routes, merged: Merged, size: int, route_length: int, n_links: int
) -> Cycles | DenseCycles:
    """The first `size` cycles, in the form that suits the network."""
    if size * n_links > _MOST_ENTRIES // 2:
        return build_cycles(routes, merged, size, route_length, n_links)
    links = routes.links_of(jnp.concatenate(merged.leading(size, len(routes.cell))), route_length)
    number, side = jnp.arange(size, dtype=jnp.int32), jnp.repeat(jnp.array([1.0, -1.0]), size)
    return DenseCycles(_summed(jnp.tile(number, 2), links, side, size, n_links))


def dense_proportions(
    routes: Routes, n_cells: int, route_length: int, n_links: int
) -> DenseProportions | None:
    """None on a larger network, whose routes serve as they are stored."""
    if n_cells * n_links > _MOST_ENTRIES:
        return None
    links = routes.links_of(jnp.arange(len(routes.cell)), route_length)
    return DenseProportions(_summed(routes.cell, links, routes.share, n_cells, n_links))


def _summed(row: Array, links: Array, value: Array, n_rows: int, n_links: int) -> Array:
    """A matrix with each `value` added to its `row`, on its padded list of `links`.

    Padding and rows past the end are left out.
    """
    size, values = n_rows * n_links, jnp.repeat(value, links.shape[1])
    at = jnp.where(links < n_links, row[:, None] * n_links + links.astype(jnp.int32), size)
    return jnp.zeros(size).at[at.ravel()].add(values, mode="drop").reshape(n_rows, n_links)
