"""What an objective term sees."""

import equinox as eqx

from irmjax.network.costs import Links
from irmjax.network.demand import Cells


class Traffic(eqx.Module):
    """Trips and cheapest-route cost per cell; flow and generalised cost per link."""

    demand: Cells
    flow: Links
    cost: Links
    pair_time: Cells
