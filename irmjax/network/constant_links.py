"""Where Wardrop's link flows are not unique: round loops of constant-cost links whose two sides tie."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from irmjax.network.graph import Graph

_ROUNDING = 1e-9

PerLink = Float[np.ndarray, " links"]


class Loops(NamedTuple):
    """Every tie is a sum of these loops, within one `block`, whose costs add up to zero.

    A row of `links` is +1 on the links that run with its loop and -1 on those against it. Not every
    such sum is a tie, so what they say errs on the safe side.
    """

    links: csr_array
    cost: Float[np.ndarray, " loops"]
    block: Int[np.ndarray, " loops"]

    @classmethod
    def of(cls, graph: Graph, cost: PerLink, is_constant: Bool[np.ndarray, " links"]) -> "Loops":
        links = _fundamental_loops(graph, np.flatnonzero(is_constant & np.asarray(graph.usable)))
        block = connected_components(abs(links) @ abs(links).T, directed=False)[1]
        excess = links @ cost
        excess[np.abs(excess) <= _ROUNDING * (abs(links) @ cost)] = 0
        # A lone loop is no tie if its sides differ, nor if it has only one: no trip goes round.
        has_two_sides = abs(links).sum(axis=1) > np.abs(links.sum(axis=1))
        kept = np.flatnonzero((np.bincount(block)[block] > 1) | (has_two_sides & (excess == 0)))
        return cls(links[kept], excess[kept], block[kept])

    def can_change(self, weight: PerLink) -> bool:
        """Whether weight · flow may differ between two equilibria."""
        change = self.links @ weight
        along, square = (np.bincount(self.block, x * self.cost) for x in (change, self.cost))
        like_cost = (along / np.where(square > 0, square, 1))[self.block] * self.cost
        return bool((np.abs(change - like_cost) > _ROUNDING * np.abs(weight).max()).any())


def _fundamental_loops(graph: Graph, links: np.ndarray) -> csr_array:
    """One for each of these links that closes a loop in a forest of the others, whatever their direction."""
    tail, head = np.asarray(graph.tail).tolist(), np.asarray(graph.head).tolist()
    neighbours: dict[int, list[tuple[int, int, int]]] = {}
    for link in links.tolist():
        neighbours.setdefault(tail[link], []).append((head[link], link, 1))
        neighbours.setdefault(head[link], []).append((tail[link], link, -1))

    # Each node's way from the root of its tree, as links with their signs.
    way: dict[int, dict[int, int]] = {}
    for root in neighbours:
        queue = [] if root in way else [root]
        way.setdefault(root, {})
        for node in queue:
            for other, link, sign in neighbours[node]:
                if other not in way:
                    way[other] = way[node] | {link: sign}
                    queue.append(other)

    ends = ((link, way[tail[link]], way[head[link]]) for link in links.tolist())
    closing = [(link, out, back) for link, out, back in ends if link not in out | back]
    entries = [
        (row, link, sign)
        for row, (last, out, back) in enumerate(closing)
        for link, sign in [(last, 1), *out.items(), *((x, -s) for x, s in back.items())]
    ]
    row, link, sign = np.array(entries, int).reshape(-1, 3).T
    loops = csr_array((sign.astype(float), (row, link)), shape=(len(closing), len(tail)))
    loops.eliminate_zeros()  # what both ways share has cancelled
    return loops
