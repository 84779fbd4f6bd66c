"""Which counts come from one site, and so cannot vouch for each other in a validation."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from irmjax.errors import InputError
from irmjax.network.labels import plain_ids
from irmjax.network.network import Network

# Equal counts within this many links of each other are taken for copies of one station.
_NEAR = 6


def count_sites(
    network: Network,
    members: Sequence[Sequence[int]],
    values: np.ndarray,
    labels: Iterable[Any] | None = None,
) -> Int[np.ndarray, " counts"]:
    """A number per count. Counts with a label share a site by that alone; the rest are guessed.

    The guess joins counts between the same two nodes, in either direction, and equal counts nearby.
    """
    named = [None] * len(members) if labels is None else plain_ids(labels)
    if len(named) != len(members):
        raise InputError(f"count: {len(named)} sites for {len(members)} counts")
    ends = np.stack([network.node_ids.find(x) for x in (network.from_node, network.to_node)], 1)
    together: dict[Any, list[int]] = defaultdict(list)
    equal: dict[float, dict[tuple[int, ...], int]] = defaultdict(dict)
    for count, (label, links) in enumerate(zip(named, members, strict=True)):
        if label is not None and label == label:
            together["site", label].append(count)
        elif not np.isnan(values[count]):
            equal[values[count]].setdefault(tuple(links), count)  # one stands for its repeats
            for link in links:
                together["road", frozenset(ends[link].tolist())].append(count)

    joined = [(group[0], count) for group in together.values() for count in group]
    roads = csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(network.node_ids),) * 2)
    roads = roads + roads.T
    for group in ([*group.values()] for group in equal.values() if len(group) > 1):
        nodes = [ends[list(members[count])].ravel() for count in group]
        for count, own in zip(group, nodes, strict=True):
            hops = dijkstra(roads, indices=own, unweighted=True, limit=_NEAR, min_only=True)
            near = (np.isfinite(hops[theirs]).any() for theirs in nodes)
            joined += [(count, other) for other, yes in zip(group, near, strict=True) if yes]
    return connected(joined, len(members))


def connected(joined: Sequence[tuple[int, int]], n_counts: int) -> Int[np.ndarray, " counts"]:
    """A number shared by the counts that these pairs join, directly or through others."""
    pairs = np.array(joined, int).reshape(-1, 2)
    graph = csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n_counts,) * 2)
    return connected_components(graph, directed=False)[1]


def joined_by_labels(site: np.ndarray, label: np.ndarray) -> Int[np.ndarray, " observations"]:
    """Sites, numbered from zero, are one if they share a label other than zero."""
    labelled = np.flatnonzero(label)
    _, first, which = np.unique(label[labelled], return_index=True, return_inverse=True)
    pairs = zip(site[labelled[first[which]]], site[labelled], strict=True)
    return connected(list(pairs), site.max(initial=0) + 1)[site]


def turn_sites(
    junctions: Sequence[Any], labels: Iterable[Any] | None
) -> Int[np.ndarray, " counts"]:
    """Counts with a label share a site by that alone, and the rest by their junction."""
    named = [None] * len(junctions) if labels is None else plain_ids(labels)
    if len(named) != len(junctions):
        raise InputError(f"turn count: {len(named)} sites for {len(junctions)} counts")
    keys = [
        ("junction", node) if label is None or label != label else ("site", label)
        for node, label in zip(junctions, named, strict=True)
    ]
    number = {key: at for at, key in enumerate(dict.fromkeys(keys))}
    return np.array([number[key] for key in keys])
