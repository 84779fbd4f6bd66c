"""All cheapest routes at an equilibrium, without listing them.

A tie is an arc outside an origin's shortest-path tree that reaches its head as cheaply as the tree
does. It closes a cycle with the tree. Any flows on cheapest routes are the trees' plus flows round
those cycles, and the only choices are made where ties end. Those nodes are the vertices of a bush.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt64

from irmjax.equilibrium.routes.cycles import Cycles
from irmjax.equilibrium.routes.dial import Bushes
from irmjax.equilibrium.routes.incidence import Incidence, add_at, padding, sum_pieces
from irmjax.equilibrium.routes.shortest import UNREACHED, Trees, shortest_trees
from irmjax.network.demand import Demand, Pairs
from irmjax.network.matrix import Cells
from irmjax.network.routing import PerArc, Routing
from irmjax.network.survey import PIECE, Room
from irmjax.numerics.arrays import Scalar, replaced
from irmjax.numerics.chunks import (
    batch_max,
    for_chunks,
    positions,
    round_up,
    running_total,
    take,
    window,
)
from irmjax.numerics.grouping import leaders, scramble

_TIES_PER_WALK, _ARCS_PER_STEP, _PIECES_PER_CHUNK = 256, 128, 512
# Arcs that cost less than this many tolerances could close a loop of ties.
_FREE = 64

PerTie = Int[Array, " ties"]
Places = Int[Array, " places"]
PerPlace = Float[Array, " places"]
Columns = Float[Array, " columns"]


class Forest(eqx.Module):
    """Shortest-path trees as flat arrays, along which sums are taken by pointer doubling.

    A place is a node of one tree, and a column an arc of one class.

    Attributes:
        parent, column: per place, the one before it and the arc from there. A root is its own
            parent, by the column `n_columns`.
        ends: per cell, its destination's place.
    """

    parent: Places
    column: Places
    ends: Int[Array, " cells"]
    n_columns: int = eqx.field(static=True)

    @classmethod
    def of(cls, routing: Routing, pairs: Pairs, trees: Trees) -> "Forest":
        n_blocks, n_nodes, width = trees.last_link.shape
        n_classes, n_arcs = routing.usable.shape
        assert trees.distance is not None
        block, node, lane = jnp.indices((n_blocks, n_nodes, width), jnp.int32, sparse=True)
        has_arc = (trees.last_link < n_arcs) & (trees.distance < UNREACHED)
        tail = take(jnp.pad(routing.graph.tail, (0, 1)), trees.last_link)
        before = jnp.where(has_arc, tail, node)
        column = block // (n_blocks // n_classes) * n_arcs + trees.last_link
        return cls(
            ((block * n_nodes + before) * width + lane).ravel(),
            jnp.where(has_arc, column, n_classes * n_arcs).ravel(),
            (trees.roots(pairs) + take(pairs.sinks, pairs.sink_row) * width).astype(jnp.int32),
            n_classes * n_arcs,
        )

    def load(self, trips: Cells) -> Columns:
        """Each cell's trips on its route through the tree."""
        return self.on_columns(self.below(add_at(jnp.zeros(len(self.parent)), self.ends, trips)))

    def skim(self, values: Columns) -> Cells:
        """The transpose of `load`: sums along each cell's route."""
        return take(self.above(self.on_places(values)), self.ends)

    def below(self, values: PerPlace) -> PerPlace:
        """Sums over each place and all that lie beyond it. What gathers at a root has no meaning."""
        return _doubling(self.parent, lambda x, above: add_at(x, above, x), values)[1]

    def above(self, values: PerPlace) -> PerPlace:
        """The transpose of `below`: sums along the way to each place, of values that roots lack."""
        return _doubling(self.parent, lambda x, above: x + take(x, above), values)[1]

    def on_columns(self, values: PerPlace) -> Columns:
        return jnp.zeros(self.n_columns).at[self.column].add(values, mode="drop")

    def on_places(self, values: Columns) -> PerPlace:
        return take(jnp.pad(values, (0, 1)), self.column)

    def nearest(self, marked: Array) -> Places:
        """The first marked place at or above each; or else its root."""
        itself = jnp.arange(len(marked), dtype=jnp.int32)
        return _doubling(jnp.where(marked, itself, self.parent), lambda x, _: x, jnp.zeros(()))[0]


def _doubling(
    parent: Places, absorb: Callable[[Array, Places], Array], values: Array
) -> tuple[Places, Array]:
    """`values = absorb(values, above)`, for the places 1, 2, 4, … above, until all are at the top."""

    def leap(state: tuple[Places, Array, Array]) -> tuple[Places, Array, Array]:
        above, values, _ = state
        further = take(above, above)
        return further, absorb(values, above), batch_max(jnp.any(further != above))

    return jax.lax.while_loop(lambda state: state[2], leap, (parent, values, jnp.array(True)))[:2]


class Ties(eqx.Module):
    """They are `complete` if all found room.

    Attributes:
        arcs: each tie's tail and head, as places, and its column.
        vertex: for each place, the last vertex on the tree's way to it.
        bushes: a segment is a tie; the one after the last is for the trees' own arcs.
        on_arcs: each tie's cycle.
        on_links: the distinct cycles on the links whose flows are given, which many ties share.
        link_bushes: the same bushes, in which a segment is one of those cycles, forwards and then
            backwards.
    """

    forest: Forest
    arcs: Int[Array, "3 ties"]
    vertex: Places
    bushes: Bushes
    on_arcs: Cycles
    link_bushes: Bushes
    on_links: Cycles
    complete: Bool[Array, ""]


def find_ties(
    routing: Routing,
    demand: Demand,
    cost: PerArc,
    tolerance: Scalar,
    given: Bool[Array, " links"],
    unused: Bool[Array, " links"],
) -> Ties:
    """For a canonical demand. No tie lies on an `unused` link."""
    room, pairs, n_links = demand.room, demand.pairs, len(given)
    trees = shortest_trees(routing.graph, pairs, cost, jnp.inf, routing.usable, in_full=True)
    forest = Forest.of(routing, pairs, trees)
    link = jnp.tile(jnp.minimum(routing.link, n_links), len(cost))
    candidate = routing.usable & ~jnp.pad(unused, (0, 1))[link].reshape(cost.shape)
    tail, head, column, count = _list_ties(routing, trees, cost, tolerance, candidate, room.ties)

    link = jnp.append(jnp.where(jnp.pad(given, (0, 1))[link], link, n_links), jnp.int32(n_links))
    keys = jnp.where(link < n_links, scramble(link), 0)[:-1]
    on_arcs, key, walked = _walk_cycles(forest, trees, tail, head, column, count, keys, room)
    # Where turns are told apart, a tie and the tree may end on one link, which cancels.
    last, live = take(link, column), jnp.arange(room.ties) < count
    shared = jnp.where(last == take(link, take(forest.column, head)), last, n_links)
    on_links, segment, merged = _on_links(on_arcs, key, live, link, shared, n_links, room)

    bushes, vertex, ordered = _bushes(forest, tail, head, live, room)
    link_bushes = replaced(
        bushes, segment=take(segment, bushes.segment), n_segments=2 * on_links.size + 2
    )
    complete = (count <= room.ties) & walked & merged & ordered
    arcs = jnp.stack([tail, head, column])
    return Ties(forest, arcs, vertex, bushes, on_arcs, link_bushes, on_links, complete)


def _list_ties(
    routing: Routing, trees: Trees, cost: PerArc, tolerance: Scalar, candidate: Array, size: int
) -> tuple[PerTie, PerTie, PerTie, Int[Array, ""]]:
    """Each tie's tail and head as places, and its column; and how many there are."""
    (n_blocks, n_nodes, width), (n_classes, n_arcs) = trees.last_link.shape, cost.shape
    tail, head, arcs = routing.graph.tail, routing.graph.head, jnp.arange(n_arcs)[:, None]
    looping = _on_loops(routing, routing.usable & (cost <= _FREE * tolerance))
    most = (tolerance / trees.unit).astype(jnp.int64)

    def add_block(found: tuple, block: tuple) -> tuple[tuple, None]:
        number, distance, last_link = block
        (k, block_of_class), (listed, count) = divmod(number, n_blocks // n_classes), found
        start, end = take(distance, tail), take(distance, head)
        tied = (start + trees.whole[k][:, None] - end <= most) & (start < UNREACHED)
        tied &= (take(last_link, head) != arcs) & candidate[k][:, None]
        tied &= (start < end) | ~looping[k][:, None]  # a loop is passed in one direction only
        is_origin = block_of_class * width + jnp.arange(width) < trees.n_origins
        total = running_total((tied & is_origin).ravel())
        # The n-th tie is where the running total first reaches n.
        rank = jnp.arange(size, dtype=jnp.int32) - count
        at = jnp.minimum(jnp.searchsorted(total, rank + 1), len(total) - 1).astype(jnp.int32)
        arc, first = at // width, number * n_nodes * width + at % width
        own = first + take(tail, arc) * width, first + take(head, arc) * width, k * n_arcs + arc
        listed = jnp.where((rank >= 0) & (rank < total[-1]), jnp.stack(own), listed)
        return (listed, count + total[-1]), None

    blocks = jnp.arange(n_blocks, dtype=jnp.int32), trees.distance, trees.last_link
    nothing = jnp.zeros((3, size), jnp.int32), jnp.int32(0)
    listed, count = jax.lax.scan(add_block, nothing, blocks)[0]
    return listed[0], listed[1], listed[2], count


def _on_loops(routing: Routing, free: Bool[Array, "classes arcs"]) -> Bool[Array, "classes arcs"]:
    """What is left of the free arcs once those with none before or none after are peeled off."""
    graph = routing.graph

    def peel(state: tuple[Array, Array]) -> tuple[Array, Array]:
        free, nowhere = state[0], jnp.zeros((len(state[0]), graph.n_nodes), bool)
        entered, left = nowhere.at[:, graph.head].max(free), nowhere.at[:, graph.tail].max(free)
        kept = free & entered[:, graph.tail] & left[:, graph.head]
        return kept, jnp.any(kept != free)

    return jax.lax.while_loop(lambda state: state[1], peel, (free, jnp.array(True)))[0]


def _walk_cycles(
    forest: Forest,
    trees: Trees,
    tail: PerTie,
    head: PerTie,
    column: PerTie,
    count: Array,
    keys: UInt64[Array, " columns"],
    room: Room,
) -> tuple[Cycles, UInt64[Array, " ties"], Bool[Array, ""]]:
    """Climb the tree from both ends of each tie until they meet.

    Returns the cycles, the sum of `keys` round each, and whether all found room.
    """
    assert trees.distance is not None
    distance, n_columns = trees.distance.ravel(), len(keys)
    size = min(_TIES_PER_WALK, room.ties & -room.ties)  # a power of two that divides `room.ties`
    most, lane = 2 * room.route_length // PIECE + 1, jnp.arange(size, dtype=jnp.int32)
    signed_keys = jnp.concatenate([keys, -keys, jnp.zeros(PIECE, jnp.uint64)])

    def step(ends: tuple[Array, Array, Array], _: None) -> tuple[tuple, Array]:
        a, b, waiting = ends
        forwards = take(distance, a) > take(distance, b)
        here, climbs = jnp.where(forwards, a, b), (a != b) & (waiting < 0)
        entry = take(forest.column, here) + jnp.where(forwards, 0, n_columns)
        above = take(forest.parent, here)
        a, b = jnp.where(climbs & forwards, above, a), jnp.where(climbs & ~forwards, above, b)
        return (a, b, jnp.full_like(waiting, -1)), jnp.where(climbs, entry, waiting)

    def walk(state: tuple) -> tuple:
        done, ends, pieces, n_pieces, key = state
        ends, entries = jax.lax.scan(step, ends, length=PIECE)
        piece = jnp.where(entries.T >= 0, entries.T, padding(2 * n_columns))
        pieces = jax.lax.dynamic_update_index_in_dim(pieces, piece, done, 0)
        key += sum_pieces(take(signed_keys, piece))
        return done + 1, ends, pieces, n_pieces + (entries[0] >= 0), key

    def walking(state: tuple) -> Array:
        a, b, waiting = state[1]
        return (state[0] < most) & batch_max(jnp.any((a != b) | (waiting >= 0)))

    def add(start: Array, found: tuple) -> tuple:
        store, key, met = found
        live = start + lane < count
        a, b, own = (window(x, start, size) for x in (tail, head, column))
        ends = jnp.where(live, a, b), b, jnp.where(live, own, -1)
        blank = jnp.zeros((most, size, PIECE), jnp.int32), 0 * lane, jnp.zeros(size, jnp.uint64)
        initial: tuple = jnp.int32(0), ends, *blank
        _, ends, pieces, n_pieces, sums = jax.lax.while_loop(walking, walk, initial)
        first = store.used + running_total(n_pieces) - n_pieces
        key = jax.lax.dynamic_update_slice_in_dim(key, sums, start, 0)
        store = store.append(start + lane, pieces, n_pieces, first)
        return store, key, met & jnp.all(ends[0] == ends[1])

    capacity = round_up(room.ties * (1 + room.route_length / PIECE / 6), _PIECES_PER_CHUNK)
    blank = Incidence.empty(capacity, None, _PIECES_PER_CHUNK), jnp.zeros(room.ties, jnp.uint64)
    n_listed = jnp.minimum(count, room.ties)
    store, key, met = for_chunks(n_listed, size, add, (*blank, jnp.array(True)))
    fits = store.used <= capacity
    store = replaced(store, used=jnp.minimum(store.used, capacity))
    return Cycles(store, room.ties, n_columns), key, met & fits


def _on_links(
    on_arcs: Cycles,
    key: UInt64[Array, " ties"],
    live: Bool[Array, " ties"],
    link: Int[Array, " columns"],
    shared: PerTie,
    n_links: int,
    room: Room,
) -> tuple[Cycles, Int[Array, " segments"], Bool[Array, ""]]:
    """The distinct cycles of links, each segment's number among them, and whether all found room."""
    size, signed, store = min(room.ties, 4 * room.cycles), key.view(jnp.int64), on_arcs.entries
    counts = live & (signed != 0)
    follows = leaders(jnp.abs(signed), counts)
    leads = counts & (follows == jnp.arange(room.ties))
    number = jnp.minimum(running_total(leads), size) - 1
    segment = take(number, follows) + jnp.where(signed == take(signed, follows), 0, size)
    segment = jnp.where(counts, segment, 2 * size)

    capacity = round_up(len(store.row) * size / room.ties, _PIECES_PER_CHUNK)
    wanted = take(leads, store.row) & (jnp.arange(len(store.row)) < store.used)
    kept = jnp.minimum(positions(wanted, capacity)[0], len(wanted) - 1)
    row, columns = take(store.row, kept), take(store.columns, kept)
    backwards, real = columns >= on_arcs.n_links, columns < 2 * on_arcs.n_links
    own = take(link, jnp.where(real, columns % on_arcs.n_links, on_arcs.n_links))
    real = (own < n_links) & (own != take(shared, row)[:, None])
    columns = jnp.where(real, own + backwards * n_links, padding(2 * n_links))
    used = jnp.minimum(wanted.sum(dtype=jnp.int32), capacity)
    entries = Incidence(columns, jnp.maximum(take(number, row), 0), used, _PIECES_PER_CHUNK)
    others = jnp.array([2 * size, 2 * size + 1], jnp.int32)
    fits = (leads.sum() <= size) & (wanted.sum() <= capacity)
    return Cycles(entries, size, n_links), jnp.concatenate([segment, others]), fits


def _bushes(
    forest: Forest, tail: PerTie, head: PerTie, live: Array, room: Room
) -> tuple[Bushes, Places, Bool[Array, ""]]:
    """A vertex has the number of its first tie. The next number is for all roots, which are alike."""
    root, tie = room.ties, jnp.arange(room.ties, dtype=jnp.int32)
    vertex_at = jnp.full(len(forest.parent), root, jnp.int32)
    vertex_at = vertex_at.at[jnp.where(live, head, len(vertex_at))].min(tie, mode="drop")
    last_vertex = take(vertex_at, forest.nearest(vertex_at < root))

    # Each tie is an arc, and so is the tree's own way into each vertex.
    vertex = take(vertex_at, head)
    real = jnp.concatenate([live, live & (vertex == tie)])
    start_of = take(last_vertex, jnp.concatenate([tail, take(forest.parent, head)]))
    arcs = jnp.stack([start_of, jnp.tile(vertex, 2), jnp.pad(tie, (0, root), constant_values=root)])
    steps, n_steps, ordered = _in_steps(jnp.where(real, arcs, root + 1), real, room)
    roots, size = jnp.array([root], jnp.int32), root + 2
    ends = take(last_vertex, forest.ends)
    bushes = Bushes(steps[0], steps[1], steps[2], roots, ends, size, size, n_steps)
    return bushes, last_vertex, ordered


def _in_steps(
    arcs: Int[Array, "3 arcs"], real: Bool[Array, " arcs"], room: Room
) -> tuple[Int[Array, "3 steps width"], Int[Array, ""], Bool[Array, ""]]:
    """A topological order: each level takes the arcs whose tail no waiting arc leads to."""
    (tail, head, _), width = arcs, min(_ARCS_PER_STEP, room.ties // 8)
    capacity = (len(real) // width + room.route_length + 1) * width

    def next_level(state: tuple) -> tuple:
        waiting, slot, used, _ = state
        pending = jnp.zeros(room.ties + 2, bool).at[head].max(waiting)
        ready = waiting & ~take(pending, tail)
        total = running_total(ready)
        slot = jnp.where(ready, used * width + total - 1, slot)
        return waiting & ~ready, slot, used + (total[-1] + width - 1) // width, total[-1] > 0

    start = real, jnp.full(len(real), capacity, jnp.int32), jnp.int32(0), jnp.array(True)
    waiting, slot, used, _ = jax.lax.while_loop(lambda s: s[0].any() & s[3], next_level, start)
    table = jnp.full((3, capacity), room.ties + 1, jnp.int32).at[:, slot].set(arcs, mode="drop")
    fits = ~waiting.any() & (used * width <= capacity)
    return table.reshape(3, -1, width), jnp.minimum(used, capacity // width), fits
