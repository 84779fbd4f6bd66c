"""An origin-destination matrix on a network."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from irmjax.errors import InputError, some_of
from irmjax.network.graph import no_through_nodes
from irmjax.network.labels import Labels, key_of, plain_ids
from irmjax.network.matrix import Matrix
from irmjax.network.network import Network
from irmjax.network.routing import Routing, routing_of
from irmjax.network.survey import Room, survey
from irmjax.numerics.arrays import indices, is_traced, replaced
from irmjax.numerics.order import Order


class Pairs(eqx.Module):
    """Cells in the routing graph's terms. One that is not routed starts at its own destination."""

    sources: Int[Array, " origins"]
    source_row: Int[Array, " cells"]
    sinks: Int[Array, " destinations"]
    sink_row: Int[Array, " cells"]
    routed: Bool[Array, " cells"]
    layer: Int[Array, " cells"] | None = None  # each cell's class, if there is a `Routing`

    @classmethod
    def between(cls, source: np.ndarray, sink: np.ndarray, routed: np.ndarray) -> "Pairs":
        # A cell that is not routed borrows a source, so that it adds no shortest-path tree.
        source = np.where(routed, source, source[routed.argmax()])
        sources, source_row = map(indices, np.unique(source, return_inverse=True))
        sinks, sink_row = map(
            indices, np.unique(np.where(routed, sink, source), return_inverse=True)
        )
        return cls(sources, source_row, sinks, sink_row, jax.device_put(routed))


class Demand(Matrix):
    """Trips between zones. Cell arrays everywhere follow the order given here.

    Intrazonal cells load no link. Trips to or from an unknown or unreachable zone are refused,
    unless `keep_unassigned` is set: then those cells too are carried along without loading.
    On a network with classes, trips are in vehicles and `classes` names each cell's.
    """

    pairs: Pairs
    canonical_pairs: Pairs
    order: Order
    room: Room
    routing: Routing | None
    nodes_key: str | None = eqx.field(static=True)

    def __init__(
        self,
        network: Network,
        origin: Iterable[Any],
        destination: Iterable[Any],
        trips: Any,
        *,
        classes: Iterable[str] | None = None,
        keep_unassigned: bool = False,
    ) -> None:
        super().__init__(origin, destination, trips, classes, network.class_names)
        start, end = np.asarray(self.origin, int), np.asarray(self.destination, int)
        layer = 0 * start if self.vehicle_class is None else np.asarray(self.vehicle_class, int)
        values = np.ones(len(start)) if is_traced(self.trips) else np.asarray(self.trips)

        faults: list[str] = []

        def refuse(faulty: np.ndarray, cause: str, remedy: str = "") -> None:
            if faulty.any():
                at = np.flatnonzero(faulty)
                cells = (f"{self.cell_name(i)} ({values[i]:g} trips)" for i in at)
                cause = cause.format(trips=f"{values[at].sum():,.6g} trips in {len(at):,} cell(s)")
                faults.append(f"{cause}: {some_of(cells, len(at))}{remedy}")

        refuse(~np.isfinite(values) | (values < 0), "demand is negative or not finite")
        repeated = np.ones(len(start), bool)
        n_zones = len(self.zone_ids)
        repeated[np.unique((layer * n_zones + start) * n_zones + end, return_index=True)[1]] = False
        refuse(repeated, "a cell is given twice")

        zone = network.zone_ids.find(self.zone_ids)
        node = np.asarray(network.zone_node)[zone]
        known = (zone[start] >= 0) & (zone[end] >= 0)
        numbered = network.node_ids.ranks()[node]
        local = (start == end) | (known & (node[start] == node[end]))
        self.routing = routing_of(network, numbered[zone >= 0]) if network.layout else None
        canonical, wanted = network.canonical(), known & ~local
        plain_ends = numbered[start], np.asarray(canonical.graph.arrival)[numbered[end]]
        source, sink = plain_ends
        if self.routing:
            source = np.asarray(self.routing.departure)[numbered[start]]
            sink = np.asarray(self.routing.graph.arrival)[numbered[end]]
        routed, self.room = survey(canonical, self.routing, source, sink, layer, wanted)
        if not keep_unassigned:
            remedy = ". To carry them along unassigned, set keep_unassigned (--keep-unassigned)"
            stranded = ~routed & ~local & (values > 0)
            refuse(stranded & ~known, "{trips} name a zone that the network lacks", remedy)
            if self.routing and (stranded & known).any():
                cut_off = survey(canonical, None, *plain_ends, 0 * layer, stranded & known)[0]
                refuse(cut_off, "{trips} are stranded by turn bans or barred links", remedy)
                stranded &= ~cut_off
            if no_through_nodes(network.graph).all():
                remedy = f". Every node is marked as a centroid, which no route may cross{remedy}"
            refuse(stranded & known, "{trips} are unreachable, as no route joins the zones", remedy)
        if faults:
            raise InputError("\n".join(faults))
        zone_rank = self.zone_ids.ranks()
        cells = np.lexsort((zone_rank[end], zone_rank[start], layer))
        self.order = Order.of(cells)
        self.canonical_pairs = Pairs.between(source[cells], sink[cells], routed[cells])
        if self.routing:
            self.canonical_pairs = replaced(self.canonical_pairs, layer=indices(layer[cells]))
        arrival = np.asarray(network.graph.arrival)
        self.pairs = Pairs.between(node[start], arrival[node[end]], routed)
        self.nodes_key = self._nodes_key_on(network)

    def _nodes_key_on(self, network: Network) -> str | None:
        """Equal for networks on which its zones' nodes have the same numbers."""
        arrivals = network.graph.arrival, network.canonical_graph.arrival
        if is_traced((network.zone_node, arrivals)):
            return None
        zone = network.zone_ids.find(self.zone_ids)
        node = np.asarray(network.zone_node)[zone[zone >= 0]]
        number = network.node_ids.ranks()[node]
        return key_of(node, number, np.asarray(arrivals[0])[node], np.asarray(arrivals[1])[number])

    def check_built_on(self, network: Network) -> None:
        if (network.layout and network.layout.key) != (self.routing and self.routing.key):
            other = "other classes or turns than the network has"
        elif self._nodes_key_on(network) not in (None, self.nodes_key):
            other = "a network with other nodes, or with its links in another order"
        else:
            return
        raise InputError(f"the demand was built for {other}: pass demand.on(network)")

    @classmethod
    def from_matrix(
        cls,
        network: Network,
        matrix: Any,
        zones: Iterable[Any] | None = None,
        *,
        keep_unassigned: bool = False,
    ) -> "Demand":
        """From a square array with origins in rows, or a pandas frame labelled by zone. Zeros are left out."""
        if zones is not None:
            rows = columns = plain_ids(zones)
        elif hasattr(matrix, "columns"):
            rows, columns = plain_ids(matrix.index), plain_ids(matrix.columns)
        else:
            raise InputError("an array needs `zones`: the zone id of each row and column")
        values = np.asarray(matrix, float)
        if values.shape != (len(rows), len(columns)):
            raise InputError(f"the matrix has shape {values.shape} but {len(rows)} zones are named")
        i, j = np.nonzero(values)
        origin, destination = [rows[k] for k in i], [columns[k] for k in j]
        return cls(network, origin, destination, values[i, j], keep_unassigned=keep_unassigned)

    @classmethod
    def of_classes(
        cls, network: Network, matrices: Mapping[str, "Demand"], *, keep_unassigned: bool = False
    ) -> "Demand":
        """One demand from a matrix for each class, as built on the network without its classes."""
        parts = matrices.values()
        if not parts or not all(isinstance(x, Demand) and not x.class_names for x in parts):
            raise InputError("of_classes needs a dict from class names to Demands without classes")
        joined = cls(
            network,
            [zone for part in parts for zone in part.origin_ids],
            [zone for part in parts for zone in part.destination_ids],
            np.concatenate([part.trips for part in parts]),
            classes=[name for name, part in matrices.items() for _ in range(part.n_cells)],
            keep_unassigned=keep_unassigned,
        )
        forms = ((name, form) for name, part in matrices.items() for _, form in part.forms)
        return replaced(joined, forms=tuple(forms))

    def on(self, network: Network, *, keep_unassigned: bool = False) -> "Demand":
        """The same cells on another network, such as this one with turns."""
        cells = self.origin_ids, self.destination_ids, self.trips
        moved = Demand(network, *cells, classes=self.class_ids, keep_unassigned=keep_unassigned)
        return replaced(moved, forms=self.forms)

    def of_cells(self, network: Network, cells: np.ndarray) -> "Demand":
        """Only the cells at these positions."""
        columns = self.origin_ids, self.destination_ids, self.class_ids
        origin, destination, classes = (x and [x[at] for at in cells.tolist()] for x in columns)
        kept: Any = origin, destination, np.asarray(self.trips)[cells]
        return Demand(network, *kept, classes=classes, keep_unassigned=True)

    def canonical(self) -> "Demand":
        """The trips and pairs in canonical order, on `Network.canonical`. Ids no longer apply."""
        trips, order = self.order.sort(self.trips), self.order.identity()
        return replaced(self, trips=trips, pairs=self.canonical_pairs, order=order)

    def seeded(
        self, network: Network, value: float, zones: Iterable[Any] | None = None
    ) -> "Demand":
        """This matrix with `value` trips in every empty cell between `zones` that has a route.

        An adjustment leaves empty cells empty; seeded ones can grow. Zones default to the matrix's.
        """
        if not 0 < value < np.inf:
            raise InputError(f"the seed value is {value}: it must be positive")
        padded = self.padded(network, zones)
        trips = np.asarray(padded.trips)
        trips = np.where((trips == 0) & np.asarray(padded.pairs.routed), value, trips)
        kept = np.flatnonzero((trips > 0) | (np.arange(len(trips)) < self.n_cells))
        if zones is not None:
            inside = Labels(plain_ids(zones)).find(self.zone_ids) >= 0
            between = inside[np.asarray(self.origin)] & inside[np.asarray(self.destination)]
            trips[: self.n_cells] = np.where(between, trips[: self.n_cells], self.trips)
        seeded = padded.with_trips(trips).of_cells(network, kept)
        return replaced(seeded, forms=self.forms)

    def padded(self, network: Network, zones: Iterable[Any] | None = None) -> "Demand":
        """These cells, followed by an empty one for each other pair of `zones` in each class."""
        ids = list(self.zone_ids) if zones is None else plain_ids(zones)
        kinds: Any = self.class_ids or [None] * self.n_cells
        cells = dict.fromkeys(zip(kinds, self.origin_ids, self.destination_ids, strict=True))
        cells |= {(k, o, d): None for k in dict.fromkeys(kinds) for o in ids for d in ids if o != d}
        kinds, origin, destination = zip(*cells, strict=True)
        trips = np.pad(self.trips, (0, len(cells) - self.n_cells))
        classes = kinds if self.class_names else None
        padded = Demand(network, origin, destination, trips, classes=classes, keep_unassigned=True)
        return replaced(padded, forms=self.forms)

    def with_room(self, factor: float) -> "Demand":
        """The same demand with `factor` times the space for routes, for use under `jit`."""
        return replaced(self, room=self.room.scaled(factor))
