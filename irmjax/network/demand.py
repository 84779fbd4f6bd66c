"""An origin-destination matrix as a list of cells on a network."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from irmjax.errors import InputError, some_of
from irmjax.network.labels import Labels, plain_ids
from irmjax.network.network import Network
from irmjax.network.survey import Room, survey
from irmjax.numerics.arrays import floats, indices, is_traced, replaced
from irmjax.numerics.order import Order

Cells = Float[Array, " cells"]


class Pairs(eqx.Module):
    """Cells in the routing graph's terms. One that is not routed starts at its own destination."""

    sources: Int[Array, " origins"]
    source_row: Int[Array, " cells"]
    sinks: Int[Array, " destinations"]
    sink_row: Int[Array, " cells"]
    routed: Bool[Array, " cells"]

    @classmethod
    def between(cls, source: np.ndarray, sink: np.ndarray, routed: np.ndarray) -> "Pairs":
        # A cell that is not routed borrows a source, so that it adds no shortest-path tree.
        source = np.where(routed, source, source[routed.argmax()])
        sources, source_row = map(indices, np.unique(source, return_inverse=True))
        sinks, sink_row = map(
            indices, np.unique(np.where(routed, sink, source), return_inverse=True)
        )
        return cls(sources, source_row, sinks, sink_row, jax.device_put(routed))


class Demand(eqx.Module):
    """Trips between zones. Cell arrays everywhere follow the order given here.

    Intrazonal cells load no link. Trips to or from an unknown or unreachable zone are refused,
    unless `keep_unassigned` is set: then those cells too are carried along without loading.
    """

    trips: Cells
    origin: Int[Array, " cells"]
    destination: Int[Array, " cells"]
    pairs: Pairs
    canonical_pairs: Pairs
    order: Order
    zone_ids: Labels = eqx.field(static=True)
    room: Room

    def __init__(
        self,
        network: Network,
        origin: Iterable[Any],
        destination: Iterable[Any],
        trips: Any,
        *,
        keep_unassigned: bool = False,
    ) -> None:
        origins, destinations = plain_ids(origin), plain_ids(destination)
        self.trips = floats(trips)
        if not origins or not self.trips.shape == (len(origins),) == (len(destinations),):
            raise InputError(
                f"demand needs at least one cell, and equally many origins ({len(origins)}), "
                f"destinations ({len(destinations)}) and trips (shape {self.trips.shape})"
            )
        self.zone_ids = Labels(dict.fromkeys(origins + destinations))
        start, end = self.zone_ids.find(origins), self.zone_ids.find(destinations)
        self.origin, self.destination = indices(start), indices(end)
        values = np.ones(len(start)) if is_traced(self.trips) else np.asarray(self.trips)

        faults: list[str] = []

        def refuse(faulty: np.ndarray, cause: str, remedy: str = "") -> None:
            if faulty.any():
                at = np.flatnonzero(faulty)
                cells = (f"{origins[i]} → {destinations[i]} ({values[i]:g} trips)" for i in at)
                cause = cause.format(trips=f"{values[at].sum():,.6g} trips in {len(at):,} cell(s)")
                faults.append(f"{cause}: {some_of(cells, len(at))}{remedy}")

        refuse(~np.isfinite(values) | (values < 0), "demand is negative or not finite")
        repeated = np.ones(len(start), bool)
        repeated[np.unique(start * len(self.zone_ids) + end, return_index=True)[1]] = False
        refuse(repeated, "a cell is given twice")

        zone = network.zone_ids.find(self.zone_ids)
        node = np.asarray(network.zone_node)[zone]
        known = (zone[start] >= 0) & (zone[end] >= 0)
        numbered = network.node_ids.ranks()[node]
        source, sink = numbered[start], np.asarray(network.canonical_graph.arrival)[numbered[end]]
        local = (start == end) | (known & (node[start] == node[end]))
        routed, self.room = survey(network.canonical(), source, sink, known & ~local)
        if not keep_unassigned:
            remedy = ". To carry them along unassigned, set keep_unassigned (--keep-unassigned)"
            stranded = ~routed & ~local & (values > 0)
            refuse(stranded & ~known, "{trips} name a zone that the network lacks", remedy)
            refuse(stranded & known, "{trips} are unreachable, as no route joins the zones", remedy)
        if faults:
            raise InputError("\n".join(faults))
        zone_rank = self.zone_ids.ranks()
        cells = np.lexsort((zone_rank[end], zone_rank[start]))
        self.order = Order.of(cells)
        self.canonical_pairs = Pairs.between(source[cells], sink[cells], routed[cells])
        arrival = np.asarray(network.graph.arrival)
        self.pairs = Pairs.between(node[start], arrival[node[end]], routed)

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

    @property
    def n_cells(self) -> int:
        return self.origin.shape[-1]

    @property
    def origin_ids(self) -> list[Any]:
        return [self.zone_ids[zone] for zone in np.asarray(self.origin).tolist()]

    @property
    def destination_ids(self) -> list[Any]:
        return [self.zone_ids[zone] for zone in np.asarray(self.destination).tolist()]

    def with_trips(self, trips: Any) -> "Demand":
        """The same cells with other values. Works under `jit`, `vmap` and `grad`."""
        values = floats(trips)
        if values.shape != (self.n_cells,):
            raise InputError(f"trips have shape {values.shape}, but there are {self.n_cells} cells")
        return eqx.tree_at(lambda demand: demand.trips, self, values)

    def canonical(self) -> "Demand":
        """The trips and pairs in canonical order, on `Network.canonical`. Ids no longer apply."""
        trips, order = self.order.sort(self.trips), self.order.identity()
        return replaced(self, trips=trips, pairs=self.canonical_pairs, order=order)

    def zone_ranks(self) -> tuple[Int[Array, " cells"], Int[Array, " cells"]]:
        """Each cell's origin and destination, as places in `sorted_zones`."""
        rank = indices(self.zone_ids.ranks())
        return rank[self.origin], rank[self.destination]

    @property
    def sorted_zones(self) -> list[Any]:
        return [self.zone_ids[at] for at in np.argsort(self.zone_ids.ranks())]

    def seeded(
        self, network: Network, value: float, zones: Iterable[Any] | None = None
    ) -> "Demand":
        """This matrix with `value` trips in every empty cell between `zones` that has a route.

        An adjustment leaves empty cells empty; seeded ones can grow. Zones default to the matrix's.
        """
        if not 0 < value < np.inf:
            raise InputError(f"the seed value is {value}: it must be positive")
        ids = list(self.zone_ids) if zones is None else plain_ids(zones)
        given = zip(self.origin_ids, self.destination_ids, strict=True)
        cells = dict(zip(given, np.asarray(self.trips).tolist(), strict=True))
        empty = [(o, d) for o in ids for d in ids if o != d and not cells.get((o, d))]
        if empty:
            origin, destination = zip(*empty, strict=True)
            routed = Demand(network, origin, destination, np.zeros(len(empty))).pairs.routed
            cells |= {empty[at]: value for at in np.flatnonzero(routed)}
        origin, destination = zip(*cells, strict=True)
        return Demand(network, origin, destination, list(cells.values()), keep_unassigned=True)

    def with_room(self, factor: float) -> "Demand":
        """The same demand with `factor` times the space for routes, for use under `jit`."""
        return eqx.tree_at(lambda demand: demand.room, self, self.room.scaled(factor))

    def to_matrix(self, zones: Iterable[Any] | None = None) -> Float[Any, "zones zones"]:
        """A square array with origins in rows, in the order of `zones`, by default ascending.

        Works under `jit` and `grad`, as in `prior.with_trips(traffic.demand).to_matrix()`.
        """
        order = Labels(self.sorted_zones if zones is None else plain_ids(zones))
        at = order.find(self.zone_ids)
        if (at < 0).any():
            missing = [zone for zone in self.zone_ids if zone not in order]
            raise InputError(f"`zones` lacks {some_of(missing, len(missing))}")
        if is_traced(self):
            cells = indices(at)[self.origin], indices(at)[self.destination]
            return jnp.zeros((len(order), len(order))).at[cells].set(self.trips)
        matrix = np.zeros((len(order), len(order)))
        matrix[at[np.asarray(self.origin)], at[np.asarray(self.destination)]] = self.trips
        return matrix
