"""A run's count files and sheets, and their observations as one set of each kind."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.io.faults import note
from irmjax.io.observations.count_periods import Covered, refuse_mixed_periods
from irmjax.io.observations.count_rows import (
    Source,
    count_fields,
    read_count_rows,
    read_rows_by_period,
)
from irmjax.io.observations.counts import KINDS, SOURCES, CountTable, Entry
from irmjax.io.reading import Reading
from irmjax.io.tables.grids import grids_of, is_frame, on_sheet, source_name
from irmjax.io.tables.headers import Fields
from irmjax.io.tables.intervals import period_words
from irmjax.io.tables.locate import locate_all
from irmjax.io.tables.periods import choice_of_rows
from irmjax.io.tables.words import CAR_EQUIVALENTS, are_other_periods, words_of
from irmjax.network.classes import class_numbers
from irmjax.network.costs import link_costs
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.network.through_zones import all_or_nothing
from irmjax.numerics.arrays import floats, replaced
from irmjax.problem.measurements import fixed_costs, flow_members, observe_flows
from irmjax.problem.observations import COUNT_KINDS, Observations, observe
from irmjax.problem.samples import ROUTE_KINDS, observe_trips
from irmjax.problem.sites import count_sites, turn_sites

_EVERY_SHEET = "*"
CountTables = dict[Covered, list[CountTable]]
# A heavy load is at least this many vehicles, and this share of the median loaded link's.
_HEAVY_VEHICLES, _HEAVY_SHARE = 30, 0.1


def _sources_in(files: Any, fields: Fields) -> list[Source]:
    """One for each file, or for each of its sheets that the reading names, as in "North+South"."""
    reading, listed = fields.reading, list(files) if isinstance(files, list | tuple) else [files]
    _refuse_repeats(listed)
    sheet, found = reading.sheet, list[Source]()
    unread = named = (
        [] if sheet in (None, _EVERY_SHEET) else [*dict.fromkeys(str(sheet).split("+"))]
    )
    is_one = len(listed) == 1 and len(named) == 1
    for file in listed:
        with reading.faults.caught(name := source_name(file)):
            grids = grids_of(file, reading if is_one else reading.with_settings(sheets={}))
            whole = on_sheet(grids, sheet)  # a sheet's own name may hold a plus
            chosen = whole or [x for own in named for x in on_sheet(grids, own)]
            unread = [x for x in unread if not whole and not on_sheet(grids, x)]
            if sheet == _EVERY_SHEET:
                asked = period_words(reading.period)
                chosen = [x.grid for x in locate_all(grids, fields) if x.grid.sheet]
                chosen = [x for x in chosen if not are_other_periods(words_of(x.sheet_name), asked)]
            found += [(grid.source, [grid]) for grid in chosen] or [(name, grids)]
    if unread and found:
        sheets = dict.fromkeys(x for own in reading.unread_sheets.values() for x in own)
        others = f"; there are {', '.join(sheets)}" * bool(sheets)
        raise InputError(f"--sheets: no file has the sheet {unread[0]!r}{others}")
    return found


def _refuse_repeats(files: list[Any]) -> None:
    if not files:
        raise InputError("the list of count files is empty")
    paths = [Path(file).resolve() for file in files if not is_frame(file)]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"{twice[0].name}: this file is given twice")


def read_count_tables(files: Any, reading: Reading, classes: Sequence[str]) -> CountTables:
    """By the periods that they cover. Without several periods, all are under ()."""
    found = defaultdict(list)
    for source in _sources_in(files, count_fields(reading, classes)):
        with reading.faults.caught(source[0]):
            if len(reading.periods) > 1:
                tables = read_rows_by_period(source, reading, classes)
            else:
                tables = {(): read_count_rows(source, reading, classes)}
            for covered, table in tables.items():
                found[covered].append(CountTable(table))
    has_days = "--count-days" in reading.applied or reading.faults
    if reading.settings.count_days in ("weekdays", "weekends") and not has_days:
        reading.faults.add("--count-days", "no table of counts has dates, so it chooses nothing")
    if len(reading.periods) < 2:
        refuse_mixed_periods([own.table for own in found[()]])
    return {covered: own for covered, own in found.items() if own}


def observations_of(
    tables: Sequence[CountTable],
    network: Network,
    demand: Demand | None,
    has_flow: Callable[[Entry], bool] | None = None,
    sectors: Mapping[Any, Any] | None = None,
) -> list[Observations]:
    """`has_flow` says which can be compared with another model's flows."""
    each = [valued_entries(table, network, demand, sectors) for table in tables]
    if has_flow:
        for own in each:
            lacking = [entry for entry in own if not has_flow(entry)]
            _note(
                f"{len(lacking):,} observation(s) are not scored, as the flows do not give their values",
                lacking,
            )
        each = [[*filter(has_flow, own)] for own in each]
    entries = [entry for own in each for entry in own]
    times = Counter(
        (entry.kind, entry.classes, *entry.members) for entry in entries if not entry.trips
    )
    for own in filter(None, each):
        if demand and not own[0].table.reading.settings.keep_zero_counts:
            _refuse_doubtful_zeros(own, network, demand)
        _note_oddities(own, times)
        _note_copies(own, network)
    by_kind = ([entry for entry in entries if entry.kind == kind] for kind in KINDS)
    return [_packed(own, network, demand) for own in by_kind if own]


def valued_entries(
    table: CountTable, network: Network, demand: Demand | None, sectors: Any = None
) -> list[Entry]:
    """In a unit that results hold. A blank one is kept only where its absence would mean zero."""
    entries = table.entries(network, demand, sectors)
    if blank := [entry for entry in entries if entry.value != entry.value]:
        _note("blank, so not used", blank)
    entries = [entry for entry in entries if entry.value == entry.value or entry.trips]
    heading, source = table.table.heading("value"), table.table.source
    if not CAR_EQUIVALENTS.search(heading):
        return entries
    if not network.class_names:
        note(
            source, f"{heading!r} is in car equivalents, so the matrix is taken to be in those too"
        )
        return entries
    note(source, f"{heading!r} is in car equivalents, and is fitted to those")
    return [own for entry in entries for own in _of_car_equivalents(entry, network)]


def flows_of(entry: Entry, network: Network) -> list[int]:
    """Where a result's `flows` hold what it counts."""
    if entry.in_car_equivalents:
        return entry.members
    return flow_members(network, entry.members, entry.classes)


def _of_car_equivalents(entry: Entry, network: Network) -> list[Entry]:
    """In vehicles, if its classes have one pce. Results hold car equivalents only for whole links."""
    assert network.layout is not None
    numbers = class_numbers(network.class_names, entry.classes)
    pce, *others = {network.layout.pce[k] for k in numbers}
    if entry.kind.endswith("time"):
        return [entry]
    if not others:
        return [entry._replace(value=entry.value / pce, spread=entry.spread / pce)]
    on_links = SOURCES[entry.kind] == "flow" and max(entry.members) < network.n_links
    if on_links and len(numbers) == len(network.class_names):
        return [entry._replace(in_car_equivalents=True)]
    cause = "car equivalents of unlike classes can be fitted only on links, and for all classes: give it in vehicles"
    entry.table.fault(entry.row, cause)
    return []


def _packed(own: list[Entry], network: Network, demand: Demand | None) -> Observations:
    """Entries of one kind, with the spreads that the pooling of days gave them."""
    seen, factor = _observed(own, network, demand), [entry.spread_factor for entry in own]
    if own[0].kind in ("probe", "interview"):  # never pooled, and they gain and lose rows
        return seen
    return replaced(seen, spread=floats(np.multiply(factor, np.asarray(seen.spread))))


def _observed(own: list[Entry], network: Network, demand: Demand | None) -> Observations:
    column = {name: [getattr(entry, name) for entry in own] for name in Entry._fields}
    members, values, names, kind = column["members"], column["value"], column["name"], own[0].kind
    options: dict[str, Any] = {name: column[name] for name in ("spread", "ceiling", "held_out")}
    if kind in ROUTE_KINDS:
        rows = [entry.trips._replace(name=entry.place) for entry in own if entry.trips]
        inputs = None if kind == "probe" else network, None if kind == "passage" else demand
        options |= {"samples": column["sample"], "sites": column["site"], "names": names}
        return observe_trips(kind, *inputs, rows, values, **options)
    options["site_labels"] = column["site"]
    if kind == "count":
        options["site"] = count_sites(network, members, np.array(values), column["site"])
    if kind == "turn count":
        turns = network.turns
        junctions = [turns[ways[0] - network.n_links][1] for ways in members]
        options["site"] = turn_sites(junctions, column["site"])
    if (source := SOURCES[kind]) == "flow":
        flows = [flows_of(entry, network) for entry in own]
        return observe_flows(kind, network, flows, values, names, **options)
    if source == "cost":
        options["offset"] = -fixed_costs(network, members)
    among = demand if demand and source != "cost" else network
    return observe(kind, source, among, members, values, names, **options)


def _refuse_doubtful_zeros(entries: list[Entry], network: Network, demand: Demand) -> None:
    """Of one table. They may mean "not counted" if most lie on links that the prior loads heavily."""
    zeros, heavy = [x for x in entries if x.kind == "count" and x.value == 0 and not x.ceiling], []
    for classes in dict.fromkeys(x.classes for x in zeros):
        load = _free_flow_loads(network, demand, classes)
        least = max(_HEAVY_VEHICLES, _HEAVY_SHARE * np.median(load[load > 0] if load.any() else 0))
        heavy += [x for x in zeros if x.classes == classes and load[x.members].sum() >= least]
    if 2 * len(heavy) > len(zeros):
        table, places = heavy[0].table, some_of((x.place for x in heavy), len(heavy))
        table.reading.faults.add(
            table.source,
            f"{len(heavy):,} of its {len(zeros):,} count(s) of zero lie on links that the prior loads heavily: "
            f"{places}; give --skip-zero-counts if 0 means not counted, or --keep-zero-counts if it means no traffic",
        )


def _free_flow_loads(network: Network, demand: Demand, classes: Sequence[str] | None) -> np.ndarray:
    """They need no equilibrium, so `check` stays quick."""
    cost = np.asarray(link_costs(network.cost, np.zeros(network.n_links)))
    if classes:
        allowed = network.allowed[class_numbers(network.class_names, classes), : network.n_links]
        cost = np.where(allowed.any(axis=0), cost, np.inf)
        demand = demand.with_trips(np.asarray(demand.trips) * np.asarray(demand.in_class(classes)))
    return all_or_nothing(network, demand, cost, np.zeros(0, int))[1]


def _note(what: str, entries: list[Entry], remedy: str = "") -> None:
    if entries:
        places = some_of((entry.place for entry in entries), len(entries))
        note(entries[0].table.source, f"{what}: {places}{remedy}")


def _note_oddities(entries: list[Entry], times: Counter) -> None:
    """Of one table. `times` says how often each thing is observed in all tables."""
    if repeated := [e for e in entries if times[e.kind, e.classes, *e.members] > 1]:
        remedy = choice_of_rows(repeated[0].table)
        _note("observed more than once; every value is fitted", repeated, remedy)
    summed = [e for e in entries if e.kind == "count" and len(e.members) > 1]
    _note("parallel or two-way links, whose flows are added", summed)
    zeros = [e for e in entries if e.kind in COUNT_KINDS and e.value == 0]
    remedy = "; if 0 means not counted, give --skip-zero-counts"
    _note(f"{len(zeros):,} count(s) of zero are taken for no traffic", zeros, remedy)


def _note_copies(entries: list[Entry], network: Network) -> None:
    counts = {
        (network.from_node[e.members[0]], network.to_node[e.members[0]], e.classes): e.value
        for e in entries
        if e.kind == "count" and len(e.members) == 1 and e.value > 0
    }
    equal = [x == counts[b, a, k] for (a, b, k), x in counts.items() if (b, a, k) in counts]
    if equal and 2 * sum(equal) >= len(equal):
        note(
            entries[0].table.source,
            f"{sum(equal) // 2:,} of {len(equal) // 2:,} road(s) have the same count both ways. If that is "
            "a two-way total copied onto each, give it once, with `both` in a direction column",
        )
