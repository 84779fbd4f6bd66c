"""Which column of a header is which field.

A column that the user names wins. Otherwise every column that could be a field is a rival for it,
and a field whose rivals differ is in doubt: reading it is an error that says how to choose.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from irmjax.io.reading import Reading
from irmjax.io.tables.grids import cell_at
from irmjax.io.tables.intervals import minutes_in, names_a_day, period_words
from irmjax.io.tables.values import is_blank, is_number, parse_id
from irmjax.io.tables.words import (
    BRACKETS,
    PEAK_HOUR,
    PERCENT,
    TWO_WAY,
    VEHICLES,
    are_other_periods,
    is_period_word,
    is_unit,
    key_of,
    usual_words,
    words_of,
)

# Each field's accepted headers, apart from case and punctuation. The first is the usual one.
# One that starts with ~ gives way to the usual one, and is a rival of any other.
Synonyms = Mapping[str, Sequence[str]]
# The fields that say what a row is about.
KEYS = "from via to link from_link to_link origin destination zone node junction".split()
KEYS += "next_link next_from next_to origin_sector destination_sector".split()
# These hold no quantity. Of several columns, the one whose header fits best serves.
LABELS = (
    "period class direction name site screenline link_type curve type start end date sample".split()
)
# Where several columns could be one of these, the first serves.
_DESCRIPTIVE = "link_type", "x", "y", "junction", "bearing", "turn", "approach"
_NO_QUANTITIES = *KEYS, *LABELS, *_DESCRIPTIVE
# A column of one of these is a part of the traffic, or no traffic, and so no rival for the whole.
_OTHER_THINGS = re.compile(r"class|lanes?|sample|saturation|year|days|date")
# A shapefile cuts its names to this length.
_CUT_LENGTH = 10
# How well a header fits. A suspect is never read unasked, but casts doubt on any but the usual one.
_CHOSEN, _USUAL, _SYNONYM, _FALLBACK, _LOOSE, _SUSPECT = range(6)
# A period that chooses nothing is refused, so advice to pass over one must say this too.
DESPITE_PERIOD = " (and drop --period, unless another input needs it)"
_LAST_POSITION = 999
_SPELT_MOVEMENT = re.compile(r"(\w+bound|from \w+) [\w-]+$", re.I)
_DIRECTION = re.compile(r"(?<! of) [A-Z]+$")
_NEXT_NODE = {"b": "c", "j": "k", "bnode": "cnode", "jnode": "knode"}


class Candidate(NamedTuple):
    """A column that could be a field, how well it fits, and the period that its header names."""

    at: int
    rank: int
    period: frozenset[str] = frozenset()


Candidates = dict[str, list[Candidate]]


@dataclass
class Fields:
    """A header must have every field of one entry of `needs`. A bare period heads `measured`."""

    synonyms: Synonyms
    needs: Sequence[Sequence[str]]
    reading: Reading
    measured: str | None = None

    def name(self, field: str) -> str:
        return self.synonyms[field][0].lstrip("~")

    def suffice(self, matches: Candidates) -> bool:
        return any(all(field in matches for field in need) for need in self.needs)

    def knows(self, header: Any) -> bool:
        return key_of(header) in self._known

    def completed(self, name: str) -> str:
        """The usual header, or else the only one, that a shapefile would cut to this name."""
        if len(name) != _CUT_LENGTH or self.knows(name) or name in self.reading.columns.values():
            return name
        whole = [x.lstrip("~") for own in self.synonyms.values() for x in own]
        whole = [x for x in whole if x.lower().startswith(name.lower())]
        whole = [x for x in whole if self._known[key_of(x)][1] == _USUAL] or whole
        # The columns of one direction extend the plain name.
        shortest = min(whole, key=len, default=name)
        return shortest if all(x.startswith(shortest) for x in whole) else name

    def matches(self, header: list[Any]) -> Candidates:
        chosen = {field: at for field, (_, at) in self.chosen(header).items()}
        found: Candidates = defaultdict(list)
        for at, text in enumerate(header):
            if at not in chosen.values() and (match := self._match(at, text)):
                found[match[0]].append(match[1])
        if "via" in self.synonyms and "via" not in found:
            found |= _as_three_nodes(header, found.get("to", []))
        named = {x: [self._named(header, at)] for x, at in chosen.items() if at is not None}
        # A named column also takes the place of the field's columns by direction, such as "time AB".
        return {
            field: own
            for field, own in found.items()
            if field not in chosen and _DIRECTION.sub("", field) not in named
        } | named

    def chosen(self, header: list[Any]) -> dict[str, tuple[str, int | None]]:
        """By field, the user's entry and the column that it names; None if it says there is none."""
        found: dict[str, tuple[str, int | None]] = {}
        for entry, field, wanted in self._entries():
            texts = [str(parse_id(text)).lower() for text in header]
            if wanted == "":
                found[field] = entry, None
            elif isinstance(wanted, int) and 0 < wanted <= _LAST_POSITION:
                found[field] = entry, wanted - 1
            elif texts.count(str(wanted).lower()) == 1:
                found[field] = entry, texts.index(str(wanted).lower())
            elif (keys := [*map(key_of, header)]).count(key_of(wanted)) == 1:
                found[field] = entry, keys.index(key_of(wanted))
        return found

    def rivals(self, header: list[Any], rows: Sequence[list[Any]]) -> Candidates:
        """For each field, the columns that could be it, with the best fit first."""
        self.reading.applied.update(entry for entry, _ in self.chosen(header).values())
        found = self.matches(header)
        taken = {x.at for own in found.values() for x in own}
        suspects = [self._suspect(at, text) for at, text in enumerate(header) if at not in taken]
        for field, match in filter(None, suspects):
            # "Base time" casts doubt on "Time", but "Walk time" casts none on "FFTime".
            names = [key_of(cell_at(header, x.at)) for x in found.get(field, ())]
            extends = any(name in words_of(header[match.at]) for name in names)
            if names and field not in _NO_QUANTITIES and (extends or field == self.measured):
                found[field].append(match)
        # Beside columns by direction, "Peak hour" may only say when they were counted.
        plain = found.get(measured := str(self.measured), ())
        is_text = all(x.rank >= _LOOSE and not _holds_numbers(rows, x.at) for x in plain)
        if is_text and any(field.startswith(f"{measured} ") for field in found):
            found.pop(measured, None)
        return {field: self._rivals(field, own, header, rows) for field, own in found.items()}

    def doubt(
        self, header: list[Any], rows: Sequence[list[Any]], field: str, own: list[Candidate]
    ) -> str | None:
        """Why the first of these rivals cannot be read as the field, and how to choose."""
        name, period = self.name(field), self.reading.period
        own = [own[0], *(x for x in own[1:] if _differs(rows, x.at, own[0].at))]
        best, own = sorted(own[:3]), sorted(own)
        if len(own) == 1 and not self._is_of_another_period(own[0]):
            return None
        flags = " or ".join(self.reading.flag_for(name, reference(header, x.at)) for x in best)
        if period and not self._of_the_period(own):
            flags += DESPITE_PERIOD
        *first, last = (repr(str(header[x.at])) for x in own)
        if not first:
            return f"{last} is not of the period {period!r}; to read it even so, give {flags}"
        if sum(any(":" in word for word in x.period) for x in own) > 1:
            flags = f"{flags}; intervals are added up only as rows, each with its `start`"
        elif not period and any(x.period for x in own):
            flags = f"--period, or {flags}"
        return f"choose with {flags}: columns {', '.join(first)} and {last} could each be {name}"

    def _named(self, header: list[Any], at: int) -> Candidate:
        """It may answer the period that was asked for, and is never of another."""
        asked = words_of(self.reading.period or "")
        answers = usual_words(asked) <= usual_words(words_of(cell_at(header, at)))
        return Candidate(at, _CHOSEN, frozenset(asked if answers else ()))

    def _rivals(
        self, field: str, own: list[Candidate], header: list[Any], rows: Sequence[list[Any]]
    ) -> list[Candidate]:
        own = sorted(own, key=lambda x: x.rank)
        if field not in _NO_QUANTITIES and len(own) > 1:
            # Text under "Weekday" or "AM peak hour" only describes the row.
            numeric = [x for x in own if x.rank <= _USUAL or _holds_numbers(rows, x.at)]
            own = _unless_suspects(numeric, own[:1])
        if of_period := _unless_suspects(self._of_the_period(own), []):
            self.reading.applied.add("--period")
            may_be_times = all(_may_be_peak_times(header, rows, x.at) for x in of_period)
            own = of_period + [x for x in own if may_be_times and not x.period]
        elif field != self.measured:
            # Beside a capacity for each of some periods, the plain one is for the rest.
            own = _unless_suspects([x for x in own if not self._is_of_another_period(x)], own)
        if field in _DESCRIPTIVE or own[0].rank == _CHOSEN:
            return own[:1]
        if field in _NO_QUANTITIES:
            return [x for x in own if x.rank == own[0].rank]
        own = [x for x in own if own[0].rank != _USUAL or x.rank not in (_FALLBACK, _SUSPECT)]
        filled = [x for x in own if not all(is_blank(cell_at(row, x.at)) for row in rows)]
        return _unless_suspects(filled, own)

    def _of_the_period(self, own: list[Candidate]) -> list[Candidate]:
        wanted = set(words_of(self.reading.period or ""))
        exact = [x for x in own if wanted and wanted == x.period]
        return exact or [x for x in own if wanted and usual_words(wanted) <= usual_words(x.period)]

    def _is_of_another_period(self, match: Candidate) -> bool:
        period = self.reading.period
        each = match.period, words_of(period or "")
        held, asked = ({x for x in usual_words(words) if ":" in x} for words in each)
        other_times = bool(held and asked) and held != asked
        return other_times or are_other_periods(match.period, period_words(period))

    def _suspect(self, at: int, text: Any) -> tuple[str, Candidate] | None:
        """A header that only ends in a field's name, as "Mean volume" does, or is a day's or an hour's."""
        may_be_class = re.fullmatch(r"\d\d?(-\d\d?)?", str(text)) and not self.reading.period
        is_hour = minutes_in(re.sub(r"(?i)^h(ou)?r?[ _]?", "", str(text))) and not may_be_class
        if self.measured and is_hour:
            return self.measured, Candidate(at, _SUSPECT)
        words = [x for x in words_of(BRACKETS.sub("", str(text))) if not x[0].isdigit()]
        nouns = [x for x in words if not (is_period_word(x) or is_unit(x))] or words
        is_no_amount = PERCENT.search(str(text)) or str(text).endswith("#")
        is_other = any(VEHICLES.fullmatch(x) or _OTHER_THINGS.fullmatch(x) for x in words)
        if not nouns or is_no_amount or is_other:
            return None
        noun = re.sub(r"^[ap]m|\d+$", "", nouns[-1])
        field = self.measured if names_a_day(noun) else self._known.get(noun, (None,))[0]
        period = frozenset(filter(is_period_word, words_of(text)))
        return (field, Candidate(at, _SUSPECT, period)) if field and len(noun) > 2 else None

    def _entries(self) -> Iterator[tuple[str, str, Any]]:
        for entry, wanted in self.reading.columns.items():
            role, _, name = entry.rpartition(".")
            fields = [x for x in self.synonyms if key_of(name) == key_of(self.name(x))]
            fields += [self._known[key_of(name)][0]] if self.knows(name) else []
            if fields and role in ("", self.reading.role):
                yield entry, fields[0], parse_id(str(wanted).strip()) or ""

    @cached_property
    def _known(self) -> dict[str, tuple[str, int]]:
        return {
            key_of(name): (field, _FALLBACK if name[0] == "~" else _SYNONYM if at else _USUAL)
            for field, names in self.synonyms.items()
            for at, name in enumerate(names)
        }

    def _match(self, at: int, text: Any) -> tuple[str, Candidate] | None:
        """By the header as it stands, or without its period and its unit, as in `cap_AM_vph`."""
        text, asked = parse_id(text) or "", words_of(self.reading.period or "")
        period = frozenset(x for x in words_of(text) if x in asked or is_period_word(x))
        text = PERCENT.sub(" percent ", str(text))
        # Brackets may hold more than a unit, as in "Count (truck)" and "Truck (%)".
        whole = key_of(re.sub(r"[()\[\]]", "", text))
        keeps_percent = ("percent" in key_of(text)) == ("percent" in whole)
        if known := self._known.get(whole) or (keeps_percent and self._known.get(key_of(text))):
            # "Count #" numbers the counts.
            is_number = known[0] == self.measured and text.endswith("#")
            return None if is_number else (known[0], Candidate(at, known[1], period))
        if "percent" in whole:
            return None
        # A street's name may stand before a movement, as in "Main St Northbound Left".
        if (movement := _SPELT_MOVEMENT.search(text)) and self.knows(movement[0]):
            return self._known[key_of(movement[0])][0], Candidate(at, _LOOSE, period)
        bare = BRACKETS.sub("", str(text))
        words = [x for x in words_of(TWO_WAY.sub("", bare)) if x not in period]
        if period and self.measured:  # as in "AM peak hour volume"
            words = [x for x in words if not is_unit(x)]
        while words and not self.knows("".join(words)) and is_unit(words[-1]):
            words.pop()
        own = self._known.get("".join(words), (None,))[0] if words or not period else self.measured
        return None if own is None or own in KEYS else (own, Candidate(at, _LOOSE, period))


def reference(header: list[Any], at: int) -> Any:
    """How --columns names this column: by its header if that can be typed, or else by its position."""
    text = str(cell_at(header, at))
    is_unique = [str(x).lower() for x in header].count(text.lower()) == 1
    is_position = text.isdigit() and int(text) <= _LAST_POSITION
    return text if is_unique and not is_position and re.fullmatch(r'[^,="$`\n]+', text) else at + 1


def _unless_suspects(matches: list[Candidate], otherwise: list[Candidate]) -> list[Candidate]:
    return matches if matches and matches[0].rank != _SUSPECT else otherwise


def _holds_numbers(rows: Sequence[list[Any]], at: int) -> bool:
    return any(is_number(cell_at(row, at)) for row in rows)


def _may_be_peak_times(header: list[Any], rows: Sequence[list[Any]], at: int) -> bool:
    """Under "AM peak hour", 715 and 730 may be its vehicles, or when it starts."""
    is_bare = PEAK_HOUR.fullmatch(" ".join(words_of(cell_at(header, at))[-2:]))
    times = (minutes_in(cell_at(row, at)) or [1] for row in rows)
    return bool(is_bare) and all(minutes[0] % 15 == 0 for minutes in times)


def _differs(rows: Sequence[list[Any]], at: int, other: int) -> bool:
    return any(parse_id(cell_at(row, at)) != parse_id(cell_at(row, other)) for row in rows)


def _as_three_nodes(header: list[Any], second: list[Candidate]) -> Candidates:
    """Under A, B and C, or I, J and K, a turn is at the second node and ends at the third."""
    third = [_NEXT_NODE.get(key_of(header[x.at])) for x in second]
    last = [Candidate(at, _SYNONYM) for at, text in enumerate(header) if key_of(text) in third]
    return {"via": second, "to": last} if last else {}


def joined_header(upper: list[Any], lower: list[Any], fields: Fields) -> list[Any] | None:
    """The header that two rows make together, or None if the lower one is data."""
    width = max(len(upper), len(lower))
    pairs = [(cell_at(upper, at), cell_at(lower, at)) for at in range(width)]
    own = [(above, below) for above, below in pairs if below not in ("", above)]
    spans = any(above == "" for above, _ in own)
    if not own or (any(is_number(below) for _, below in own) and not spans):
        return None
    if len(own) == 1 and not is_unit(own[0][1]):
        return None
    keys = [x.at for field, xs in fields.matches(upper).items() if field in KEYS for x in xs]
    for above, below in (pairs[at] for at in keys if at < width):
        if below not in ("", above) and not fields.knows(f"{above} {below}"):
            return None
    header, group = [], ""
    for above, below in pairs:
        group = above if above != "" or below == "" else group
        if below in ("", above) or group == "":
            header.append(above or below)
        elif is_unit(below):
            header.append(f"{group} ({str(below).strip('()[]')})")
        else:
            header.append(_joined(group, below, lower.count(below) == 1, fields))
    return header


def _joined(above: Any, below: Any, unique: bool, fields: Fields) -> Any:
    both = f"{above} {below}"
    if not fields.matches([both]) and unique and fields.knows(below):
        return below
    return both
