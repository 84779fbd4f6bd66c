"""How a row of a table names a link, a turn and classes, and the selections that such rows make."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from irmjax.errors import InputError
from irmjax.io.networks.links import LINK_KEYS
from irmjax.io.reading import Reading
from irmjax.io.tables.locate import read_table
from irmjax.io.tables.table import Table
from irmjax.io.tables.values import parse_id
from irmjax.network import finding
from irmjax.network.classes import class_numbers
from irmjax.network.finding import LinkPair
from irmjax.network.network import Network

CLASS_KEY = {"class": ["class", "classes", "vehicle_class", "vehicle_type", "user_class"]}
TURN_KEYS = CLASS_KEY | {
    "from": LINK_KEYS["from"],
    "via": ["via_node", "via", "via_node_id", "via_node_no", "through_node", "at_node", "~at"],
    "to": LINK_KEYS["to"],
    "from_link": ["from_link", "from_link_id", "ib_link_id", "in_link", "from_link_no"],
    "to_link": ["to_link", "to_link_id", "ob_link_id", "out_link", "to_link_no"],
}
_COLUMNS = {key: names for key, names in TURN_KEYS.items() if key != "class"} | {
    "link": [name for name in LINK_KEYS["link"] if name != "id"],
    "name": ["name", "selection", "screenline", "label"],
}

Ids = Mapping[str, Any]
# By name, the positions of links, and the pairs of links that make turns.
Selections = dict[str, list[int | LinkPair]]


def ids_in(table: Table, keys: Iterable[str], network: Network) -> list[dict[str, Any]]:
    """Each row's. A 0 is a blank, unless the network has a node, a link or a zone of that number."""
    known = dict.fromkeys(
        ("from", "via", "to", "junction", "next_from", "next_to"), network.node_ids
    )
    known |= dict.fromkeys(("link", "from_link", "to_link", "next_link"), network.link_ids)
    known |= dict.fromkeys(("origin", "destination", "zone"), network.zone_ids)
    columns = {}
    for key in keys:
        may_be_zero = 0 in known.get(key, [0]) if key != "class" else "0" in network.class_names
        own = table if may_be_zero else table.without_fillers(key)
        columns[key] = own.ids(key, required=False)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def names_a_turn(ids: Ids) -> bool:
    return any(ids[key] is not None for key in ("via", "from_link", "to_link"))


def turn_in(ids: Ids, find: Callable[..., list[LinkPair]]) -> tuple[tuple, list[LinkPair]]:
    """The row's turn, by its nodes or its links or both, and the pairs of links that make it."""
    nodes, links = (ids["from"], ids["via"], ids["to"]), (ids["from_link"], ids["to_link"])
    given = [where for where in (nodes, links) if None not in where]
    if not given:
        raise InputError("a turn needs from_node, via_node and to_node, or from_link and to_link")
    pairs = sorted(set.intersection(*(set(find(where, ids["via"])) for where in given)))
    if not pairs:
        raise InputError("the nodes and the links name different turns")
    return given[0], pairs


def class_cell(cell: Any, names: Sequence[str]) -> list[str] | None:
    """One class or several, as in `car+van`; None for all."""
    text = "" if cell is None else str(cell).lower()
    if text in ("", "all", "total") and text not in map(str.lower, names):
        return None
    known = sorted(map(re.escape, map(str.lower, names)), key=len, reverse=True)
    # A name may end in a plus itself.
    listed = re.findall("|".join([*(rf"{name}(?![\w-])" for name in known), r"[\w-]+"]), text)
    class_numbers(names, listed or [text])
    return listed


def read_selections(source: Any, network: Network, reading: Reading) -> Selections:
    """Rows with one `name` are selected together."""
    needs = [("from", "to"), ("link",), ("from_link", "to_link")]
    table = read_table(source, _COLUMNS, needs, reading)
    if not len(table):
        raise InputError(f"{table.source}: there are no rows under the header")
    table.labels("name")  # for its note of names that look alike
    found: Selections = defaultdict(list)
    finders = finding.link_finder(network), finding.turn_finder(network)
    for row, ids in enumerate(ids_in(table, _COLUMNS, network)):
        try:
            label, places = _places(ids, *finders)
            found[label if ids["name"] is None else str(ids["name"])] += places
        except InputError as error:
            table.fault(row, str(error))
    return dict(found)


def selection_in(text: str, network: Network) -> Selections:
    """A link id, or two or three nodes with commas between them."""
    given = [parse_id(part.strip()) for part in text.split(",")]
    keys = {1: ["link"], 2: ["from", "to"], 3: ["from", "via", "to"]}.get(len(given))
    if keys is None:
        raise InputError(f"{text!r} is none of LINK, FROM,TO and FROM,VIA,TO")
    ids = dict.fromkeys(_COLUMNS) | dict(zip(keys, given, strict=True))
    return dict([_places(ids, finding.link_finder(network), finding.turn_finder(network))])


def _places(ids: dict[str, Any], find_link: Any, find_turn: Any) -> tuple[str, list[Any]]:
    if names_a_turn(ids):
        where, pairs = turn_in(ids, find_turn)
        return finding.turn_label(where), pairs
    keys = [
        key for key in ((ids["from"], ids["to"]), ids["link"]) if key not in (None, (None,) * 2)
    ]
    if not keys:
        raise InputError("the row names no link")
    name = " ".join(map(finding.link_label, keys))
    if not (links := set.intersection(*(set(find_link(key)) for key in keys))):
        raise InputError(f"the network has no {name}")
    return name, sorted(links)


def junctions_of(selections: Selections, network: Network) -> list[Any]:
    turns = (x for places in selections.values() for x in places if isinstance(x, tuple))
    return [network.to_node[before] for before, _ in turns]


def selected_ways(selections: Selections, network: Network) -> dict[str, list[int]]:
    """Once the network tells the turns at those junctions apart."""
    number = finding.turn_numberer(network)
    return {
        name: [way for x in places for way in (number([x]) if isinstance(x, tuple) else [x])]
        for name, places in selections.items()
    }
