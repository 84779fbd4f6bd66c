"""The cells-by-links matrix P of route proportions, packed for repeated products.

Routes to one destination run together, so most pieces recur. P is applied as two factors:
cells to distinct pieces, and distinct pieces to links.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.incidence import add_at, sum_pieces
from irmjax.equilibrium.routes import Routes
from irmjax.network.costs import Links
from irmjax.network.demand import Cells
from irmjax.network.survey import PIECE
from irmjax.numerics.chunks import chunk_size, for_chunks, positions, take, window
from irmjax.numerics.grouping import leaders, scramble


class Proportions(eqx.Module):
    """Entry i adds `share[i]` of `cell[i]` to the links of distinct piece `piece[i]`."""

    cell: Int[Array, " pieces"]
    share: Float[Array, " pieces"]
    piece: Int[Array, " pieces"]
    n_entries: Int[Array, ""]
    links: Int[Array, "pieces piece"]
    n_distinct: Int[Array, ""]
    n_cells: int = eqx.field(static=True)
    n_links: int = eqx.field(static=True)

    def load(self, trips: Cells) -> Links:
        """Pᵀ trips."""
        size = chunk_size(self.cell.shape[0])

        def to_pieces(start: Array, sums: Array) -> Array:
            cell, share, piece = (
                window(x, start, size) for x in (self.cell, self.share, self.piece)
            )
            return add_at(sums, piece, share * take(trips, cell))

        on_pieces = for_chunks(self.n_entries, size, to_pieces, jnp.zeros_like(self.share))

        def to_links(start: Array, sums: Array) -> Array:
            return add_at(
                sums, window(self.links, start, size), window(on_pieces, start, size)[:, None]
            )

        return for_chunks(self.n_distinct, size, to_links, jnp.zeros(self.n_links + PIECE))[:-PIECE]

    def skim(self, link_values: Links) -> Cells:
        """P values: each cell's share-weighted sum along its routes."""
        size, padded = chunk_size(self.cell.shape[0]), jnp.pad(link_values, (0, PIECE))

        def to_pieces(start: Array, sums: Array) -> Array:
            part = sum_pieces(take(padded, window(self.links, start, size)))
            return jax.lax.dynamic_update_slice_in_dim(sums, part, start, 0)

        on_pieces = for_chunks(self.n_distinct, size, to_pieces, jnp.zeros_like(self.share))

        def to_cells(start: Array, sums: Array) -> Array:
            cell, share, piece = (
                window(x, start, size) for x in (self.cell, self.share, self.piece)
            )
            return add_at(sums, cell, share * take(on_pieces, piece))

        return for_chunks(self.n_entries, size, to_cells, jnp.zeros(self.n_cells))


def proportions(routes: Routes, n_cells: int, n_links: int) -> Proportions:
    store = routes.links
    index = jnp.arange(store.row.shape[0], dtype=jnp.int32)
    share = jnp.where(index < store.used, take(routes.share, store.row), 0)
    leader = leaders(sum_pieces(scramble(store.columns)).view(jnp.int64), share > 0)
    leads = (share > 0) & (leader == index)
    distinct, number = positions(leads, len(index))
    return Proportions(
        cell=jnp.where(share > 0, take(routes.cell, store.row), 0),
        share=share,
        piece=jnp.maximum(take(number, leader), 0),
        n_entries=store.used,
        links=store.columns.at[distinct].get(mode="clip"),
        n_distinct=number[-1] + 1,
        n_cells=n_cells,
        n_links=n_links,
    )
