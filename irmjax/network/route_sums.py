"""Sums over routes that a network's assignments are to work out, beside their flows."""

from typing import Literal

import equinox as eqx
from jaxtyping import Array, Float, Int

# By the `key` of their `RouteSums`.
Sums = dict[str, Float[Array, " sums"]]


class RouteSums(eqx.Module):
    """Each place has a table of the trips that pass it, `by` their cell or by the flows that they
    go on to join. With the tables laid end to end, sum `row[i]` includes the entry `member[i]`.

    All is in canonical order. `places` is one on a place's links, and zero elsewhere.
    """

    places: Float[Array, "places links"]
    row: Int[Array, " members"]
    member: Int[Array, " members"]
    by: Literal["cell", "flow"] = eqx.field(static=True)
    table_size: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    key: str = eqx.field(static=True)
