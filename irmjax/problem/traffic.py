"""What an objective term sees."""

from typing import Any

import equinox as eqx

from irmjax.network.costs import Links
from irmjax.network.matrix import Cells
from irmjax.network.route_sums import Sums
from irmjax.network.routing import PerWay
from irmjax.network.ways import SplitFlows


class Traffic(eqx.Module, SplitFlows):
    """Trips and their mean cost per cell; flow and generalised cost per link.

    `unknowns` holds the values of the problem's `Unknowns`, if it has any. With classes or turns,
    `flow` is in car equivalents, and `class_flow` and `turn_flow` are in vehicles. Under
    `Elastic`, `demand` holds the trips that might be made, and `trips_made` those that are.
    `route_sums` holds what passages and interviews read.
    """

    demand: Cells
    flow: Links
    cost: Links
    pair_time: Cells
    unknowns: Any = None
    split: PerWay | None = None
    trips_made: Cells | None = None
    route_sums: Sums | None = None


def traffic_at(trips: Cells, solved: Any, unknowns: Any = None) -> Traffic:
    """Of an equilibrium or an adjustment."""
    on_network = solved.flow, solved.cost, solved.pair_time
    return Traffic(trips, *on_network, unknowns, solved.split, solved.trips_made, solved.route_sums)
