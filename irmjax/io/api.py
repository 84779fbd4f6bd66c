"""Reading and writing from Python. A source is a path or a pandas frame.

Faults raise one `InputError` that lists them all. Assumptions are logged as warnings.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from irmjax.errors import InputError
from irmjax.io.faults import note
from irmjax.io.formats import cell_data, format_of, link_data, with_turns, write_matrix
from irmjax.io.geometry import checked_crs
from irmjax.io.matrices.on_network import demand_of
from irmjax.io.observations.count_sets import observations_of, read_count_tables
from irmjax.io.reading import Reading
from irmjax.io.tables.grids import source_name
from irmjax.io.tables.intervals import hours_in
from irmjax.network.classes import VehicleClass
from irmjax.network.demand import Demand
from irmjax.network.joined import require_matrix
from irmjax.network.labels import plain_ids
from irmjax.network.matrix import Matrix
from irmjax.network.network import Network
from irmjax.problem.observations import Observations
from irmjax.settings.fields import Settings
from irmjax.settings.validation import known_key, validated

_KEYWORDS = {
    "network": """nodes zones link_types delay_curve toll_factor distance_factor length_unit speed_unit
        turns unlisted_movements uses capacity_per capacity_factor crs day through_zones
        blank_direction turn_functions""",
    "demand": "lookup keep_unassigned",
    "counts": "skip_zero_counts keep_zero_counts count_days crs position_error skip_unmatched",
}


def _reading(
    role: str, sheet: Any = None, columns: Any = None, period: Any = None, **settings: Any
) -> Reading:
    """The sheet and the columns are of this input, unless they name another."""
    for name in settings:
        known_key(name, f"sheet columns period period_hours decimal {_KEYWORDS[role]}".split())
    if isinstance(columns, Mapping):
        columns = {x if "." in x else f"{role}.{x}": header for x, header in columns.items()}
    if isinstance(settings.get("uses"), list | tuple | set):
        settings["uses"] = ",".join(map(str, settings["uses"]))
    period = None if period is None else str(period)
    settings |= {"period": period, "columns": columns}
    settings.setdefault("period_hours", hours_in(period) or 1)
    settings["sheets"] = sheet if isinstance(sheet, Mapping) or not sheet else {role: sheet}
    settings["crs"] = checked_crs(settings.get("crs"))
    return Reading(Settings.model_construct(**validated(settings)), role)


def read_network(source: Any, *, classes: Iterable[VehicleClass] = (), **settings: Any) -> Network:
    """A link table, a layer of links, a TNTP or Visum file, or a GMNS or AequilibraE folder.

    Args:
        classes: the file may bar them from links.
        settings: `sheet`, `columns`, `period`, `period_hours` and `decimal`, which every reader
            takes; and `nodes`, `zones`, `link_types`, `delay_curve`, `toll_factor`, `distance_factor`,
            `length_unit`, `speed_unit`, `turns`, `unlisted_movements`, `uses`, `capacity_per`,
            `capacity_factor`, `crs`, `day`, `through_zones`, `blank_direction` and `turn_functions`.
            Each means what its flag does. In `columns`, None says that the table lacks the field.
    """
    name, reading = source_name(source), _reading("network", **settings)
    reading.classes = list(classes)
    if not all(isinstance(kind, VehicleClass) for kind in reading.classes):
        raise InputError("classes must be a list of VehicleClass")
    with reading.faults.caught(name):
        links = link_data(source, reading, None)
        network = with_turns(links.network(name, reading), links, reading)
    reading.finish()
    reading.faults.raise_any()
    return network


def read_demand(
    source: Any, network: Network, *, matrix: str | Mapping[str, str] | None = None, **settings: Any
) -> Demand:
    """A TNTP, OMX, Visum or Emme file, or a long or square table.

    Args:
        matrix: chooses a matrix, a sheet, a block or a column. With classes, `source` or `matrix` is
            a dict by class name, unless the file names its matrices so.
        settings: those that every reader takes, `lookup` and `keep_unassigned`.
    """
    reading = _reading("demand", **settings)
    faults, matrices = reading.faults, {}
    usual = network.class_names if len(network.class_names) > 1 else [None]
    names: Any = next((x for x in (source, matrix) if isinstance(x, Mapping)), usual)
    reading.labels_in_use = [
        *filter(None, names),
        *(matrix.values() if isinstance(matrix, Mapping) else ()),
    ]
    for kind in names:
        own, chosen = (x.get(kind) if isinstance(x, Mapping) else x for x in (source, matrix))
        with faults.caught(name := source_name(own)):
            of_class = replace(reading, vehicle_class=kind)
            matrices[kind] = data = cell_data(own, of_class, chosen, reading.settings.lookup)
            if names is usual and kind and "class" not in reading.applied:
                raise InputError(
                    f"it has no matrix named {kind}: give a dict from class names to files or to matrices"
                )
            reading.applied.discard("class")
            if data.factors:
                note(
                    name,
                    f"it gives the cost factors {data.factors}, which apply only if passed to read_network",
                )
    if len(matrices) == len(names):
        with faults.caught(name if len(names) == 1 else "the matrices"):
            demand = demand_of(matrices, network, reading.settings.keep_unassigned)
    reading.finish()
    reading.faults.raise_any()
    return demand


def read_observations(
    source: Any,
    network: Network,
    demand: Demand | None = None,
    *,
    sectors: Mapping[Any, Any] | None = None,
    **settings: Any,
) -> list[Observations]:
    """Every kind of observation in a table or a list of them, one set per kind.

    Args:
        sectors: each zone's sector, for probes and interviews that name sectors.
        settings: those that every reader takes, where `sheet` may be "North+South", or "*" for all;
            and `skip_zero_counts`, `keep_zero_counts`, `count_days`, `crs`, `position_error` and
            `skip_unmatched`.
    """
    reading = _reading("counts", **settings)
    if reading.settings.skip_zero_counts and reading.settings.keep_zero_counts:
        raise InputError("give skip_zero_counts or keep_zero_counts, not both")
    with reading.faults.caught(source_name(source)):
        tables = read_count_tables(source, reading, network.class_names)
        found = observations_of(tables.get((), []), network, demand, sectors=sectors)
        if not found and not reading.faults:
            raise InputError("no usable count: none is on a link of the network")
    reading.finish()
    reading.faults.raise_any()
    return found


def read_counts(source: Any, network: Network, **choices: Any) -> Observations:
    """A table that holds link counts alone, or turn counts alone."""
    found = read_observations(source, network, **choices)
    if len(found) > 1:
        kinds = ", ".join(observations.kind for observations in found)
        raise InputError(
            f"{source_name(source)}: it holds several kinds ({kinds}): use read_observations"
        )
    return found[0]


def write_demand(
    path: Any,
    demand: Matrix,
    *,
    format: str | None = None,
    zones: Iterable[Any] | None = None,
    vehicle_class: str | None = None,
) -> None:
    """Write "csv", "square", "tntp", "omx", "visum-v", "visum-o" or "emme", or as the suffix says.

    `zones` are by default those of the file that it was read from. "csv" and "omx" hold all classes, unless one `vehicle_class` is named.
    """
    require_matrix("write_demand", demand)
    path, zones = Path(path), None if zones is None else plain_ids(zones)
    write_matrix(path, demand, format or format_of(path), zones, vehicle_class)
