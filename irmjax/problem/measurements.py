"""Observations in the user's own ids.

Every builder takes `spread`, `ceiling` and `held_out`, each one value or one per observation.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.network.costs import BPR
from irmjax.network.demand import Demand
from irmjax.network.labels import plain_ids
from irmjax.network.network import Network
from irmjax.problem.observations import Observations, observe


def link_counts(
    network: Network,
    links: Iterable[Any],
    counts: Any,
    *,
    names: Iterable[Any] | None = None,
    **options: Any,
) -> Observations:
    """Counts on links. Each entry of `links` is a link id, a `(from_node, to_node)` tuple, or a
    list of those whose flows the count adds up, such as a screenline or both carriageways.

    End nodes joined by parallel links stand for all of them together.
    """
    members, found_names = _link_groups(network, links, "count")
    return observe("count", "flow", members, counts, found_names if names is None else names, **options)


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
    cost, fixed = network.cost, np.zeros(network.n_links)
    if isinstance(cost, BPR):
        fixed += np.asarray(cost.toll_factor * cost.toll + cost.distance_factor * cost.length)
    offset = [-fixed[group].sum() for group in members]
    names = found_names if names is None else names
    return observe("link time", "cost", members, times, names, offset=offset, **options)


def journey_times(
    demand: Demand, origin: Iterable[Any], destination: Iterable[Any], times: Any, **options: Any
) -> Observations:
    """The generalised cost of travel between zones, on whichever route is cheapest."""
    pairs = list(zip(plain_ids(origin), plain_ids(destination), strict=True))
    cells = find_cells(demand, pairs, "journey time")
    names = (f"{o} → {d}" for o, d in pairs)
    return observe("journey time", "pair_time", cells[:, None].tolist(), times, names, **options)


def productions(demand: Demand, zones: Iterable[Any], trips: Any, **options: Any) -> Observations:
    """Trips that leave each zone, intrazonal ones excluded."""
    return _trip_ends("production", demand, demand.origin, zones, trips, options)


def attractions(demand: Demand, zones: Iterable[Any], trips: Any, **options: Any) -> Observations:
    """Trips that arrive in each zone, intrazonal ones excluded."""
    return _trip_ends("attraction", demand, demand.destination, zones, trips, options)


def trip_lengths(
    demand: Demand, distance: Any, edges: Iterable[float], trips: Any, **options: Any
) -> Observations:
    """Trips per distance band [edges[i], edges[i + 1]), given each cell's `distance`."""
    limits, distance = np.array(list(edges), float), np.asarray(distance, float)
    if len(limits) < 2 or not (np.diff(limits) > 0).all():
        raise InputError("trip length: band edges must rise")
    if distance.shape != (demand.n_cells,):
        raise InputError(f"trip length: give one distance for each of the {demand.n_cells} cells")
    band = np.where(demand.pairs.routed, np.searchsorted(limits, distance, side="right") - 1, -1)
    members = [np.flatnonzero(band == i) for i in range(len(limits) - 1)]
    names = (f"{low:g} to {high:g}" for low, high in zip(limits, limits[1:], strict=False))
    return observe("trip length", "demand", members, trips, names, **options)


def find_cells(demand: Demand, pairs: list[tuple[Any, Any]], what: str) -> np.ndarray:
    cells = zip(demand.origin_ids, demand.destination_ids, strict=True)
    position = {cell: at for at, cell in enumerate(cells)}
    if missing := [f"{o} → {d}" for o, d in pairs if (o, d) not in position]:
        raise InputError(f"{what} for a cell that the matrix lacks: {some_of(missing, len(missing))}")
    return np.array([position[pair] for pair in pairs], int)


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
    kind: str, demand: Demand, end: Any, zones: Iterable[Any], trips: Any, options: dict[str, Any]
) -> Observations:
    ids = plain_ids(zones)
    if missing := [zone for zone in ids if zone not in demand.zone_ids]:
        raise InputError(f"{kind} of a zone that the matrix lacks: {some_of(missing, len(missing))}")
    between_zones = np.asarray(demand.origin) != np.asarray(demand.destination)
    zone_of_cell = np.where(between_zones, np.asarray(end), -1)
    members = [np.flatnonzero(zone_of_cell == zone) for zone in demand.zone_ids.find(ids)]
    return observe(kind, "demand", members, trips, (f"zone {zone}" for zone in ids), **options)
