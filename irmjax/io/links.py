"""A network as read from a file, and the plain link table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.faults import MAX_LINKS, Faults, note, within_limit
from irmjax.io.table import Table, read_table
from irmjax.io.uses import Uses
from irmjax.network.classes import VehicleClass
from irmjax.network.costs import BPR, Affine, LinkCost
from irmjax.network.layout import classed
from irmjax.network.network import Network
from irmjax.numerics.arrays import replaced

LINK_KEYS = {
    "link": ["link_id", "link", "id", "link_no", "link_number"],
    "from": [
        "from_node",
        "from_node_id",
        "from",
        "init_node",
        "a_node",
        "a",
        "i",
        "i_node",
        "tail",
        "start_node",
        "source",
        "from_node_no",
    ],
    "to": [
        "to_node",
        "to_node_id",
        "to",
        "term_node",
        "b_node",
        "b",
        "j",
        "j_node",
        "head",
        "end_node",
        "target",
        "to_node_no",
    ],
}
_LINK_COLUMNS = LINK_KEYS | {
    "time": ["free_flow_time", "fftt", "fft", "t0", "time", "free_time", "travel_time"],
    "capacity": ["capacity", "cap"],
    "b": ["b", "alpha", "bpr_alpha", "bpr_b"],
    "power": ["power", "beta", "bpr_beta", "bpr_power"],
    "slope": ["slope"],
    "toll": ["toll"],
    "length": ["length", "distance", "dist"],
    "two_way": ["two_way", "bidirectional", "both_ways"],
    "directed": ["directed", "one_way"],
    "preload": ["preload", "pre_load", "preload_pce", "background_flow"],
}
_CLASS_COLUMNS = {
    "allowed_uses": ["allowed_uses", "allowed_use", "uses", "allowed_classes", "allowed"],
    "barred": ["barred", "barred_classes", "banned_classes", "barred_uses", "banned"],
}
NODE_COLUMNS = {
    "node": ["node_id", "node", "id", "n", "no"],
    "x": ["x_coord", "x", "lon", "longitude", "easting"],
    "y": ["y_coord", "y", "lat", "latitude", "northing"],
}


@dataclass
class LinkData:
    """`values` holds time, capacity, b, power, toll, length and closed; and slope, if affine.

    It may hold a preload too, and for each class of `uses` whether it is barred.
    """

    from_node: list[Any]
    to_node: list[Any]
    link_ids: list[Any]
    values: dict[str, np.ndarray]
    zones: dict[Any, Any] | None = None
    no_through: list[Any] = field(default_factory=list)
    coordinates: dict[Any, Any] | None = None
    factors: dict[str, float] = field(default_factory=dict)
    uses: Uses | None = None
    movements: Path | None = None

    def add_reverses(self, two_way: np.ndarray) -> None:
        """Follow each two-way link by its reverse, under the same id."""
        order = np.repeat(np.arange(len(two_way)), 1 + two_way)
        turned = np.diff(order, prepend=-1) == 0
        ends = [
            (self.from_node[i], self.to_node[i])[:: -1 if t else 1]
            for i, t in zip(order, turned, strict=True)
        ]
        self.from_node, self.to_node = [a for a, _ in ends], [b for _, b in ends]
        self.link_ids = [self.link_ids[i] for i in order]
        self.values = {name: column[order] for name, column in self.values.items()}

    def network(
        self,
        source: object,
        toll_factor: float | None,
        distance_factor: float | None,
        classes: Sequence[VehicleClass] = (),
    ) -> Network:
        """Factors left as None come from the file, or are zero."""
        v = self.values
        unpaid = [kind.name for kind in classes if kind.toll_factor is None]
        if toll_factor is None and "toll" not in self.factors and v["toll"].any():
            whose = f" by {', '.join(unpaid)}" * bool(classes)
            if unpaid or not classes:
                note(
                    source, f"tolls are ignored{whose}, as no toll factor is given (--toll-factor)"
                )
        toll = self.factors.get("toll", 0.0) if toll_factor is None else toll_factor
        distance = self.factors.get("distance", 0.0) if distance_factor is None else distance_factor
        cost: LinkCost
        if "slope" in v:
            constant = v["time"] + toll * v["toll"] + distance * v["length"]
            cost = Affine(constant + v["slope"] * v.get("preload", 0), v["slope"])
        else:
            curve = v["time"], v["capacity"], v["b"], v["power"]
            cost = BPR(
                *curve,
                toll=v["toll"],
                length=v["length"],
                toll_factor=toll,
                distance_factor=distance,
                preload=v.get("preload"),
            )
        network = Network(
            self.from_node,
            self.to_node,
            cost,
            zones=self.zones,
            no_through=self.no_through,
            link_ids=self.link_ids,
            length=v["length"],
            coordinates=self.coordinates,
            closed=v["closed"],
        )
        if not classes:
            return network
        if self.uses is None:
            if named := [kind.name for kind in classes if kind.uses is not None]:
                note(
                    source, f"it lists no allowed uses, so those of {', '.join(named)} bar nothing"
                )
            return network.with_classes(replaced(kind, uses=None) for kind in classes)
        return replaced(network, layout=classed(network, self.uses.classes, v["barred"].T))


def filled(table: Table, values: np.ndarray, default: Any, what: str = "") -> np.ndarray:
    """Blanks replaced by a default, with a note if the default is `what` a user might not expect."""
    blank = np.isnan(values)
    if what and blank.any():
        first = table.lines[blank.argmax()]
        note(table.source, f"{blank.sum():,} link(s), the first on line {first}, have no {what}")
    return np.where(blank, default, values)


def link_ids(table: Table) -> list[Any]:
    within_limit(table.source, len(table), MAX_LINKS, "links")
    if not len(table):
        raise InputError(f"{table.source}: there are no links under the header")
    if "link" not in table:
        return list(range(1, len(table) + 1))
    ids, seen = table.ids("link"), set()
    for row, label in enumerate(ids):
        if label in seen and label is not None:
            table.fault(row, f"link id {label} is used twice")
        if str(label).lower() in ("total", "totals", "sum"):
            table.fault(row, "this looks like a row of totals: remove it")
        seen.add(label)
    return ids


def read_link_table(source: Any, faults: Faults, classes: Sequence[VehicleClass] = ()) -> LinkData:
    known = _LINK_COLUMNS | (_CLASS_COLUMNS if classes else {})
    # A column "b" is the BPR parameter, unless it pairs with a column "a" as the end nodes.
    columns = known | {"to": [name for name in LINK_KEYS["to"] if name != "b"]}
    needs = [("from", "to", "time", "capacity"), ("from", "to", "slope")]
    try:
        table = read_table(source, columns, needs, faults)
    except InputError as error:
        try:
            table = read_table(source, known | {"b": known["b"][1:]}, needs, faults)
        except InputError:
            raise error from None
    table.note_unused()
    ids, affine = link_ids(table), "slope" in table
    values = {
        name: filled(table, table.numbers(name, signed=name == "toll"), 0)
        for name in ("toll", "length")
    }
    values["time"] = filled(table, table.numbers("time", required=not affine), 0)
    values["closed"] = np.zeros(len(table), bool)
    if affine:
        values["slope"] = table.numbers("slope", required=True)
    else:
        values["b"] = filled(table, table.numbers("b"), 0.15, "b: 0.15 is used" * ("b" in table))
        values["power"] = filled(
            table, table.numbers("power"), 4, "power: 4 is used" * ("power" in table)
        )
        capacity = table.numbers("capacity")
        for row in np.flatnonzero(~(capacity > 0) & (values["b"] * values["time"] > 0)).tolist():
            table.fault(
                row, "capacity is blank or zero: give one, or set b to 0 for a constant cost"
            )
        values["capacity"] = np.where(capacity > 0, capacity, 1)
    links = LinkData(table.ids("from"), table.ids("to"), ids, values | preload_of(table))
    if "allowed_uses" in table or "barred" in table:
        links.uses = Uses(table, classes, faults)
        links.values["barred"] = links.uses.barred_on(table)
    both = zip(table.flags("two_way"), table.flags("directed"), strict=True)
    links.add_reverses(np.array([bool(two_way) or directed is False for two_way, directed in both]))
    return links


def preload_of(table: Table) -> dict[str, np.ndarray]:
    return {"preload": np.nan_to_num(table.numbers("preload"))} if "preload" in table else {}


def coordinates_of(table: Table) -> dict[Any, Any] | None:
    if "x" not in table or "y" not in table:
        return None
    points = zip(table.numbers("x", signed=True), table.numbers("y", signed=True), strict=True)
    return dict(zip(table.ids("node", required=False), points, strict=True))
