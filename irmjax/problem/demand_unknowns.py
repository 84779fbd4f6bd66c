"""Built-in unknowns that set the demand. Cells that load no link keep their trips."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.network.network import Network
from irmjax.numerics.arrays import floats, is_traced, ratio, replaced
from irmjax.problem.unknowns import RELATIVE_SPREAD, Unknowns
from irmjax.staging.stages import compiled

_BALANCING_ROUNDS = 40


def cell_trips(
    prior: Demand,
    *,
    lower_factor: Any = 0.0,
    upper_factor: Any = np.inf,
    lower: Any = 0.0,
    upper: Any = np.inf,
    frozen: Any = False,
) -> Unknowns:
    """The trips of each cell, with the limits of `Problem`. Use it to join cells to other unknowns."""
    low, high = cell_limits(prior, lower_factor, upper_factor, lower, upper, frozen)
    spread = cell_spread(prior.trips)
    unknowns = Unknowns(prior.trips, _set_trips, lower=low, upper=high, spread=spread)
    return replaced(unknowns, order=prior.order)


def zone_factors(prior: Demand, spread: Any = 0.15) -> Unknowns:
    """Factors {"origin": …, "destination": …} on each zone's trips, for `prior.sorted_zones`.

    Only their products matter, so it takes a prior term to tell the two apart.
    """
    ones = np.ones(len(prior.zone_ids))
    return Unknowns({"origin": ones, "destination": ones}, _scale_zones, lower=0, spread=spread)


def gravity(
    prior: Demand,
    distance: Any,
    *,
    decay: Any = None,
    power: Any = 0.0,
    free: Iterable[str] = ("decay", "total"),
) -> Unknowns:
    """Trips in proportion to distance^-power · exp(-decay · distance), on the prior's non-zero cells.

    They are balanced to the prior's trip ends by 40 of Furness's rounds, and multiplied by `total`.

    Args:
        distance: per cell, in any measure, such as `distance_skim` or an equilibrium's `pair_time`.
        decay, power: the starting values. `decay` defaults to one over the mean trip's distance.
        free: which of "decay", "power" and "total" are unknown. The values are a dict of these.
    """
    distance, moving = floats(distance), _moving(prior)
    if distance.shape != (prior.n_cells,):
        raise InputError(f"gravity: give one distance for each of the {prior.n_cells} cells")
    distance, weight = jnp.where(moving, distance, 1), moving * prior.trips
    if not is_traced(distance) and not ((distance > 0) & jnp.isfinite(distance)).all():
        raise InputError("gravity: every cell with trips needs a positive, finite distance")
    usual = prior.order.total(weight) / prior.order.total(weight * distance)
    values = {"decay": usual if decay is None else floats(decay), "power": floats(power)}
    spread = {"decay": usual, "power": 1.0, "total": RELATIVE_SPREAD}
    start, fixed = split_free("gravity", values | {"total": floats(1)}, free)
    return Unknowns(
        start, _Gravity(distance, fixed), lower=0, spread={name: spread[name] for name in start}
    )


def split_free(what: str, values: dict[str, Any], free: Iterable[str]) -> tuple[dict, dict]:
    """The parameters named in `free`, and the others."""
    names = [free] if isinstance(free, str) else list(free)
    if not names or not set(names) <= values.keys():
        raise InputError(f"{what}: free is {names}: choose one or more of {', '.join(values)}")
    return {k: values[k] for k in names}, {k: v for k, v in values.items() if k not in names}


@jax.jit
def cell_spread(trips: Cells, relative: Any = RELATIVE_SPREAD, least: Any = 1.0) -> Cells:
    return jnp.maximum(relative * trips, least)


def cell_limits(prior: Demand, *limits: Any) -> tuple[Cells, Cells]:
    """Bounds from lower_factor, upper_factor, lower, upper and frozen, in that order."""
    names = ("lower_factor", "upper_factor", "lower", "upper", "frozen")
    values = [*map(floats, limits)]
    for name, value in zip(names, values, strict=True):
        if value.shape not in ((), (prior.n_cells,)):
            raise InputError(f"{name} has shape {value.shape}: give one value, or one per cell")
    bounds = _bounds(prior, *values)
    if not is_traced(bounds):
        lower, upper = map(np.asarray, bounds)
        if (at := np.flatnonzero(~(lower <= upper) | np.isinf(lower))).size:
            cells = (f"{prior.cell_name(i)} ({lower[i]:g} > {upper[i]:g})" for i in at)
            raise InputError(f"the limits leave no value for {some_of(cells, at.size)}")
    return bounds


@compiled
def _bounds(
    prior: Demand, lower_factor: Any, upper_factor: Any, lower: Any, upper: Any, frozen: Any
) -> tuple[Cells, Cells]:
    trips, fixed = prior.trips, (frozen != 0) | ~_moving(prior)
    low = jnp.maximum(jnp.maximum(lower_factor * trips, lower), 0)
    # An infinite factor is kept out of the product, whose derivative it would make NaN.
    limited = jnp.isfinite(upper_factor)
    high = jnp.where(limited, jnp.where(limited, upper_factor, 0) * trips, upper_factor)
    return jnp.where(fixed, trips, low), jnp.where(fixed, trips, jnp.minimum(high, upper))


def _moving(demand: Demand) -> Any:
    return demand.pairs.routed & (demand.trips != 0)


def _set_trips(trips: Cells, network: Network, demand: Demand) -> tuple[Network, Demand]:
    return network, demand.with_trips(trips)


def _scale_zones(factors: dict, network: Network, demand: Demand) -> tuple[Network, Demand]:
    (origin, destination), pick = demand.zone_ranks(), demand.order.pick
    factor = pick(factors["origin"], origin) * pick(factors["destination"], destination)
    return network, demand.with_trips(demand.trips * jnp.where(demand.pairs.routed, factor, 1))


class _Gravity(eqx.Module):
    distance: Cells
    fixed: dict[str, Any]

    def __call__(self, free: dict, network: Network, demand: Demand) -> tuple[Network, Demand]:
        values, order, n_zones = self.fixed | free, demand.order, demand.n_trip_ends
        moving, distance = order.sort(_moving(demand)), order.sort(self.distance)
        given, ends = moving * order.sort(demand.trips), [*map(order.sort, demand.trip_ends())]

        def balanced(trips: Cells, _: None) -> tuple[Cells, None]:
            for zone in reversed(ends):
                wanted, reached = (jax.ops.segment_sum(x, zone, n_zones) for x in (given, trips))
                trips = trips * ratio(wanted, reached)[zone]
            return trips, None

        deterrence = jnp.exp(-values["decay"] * distance - values["power"] * jnp.log(distance))
        trips = jax.lax.scan(balanced, moving * deterrence, length=_BALANCING_ROUNDS)[0]
        trips = order.unsort(values["total"] * trips)
        return network, demand.with_trips(jnp.where(_moving(demand), trips, demand.trips))
