"""Finding a user's routes on the network, and checking that they can be driven."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from irmjax.errors import InputError, some_of
from irmjax.network.demand import Demand
from irmjax.network.finding import link_finder, link_label
from irmjax.network.labels import plain_ids
from irmjax.network.network import Network


def listed_routes(
    network: Network, demand: Demand, table: pd.DataFrame
) -> tuple[Int[np.ndarray, " routes"], list[list[int]]]:
    """Each row's cell, and its links in the order of travel. Every cell that travels needs a route."""
    column = next((name for name in ("links", "nodes") if name in table), None)
    if column is None or not {"origin", "destination"} <= set(table):
        raise InputError("the routes need the columns origin, destination, and links or nodes")
    pairs = zip(demand.origin_ids, demand.destination_ids, strict=True)
    cell_of, finder = {pair: at for at, pair in enumerate(pairs)}, _Finder(network, demand)
    found: dict[tuple[int, tuple[int, ...]], int] = {}
    ends = zip(plain_ids(table["origin"]), plain_ids(table["destination"]), strict=True)
    for row, (pair, listed) in enumerate(zip(ends, table[column], strict=True)):
        try:
            if pair not in cell_of:
                raise InputError("the matrix has no such cell")
            if isinstance(listed, str) or not isinstance(listed, Iterable):
                raise InputError(f"its {column} are {listed!r:.60}, and not a list")
            keys = plain_ids(listed) if column == "links" else [*pairwise(plain_ids(listed))]
            route = cell_of[pair], finder.links(cell_of[pair], keys)
            if found.setdefault(route, row) != row:
                raise InputError(f"it repeats row {found[route]}")
        except InputError as error:
            raise InputError(f"the route in row {row}, {pair[0]} → {pair[1]}: {error}") from None
    cells = np.array([cell for cell, _ in found], int)
    if len(lacking := np.setdiff1d(np.flatnonzero(demand.pairs.routed), cells)):
        names = some_of(map(demand.cell_name, lacking), len(lacking))
        raise InputError(f"{len(lacking):,} cell(s) of the matrix have no route: {names}")
    return cells, [list(links) for _, links in found]


class _Finder:
    def __init__(self, network: Network, demand: Demand) -> None:
        self._find = link_finder(network)
        graph, pairs = network.graph, demand.pairs
        self._tail, self._head, self._usable = map(
            np.asarray, (graph.tail, graph.head, graph.usable)
        )
        added = (link for link, label in enumerate(network.link_ids) if label is None)
        self._connectors = {(self._tail[x], self._head[x]): [x] for x in added}
        self._source = np.asarray(pairs.sources)[np.asarray(pairs.source_row)]
        self._sink = np.asarray(pairs.sinks)[np.asarray(pairs.sink_row)]

    def links(self, cell: int, keys: list[Any]) -> tuple[int, ...]:
        """A cell that loads no link has the empty route."""
        node, links = self._source[cell], list[int]()
        for key in keys:
            if not (named := [x for x in self._find(key) if self._usable[x]]):
                raise InputError(f"the network lacks {link_label(key)}, or it is closed")
            onward = [x for x in named if self._joining(node, self._tail[x]) is not None]
            if len(onward) > 1:
                raise InputError(f"{link_label(key)} names parallel links, so give link ids")
            if not onward:
                raise InputError(
                    f"{link_label(key)} does not start where the route has got to, or leaves a "
                    "node that routes may not cross"
                )
            links += [*(self._joining(node, self._tail[onward[0]]) or ()), onward[0]]
            node = self._head[onward[0]]
        if (last := self._joining(node, self._sink[cell])) is None:
            raise InputError("it does not end at its destination")
        return *links, *last

    def _joining(self, start: int, end: int) -> list[int] | None:
        """No link, or the connector that was added for a zone of several nodes; or else None."""
        return [] if start == end else self._connectors.get((start, end))
