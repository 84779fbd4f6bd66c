"""A table of counts, brought to one row for each observation."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from irmjax.io.geometry import POSITION_KEYS
from irmjax.io.networks.links import LINK_KEYS
from irmjax.io.networks.places import TURN_KEYS
from irmjax.io.observations.compass import BEARINGS, direction_in
from irmjax.io.observations.count_columns import (
    by_class,
    by_way,
    value_columns,
    with_sheet_as_label,
)
from irmjax.io.observations.count_periods import Covered, by_periods
from irmjax.io.observations.count_times import TIME_KEYS, added_up, with_times
from irmjax.io.observations.days import of_chosen_days, pooled_days
from irmjax.io.reading import Period, Reading
from irmjax.io.tables.directions import DIRECTION_KEY
from irmjax.io.tables.grids import Grid
from irmjax.io.tables.headers import Fields
from irmjax.io.tables.locate import table_in
from irmjax.io.tables.periods import PERIOD_KEY, of_one_period, row_keys
from irmjax.io.tables.table import Spare, Table, rows_by
from irmjax.io.tables.values import is_blank, parse_id
from irmjax.io.tables.words import PER_LANE, THOUSANDS, VEHICLES, folded, has_letters, is_total
from irmjax.limits import MAX_COUNT

# A name for messages, and the ways to read one table.
Source = tuple[str, list[Grid]]

# By the role of the input. A model's export may hold counts beside its flows.
_VALUES = {
    "counts": """count ~flow ~volume count1 counts counted obs observed observed_flow obs_volume
        traffic_count vehicles ~value aadt adt aawt awdt aadf phv total total_count all_vehicles ~vol
        aawdt cnt atc survey surveyed dhv hourly_volume traffic_volume ~total_volume ~total_flow
        total_vehicles all_motor_vehicles""".split(),
    "flows": """flow volume vol modelled modeled model_flow assigned_flow assigned_volume auto_volume
        volau volvehprt volvehprt_ap v_1 ~vehicles ~total_flow ~tot_flow ~total_volume ~value""".split(),
}
_COLUMNS = TURN_KEYS | DIRECTION_KEY | PERIOD_KEY | TIME_KEYS | POSITION_KEYS
_COLUMNS |= {
    # A bare "id" column usually numbers the counts, not the links.
    "link": [name for name in LINK_KEYS["link"] if name != "id"],
    "junction": "node node_id intid intersection_id junction_id ~intersection ~junction".split(),
    "approach": ["approach"],
    "turn": ["movement", "turn", "turning_movement", "mvmt"],
    "bearing": ["bearing", "heading", "azimuth"],
    "type": ["measurement_type", "observation_type", "kind"],
    "origin": ["o_zone_id", "origin"],
    "destination": ["d_zone_id", "destination"],
    "zone": ["zone_id", "zone"],
    "origin_sector": ["origin_sector"],
    "destination_sector": ["destination_sector"],
    "next_link": ["next_link_id", "next_link"],
    "next_from": ["next_from_node", "next_from_node_id"],
    "next_to": ["next_to_node", "next_to_node_id"],
    "next_direction": ["next_direction"],
    "sample": ["sample"],
    "low": ["min_length"],
    "high": ["max_length"],
    "spread": ["spread", "sd", "std", "sigma", "standard_deviation"],
    "ceiling": ["ceiling", "upper_bound_flag", "upper_bound"],
    "held_out": ["held_out", "hold_out", "validation"],
    "two_way": ["two_way", "bidirectional", "both_ways", "both_directions"],
    "screenline": ["screenline", "~cordon"],
    "lane": ["lane", "lane_no", "lane_number", "lane_id", "ln"],
    "group": ["group"],
    "name": ["name", "site_name", "label", "station"],
    "site": ["site", "site_id"],
}
_PLACES = [
    ("from", "to"),
    ("link",),
    ("type",),
    ("from_link", "to_link"),
    ("x", "y"),
    ("junction",),
    ("via",),
]
# A turning sheet may name its junction in the sheet's name alone.
_WITHOUT_PLACE = [("value NBT", "value SBT"), ("value EBT", "value WBT")]
_KIND_NAMES = {"": "count", "link": "count", "screenline": "count", "turn": "turn count"}


def count_fields(reading: Reading, classes: Sequence[str]) -> Fields:
    values = value_columns(_VALUES[reading.role], classes)
    needs = [
        (*place, x)
        for x in values
        if x.startswith("value") and not x.endswith(" BA")
        for place in _PLACES
    ]
    # In a model's export, a bare id is the link's.
    ids = {"link": [*_COLUMNS["link"], "~id", "~id1"]} if reading.role == "flows" else {}
    return Fields(_COLUMNS | ids | values, [*needs, *_WITHOUT_PLACE], reading, "value")


def read_count_rows(source: Source, reading: Reading, classes: Sequence[str]) -> Table:
    """Its `value` holds numbers, and its `direction` is as `by_way` leaves it."""
    return _of_the_period(_all_rows(source, reading, classes), classes)


def read_rows_by_period(
    source: Source, reading: Reading, classes: Sequence[str]
) -> dict[Covered, Table]:
    """As `read_count_rows`, for each of the reading's periods and each sum of them that has rows."""
    found: dict[Covered, Table] = {}
    is_read = False
    for period in reading.periods:
        own = replace(reading.during(period), applied=set())
        if not is_read:
            table = _all_rows(source, own, classes)
            # Unless the period chose a column or a sheet, the others would read the same again.
            is_read, labelled = "--period" not in own.applied, by_periods(table, reading.periods)
        for key, rows in ({(period.name,): table} if labelled is None else labelled).items():
            if key[0] == period.name:
                hours = sum(x.hours or 1 for x in reading.periods if x.name in key)
                during = own if len(key) == 1 else own.during(Period(period.name, hours=hours))
                found[key] = _of_the_period(replace(rows, reading=during), classes)
        if labelled is None and "--period" not in own.applied:
            remedy = "it needs a `period` column, or clock times that the period's `times` can pick"
            raise table.error(
                f"nothing in it says which counts are of the period {period.name}: {remedy}"
            )
        reading.applied |= own.applied
    return {key: rows for key, rows in found.items() if not np.isnan(rows.peek("value")).all()}


def _all_rows(source: Source, reading: Reading, classes: Sequence[str]) -> Table:
    table = _without_fillers(table_in(*source, count_fields(reading, classes)), classes)
    if "value" in table and not any(field.startswith("value of") for field in table.columns):
        table = table.with_column("class", _are_vehicles)
    table = by_way(with_sheet_as_label(by_class(table, classes), classes))
    if PER_LANE.search(heading := table.heading("value")) and "lane" not in table:
        raise table.error(f"{heading!r} is per lane: give the total of all lanes")
    table = _with_positions(table.with_cells("value", _values(table).tolist()))
    if THOUSANDS.search(heading) and "spread" in table:
        table = table.with_cells("spread", (1000 * table.numbers("spread")).tolist())
    _refuse_one_column_as_both(table)
    return _over_lanes(with_times(table))


def _are_vehicles(column: Spare) -> bool:
    return sum(bool(VEHICLES.fullmatch(folded(label))) for label in column.labels) > 1


def _of_the_period(table: Table, classes: Sequence[str]) -> Table:
    def flows() -> list[bool]:
        return [not kind.endswith(("time", "interview", "probe")) for kind in kinds_in(table)]

    table = of_one_period(added_up(table, flows()))
    _refuse_samples_by_time(table)
    if table.reading.settings.skip_zero_counts and table.reading.role == "counts":
        table = table.with_cells("value", (x or np.nan for x in table.cells("value")))
    if not table.reading.settings.separate_days:
        table = of_chosen_days(table)
        table = pooled_days(table, flows())
    _check_group(table)
    return table if classes else _without_classes(table)


def _refuse_samples_by_time(table: Table) -> None:
    """A sample leaves out its zeros, so its intervals cannot be checked, nor its days averaged."""
    keys = [*zip(kinds_in(table), *map(table.peek, ("sample", "link", "from", "to")), strict=True)]
    samples = [rows for key, rows in rows_by(keys).items() if key[0] in ("interview", "probe")]
    for field in "start", "date":
        cells = table.peek(field)
        if other := [row for rows in samples for row in rows if cells[row] != cells[rows[0]]]:
            cause = f"the rows of a sample differ in {table.heading(field)!r}"
            raise table.error(f"{cause}: add them up to one total for the period", other[0])


def kinds_in(table: Table) -> list[str]:
    kinds = (re.sub(r"[\s_-]+", " ", str(cell)).lower() for cell in table.cells("type"))
    return [_KIND_NAMES.get(kind, kind) for kind in kinds]


def is_path4gmns(table: Table) -> bool:
    return table.heading("type").lower() == "measurement_type" and "from" in table


def _values(table: Table) -> np.ndarray:
    values = table.vehicles("value")
    spreads = table.numbers("spread")
    table.faults(spreads < 1 / MAX_COUNT, f"{table.heading('spread')} is too near to zero")
    for field, own in ("value", values), ("spread", spreads):
        table.faults(own > MAX_COUNT, f"{table.heading(field)} is past the limit of {MAX_COUNT:,}")
    values = np.minimum(values, MAX_COUNT)  # so that sums stay finite while checking goes on
    if is_path4gmns(table) or table.heading("value").lower() == "obs_volume":
        zeros = np.flatnonzero(values == 0)
        table.note_rows(zeros, "zero is taken for no observation, as Path4GMNS writes it")
        values[zeros] = np.nan
    return values


def _refuse_one_column_as_both(table: Table) -> None:
    """Flows that are scored against themselves would pass every test."""
    reading, source = table.reading, Path(table.source).resolve()
    names = {name for field, name in table.names.items() if field.startswith("value")}
    for at in (at for at, name in table.account.read_as.items() if name in names):
        if reading.value_columns.setdefault((source, at), reading.role) != reading.role:
            flags = reading.of("counts").flag_for("count"), reading.of("flows").flag_for("flow")
            raise table.error(
                f"{table.account.columns.get(at)!r} would be both the counts and the flows that "
                f"are scored against them: name another column, with {' or '.join(flags)}"
            )


def _without_fillers(table: Table, classes: Sequence[str]) -> Table:
    """Labels may be numbered from 0. Then that label is not much commoner than every other."""
    for field in "spread", "high", "date", *["class"] * ("0" not in classes):
        table = table.without_fillers(field)
    for field in "site", "name", "screenline":
        labels = [parse_id(cell) for cell in table.peek(field)]
        sizes = Counter(label for label in labels if label is not None)
        values = (x for x, label in zip(table.peek("value"), labels, strict=True) if label == 0)
        has_total = field == "screenline" and "value" in table and any(map(is_blank, values))
        if (
            sizes.pop(0, 0) > 2 * max(sizes.values(), default=0) * (field != "screenline")
            and not has_total
        ):
            table = table.without_fillers(field)
    return table


def _with_positions(table: Table) -> Table:
    """With numbers in x, y and `bearing`, unless a row has numbers for ids. Text may be a street's name."""
    columns = [table.peek(x) for x in ("from", "via", "link", "from_link", "junction")]
    has_ids = [
        any(parse_id(x) not in (None, 0) and not has_letters(x) for x in own)
        for own in zip(*columns, strict=True)
    ]
    by_position = [row for row, yes in enumerate(has_ids) if not yes]
    if not by_position or "x" not in table or "y" not in table:
        return table.without("x", "y", "bearing")
    own = table.taken(by_position)
    own = own.with_cells(
        "bearing", (BEARINGS.get(direction_in(x) or "", x) for x in own.cells("bearing"))
    )
    bearings = own.numbers("bearing", signed=True)
    own.faults(np.abs(bearings) > 360, "a bearing is in degrees, up to 360")
    if len(own) > 1 and not bearings.any():
        table.note("every bearing is 0, which is taken for due north")
    found = {"bearing": bearings} | {axis: own.numbers(axis, signed=True) for axis in "xy"}
    for field, values in found.items():
        known = {row: x for row, x in zip(by_position, values.tolist(), strict=True) if x == x}
        table = table.with_cells(field, (known.get(row, "") for row in range(len(table))))
    return table


def _without_classes(table: Table) -> Table:
    """The column may hold the road's class. But counts of cars and of trucks are no rivals."""
    plain = table.without("class")
    if "class" in table and len(set(row_keys(table))) > len(set(row_keys(plain))):
        heading = table.heading("class")
        remedy = f"read one with {table.flag('period', heading)} --period {table.peek('class')[0]}"
        remedy = "keep only the rows of one, or of their total" if table.reading.period else remedy
        cause = f"places are counted by {heading!r}, but no classes are defined"
        raise table.error(f"{cause}: define them, or {remedy}")
    return plain


def _over_lanes(table: Table) -> Table:
    """A row for each lane becomes one for the link."""
    if "lane" not in table:
        return table
    keys = row_keys(table, "start", "end", "date", "period", "name")
    groups, lanes = [*rows_by(zip(keys, table.blocks, strict=True)).values()], table.peek("lane")
    if len(groups) == len(table) or any(len({lanes[x] for x in own}) < len(own) for own in groups):
        return table
    table.note(f"rows that differ only in {table.heading('lane')!r} are added up")
    values, lanes = table.cells("value"), table.cells("lane")
    is_sum = np.array([*map(is_total, lanes)])
    for own in groups:  # lane 0 may stand for all lanes
        for row in (x for x in own if parse_id(lanes[x]) == 0 and len(own) > 2):
            is_sum[row] = 2 * values[row] == sum(values[x] for x in own)
    table.note_rows(np.flatnonzero(is_sum), "not used, as totals over the lanes")
    totals = [sum(values[row] for row in own if not is_sum[row]) for own in groups]
    return table.taken([own[0] for own in groups]).with_cells("value", totals)


def _check_group(table: Table) -> None:
    """`group` may be a screenline or a class of road. It matters where a row has no value."""
    if "group" not in table or "screenline" in table:
        return
    heading = table.heading("group")
    rows = zip(table.peek("group"), table.peek("value"), strict=True)
    as_screenlines = table.flag("screenline", heading)
    if any(group != "" and is_blank(value) for group, value in rows):
        raise table.error(
            f"{heading!r} may make screenlines, each with one total ({as_screenlines}), "
            f"or only describe the counts ({table.flag('group', '')})"
        )
    table.note(f"{heading!r} makes no screenlines, unless you give {as_screenlines}")
