"""Logit stochastic equilibrium, with Dial's loading on fixed bushes."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from irmjax.equilibrium.assign import assign
from irmjax.equilibrium.bushes import Arcs, Bushes, Stops, grow_bushes
from irmjax.equilibrium.incidence import add_at
from irmjax.equilibrium.loading import Loading
from irmjax.equilibrium.lower_level import Derivative, Equilibrium
from irmjax.errors import InputError
from irmjax.network.costs import Links
from irmjax.network.demand import Cells, Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, floats, frozen, is_traced, replaced
from irmjax.numerics.chunks import take
from irmjax.status import Status


class _Choices(NamedTuple):
    """Per arc, its cost and its share of the trips into its head; per stop, the trips through it."""

    cost: Arcs
    share: Arcs
    passing: Stops


class Logit(Loading):
    """Each pair's trips split over its routes in proportion to exp(-scale · cost).

    An origin's routes are those whose links all lead away from it, or lie on no loop, at Wardrop's
    equilibrium of `demand`. They stay fixed, which keeps flows smooth and free of loops. Build it
    outside `jit`; it then serves any trips and costs on the same cells and links.

    Args:
        scale: per unit of cost. The larger, the nearer Wardrop's equilibrium.
        wardrop: `assign(network, demand)`, if it is at hand.
    """

    scale: Scalar
    bushes: Bushes
    wardrop_flow: Links
    _built_for: list[Array]
    symmetric: ClassVar[bool] = True

    def __init__(
        self, network: Network, demand: Demand, scale: Any, wardrop: Equilibrium | None = None
    ) -> None:
        self.scale = _checked(scale)
        solved = None if is_traced((network, demand)) else wardrop or assign(network, demand)
        if solved is None or is_traced(solved):
            raise InputError("build Logit outside jit and grad; with_scale changes its scale there")
        if solved.status == Status.INVALID_VALUE:
            raise InputError(f"Logit finds no routes: {Status.INVALID_VALUE.message}")
        cost, flow = network.order.sort(solved.cost), network.order.sort(solved.flow)
        self.bushes = grow_bushes(network.canonical(), demand.canonical(), np.asarray(cost))
        self.wardrop_flow, self._built_for = flow, _outline(network, demand)

    def with_scale(self, scale: Any) -> "Logit":
        """The same routes at another scale. Works under `jit`, `vmap` and `grad`."""
        return replaced(self, scale=_checked(scale))

    def check(self, network: Network, demand: Demand) -> None:
        if not all(map(_may_be_equal, self._built_for, _outline(network, demand))):
            raise InputError("this Logit was built for other links or cells: build another")

    def unsolved(self, network: Network, demand: Demand) -> Equilibrium:
        cold = super().unsolved(network, demand)
        return replaced(cold, flow=network.order.unsort(self.wardrop_flow))

    def load(self, network: Network, demand: Demand, cost: Links) -> tuple[Links, Cells]:
        bushes, choices = self.bushes, self._choices(network, demand, cost)
        on_arcs = choices.share * take(choices.passing, bushes.head)
        flow = bushes.onto_links(add_at(jnp.zeros(bushes.n_stretches), bushes.stretch, on_arcs))
        paid = add_at(jnp.zeros(bushes.n_stops), bushes.head, choices.share * choices.cost)
        mean_cost = take(bushes.carried(choices.share, paid), bushes.ends)
        return network.order.unsort(flow), demand.order.unsort(mean_cost)

    def load_derivative(self, network: Network, demand: Demand, cost: Links) -> Derivative:
        """Flows by two fused sweeps, which is faster; pair times by automatic differentiation."""
        automatic = super().load_derivative(network, demand, cost)
        choices = self._choices(network, demand, cost)

        def push(trips: Cells, cost: Links) -> tuple[Links, Cells]:
            flow = self._respond(network, demand, choices, trips, cost)[1]
            return flow, automatic.push(trips, cost)[1]

        def pull(by_flow: Links, by_time: Cells | None) -> tuple[Cells, Links]:
            if by_time is not None:
                return automatic.pull(by_flow, by_time)
            return self._respond(network, demand, choices, jnp.zeros(demand.n_cells), by_flow)

        return Derivative(push, pull)

    def _choices(self, network: Network, demand: Demand, link_cost: Links) -> _Choices:
        bushes = self.bushes
        cost = take(bushes.along_stretches(network.order.sort(link_cost)), bushes.stretch)
        # Measuring from the least cost prevents underflow. It cancels in the shares, so it is frozen.
        least = bushes.least_costs(frozen(cost))
        detour = take(least, bushes.tail) + cost - take(least, bushes.head)
        weight = jnp.where(
            bushes.stretch < bushes.n_stretches - 1, jnp.exp(-self.scale * detour), 0
        )
        at_roots = jnp.zeros(bushes.n_stops).at[bushes.roots].set(1).at[-1].set(1)
        routes = bushes.carried(weight, at_roots)
        share = weight * take(routes, bushes.tail) / take(routes, bushes.head)
        ending = add_at(jnp.zeros(bushes.n_stops), bushes.ends, demand.order.sort(demand.trips))
        return _Choices(cost, share, bushes.carried(share, ending, back=True))

    def _respond(
        self, network: Network, demand: Demand, choices: _Choices, trips: Cells, cost: Links
    ) -> tuple[Cells, Links]:
        """Changes of (trips, costs) → of (expected least costs, flows). It is its own transpose."""
        changes = demand.order.sort(trips), network.order.sort(cost)
        dearer, flow = _response(self.bushes, self.scale, choices, *changes)
        return demand.order.unsort(dearer), network.order.unsort(flow)


def _responses(
    bushes: Bushes, scale: Scalar, choices: _Choices, trips: Array, cost: Array
) -> tuple[Array, Array]:
    """`Logit._respond` in canonical order, for one change or for one in each column."""
    cost = bushes.along_stretches(cost)

    def by_row(values: Array) -> Array:
        return values.reshape(values.shape + (1,) * (cost.ndim - 1))

    def average(dearer: Array, tail: Array, head: Array, stretch: Array, share: Array) -> Array:
        return add_at(dearer, head, by_row(share) * (take(dearer, tail) + take(cost, stretch)))

    nothing = jnp.zeros((bushes.n_stops, *cost.shape[1:]))
    dearer = bushes.sweep(average, nothing, bushes.stretch, choices.share)

    def reload(sums: tuple, tail: Array, head: Array, stretch: Array, share: Array) -> tuple:
        passing, flow = sums
        excess = take(dearer, tail) + take(cost, stretch) - take(dearer, head)
        deterred = by_row(scale * take(choices.passing, head)) * excess
        change = by_row(share) * (take(passing, head) - deterred)
        return add_at(passing, tail, change), add_at(flow, stretch, change)

    start = add_at(nothing, bushes.ends, trips), jnp.zeros_like(cost)
    flow = bushes.sweep(reload, start, bushes.stretch, choices.share, back=True)[1]
    return take(dearer, bushes.ends), bushes.onto_links(flow)


_response = jax.custom_batching.custom_vmap(_responses)


@_response.def_vmap
def _response_of_batch(size: int, batched: list, *inputs: Any) -> tuple[tuple, tuple[bool, bool]]:
    """Changes at one equilibrium go in columns, so that each gather reads a whole row of them."""
    if any(jax.tree.leaves(batched[:3])):
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
        return jax.vmap(_responses, axes)(*inputs), (True, True)
    columns = (jnp.broadcast_to(x, (size, x.shape[-1])).T for x in inputs[3:])
    return tuple(x.T for x in _responses(*inputs[:3], *columns)), (True, True)


def _checked(scale: Any) -> Scalar:
    value = floats(scale)
    if value.shape != () or not (is_traced(value) or 0 < float(value) < np.inf):
        raise InputError(f"the logit scale is {scale}: it must be one number, positive and finite")
    return value


def _outline(network: Network, demand: Demand) -> list[Array]:
    """What the routes rest on, in canonical order."""
    graph = network.canonical_graph
    return [graph.tail, graph.head, graph.usable, *jax.tree.leaves(demand.canonical_pairs)]


def _may_be_equal(a: Array, b: Array) -> bool:
    return a.shape == b.shape and (is_traced((a, b)) or np.array_equal(a, b))
