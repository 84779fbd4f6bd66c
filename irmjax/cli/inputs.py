"""Reading a command's input files, with every fault reported at once."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from irmjax.cli.config import Settings
from irmjax.cli.options import OPTIONS
from irmjax.errors import InputError
from irmjax.io.bounds import read_bounds
from irmjax.io.cells import CellData
from irmjax.io.counts import CountTable
from irmjax.io.faults import Faults
from irmjax.io.files import read_bytes
from irmjax.io.formats import cell_data, demand_of, link_data
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.problem.observations import Observations

_FILE_OPTIONS = "network", "demand", "counts", "nodes", "bounds"


@dataclass
class Inputs:
    network: Network
    demand: Demand
    observations: list[Observations]
    matrix: CellData = field(default_factory=lambda: CellData("csv"))
    bounds: dict[str, Any] = field(default_factory=dict)


def require(settings: Settings, *names: str) -> None:
    if missing := [OPTIONS[name].flag for name in names if getattr(settings, name) is None]:
        raise InputError(
            f"{settings.command} needs {' and '.join(missing)}, as flags or in a config file"
        )


def read_inputs(s: Settings) -> Inputs:
    faults, fitting = Faults(), s.command != "assign"
    links: Any = None
    matrix: Any = None
    network: Any = None
    demand: Any = None
    observations, bounds = [], {}
    with faults.caught(s.network):
        links = link_data(s.network, faults, s.nodes, s.length_unit, s.speed_unit)
    if s.demand:
        with faults.caught(s.demand):
            matrix = cell_data(s.demand, faults, s.matrix, s.lookup)
    if links:
        with faults.caught(s.network):
            links.factors |= matrix.factors if matrix else {}
            network = links.network(s.network, s.toll_factor, s.distance_factor)
    if network and matrix:
        with faults.caught(s.demand):
            demand = demand_of(matrix, network, s.keep_unassigned)
        # Go on with what there is, so that faults in the other files show too.
        demand = demand or demand_of(matrix, network, keep_unassigned=True)
        if fitting and s.seed_value:
            demand = demand.seeded(network, s.seed_value, matrix.zones)
    if fitting and s.counts:
        with faults.caught(s.counts):
            counts = CountTable(s.counts, faults)
            observations = counts.observations(network, demand) if network else []
    if fitting and s.bounds and demand:
        with faults.caught(s.bounds):
            bounds = read_bounds(s.bounds, demand, faults)
    faults.raise_any()
    return Inputs(network, demand, observations, matrix, bounds)


def input_files(settings: Settings) -> dict[str, Path]:
    """Every file that the command reads, by role."""
    files = {name: path for name in _FILE_OPTIONS if (path := getattr(settings, name))}
    if network := files.get("network"):
        folder = network.parent if network.name.lower() == "link.csv" else network
        files |= {name: folder / name for name in ("node.csv", "link.csv", "config.csv")}
    return {role: path for role, path in files.items() if path.is_file()}


def fingerprints(settings: Settings) -> dict[str, str | None]:
    digests = {
        role: hashlib.sha256(read_bytes(path)).hexdigest()
        for role, path in input_files(settings).items()
    }
    return dict.fromkeys(_FILE_OPTIONS) | digests
