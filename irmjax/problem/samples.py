"""Evidence about trips and their routes: passages, interviews and probes.

It is often a sample, whose rate is not known. Its builders take the options of `link_counts`, and
`samples`: one label for all observations, or one for each. Those with one label share a rate.
"""

import logging
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from irmjax.errors import InputError, some_of
from irmjax.network.demand import Demand
from irmjax.network.joined import JoinedDemand, JoinedNetwork
from irmjax.network.labels import key_of, plain_ids
from irmjax.network.network import Network
from irmjax.network.route_sums import RouteSums
from irmjax.numerics.arrays import floats, indices, is_traced, replaced
from irmjax.numerics.order import numbered
from irmjax.problem.measurements import flow_members, for_each, link_groups, with_class
from irmjax.problem.observations import Observations, observe
from irmjax.problem.traffic import Traffic

ROUTE_KINDS = "passage", "interview", "probe"
# A value is far off if it is this many times what the rest of its sample suggests, with a few added.
_FAR, _FEW = 10.0, 5.0

Members = Int[np.ndarray, " members"]
# Its links, and its name.
Place = tuple[list[int], str]


class Trips(NamedTuple):
    """The trips that one observation is of.

    Attributes:
        place: the links of which they pass one; none for probes.
        members: their cells; or for a passage, the flows that they join after the place.
        group: what the sample was drawn from, such as an origin, or the users of a road.
        among: the cells of that group.
    """

    name: str
    place: tuple[int, ...]
    members: Members
    group: str
    among: Members


class Sector(list):
    """A list of zones with a name."""

    def __init__(self, name: str, zones: Iterable[Any]) -> None:
        super().__init__(zones)
        self.name = name


def passages(
    network: Network, first: Iterable[Any], second: Iterable[Any], trips: Any, **options: Any
) -> Observations:
    """Trips that pass the `first` place and later the `second`, as number plates or Bluetooth show.

    A place is given as a link is to `link_counts`. The values are complete counts, unless you give
    `samples`.
    """
    starts, ends = (zip(*link_groups(network, x, "passage"), strict=True) for x in (first, second))
    columns = _columns(options, first=[*starts], second=[*ends])
    rows = [*map(partial(passage, network), *columns)]
    return observe_trips("passage", network, None, rows, trips, **options)


def interviews(
    network: Network,
    demand: Demand,
    links: Iterable[Any],
    origin: Iterable[Any],
    destination: Iterable[Any],
    trips: Any,
    **options: Any,
) -> Observations:
    """The users of a link who were found to travel from an origin to a destination.

    Each of those is a zone, a list of zones, or None for any. Each link's interviews are one
    sample, unless you give `samples`. Trips that no row of a sample names were seen zero times.
    """
    places, finder = [*zip(*link_groups(network, links, "interview"), strict=True)], Sectors(demand)
    columns = _columns(options, links=places, origin=origin, destination=destination)
    rows = [finder.trips(o, d, kind, place) for place, o, d, kind in zip(*columns, strict=True)]
    return observe_trips("interview", network, demand, rows, trips, **options)


def probes(
    demand: Demand, origin: Iterable[Any], destination: Iterable[Any], trips: Any, **options: Any
) -> Observations:
    """The trips that probes, such as phones or satnavs, made from an origin to a destination.

    Each of those is a zone, a list of zones, or None for any. Each origin's probes are one sample,
    unless you give `samples`. Trips from that origin that no row names were seen zero times.
    """
    columns = _columns(options, origin=origin, destination=destination)
    rows = [*map(Sectors(demand).trips, *columns)]
    return observe_trips("probe", None, demand, rows, trips, **options)


def _columns(options: dict[str, Any], **given: Iterable[Any]) -> list[list[Any]]:
    """The `given` lists, and then the classes, which are taken out of the `options`."""
    columns = [plain_ids(x) for x in given.values()]
    if len(sizes := {*map(len, columns)}) > 1:
        raise InputError(f"{' and '.join(given)} must be equally long")
    return [*columns, for_each(options.pop("classes", None), sizes.pop())]


def passage(network: Network, before: Place, after: Place, classes: Any) -> Trips:
    (first, start), (second, end) = before, after
    if {*first} & {*second}:
        raise InputError(f"the passage from {start} to {end} has one link in both its places")
    members, none = np.array(flow_members(network, second, classes)), np.zeros(0, int)
    return Trips(with_class(f"{start} then {end}", classes), tuple(first), members, start, none)


class Sectors:
    """Finds the cells that load the network between two zones, or between lists of zones."""

    def __init__(self, demand: Demand) -> None:
        self._demand, self._leaving = demand, dict[Hashable, Members]()
        self._origin, self._destination = np.asarray(demand.origin), np.asarray(demand.destination)
        self._number = {zone: k for k, zone in enumerate(demand.zone_ids)}

    def trips(self, origin: Any, destination: Any, classes: Any, by: Place = ([], "")) -> Trips:
        links, road = by
        cells, (start, end) = self._from(origin, classes), map(_zones_name, (origin, destination))
        cells = cells[np.isin(self._destination[cells], self._numbers(destination))]
        name = with_class(f"{start} → {end}" + f" by {road}" * bool(road), classes)
        group = with_class(road or "origin " * (origin is not None) + start, classes)
        return Trips(
            name, tuple(links), cells, group, self._from(None if road else origin, classes)
        )

    def _from(self, origin: Any, classes: Any) -> Members:
        if (key := (repr(origin), repr(classes))) not in self._leaving:
            is_own = np.asarray(self._demand.pairs.routed) & np.asarray(
                self._demand.in_class(classes)
            )
            self._leaving[key] = np.flatnonzero(
                is_own & np.isin(self._origin, self._numbers(origin))
            )
        return self._leaving[key]

    def _numbers(self, zones: Any) -> list[int]:
        if zones is None:
            return [*self._number.values()]
        listed = plain_ids(zones) if isinstance(zones, list) else [zones]
        if unknown := [zone for zone in listed if zone not in self._number]:
            raise InputError(f"the matrix has no zone {unknown[0]}")
        return [self._number[zone] for zone in listed]


def _zones_name(zones: Any) -> str:
    if isinstance(zones, list):
        return zones.name if isinstance(zones, Sector) else " + ".join(map(str, zones))
    return "any zone" if zones is None else str(zones)


def observe_trips(
    kind: str,
    network: Network | None,
    demand: Demand | None,
    rows: list[Trips],
    values: Any,
    *,
    samples: Any = None,
    sites: Any = None,
    names: Iterable[Any] | None = None,
    spread: Any = None,
    ceiling: Any = False,
    held_out: Any = False,
) -> Observations:
    """`observe`, with a further observation of zero for the rest of each sample's group."""
    if isinstance(network, JoinedNetwork) or isinstance(demand, JoinedDemand):
        raise InputError(f"build {kind}s on the plain network, and on the matrix of one scenario")
    if is_traced((values, spread)):
        raise InputError(f"build {kind}s outside jit; with_values changes their values there")
    labels = for_each(samples, len(rows), "samples")
    if kind != "passage":
        labels = [row.group if x is None else x for row, x in zip(rows, labels, strict=True)]
    given = {"observed": values, "spread": spread, "ceiling": ceiling, "held_out": held_out}
    table = {name: _numbers(kind, name, x, len(rows)) for name, x in given.items()}
    if any(table["ceiling"][at] for at, label in enumerate(labels) if label is not None):
        raise InputError(f"a {kind} in a sample cannot be a ceiling")
    if lacking := [at for at, row in enumerate(rows) if not len(row.members)]:
        table["observed"][lacking] = np.nan
        logging.getLogger("irmjax").warning(
            f"{len(lacking):,} {kind}(s) are left out, as the matrix has no such trips on the network: "
            f"{some_of((rows[at].name for at in lacking), len(lacking))}"
        )

    site_labels = for_each(sites, len(rows), "sites")
    shown = [row.name for row in rows] if names is None else plain_ids(names)
    for rest, label, listed in _rests(kind, rows, labels):
        own = {name: x[listed] for name, x in table.items()}
        # It weighs as the others of its sample do, where their spreads say that they were expanded.
        variance = own["spread"] ** 2 / np.fmax(own["observed"], 1)
        added = {"spread": np.sqrt(np.median(variance)), "held_out": own["held_out"].all()}
        table = {name: np.append(x, added.get(name, 0)) for name, x in table.items()}
        rows, labels, shown = [*rows, rest], [*labels, label], [*shown, rest.name]
        site_labels = [*site_labels, site_labels[listed[0]]]

    site = numbered([row.group for row in rows], range(len(rows)))
    flags: dict[str, Any] = {"site": site, "site_labels": site_labels, "sample": labels, **table}
    if network is None:
        return observe(kind, "demand", demand, [x.members for x in rows], names=shown, **flags)
    return _on_routes(kind, network, demand, rows, names=shown, **flags)


def _numbers(kind: str, name: str, values: Any, size: int) -> np.ndarray:
    array = np.asarray(np.nan if values is None else values, float)
    if array.shape not in ((), (size,)):
        raise InputError(f"{kind}: {name} has shape {array.shape}, but there are {size} of them")
    return np.array(np.broadcast_to(array, size))


def _rests(kind: str, rows: list[Trips], labels: list[Any]) -> list[tuple[Trips, Any, list[int]]]:
    """For each group of a sample: the trips that no row names, the sample, and the group's rows."""
    groups, named = defaultdict(list), defaultdict[Any, set[int]](set)
    for at, (row, label) in enumerate(zip(rows, labels, strict=True)):
        if label is not None:
            groups[label, row.place, row.group].append(at)
            if not named[label, row.place].isdisjoint(members := row.members.tolist()):
                raise InputError(
                    f"the {kind} {row.name} has trips that an earlier one of its sample has too: "
                    "add them up, or give each survey its own `sample`"
                )
            named[label, row.place].update(members)
    found = []
    for (label, place, group), listed in sorted(groups.items(), key=lambda item: item[0][2]):
        rest = np.setdiff1d(rows[listed[0]].among, [*named[label, place]])
        named[label, place].update(rest.tolist())
        found += [
            (Trips(f"other trips of {group}", place, rest, group, rest), label, listed)
        ] * bool(len(rest))
    return found


def _on_routes(
    kind: str, network: Network, demand: Demand | None, rows: list[Trips], **options: Any
) -> Observations:
    """With the sums over routes that they read, which are by cell if there is a `demand`."""
    link_rank = np.asarray(network.order.rank)
    rank = np.asarray((network.flow_order if demand is None else demand.order).rank, np.int64)
    canonical = [tuple(sorted(link_rank[list(row.place)].tolist())) for row in rows]
    number = {place: k for k, place in enumerate(sorted({*canonical}))}
    members = [
        number[x] * len(rank) + rank[row.members] for x, row in zip(canonical, rows, strict=True)
    ]
    seen = observe(kind, "routes", None, members, **options)

    places = np.zeros((len(number), network.n_links))
    for place, k in number.items():
        places[k, list(place)] = 1
    in_order = np.asarray(seen.member_order.position)
    row, member = np.asarray(seen.order.rank)[seen.row][in_order], np.asarray(seen.member)[in_order]
    key = key_of(places, row, member)
    arrays = floats(places), indices(row), indices(member)
    by: Any = "flow" if demand is None else "cell"
    sums = RouteSums(*arrays, by, len(rank), len(seen.observed), f"{kind}_{key}")
    return replaced(seen, route_sums=sums, layout=network.layout and network.layout.key)


def are_far_off(seen: Observations, traffic: Traffic) -> Bool[np.ndarray, " observations"]:
    """The fitted values of a sample that dwarf what this traffic and its other values give them."""
    if seen.sample is None:
        return np.zeros(len(seen.observed), bool)
    sample, fitted = np.asarray(seen.sample) + 1, ~np.asarray(seen.held_out)
    events = fitted * np.asarray(seen.observed * seen.poisson_weight)
    totals = fitted * np.asarray(seen.totals_in(traffic))
    other_events, other_totals = (np.bincount(sample, x)[sample] - x for x in (events, totals))
    expected = totals * (other_events + _FEW) / np.maximum(other_totals, 1e-9)
    return (sample > 0) & (events > _FAR * (expected + _FEW))
