"""Files and pandas frames in and out. A source is a path or a frame.

Faults raise one `InputError` that lists them all. Assumptions are logged as warnings.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.cells import cell_rows
from irmjax.io.counts import CountTable
from irmjax.io.faults import Faults, note
from irmjax.io.files import optional
from irmjax.io.formats import cell_data, demand_of, link_data, write_matrix
from irmjax.io.table import source_name
from irmjax.network.demand import Demand
from irmjax.network.labels import plain_ids
from irmjax.network.network import Network
from irmjax.problem.observations import Observations

FLOW_COLUMNS = ["from_node", "to_node", "flow", "cost"]


def read_network(
    source: Any,
    *,
    toll_factor: float | None = None,
    distance_factor: float | None = None,
    nodes: Any = None,
    length_unit: str | None = None,
    speed_unit: str | None = None,
) -> Network:
    """A TNTP file, a GMNS folder or a link table. The units apply to GMNS only."""
    faults, name = Faults(), source_name(source)
    with faults.caught(name):
        links = link_data(source, faults, nodes, length_unit, speed_unit)
        network = links.network(name, toll_factor, distance_factor)
    faults.raise_any()
    return network


def read_demand(
    source: Any,
    network: Network,
    *,
    matrix: str | None = None,
    lookup: str | None = None,
    keep_unassigned: bool = False,
) -> Demand:
    """A TNTP or OMX file, or a long or square table. `matrix` and `lookup` choose within OMX."""
    faults, name = Faults(), source_name(source)
    with faults.caught(name):
        data = cell_data(source, faults, matrix, lookup)
        demand = demand_of(data, network, keep_unassigned)
    faults.raise_any()
    if data.factors:
        note(
            name,
            f"it gives the cost factors {data.factors}, which apply only if passed to read_network",
        )
    return demand


def read_observations(
    source: Any, network: Network, demand: Demand | None = None
) -> list[Observations]:
    """Every kind of observation in a table, one set per kind."""
    faults = Faults()
    with faults.caught(source_name(source)):
        found = CountTable(source, faults).observations(network, demand)
    faults.raise_any()
    return found


def read_counts(source: Any, network: Network) -> Observations:
    """A table that holds link counts alone."""
    found = read_observations(source, network)
    if len(found) > 1:
        kinds = ", ".join(observations.kind for observations in found)
        raise InputError(
            f"{source_name(source)}: it holds several kinds ({kinds}): use read_observations"
        )
    return found[0]


def write_demand(
    path: Any, demand: Demand, *, format: str | None = None, zones: Iterable[Any] | None = None
) -> None:
    """Write "csv", "square", "tntp" or "omx", by default as the suffix says, with `zones` in order."""
    _require_demand("write_demand", demand)
    path = Path(path)
    write_matrix(
        path, demand, format or path.suffix[1:].lower(), None if zones is None else plain_ids(zones)
    )


def demand_frame(demand: Demand) -> Any:
    """A pandas frame with the columns origin, destination and demand."""
    _require_demand("demand_frame", demand)
    pandas = optional("pandas", "demand_frame")
    return pandas.DataFrame(
        cell_rows(demand, demand.trips), columns=["origin", "destination", "demand"]
    )


def flow_frame(network: Network, result: Any) -> Any:
    """A pandas frame of an equilibrium's or an adjustment's link flows and costs."""
    return optional("pandas", "flow_frame").DataFrame(
        link_rows(network, result.flow, result.cost), columns=FLOW_COLUMNS
    )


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
