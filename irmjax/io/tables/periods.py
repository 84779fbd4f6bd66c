"""The rows of one period or block, where a table holds several."""

import re
from collections.abc import Sequence
from typing import Any

from irmjax.errors import some_of
from irmjax.io.tables.headers import DESPITE_PERIOD, KEYS
from irmjax.io.tables.intervals import hours_in, period_words
from irmjax.io.tables.table import Spare, Table
from irmjax.io.tables.values import parse_id
from irmjax.io.tables.words import (
    are_other_periods,
    is_period_word,
    labels_named,
    usual_words,
    words_of,
)

PERIOD_KEY = {"period": ["period", "time_period", "tod", "time_of_day", "~peak", "~scenario"]}
# Besides its place, these tell what a row is about.
_QUALIFIERS = "direction", "class", "type", "low", "high", "x", "y", "bearing", "sample"
# As in "Printed 4:15 PM". A range of times is kept.
_LONE_TIME = re.compile(
    r"([-–] ?[\d:]+ ?[ap]m|to [\d:]+ ?[ap]m)|\d\d?:[\d:]+ ?[ap]m(?! ?([-–]|to))", re.I
)
_LISTED = 12
# The field for the clock times that a row has been added up over.
SPAN = "span"


def of_one_period(table: Table, wanted: str | None = None, flag: str = "--period") -> Table:
    """By a column of periods; and by the titles of blocks, if they are about the same things.

    `wanted` chooses in place of the reading's period, and `flag` is how the user gives it.
    """
    table = with_period_column(table)
    labels = [str(parse_id(cell) or "") for cell in table.cells("period")]
    if any(labels):
        table = _chosen(table, labels, f"periods in {table.heading('period')!r}", wanted, flag)
    titles = list(dict.fromkeys(table.blocks))
    named = labels_named(titles, wanted or table.reading.period or "")
    if len(titles) > 1 and (differ_in(row_keys(table), table.blocks) or named):
        table = _chosen(table, table.blocks, "tables, one under another", wanted, flag)
    elif table.reading.period and table.measured and len(table) and not any(labels):
        _refuse_another_period(table, table.measured, table.reading.period)
    return table


def stated_period(table: Table, field: str) -> list[str]:
    """The words by which a table of one period names it: in its rows, header, sheet, title or times."""
    # A title is prose, in which other such words may mean anything.
    prose = _LONE_TIME.sub(r"\1", f"{table.title} / {table.blocks[0]}")
    title = [word for word in words_of(prose) if word in ("am", "pm", "morning", "evening")]
    labels = table.cell("period", 0), table.heading(field), table.grid.sheet_name
    return [*title, *words_of(" ".join(map(str, labels))), *period_words(table.cell(SPAN, 0))]


def _refuse_another_period(table: Table, field: str, period: str) -> None:
    reading, heading, asked = table.reading, table.heading(field), period_words(period)
    is_timed = SPAN in table and hours_in(reading.times or period)
    is_named = table.was_chosen(field) or reading.sheet or "--matrix" in reading.applied
    if is_timed or is_named or labels_named([heading], period):
        return
    # A name of the user's own, such as Saturday, is not the AM of a header.
    is_own_name = not reading.periods and not any(map(is_period_word, asked))
    is_headed = any(word.isalpha() and is_period_word(word) for word in words_of(heading))
    stated = stated_period(table, field)
    reading.applied.update(["--period"] * (usual_words(asked) <= usual_words(stated)))
    if are_other_periods(stated, asked) or (is_headed and is_own_name):
        raise table.error(
            f"by its header, title, sheet or times, {heading!r} is not of the period {period!r}; "
            f"to read it even so, give {table.flag(field, heading)}{DESPITE_PERIOD}"
        )


def row_keys(table: Table, *further: str) -> list[tuple[Any, ...]]:
    """What each row is about, and its cells in any `further` fields."""
    if "class" in table:
        table = table.with_cells("class", (str(cell).lower() for cell in table.peek("class")))
    columns = [table.peek(field) for field in (*KEYS, *_QUALIFIERS, *further) if field in table]
    return [tuple(map(parse_id, key)) for key in zip(*columns, strict=True)]


def differ_in(keys: Sequence[Any], labels: Sequence[Any]) -> bool:
    """Whether rows with the same key differ in these labels."""
    return len(set(zip(keys, labels, strict=False))) > len(set(keys))


def choice_of_rows(table: Table) -> str:
    """How to choose among repeated rows by a column that is not used, if one tells them apart."""
    for at, heading, labels in table.spare(""):
        if len(labels) <= _LISTED and differ_in(row_keys(table), cells := table.column(at)):
            return f"; to read only some rows, give {table.flag('period', heading)} --period {str(cells[0])!r}"
    return ""


def with_period_column(table: Table) -> Table:
    """Under any header, a column of words such as AM and PM is one of periods."""

    def are_periods(column: Spare) -> bool:
        words = (word for label in column.labels for word in words_of(label) or [""])
        return len(column.labels) > 1 and all(x.isalpha() and is_period_word(x) for x in words)

    return table.with_column("period", are_periods)


def _chosen(table: Table, labels: list[str], what: str, wanted: str | None, flag: str) -> Table:
    """Rows without a label belong to every period."""
    reading = table.reading
    distinct = list({x.lower(): x for x in reversed(labels) if x}.values())
    distinct.sort(key=labels.index)
    own = labels_named(distinct, wanted or "")
    reading.applied.update([flag] * bool(own))
    if not own and (own := labels_named(distinct, reading.period or "")):
        reading.applied.add("--period")
    if len(distinct) == 1:
        if reading.period and not own:
            _check_only_period(table, distinct[0], reading.period)
        return table
    if len(own) != 1:
        listed = some_of(map(repr, distinct), len(distinct), _LISTED)
        raise table.error(f"it holds several {what}: {listed}; choose with {flag}")
    rows = [row for row, label in enumerate(labels) if label.lower() in ("", own[0].lower())]
    if others := reading.not_in_use(label for label in distinct if label != own[0]):
        table.note(f"{own[0]!r} is read; not used: {some_of(others, shown=_LISTED)}")
    return table.taken(rows)


def _check_only_period(table: Table, label: str, period: str) -> None:
    """A name may be that of the clock times that were asked for, and a scenario is no time at all."""
    is_scenario = table.heading("period").lower() == "scenario"
    may_fit = is_scenario or hours_in(table.reading.times or period)
    if not may_fit or are_other_periods(words_of(label), period_words(period)):
        remedy = f"to read it even so, give {table.flag('period', '')}{DESPITE_PERIOD}"
        raise table.error(f"its period is {label!r}, not {period!r}; {remedy}")
    table.note(f"its one period, {label!r}, is read for {period!r}")
