"""Sheets: those of an .xlsx workbook, and the layers of shapefiles and GeoPackages."""

import io
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from irmjax.errors import InputError
from irmjax.io.faults import note
from irmjax.io.files import optional, read_bytes
from irmjax.io.geometry import POSITION_KEYS, Points
from irmjax.io.tables.words import key_of
from irmjax.limits import MAX_FILE_BYTES, MAX_SHEET_CELLS, within_limit

_SHAPEFILE_START = b"\x00\x00\x27\x0a"
# A GeoPackage's systems -1 and 0, and any local one, do not say where on earth the layer is.
_UNDEFINED = re.compile(r'LOCAL_CS|ENGCRS|\w+\["(GCS_)?undefined', re.I)
_POSITIONS = {key_of(name) for names in POSITION_KEYS.values() for name in names}


@dataclass
class Sheet:
    """A cell merged over several rows repeats in each. `repeats` holds their (line, position)."""

    name: str
    rows: list[list[Any]]
    hidden: bool
    hides_cells: bool
    repeats: set[tuple[int, int]] = field(default_factory=set)

    @property
    def label(self) -> str:
        return self.name + " (hidden)" * self.hidden


def sheets_of(path: Path) -> list[Sheet]:
    openpyxl, file = optional("openpyxl", path), io.BytesIO(read_bytes(path))
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
        within_limit(path, unpacked, MAX_FILE_BYTES, "bytes, once unpacked,")
        with warnings.catch_warnings(action="ignore"):  # of features that saving would lose
            # Values are streamed, so that the limit holds before the whole workbook is loaded.
            streamed = openpyxl.load_workbook(file, read_only=True, data_only=True)
            values = [_rows(path, sheet) for sheet in streamed.worksheets]
            return [*map(_sheet, openpyxl.load_workbook(file).worksheets, values)]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets zip, XML and key errors through
        raise InputError(f"{path}: not a readable .xlsx workbook: {error}") from error


def _rows(path: Path, streamed: Any) -> list[list[Any]]:
    rows, size = [], 0
    streamed.reset_dimensions()
    for row in streamed.values:
        rows.append(list(row))
        within_limit(path, size := size + len(row) + 1, MAX_SHEET_CELLS, "cells")
    return rows


def _sheet(typed: Any, rows: list[list[Any]]) -> Sheet:
    """From the computed `rows`, and the worksheet as it was `typed`, with its formulas and layout."""
    for line, row in enumerate(rows, 1):
        # A formula that was never computed must not pass for a blank.
        row[:] = [typed.cell(line, at).value if x is None else x for at, x in enumerate(row, 1)]
    lines = *typed.row_dimensions.values(), *typed.column_dimensions.values()
    sheet = Sheet(typed.title, rows, typed.sheet_state != "visible", any(x.hidden for x in lines))
    for merged in typed.merged_cells.ranges:
        _repeat_down(sheet, merged.min_col - 1, merged.min_row, merged.max_row)
    return sheet


def _repeat_down(sheet: Sheet, at: int, top: int, bottom: int) -> None:
    if top > len(sheet.rows) or at >= len(first := sheet.rows[top - 1]) or first[at] is None:
        return
    for line, row in enumerate(sheet.rows[top:bottom], top + 1):
        if any(cell is not None for cell in row):
            row += [None] * (at + 1 - len(row))
            row[at] = first[at]
            sheet.repeats.add((line, at))


@dataclass
class Layer(Sheet):
    """Its first row is the header. Points are the columns x and y; `lines` has one entry per feature."""

    lines: list[Points | None] = field(default_factory=list)
    crs: str | None = None
    cuts_names: bool = False


def is_gis_file(path: Path) -> bool:
    start = read_bytes(path, 72)
    return start.startswith(_SHAPEFILE_START) or (start[:6], start[68:70]) == (b"SQLite", b"GP")


def shapefile_parts(path: Path) -> list[Path]:
    """The other files that are read with it."""
    ends = ("dbf", "shx", "prj", "cpg") if path.suffix.lower() == ".shp" else ()
    return [path.with_suffix(f".{x.upper() if path.suffix.isupper() else x}") for x in ends]


def layers_of(path: Path) -> list[Layer]:
    pyogrio, shapely = optional("pyogrio", path), optional("shapely", path)
    if missing := [part.name for part in shapefile_parts(path)[:2] if not part.exists()]:
        raise InputError(f"{path}: a shapefile needs {' and '.join(missing)} beside it")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = [_layer(path, str(name)) for name, _ in pyogrio.list_layers(path.resolve())]
        except (RuntimeError, UnicodeError, shapely.errors.ShapelyError) as error:
            raise InputError(f"{path}: not a readable GIS file: {error}") from error
    for warning in (x for x in caught if x.category is RuntimeWarning):
        note(path, str(warning.message))
    return found


def _layer(path: Path, name: str) -> Layer:
    pyogrio, shapely, lines = optional("pyogrio", path), optional("shapely", path), []
    meta, keys, geometry, columns = pyogrio.raw.read(
        path.resolve(), layer=name, force_2d=True, datetime_as_string=True, return_fids=True
    )
    within_limit(path, sum(map(len, columns)), MAX_SHEET_CELLS, "cells")
    table = {x: own.tolist() for x, own in zip(meta["fields"], columns, strict=True)}
    shapes: Any = None if geometry is None else shapely.from_wkb(geometry)
    dimension = -1 if shapes is None else shapely.get_dimensions(shapes).max(initial=-1)
    if dimension == 0:
        table = {f"{x} attribute" if key_of(x) in _POSITIONS else x: y for x, y in table.items()}
        points = shapely.get_geometry(shapes, 0)
        points[(shapely.get_num_geometries(shapes) != 1) | shapely.is_empty(shapes)] = None
        table |= {"x": shapely.get_x(points).tolist(), "y": shapely.get_y(points).tolist()}
    elif dimension == 1:
        # A single line keeps its direction.
        in_parts = shapely.get_num_geometries(shapes) > 1
        shapes[in_parts] = shapely.line_merge(shapes[in_parts])
        is_line = (shapely.get_num_geometries(shapes) == 1) & (shapely.length(shapes) > 0)
        lines = [
            shapely.get_coordinates(x) if yes else None
            for x, yes in zip(shapes, is_line, strict=True)
        ]
    # GDAL keeps the primary key apart from the other columns.
    if key := pyogrio.read_info(path.resolve(), layer=name)["fid_column"]:
        table.setdefault(key, keys.tolist())
    crs = None if _UNDEFINED.match(meta["crs"] or "") else meta["crs"]
    cells = ([None if x != x else x for x in row] for row in zip(*table.values(), strict=True))
    is_shapefile = path.suffix.lower() == ".shp"
    return Layer(name, [list(table), *cells], False, False, set(), lines, crs, is_shapefile)
