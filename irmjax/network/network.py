"""A road network in the user's own ids."""

from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.network.attributes import Attributes
from irmjax.network.classes import VehicleClass
from irmjax.network.constant_links import Loops
from irmjax.network.costs import LinkCost, Reordered, link_costs, rising_links
from irmjax.network.curves import DelayCurve
from irmjax.network.graph import Graph, graph_of
from irmjax.network.labels import Labels, plain_ids
from irmjax.network.layout import Turn
from irmjax.network.roads import Roads
from irmjax.network.rules import classed, rules_of, turned
from irmjax.numerics.arrays import floats, indices, is_traced, replaced, require_x64
from irmjax.numerics.order import Order


class Network(Roads):
    """Directed links and their cost function. Link arrays everywhere follow the order given here.

    Args:
        from_node, to_node: each link's end nodes, as any hashable ids.
        cost: a delay curve such as `BPR`, `Affine`, or any JAX function from link flows to link
            costs in which each cost is non-negative, does not fall as its own flow rises, and
            depends on no other link's. Array leaves of an Equinox module can be differentiated.
        zones: zone id → node id. By default a zone is the node with the same id.
        no_through: nodes where routes may start or end, but which they may not cross.
        link_ids: one id per link; by default 1, 2, ….
        length: link lengths, for trip lengths; by default those of the delay curve.
        coordinates: node id → (x, y), for maps.
        closed: true for links that no route may use.
    """

    # Whether, as it was built, some of its link flows may not be unique. This is known under `jit`.
    has_constant_loop: bool = eqx.field(static=True)

    def __init__(
        self,
        from_node: Iterable[Any],
        to_node: Iterable[Any],
        cost: LinkCost,
        *,
        zones: Mapping[Any, Any] | None = None,
        no_through: Iterable[Any] = (),
        link_ids: Iterable[Any] | None = None,
        length: Any = None,
        coordinates: Mapping[Any, Any] | None = None,
        closed: Any = False,
    ) -> None:
        require_x64()
        self.from_node, self.to_node = Labels(plain_ids(from_node)), Labels(plain_ids(to_node))
        n_links = len(self.from_node)
        self.link_ids = Labels(range(1, n_links + 1) if link_ids is None else plain_ids(link_ids))
        if not n_links or not n_links == len(self.to_node) == len(self.link_ids):
            raise InputError(
                f"a network needs at least one link, and equally many from-nodes ({n_links}), "
                f"to-nodes ({len(self.to_node)}) and link ids ({len(self.link_ids)})"
            )
        centroids = [] if zones is None else plain_ids(zones.values())
        self.node_ids = Labels(dict.fromkeys([*self.from_node, *self.to_node, *centroids]))
        self.zone_ids = self.node_ids if zones is None else Labels(plain_ids(zones))
        self.zone_node = indices(self.node_ids.find(self.node_ids if zones is None else centroids))
        blocked, usable = self._blocked(no_through), per_link(closed, n_links, "closed") == 0
        self.cost = cost if isinstance(cost, eqx.Module) else jax.tree_util.Partial(cost)
        if length is None:
            length = cost.length if isinstance(cost, DelayCurve) else 0.0
            length = 0.0 if is_traced(length) else length
        self.length = floats(per_link(length, n_links, "length"))
        self.coordinates, self.layout, self.attributes = None, None, Attributes()
        self.route_sums = ()
        if coordinates is not None:
            self.coordinates = floats([coordinates.get(n, (np.nan, np.nan)) for n in self.node_ids])
        self.check_cost()
        ends = np.stack([self.node_ids.find(self.from_node), self.node_ids.find(self.to_node)])
        self.graph = _routing_graph(ends, usable, blocked, len(self.node_ids))
        loops = self.loops()
        self.has_constant_loop = loops is not None and len(loops.block) > 0
        number = self.node_ids.ranks()
        links = self._sorted_links(number[ends], usable)
        self.order = Order.of(links)
        self.canonical_graph = _routing_graph(
            number[ends[:, links]], usable[links], number[blocked], len(number), scheduled=True
        )

    def with_classes(self, classes: Iterable[VehicleClass]) -> "Network":
        """The same links for these classes. Its flows are in car equivalents."""
        return replaced(self, layout=classed(self, classes))

    def with_turns(
        self, turns: Iterable[Turn] = (), *, junctions: Iterable[Any] = (), u_turns: bool = True
    ) -> "Network":
        """The same with these penalties and bans too. A turn that is not listed is free.

        Results hold the flow of every turn at a node that `turns` or `junctions` names. Without
        `u_turns`, no route goes straight back to the node that it came from.
        """
        return replaced(self, layout=turned(self, rules_of(self, turns), junctions, u_turns))

    def with_cost(self, cost: LinkCost) -> "Network":
        """The same links under another cost function. Works under `jit` and `grad`."""
        wrapped = cost if isinstance(cost, eqx.Module) else jax.tree_util.Partial(cost)
        return replaced(self, cost=wrapped)

    def canonical(self) -> "Network":
        """The graph and costs with nodes and links in canonical order. Ids no longer apply to it."""
        cost = Reordered(self.cost, self.order)
        return replaced(self, graph=self.canonical_graph, cost=cost, order=self.order.identity())

    def loops(self) -> Loops | None:
        """Those of constant-cost links; None if the costs or the links are traced."""
        cost = link_costs(self.cost, zeros := np.zeros(self.n_links))
        if is_traced((cost, self.graph)):
            return None
        return Loops.of(self.graph, np.asarray(cost), ~rising_links(self.cost, zeros))

    def link_name(self, link: int) -> str:
        return f"link {self.link_ids[link]} ({self.from_node[link]} → {self.to_node[link]})"

    def _blocked(self, no_through: Iterable[Any]) -> np.ndarray:
        nodes = plain_ids(no_through)
        if unknown := [node for node in nodes if node not in self.node_ids]:
            raise InputError(f"no_through names unknown nodes: {some_of(unknown)}")
        return self.node_ids.find(nodes)

    def _sorted_links(self, ends: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """By end nodes; parallel links by cost, and last by id, which may be just a row number."""
        costs = [link_costs(self.cost, np.full(self.n_links, flow)) for flow in (0.0, 1e3)]
        known = [] if is_traced((costs, self.length)) else [*costs, self.length]
        return np.lexsort([*ends, usable, *known, self.link_ids.ranks()][::-1])

    def check_cost(self) -> None:
        if is_traced(self.cost):
            return
        if isinstance(self.cost, DelayCurve):
            self._check_curve(self.cost)
        try:
            empty, loaded = (link_costs(self.cost, np.full(self.n_links, x)) for x in (0.0, 1.0))
        except (TypeError, ValueError) as error:
            raise InputError(f"the cost function fails on {self.n_links} flows: {error}") from error
        if is_traced(empty):
            return
        if empty.shape != (self.n_links,):
            raise InputError(
                f"the cost function gives shape {empty.shape} for {self.n_links} links"
            )
        low, high = np.asarray(empty), np.asarray(loaded)
        self._refuse(~np.isfinite(low) | ~np.isfinite(high), "the cost is not finite")
        self._refuse(low < 0, "the cost at zero flow is negative")
        self._refuse(high < low, "the cost falls as flow rises")

    def _check_curve(self, cost: DelayCurve) -> None:
        values = {
            name: per_link(getattr(cost, name), self.n_links, name)
            for name in ("free_flow_time", "capacity", *cost.parameters, "toll", "length")
        }
        for name in "free_flow_time", "capacity":
            self._refuse(~(values[name] >= 0), f"{name} is negative or not a number")
        if cost.preload is not None:
            preload = per_link(cost.preload, self.n_links, "preload")
            self._refuse(~(preload >= 0), "preload is negative or not a number")
        for fault in cost.faults(SimpleNamespace(**values), *map(values.get, cost.parameters)):
            self._refuse(*fault)

    def _refuse(self, faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            names = map(self.link_name, np.flatnonzero(faulty).tolist())
            raise InputError(f"{cause} on {some_of(names, int(faulty.sum()))}")


def _routing_graph(
    ends: np.ndarray, usable: np.ndarray, blocked: np.ndarray, n_nodes: int, scheduled: bool = False
) -> Graph:
    blocked, arrival = np.unique(blocked), np.arange(n_nodes)
    arrival[blocked] = n_nodes + np.arange(len(blocked))
    return graph_of(ends[0], arrival[ends[1]], usable, arrival, n_nodes + len(blocked), scheduled)


def per_link(values: Any, n_links: int, name: str) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape not in ((), (n_links,)):
        raise InputError(
            f"{name} has shape {array.shape}: give one value, or {n_links}, one per link"
        )
    return np.broadcast_to(array, n_links)
