"""Counts with a column for each class, direction or movement, brought to a row for each."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from irmjax.io.observations.compass import (
    BEARINGS,
    MOVEMENTS,
    bound_words,
    direction_in,
    is_bound,
    movement_in,
)
from irmjax.io.tables.directions import (
    AB,
    BA,
    BOTH,
    are_turned_already,
    by_direction,
    code_of,
    turned,
)
from irmjax.io.tables.table import Spare, Table
from irmjax.io.tables.values import is_blank, parse_id
from irmjax.io.tables.words import (
    CAR_EQUIVALENTS,
    HOURLY,
    THOUSANDS,
    TWO_WAY,
    class_headers,
    is_total,
    labels_named,
    words_of,
)

Columns = dict[str, list[str]]

# What is assumed of a count that names no direction. A table may doubt it, as it may a field.
BOTH_WAYS = "both ways"
_DIRECTION_WORDS = {"direction", "dir", "bound"}
_TWO_WAYS = {"value AB": AB, "value BA": BA}
_COMPASS, _MOVEMENTS = ({f"value {x}": x for x in own} for own in (BEARINGS, MOVEMENTS))


def value_columns(names: list[str], classes: Sequence[str]) -> Columns:
    """For values under these `names`, of which the first three may be joined to a class's."""
    columns, plain = {"value": names}, [name.lstrip("~") for name in names]
    columns |= {x: [*own, x[-2:]] for x, own in by_direction(columns, ["value"]).items()}
    for field, direction in _COMPASS.items():
        words = bound_words(direction)
        pairs = itertools.product(words, plain)
        columns[field] = [*words, *(x for a, b in pairs for x in (f"{a}_{b}", f"{b}_{a}"))]
    columns |= {field: MOVEMENTS[movement] for field, movement in _MOVEMENTS.items()}
    for name in classes:
        columns[f"value of {name}"] = [*class_headers(name, plain[:3]), name, f"{name}s"]
        columns |= by_direction(columns, [f"value of {name}"])
        columns[f"share of {name}"] = class_headers(name, ["percent"])
    return columns


def by_class(table: Table, classes: Sequence[str]) -> Table:
    table = _with_a_row_each_way(table, [f"value of {name}" for name in classes])
    for name in classes:
        if f"share of {name}" in table and "value" in table and f"value of {name}" not in table:
            table = _with_share(table, name)
    wide = {x: table.cells(f"value of {x}") for x in classes if f"value of {x}" in table}
    if not wide:
        return table
    if "class" in table:
        raise table.error("give a class column or a column for each class, not both")
    if "value" in table and len(wide) == len(classes):
        table.note(f"{table.heading('value')!r} is used only where a class is blank")
    given = []
    for row, total in enumerate(table.cells("value")):
        # In a sample, a row that is left out would mean zero.
        is_kept = str(table.cell("type", row)).strip().lower() in (
            "probe",
            "interview",
        ) and is_blank(total)
        own = [(x[row], name) for name, x in wide.items() if is_kept or not is_blank(x[row])]
        lacks_one = not own or (len(own) < len(classes) and not is_blank(total))
        given.append(own + [(total, "")] * lacks_one)
    fields = [f"value of {name}" for name in wide]
    if any(label == "" and not is_blank(x) for own in given for x, label in own):
        return _spread_out(table, given, "class", ["value", *fields])
    return _spread_out(table.without("value"), given, "class", fields)


def by_way(table: Table) -> Table:
    """Its `direction` then holds AB, BA, BOTH, one of `BEARINGS` or `MOVEMENTS`, another word, or None."""
    if wide := _columns_of_ways(table):
        _refuse_a_rival_total(table, list(wide))
        columns = zip(*map(table.cells, wide), strict=True)
        given = [
            [x for x in zip(own, wide.values(), strict=True) if not is_blank(x[0])]
            for own in columns
        ]
        given = [own or [("", next(iter(wide.values())))] for own in given]
        table = _spread_out(table.without("value", "direction"), given, "direction", list(wide))
        table = replace(table, chosen={*table.chosen, "direction"})
    else:
        table = _with_direction_column(table)
        table = table.with_cells("direction", _ways(table))
    backward = [code == BA for code in table.peek("direction")]
    if are_turned_already(table, backward):
        table.note("BA rows give their nodes in the order of travel, so they are not turned")
        return table
    if "from" in table:
        table.note_rows(np.flatnonzero(backward), "BA is counted from the second node to the first")
    return turned(table, backward)


def _refuse_a_rival_total(table: Table, ways: list[str]) -> None:
    """A plain column beside those by direction is a rival, unless it is their total."""
    period = table.reading.period
    is_settled = is_total(table.heading("value")) or any(map(table.was_chosen, ways))
    if "value" not in table or is_settled or labels_named([table.heading(ways[0])], period or ""):
        return
    plain = table.with_cells("plain", table.peek("value"), "value").vehicles("plain")
    # Each direction may have been rounded.
    if (np.abs(np.nansum([*map(table.vehicles, ways)], axis=0) - plain) > len(ways) / 2).any():
        raise table.error(f"{table.choice_between('value', ways[0])}")


def _with_direction_column(table: Table) -> Table:
    """Words such as NB are directions under any header, unless end nodes give those.

    Letters such as N, and codes such as AB, need a header that speaks of a direction. A column with
    only one of these signs leaves in doubt whether a count is the total of `BOTH_WAYS`.
    """

    def signs(column: Spare) -> list[bool]:
        are_known = all(direction_in(x) or x in ("AB", "BA", "both") for x in column.labels)
        return [are_known, bool(_DIRECTION_WORDS & {*words_of(column.heading)})]

    if "direction" not in table and all(map(direction_in, table.peek("bearing") or [""])):
        table = table.with_cells("direction", table.cells("bearing"), "bearing")
    if "from" not in table:
        table = table.with_column("direction", lambda x: all(map(is_bound, x.labels)))
    table = table.with_column("direction", lambda x: all(signs(x)))
    if doubtful := next((x.heading for x in table.spare("direction") if any(signs(x))), None):
        table.doubts[BOTH_WAYS] = (
            f"a counted road runs both ways, and {doubtful!r} may say which was counted: give "
            f"{table.flag('direction', doubtful)}, or {table.flag('direction', '')} for the total of both"
        )
    return table


def _columns_of_ways(table: Table) -> Mapping[str, Any]:
    """One header such as SET is no turning sheet."""
    found = [
        {x: way for x, way in own.items() if x in table}
        for own in (_MOVEMENTS, _TWO_WAYS, _COMPASS)
    ]
    wide = next((own for own in found if len(own) > ("value" in table and own is found[0])), {})
    return {} if "value" in table.derived else wide


def _with_a_row_each_way(table: Table, fields: list[str]) -> Table:
    """If these fields have columns by direction, as in AB_flow_truck."""
    if not any(f"{field} AB" in table for field in fields):
        return table
    doubled = table.taken(np.repeat(np.arange(len(table)), 2).tolist())
    for field in (x for x in ("value", *fields) if f"{x} AB" in table):
        pairs = zip(table.cells(f"{field} AB"), table.cells(f"{field} BA"), strict=True)
        doubled = doubled.without(field).with_cells(
            field, (x for pair in pairs for x in pair), f"{field} AB"
        )
    return doubled.without(*_TWO_WAYS).with_cells("direction", ["AB", "BA"] * len(table))


def _with_share(table: Table, name: str) -> Table:
    field = f"share of {name}"
    cells, heading = table.cells(field), table.heading(field)
    bare = [x.removesuffix("%").strip() if isinstance(x, str) else x for x in cells]
    percent = table.with_cells(field, bare).numbers(field)
    table.faults(percent > 100, f"{heading} is above 100")
    if bare == cells and 0 < np.nanmax(percent, initial=0) <= 1:
        raise table.error(
            f"{heading!r} is nowhere above 1, so it may hold fractions or percentages: "
            f"write each as text with a % sign, or leave it out with {table.flag(f'percent_{name}', '')}"
        )
    table.note(f"{heading!r} is read as the share of {name} in {table.heading('value')!r}")
    return table.with_cells(
        f"value of {name}", (table.numbers("value") * percent / 100).tolist(), "value"
    )


def _spread_out(
    table: Table, given: list[list[tuple[Any, Any]]], field: str, fields: list[str]
) -> Table:
    """A row for each of a row's values, which are from these `fields`, with its label in `field`."""
    headings = {
        tuple(bool(unit.search(x)) for unit in (CAR_EQUIVALENTS, HOURLY, THOUSANDS)): x
        for x in map(table.heading, fields)
    }
    if len(headings) > 1:
        first, second, *_ = headings.values()
        raise table.error(f"{first!r} and {second!r} differ in their unit: give them one")
    table = table.taken([row for row, own in enumerate(given) for _ in own])
    table = table.with_cells("value", (value for own in given for value, _ in own), fields[0])
    return table.with_cells(field, (label for own in given for _, label in own))


def _ways(table: Table) -> list[Any]:
    cells = [parse_id(cell) for cell in table.cells("direction")]
    # Without a -1 among them, 0 and 1 may just number the two directions.
    numbers_known = -1 in cells or table.was_chosen("direction")
    codes = [None if isinstance(x, int) and not numbers_known else code_of(x) for x in cells]
    words = [
        direction_in(x) or str(x) if code is None and x is not None else code
        for x, code in zip(cells, codes, strict=True)
    ]
    flags = table.flags("two_way")
    if TWO_WAY.search(table.heading("value")):
        table.note(f"{table.heading('value')!r} is taken as the total of both directions")
        flags = [True] * len(table)
    elif TWO_WAY.search("".join(table.blocks[:1])) and not any([*flags, *cells]):
        raise table.error(
            "its title speaks of two-way flows: say so in the counts' header, or give "
            "each row a `direction` of both or AB"
        )
    ways = [BOTH if flag else word for flag, word in zip(flags, words, strict=True)]
    return [movement or way for movement, way in zip(_movements(table), ways, strict=True)]


def _movements(table: Table) -> list[str | None]:
    """As NBL in one column, or as NB and Left in two."""
    rows = zip(*map(table.peek, ("approach", "direction", "turn")), strict=True)
    found = [
        movement_in(turn) or movement_in(approach or way, turn) or movement_in(way)
        for approach, way, turn in rows
    ]
    if "turn" in table and "to" not in table and "to_link" not in table:
        cause = "its movement is not clear: give the direction of travel, as NB or From South, and the turn, as L, T, R or U"
        turns = zip(found, table.peek("turn"), strict=True)
        table.faults([movement is None and turn != "" for movement, turn in turns], cause)
    if any(found):
        table.cells("approach"), table.cells("turn")
    return found


def with_sheet_as_label(table: Table, classes: Sequence[str]) -> Table:
    """A sheet may be named for its direction, for its class, or for the junction that it does not name otherwise."""
    name = table.grid.sheet_name
    if "direction" not in table and "from" not in table and is_bound(name):
        table.note(f"its counts are taken to be of the direction {name}")
        table = table.with_cells("direction", [name] * len(table))
    if "class" not in table and (
        own := [x for x in classes if name.lower() in (x.lower(), f"{x.lower()}s")]
    ):
        table.note(f"its counts are taken to be of the class {own[0]}")
        table = table.with_cells("class", own * len(table))
    places = "junction", "via", "from", "link", "from_link", "x", "type"
    if not any(field in table for field in places):
        if len(numbers := re.findall(r"\d+", name)) != 1:
            raise table.error(
                "nothing names its junction: give a column `node`, or name the sheet for the node's number"
            )
        table.note(f"its junction is taken to be node {numbers[0]}, by the sheet's name")
        table = table.with_cells("junction", numbers * len(table))
    return table
