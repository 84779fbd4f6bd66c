"""From the user's names for links and turns to positions."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from irmjax.errors import InputError
from irmjax.network.labels import plain_ids
from irmjax.network.roads import Roads

LinkPair = tuple[int, int]


def link_finder(network: Roads) -> Callable[[Any], list[int]]:
    """A function from a link id or a pair of end nodes to the links it names."""
    by_ends, by_id = defaultdict(list), defaultdict(list)
    for link, ends in enumerate(zip(network.from_node, network.to_node, strict=True)):
        by_ends[ends].append(link)
        by_id[network.link_ids[link]].append(link)
    return lambda key: (by_ends if isinstance(key, tuple) else by_id).get(key, [])


def link_label(key: Any) -> str:
    return " → ".join(map(str, plain_ids(key))) if isinstance(key, tuple) else f"link {key}"


def turn_label(where: Any) -> str:
    ids = plain_ids(where)
    if len(ids) == 2:
        return f"link {ids[0]} → link {ids[1]}"
    return " → ".join(map(str, ids))


def turn_finder(network: Roads) -> Callable[..., list[LinkPair]]:
    """A function from three nodes, or two link ids, to the pairs of links that make that turn.

    Two ids may meet at either end; then `via` says where.
    """
    find = link_finder(network)

    def pairs(where: Any, via: Any = None) -> list[LinkPair]:
        ids = plain_ids(where) if isinstance(where, tuple | list) else []
        if len(ids) not in (2, 3):
            raise InputError(f"a turn is three nodes or two link ids, not {where!r:.60}")
        keys = ids if len(ids) == 2 else [(ids[0], ids[1]), (ids[1], ids[2])]
        name = f"the turn {turn_label(ids)}"
        if missing := [key for key in keys if not find(key)]:
            raise InputError(f"{name} is not in the network, which has no {link_label(missing[0])}")
        found = [
            (a, b)
            for a in find(keys[0])
            for b in find(keys[1])
            if network.to_node[a] == network.from_node[b] and via in (None, network.to_node[a])
        ]
        if not found:
            raise InputError(f"{name} joins links that do not meet" + f" at {via}" * bool(via))
        if len({network.to_node[a] for a, _ in found}) > 1:
            raise InputError(f"{name} could be at either end of its links: name its nodes")
        return found

    return pairs


def turn_numberer(network: Roads) -> Callable[[list[LinkPair]], list[int]]:
    """A function from pairs of links to positions among the ways: the links, and then the turns."""
    place = {(a, b): at for at, (a, b) in enumerate(network.turn_links.tolist(), network.n_links)}

    def numbers(pairs: list[LinkPair]) -> list[int]:
        if not (found := [place[pair] for pair in pairs if pair in place]):
            raise InputError(_why_no_flow(network, *pairs[0]))
        return found

    return numbers


def way_finder(network: Roads) -> Callable[[Any], list[int]]:
    """A function from a link id, two nodes or three to positions among the ways."""
    find_link = link_finder(network)
    find_turn = turn_finder(network)
    number = turn_numberer(network)

    def ways(key: Any) -> list[int]:
        if isinstance(key, tuple) and len(key) == 3:
            return number(find_turn(key))
        if not (links := find_link(key)):
            raise InputError(f"the network has no {link_label(key)}")
        return links

    return ways


def _why_no_flow(network: Roads, before: int, after: int) -> str:
    graph, via = network.graph, network.to_node[before]
    name = f"the turn {turn_label((network.from_node[before], via, network.to_node[after]))}"
    if graph.head[before] != graph.tail[after]:
        return f"{name} is at a node that no route may cross"
    if not (graph.usable[before] and graph.usable[after]):
        return f"{name} is on a closed link"
    return f"{name} has no flow of its own: use network.with_turns(junctions=[{via!r}])"
