"""Observations in the user's own ids.

Every builder takes `spread`, `ceiling` and `held_out`, each one value or one per observation.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.network.costs import BPR
from irmjax.network.demand import Demand
from irmjax.network.labels import plain_ids
from irmjax.network.network import Network
from irmjax.numerics.arrays import is_traced
from irmjax.problem.observations import Observations, observe
from irmjax.problem.sites import count_sites


def link_counts(
    network: Network,
    links: Iterable[Any],
    counts: Any,
    *,
    names: Iterable[Any] | None = None,
    sites: Iterable[Any] | None = None,
    **options: Any,
) -> Observations:
    """Counts on links. Each entry of `links` is a link id, a `(from_node, to_node)` tuple, or a
    list of those whose flows the count adds up, such as both carriageways.

    End nodes joined by parallel links stand for all of them together. Counts with one label in
    `sites` are held out together; for the rest, the site is guessed.
    """
    members, found_names = _link_groups(network, links, "count")
    known = not is_traced(counts) and np.shape(counts) == (len(members),)
    # Values that are not known yet cannot show copies, so they are made to differ.
    values = np.asarray(counts, float) if known else np.arange(len(members), dtype=float)
    return observe(
        "count",
        "flow",
        network.order,
        members,
        counts,
        found_names if names is None else names,
        site=count_sites(network, members, values, sites),
        **options,
    )


def screenlines(
    network: Network,
    links: Iterable[list[Any]],
    counts: Any,
    *,
    names: Iterable[Any] | None = None,
    **options: Any,
) -> Observations:
    """Counts over lists of links, which the acceptance tests treat as screenlines."""
    members, found_names = _link_groups(network, links, "screenline")
    return observe(
        "screenline",
        "flow",
        network.order,
        members,
        counts,
        found_names if names is None else names,
        **options,
    )


def link_times(
    network: Network,
    links: Iterable[Any],
    times: Any,
    *,
    names: Iterable[Any] | None = None,
    **options: Any,
) -> Observations:
    """Travel times on links, or along journeys given as lists of links.

    The toll and distance terms of a BPR cost are not part of a travel time.
    """
    members, found_names = _link_groups(network, links, "link time", parallel=False)
    offset = -fixed_costs(network, members)
    names = found_names if names is None else names
    return observe(
        "link time", "cost", network.order, members, times, names, offset=offset, **options
    )


def journey_times(
    demand: Demand, origin: Iterable[Any], destination: Iterable[Any], times: Any, **options: Any
) -> Observations:
    """The generalised cost of travel between zones, on whichever route is cheapest."""
    pairs = list(zip(plain_ids(origin), plain_ids(destination), strict=True))
    cells = CellFinder(demand)
    names = (f"{o} → {d}" for o, d in pairs)
    return observe(
        "journey time",
        "pair_time",
        demand.order,
        [[cells.cell(*pair)] for pair in pairs],
        times,
        names,
        **options,
    )


def productions(demand: Demand, zones: Iterable[Any], trips: Any, **options: Any) -> Observations:
    """Trips that leave each zone, intrazonal ones excluded."""
    return _trip_ends("production", demand, zones, trips, options)


def attractions(demand: Demand, zones: Iterable[Any], trips: Any, **options: Any) -> Observations:
    """Trips that arrive in each zone, intrazonal ones excluded."""
    return _trip_ends("attraction", demand, zones, trips, options)


def trip_lengths(
    demand: Demand, distance: Any, edges: Iterable[float], trips: Any, **options: Any
) -> Observations:
    """Trips per distance band [edges[i], edges[i + 1]), given each cell's `distance`."""
    limits, distance = np.array(list(edges), float), np.asarray(distance, float)
    if len(limits) < 2 or not (np.diff(limits) > 0).all():
        raise InputError("trip length: band edges must rise")
    if distance.shape != (demand.n_cells,):
        raise InputError(f"trip length: give one distance for each of the {demand.n_cells} cells")
    bands, cells = list(zip(limits, limits[1:], strict=False)), CellFinder(demand)
    members = [cells.band(distance, low, high) for low, high in bands]
    names = (f"{low:g} to {high:g}" for low, high in bands)
    return observe("trip length", "demand", demand.order, members, trips, names, **options)


class CellFinder:
    """Positions of a matrix's cells."""

    def __init__(self, demand: Demand) -> None:
        self._demand = demand

    @cached_property
    def _position(self) -> dict[tuple[Any, Any], int]:
        cells = zip(self._demand.origin_ids, self._demand.destination_ids, strict=True)
        return {cell: at for at, cell in enumerate(cells)}

    def cell(self, origin: Any, destination: Any) -> int:
        if (origin, destination) not in self._position:
            raise InputError(f"the matrix has no cell {origin} → {destination}")
        return self._position[origin, destination]

    def trip_end(self, zone: Any, leaving: bool) -> list[int]:
        demand = self._demand
        if zone not in demand.zone_ids:
            raise InputError(f"the matrix has no zone {zone}")
        origin, destination = np.asarray(demand.origin), np.asarray(demand.destination)
        here = (origin if leaving else destination) == demand.zone_ids.find([zone])
        return np.flatnonzero(here & (origin != destination)).tolist()

    def band(self, distance: np.ndarray, low: float, high: float) -> list[int]:
        inside = (low <= distance) & (distance < high)
        return np.flatnonzero(inside & np.asarray(self._demand.pairs.routed)).tolist()


def fixed_costs(network: Network, groups: Iterable[list[int]]) -> np.ndarray:
    """The toll and distance terms on each group of links, which are no travel time."""
    cost, fixed = network.cost, np.zeros(network.n_links)
    if isinstance(cost, BPR):
        fixed += np.asarray(cost.toll_factor * cost.toll + cost.distance_factor * cost.length)
    return np.array([math.fsum(fixed[group]) for group in groups])


def link_finder(network: Network) -> Callable[[Any], list[int]]:
    """A function from a link id or a pair of end nodes to the links it names."""
    by_ends, by_id = defaultdict(list), defaultdict(list)
    for link, ends in enumerate(zip(network.from_node, network.to_node, strict=True)):
        by_ends[ends].append(link)
        by_id[network.link_ids[link]].append(link)
    return lambda key: (by_ends if isinstance(key, tuple) else by_id).get(key, [])


def _link_groups(
    network: Network, links: Iterable[Any], what: str, parallel: bool = True
) -> tuple[list[list[int]], list[str]]:
    if getattr(links, "ndim", 1) == 2:  # rows of end nodes
        links = [tuple(row) for row in np.asarray(links).tolist()]
    find = link_finder(network)
    groups = [entry if isinstance(entry, list) else [entry] for entry in plain_ids(links)]
    keys = [key for group in groups for key in group]

    def name(key: Any) -> str:
        return " → ".join(map(str, plain_ids(key))) if isinstance(key, tuple) else f"link {key}"

    if missing := [name(key) for key in keys if not find(key)]:
        raise InputError(f"{what} on no link of the network: {some_of(missing, len(missing))}")
    if not parallel and (several := [name(key) for key in keys if len(find(key)) > 1]):
        raise InputError(f"{what} names more than one link: {some_of(several, len(several))}")
    members = [sorted({link for key in group for link in find(key)}) for group in groups]
    return members, [" + ".join(map(name, group)) for group in groups]


def _trip_ends(
    kind: str, demand: Demand, zones: Iterable[Any], trips: Any, options: dict[str, Any]
) -> Observations:
    ids, cells = plain_ids(zones), CellFinder(demand)
    members = [cells.trip_end(zone, leaving=kind == "production") for zone in ids]
    return observe(
        kind, "demand", demand.order, members, trips, (f"zone {zone}" for zone in ids), **options
    )
