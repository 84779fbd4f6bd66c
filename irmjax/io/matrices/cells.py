"""A matrix as read from a file, and its long form: a row for each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.faults import note
from irmjax.io.files import write_csv
from irmjax.io.networks.places import CLASS_KEY
from irmjax.io.reading import Reading
from irmjax.io.tables.intervals import period_words
from irmjax.io.tables.periods import PERIOD_KEY, choice_of_rows, of_one_period, row_keys
from irmjax.io.tables.table import Table
from irmjax.io.tables.values import number_in, parse_id, whole_in
from irmjax.io.tables.words import are_other_periods, folded, words_of
from irmjax.limits import MAX_CELLS, within_limit
from irmjax.network.attributes import Form
from irmjax.network.labels import Labels
from irmjax.network.matrix import Matrix, cell_rows, cell_table
from irmjax.waiting import in_turn

CELL_KEYS = {
    "origin": """origin o_zone_id o orig from from_zone origin_zone origin_id o_zone i ~orig_taz
        ~origin_taz ~otaz ~from_taz ~orig_zone ~from_zone_no ~orig_id ~from_id ~from_zone_id""".split(),
    "destination": """destination d_zone_id d dest to to_zone destination_zone destination_id d_zone j
        ~dest_taz ~destination_taz ~dtaz ~to_taz ~dest_zone ~to_zone_no ~dest_id ~to_id ~to_zone_id""".split(),
}
_TRIPS = """demand trips volume flow value vehicles od_flow ~total ~total_trips ~count
    ~sum_of_trips ~sum_of_demand ~sum_of_volume""".split()
LONG_COLUMNS = CELL_KEYS | PERIOD_KEY | CLASS_KEY | {"trips": _TRIPS}
_VEHICLES = "car auto pkw", "truck hgv hcv lorry lorries lkw freight", "van lgv lcv", "bus buses"
# Cells that were rounded may fall short of their stated total by this share.
_ROUNDING = 0.02


@dataclass
class CellData:
    """A matrix's cells, and what it takes to write it back in the form it came in.

    Its `heading` may name a unit.
    """

    format: str
    cells: dict[tuple[Any, Any], float] = field(default_factory=dict)
    zones: list[Any] | None = None
    names: dict[str, Any] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)
    path: Path | None = None
    heading: str = ""

    @property
    def form(self) -> Form:
        return Form(Labels(self.zones or ()), tuple(self.factors.items()), self.names)

    def add(self, origin: int, destination: str, trips: str) -> None:
        """A cell as the text formats write it."""
        if (pair := (origin, whole_in(destination, "the destination"))) in self.cells:
            raise InputError(f"cell {origin} → {destination} is given twice")
        self.cells[pair] = number_in(trips, f"demand {origin} → {destination}:")


def zones_in_order(origins: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """As the origins are listed, if they are all the zones; else ascending."""
    listed = dict.fromkeys(origins)
    return list(listed) if listed.keys() >= set(others) else sorted({*listed, *others})


def candidates(source: object, names: list[str], reading: Reading, matrix: str | None) -> list[str]:
    """The matrices that `matrix` names; or else those whose names fit the period and the class."""
    if matrix:
        alike = [name for name in names if name.casefold() == matrix.casefold()]
        reading.applied.update(["--matrix"] * bool(alike))
        return [matrix] if matrix in names else alike
    asked = set[str]()
    for flag, wanted in ("--period", reading.period), ("class", reading.vehicle_class):
        if own := [name for name in names if wanted and has_words_of(name, wanted)]:
            names, asked = own, asked | set(words_of(wanted))
            reading.applied.add(flag)
        elif wanted and (others := [x for x in names if _is_of_another(x, flag, wanted, reading)]):
            raise InputError(
                f"{source}: it has {others[0]!r}, but no matrix for the {flag.strip('-')} {wanted}: name the "
                f"one to read with --matrix, or as its `matrix` in a config, from: {', '.join(names)}"
            )
    return [name for name in names if asked and set(words_of(name)) == asked] or names


def has_words_of(name: str, label: str) -> bool:
    """Whether a name has all the words of a label, in the singular or the plural."""
    own, wanted = ({x.removesuffix("s") for x in words_of(text)} for text in (name, label))
    return bool(wanted) and wanted <= own


def _is_of_another(name: str, flag: str, wanted: str, reading: Reading) -> bool:
    """By the run's other periods or classes, or by words that all models share."""
    periods = {period.name for period in reading.periods}
    if flag == "--period":
        asked = map(period_words, (wanted, reading.times))
        is_known = any(are_other_periods(words_of(name), words) for words in asked)
        return is_known or any(has_words_of(name, x) for x in periods)
    own, other = (
        {kind for kind in _VEHICLES if any(has_words_of(text, x) for x in kind.split())}
        for text in (name, wanted)
    )
    if own and other:
        return not own & other
    return any(has_words_of(name, x) for x in set(reading.labels_in_use) - periods)


def check_total(source: object, stated: float, held: float, where: str) -> None:
    """A file that was cut short still states the whole matrix's total."""
    cause = f"{where} promises {stated:,.6g} trips but the cells hold {held:,.6g}"
    if held < (1 - _ROUNDING) * stated:
        raise InputError(f"{source}: {cause}: get the whole file, or correct or remove that total")
    if abs(stated - held) > 1e-4 * held:
        note(source, cause)


def read_long(table: Table, matrix: str | None) -> CellData:
    within_limit(table.source, len(table), MAX_CELLS, "cells")
    table, matrix = _of_one_class(_with_origins_filled(table), matrix)
    table = of_one_period(table, matrix, "--matrix")
    # In the path4gmns dialect a repeated cell adds up and a blank one is empty.
    dialect = table.heading("origin").lower() == "o_zone_id"
    trips = table.vehicles("trips", required=not dialect)
    data, repeats = CellData("csv", heading=table.heading("trips")), []
    pairs = list(zip(table.ids("origin"), table.ids("destination"), strict=True))
    cells = zip(pairs, np.nan_to_num(trips).tolist(), strict=True)
    for row, (pair, value) in enumerate(in_turn("checking the cells", cells, len(pairs))):
        if pair in data.cells:
            repeats.append(row)
        if None not in pair:
            data.cells[pair] = data.cells.get(pair, 0.0) + value
    remedy = choice_of_rows(table) if repeats else ""
    for row in [] if dialect else repeats:
        table.fault(row, f"cell {pairs[row][0]} → {pairs[row][1]} is given twice{remedy}")
    if dialect and (repeats or np.isnan(trips).any()):
        blank = f"{np.isnan(trips).sum():,} blank one(s) are empty"
        table.note(f"{len(repeats):,} repeated cell(s) were added up; {blank}{remedy}")
    return data


def _of_one_class(table: Table, matrix: str | None) -> tuple[Table, str | None]:
    """The rows of the class that `matrix` names, or else of the reading's; and what is left of `matrix`."""
    reading, labels = table.reading, [folded(parse_id(x) or "") for x in table.peek("class")]
    distinct = [label for label in dict.fromkeys(labels) if label]
    for wanted, flag in (matrix, "--matrix"), (reading.vehicle_class, "class"):
        if wanted and folded(wanted) in distinct:
            reading.applied.add(flag)
            table.cells("class")
            table.faults(np.equal(labels, ""), f"{table.heading('class')} is blank")
            if others := reading.not_in_use(x for x in distinct if x != folded(wanted)):
                table.note(f"the rows of {wanted} are read; not used: {', '.join(others)}")
            rows = [row for row, label in enumerate(labels) if label == folded(wanted)]
            return table.taken(rows), None if wanted == matrix else matrix
    plain = table.without("class")
    if reading.vehicle_class and not (matrix or table.was_chosen("trips")):
        # The only rows, or the only column with a class's name, may be another class's.
        headed = [str(x) for x in table.header if folded(x) in map(folded, reading.labels_in_use)]
        candidates(table.source, distinct or headed, reading.with_settings(period=None), None)
    are_rivals = len(distinct) > 1 and len(set(row_keys(table))) > len(set(row_keys(plain)))
    adds_up = table.heading("origin").lower() == "o_zone_id"  # as Path4GMNS does
    if (are_rivals and not adds_up) or (len(distinct) > 1 and reading.vehicle_class):
        raise InputError(
            f"{table.source}: it holds the classes {', '.join(distinct)}: define them, or choose one with --matrix"
        )
    return plain, matrix


def _with_origins_filled(table: Table) -> Table:
    """A pivot table names each origin once, on its first row."""
    origins = [parse_id(cell) for cell in table.peek("origin")]
    named = [origin for origin in origins if origin is not None]
    if len(named) == len(origins) or origins[0] is None or len(set(named)) < len(named):
        return table
    blank = [row for row, origin in enumerate(origins) if origin is None]
    table.note_rows(blank, "a blank origin is taken from the row above")
    filled = list(table.cells("origin"))
    for row in blank:
        filled[row] = filled[row - 1]
    return table.with_cells("origin", filled)


def cells_by_origin(demand: Matrix, zones: list[Any]) -> dict[Any, list[tuple[Any, float]]]:
    """For every zone, in this order, its destinations and their trips."""
    place = {zone: at for at, zone in enumerate(zones)}
    found: dict[Any, list[tuple[Any, float]]] = {zone: [] for zone in zones}
    for origin, *entry in sorted(cell_rows(demand, demand.trips), key=lambda x: place[x[1]]):
        found[origin].append((entry[0], entry[1]))
    return found


def write_long(path: Path, demand: Matrix, zones: Sequence[Any] = ()) -> None:
    """Any of `zones` that no cell names gets an empty cell to itself."""
    header, rows = cell_table(demand, demand=demand.trips)
    kind = demand.class_names[:1]
    write_csv(path, header, rows + [(x, x, 0.0, *kind) for x in zones if x not in demand.zone_ids])
