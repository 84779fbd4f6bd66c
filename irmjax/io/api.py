"""Files and pandas frames in and out. A source is a path or a frame.

Faults raise one `InputError` that lists them all. Assumptions are logged as warnings.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.cells import cell_table
from irmjax.io.counts import CountTable
from irmjax.io.faults import Faults, note
from irmjax.io.files import optional
from irmjax.io.formats import cell_data, demand_of, link_data, turn_rules, write_matrix
from irmjax.io.table import source_name
from irmjax.io.turns import with_rules
from irmjax.network.classes import VehicleClass
from irmjax.network.demand import Demand
from irmjax.network.labels import plain_ids
from irmjax.network.network import Network
from irmjax.problem.observations import Observations

Rows = list[tuple[Any, ...]]


def read_network(
    source: Any,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    nodes: Any = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    classes: Iterable[VehicleClass] = (),
    turns: Any = None,
    unlisted_movements: str = "free",
) -> Network:
    """A TNTP file, a GMNS folder or a link table. The units apply to GMNS only.

    The file may bar `classes` from links. `turns` is a table of penalties and bans. Turns that a
    GMNS `movement.csv` leaves out at its junctions are "free" or "banned".
    """
    faults, name, classes = Faults(), source_name(source), list(classes)
    if not all(isinstance(kind, VehicleClass) for kind in classes):
        raise InputError("classes must be a list of VehicleClass")
    with faults.caught(name):
        links = link_data(source, faults, nodes, length_unit, speed_unit, classes)
        network = links.network(name, toll_factor, distance_factor, classes)
        rules = turn_rules(links, network, turns, unlisted_movements, faults)
        network = with_rules(network, rules, (), u_turns=True)
    faults.raise_any()
    return network


def read_demand(
    source: Any,
    network: Network,
    *,
    matrix: str | Mapping[str, str] | None = None,
    lookup: str | None = None,
    keep_unassigned: bool = False,
) -> Demand:
    """A TNTP or OMX file, or a long or square table.

    `matrix` chooses an OMX matrix, a sheet or a column, and `lookup` an OMX lookup. With classes,
    `source` or `matrix` is a dict by class name.
    """
    faults, matrices = Faults(), {}
    names: Any = next((x for x in (source, matrix) if isinstance(x, Mapping)), [None])
    for kind in names:
        own, chosen = (x.get(kind) if isinstance(x, Mapping) else x for x in (source, matrix))
        with faults.caught(name := source_name(own)):
            matrices[kind] = data = cell_data(own, faults, chosen, lookup)
            if data.factors:
                note(
                    name,
                    f"it gives the cost factors {data.factors}, which apply only if passed to read_network",
                )
    if len(matrices) == len(names):
        with faults.caught(name if len(names) == 1 else "the matrices"):
            demand = demand_of(matrices, network, keep_unassigned)
    faults.raise_any()
    return demand


def read_observations(
    source: Any, network: Network, demand: Demand | None = None
) -> list[Observations]:
    """Every kind of observation in a table, one set per kind."""
    faults = Faults()
    with faults.caught(source_name(source)):
        found = CountTable(source, faults, network.class_names).observations(network, demand)
    faults.raise_any()
    return found


def read_counts(source: Any, network: Network) -> Observations:
    """A table that holds link counts alone, or turn counts alone."""
    found = read_observations(source, network)
    if len(found) > 1:
        kinds = ", ".join(observations.kind for observations in found)
        raise InputError(
            f"{source_name(source)}: it holds several kinds ({kinds}): use read_observations"
        )
    return found[0]


def write_demand(
    path: Any,
    demand: Demand,
    *,
    format: str | None = None,
    zones: Iterable[Any] | None = None,
    vehicle_class: str | None = None,
) -> None:
    """Write "csv", "square", "tntp" or "omx", by default as the suffix says, with `zones` in order.

    "csv" and "omx" hold all classes, unless one `vehicle_class` is named.
    """
    _require_demand("write_demand", demand)
    path = Path(path)
    write_matrix(
        path,
        demand,
        format or path.suffix[1:].lower(),
        None if zones is None else plain_ids(zones),
        vehicle_class,
    )


def demand_frame(demand: Demand) -> Any:
    """A pandas frame with the columns origin, destination and demand, and any class."""
    _require_demand("demand_frame", demand)
    return _frame("demand_frame", *cell_table(demand, demand=demand.trips))


def flow_frame(network: Network, result: Any) -> Any:
    """A pandas frame of a result's link flows and costs, and each class's vehicles."""
    return _frame("flow_frame", *flow_table(network, result))


def turn_frame(network: Network, result: Any) -> Any:
    """A pandas frame of the vehicles on each of `network.turns`."""
    return _frame("turn_frame", *turn_table(network, result))


def _frame(caller: str, header: list[str], rows: Rows) -> Any:
    return optional("pandas", caller).DataFrame(rows, columns=header)


def flow_table(network: Network, result: Any) -> tuple[list[str], Rows]:
    columns = {name: getattr(result, name) for name in ("flow", "cost") if hasattr(result, name)}
    columns |= _by_class(network, result, slice(network.n_links))
    return ["from_node", "to_node", *columns], link_rows(network, *columns.values())


def turn_table(network: Network, result: Any) -> tuple[list[str], Rows]:
    """Without the turns to and from connectors that a reader added."""
    header, turns = ["from_node", "via_node", "to_node", "from_link", "to_link"], network.turns
    if not turns:
        return [*header, "flow"], []
    total = np.asarray(result.split)[:, network.n_links :].sum(axis=0)
    columns = {"flow": total} | _by_class(network, result, slice(network.n_links, None))
    ids = [(network.link_ids[a], network.link_ids[b]) for a, b in network.turn_links.tolist()]
    values = np.stack(list(columns.values()), axis=1).tolist()
    rows = zip(turns, ids, values, strict=True)
    return [*header, *columns], [(*nodes, *own, *x) for nodes, own, x in rows if None not in own]


def _by_class(network: Network, result: Any, ways: slice) -> dict[str, np.ndarray]:
    names = enumerate(network.class_names)
    return {f"flow_{name}": np.asarray(result.split)[k, ways] for k, name in names}


def link_rows(network: Network, *columns: Any) -> list[tuple[Any, ...]]:
    """End nodes and these columns for the user's links, without connectors that a reader added."""
    rows = zip(
        network.from_node, network.to_node, *(np.asarray(x).tolist() for x in columns), strict=True
    )
    return [row for row, label in zip(rows, network.link_ids, strict=True) if label is not None]


def _require_demand(caller: str, given: Any) -> None:
    if not isinstance(given, Demand):
        trips = "result.best.demand" if hasattr(given, "best_start") else "result.demand"
        raise InputError(
            f"{caller} needs a Demand, which knows its zones, not {type(given).__name__}: "
            f"pass prior.with_trips({trips})"
        )
