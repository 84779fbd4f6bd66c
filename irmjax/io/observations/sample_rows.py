"""The rows of a count table that are passages, interviews or probes."""

from collections.abc import Mapping
from typing import Any

from irmjax.errors import InputError
from irmjax.io.networks.places import ids_in
from irmjax.io.observations.count_places import CountPlaces
from irmjax.io.tables.table import Table
from irmjax.network.demand import Demand
from irmjax.network.finding import link_finder, link_label
from irmjax.problem.samples import Sector, Sectors, Trips, passage

_KEYS = "next_link", "next_from", "next_to", "next_direction"


class SampleRows:
    """`sectors` gives each zone's sector."""

    def __init__(
        self,
        table: Table,
        places: CountPlaces,
        demand: Demand | None,
        sectors: Mapping[Any, Any] | None,
    ) -> None:
        self._places, self._demand, self._sectors = places, demand, sectors
        self._finder = None if demand is None else Sectors(demand)
        self._find = link_finder(places.network)
        self._next, self._pairs = ids_in(table, _KEYS, places.network), dict[tuple, tuple]()
        self._sector = {x: table.labels(f"{x}_sector") for x in ("origin", "destination")}

    def check_kind(self, row: int, kind: str) -> None:
        """Refuse a row that says more than its kind can use."""
        ids = self._places.ids[row]
        link, pair = (ids["link"], ids["from"], ids["to"]), (ids["origin"], ids["destination"])
        if kind != "passage" and {*self._next[row].values()} != {None}:
            raise InputError("it names a second place, so its `kind` must be passage")
        if kind == "passage" and pair != (None, None):
            raise InputError("a passage is of all origins and destinations: leave those blank")
        has_other_pair = kind == "count" and self._pairs.setdefault(link, pair) != pair
        has_link = kind == "probe" or (has_other_pair and pair[0] in self._places.network.zone_ids)
        if has_link and {*link} != {None}:
            raise InputError("it names both a link and zones, so its `kind` must be interview")

    def trips(self, row: int, kind: str, classes: Any) -> Trips:
        if kind != "probe" and self._places.is_turn(row):
            raise InputError(f"the place of {kind}s is a link, and not a turn")
        if kind == "passage":
            first = self._places.links(row, kind)
            return passage(self._places.network, first, self._second_place(row), classes)
        if self._finder is None:
            raise InputError(f"{kind}s need the demand matrix")
        origin, destination = (self._zones(row, end) for end in self._sector)
        if origin is None and destination is None:
            raise InputError(f"the {kind} names neither an origin nor a destination")
        road = self._places.links(row, kind) if kind == "interview" else ([], "")
        return self._finder.trips(origin, destination, classes, road)

    def _second_place(self, row: int) -> tuple[list[int], str]:
        link, start, end, direction = self._next[row].values()
        keys = [x for x in (None if None in (start, end) else (start, end), link) if x is not None]
        if not keys or (direction is not None and None in (start, end)):
            raise InputError(
                "a passage needs next_link_id, or for one direction next_from_node and next_to_node"
            )
        name = link_label(keys[0])
        if not (links := set.intersection(*(set(self._find(key)) for key in keys))):
            raise InputError(f"the passage's second place is on no link of the network: {name}")
        return sorted(links), name

    def _zones(self, row: int, end: str) -> Any:
        """A zone, a sector, or None for any."""
        zone, sector = self._places.ids[row][end], self._sector[end][row]
        assert self._demand is not None
        if zone in self._places.network.zone_ids and zone not in self._demand.zone_ids:
            return Sector(str(zone), [])
        if zone is not None or sector is None:
            return zone
        if self._sectors is None:
            raise InputError(f"its {end} is a sector: give each zone's sector with --sectors")
        if not (zones := [x for x, own in self._sectors.items() if str(own) == str(sector)]):
            raise InputError(f"no zone is in the sector {sector!r}")
        return Sector(f"sector {sector}", [x for x in zones if x in self._demand.zone_ids])
