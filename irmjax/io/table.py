"""Tables from CSV files, Excel workbooks and pandas frames."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.faults import MAX_CELLS, Faults, note, within_limit
from irmjax.io.files import optional, read_bytes, read_text
from irmjax.io.values import decimal_mark, parse_flag, parse_id, parse_number

# Each field's accepted headers, apart from case and punctuation. The first is the usual one.
Synonyms = Mapping[str, Sequence[str]]
Row = tuple[int, list[Any]]

_ROWS_ABOVE_HEADER = 30


@dataclass
class Grid:
    """One way to read a source as rows, each with its line number. Empty rows are left out."""

    source: str
    delimiter: str
    rows: Callable[[], Iterator[Row]]


class NoHeader(InputError):
    pass


def source_name(source: Any) -> str:
    return "the data frame" if hasattr(source, "columns") else str(source)


def sheet_names(source: Any) -> list[str]:
    """Of a workbook; none for any other source."""
    is_workbook = not hasattr(source, "columns") and read_bytes(Path(source), 3) == b"PK\x03"
    return list(_sheets(Path(source))) if is_workbook else []


def grids(source: Any, sheet: str | None = None) -> Iterator[Grid]:
    if hasattr(source, "columns"):
        cells = [
            list(source.columns),
            *source.astype(object).where(source.notna(), None).to_numpy().tolist(),
        ]
        yield Grid(source_name(source), "", partial(_numbered, cells, 0))
        return
    path = Path(source)
    start = read_bytes(path, 4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: an old .xls or protected workbook; save it as .xlsx or CSV")
    if start.startswith(b"PK\x03"):
        yield from (grid for name, grid in _sheets(path).items() if sheet in (None, name))
        return
    text = read_text(path)
    for delimiter in ",;\t|":
        yield Grid(str(path), delimiter, partial(_csv_grid, path, text, delimiter))


def _numbered(rows: list[list[Any]], first: int) -> Iterator[Row]:
    return _tidy(enumerate(rows, first))


def _csv_grid(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    return _tidy(_csv_rows(path, text, delimiter))


def _csv_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            # An unclosed quote would swallow the rows after it without a word.
            later_lines = (part for cell in cells for part in cell.split("\n")[1:])
            if reader.line_num > line and any(
                part.count(delimiter) >= max(len(cells) - 1, 1) for part in later_lines
            ):
                raise csv.Error("a quotation mark is not closed")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from error


def _sheets(path: Path) -> dict[str, Grid]:
    openpyxl = optional("openpyxl", path)
    found = {}
    try:
        data = read_bytes(path)
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=x)
            for x in (True, False)
        ]
        for values, formulas in zip(*(book.worksheets for book in books), strict=True):
            rows, size = [], 0
            for sheet in values, formulas:
                sheet.reset_dimensions()
            for computed, typed in zip(values.values, formulas.values, strict=True):
                # A formula that was never computed must not pass for a blank.
                rows.append([f if v is None else v for v, f in zip(computed, typed, strict=True)])
                within_limit(path, size := size + len(computed) + 1, MAX_CELLS, "cells")
            name = f"{path}, sheet {values.title}"
            found[values.title] = Grid(name, "", partial(_numbered, rows, 1))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets zip, XML and key errors through
        raise InputError(f"{path}: not a readable .xlsx workbook: {error}") from error
    return found


def _tidy(rows: Iterator[Row]) -> Iterator[Row]:
    for line, raw in rows:
        cells = [
            c.strip().strip("\ufeff\u200b") if isinstance(c, str) else "" if c is None else c
            for c in raw
        ]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and not (len(cells) == 1 and str(cells[0]).startswith("#")):
            yield line, cells


def _key(header: Any) -> str:
    return re.sub(r"[\W_]+", "", re.sub(r"\(.*?\)|\[.*?\]", "", str(header))).lower()


@dataclass
class Table:
    source: str
    header: list[Any]
    columns: dict[str, int]
    lines: list[int]
    rows: list[list[Any]]
    delimiter: str
    faults: Faults

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, field: str) -> bool:
        return field in self.columns

    def fault(self, row: int, cause: str) -> None:
        self.faults.add(
            self.source, cause, f"{'line' if self.delimiter else 'row'} {self.lines[row]}"
        )

    def heading(self, field: str) -> str:
        return str(self.header[self.columns[field]]) if field in self else field

    def cells(self, field: str) -> list[Any]:
        at = self.columns.get(field, len(self.header))
        return [row[at] if at < len(row) else "" for row in self.rows]

    def ids(self, field: str, required: bool = True) -> list[Any]:
        ids = [parse_id(cell) for cell in self.cells(field)]
        for row in (row for row, label in enumerate(ids) if label is None and required):
            self.fault(row, f"{self.heading(field)} is blank")
        return ids

    def flags(self, field: str) -> list[bool | None]:
        return self._parsed(field, parse_flag, None)

    def numbers(self, field: str, required: bool = False, signed: bool = False) -> np.ndarray:
        """NaN where blank. A faulty cell is reported and read as one, so that checking can go on."""

        def parse(cell: Any) -> float:
            value = parse_number(cell, self._mark)
            if value != value and required:
                raise ValueError("is blank or not a number")
            if abs(value) == np.inf:
                raise ValueError("is not finite")
            if value < 0 and not signed:
                raise ValueError("is negative")
            return value

        return np.array(self._parsed(field, parse, 1.0), float)

    def note_unused(self) -> None:
        used = self.columns.values()
        if unused := [
            str(name) for at, name in enumerate(self.header) if at not in used and name != ""
        ]:
            note(self.source, f"columns not used: {', '.join(unused)}")

    @cached_property
    def _mark(self) -> str | None:
        used = list(self.columns.values())
        return decimal_mark(
            (row[at] for row in self.rows for at in used if at < len(row)), self.delimiter
        )

    def _parsed(self, field: str, parse: Callable[[Any], Any], stand_in: Any) -> list[Any]:
        values = []
        for row, cell in enumerate(self.cells(field)):
            try:
                values.append(parse(cell))
            except ValueError as error:
                self.fault(row, f"{self.heading(field)} {str(cell)[:40]!r} {error}")
                values.append(stand_in)
        return values


def read_table(
    source: Any,
    synonyms: Synonyms,
    needs: Sequence[Sequence[str]],
    faults: Faults,
    sheet: str | None = None,
) -> Table:
    """The table under the first row that has a header for every field of one entry of `needs`."""
    known = {_key(name): field for field, names in synonyms.items() for name in names}
    tables: list[Table] = []
    nearest: list[Any] = []
    for grid in grids(source, sheet):
        rows = grid.rows()
        for _, (_, header) in zip(range(_ROWS_ABOVE_HEADER), rows, strict=False):
            fields = {known.get(_key(name)) for name in header}
            if any(fields.issuperset(need) for need in needs):
                tables.append(_table(grid, header, list(rows), synonyms, faults))
                break
            nearest = max(
                nearest, header, key=lambda h: (sum(_key(x) in known for x in h), bool(h))
            )
        if tables and grid.delimiter:
            break
    if len(tables) > 1:
        sheets = "; ".join(table.source for table in tables)
        raise InputError(f"{source}: several sheets hold such a table ({sheets}): keep one")
    if tables:
        return tables[0]
    wanted = " or ".join(", ".join(synonyms[field][0] for field in need) for need in needs[:2])
    seen = (
        f"the nearest row is {', '.join(map(str, nearest))[:200]!r}"
        if nearest
        else "the file is empty"
    )
    raise NoHeader(f"{source_name(source)}: no header with the columns {wanted}; {seen}")


def _table(
    grid: Grid, header: list[Any], rows: list[Row], synonyms: Synonyms, faults: Faults
) -> Table:
    keys, columns = [_key(name) for name in header], {}
    for field, names in synonyms.items():
        usual = [at for at, key in enumerate(keys) if key == _key(names[0])]
        found = usual or [at for at, key in enumerate(keys) if key in map(_key, names)]
        if len(found) > 1:
            both = " and ".join(repr(header[at]) for at in found)
            raise InputError(f"{grid.source}: columns {both} could each be {names[0]}: rename one")
        if found:
            columns[field] = found[0]
    lines, cells = [line for line, _ in rows], [row for _, row in rows]
    table = Table(grid.source, header, columns, lines, cells, grid.delimiter, faults)
    for at, row in enumerate(cells):
        if len(row) > len(header) and grid.delimiter:
            table.fault(
                at,
                f"{len(row)} values under {len(header)} headers: is there a stray '{grid.delimiter}'?",
            )
    return table
