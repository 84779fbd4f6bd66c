"""A matrix as read from a file, and its long and square CSV forms."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.io.faults import MAX_CELLS, MAX_ZONES, Faults, note, within_limit
from irmjax.io.files import write_csv
from irmjax.io.table import Grid, NoHeader, Table, grids, read_table, sheet_names, source_name
from irmjax.io.values import parse_id
from irmjax.network.demand import Demand
from irmjax.network.labels import Labels
from irmjax.numerics.arrays import replaced

CELL_KEYS = {
    "origin": [
        "origin",
        "o_zone_id",
        "o",
        "orig",
        "from",
        "from_zone",
        "origin_zone",
        "origin_id",
        "o_zone",
        "i",
    ],
    "destination": [
        "destination",
        "d_zone_id",
        "d",
        "dest",
        "to",
        "to_zone",
        "destination_zone",
        "destination_id",
        "d_zone",
        "j",
    ],
}
_LONG_COLUMNS = CELL_KEYS | {
    "trips": ["demand", "trips", "volume", "flow", "value", "vehicles", "od_flow"]
}


@dataclass
class CellData:
    """A matrix's cells, and what it takes to write it back in the form it came in."""

    format: str
    cells: dict[tuple[Any, Any], float] = field(default_factory=dict)
    zones: list[Any] | None = None
    names: dict[str, str] = field(default_factory=dict)
    factors: dict[str, float] = field(default_factory=dict)


def read_matrix_table(source: Any, faults: Faults, matrix: str | None = None) -> CellData:
    """`matrix` names a workbook's sheet, or else a long table's column of trips."""
    sheets = sheet_names(source) if matrix else []
    sheet = next((name for name in sheets if name.lower() == str(matrix).lower()), None)
    if matrix and not sheet:
        columns = CELL_KEYS | {"trips": [matrix]}
        try:
            return _long(read_table(source, columns, [list(columns)], faults))
        except NoHeader:
            if len(sheets) > 1:
                raise InputError(
                    f"{source}: has no sheet or column {matrix!r}; its sheets are {', '.join(sheets)}"
                ) from None
            note(
                source_name(source), f"has no sheet or column {matrix!r}, so its one matrix is read"
            )
    try:
        return _long(read_table(source, _LONG_COLUMNS, [list(_LONG_COLUMNS)], faults, sheet))
    except NoHeader as error:
        if hasattr(source, "columns"):
            source = source.rename_axis(index="zone").reset_index()
        squares = {}
        for grid in grids(source, sheet):
            if (square := _square(grid, faults)) is not None:
                squares[grid.source] = square
                if grid.delimiter:
                    break
        if len(squares) > 1:
            raise InputError(
                f"{source}: several sheets hold a matrix ({'; '.join(squares)}): choose one with --matrix"
            ) from None
        if squares:
            return squares.popitem()[1]
        raise InputError(
            f"{error}. Nor is it a square matrix with the same zone ids across the top and down the side"
        ) from None


def _long(table: Table) -> CellData:
    within_limit(table.source, len(table), MAX_CELLS, "cells")
    # In the path4gmns dialect a repeated cell adds up and a blank one is empty.
    dialect = table.heading("origin").lower() == "o_zone_id"
    trips = table.numbers("trips", required=not dialect)
    data, repeats = CellData("csv"), 0
    pairs = zip(table.ids("origin"), table.ids("destination"), strict=True)
    for row, (pair, value) in enumerate(zip(pairs, np.nan_to_num(trips).tolist(), strict=True)):
        if pair in data.cells and not dialect:
            table.fault(row, f"cell {pair[0]} → {pair[1]} is given twice")
        repeats += pair in data.cells
        if None not in pair:
            data.cells[pair] = data.cells.get(pair, 0.0) + value
    if dialect and (repeats or np.isnan(trips).any()):
        note(
            table.source,
            f"{repeats:,} repeated cell(s) were added up; {np.isnan(trips).sum():,} blank one(s) are empty",
        )
    return data


def _square(grid: Grid, faults: Faults) -> CellData | None:
    rows = list(grid.rows())
    for top, (_, header) in enumerate(rows[:30]):
        body = rows[top + 1 :]
        origins = [parse_id(row[0]) for _, row in body]
        # The corner cell may be missing, as R writes it.
        cornerless = bool(body) and len(header) == len(body) and parse_id(header[0]) in origins
        zones = [parse_id(cell) for cell in header[0 if cornerless else 1 :]]
        if 2 * len(set(zones) & set(origins)) > max(len(zones), len(origins)):
            break
    else:
        return None
    if odd := (set(zones) ^ set(origins)) | ({None} & set(zones)):
        names = some_of(sorted("a blank" if zone is None else str(zone) for zone in odd), len(odd))
        raise InputError(
            f"{grid.source}: a square matrix needs the same zone ids across the top and down the "
            f"side, but only one of them has: {names}"
        )
    within_limit(grid.source, len(zones), MAX_ZONES, "zones")
    if twice := [zone for zone, n in Counter(zones + origins).items() if n > 2]:
        raise InputError(f"{grid.source}: zone {twice[0]} heads more than one row or column")
    fields = [f"the value for destination {zone}" for zone in zones]
    lines, cells = [line for line, _ in body], [row for _, row in body]
    columns = {name: at for at, name in enumerate(fields, 1)}
    table = Table(grid.source, ["", *fields], columns, lines, cells, grid.delimiter, faults)
    for at in (at for at, row in enumerate(cells) if len(row) > len(zones) + 1):
        table.fault(at, f"more values than the {len(zones)} zones")
    matrix = np.nan_to_num(np.stack([table.numbers(name) for name in fields], axis=1))
    found = {
        (origins[i], zones[j]): float(matrix[i, j])
        for i, j in zip(*np.nonzero(matrix), strict=True)
    }
    return CellData("square", found, zones)


def cell_rows(demand: Demand, *columns: Any) -> list[tuple[Any, ...]]:
    values = (np.asarray(column).tolist() for column in columns)
    return list(zip(demand.origin_ids, demand.destination_ids, *values, strict=True))


def cell_table(cells: Demand, /, **columns: Any) -> tuple[list[str], list[tuple[Any, ...]]]:
    """A header and a row for each cell. Its class, if it has one, comes last."""
    columns |= {"class": cells.class_ids} if cells.class_names else {}
    return ["origin", "destination", *columns], cell_rows(cells, *columns.values())


def cells_of_class(demand: Demand, name: str) -> Demand:
    """Enough of one class's matrix to write it. It cannot be assigned."""
    own, fields = np.asarray(demand.in_class([name])), ("trips", "origin", "destination")
    kept = {field: np.asarray(getattr(demand, field))[own] for field in fields}
    zones, ends = np.unique([kept["origin"], kept["destination"]], return_inverse=True)
    kept |= dict(zip(fields[1:], ends.reshape(2, -1), strict=True))
    ids = Labels(demand.zone_ids[zone] for zone in zones)
    return replaced(demand, **kept, zone_ids=ids, vehicle_class=None, class_names=())


def write_long(path: Path, demand: Demand) -> None:
    write_csv(path, *cell_table(demand, demand=demand.trips))


def write_square(path: Path, demand: Demand, zones: list[Any]) -> None:
    rows = zip(zones, demand.to_matrix(zones), strict=True)
    write_csv(path, ["zone", *zones], ([zone, *row.tolist()] for zone, row in rows))
