"""A matrix as read from a file, and its long and square CSV forms."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.io.faults import MAX_CELLS, MAX_ZONES, Faults, note, within_limit
from irmjax.io.files import write_csv
from irmjax.io.table import Grid, NoHeader, Table, grids, read_table
from irmjax.io.values import parse_id
from irmjax.network.demand import Demand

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


def read_matrix_table(source: Any, faults: Faults) -> CellData:
    try:
        return _long(read_table(source, _LONG_COLUMNS, [list(_LONG_COLUMNS)], faults))
    except NoHeader as error:
        if hasattr(source, "columns"):
            source = source.rename_axis(index="zone").reset_index()
        for grid in grids(source):
            if (square := _square(grid, faults)) is not None:
                return square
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


def write_long(path: Path, demand: Demand) -> None:
    write_csv(path, ["origin", "destination", "demand"], cell_rows(demand, demand.trips))


def write_square(path: Path, demand: Demand, zones: list[Any]) -> None:
    rows = zip(zones, demand.to_matrix(zones), strict=True)
    write_csv(path, ["zone", *zones], ([zone, *row.tolist()] for zone, row in rows))
