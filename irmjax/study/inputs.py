"""Reading the input files of one period, with every fault reported at once."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from irmjax.errors import InputError
from irmjax.io.faults import Faults, note
from irmjax.io.files import read_bytes
from irmjax.io.formats import cell_data, link_data, with_turns
from irmjax.io.matrices.cells import CellData
from irmjax.io.matrices.on_network import demand_of
from irmjax.io.matrices.side_tables import read_bounds, read_sectors
from irmjax.io.networks.aequilibrae import DATABASE
from irmjax.io.networks.gmns_times import LINK_TIMES, MOVEMENT_TIMES, TIME_SETS
from irmjax.io.networks.links import LinkData
from irmjax.io.networks.places import (
    Selections,
    junctions_of,
    read_selections,
    selected_ways,
    selection_in,
)
from irmjax.io.networks.turns import MOVEMENTS
from irmjax.io.networks.uses import USE_FILES
from irmjax.io.observations.count_periods import Covered
from irmjax.io.observations.count_sets import CountTables, observations_of
from irmjax.io.observations.counts import CountTable
from irmjax.io.observations.flows import GivenFlows, given_flows
from irmjax.io.observations.matches import Match
from irmjax.io.reading import Account, Period, Reading
from irmjax.io.tables.sheets import shapefile_parts
from irmjax.network.classes import VehicleClass
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import replaced
from irmjax.problem.observations import Observations
from irmjax.problem.scenarios import Scenarios
from irmjax.settings.fields import FITTING, ClassTable, flag_of
from irmjax.study.config import CommandSettings
from irmjax.study.periods import period_settings

_FILE_OPTIONS = (
    "network",
    "demand",
    "counts",
    "nodes",
    "bounds",
    "turns",
    "select",
    "sectors",
    "link_types",
)
_OTHER_FILES = "flows", "change", "future"
_FOLDER_FILES = (
    "node.csv",
    "link.csv",
    "config.csv",
    MOVEMENTS,
    LINK_TIMES,
    MOVEMENT_TIMES,
    TIME_SETS,
    *USE_FILES,
    DATABASE,
)

Matrices = dict[str | None, CellData]


@dataclass
class Inputs:
    """`matrices` has an entry for each class, or one under None.

    With several `periods`, the network, demand, observations and bounds are those of the `scenarios`.
    `unseeded` holds the trips before any seeding, and `matches` what geometry made of counts' places.
    """

    network: Network
    demand: Demand
    observations: list[Observations]
    matrices: Matrices = field(default_factory=lambda: {None: CellData("csv")})
    bounds: dict[str, Any] = field(default_factory=dict)
    selections: dict[str, list[int]] = field(default_factory=dict)
    sectors: dict[Any, Any] | None = None
    accounts: list[Account] = field(default_factory=list)
    hours: float | None = None
    periods: dict[str, "Inputs"] = field(default_factory=dict)
    scenarios: Scenarios | None = None
    unseeded: np.ndarray | None = None
    flows: GivenFlows | None = None
    matches: list[Match] = field(default_factory=list)


def require(settings: CommandSettings, *names: str, alternative: str = "") -> None:
    in_tables = settings.classes or settings.periods
    names = tuple(name for name in names if name != "demand" or not in_tables)
    if missing := [flag_of(name) for name in names if getattr(settings, name) is None]:
        raise InputError(
            f"{settings.command} needs {' and '.join(missing)}{alternative and ' or '}{alternative}, as flags or in a config file"
        )


def new_reading(s: CommandSettings, periods: dict[Period, CommandSettings]) -> Reading:
    reading = Reading(s, periods=[*periods])
    matrices = [own.matrix for own in periods.values()]
    classes = [kind for own in periods.values() or [s] for kind in own.classes]
    matrices += [kind.matrix or kind.name for kind in classes]
    reading.labels_in_use = {*(period.name for period in periods), *filter(None, matrices)}
    return reading


def _vehicle_classes(s: CommandSettings) -> list[VehicleClass]:
    """Of one period, if there are any."""
    faults, vehicles = Faults(), []
    for at, kind in enumerate(s.classes, 1):
        with faults.caught(f"{s.origin}: class {at}"):
            if not (kind.demand or (s.flows and s.command == "score")):
                raise InputError("it needs demand")
            costs = kind.pce, kind.toll_factor, kind.distance_factor
            vehicles.append(VehicleClass(kind.name, *costs, kind.uses))
    if s.classes and (rivals := [name for name in ("demand", "matrix") if getattr(s, name)]):
        faults.add(s.origin, f"each [[class]] names its own matrix, so drop {' and '.join(rivals)}")
    faults.raise_any()
    return vehicles


def read_period(
    s: CommandSettings,
    reading: Reading,
    counts: CountTables,
    covered: Covered = (),
    flows: CountTable | None = None,
) -> Inputs:
    """With the `counts` of the periods `covered`. Turns are told apart wherever any are counted."""
    faults, fitting, vehicles = reading.faults, s.command in FITTING, _vehicle_classes(s)
    matrices = _matrices(s, reading)
    vehicles = [_with_factors(*x, matrices) for x in zip(vehicles, s.classes, strict=True)]
    reading = replace(reading, settings=s, classes=vehicles)
    links = None
    with faults.caught(s.network):
        links = link_data(s.network, reading, matrices.values())

    inputs: Any = Inputs(None, None, [], matrices, accounts=reading.accounts, hours=s.period_hours)  # type: ignore[arg-type]
    tables = [*(table for own in counts.values() for table in own), *filter(None, [flows])]
    if links:
        with faults.caught(s.network):
            _add_network(inputs, s, links, tables, reading)
    if inputs.network and matrices:
        _add_demand(inputs, s, reading)
    if s.sectors and inputs.demand and (fitting or s.command == "score"):
        with faults.caught(s.sectors):
            inputs.sectors = read_sectors(s.sectors, inputs.demand, reading.of("sectors"))
    if inputs.network and flows:
        with faults.caught(s.flows):
            inputs.flows = given_flows(flows, inputs.network)
    if inputs.network and covered in counts:
        with faults.caught(s.counts):
            has_flow = inputs.flows and inputs.flows.cover
            inputs.observations = observations_of(
                counts[covered], inputs.network, inputs.demand, has_flow, inputs.sectors
            )
    if fitting and inputs.demand:
        _add_bounds(inputs, s, reading)
    return inputs


def _matrices(s: CommandSettings, reading: Reading) -> Matrices:
    wanted: dict[Any, Any] = {x.name: (x.demand, x.matrix, x.lookup or s.lookup) for x in s.classes}
    found = Matrices()
    for name, (path, *choice) in (wanted or {None: (s.demand, s.matrix, s.lookup)}).items():
        if path:
            with reading.faults.caught(path):
                found[name] = cell_data(
                    path, replace(reading.of("demand"), vehicle_class=name), *choice
                )
    return found


def _add_network(
    inputs: Inputs,
    s: CommandSettings,
    links: LinkData,
    counts: Iterable[CountTable],
    reading: Reading,
) -> None:
    """With the turns told apart wherever a rule, a count or a selection names one."""
    faults = reading.faults
    for data in inputs.matrices.values():
        numbers = range(1, links.n_zones + 1)
        if not data.zones and all(zone in numbers for cell in data.cells for zone in cell):
            data.zones = list(numbers)
    if None in inputs.matrices:
        links.factors |= inputs.matrices[None].factors
    network = links.network(s.network, reading)
    selections = Selections()
    if s.select:
        with faults.caught(s.select):
            selections |= read_selections(s.select, network, reading.of("select"))
    if s.select_link:
        with faults.caught("--select-link"):
            selections |= selection_in(s.select_link, network)
    counted = (node for table in counts for node in table.junctions(network))
    junctions = [*junctions_of(selections, network), *counted]
    junctions = list(network.node_ids) if s.all_turns else junctions
    inputs.network = with_turns(network, links, reading, junctions)
    with faults.caught(s.select or "--select-link"):
        inputs.selections = selected_ways(selections, inputs.network)


def _with_factors(vehicle: VehicleClass, kind: ClassTable, matrices: Matrices) -> VehicleClass:
    """A TNTP matrix may give its class's cost factors."""
    data = matrices.get(kind.name)
    for name, value in data.factors.items() if data else ():
        if getattr(vehicle, f"{name}_factor") is None:
            note(kind.demand, f"its {name} factor of {value:g} applies to class {vehicle.name}")
            vehicle = replaced(vehicle, **{f"{name}_factor": value})
    return vehicle


def _add_demand(inputs: Inputs, s: CommandSettings, reading: Reading) -> None:
    network, matrices, demand = inputs.network, inputs.matrices, None
    with reading.faults.caught(s.demand or s.origin):
        demand = demand_of(matrices, network, s.keep_unassigned, asks=not s.flows)
    # Go on with what there is, so that faults in the other files show too.
    inputs.demand = demand or demand_of(matrices, network, keep_unassigned=True, asks=False)
    if s.command in FITTING and s.seed_value:
        inputs.unseeded = np.asarray(inputs.demand.trips)
        inputs.demand = inputs.demand.seeded(network, s.seed_value, _listed_zones(matrices))


def _listed_zones(matrices: Matrices) -> list[Any] | None:
    own = (data.zones or () for data in matrices.values() if data.format != "csv")
    listed = dict.fromkeys(zone for zones in own for zone in zones)
    return list(listed) or None


def _add_bounds(inputs: Inputs, s: CommandSettings, reading: Reading) -> None:
    if s.bounds:
        with reading.faults.caught(s.bounds):
            inputs.bounds = read_bounds(s.bounds, inputs.demand, reading.of("bounds"))
    if frozen := [kind.name for kind in s.classes if kind.frozen]:
        cells = np.asarray(inputs.demand.in_class(frozen))
        inputs.bounds["frozen"] = cells | inputs.bounds.get("frozen", False)


def input_files(settings: CommandSettings) -> list[Path]:
    return [source for source in sources(settings).values() if isinstance(source, Path)]


def sources(settings: CommandSettings) -> dict[str, Any]:
    """Every file and data frame that the command reads, by role."""
    files = {
        x: path
        for x in (*_FILE_OPTIONS, *_OTHER_FILES)
        if (path := getattr(settings, x)) and x != "counts"
    }
    files |= {
        f"counts {at}" if at > 1 else "counts": x for at, x in enumerate(settings.counts or (), 1)
    }
    paths = {role: x for role, x in files.items() if isinstance(x, Path)}
    files |= {f"{role}{x.suffix}": x for role, path in paths.items() for x in shapefile_parts(path)}
    if network := paths.get("network"):
        folder = network.parent if network.name.lower() == "link.csv" else network
        files |= {name: folder / name for name in _FOLDER_FILES}
    periods = {f" in {x.name}": own for x, own in period_settings(settings).items()}
    for during, own in (periods or {"": settings}).items():
        files |= {f"demand{during}": own.demand} if own.demand else {}
        files |= {f"demand of {x.name}{during}": x.demand for x in own.classes if x.demand}
    return {role: x for role, x in files.items() if not isinstance(x, Path) or x.is_file()}


def fingerprints(settings: CommandSettings) -> dict[str, str | None]:
    digests = {
        role: hashlib.sha256(
            read_bytes(x) if isinstance(x, Path) else x.to_csv().encode()
        ).hexdigest()
        for role, x in sources(settings).items()
        if role.partition(".")[0] not in _OTHER_FILES
    }
    # A checkpoint is compared under its own keys, so a further file must change one of those.
    if further := [digests[f"counts {at}"] for at in range(2, len(settings.counts or ()) + 1)]:
        digests["counts"] += "".join(further)
    return dict.fromkeys(_FILE_OPTIONS) | digests
