"""What a network holds. `Network` adds the ways to build and change one."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from irmjax.network.attributes import Attributes
from irmjax.network.costs import LinkCost, Links
from irmjax.network.graph import Graph
from irmjax.network.labels import Labels
from irmjax.network.layout import Layout
from irmjax.network.route_sums import RouteSums
from irmjax.numerics.order import Order


class Roads(eqx.Module):
    graph: Graph
    canonical_graph: Graph
    order: Order
    cost: LinkCost
    length: Links
    coordinates: Float[Array, "user_nodes 2"] | None
    zone_node: Int[Array, " zones"]
    layout: Layout | None
    # In the order of their keys. A `Problem` sets those that its observations need.
    route_sums: tuple[RouteSums, ...]
    node_ids: Labels = eqx.field(static=True)
    zone_ids: Labels = eqx.field(static=True)
    link_ids: Labels = eqx.field(static=True)
    from_node: Labels = eqx.field(static=True)
    to_node: Labels = eqx.field(static=True)
    attributes: Attributes = eqx.field(static=True)

    @property
    def n_links(self) -> int:
        return len(self.from_node)

    @property
    def closed(self) -> Bool[np.ndarray, " links"]:
        """The links that no route may use."""
        return ~np.asarray(self.graph.usable)

    @property
    def n_flows(self) -> int:
        """The length of a result's `flows`, without any sums over routes."""
        return self.flow_order.rank.shape[0]

    @property
    def allowed(self) -> Bool[np.ndarray, "classes ways"]:
        """The links, and then the turns, that each class is not barred from, in the user's order."""
        if self.layout is None:
            return np.ones((1, self.n_links), bool)
        return np.asarray(self.layout.allowed)[:, np.asarray(self.layout.way_order.rank)]

    @property
    def class_names(self) -> tuple[str, ...]:
        return tuple(kind.name for kind in self.layout.classes) if self.layout else ()

    @property
    def turn_links(self) -> Int[np.ndarray, "turns 2"]:
        """The positions of each turn's incoming and outgoing link."""
        if self.layout is None:
            return np.zeros((0, 2), int)
        return np.asarray(self.order.position)[np.asarray(self.layout.turn_links).T]

    @property
    def turns(self) -> list[tuple[Any, Any, Any]]:
        """(from_node, via_node, to_node) of each turn that has a flow in results, in their order."""
        start, end = self.from_node, self.to_node
        return [(start[a], end[a], end[b]) for a, b in self.turn_links.tolist()]

    @property
    def flow_order(self) -> Order:
        """Of link flows, followed by any class and turn flows."""
        return self.order if self.layout is None else self.layout.flow_order
