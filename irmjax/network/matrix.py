"""An origin-destination matrix as a list of cells. It needs no network."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array

from irmjax.errors import InputError, some_of
from irmjax.network.attributes import Form
from irmjax.network.classes import class_numbers
from irmjax.network.labels import Labels, plain_ids
from irmjax.numerics.arrays import floats, indices, is_traced, replaced

Cells = Float[Array, " cells"]


class Matrix(eqx.Module):
    """`origin`, `destination` and `vehicle_class` are positions in `zone_ids` and `class_names`."""

    trips: Cells
    origin: Int[Array, " cells"]
    destination: Int[Array, " cells"]
    vehicle_class: Int[Array, " cells"] | None
    zone_ids: Labels = eqx.field(static=True)
    class_names: tuple[str, ...] = eqx.field(static=True)
    # Of the files that it was read from, by class.
    forms: tuple[tuple[str | None, Form], ...] = eqx.field(static=True)

    def __init__(
        self,
        origin: Iterable[Any],
        destination: Iterable[Any],
        trips: Any,
        classes: Iterable[str] | None = None,
        class_names: Sequence[str] = (),
        forms: Iterable[tuple[str | None, Form]] = (),
    ) -> None:
        origins, destinations = plain_ids(origin), plain_ids(destination)
        self.trips, self.class_names, self.forms = floats(trips), tuple(class_names), tuple(forms)
        if not origins or not self.trips.shape == (len(origins),) == (len(destinations),):
            raise InputError(
                f"demand needs at least one cell, and equally many origins ({len(origins)}), "
                f"destinations ({len(destinations)}) and trips (shape {self.trips.shape})"
            )
        self.zone_ids = Labels(dict.fromkeys(origins + destinations))
        layer = _class_of_cells(self.class_names, classes, len(origins))
        with jax.ensure_compile_time_eval():  # the cells are known under `jit` too
            self.origin = indices(self.zone_ids.find(origins))
            self.destination = indices(self.zone_ids.find(destinations))
            self.vehicle_class = indices(layer) if class_names else None

    @property
    def n_cells(self) -> int:
        return self.origin.shape[-1]

    @property
    def origin_ids(self) -> list[Any]:
        return self.zone_ids.at(self.origin)

    @property
    def destination_ids(self) -> list[Any]:
        return self.zone_ids.at(self.destination)

    @property
    def class_ids(self) -> list[str] | None:
        if self.vehicle_class is None:
            return None
        return [self.class_names[k] for k in np.asarray(self.vehicle_class).tolist()]

    def in_class(self, classes: Any) -> Bool[Array, " cells"]:
        """Which cells belong to a class, or to a list of them."""
        chosen = np.zeros(len(self.class_names) or 1, bool)
        chosen[class_numbers(self.class_names, classes)] = True
        layer = np.zeros(self.n_cells, int) if self.vehicle_class is None else self.vehicle_class
        return jnp.asarray(chosen)[layer] if is_traced(layer) else jax.device_put(chosen[layer])

    def cell_name(self, cell: Any) -> str:
        ends = (self.zone_ids[np.asarray(x)[cell]] for x in (self.origin, self.destination))
        name = " → ".join(map(str, ends))
        if self.vehicle_class is None:
            return name
        return f"{self.class_names[np.asarray(self.vehicle_class)[cell]]} {name}"

    def with_trips(self, trips: Any) -> Self:
        """The same cells with other values. Works under `jit`, `vmap` and `grad`."""
        values = floats(trips)
        if values.shape != (self.n_cells,):
            raise InputError(f"trips have shape {values.shape}, but there are {self.n_cells} cells")
        return replaced(self, trips=values)

    def of_class(self, name: str) -> "Matrix":
        own = np.asarray(self.in_class([name]))
        if not own.any():
            raise InputError(f"the matrix has no cells of the class {name}")
        origin, destination = (compress(x, own) for x in (self.origin_ids, self.destination_ids))
        forms = ((None, form) for kind, form in self.forms if str(kind).lower() == name.lower())
        return Matrix(origin, destination, np.asarray(self.trips)[own], forms=forms)

    def zone_ranks(self) -> tuple[Int[Array, " cells"], Int[Array, " cells"]]:
        """Each cell's origin and destination, as places in `sorted_zones`."""
        rank = indices(self.zone_ids.ranks())
        return rank[self.origin], rank[self.destination]

    def trip_ends(self) -> tuple[Int[Array, " cells"], Int[Array, " cells"]]:
        """`zone_ranks`, but numbered apart for each class, up to `n_trip_ends`."""
        origin, destination = self.zone_ranks()
        if self.vehicle_class is None:
            return origin, destination
        first = self.vehicle_class * len(self.zone_ids)
        return first + origin, first + destination

    @property
    def n_trip_ends(self) -> int:
        return len(self.zone_ids) * (len(self.class_names) or 1)

    @property
    def sorted_zones(self) -> list[Any]:
        return [self.zone_ids[at] for at in np.argsort(self.zone_ids.ranks())]

    @property
    def listed_zones(self) -> list[Any]:
        """Those of its file, in that order and with the empty ones; then any others, ascending."""
        listed = (zone for _, form in self.forms for zone in form.zones)
        return list(dict.fromkeys([*listed, *self.sorted_zones]))

    def to_matrix(
        self, zones: Iterable[Any] | None = None, classes: Any = None
    ) -> Float[Any, "zones zones"]:
        """A square array with origins in rows, in the order of `zones`, by default ascending.

        It holds the vehicles of one class or a list of `classes`, by default of all.
        Works under `jit` and `grad`, as in `prior.with_trips(traffic.demand).to_matrix()`.
        """
        chosen = self.in_class(classes)
        if not is_traced((self.trips, self.origin, self.destination, chosen)):
            return self.to_sparse(zones, classes).toarray()
        at, size = self._places_among(zones)
        cells = indices(at)[self.origin], indices(at)[self.destination]
        return jnp.zeros((size, size)).at[cells].add(chosen * self.trips)

    def to_sparse(self, zones: Iterable[Any] | None = None, classes: Any = None) -> csr_array:
        """`to_matrix` as a SciPy array that stores only these cells. Works only outside `jit`."""
        (at, size), chosen = self._places_among(zones), np.asarray(self.in_class(classes))
        cells = tuple(at[np.asarray(ends)[chosen]] for ends in (self.origin, self.destination))
        return csr_array((np.asarray(self.trips)[chosen], cells), shape=(size, size))

    def _places_among(self, zones: Iterable[Any] | None) -> tuple[np.ndarray, int]:
        """Where each of `zone_ids` stands among these zones, and how many they are."""
        order = Labels(self.sorted_zones if zones is None else plain_ids(zones))
        if missing := [zone for zone in self.zone_ids if zone not in order]:
            raise InputError(f"`zones` lacks {some_of(missing)}")
        return order.find(self.zone_ids), len(order)


def cell_rows(demand: Matrix, *columns: Any) -> list[tuple[Any, ...]]:
    values = (np.asarray(column).tolist() for column in columns)
    return list(zip(demand.origin_ids, demand.destination_ids, *values, strict=True))


def cell_table(cells: Matrix, /, **columns: Any) -> tuple[list[str], list[tuple[Any, ...]]]:
    """A header and a row for each cell. Its class, if it has one, comes last."""
    columns |= {"class": cells.class_ids} if cells.class_names else {}
    return ["origin", "destination", *columns], cell_rows(cells, *columns.values())


def _class_of_cells(
    names: Sequence[str], classes: Iterable[str] | None, n_cells: int
) -> np.ndarray:
    if classes is None:
        if len(names) > 1:
            raise InputError(
                f"the network has the classes {', '.join(names)}: give each cell's as `classes`, "
                "or use Demand.of_classes"
            )
        return np.zeros(n_cells, int)
    listed = [classes] * n_cells if isinstance(classes, str) else plain_ids(classes)
    if len(listed) != n_cells:
        raise InputError(f"classes has {len(listed)} names for {n_cells} cells")
    number = {name: class_numbers(names, [name])[0] for name in set(listed)}
    return np.array([number[name] for name in listed])
