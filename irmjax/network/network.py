"""A road network in the user's own ids."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from irmjax.errors import InputError, some_of
from irmjax.network.costs import BPR, LinkCost, Links, link_costs
from irmjax.network.elimination import Elimination, eliminate
from irmjax.network.labels import Labels, plain_ids
from irmjax.numerics.arrays import floats, indices, is_traced, require_x64


class Graph(eqx.Module):
    """The routing graph. A node that may not be crossed has a second copy that links arrive at."""

    tail: Int[Array, " links"]
    head: Int[Array, " links"]
    usable: Bool[Array, " links"]
    arrival: Int[Array, " user_nodes"]
    elimination: Elimination
    n_nodes: int = eqx.field(static=True)


class Network(eqx.Module):
    """Directed links and their cost function. Link arrays everywhere follow the order given here.

    Args:
        from_node, to_node: each link's end nodes, as any hashable ids.
        cost: `BPR`, `Affine`, or any JAX function from link flows to link costs in which each
            cost is non-negative and does not fall as its own flow rises. Array leaves of an
            Equinox module can be differentiated.
        zones: zone id → node id. By default a zone is the node with the same id.
        no_through: nodes where routes may start or end, but which they may not cross.
        link_ids: one id per link; by default 1, 2, ….
        length: link lengths, for trip lengths; by default those of a `BPR` cost.
        coordinates: node id → (x, y), for maps.
        closed: true for links that no route may use.
    """

    graph: Graph
    cost: LinkCost
    length: Links
    coordinates: Float[Array, "user_nodes 2"] | None
    zone_node: Int[Array, " zones"]
    node_ids: Labels = eqx.field(static=True)
    zone_ids: Labels = eqx.field(static=True)
    link_ids: Labels = eqx.field(static=True)
    from_node: Labels = eqx.field(static=True)
    to_node: Labels = eqx.field(static=True)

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
        self.graph = self._routing_graph(plain_ids(no_through), per_link(closed, n_links, "closed"))
        self.cost = cost if isinstance(cost, eqx.Module) else jax.tree_util.Partial(cost)
        if length is None:
            length = cost.length if isinstance(cost, BPR) and not is_traced(cost.length) else 0.0
        self.length = floats(per_link(length, n_links, "length"))
        self.coordinates = None
        if coordinates is not None:
            self.coordinates = floats([coordinates.get(n, (np.nan, np.nan)) for n in self.node_ids])
        self._check_cost()

    @property
    def n_links(self) -> int:
        return len(self.from_node)

    def with_cost(self, cost: LinkCost) -> "Network":
        """The same links under another cost function. Works under `jit` and `grad`."""
        wrapped = cost if isinstance(cost, eqx.Module) else jax.tree_util.Partial(cost)
        return eqx.tree_at(lambda network: network.cost, self, wrapped)

    def link_name(self, link: int) -> str:
        return f"link {self.link_ids[link]} ({self.from_node[link]} → {self.to_node[link]})"

    def _routing_graph(self, no_through: list[Any], closed: np.ndarray) -> Graph:
        blocked = np.unique(self.node_ids.find(no_through))
        if (blocked < 0).any():
            unknown = [node for node in no_through if node not in self.node_ids]
            raise InputError(f"no_through names unknown nodes: {some_of(unknown, len(unknown))}")
        arrival = np.arange(len(self.node_ids))
        arrival[blocked] = len(arrival) + np.arange(len(blocked))
        tail, head = self.node_ids.find(self.from_node), arrival[self.node_ids.find(self.to_node)]
        n_nodes, usable = len(arrival) + len(blocked), closed == 0
        schedule = eliminate(tail, head, usable, n_nodes)
        return Graph(
            indices(tail),
            indices(head),
            jax.device_put(usable),
            indices(arrival),
            schedule,
            n_nodes,
        )

    def _check_cost(self) -> None:
        if is_traced(self.cost):
            return
        if isinstance(self.cost, BPR):
            self._check_bpr(self.cost)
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

    def _check_bpr(self, cost: BPR) -> None:
        values = {
            name: per_link(getattr(cost, name), self.n_links, name)
            for name in ("free_flow_time", "capacity", "b", "power", "toll", "length")
        }
        for name in "free_flow_time", "capacity", "b", "power":
            self._refuse(~(values[name] >= 0), f"{name} is negative or not a number")
        rising = values["b"] * values["free_flow_time"] > 0
        self._refuse(rising & (values["capacity"] == 0), "capacity is zero though b is not")

    def _refuse(self, faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            names = map(self.link_name, np.flatnonzero(faulty).tolist())
            raise InputError(f"{cause} on {some_of(names, int(faulty.sum()))}")


def per_link(values: Any, n_links: int, name: str) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape not in ((), (n_links,)):
        raise InputError(
            f"{name} has shape {array.shape}: give one value, or {n_links}, one per link"
        )
    return np.broadcast_to(array, n_links)
