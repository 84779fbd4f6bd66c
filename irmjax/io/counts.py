"""Tables of counts and other observations, GMNS `measurement.csv` among them."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.io.faults import Faults, note
from irmjax.io.links import LINK_KEYS
from irmjax.io.table import Table, read_table
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.network.skim import distance_skim
from irmjax.problem.measurements import CellFinder, fixed_costs, link_finder
from irmjax.problem.observations import Observations, Source, observe
from irmjax.problem.sites import count_sites

_COLUMNS = LINK_KEYS | {
    # A bare "id" column usually numbers the counts, not the links.
    "link": [name for name in LINK_KEYS["link"] if name != "id"],
    "value": [
        "count",
        "count1",
        "counts",
        "volume",
        "flow",
        "observed",
        "observed_flow",
        "obs_volume",
        "traffic_count",
        "vehicles",
        "value",
    ],
    "type": ["measurement_type", "observation_type", "kind"],
    "origin": ["o_zone_id", "origin"],
    "destination": ["d_zone_id", "destination"],
    "zone": ["zone_id", "zone"],
    "low": ["min_length"],
    "high": ["max_length"],
    "spread": ["spread", "sd", "std", "sigma", "standard_deviation"],
    "ceiling": ["ceiling", "upper_bound_flag", "upper_bound"],
    "held_out": ["held_out", "hold_out", "validation"],
    "screenline": ["screenline", "group"],
    "name": ["name", "site_name", "label", "station"],
    "site": ["site", "site_id"],
}
_NEEDS = [("from", "to", "value"), ("link", "value"), ("type", "value")]
_SOURCES: dict[str, Source] = {
    "count": "flow",
    "screenline": "flow",
    "link time": "cost",
    "production": "demand",
    "attraction": "demand",
    "trip length": "demand",
    "journey time": "pair_time",
}
KINDS = list(_SOURCES)


class _Entry(NamedTuple):
    row: int
    kind: str
    members: list[int]
    name: str
    value: float
    spread: float
    ceiling: bool
    held_out: bool


class CountTable:
    """The rows of a count file, checked as far as can be without the network."""

    def __init__(self, source: Any, faults: Faults) -> None:
        self.table = table = read_table(source, _COLUMNS, _NEEDS, faults)
        self.value, self.spread = table.numbers("value"), table.numbers("spread")
        self.band = table.numbers("low"), table.numbers("high")
        self.ceiling, self.held_out = table.flags("ceiling"), table.flags("held_out")
        keys = "link", "from", "to", "origin", "destination", "zone", "screenline", "name", "site"
        self.ids = {key: table.ids(key, required=False) for key in keys}
        kinds = [re.sub(r"[\s_-]+", " ", str(cell)).lower() for cell in table.cells("type")]
        self.kinds = ["count" if kind in ("", "link", "screenline") else kind for kind in kinds]
        self.dialect = table.heading("type").lower() == "measurement_type" and "from" in table
        for row in np.flatnonzero(self.spread == 0).tolist():
            table.fault(row, "the spread is zero: leave it blank for the default")
            self.spread[row] = np.nan
        if "type" not in table:
            table.note_unused()
        if np.isnan(self.value).all():
            raise InputError(
                f"{table.source}: no usable count: {'every value is blank' if len(table) else 'there are no rows'}"
            )

    def observations(self, network: Network, demand: Demand | None) -> list[Observations]:
        """One set per kind. Faulty rows are reported and left out."""
        table, entries = self.table, []
        find, cells = link_finder(network), CellFinder(demand) if demand else None
        distance = (
            distance_skim(network, demand) if demand and "trip length" in self.kinds else None
        )
        for row, kind in enumerate(self.kinds):
            try:
                members, name = self._members(row, kind, find, cells, distance)
            except InputError as error:
                table.fault(row, str(error))
                continue
            flags = bool(self.ceiling[row]), bool(self.held_out[row])
            label = str(self.ids["name"][row] or self.ids["site"][row] or name)
            entries.append(
                _Entry(row, kind, members, label, self.value[row], self.spread[row], *flags)
            )
        entries = self._with_screenlines(entries)
        _note_oddities(table, entries)
        found = []
        for kind, source in _SOURCES.items():
            if own := [
                entry for entry in entries if entry.kind == kind and entry.value == entry.value
            ]:
                rows, _, members_, names, values, spread, ceiling, held_out = zip(*own, strict=True)
                offset = -fixed_costs(network, members_) if source == "cost" else 0.0
                options: dict[str, Any] = {
                    "spread": spread,
                    "ceiling": ceiling,
                    "held_out": held_out,
                    "offset": offset,
                }
                if kind == "count":
                    labels = [self.ids["site"][row] for row in rows]
                    options["site"] = count_sites(network, members_, np.array(values), labels)
                among = (
                    demand.order if demand and source in ("demand", "pair_time") else network.order
                )
                found.append(observe(kind, source, among, members_, values, names, **options))
        return found

    def _members(
        self,
        row: int,
        kind: str,
        find: Callable[[Any], list[int]],
        cells: CellFinder | None,
        distance: Any,
    ) -> tuple[list[int], str]:
        ids = {key: column[row] for key, column in self.ids.items()}
        if kind not in _SOURCES:
            raise InputError(f"the kind {kind!r} is none of: {', '.join(KINDS)}")
        if kind in ("count", "link time"):
            ends, link = (ids["from"], ids["to"]), ids["link"]
            if ends == (None, None) and link is None:
                raise InputError(f"the {kind} names no link")
            keys = [ends] * (ends != (None, None))
            # The dialect's link_id is not to be trusted beside end nodes.
            keys += [link] * (link is not None and not (self.dialect and keys))
            name = " ".join(
                f"{key[0]} → {key[1]}" if key is ends else f"link {key}" for key in keys
            )
            links = sorted(set.intersection(*(set(find(key)) for key in keys)))
            if not links:
                turned = (
                    " (there is one the other way)" if find(ends[::-1]) and not find(ends) else ""
                )
                raise InputError(f"the {kind} is on no link of the network: {name}{turned}")
            if len(links) > 1 and kind == "link time":
                raise InputError(
                    f"{name} is more than one link: give the link id and both end nodes"
                )
            return links, name
        if cells is None:
            raise InputError(f"a {kind} needs the demand matrix")
        if kind == "journey time":
            pair = ids["origin"], ids["destination"]
            return [cells.cell(*pair)], f"{pair[0]} → {pair[1]}"
        if kind == "trip length":
            low, high = (
                np.nan_to_num(self.band[0][row]),
                np.nan_to_num(self.band[1][row], nan=np.inf),
            )
            if low >= high:
                raise InputError("min_length must be below max_length")
            return cells.band(distance, low, high), f"{low:g} to {high:g}"
        own = ids["origin" if kind == "production" else "destination"]
        zone = ids["zone"] if own is None else own
        return cells.trip_end(zone, leaving=kind == "production"), f"zone {zone}"

    def _with_screenlines(self, entries: list[_Entry]) -> list[_Entry]:
        """One value on a group of rows is its total. With a value on every row, each is fitted,
        and their sum is only checked."""
        groups, result = defaultdict(list), []
        for entry in entries:
            label = self.ids["screenline"][entry.row]
            if label is None or entry.kind not in ("count", "link time"):
                result.append(entry)
            else:
                groups[label, entry.kind].append(entry)
        for (label, kind), group in groups.items():
            valued = [entry for entry in group if entry.value == entry.value]
            links = [link for entry in group for link in entry.members]
            whole: dict[str, Any] = {
                "kind": "screenline" if kind == "count" else kind,
                "members": links,
                "name": str(label),
            }
            if len(set(links)) < len(links):
                self.table.fault(group[0].row, f"{label!r} names one link twice")
            elif len(valued) <= 1:
                result.append((valued or group)[0]._replace(**whole))
            elif len(valued) == len(group):
                total = sum(entry.value for entry in group)
                result += [
                    *group,
                    group[0]._replace(
                        **whole, value=total, spread=np.nan, ceiling=False, held_out=True
                    ),
                ]
            else:
                self.table.fault(
                    group[0].row,
                    f"{label!r} has values on some rows only: give one total, or a value on every row",
                )
        return result


def _note_oddities(table: Table, entries: list[_Entry]) -> None:
    valued = [entry for entry in entries if entry.value == entry.value]
    times = Counter((entry.kind, *entry.members) for entry in valued)
    oddities = {
        "blank, so not used": [entry for entry in entries if entry.value != entry.value],
        "observed more than once; every value is fitted": [
            e for e in valued if times[e.kind, *e.members] > 1
        ],
        "parallel or two-way links, whose flows are added": [
            e for e in valued if e.kind == "count" and len(e.members) > 1
        ],
    }
    for what, odd in oddities.items():
        if odd:
            places = (f"{entry.name} (line {table.lines[entry.row]})" for entry in odd)
            note(table.source, f"{what}: {some_of(places, len(odd))}")
