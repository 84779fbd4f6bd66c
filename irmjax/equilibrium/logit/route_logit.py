"""Multinomial and path-size logit over routes that the user lists."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.logit.listed_routes import listed_routes
from irmjax.equilibrium.logit.loading import Loading
from irmjax.equilibrium.logit.logit import checked_scale, require_topology, topology
from irmjax.equilibrium.lower_level import Equilibrium, RouteChoice
from irmjax.errors import InputError
from irmjax.network.costs import Links, link_costs
from irmjax.network.demand import Demand
from irmjax.network.joined import each_scenario, scenario_names
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.routing import PerWay
from irmjax.numerics.arrays import Scalar, floats, frozen, indices, replaced
from irmjax.numerics.grouping import sums_before
from irmjax.numerics.order import Order

PerRoute = Float[Array, " routes"]


class RouteLogit(Loading):
    """Logit over given routes. It takes neither classes nor turns.

    A route's utility is -scale (cost + Σ weight · attribute) + path_size · ln(its path size).
    `pair_time` is the mean cost of a pair's trips on the links, without the attributes.

    Args:
        routes: a data frame, or what makes one, as from `route_frame`. It has a row for each route,
            with its `origin`, its `destination`, and a list of its `links` or else of its `nodes`.
        scale: per unit of cost.
        weights: for some other columns of `routes`, the cost of one unit.
        path_size: the weight of a route's share in its links, by length or else by free-flow cost.
            Zero gives multinomial logit.
    """

    scale: Scalar
    weights: dict[str, Scalar]
    path_size: Scalar
    _attributes: dict[str, PerRoute]
    _log_size: PerRoute
    # Routes, cells and links are in canonical order. Route `_route[i]` has link `_link[i]`.
    _order: Order
    _cell: Int[Array, " routes"]
    _route: Int[Array, " members"]
    _link: Int[Array, " members"]
    _built_for: list[Array]
    _n_cells: int = eqx.field(static=True)
    symmetric: ClassVar[bool] = True

    def __init__(
        self,
        network: Network,
        demand: Demand,
        routes: Any,
        scale: Any,
        *,
        weights: Mapping[str, Any] | None = None,
        path_size: Any = 0.0,
    ) -> None:
        network, demand = each_scenario(network, demand)[0]
        if network.layout is not None:
            raise InputError("RouteLogit takes neither classes nor turns")
        table, weights = pd.DataFrame(routes), weights or {}
        cells, links = listed_routes(network, demand, table)
        link_rank, cells = np.asarray(network.order.rank), np.asarray(demand.order.rank)[cells]
        keys = [(cell, link_rank[own].tolist()) for cell, own in zip(cells, links, strict=True)]
        position = sorted(range(len(keys)), key=keys.__getitem__)
        cell, route = (
            cells[position],
            np.repeat(np.arange(len(keys)), [len(links[k]) for k in position]),
        )
        link = np.array([x for k in position for x in keys[k][1]], int)

        self._order, self._built_for = Order.of(position), topology(network, demand)
        self._cell, self._route, self._link = map(indices, (cell, route, link))
        self._n_cells = demand.n_cells
        self._log_size = floats(np.log(_path_sizes(network, cell, route, link)))
        self._attributes = {x: floats(_attribute(table, x)[position]) for x in weights}
        self.weights = {name: _number(name, x) for name, x in weights.items()}
        self.scale, self.path_size = checked_scale(scale), _number("path_size", path_size)

    def with_parameters(
        self, *, scale: Any = None, weights: Mapping[str, Any] | None = None, path_size: Any = None
    ) -> "RouteLogit":
        """The same routes, with any of these changed. Works under `jit`, `vmap` and `grad`."""
        if other := sorted((weights or {}).keys() - self.weights.keys()):
            raise InputError(f"this RouteLogit was built without a weight for {', '.join(other)}")
        return replaced(
            self,
            scale=self.scale if scale is None else checked_scale(scale),
            weights=self.weights | {name: _number(name, x) for name, x in (weights or {}).items()},
            path_size=self.path_size if path_size is None else _number("path_size", path_size),
        )

    def shares(self, network: Network, cost: Links) -> PerRoute:
        """Each route's share of its pair's trips at these link costs, in the order of `routes`."""
        if np.shape(cost) != (network.n_links,) or scenario_names(network):
            raise InputError(
                "shares takes the network of one period, and a cost for each of its links"
            )
        return self._order.unsort(_ListedChoice(self, network, cost).share)

    def check(self, network: Network, demand: Demand) -> None:
        require_topology(self, self._built_for, network, demand)

    def load(self, network: Network, demand: Demand, cost: Links) -> tuple[Links, Cells]:
        choice = _ListedChoice(self, network, cost, demand)
        flow, pair_time = choice.flows(choice.share * choice.trips), choice.mean(choice.cost)
        return network.order.unsort(flow[0]), demand.order.unsort(pair_time)

    def route_choice(self, network: Network, demand: Demand, solved: Equilibrium) -> RouteChoice:
        return _ListedChoice(self, network, solved.cost, demand)


class _ListedChoice(RouteChoice):
    """`share` is each route's, and `trips` are those of its cell."""

    def __init__(
        self, level: RouteLogit, network: Network, cost: Links, demand: Demand | None = None
    ) -> None:
        self._level, self.cost = level, network.order.sort(floats(cost))[None]
        further = sum(level.weights[name] * x for name, x in level._attributes.items())
        paid = self._along(self.cost) + further
        utility = level.path_size * level._log_size - level.scale * paid
        best = frozen(jax.ops.segment_max(utility, level._cell, level._n_cells))
        self.share = self._normalised(jnp.exp(utility - best[level._cell]))
        self.trips = 0.0 if demand is None else demand.order.sort(demand.trips)[level._cell]

    def load(self, trips: Cells, surcharge: PerWay | None = None) -> tuple[PerWay, Cells]:
        scaled = self.share if surcharge is None else self.share * jnp.exp(-self._along(surcharge))
        flow = self.flows(self._normalised(scaled) * trips[self._level._cell])
        total = self._by_cell(scaled)
        return flow, -jnp.log(jnp.where(total > 0, total, 1))

    def mean(self, values: PerWay) -> Cells:
        return self._by_cell(self.share * self._along(values))

    def onward(self, values: PerWay) -> PerWay:
        earlier = sums_before(values[0, self._level._link], self._level._route)
        return self.flows(self.share * self.trips, earlier)

    def flows(self, trips: PerRoute, factor: Array | float = 1.0) -> PerWay:
        on_members = factor * trips[self._level._route]
        return jax.ops.segment_sum(on_members, self._level._link, self.cost.shape[1])[None]

    def _along(self, values: PerWay) -> PerRoute:
        level = self._level
        return jax.ops.segment_sum(values[0, level._link], level._route, len(level._cell))

    def _by_cell(self, values: PerRoute) -> Cells:
        return jax.ops.segment_sum(values, self._level._cell, self._level._n_cells)

    def _normalised(self, weight: PerRoute) -> PerRoute:
        return weight / self._by_cell(weight)[self._level._cell]


def _path_sizes(
    network: Network, cell: np.ndarray, route: np.ndarray, link: np.ndarray
) -> Float[np.ndarray, " routes"]:
    """Ben-Akiva and Bierlaire's: a link that several routes of a pair use counts for each in part."""
    length = np.asarray(network.length)
    if not length.any():
        length = np.asarray(link_costs(network.cost, np.zeros(network.n_links)))
    length = length[np.asarray(network.order.position)][link]
    shared = cell[route].astype(np.int64) * network.n_links + link
    _, group, users = np.unique(shared, return_inverse=True, return_counts=True)
    own, whole = (np.bincount(route, x, len(cell)) for x in (length / users[group], length))
    return np.divide(own, whole, out=np.ones(len(cell)), where=whole > 0)


def _attribute(table: pd.DataFrame, name: str) -> np.ndarray:
    if name not in table:
        raise InputError(f"the routes have no column {name!r}, for which there is a weight")
    values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
    if len(faulty := np.flatnonzero(~np.isfinite(values))):
        raise InputError(f"the route in row {faulty[0]} has no finite number for its {name}")
    return values


def _number(name: str, value: Any) -> Scalar:
    if (found := floats(value)).shape != ():
        raise InputError(f"the weight of {name} has shape {found.shape}: give one number")
    return found
