"""Between the user's arrays and those of route choice, which are canonical and in car equivalents.

Route choice loads each class on each way. The user's `flows` are the links' in car equivalents,
followed, on a network with classes or turns, by each class's vehicles on each way.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irmjax.errors import InputError
from irmjax.network.costs import Links, coded_curve
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.network.routing import PerWay, Routing
from irmjax.numerics.derivatives import no_derivative
from irmjax.staging.host import xp

Flows = Float[Array, " flows"]


class SplitFlows:
    """For a result with `flow` and `split`. Each is None on a network without classes or turns."""

    if TYPE_CHECKING:

        @property
        def flow(self) -> Links: ...

        @property
        def split(self) -> PerWay | None: ...

    @property
    def class_flow(self) -> Float[Array, "classes links"] | None:
        """Vehicles of each class on each link."""
        return None if self.split is None else self.split[..., : self.flow.shape[-1]]

    @property
    def class_turn_flow(self) -> Float[Array, "classes turns"] | None:
        """Vehicles of each class on each of `network.turns`."""
        return None if self.split is None else self.split[..., self.flow.shape[-1] :]

    @property
    def turn_flow(self) -> Float[Array, " turns"] | None:
        """Vehicles of all classes on each of `network.turns`."""
        by_class = self.class_turn_flow
        return None if by_class is None else by_class.sum(axis=-2)

    @property
    def flows(self) -> Flows:
        flows, sums = joined(self.flow, self.split), getattr(self, "route_sums", None)
        return xp.concatenate([flows, *jax.tree.leaves(sums)]) if sums else flows


class Ways:
    def __init__(self, network: Network, demand: Demand) -> None:
        self.network, self.demand, self.layout = network, demand, network.layout
        self.shape = (1, network.n_links) if self.layout is None else self.layout.allowed.shape
        self.pce = np.array([1.0] if self.layout is None else self.layout.pce)

    @property
    def routing(self) -> Routing:
        return self.demand.routing or Routing.plain(self.network)

    def weighted(self, trips: Cells) -> Cells:
        """In car equivalents, and still in the user's order."""
        if self.demand.vehicle_class is None:
            return trips
        return trips * jnp.asarray(self.pce)[self.demand.vehicle_class]

    def trips_in(self, trips: Cells) -> Cells:
        return self.demand.order.sort(self.weighted(trips))

    def trips_out(self, values: Cells) -> Cells:
        """The transpose of `trips_in`."""
        return self.weighted(self.demand.order.unsort(values))

    def links_in(self, values: Links) -> PerWay:
        """The same for every class, and zero on turns."""
        padded = jnp.pad(self.network.order.sort(values), (0, self.shape[1] - len(values)))
        return jnp.broadcast_to(padded, self.shape)

    def links_out(self, flow: PerWay) -> Links:
        """The transpose of `links_in`."""
        return self.network.order.unsort(flow[:, : self.network.n_links].sum(axis=0))

    def split(self, flow: PerWay) -> PerWay | None:
        """In vehicles and the user's order."""
        if self.layout is None:
            return None
        return (flow / self.pce[:, None])[:, self.layout.way_order.rank]

    def flows_out(self, flow: PerWay) -> Flows:
        return joined(self.links_out(flow), self.split(flow))

    def flows_in(self, values: Flows) -> PerWay:
        """The transpose of `flows_out`."""
        on_links, split = parted(self.network, values)
        if self.layout is None or split is None:
            return self.links_in(on_links)
        return (
            self.links_in(on_links) + split[:, self.layout.way_order.position] / self.pce[:, None]
        )

    def fixed_costs(self) -> PerWay:
        """What each class pays beyond the network's link costs."""
        return fixed_costs(self.network)


def fixed_costs(network: Network) -> PerWay:
    if (layout := network.layout) is None:
        return jnp.zeros((1, network.n_links))
    rows = []
    for k, kind in enumerate(layout.classes):
        row = jnp.zeros(network.n_links)
        if kind.toll_factor is not None:
            curve = coded_curve(network.cost, needed_by=kind.name)
            row += (kind.toll_factor - curve.toll_factor) * curve.toll
        if kind.distance_factor is not None:
            curve = coded_curve(network.cost, needed_by=kind.name)
            row += (kind.distance_factor - curve.distance_factor) * curve.length
        row = network.order.sort(row)
        if layout.extra_toll is not None:
            usual = coded_curve(network.cost, needed_by=kind.name).toll_factor
            row += (usual if kind.toll_factor is None else kind.toll_factor) * layout.extra_toll[k]
        rows.append(row if layout.extra_time is None else row + layout.extra_time[k])
    on_links = jnp.stack(rows) if rows else jnp.zeros((1, network.n_links))
    return jnp.concatenate([on_links, layout.penalty], axis=1)


def joined(flow: Links, split: PerWay | None) -> Flows:
    return flow if split is None else xp.concatenate([flow, split.ravel()])


def parted(network: Network, flows: Flows) -> tuple[Links, PerWay | None]:
    """The inverse of `joined`."""
    if network.layout is None:
        return flows, None
    if flows.shape != (network.n_flows,):
        raise InputError("with classes or turns, pass a result's `flows` in place of its `flow`")
    return flows[: network.n_links], flows[network.n_links :].reshape(network.layout.allowed.shape)


def held_fixed(costs: PerWay) -> PerWay:
    """`costs`, by which a derivative is refused."""
    message = (
        "this has no derivative by a cost that classes weigh differently, such as a toll under "
        "their own toll factors; assign under Logit has one"
    )
    return no_derivative(costs, InputError, message)
