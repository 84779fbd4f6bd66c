"""A sparse 0/1 matrix whose rows are lists of links, stored in short pieces without sorting."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from irmjax.equilibrium.routes import native_sums as native
from irmjax.network.survey import PIECE
from irmjax.numerics.chunks import Carry, chunk_size, for_chunks, take, window
from irmjax.numerics.native import on_cpu


def padding(n_columns: int, length: int = PIECE) -> Int[Array, " length"]:
    """Column indices that mean "no link". They differ, so that marking them never queues."""
    return n_columns + jnp.arange(length, dtype=jnp.int32) % PIECE


class Incidence(eqx.Module):
    """A row's pieces are adjacent. Pieces past `used` hold stale entries, which count as zero."""

    columns: Int[Array, "pieces piece"]
    row: Int[Array, " pieces"]
    used: Int[Array, ""]
    chunk: int | None = eqx.field(default=None, static=True)

    @classmethod
    def empty(cls, n_pieces: int, n_columns: int | None, chunk: int | None = None) -> "Incidence":
        """With few enough columns, it takes half the memory."""
        kind = jnp.uint16 if n_columns and n_columns + PIECE < 2**16 else jnp.int32
        columns = jnp.zeros((n_pieces, PIECE), kind)
        return cls(columns, jnp.zeros(n_pieces, jnp.int32), jnp.int32(0), chunk)

    def over_pieces(
        self, body: Callable[[Array, Array, Array, Carry], Carry], carry: Carry
    ) -> Carry:
        """Run `body(columns, row, live, carry)` over the used pieces, a chunk at a time."""
        size, columns = chunk_size(len(self.row), self.chunk), self.columns.ravel()

        def visit(start: Array, carry: Carry) -> Carry:
            live = start + jnp.arange(size, dtype=jnp.int32) < self.used
            return body(pieces_at(columns, start, size), window(self.row, start, size), live, carry)

        return for_chunks(self.used, size, visit, carry, len(self.row))

    @on_cpu(lambda self, *rest: native.row_sums(self.columns, self.row, self.used, *rest))
    def row_sums(self, values: Array, n_rows: int) -> Array:
        """The matrix times one value per column."""
        padded = jnp.pad(values, (0, PIECE))

        def add(columns: Array, row: Array, live: Array, sums: Array) -> Array:
            return add_where(live, sums, row, sum_pieces(take(padded, columns)))

        return self.over_pieces(add, jnp.zeros(n_rows, values.dtype))

    @on_cpu(lambda self, *rest: native.column_sums(self.columns, self.row, self.used, *rest[:2]))
    def column_sums(
        self, weights: Float[Array, " rows"], n_columns: int, first: int = 0
    ) -> Float[Array, " columns"]:
        """The transpose times one weight per row. Columns before the `first` are padding, and unwanted."""

        def add(columns: Array, row: Array, live: Array, sums: Array) -> Array:
            weight = jnp.repeat(take(weights, row), PIECE)
            wanted = live[:, None] & (columns >= first)
            return add_where(wanted.ravel(), sums, columns.ravel(), weight)

        return self.over_pieces(add, jnp.zeros(n_columns))

    def append(
        self,
        rows: Int[Array, " n"],
        pieces: Int[Array, "most n piece"],
        n_pieces: Int[Array, " n"],
        first: Int[Array, " n"],
    ) -> "Incidence":
        """Add the first `n_pieces` pieces of each row, at `first` onwards."""
        offset = jnp.arange(pieces.shape[0], dtype=jnp.int32)[:, None]
        at = jnp.where(offset < n_pieces, first + offset, self.row.shape[0])
        pieces = pieces.astype(self.columns.dtype)
        return Incidence(
            self.columns.at[at].set(pieces, mode="drop", wrap_negative_indices=False),
            self.row.at[at].set(rows, mode="drop", wrap_negative_indices=False),
            self.used + n_pieces.sum(dtype=jnp.int32),
            self.chunk,
        )


def pieces_at(flat: Array, start: Array, size: int) -> Int[Array, "size piece"]:
    """Pieces from a store that is laid out flat, which XLA reads much faster than rows."""
    return window(flat, PIECE * start, PIECE * size).astype(jnp.int32).reshape(size, PIECE)


def sum_pieces(entries: Array) -> Array:
    """Sum over axis 1. Written out, it fuses with the gather that feeds it."""
    return sum((entries[:, k] for k in range(1, PIECE)), entries[:, 0])


def add_at(sums: Array, index: Array, values: Array) -> Array:
    return sums.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def add_where(wanted: Bool[Array, " n"], sums: Array, index: Array, values: Array) -> Array:
    """Unwanted values, and those at an index past the end, are left out.

    Adding them as zeros would be as right, but a GPU adds in turn whatever goes to one entry.
    """
    index = jnp.where(wanted, index, len(sums))
    return sums.at[index].add(values, mode="drop", wrap_negative_indices=False)


def lower_at(table: Array, index: Array, values: Array) -> Array:
    return table.at[index].min(values, mode="promise_in_bounds", wrap_negative_indices=False)
