"""Observations in the user's own ids.

Every builder takes `spread`, `ceiling` and `held_out`, each one value or one per observation.
Some take `classes`: one name for all, or for each observation a name, a list of names, or None for
all classes. Counts and trips are in vehicles.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.ops import segment_max, segment_min

from irmjax.errors import InputError, some_of
from irmjax.network.classes import class_numbers
from irmjax.network.costs import toll_and_distance
from irmjax.network.demand import Demand
from irmjax.network.finding import link_finder, link_label, turn_finder, turn_label, turn_numberer
from irmjax.network.labels import plain_ids
from irmjax.network.network import Network
from irmjax.numerics.arrays import is_traced, replaced
from irmjax.problem.observations import Observations, members_of, observe
from irmjax.problem.sites import count_sites, turn_sites


def link_counts(
    network: Network,
    links: Iterable[Any],
    counts: Any,
    *,
    names: Iterable[Any] | None = None,
    sites: Iterable[Any] | None = None,
    classes: Any = None,
    **options: Any,
) -> Observations:
    """Counts on links. Each entry of `links` is a link id, a `(from_node, to_node)` tuple, or a
    list of those whose flows the count adds up, such as both carriageways.

    End nodes joined by parallel links stand for all of them together. Counts with one label in
    `sites` are held out together; for the rest, the site is guessed.
    """
    members, found_names = link_groups(network, links, "count")
    known = not is_traced(counts) and np.shape(counts) == (len(members),)
    # Values that are not known yet cannot show copies, so they are made to differ.
    values = np.asarray(counts, float) if known else np.arange(len(members), dtype=float)
    labels = None if sites is None else plain_ids(sites)
    site = count_sites(network, members, values, labels)
    flows, names = _counted(network, members, found_names, names, classes)
    return observe_flows(
        "count", network, flows, counts, names, site=site, site_labels=labels, **options
    )


def turn_counts(
    network: Network,
    turns: Iterable[Any],
    counts: Any,
    *,
    names: Iterable[Any] | None = None,
    sites: Iterable[Any] | None = None,
    classes: Any = None,
    **options: Any,
) -> Observations:
    """Counts on turns, each `(from_node, via_node, to_node)` or two link ids.

    The network must tell them apart: see `Network.with_turns`. A junction is one site.
    """
    listed, find, number = plain_ids(turns), turn_finder(network), turn_numberer(network)
    pairs = [find(where) for where in listed]
    labels = None if sites is None else plain_ids(sites)
    site = turn_sites([network.to_node[own[0][0]] for own in pairs], labels)
    flows, names = _counted(network, [*map(number, pairs)], map(turn_label, listed), names, classes)
    return observe_flows(
        "turn count", network, flows, counts, names, site=site, site_labels=labels, **options
    )


def screenlines(
    network: Network,
    links: Iterable[list[Any]],
    counts: Any,
    *,
    names: Iterable[Any] | None = None,
    classes: Any = None,
    **options: Any,
) -> Observations:
    """Counts over lists of links, which the acceptance tests treat as screenlines."""
    flows, names = _counted(network, *link_groups(network, links, "screenline"), names, classes)
    return observe_flows("screenline", network, flows, counts, names, **options)


def link_times(
    network: Network,
    links: Iterable[Any],
    times: Any,
    *,
    names: Iterable[Any] | None = None,
    **options: Any,
) -> Observations:
    """Travel times on links, or along journeys given as lists of links.

    The toll and distance terms of a delay curve are not part of a travel time.
    """
    members, found_names = link_groups(network, links, "link time", parallel=False)
    offset = -fixed_costs(network, members)
    names = found_names if names is None else names
    return observe("link time", "cost", network, members, times, names, offset=offset, **options)


def journey_times(
    demand: Demand,
    origin: Iterable[Any],
    destination: Iterable[Any],
    times: Any,
    *,
    classes: Any = None,
    **options: Any,
) -> Observations:
    """The generalised cost of travel between zones, on whichever route is cheapest."""
    pairs = list(zip(plain_ids(origin), plain_ids(destination), strict=True))
    cells, kinds = CellFinder(demand), for_each(classes, len(pairs))
    members = [[cells.cell(*pair, kind)] for pair, kind in zip(pairs, kinds, strict=True)]
    names = map(with_class, (f"{o} → {d}" for o, d in pairs), kinds)
    return observe("journey time", "pair_time", demand, members, times, names, **options)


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
    kinds = for_each(options.pop("classes", None), len(bands))
    members = [cells.band(distance, *band, kind) for band, kind in zip(bands, kinds, strict=True)]
    names = map(with_class, (f"{low:g} to {high:g}" for low, high in bands), kinds)
    return observe("trip length", "demand", demand, members, trips, names, **options)


class CellFinder:
    """Positions of a matrix's cells."""

    def __init__(self, demand: Demand) -> None:
        self._demand = demand

    @cached_property
    def _position(self) -> dict[tuple, int]:
        demand = self._demand
        layer = np.zeros(demand.n_cells) if demand.vehicle_class is None else demand.vehicle_class
        cells = zip(demand.origin_ids, demand.destination_ids, layer.tolist(), strict=True)
        return {cell: at for at, cell in enumerate(cells)}

    def cell(self, origin: Any, destination: Any, classes: Any = None) -> int:
        names, name = self._demand.class_names, with_class(f"{origin} → {destination}", classes)
        layer, *others = class_numbers(names, classes)
        if others:
            raise InputError(f"the cell {name} needs one class, of {', '.join(names)}")
        if (origin, destination, layer) not in self._position:
            raise InputError(f"the matrix has no cell {name}")
        return self._position[origin, destination, layer]

    def trip_end(self, zone: Any, leaving: bool, classes: Any = None) -> list[int]:
        demand = self._demand
        if zone not in demand.zone_ids:
            raise InputError(f"the matrix has no zone {zone}")
        origin, destination = np.asarray(demand.origin), np.asarray(demand.destination)
        here = (origin if leaving else destination) == demand.zone_ids.find([zone])
        return self._among(here & (origin != destination), classes)

    def band(self, distance: np.ndarray, low: float, high: float, classes: Any = None) -> list[int]:
        inside = (low <= distance) & (distance < high)
        return self._among(inside & np.asarray(self._demand.pairs.routed), classes)

    def _among(self, chosen: np.ndarray, classes: Any) -> list[int]:
        return np.flatnonzero(chosen & np.asarray(self._demand.in_class(classes))).tolist()


def fixed_costs(network: Network, groups: Iterable[list[int]]) -> np.ndarray:
    """The toll and distance terms on each group of links, which are no travel time."""
    fixed = np.zeros(network.n_links) + np.asarray(toll_and_distance(network.cost))
    return np.array([math.fsum(fixed[group]) for group in groups])


def flow_members(network: Network, ways: list[int], classes: Any) -> list[int]:
    """Where a result's `flows` hold the vehicles of these classes on these links or turns."""
    numbers, n_links = class_numbers(network.class_names, classes), network.n_links
    if network.layout is None or not (network.class_names or max(ways, default=0) >= n_links):
        return ways
    return [n_links + k * network.layout.allowed.shape[1] + way for k in numbers for way in ways]


def ways_and_classes(network: Network, seen: Observations) -> list[tuple[list[int], str]]:
    """The inverse of `flow_members`, for each observation. All classes together have no name."""
    n_links, names, found = network.n_links, network.class_names, []
    n_ways = n_links if network.layout is None else network.layout.allowed.shape[1]
    for members in members_of(seen):
        split = [divmod(at - n_links, n_ways) if at >= n_links else (None, at) for at in members]
        layers = sorted({k for k, _ in split if k is not None})
        name = "+".join(names[k] for k in layers) if len(layers) < len(names) else ""
        found.append((list(dict.fromkeys(way for _, way in split)), name))
    return found


def observe_flows(
    kind: str, network: Network, members: Sequence[list[int]], *rest: Any, **options: Any
) -> Observations:
    """`observe`, for `flow_members`."""
    seen = observe(kind, "flow", network, members, *rest, **options)
    member, layout, n_links = seen.member, network.layout, network.n_links
    if layout is None or not (layout.classes or any(max(own) >= n_links for own in members)):
        return seen
    way = jnp.where(member < n_links, member, (member - n_links) % layout.allowed.shape[1])
    layer, size = (member - n_links) // layout.allowed.shape[1], len(seen.observed)
    first, last = (ends(layer, seen.row, size) for ends in (segment_min, segment_max))
    link, vehicles = jnp.where(way < n_links, way, -1), first * len(layout.pce) + last
    return replaced(seen, link=link, vehicles=vehicles, layout=layout.key)


def with_class(name: str, classes: Any) -> str:
    if classes is None or classes != classes:
        return name
    suffix = f" ({classes if isinstance(classes, str) else ' + '.join(classes)})"
    return name.removesuffix(suffix) + suffix


def for_each(given: Any, size: int, what: str = "classes") -> list[Any]:
    """From one label for all observations, or one for each."""
    listed = [given] * size if given is None or np.isscalar(given) else plain_ids(given)
    if len(listed) != size:
        raise InputError(f"{what} has {len(listed)} entries for {size} observations")
    return [x if x == x else None for x in listed]


def _counted(
    network: Network, ways: list[list[int]], found: Iterable[str], names: Any, classes: Any
) -> tuple[list[list[int]], Any]:
    """Each count's members, and its name."""
    kinds = for_each(classes, len(ways))
    members = [flow_members(network, own, kind) for own, kind in zip(ways, kinds, strict=True)]
    return members, map(with_class, found, kinds) if names is None else names


def link_groups(
    network: Network, links: Iterable[Any], what: str, parallel: bool = True
) -> tuple[list[list[int]], list[str]]:
    if getattr(links, "ndim", 1) == 2:  # rows of end nodes
        links = [tuple(row) for row in np.asarray(links).tolist()]
    find = link_finder(network)
    groups = [entry if isinstance(entry, list) else [entry] for entry in plain_ids(links)]
    keys = [key for group in groups for key in group]
    if missing := [link_label(key) for key in keys if not find(key)]:
        raise InputError(f"{what} on no link of the network: {some_of(missing, len(missing))}")
    if not parallel and (several := [link_label(key) for key in keys if len(find(key)) > 1]):
        raise InputError(f"{what} names more than one link: {some_of(several, len(several))}")
    members = [sorted({link for key in group for link in find(key)}) for group in groups]
    return members, [" + ".join(map(link_label, group)) for group in groups]


def _trip_ends(
    kind: str, demand: Demand, zones: Iterable[Any], trips: Any, options: dict[str, Any]
) -> Observations:
    ids, cells = plain_ids(zones), CellFinder(demand)
    kinds, leaving = for_each(options.pop("classes", None), len(ids)), kind == "production"
    members = [cells.trip_end(zone, leaving, own) for zone, own in zip(ids, kinds, strict=True)]
    names = map(with_class, (f"zone {zone}" for zone in ids), kinds)
    return observe(kind, "demand", demand, members, trips, names, **options)
