"""What an objective term sees."""

from typing import Any

import equinox as eqx

from irmjax.network.costs import Links
from irmjax.network.demand import Cells


class Traffic(eqx.Module):
    """Trips and their mean cost per cell; flow and generalised cost per link.

    `unknowns` holds the values of the problem's `Unknowns`, if it has any.
    """

    demand: Cells
    flow: Links
    cost: Links
    pair_time: Cells
    unknowns: Any = None
