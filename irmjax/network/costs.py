"""Link cost functions: each maps the vector of link flows to the vector of link costs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from irmjax.errors import InputError
from irmjax.network.curves import CURVES, DelayCurve, Links, MixedCurves
from irmjax.numerics.arrays import floats, frozen, is_traced, ratio
from irmjax.numerics.grouping import noise
from irmjax.numerics.order import Order
from irmjax.staging.closures import Keyed, Traced, is_own, traced, vector
from irmjax.staging.stages import compiled

LinkCost = Callable[[Links], Links]

COUPLED = (
    "a link's cost depends on other links' flows: such a network can be assigned, but not "
    "differentiated or adjusted"
)
_LEAST_SLOPE_FLOW = 1e-12
# Shortest paths need costs that are not negative, so a pull takes off at most this share.
_MOST_PULLED_OFF = 0.9


class Affine(eqx.Module):
    """constant + slope flow. The defaults give the paper's t(x) = x."""

    constant: Links
    slope: Links

    def __init__(self, constant: Any = 0.0, slope: Any = 1.0) -> None:
        self.constant, self.slope = floats(constant), floats(slope)

    def __call__(self, flow: Links) -> Links:
        return self.constant + self.slope * flow


BUILT_IN = *CURVES.values(), MixedCurves, Affine


class Surcharged(eqx.Module):
    """A cost function plus a constant per link."""

    cost: LinkCost
    surcharge: Links

    def __call__(self, flow: Links) -> Links:
        return self.cost(flow) + self.surcharge


class Marginal(eqx.Module):
    """What one more vehicle on each link adds to the total cost of all."""

    cost: LinkCost

    def __call__(self, flow: Links) -> Links:
        cost, pull = jax.vjp(self.cost, at := off_zero(flow))
        return cost + pull(at)[0]


def off_zero(flow: Links) -> Links:
    """A root-like cost has an infinite slope at exactly zero. The derivative stays."""
    return flow + frozen(jnp.maximum(_LEAST_SLOPE_FLOW - flow, 0))


class Incentive(NamedTuple):
    """What a strategy changes in the costs that drivers see. Zeros change no digit.

    The discount is a share off a link's cost: linear s + cubic s³, where its flow is s short of its
    threshold. The pull, offset + slope flow, is added to the cost.
    """

    threshold: Any
    linear: Any
    cubic: Any
    offset: Any
    slope: Any

    @classmethod
    def none(cls, n_links: int) -> "Incentive":
        per_link, share = np.zeros(n_links), np.zeros(())
        return cls(per_link, share, share, per_link, per_link)

    def applied(self, cost: Links, flow: Links) -> Links:
        shortfall = ratio(jnp.maximum(self.threshold - flow, 0), self.threshold)
        discounted = cost * (1 - (self.linear * shortfall + self.cubic * shortfall**3))
        pull, least = self.offset + self.slope * flow, -_MOST_PULLED_OFF * jnp.abs(discounted)
        return discounted + jnp.where(pull < least, least, pull)


class Modified(eqx.Module):
    """A cost function with a surcharge and an incentive."""

    cost: LinkCost
    surcharge: Any
    incentive: Incentive

    def __call__(self, flow: Links) -> Links:
        return self.incentive.applied(self.cost(flow) + self.surcharge, flow)


class _TracedCost(eqx.Module):
    """A cost function of the user's. The fields of its class can still be read."""

    _function: Traced
    _fields: Keyed

    def __call__(self, flow: Links) -> Links:
        return self._function(flow)

    def __getattr__(self, name: str) -> Any:
        return getattr(None if name.startswith("_") else self._fields.value, name)


def traced_cost(cost: LinkCost, n_links: int) -> LinkCost:
    """The cost function as it is now, with none of the user's code left in it."""
    if is_own(cost):
        return cost
    fields = cost if isinstance(cost, eqx.Module) else None
    return _TracedCost(traced(cost, vector(n_links)), Keyed(fields, key="fields"))


class Reordered(eqx.Module):
    """A cost function for links in canonical order."""

    cost: LinkCost
    order: Order

    def __call__(self, flow: Links) -> Links:
        return self.order.sort(self.cost(self.order.unsort(flow)))


def inner_curve(cost: Any) -> DelayCurve | None:
    """The delay curve within any surcharges and discounts."""
    if isinstance(cost, _TracedCost):
        return inner_curve(cost._fields.value)
    if isinstance(cost, DelayCurve):
        return cost
    return inner_curve(cost.cost) if hasattr(cost, "cost") else None


def coded_curve(cost: LinkCost, needed_by: str) -> DelayCurve:
    if (found := inner_curve(cost)) is None:
        raise InputError(
            f"class {needed_by}: a toll or a cost factor of its own needs a BPR cost or another "
            "delay curve, which holds the tolls and lengths"
        )
    return found


def toll_and_distance(cost: LinkCost) -> Links | float:
    """The part of the cost that is no travel time, as far as is known."""
    if (curve := inner_curve(cost)) is None:
        return 0.0
    return curve.toll_factor * curve.toll + curve.distance_factor * curve.length


def link_costs(cost: LinkCost, flow: Any) -> Links:
    return _link_costs(traced_cost(cost, len(flow)), flow)


@compiled
def _link_costs(cost: LinkCost, flow: Any) -> Links:
    return cost(flow)


def rising_links(cost: LinkCost, flow: Any) -> Bool[np.ndarray, " links"]:
    """Links whose cost depends on their flow. Only these have a unique equilibrium flow."""
    flow = np.asarray(flow)
    return np.asarray(link_costs(cost, 10 * flow + 1e4)) > np.asarray(link_costs(cost, flow))


def cost_and_slope(cost: LinkCost, flow: Links) -> tuple[Links, Links]:
    """t(v) and t′(v). Costs are separable, so one directional derivative gives every slope."""
    # A root-like cost has an infinite slope at exactly zero.
    at = jnp.maximum(flow, _LEAST_SLOPE_FLOW)
    value, slope = jax.jvp(cost, (at,), (jnp.ones_like(flow),))
    return value, jnp.maximum(slope, 0)


def is_built_in(cost: LinkCost) -> bool:
    if isinstance(cost, Surcharged | Modified):
        return is_built_in(cost.cost)
    return type(cost) in BUILT_IN


@compiled
def is_separable(cost: LinkCost, flow: Any) -> Bool[Array, ""]:
    """Whether, at these flows, each link's cost responds to its own flow alone."""
    if is_built_in(cost):
        return jnp.array(True)
    at, change = jnp.maximum(flow, _LEAST_SLOPE_FLOW), noise(flow.shape[0])
    slope, response = (jax.jvp(cost, (at,), (u,))[1] for u in (jnp.ones_like(at), change))
    return ~jnp.any(jnp.abs(response - slope * change) > 1e-9 * jnp.abs(slope))


def known_to_be_coupled(cost: LinkCost, n_links: int) -> bool:
    """Whether light or heavy traffic shows a cost not to be separable. Traced costs show nothing."""
    if is_built_in(cost):
        return False
    cost = traced_cost(cost, n_links)
    with jax.ensure_compile_time_eval():
        found = [is_separable(frozen(cost), np.full(n_links, flow)) for flow in (1.0, 1e3)]
        return not is_traced(found) and not all(found)
