"""Products with sparse matrices."""

import jax.numpy as jnp
from jaxtyping import Array

from irmjax.numerics.native import add, at, kernel, total


def row_sums(columns: Array, row: Array, used: Array, values: Array, n_rows: int) -> Array:
    padded = jnp.pad(values, (0, columns.shape[1]))

    def one_piece(i: Array, sums: Array) -> Array:
        return add(sums, at(row, i), total([at(padded, x) for x in at(columns, i)]))

    return kernel(used, one_piece, jnp.zeros(n_rows, values.dtype))


def column_sums(columns: Array, row: Array, used: Array, weights: Array, n_columns: int) -> Array:
    def one_piece(i: Array, sums: Array) -> Array:
        weight = at(weights, at(row, i))
        for column in at(columns, i):
            sums = add(sums, column, weight)
        return sums

    blank = jnp.zeros(n_columns + columns.shape[1])
    return kernel(used, one_piece, blank)[:n_columns]
