"""GMNS folders: the 0.96 specification and the path4gmns dialect."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.faults import Faults, note
from irmjax.io.links import (
    LINK_KEYS,
    NODE_COLUMNS,
    LinkData,
    coordinates_of,
    filled,
    link_ids,
    preload_of,
)
from irmjax.io.table import Table, read_table
from irmjax.io.turns import MOVEMENTS
from irmjax.io.uses import Uses
from irmjax.network.classes import VehicleClass

_LINK_COLUMNS = {
    "link": ["link_id"],
    "from": ["from_node_id", *LINK_KEYS["from"]],
    "to": ["to_node_id", *LINK_KEYS["to"]],
    "time": ["VDF_fftt1", "VDF_fftt"],
    "link_capacity": ["VDF_cap1", "VDF_cap"],
    "b": ["VDF_alpha1", "VDF_alpha"],
    "power": ["VDF_beta1", "VDF_beta"],
    "preload": ["VDF_preload1", "VDF_preload", "preload"],
    **{
        name: [name]
        for name in (
            "directed",
            "length",
            "free_speed",
            "capacity",
            "lanes",
            "toll",
            "allowed_uses",
        )
    },
}
_NODE_COLUMNS = NODE_COLUMNS | {"zone": ["zone_id"], "type": ["node_type"]}
_METRES = {
    r"mi(les?)?": 1609.344,
    r"km|kilomet(er|re)s?": 1000.0,
    r"m|met(er|re)s?": 1.0,
    r"ft|foot|feet": 0.3048,
}
_METRES_PER_HOUR = {
    r"mph|mi(les?)?(per)?h(ou)?r?": 1609.344,
    r"kph|kmph|(km|kilomet(er|re)s?)(per)?h(ou)?r?": 1000.0,
    r"mps|ms": 3600.0,
}
_IMPLAUSIBLE_MEDIAN_METRES = 50_000


def read_gmns_links(
    folder: Path,
    faults: Faults,
    length_unit: str | None,
    speed_unit: str | None,
    classes: Sequence[VehicleClass] = (),
) -> LinkData:
    nodes = read_table(folder / "node.csv", _NODE_COLUMNS, [["node"]], faults)
    table = read_table(folder / "link.csv", _LINK_COLUMNS, [["from", "to"]], faults)
    ids, known = link_ids(table), set(nodes.ids("node"))
    ends = table.ids("from"), table.ids("to")
    for row, pair in enumerate(zip(*ends, strict=True)):
        for node in set(pair) - known - {None}:
            table.fault(row, f"node {node} is not in node.csv")

    lanes, length = filled(table, table.numbers("lanes"), 1), table.numbers("length")
    capacity = table.numbers("link_capacity")
    capacity = np.where(np.isnan(capacity), table.numbers("capacity") * lanes, capacity)
    capacity = filled(table, capacity, 1999 * lanes, "capacity: 1999 a lane is used")
    uses = Uses(table, classes, faults, folder)
    barred = uses.barred_on(table)
    closed = (capacity == 0) | barred.all(axis=1)
    if closed.any():
        first = table.lines[closed.argmax()]
        note(
            table.source,
            f"{closed.sum():,} link(s), the first on line {first}, have no lanes or capacity or bar {'every class' if classes else 'cars'}: closed",
        )

    time = np.where(closed, 0, table.numbers("time"))
    if (derived := np.isnan(time)).any():
        speed = filled(
            table, np.where(derived, table.numbers("free_speed"), 1), 60, "free_speed: 60 is used"
        )
        for row in np.flatnonzero(derived & (np.isnan(length) | (speed == 0))).tolist():
            table.fault(
                row, "no travel time: give VDF_fftt1, or a length and a free_speed above zero"
            )
        hours = np.nan_to_num(length) / np.where(speed > 0, speed, 1)
        time = np.where(
            derived, 60 * hours * _unit_ratio(folder, length, length_unit, speed_unit, faults), time
        )
    values = {
        "time": time,
        "capacity": capacity,
        "b": filled(table, table.numbers("b"), 0.15),
        "power": filled(table, table.numbers("power"), 4),
        "toll": filled(table, table.numbers("toll", signed=True), 0),
        "length": np.nan_to_num(length),
        "closed": closed,
        "barred": barred,
        **preload_of(table),
    }
    links = LinkData(*ends, ids, values, coordinates=coordinates_of(nodes), uses=uses)
    links.movements = folder / MOVEMENTS if (folder / MOVEMENTS).exists() else None
    directed = table.flags("directed")
    if "directed" in table and None in directed:
        note(
            table.source,
            f"{directed.count(None):,} link(s) leave `directed` blank: taken as one-way",
        )
    links.add_reverses(np.array([flag is False for flag in directed]))
    _add_zones(links, nodes)
    return links


def _unit_ratio(
    folder: Path,
    length: np.ndarray,
    length_unit: str | None,
    speed_unit: str | None,
    faults: Faults,
) -> float:
    """The length unit over the distance that the speed unit covers in an hour."""
    declared = {"long_length": "", "speed": ""}
    if (folder / "config.csv").exists():
        config = read_table(
            folder / "config.csv", {name: [name] for name in declared}, [[]], faults
        )
        declared = {name: str([*config.cells(name), ""][0]) for name in declared}

    def size(text: str, units: dict[str, float], flag: str) -> float:
        for pattern, metres in units.items():
            if re.fullmatch(pattern, re.sub(r"[^a-z]", "", text.lower())):
                return metres
        raise InputError(f"{folder}: the unit {text!r} is unknown: set {flag}")

    length_name = length_unit or declared["long_length"] or "mile"
    metres = size(length_name, _METRES, "--length-unit to mi, km, m or ft")
    median = np.median(np.nan_to_num(length))
    if length_unit is None and median * metres > _IMPLAUSIBLE_MEDIAN_METRES:
        raise InputError(
            f"{folder}: the median link is {median:g} long, which is implausible in the unit "
            f"{length_name!r}: set --length-unit to mi, km, m or ft"
        )
    speed_name = speed_unit or declared["speed"] or ("kph" if metres in (1, 1000) else "mph")
    return metres / size(speed_name, _METRES_PER_HOUR, "--speed-unit to mph, kph or mps")


def _add_zones(links: LinkData, nodes: Table) -> None:
    """A zone is its centroid or its one node. Several nodes get a new centroid, with connectors."""
    members: dict[Any, list[Any]] = defaultdict(list)
    ids = nodes.ids("node", required=False)
    centroids = {
        node
        for node, kind in zip(ids, nodes.cells("type"), strict=True)
        if str(kind).lower() == "centroid"
    }
    for node, zone in zip(ids, nodes.ids("zone", required=False), strict=True):
        if zone not in (None, 0, "NaN", "nan"):
            members[zone].append(node)
    links.zones = {} if members else None
    for zone, own in members.items():
        own = [node for node in own if node in centroids] or own
        centre = links.zones[zone] = own[0] if len(own) == 1 else f"zone {zone}"  # type: ignore[index]
        if len(own) > 1:
            centroids = centroids - set(own) | {centre}
            links.from_node += [centre] * len(own) + own
            links.to_node += own + [centre] * len(own)
    added = len(links.from_node) - len(links.link_ids)
    links.link_ids += [None] * added
    links.values = {
        name: np.concatenate([column, np.zeros_like(column, shape=(added, *column.shape[1:]))])
        for name, column in links.values.items()
    }
    links.no_through = list(centroids & {*links.from_node, *links.to_node})
