"""Tables of counts and other observations, GMNS `measurement.csv` among them."""

import contextlib
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from irmjax.errors import InputError
from irmjax.io.networks.places import class_cell
from irmjax.io.observations.compass import NoSuchLink
from irmjax.io.observations.count_places import CountPlaces
from irmjax.io.observations.count_rows import kinds_in
from irmjax.io.observations.days import SPREAD_FACTOR
from irmjax.io.observations.matches import Unmatched
from irmjax.io.observations.sample_rows import SampleRows
from irmjax.io.tables.directions import BOTH
from irmjax.io.tables.table import Table
from irmjax.io.tables.units import time_factor, time_unit_in
from irmjax.network.demand import Demand
from irmjax.network.finding import turn_numberer
from irmjax.network.network import Network
from irmjax.network.skim import distance_skim
from irmjax.problem.measurements import CellFinder, with_class
from irmjax.problem.observations import Source
from irmjax.problem.samples import ROUTE_KINDS, Trips

SOURCES: dict[str, Source] = {
    "count": "flow",
    "turn count": "flow",
    "screenline": "flow",
    "link time": "cost",
    "production": "demand",
    "attraction": "demand",
    "trip length": "demand",
    "journey time": "pair_time",
    "passage": "routes",
    "interview": "routes",
    "probe": "demand",
}
KINDS = list(SOURCES)
_IDLE = "not used, as a direction with no link and no traffic"


class Entry(NamedTuple):
    """One observation, from this `row` of this `table`. Its `members` are links, turns or cells.

    A passage, an interview or a probe is of `trips`, and its members are the links of their place.
    """

    table: Table
    row: int
    kind: str
    members: list[int]
    name: str
    value: float
    spread: float
    ceiling: bool
    held_out: bool
    classes: tuple[str, ...] | None
    site: Any
    spread_factor: float
    trips: Trips | None = None
    sample: Any = None
    in_car_equivalents: bool = False

    @property
    def place(self) -> str:
        return f"{self.name} ({self.table.place(self.row)})"


class CountTable:
    """The rows of a count file, checked as far as can be without the network."""

    def __init__(self, table: Table) -> None:
        self.table, self.kinds = table, kinds_in(table)
        self.value, self.spread = table.numbers("value"), table.numbers("spread")
        self.band = table.numbers("low"), table.numbers("high")
        self.ceiling, self.held_out = table.flags("ceiling"), table.flags("held_out")
        self.screenlines, self.sites = table.labels("screenline"), table.labels("site")
        if np.isnan(self.value).all():
            raise table.error(
                f"no usable count: {'every value is blank' if len(table) else 'there are no rows'}"
            )

    def junctions(self, network: Network) -> list[Any]:
        """Where turns are counted. Faulty rows are left to `entries`."""
        places, found = CountPlaces(self.table, network), []
        for row in (x for x in range(len(self.table)) if self._kind(x, places) == "turn count"):
            with contextlib.suppress(InputError):
                found.append(network.to_node[places.turn(row)[0][0][0]])
        return found

    def entries(self, network: Network, demand: Demand | None, sectors: Any = None) -> list[Entry]:
        """Faulty rows are reported and left out."""
        table, places, entries = self.table, CountPlaces(self.table, network), []
        cells, number = CellFinder(demand) if demand else None, turn_numberer(network)
        distance = (
            distance_skim(network, demand) if demand and "trip length" in self.kinds else None
        )
        factors, idle, unmatched = table.peek(SPREAD_FACTOR), [], []
        sample_rows = SampleRows(table, places, demand, sectors)
        samples = table.labels("sample") if {*self.kinds} & {*ROUTE_KINDS} else [None] * len(table)
        for row, ids in enumerate(places.ids):
            kind, trips = self._kind(row, places), None
            try:
                named = class_cell(ids["class"], network.class_names)
                classes = tuple(named) if named else None
                sample_rows.check_kind(row, kind)
                if kind in ROUTE_KINDS:
                    trips = sample_rows.trips(row, kind, classes)
                    members, name = list(trips.place), trips.name
                elif kind == "turn count":
                    pairs, name = places.turn(row)
                    members = number(pairs)
                elif kind in ("count", "link time"):
                    members, name = places.links(row, kind)
                else:
                    members, name = self._cells(row, ids, classes, cells, distance)
            except InputError as error:
                is_absent = isinstance(error, NoSuchLink | Unmatched) or (
                    kind == "turn count" and ids["to"] is not None
                )
                if is_absent and places.is_idle(row, self.value[row]):
                    idle.append(row)
                elif isinstance(error, Unmatched) and table.reading.settings.skip_unmatched:
                    unmatched.append(row)
                elif isinstance(error, Unmatched):
                    table.fault(
                        row, f"{error}; give the row its ids, or leave it out with --skip-unmatched"
                    )
                else:
                    table.fault(row, str(error).removeprefix(f"{table.source}: "))
                continue
            label = with_class(str(places.label(row) or name), classes)
            unit = self._time_factor(network) if kind.endswith("time") else 1
            values = unit * self.value[row], unit * self.spread[row]
            traits = bool(self.ceiling[row]), bool(self.held_out[row]), classes, self.sites[row]
            further = factors[row] or 1, trips, samples[row], False
            entries.append(
                Entry._make([table, row, kind, members, label, *values, *traits, *further])
            )
        table.note_rows(idle, _IDLE)
        table.note_rows(
            unmatched,
            f"{len(unmatched):,} count(s) are left out, as their positions match no one place",
        )
        return self._with_screenlines(self._one_for_each_direction(entries, places))

    def _kind(self, row: int, places: CountPlaces) -> str:
        kind = self.kinds[row]
        return "turn count" if kind == "count" and places.is_turn(row) else kind

    def _time_factor(self, network: Network) -> float:
        unit = time_unit_in(self.table.heading("value"))
        return time_factor(self.table.source, "times", unit, network.attributes.time_unit)

    def _cells(
        self,
        row: int,
        ids: dict[str, Any],
        classes: tuple[str, ...] | None,
        cells: CellFinder | None,
        distance: Any,
    ) -> tuple[list[int], str]:
        if (kind := self.kinds[row]) not in SOURCES:
            raise InputError(f"the kind {kind!r} is none of: {', '.join(KINDS)}")
        if cells is None:
            raise InputError(f"a {kind} needs the demand matrix")
        if kind == "journey time":
            pair = ids["origin"], ids["destination"]
            return [cells.cell(*pair, classes)], f"{pair[0]} → {pair[1]}"
        if kind == "trip length":
            low = np.nan_to_num(self.band[0][row])
            high = np.nan_to_num(self.band[1][row], nan=np.inf)
            if low >= high:
                raise InputError("min_length must be below max_length")
            return cells.band(distance, low, high, classes), f"{low:g} to {high:g}"
        own = ids["origin" if kind == "production" else "destination"]
        zone = ids["zone"] if own is None else own
        return cells.trip_end(zone, kind == "production", classes), f"zone {zone}"

    def _one_for_each_direction(self, entries: list[Entry], places: CountPlaces) -> list[Entry]:
        """Rows that name different directions must not land on the same links."""
        directed = [e for e in entries if places.ways[e.row] not in (None, BOTH)]
        ways, dropped = defaultdict(set), set()
        remedy = ", or give the nodes' coordinates (--nodes)" * (places.network.coordinates is None)
        for e in (e for e in directed if e.value > 0):
            ways[e.kind, *e.members].add(places.ways[e.row])
        for e in (e for e in directed if ways[e.kind, *e.members] - {places.ways[e.row]}):
            dropped.add(e.row)
            if not e.value > 0:
                self.table.note_rows([e.row], _IDLE)
            else:
                cause = f"{e.name} is one direction, but its rows name several: give each its own end nodes{remedy}"
                self.table.fault(e.row, cause)
        return [e for e in entries if e.row not in dropped]

    def _with_screenlines(self, entries: list[Entry]) -> list[Entry]:
        """One value on a group of rows is its total. With a value on every row, each is fitted,
        and their sum is only checked."""
        groups, result = defaultdict(list), []
        for entry in entries:
            label = self.screenlines[entry.row]
            if label is None or entry.kind not in ("count", "turn count", "link time"):
                result.append(entry)
            else:
                groups[with_class(str(label), entry.classes), entry.kind].append(entry)
        for (label, kind), group in groups.items():
            valued = [entry for entry in group if entry.value == entry.value]
            links = [link for entry in group for link in entry.members]
            whole: dict[str, Any] = {
                "kind": kind if kind == "link time" else "screenline",
                "members": links,
                "name": label,
            }
            if len(set(links)) < len(links):
                self.table.fault(group[0].row, f"{label!r} names one link twice")
            elif len(valued) <= 1:
                result.append((valued or group)[0]._replace(**whole))
            elif len(valued) == len(group):
                total = sum(entry.value for entry in group)
                checked = group[0]._replace(**whole, value=total, spread=np.nan)
                result += [*group, checked._replace(ceiling=False, held_out=True)]
            else:
                cause = "has values on some rows only: give one total, or a value on every row"
                self.table.fault(group[0].row, f"{label!r} {cause}")
        return result
