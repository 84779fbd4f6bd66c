"""When counts were taken, and counts by the clock added up over the period."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from irmjax.errors import some_of
from irmjax.io.tables.intervals import (
    DAY,
    HOUR,
    date_in,
    day_in,
    hours_in,
    minutes_in,
    minutes_of,
    names_a_day,
    unwrapped,
)
from irmjax.io.tables.periods import SPAN, differ_in, row_keys
from irmjax.io.tables.table import Spare, Table, rows_by
from irmjax.io.tables.values import parse_id
from irmjax.io.tables.words import HOURLY, PEAK_HOUR, is_total, key_of, words_of

TIME_KEYS = {
    "start": """start start_time time_start from_time interval ~time ~hour ~hh ~hr ~start_hour
        ~hour_beginning ~timestamp ~datetime""".split(),
    "end": ["end", "end_time", "time_end", "to_time", "~hour_ending", "~end_hour"],
    "date": ["date", "~day"],
}
_END_WORDS = {"to", "end", "ending", "until"}
# The times of these are not those of the count.
_OTHER_EVENTS = re.compile(r"p(ea)?k|entered|updated|modified|created|edit|print", re.I)
_PARTS = {
    "minute": "minute min mi mm",
    "year": "year yr yyyy yy",
    "month": "month mon mo m mm",
    "day": "day dd d",
}
_PER_TIME = re.compile(r"(?:/|per[ _]) ?(?:(\d+)?[ _-]?min|day)", re.I)
_LISTED = 12
# The rows of each place and date. A row that is no flow, or has no time, stands alone under its number.
Days = dict[tuple[Any, Any, int | None], list[int]]


def with_times(table: Table) -> Table:
    table = _with_clock_columns(table.with_column("date", _is_headed_date))
    if clock_field(table):
        table = table.with_column("date", are_names_of_days)
    dates = table.peek("date")
    are_timestamps = differ_in([day_in(x) or x for x in dates], dates)
    if are_timestamps and not clock_field(table) and "start" not in table.chosen:
        table = table.with_cells("start", table.cells("date"), "date")
    table = _with_leading_zeros(_with_leading_zeros(table, "start"), "end")
    table = _with_joined_parts(table)
    if field := clock_field(table):
        if any(days := [day_in(cell) for cell in table.peek(field)]):
            table = table.with_cells("date", days)
    elif "start" in table and not table.was_chosen("start"):
        labels = _labels(table.peek("start"))
        if "date" not in table and labels and all(date_in(str(x)) for x in labels):
            table = table.with_cells("date", table.cells("start")).without("start")
        elif not any(map(has_digits, labels)):  # it may hold periods, such as AM and PM
            table = table.without("start")
    return table


def are_names_of_days(column: Spare) -> bool:
    return all(names_a_day(x) and len(words_of(x)) == 1 for x in column.labels)


def clock_field(table: Table) -> str | None:
    return next((x for x in ("start", "period", "end") if _holds_times(table, x)), None)


def has_digits(cell: Any) -> bool:
    return any(map(str.isdigit, str(cell)))


def _labels(cells: Iterable[Any]) -> set[Any]:
    return {cell for cell in set(cells) if cell != "" and not is_total(cell)}


def _holds_times(table: Table, field: str) -> bool:
    """Under a vague header, 8 and 2030 may be anything; but not 0800 beside 0815."""
    labels = _labels(table.peek(field))
    own = {str(parse_id(cell)) for cell in labels}
    by_quarters = all(re.fullmatch(r"\D*|.*\d\.?(00|15|30|45)", x) for x in own)
    is_clock = by_quarters and any(x.endswith(("15", "45")) or x.startswith("0") for x in own)
    is_vague = table.heading(field).lower() == "time" and not table.was_chosen(field)
    bare = not (is_vague or field == "period") or (is_clock and len(own) > 1)
    timed = [bool(minutes_in(cell, bare)) for cell in labels]
    # Under a turning sheet's times stand rows such as its peak hour factor.
    return any(timed) and (field != "period" or all(timed))


def _with_clock_columns(table: Table) -> Table:
    """Under any header, times of day are an interval's start or end."""

    def are_times(cells: Iterable[Any]) -> bool:
        timed = [bool(minutes_in(label, bare=False)) for label in _labels(cells)]
        return 2 * sum(timed) > len(timed)

    def are_starts(column: Spare) -> bool:
        is_end = _END_WORDS & {*words_of(column.heading)}
        return are_times(column.labels) and not (is_end or _OTHER_EVENTS.search(column.heading))

    def are_ends(column: Spare) -> bool:
        is_end = "start" in table or _END_WORDS & {*words_of(column.heading)}
        return (
            bool(is_end) and are_times(column.labels) and not _OTHER_EVENTS.search(column.heading)
        )

    if "link" in table:  # then From and To need not be nodes
        table = table.without(*(x for x in ("from", "to") if are_times(table.peek(x))))
    if "start" in table and not table.was_chosen("start"):
        # "Interval" may hold a length or a number, and "Time (ending)" is no start.
        is_outdone = not are_times(table.peek("start")) and any(map(are_starts, table.spare("")))
        if is_outdone or re.search(r"(?i)\((?!.*start).*\bend", table.heading("start")):
            table = table.without("start")
    table = table.with_column("start", are_starts)
    return table.with_column("end", are_ends)


def _is_headed_date(column: Spare) -> bool:
    return "date" in words_of(column.heading) and not _OTHER_EVENTS.search(column.heading)


def _with_leading_zeros(table: Table, field: str) -> Table:
    """A spreadsheet turns 0015 into 15, which beside 100 and 115 is no hour."""
    times = set(map(_whole, table.peek(field)))
    are_clock = _are_whole(times, 2400) and all(x % 100 < 60 and x % 5 == 0 for x in times)
    if not (are_clock and {15, 30, 45} & times and {100, 130} <= times):
        return table
    return table.with_cells(
        field, (f"{x // 100}:{x % 100:02}" for x in map(_whole, table.cells(field)))
    )


def _with_joined_parts(table: Table) -> Table:
    """With one time from an hour and a minute, and one date from a year, a month and a day."""
    field = next((x for x in ("start", "end") if _are_whole(table.peek(x), 24)), None)
    table = _with_parts(table, field)
    hours = set(map(_whole, table.peek("start")))
    if field == "start" and 24 in hours and 0 not in hours and not table.was_chosen(field):
        heading = table.heading(field)
        raise table.error(
            f"{heading!r} runs to 24, so it may be where each hour ends "
            f"({table.flag('end', heading)}) or starts ({table.flag('start', heading)})"
        )
    if field and "minute" in table:
        times = zip(table.cells(field), table.cells("minute"), strict=True)
        table = table.with_cells(field, (f"{_whole(h)}:{_whole(m):02}" for h, m in times))
    day = "day" if "day" in table else "date"
    if _are_whole(table.peek(day), 31) and (field or ("month" in table and "date" in table)):
        parts = zip(*(table.cells(x) for x in ("year", "month", day) if x in table), strict=True)
        dates = ("-".join(str(_whole(x)) for x in own) for own in parts)
        table = table.with_cells("date", (re.sub(r"^(?=\d\d-\d+-)", "20", x) for x in dates))
    return table


def _with_parts(table: Table, hour: str | None) -> Table:
    """MM is the minute if it stands after the hour or is ever above 12, and else the month."""
    columns = dict(table.columns)
    for at, heading, cells in table.spare(""):
        parts = [x for x in _PARTS if key_of(heading) in _PARTS[x].split() and x not in columns]
        is_month = "month" in parts and all(_whole(x) in range(1, 13) for x in cells)
        if not hour or (is_month and at < columns[hour]) or not _are_whole(cells, 59):
            parts = [x for x in parts if x != "minute"]
        columns |= dict.fromkeys(parts[:1], at)
    return replace(table, columns=columns)


def _whole(cell: Any) -> Any:
    """As an id, 08 is no number."""
    return int(cell) if isinstance(cell, str) and cell.isdecimal() else parse_id(cell)


def _are_whole(cells: Any, most: int) -> bool:
    return bool(cells) and all(isinstance(x, int) and 0 <= x <= most for x in map(_whole, cells))


def added_up(table: Table, is_flow: list[bool]) -> Table:
    """One row for each place and day, if rows are intervals. `value` must hold numbers."""
    reading = table.reading
    if (field := clock_field(table)) is None:
        _refuse_unread_times(table)
        return _in_vehicles(table, is_flow, reading.hours)
    timed = _timed_rows(table, field)
    table, is_flow = table.taken(timed), [is_flow[row] for row in timed]
    times = [minutes_in(cell) for cell in table.cells(field)]
    alone = [None if yes and times[row] else row for row, yes in enumerate(is_flow)]
    days: Days = rows_by(zip(row_keys(table), table.cells("date"), alone, strict=True))
    asked = minutes_in(reading.times or reading.period)
    starts, length = _starts_and_length(table, field, times, days)
    if len(asked) != 2 and all(len(rows) == 1 for rows in days.values()):
        table.note(f"each count is taken as it stands, whatever its {table.heading(field)!r}")
        table = _in_vehicles(table, is_flow, reading.hours)
    else:
        first, last = _span(table, field, asked, [x for x in starts if x >= 0], length)
        wanted = range(first, last, length or last - first)
        table = _summed(_in_vehicles(table, is_flow, wanted.step / HOUR), days, starts, wanted)
    return table.without("period") if field == "period" else table


def described(table: Table, row: int, key: tuple[Any, ...], date: Any) -> str:
    """A row's place, by its `row_keys`, and its day."""
    place = " → ".join(str(x) for x in key if x is not None)
    return f"{place} on {date or 'a blank date'} ({table.place(row)})"


def _refuse_unread_times(table: Table) -> None:
    """Rows that differ only in their time would each be taken for the whole period."""
    for field in (x for x in ("start", "end") if x in table):
        keys = list(zip(row_keys(table, "date", "period"), table.blocks, strict=True))
        if differ_in(keys, cells := table.peek(field)):
            heading, ignoring = table.heading(field), f"{table.flag(field, '')} to fit every row"
            as_hours = f"{table.flag(field, heading)} to read hours, " * bool(minutes_in(cells[0]))
            cause = f"{heading} {str(cells[0])!r} is no clear time of day"
            raise table.error(f"{cause}: write it as 07:15, or give {as_hours}{ignoring}", 0)


def _timed_rows(table: Table, field: str) -> list[int]:
    """Words such as Total or PHF label no interval. Anything with a digit must be a time."""
    cells = table.cells(field)
    others = {row for row, cell in enumerate(cells) if cell != "" and not minutes_in(cell)}
    for row in sorted(x for x in others if has_digits(cells[x]) and not is_total(cells[x])):
        table.fault(row, f"{table.heading(field)} {str(cells[row])[:40]!r} is no time of day")
    table.note_rows(
        sorted(others), "not used, as totals over the intervals or other rows without a time"
    )
    return [row for row in range(len(table)) if row not in others]


def _starts_and_length(
    table: Table, field: str, times: list[list[int]], days: Days
) -> tuple[list[int], int]:
    """The start is -1 for a row without a time. The length is zero if no end or next start gives it."""
    ends = [minutes_in(x) for x in table.cells("end")] if field != "end" else [[]] * len(times)
    spans = [[*own, *end] for own, end in zip(times, ends, strict=True)]
    closing = [x[-1] for x in spans if len(x) > (field != "end")]
    # An interval may be written as ending in its last minute, as 08:14 is.
    lag = int(all(minute % 5 == 4 for minute in closing))
    window = table.reading.times or table.reading.period
    asked = minutes_of(window) if hours_in(window) else range(DAY)
    lengths = {(x[1] + lag - x[0]) % DAY for x in spans if len(x) > 1 and x[0] in asked} - {0}
    if len(lengths) > 1:
        remedy = "choose hours with --period, and remove any rows that total others"
        raise table.error(f"its intervals differ in length: {remedy}")
    each = (sorted({times[row][0] for row in rows if times[row]}) for rows in days.values())
    length = min(lengths or (int(x) for own in each for x in np.diff(own)), default=0)
    back = [length - lag if field == "end" and len(x) == 1 else 0 for x in spans]
    return [(x[0] - by) % DAY if x else -1 for x, by in zip(times, back, strict=True)], length


def _span(table: Table, field: str, asked: list[int], starts: list[int], length: int) -> list[int]:
    held = [min(starts), max(starts) + length]
    if len(asked) == 2 and asked[0] != asked[1] and not (length and (asked[1] - asked[0]) % length):
        table.reading.applied.add("--period")
        return unwrapped(asked)
    if len(asked) == 2 or not 0 < held[1] - held[0] <= HOUR:
        how = f"the `times` of the period {table.reading.period} set to"
        raise table.error(
            f"{table.heading(field)!r} gives intervals of {length} minutes, over "
            f"{_shown(*held)}; choose whole ones to add up, as with {how if table.reading.periods else '--period'} {_shown(held[0], held[0] + max(length, HOUR))}"
        )
    if (hours := table.reading.hours) not in (1, (held[1] - held[0]) / HOUR):
        raise table.error(f"its intervals cover {_shown(*held)}, but the period lasts {hours:g} h")
    return held


def _summed(table: Table, days: Days, starts: list[int], wanted: range) -> Table:
    """Over the intervals that start at the `wanted` minutes."""
    span, periods = _shown(wanted.start, wanted.stop), table.reading.periods
    if wanted.stop > DAY:  # a period over midnight has each day's late and early hours
        starts = [x + DAY * (0 <= x < wanted.start) for x in starts]
        days = _with_nights_joined(days, starts, wanted)
    n_days = Counter(place for place, _, alone in days if alone is None)
    values, kept, totals, gaps = table.peek("value"), [], [], []
    for (place, date, alone), rows in days.items():
        inside = [x for x in rows if starts[x] < 0 or wanted.start <= starts[x] < wanted.stop]
        held = sorted(starts[row] for row in inside)
        if not inside and (alone is not None or len(periods) > 1):
            continue
        if alone is None and held != [*wanted]:
            if n_days[place] > 1 and len(set(held)) == len(held) and {*held} < {*wanted}:
                gaps.append(described(table, rows[0], place, date))
                continue
            odd = min(x for x in {*held, *wanted} if held.count(x) != (x in wanted))
            cause = f"this place does not have each interval of {span} once"
            table.fault(rows[0], f"{cause}: {held.count(odd)} row(s) start at {_shown(odd)}")
        # A blank interval leaves the sum blank, so its row is the one to name.
        kept.append(next((x for x in inside if values[x] != values[x]), (inside or rows)[0]))
        totals.append(float(np.sum([values[row] for row in inside])))
    if gaps and not kept and len(periods) < 2:
        raise table.error(f"no place has each interval of {span} on any day")
    if gaps:
        cause = f"being days that lack an interval of {span}"
        table.note(f"left out as outages, {cause}: {some_of(gaps, shown=_LISTED)}")
    elsewhere = set().union(*(minutes_of(x.times) for x in periods if x.times))
    outside = [x for x in starts if x >= 0 and not wanted.start <= x < wanted.stop]
    left = sum(x % DAY not in elsewhere for x in outside)
    table.note(
        f"{len(wanted)} interval(s) are added up for {span}; {left:,} row(s) outside {'every period' if elsewhere else 'it'} are not used"
    )
    return table.taken(kept).with_cells("value", totals).with_cells(SPAN, [span] * len(kept))


def _with_nights_joined(days: Days, starts: list[int], wanted: range) -> Days:
    """A day that has only the hours before midnight takes those of one that has only the rest."""
    joined, evenings = Days(), dict[Any, Any]()
    for day, rows in days.items():
        held = sorted(starts[row] for row in rows if starts[row] in wanted)
        if held == [x for x in wanted if x >= DAY] and day[0] in evenings:
            day = evenings.pop(day[0])
        elif held == [x for x in wanted if x < DAY]:
            evenings[day[0]] = day
        joined[day] = [*joined.get(day, ()), *rows]
    return joined


def _in_vehicles(table: Table, is_flow: list[bool], hours: float) -> Table:
    """With counts that last these `hours`, if the header says that they are hourly rates."""
    heading = table.heading("value")
    per = _PER_TIME.search(heading)
    if per and HOUR * hours != (int(per[1] or 1) if "min" in per[0].lower() else DAY):
        table.note(
            f"{heading!r} is taken as it stands, though a count covers {hours:g} h (--period-hours)"
        )
    if hours > 1 and PEAK_HOUR.search(heading) and not HOURLY.search(heading):
        remedy = "to multiply it by that, add (veh/h) to its header"
        raise table.error(f"{heading!r} is of one hour, but the period lasts {hours:g} h: {remedy}")
    if hours == 1 or not HOURLY.search(heading):
        return table
    table.note(f"{heading!r} is a rate, so counts of {hours:g} h are multiplied by that")
    factor = np.where(is_flow, hours, 1)
    for field in "value", *["spread"] * ("spread" in table):
        table = table.with_cells(field, (factor * table.numbers(field)).tolist())
    return table


def _shown(*minutes: int) -> str:
    return "-".join(f"{(x - DAY * (x > DAY)) // HOUR:02}:{x % HOUR:02}" for x in minutes)
