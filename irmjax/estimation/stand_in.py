"""A thinned prior, on which a region's model is chosen.

Large cells are all kept. Small ones are sampled in proportion to their trips, and each that is kept
stands for those that are not, so every link carries the same trips on average.
"""

from functools import cached_property

import numpy as np
import scipy.optimize
from jaxtyping import Float

from irmjax.equilibrium.assign import assign
from irmjax.equilibrium.logit.logit import Logit
from irmjax.equilibrium.lower_level import Equilibrium, LowerLevel
from irmjax.estimation.model import Baseline
from irmjax.network.joined import JoinedNetwork, each_scenario, joined_demand
from irmjax.numerics.arrays import Scalar, floats, replaced
from irmjax.problem.spreads import ErrorComponents
from irmjax.problem.traffic import Traffic

# In each scenario. A matrix with no more cells stands for itself.
MOST_CELLS = 2**17
# A detour that costs this many times 1 / scale is taken by under 1% of the trips.
_RARE_DETOUR = 5.0


class StandIn:
    """For a baseline's prior.

    Attributes:
        network: without the sums over routes, which the choice does not read.
        kept: the places of its cells among the prior's, both in canonical order.
        listed: the same in the user's order.
        components: the errors of all cells. A kept cell's own error is the mean of those it stands for.
    """

    def __init__(self, baseline: Baseline) -> None:
        self.baseline, prior = baseline, baseline.prior
        self.network = network = replaced(baseline.given.network, route_sums=())
        scenarios, position = each_scenario(network, prior), np.asarray(prior.order.position)
        trips = np.asarray(prior.trips)[position].reshape(len(scenarios), -1)
        self.demand, chance = prior, np.ones(trips.shape[1])
        if trips.shape[1] > MOST_CELLS:
            single_network, single = scenarios[0]
            cells = np.asarray(single.order.position)
            layer = np.asarray(single.trip_ends()[0])[cells] // len(single.zone_ids)
            chance = _chances(trips.sum(axis=0), layer)
            trips = (trips / np.where(chance, chance, 1))[:, chance > 0]
            self.demand = single.of_cells(single_network, cells[chance > 0]).with_trips(trips[0])
            if isinstance(network, JoinedNetwork):
                self.demand = joined_demand(self.demand, trips, network.index)
        chance = np.tile(chance, len(scenarios))
        self.kept = np.flatnonzero(chance)
        self.listed = position[self.kept][np.asarray(self.demand.order.rank)]
        shrinkage = np.sqrt(np.where(chance, chance, 1))
        of_cells = [
            x._replace(loading=shrinkage * x.loading) if x.group is None else x
            for x in baseline.components.cells
        ]
        self.components = ErrorComponents(of_cells, baseline.components.links)

    @property
    def is_thinned(self) -> bool:
        return self.demand is not self.baseline.prior

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """Under Wardrop."""
        if not self.is_thinned:
            return self.baseline.equilibrium
        return assign(self.network, self.demand, equilibrium=self.level(None))

    def level(self, logit_scale: float | None) -> LowerLevel:
        if logit_scale is None or not self.is_thinned:
            return self.baseline.level(logit_scale)
        # The routes are those of the whole prior, which depend on its costs.
        wardrop = replaced(self.equilibrium, cost=self.baseline.traffic.cost)
        return _WithoutRareRoutes(self.network, self.demand, logit_scale, wardrop)  # type: ignore[call-arg,arg-type]

    def in_full(self, own: Traffic) -> Traffic:
        """The prior's traffic under the route choice that gives this. Thinning errs alike under both."""
        if not self.is_thinned:
            return own
        full, wardrop = self.baseline.traffic, self.equilibrium
        names = ["flow", "cost"] + ["split"] * (full.split is not None)
        moved = {x: getattr(full, x) + getattr(own, x) - getattr(wardrop, x) for x in names}
        pair_time = np.array(full.pair_time)
        pair_time[self.listed] += own.pair_time - wardrop.pair_time
        return replaced(full, **moved, pair_time=floats(pair_time))


class _WithoutRareRoutes(Logit):
    """It serves only its own scale, but a sharp one has far fewer arcs."""

    @property
    def longest_detour(self) -> Scalar:
        return _RARE_DETOUR / self.scale


def _chances(trips: Float[np.ndarray, " cells"], layer: np.ndarray) -> Float[np.ndarray, " cells"]:
    """The chance that each kept cell had, and zero for the others. Cells are sized by their class."""
    mean = np.bincount(layer, trips)[layer] / np.bincount(layer)[layer]
    size = trips / np.where(mean, mean, 1)
    if np.count_nonzero(size) <= MOST_CELLS:
        return 1.0 * (size > 0)

    def surplus(log_factor: float) -> float:
        return np.minimum(np.exp(log_factor) * size, 1).sum() - MOST_CELLS

    limits = -np.log(size.sum()), -np.log(size[size > 0].min())
    chance = np.minimum(np.exp(scipy.optimize.brentq(surplus, *limits)) * size, 1)
    # Even steps through the cells, rather than random draws, keep each origin's total.
    steps = np.floor(np.cumsum(chance % 1) + 0.5)
    return chance * ((chance == 1) | (np.diff(steps, prepend=0) > 0))
