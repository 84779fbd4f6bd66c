"""Products with sparse and triangular matrices."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from irmjax.native.kernel import add, at, kernel, put, repeat, run, total

if TYPE_CHECKING:
    from irmjax.equilibrium.incidence import Incidence

# A turn of a loop costs as much as a few entries, so each takes several.
_ENTRIES_PER_TURN, _LANES, _BLOCK = 4, 8, 64


def row_sums(matrix: "Incidence", values: Array, n_rows: int) -> Array:
    padded = jnp.pad(values, (0, matrix.columns.shape[1]))

    def one_piece(i: Array, sums: Array) -> Array:
        return add(sums, at(matrix.row, i), total([at(padded, x) for x in at(matrix.columns, i)]))

    return kernel(matrix.used, one_piece, jnp.zeros(n_rows, values.dtype))


def column_sums(matrix: "Incidence", weights: Array, n_columns: int) -> Array:
    def one_piece(i: Array, sums: Array) -> Array:
        weight = at(weights, at(matrix.row, i))
        for column in at(matrix.columns, i):
            sums = add(sums, column, weight)
        return sums

    blank = jnp.zeros(n_columns + matrix.columns.shape[1])
    return kernel(matrix.used, one_piece, blank)[:n_columns]


def weighted_sums(
    to: Int[Array, " entries"],
    weight: Float[Array, " entries"],
    of: Int[Array, " entries"],
    used: Array,
    values: Array,
    size: int,
) -> Array:
    step = _ENTRIES_PER_TURN if len(to) % _ENTRIES_PER_TURN == 0 else 1

    def some_entries(turn: Array, sums: Array) -> Array:
        for i, w, j in zip(*(run(x, step * turn, step) for x in (to, weight, of)), strict=True):
            sums = add(sums, i, w * at(values, j))
        return sums

    return kernel((used + step - 1) // step, some_entries, jnp.zeros(size))


def squared_times(lower: Float[Array, "size size"], used: Array, vector: Array) -> Array:
    """Only blocks that reach into the lower triangle are read."""
    size, flat = len(lower), lower.ravel()

    def one_row(i: Array, image: Array) -> Array:
        def multiply(block: Array, partial: Array) -> Array:
            terms = run(flat, i * size + block * _BLOCK, _BLOCK) * run(
                vector, block * _BLOCK, _BLOCK
            )
            return partial + total(jnp.split(terms, _BLOCK // _LANES))

        blocks = i // _BLOCK + 1
        weight = total(list(repeat(blocks, multiply, jnp.zeros(_LANES))))

        def spread(block: Array, image: Array) -> Array:
            first = block * _BLOCK
            more = weight * run(flat, i * size + first, _BLOCK)
            return put(image, first, run(image, first, _BLOCK) + more)

        return repeat(blocks, spread, image)

    return kernel(used, one_row, jnp.zeros(size))
