"""Text files, workbooks, GIS layers and pandas frames as rows of cells."""

import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from irmjax.errors import InputError
from irmjax.io.faults import note
from irmjax.io.files import read_bytes, read_text, refuse_foreign
from irmjax.io.reading import Reading
from irmjax.io.tables.sheets import Layer, Sheet, is_gis_file, layers_of, shapefile_parts, sheets_of
from irmjax.limits import require_memory
from irmjax.waiting import in_turn

Row = tuple[int, list[Any]]
# pandas pads short rows, so this is put at the end of each to tell a missing value from a blank.
_END = "\x1e"
_CELLS_AT_ONCE = 200_000
# What a table takes while it is read.
_LINE_BYTES, _CELL_BYTES = 400, 60


@dataclass
class Grid:
    """One way to read a source as rows, each with its line number. Empty rows are left out."""

    source: str
    delimiter: str
    rows: Callable[[], Iterator[Row]]
    sheet: Sheet | None = None
    # Those of its file, which it shares with the other grids.
    unread_sheets: list[str] = field(default_factory=list)

    @property
    def line_word(self) -> str:
        return "line" if self.delimiter else "feature" if isinstance(self.sheet, Layer) else "row"

    @property
    def sheet_name(self) -> str:
        return self.sheet.name.strip() if self.sheet else ""

    @property
    def sheet_word(self) -> str:
        return "layer" if isinstance(self.sheet, Layer) else "sheet"

    def note_use(self) -> None:
        """Count its sheet as read, and say what reading it takes in unseen."""
        if self.sheet and self.sheet.label in self.unread_sheets:
            self.unread_sheets.remove(self.sheet.label)
        if self.sheet and self.sheet.hidden:
            note(self.source, "this sheet is hidden")
        if self.sheet and self.sheet.hides_cells:
            note(self.source, "hidden rows and columns are read like the others")


def is_frame(source: Any) -> bool:
    return isinstance(source, pd.DataFrame | pd.Series)


def source_name(source: Any) -> str:
    if isinstance(source, list | tuple):
        return ", ".join(map(source_name, source))
    return source.attrs.get("source", "the data frame") if is_frame(source) else str(source)


def grid_of(name: str, rows: Iterable[Row]) -> Grid:
    return Grid(name, "", partial(_tidy, list(rows)))


def grids_of(source: Any, reading: Reading) -> list[Grid]:
    """A workbook's sheets, or the one chosen; a text file under each separator."""
    if is_frame(source):
        return [grid_of(source_name(source), enumerate(_frame_rows(pd.DataFrame(source))))]
    path = Path(source)
    reading.opened.add(path.resolve())
    if is_gis_file(path):
        return _sheet_grids(path, layers_of(path), "layer", reading)
    refuse_foreign(path)
    if read_bytes(path, 3) == b"PK\x03":
        return _sheet_grids(path, sheets_of(path), "sheet", reading)
    if reading.sheet:
        raise InputError(f"{path}: it is no workbook, so it has no sheet {reading.sheet!r}")
    text, delimiters = read_text(path), ",;\t| "
    n_lines, n_cells = text.count("\n"), max(map(text.count, delimiters))
    require_memory(f"{path}: its {n_lines:,} lines", _LINE_BYTES * n_lines + _CELL_BYTES * n_cells)
    if declared := re.match(r'"?sep=(.)"?(?=\n)', text):
        text, delimiters = text[declared.end() :], declared[1]
    return [Grid(str(path), x, partial(_text_rows, path, text, x)) for x in delimiters]


def _frame_rows(frame: pd.DataFrame) -> list[list[Any]]:
    """With its index, unless that only numbers the rows. A pivot's one heading over all is dropped."""
    if frame.columns.nlevels > 1 and frame.shape[1] > 1:
        levels = zip(*(x for x in zip(*frame.columns, strict=True) if len({*x}) > 1), strict=True)
        frame = frame.set_axis([" ".join(map(str, x)).strip() for x in levels], axis=1)
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def on_sheet(grids: list[Grid], name: str | None) -> list[Grid]:
    wanted = str(name).strip().lower()
    return [x for x in grids if name and x.sheet and x.sheet.name.strip().lower() == wanted]


def sheet_names(grids: Iterable[Grid]) -> list[str]:
    return [grid.sheet.label for grid in grids if grid.sheet]


def _sheet_grids(path: Path, sheets: Sequence[Sheet], word: str, reading: Reading) -> list[Grid]:
    """A layer's features are numbered from 1, so its header is row 0."""
    sheets = [sheet for sheet in sheets if any(_tidy(enumerate(sheet.rows)))]
    unread = reading.unread_sheets.setdefault((path, word), [sheet.label for sheet in sheets])
    grids = [
        Grid(
            str(path) if shapefile_parts(path) else f"{path}, {word} {sheet.name}",
            "",
            partial(_tidy, list(enumerate(sheet.rows, int(word == "sheet")))),
            sheet,
            unread,
        )
        for sheet in sheets
    ]
    if reading.sheet and not on_sheet(grids, reading.sheet):
        listed = ", ".join(sheet_names(grids))
        raise InputError(f"{path}: has no {word} {reading.sheet!r}; its {word}s are {listed}")
    return on_sheet(grids, reading.sheet) or grids


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    rows = _csv_rows(path, text, delimiter)
    return _tidy(in_turn(f"reading {path.name}", rows, text.count("\n")))


def _csv_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    width = 2 + max(line.count(delimiter) for line in io.StringIO(text + "\n"))
    marked, line = f"{text}\n".replace("\n", f"{delimiter}{_END}\n"), 1
    layout = {"sep": delimiter, "names": range(width), "skipinitialspace": True}
    as_text = {"dtype": object, "na_filter": False}
    size = 100 + _CELLS_AT_ONCE // width
    try:
        for chunk in pd.read_csv(io.StringIO(marked), chunksize=size, **layout, **as_text):
            for cells in chunk.to_numpy().tolist():
                del cells[cells.index(_END) :]
                if breaks := "".join(cells).count("\n"):
                    cells = _with_line_breaks(cells, delimiter)
                yield line, cells
                line += 1 + breaks
    except ValueError as error:
        lines = enumerate(text.split("\n")[line - 1 :], line)
        line = next((number for number, own in lines if own.count('"') % 2), line)
        raise InputError(f"{path}, line {line}: a quotation mark is not closed") from error


def _with_line_breaks(cells: list[str], delimiter: str) -> list[str]:
    """A stray quote would swallow the rows up to the next one without a word."""
    cells = [cell.replace(delimiter + _END, "") for cell in cells]
    later_lines = (part for cell in cells for part in cell.split("\n")[1:])
    if any(part.count(delimiter) >= max(len(cells) - 1, 1) for part in later_lines):
        raise ValueError("a cell holds whole rows")
    return cells


def _tidy(rows: Iterable[Row]) -> Iterator[Row]:
    for line, raw in rows:
        cells = [
            c.strip().strip("\ufeff\u200b") if isinstance(c, str) else "" if c is None else c
            for c in raw
        ]
        if cells.count("") < len(cells):
            yield line, cells


def cell_at(cells: list[Any], at: int) -> Any:
    return cells[at] if at < len(cells) else ""


def column_name(at: int) -> str:
    return f"column {at + 1}"
