"""The lower level's stages. They compile once for a network, and serve every caller."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from irmjax.equilibrium.lower_level import Equilibrium, Linearisation, LowerLevel
from irmjax.equilibrium.route_sums import with_route_sums
from irmjax.equilibrium.scenarios import single_level
from irmjax.network.costs import Incentive, Links, Marginal, Modified, Surcharged, traced_cost
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.schedule import for_this_device
from irmjax.numerics.arrays import Scalar, first_status, indices, replaced
from irmjax.staging.closures import Keyed, is_own, traced, vector
from irmjax.staging.host import HostModule
from irmjax.staging.stages import compiled, is_eager
from irmjax.status import Status
from irmjax.waiting import long_task

# Enough rounds at a time for a full route store to be noticed and grown.
ROUNDS_PER_UPDATE = 8
# The work of a round is counted in origins times links. With this much, it takes most of a second.
_LONG_WORK, _WORK_PER_CELL = 5e7, 100
# A solve works these out afresh, so leaving them out lets cold and warm solves share their code.
_AFRESH = dict.fromkeys(["split", "proportional", "route_costs", "trips_made", "route_sums"])
_SETTINGS = "smooth", "symmetric", "error_per_gap", "rough", "knows_routes"
# Methods that a trace of `load` or `solve` does not cover.
_OTHER_METHODS = """unsolved differentiable route_choice linearise derivative fixed_shares
load_split load_derivative is_stale""".split()


class Assignment(HostModule):
    """A lower level, a network and a demand, in the one form that the stages are compiled for.

    A surcharge and an incentive of zero let callers with and without them share code, but a lower
    level of the user's sees its costs as they were given. `read` holds what such a level read from
    outside itself.
    """

    parts: Keyed
    incentive: Incentive | None
    read: list[Any]

    @classmethod
    def of(cls, level: LowerLevel, network: Network, demand: Demand) -> "Assignment":
        """Users' functions are read here."""
        network, demand = for_this_device((network, demand))
        level = level.as_data(demand)
        cost: Any = network.cost
        surcharge: Any = np.zeros(network.n_links)
        if is_own(level) and type(cost) is Surcharged:
            cost, surcharge = cost.cost, cost.surcharge
        network = network.with_cost(level.perceived(traced_cost(cost, network.n_links)))
        if is_own(level):
            incentive = Incentive.none(network.n_links)
            return cls(Keyed((level, network, demand, surcharge)), incentive, [])
        keyed, read = _keyed(level, network, demand)
        return cls(Keyed((keyed, network, demand, surcharge)), None, read)

    @property
    def level(self) -> LowerLevel:
        level = self.parts.value[0]
        return level.value if isinstance(level, Keyed) else level

    @property
    def network(self) -> Network:
        _, network, _, surcharge = self.parts.value
        if self.incentive is None:
            return network
        return network.with_cost(Modified(network.cost, surcharge, self.incentive))

    @property
    def demand(self) -> Demand:
        return self.parts.value[2]

    def with_demand(self, demand: Demand) -> "Assignment":
        level, network, _, surcharge = self.parts.value
        return replaced(self, parts=Keyed((level, network, demand, surcharge)))

    @compiled
    def unsolved(self) -> Equilibrium:
        return self.level.unsolved(self.network, self.demand)

    def solve(self, start: Equilibrium, gap: Scalar, max_rounds: Any) -> Equilibrium:
        start = replaced(start, **_AFRESH)
        if not (self._is_long and is_eager((self, start, gap, max_rounds)) and max_rounds > 0):
            return self._solve(start, gap, max_rounds)
        # A loading's rounds are far longer, and its first only measures the start.
        each = 2 if self.level.smooth else ROUNDS_PER_UPDATE
        with long_task("assigning") as advance:
            for done in range(0, int(max_rounds), each):
                start = replaced(start, **_AFRESH)
                start = self._solve(start, gap, indices(min(each, max_rounds - done)))
                if int(start.status) != Status.MAX_ITERATIONS:
                    break
                advance(round(100 * share_done(float(start.relative_gap), float(gap))), 100)
        return replaced(start, rounds=indices(done + int(start.rounds)))

    @property
    def _is_long(self) -> bool:
        """Whether a solve should show its progress. A user's own may not bear being paused."""
        _, network, demand, _ = self.parts.value
        work = demand.pairs.sources.shape[0] * network.n_links + _WORK_PER_CELL * demand.n_cells
        return self.incentive is not None and work > _LONG_WORK

    @compiled
    def _solve(self, start: Equilibrium, gap: Scalar, max_rounds: Any) -> Equilibrium:
        inputs = self.network, self.demand
        return with_route_sums(
            self.level, *inputs, self.level.solve(*inputs, start, gap, max_rounds)
        )

    @compiled
    def unless_stale(self, status: Array, cost: Links) -> Int[Array, ""]:
        """The status, or STALE_ROUTES in place of convergence if the routes do not suit these costs."""
        is_stale = self.level.is_stale(self.network, self.demand, cost)
        return first_status(
            (is_stale & (status <= Status.CONVERGED_AT_KINK), Status.STALE_ROUTES), (True, status)
        )

    @compiled
    def linearise(self, solved: Equilibrium) -> Linearisation:
        return self.level.linearise(self.network, self.demand, solved)

    @compiled
    def differentiable(self, solved: Equilibrium) -> Equilibrium:
        inputs = self.network, self.demand
        return with_route_sums(self.level, *inputs, self.level.differentiable(*inputs, solved))

    def reported(self, solved: Equilibrium) -> Equilibrium:
        """With the trips that are made, and with the links' own costs in place of perceived ones."""
        if not self.level.is_variant:
            return solved
        cost, made = self._cost_and_trips(solved.flow, solved.pair_time)
        return replaced(solved, cost=cost, trips_made=made)

    @compiled
    def _cost_and_trips(self, flow: Links, pair_time: Cells) -> tuple[Links, Cells | None]:
        _, network, demand, surcharge = self.parts.value
        own = network.cost.cost if isinstance(network.cost, Marginal) else network.cost
        return own(flow) + surcharge, self.level.trips_made(demand.trips, pair_time)


def share_done(reached: float, gap: float) -> float:
    """Of an assignment's rounds, roughly: each gains about as many digits."""
    return float(np.clip(np.log(max(reached, 1e-16)) / np.log(np.clip(gap, 1e-16, 0.5)), 0.01, 1))


def _keyed(level: Any, network: Network, demand: Demand) -> tuple[Keyed, list]:
    """A lower level of the user's, known by a trace of its `load`, or else of its `solve`."""
    arrays, rest = eqx.partition((level, network, demand), eqx.is_array)

    def is_overridden(name: str) -> bool:
        method = getattr(type(single_level(level)), name, None)
        return method is not None and not method.__module__.startswith("irmjax.")

    def behaviour(arrays: Any, cost: Any, gap: Scalar, max_rounds: Any) -> Any:
        level, network, demand = eqx.combine(arrays, rest)
        if hasattr(level, "load") and not is_overridden("solve"):
            return level.load(network, demand, cost)
        return level.solve(network, demand, level.unsolved(network, demand), gap, max_rounds)

    trace = traced(behaviour, arrays, vector(network.n_links), np.float64(0), np.int32(0))
    own_base = next(kind for kind in type(level).__mro__ if kind.__module__.startswith("irmjax."))
    kind = type(single_level(level)) if any(map(is_overridden, _OTHER_METHODS)) else own_base
    settings = [getattr(level, name, None) for name in _SETTINGS]
    return Keyed(level, (trace.identity(), kind, *settings)), trace.constants
