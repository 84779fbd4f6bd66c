"""Choosing the reader or writer that suits a source."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from irmjax.errors import InputError, some_of
from irmjax.io import tntp
from irmjax.io.cells import CellData, cells_of_class, read_matrix_table, write_long, write_square
from irmjax.io.faults import MAX_ZONES, Faults, within_limit
from irmjax.io.files import optional, read_bytes
from irmjax.io.gmns import read_gmns_links
from irmjax.io.links import NODE_COLUMNS, LinkData, coordinates_of, read_link_table
from irmjax.io.omx import HDF5_START, read_omx, write_omx
from irmjax.io.table import read_table, source_name
from irmjax.io.turns import read_movements, read_turns
from irmjax.network.classes import VehicleClass
from irmjax.network.demand import Demand
from irmjax.network.layout import Rules
from irmjax.network.network import Network

MATRIX_FILES = {
    "csv": "demand.csv",
    "square": "demand_square.csv",
    "tntp": "demand.tntp",
    "omx": "demand.omx",
}


def _is_tntp(source: Any) -> bool:
    if hasattr(source, "columns"):
        return False
    path = Path(source)
    is_workbook = read_bytes(path, 2) in (b"PK", b"\xd0\xcf")
    return path.suffix.lower() == ".tntp" or (not is_workbook and tntp.looks_like_tntp(path))


def link_data(
    source: Any,
    faults: Faults,
    nodes: Any,
    length_unit: str | None,
    speed_unit: str | None,
    classes: Sequence[VehicleClass] = (),
) -> LinkData:
    path = Path("-" if hasattr(source, "columns") else source)
    if path.name.lower() == "link.csv" and path.with_name("node.csv").exists():
        path = path.parent
    if path.is_dir():
        links = read_gmns_links(path, faults, length_unit, speed_unit, classes)
    elif _is_tntp(source):
        links = tntp.read_tntp_links(path, faults)
        beside = path.with_name(re.sub(r"net(?=\.\w+$)", "node", path.name, flags=re.I))
        if nodes is None and beside != path and beside.exists():
            nodes = beside
    else:
        links = read_link_table(source, faults, classes)
    if nodes is not None:
        _add_nodes(links, nodes, faults)
    return links


def turn_rules(
    links: LinkData, network: Network, turns: Any, unlisted: str, faults: Faults
) -> Rules:
    """A GMNS folder's movements, and a table of `turns`, which overrides them."""
    rules = Rules()
    if links.movements and links.uses:
        with faults.caught(links.movements):
            rules |= read_movements(links.movements, network, links.uses, unlisted, faults)
    if turns is not None:
        with faults.caught(source_name(turns)):
            rules |= read_turns(turns, network, faults)
    return rules


def _add_nodes(links: LinkData, source: Any, faults: Faults) -> None:
    if not hasattr(source, "columns") and Path(source).suffix.lower() in (".tntp", ".txt"):
        links.coordinates = tntp.read_tntp_nodes(Path(source), faults)
        return
    table = read_table(
        source,
        NODE_COLUMNS | {"no_through": ["no_through", "centroid", "is_centroid"]},
        [["node"]],
        faults,
    )
    table.note_unused()
    links.coordinates = coordinates_of(table)
    linked = {*links.from_node, *links.to_node}
    flagged = zip(table.ids("node"), table.flags("no_through"), strict=True)
    links.no_through += [node for node, blocked in flagged if blocked and node in linked]


def cell_data(source: Any, faults: Faults, matrix: str | None, lookup: str | None) -> CellData:
    if not hasattr(source, "columns") and read_bytes(Path(source), 4) == HDF5_START:
        data = read_omx(Path(source), faults, matrix, lookup)
    else:
        data = (
            tntp.read_tntp_cells(Path(source), faults)
            if _is_tntp(source)
            else read_matrix_table(source, faults, matrix)
        )
    within_limit(
        source_name(source), len({zone for cell in data.cells for zone in cell}), MAX_ZONES, "zones"
    )
    if not any(data.cells.values()):
        raise InputError(f"{source_name(source)}: the matrix holds no trips")
    return data


def demand_of(
    matrices: Mapping[str | None, CellData], network: Network, keep_unassigned: bool
) -> Demand:
    """From a matrix for each class, or one under None."""
    origin, destination = zip(*(cell for x in matrices.values() for cell in x.cells), strict=True)
    trips = [value for data in matrices.values() for value in data.cells.values()]
    classes: Any = None if None in matrices else [k for k, x in matrices.items() for _ in x.cells]
    return Demand(
        network, origin, destination, trips, classes=classes, keep_unassigned=keep_unassigned
    )


def matrix_file(format: str, vehicle_class: str | None) -> str:
    name = MATRIX_FILES[format]
    return name.replace("demand", f"demand_{vehicle_class}") if vehicle_class else name


def check_writable(path: Path, format: str, zones: list[Any]) -> None:
    if format not in MATRIX_FILES:
        raise InputError(f"{path}: the format {format!r} is none of: {', '.join(MATRIX_FILES)}")
    if format == "omx":
        optional("h5py", path)
    if format == "tntp" and (named := [zone for zone in zones if not isinstance(zone, int)]):
        raise InputError(
            f"{path}: TNTP needs whole-number zone ids, not {some_of(named, len(named))}"
        )


def write_matrix(
    path: Path,
    demand: Demand,
    format: str,
    zones: list[Any] | None,
    vehicle_class: str | None = None,
    **omx_names: str,
) -> None:
    """Of one class, or of all where the format can hold several."""
    if vehicle_class is not None:
        demand = cells_of_class(demand, vehicle_class)
    if len(demand.class_names) > 1 and format in ("square", "tntp"):
        raise InputError(f"{path}: this format holds one matrix: name a vehicle_class")
    zones = zones or sorted(demand.zone_ids, key=lambda zone: (isinstance(zone, str), zone))
    check_writable(path, format, zones)
    if format == "csv":
        write_long(path, demand)
    elif format == "square":
        write_square(path, demand, zones)
    elif format == "tntp":
        tntp.write_tntp_cells(path, demand, zones)
    else:
        write_omx(path, demand, zones, **omx_names)
