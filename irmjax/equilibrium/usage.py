"""Who uses a link, and what each pair's trips pay. Under Wardrop, by the proportional split."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from irmjax.equilibrium.assign import assign, lower_level, require_route_choice
from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import Equilibrium, LowerLevel
from irmjax.equilibrium.wardrop.wardrop import Wardrop
from irmjax.errors import InputError
from irmjax.network.costs import Links, inner_curve, toll_and_distance
from irmjax.network.demand import Demand
from irmjax.network.finding import way_finder
from irmjax.network.joined import ONE_AT_A_TIME, JoinedNetwork
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.routing import PerWay
from irmjax.network.ways import SplitFlows, Ways
from irmjax.numerics.arrays import floats, frozen, replaced
from irmjax.numerics.display import Displayed
from irmjax.staging.stages import compiled

# A surcharge that leaves a route no share at all, in double precision.
_PROHIBITIVE = 40.0
_ROUNDING = 1e-12


class Selection(Displayed, SplitFlows):
    """The trips that use a selection, per cell, and their flows. NaN unless it `converged`."""

    demand: Cells
    flow: Links
    split: PerWay | None
    converged: Bool[Array, ""]

    def figures(self) -> dict[str, str]:
        trips = np.sum(np.asarray(self.demand), axis=-1)
        shown = {"trips": trips, "demand": self.demand, "flow": self.flow}
        return {"converged": str(self.converged)} | {k: self.number(x) for k, x in shown.items()}

    __repr__ = Displayed.text


class Skims(NamedTuple):
    """Per cell, means over its routes; zero where it loads no link. NaN short of the equilibrium.

    `time` holds turn penalties, but not the toll and distance terms of a delay curve.
    """

    time: Cells
    distance: Cells
    toll: Cells


class Usage(eqx.Module):
    """An equilibrium that knows its routes."""

    assignment: Assignment
    solved: Equilibrium

    level = property(lambda self: self.assignment.level)
    network = property(lambda self: self.assignment.network)
    demand = property(lambda self: self.assignment.demand)

    @classmethod
    def at(cls, network: Network, demand: Demand, equilibrium: Any, **options: Any) -> "Usage":
        if isinstance(network, JoinedNetwork):
            raise InputError(ONE_AT_A_TIME)
        level = lower_level(equilibrium, network, demand)
        require_route_choice(level)
        if isinstance(level, Wardrop) and network.layout is None:
            level = replaced(level, always_splits=True)
        solved = assign(network, demand, equilibrium=level, **options)
        level = level.with_routes(network, demand, solved.route_costs)
        demand = demand if solved.trips_made is None else demand.with_trips(solved.trips_made)
        return cls(Assignment.of(level, network, demand), solved)

    def select(self, ways: Iterable[int]) -> Selection:
        """`ways` are positions among the user's links, and then turns."""
        chosen = np.zeros(Ways(self.network, self.demand).shape[1])
        chosen[list(ways)] = 1
        return self._select(floats(chosen))

    @compiled
    def _select(self, chosen: Array) -> Selection:
        """All trips, less those that avoid the selection."""
        ways, choice = self._ways_and_choice()
        order = self.network.order if ways.layout is None else ways.layout.way_order
        surcharge = jnp.broadcast_to(_PROHIBITIVE * order.sort(chosen), ways.shape)
        trips = ways.trips_in(self.demand.trips)
        everyone, cost = choice.load(trips, 0 * surcharge)
        avoiding = jnp.exp(cost - choice.load(trips, surcharge)[1])
        others = choice.load(avoiding * trips, surcharge)[0]
        flow = _without_rounding(everyone - others, everyone.max())
        share = self.demand.order.unsort(_without_rounding(1 - avoiding, 1))
        flow, share = (x * self._validity() for x in (flow, share))
        parts = share * self.demand.trips, ways.links_out(flow), ways.split(flow)
        return Selection(*parts, self.solved.converged)

    @compiled
    def skims(self) -> Skims:
        (ways, choice), network = self._ways_and_choice(), self.network
        time = ways.links_in(self.solved.cost - toll_and_distance(network.cost))
        if ways.layout is not None:
            time = time.at[:, network.n_links :].set(ways.layout.penalty)
        if ways.layout is not None and ways.layout.extra_time is not None:
            time = time.at[:, : network.n_links].add(ways.layout.extra_time)
        curve = inner_curve(network.cost)
        toll = ways.links_in(jnp.zeros(network.n_links) + (curve.toll if curve else 0))
        if ways.layout is not None and ways.layout.extra_toll is not None:
            toll = toll.at[:, : network.n_links].add(ways.layout.extra_toll)
        means = map(choice.mean, (time, ways.links_in(network.length), toll))
        return Skims(*(self.demand.order.unsort(x) * self._validity() for x in means))

    @compiled
    def way_flows(self, trips: Cells) -> PerWay:
        """The vehicles that these trips put on each link, and then each turn, in the user's order."""
        ways, choice = self._ways_and_choice()
        flow = choice.load(ways.trips_in(trips))[0]
        return ways.links_out(flow)[None] if (split := ways.split(flow)) is None else split

    def _ways_and_choice(self) -> tuple[Ways, Any]:
        inputs = self.network, self.demand
        return Ways(*inputs), self.level.route_choice(*inputs, self.solved)

    def _validity(self) -> Array:
        return jnp.where(self.solved.converged, 1, jnp.nan)


def _without_rounding(values: Array, scale: Any) -> Array:
    """Zero where only rounding is left of a difference. The derivative stays."""
    return values - frozen(jnp.where(values < _ROUNDING * scale, values, 0))


def select_link(
    network: Network,
    demand: Demand,
    links: Any,
    *,
    equilibrium: LowerLevel | None = None,
    **options: Any,
) -> Selection:
    """The trips that use any of `links` at equilibrium. Works under `jit`, `vmap` and `grad`.

    Args:
        links: a link id, a `(from_node, to_node)` tuple, a turn `(from_node, via_node, to_node)`,
            or a list of those. A trip that crosses a screenline twice counts once.
        options: `gap`, `max_rounds` and `warm_start`, as for `assign`.
    """
    find = way_finder(network)
    ways = [way for key in (links if isinstance(links, list) else [links]) for way in find(key)]
    return Usage.at(network, demand, equilibrium, **options).select(ways)


def skims(
    network: Network, demand: Demand, *, equilibrium: LowerLevel | None = None, **options: Any
) -> Skims:
    """At equilibrium, with `options` as for `select_link`. `Demand.padded` adds the empty cells."""
    return Usage.at(network, demand, equilibrium, **options).skims()
