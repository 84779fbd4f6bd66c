"""Equalities and inequalities that hold at the answer."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from irmjax.errors import InputError
from irmjax.network.demand import Demand
from irmjax.network.matrix import Cells
from irmjax.numerics.arrays import floats, is_traced
from irmjax.numerics.order import Order
from irmjax.problem.observations import Observations
from irmjax.problem.traffic import Traffic


class Constraint(eqx.Module):
    """lower ≤ function ≤ upper, or the function `equals` a value. It gives a number or an array.

    `function(trips, unknowns)` takes the trips per cell and the values of the problem's `Unknowns`,
    or None. It should be linear in those two, and then holds exactly.

    `function(traffic)` may read flows and costs too. It holds to within `tolerance`, which by
    default is 0.01% of the limit, and the result has its `multipliers`.
    """

    function: Callable[..., Array]
    lower: Array
    upper: Array
    tolerance: Array
    reads_traffic: bool = eqx.field(static=True)

    def __init__(
        self,
        function: Callable[..., Array],
        *,
        equals: Any = None,
        lower: Any = None,
        upper: Any = None,
        tolerance: Any = None,
    ) -> None:
        if (equals is None) == (lower is None and upper is None):
            raise InputError("a constraint needs either `equals`, or `lower` and/or `upper`")
        lower, upper = (lower, upper) if equals is None else (equals, equals)
        self.function, self.reads_traffic = function, not _takes_two(function)
        self.tolerance = floats(0.0 if tolerance is None else tolerance)
        if tolerance is not None and not self.reads_traffic:
            raise InputError("a constraint on trips and unknowns holds exactly: give no tolerance")
        if tolerance is not None and not is_traced(tolerance) and not np.all(self.tolerance > 0):
            raise InputError(f"a constraint's tolerance is {tolerance}: it must be positive")
        self.lower = floats(-np.inf if lower is None else lower)
        self.upper = floats(np.inf if upper is None else upper)
        if not is_traced((self.lower, self.upper)) and not np.all(self.lower <= self.upper):
            raise InputError("a constraint's limits leave no value")


def _takes_two(function: Callable[..., Array]) -> bool:
    """The default in `lambda traffic, link=3` is not for the unknowns, as one of None would be."""
    for k, given in enumerate(inspect.signature(function).parameters.values()):
        if k < 2 and given.kind == given.VAR_POSITIONAL:
            return True
        if k == 1 and given.kind < given.KEYWORD_ONLY:
            return given.default is None or given.default is given.empty
    return False


def constraint_values(
    constraints: Sequence[Constraint], traffic: Traffic
) -> list[tuple[Array, ...]]:
    """For each, its values, lower limits, upper limits and tolerances, all of one shape."""
    parts = []
    for constraint in constraints:
        given = [traffic] if constraint.reads_traffic else [traffic.demand, traffic.unknowns]
        if (value := jnp.asarray(constraint.function(*given))).dtype == bool:
            raise InputError(
                "a constraint's function gives true or false: return the number to limit"
            )
        value = value.astype(float)
        limits = constraint.lower, constraint.upper, constraint.tolerance
        if wrong := [x.shape for x in limits if x.shape not in ((), value.shape)]:
            raise InputError(
                f"a constraint has values of shape {value.shape}, but limits of {wrong[0]}"
            )
        parts.append(tuple(jnp.broadcast_to(x, value.shape) for x in (value, *limits)))
    return parts


def end_to_end(parts: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    return tuple(jnp.concatenate([*map(jnp.ravel, column)]) for column in zip(*parts, strict=True))


def fixed_total(prior: Demand, trips: Any = None) -> Constraint:
    """All cells add up to `trips`. By default those of each class and scenario add up as in the prior."""
    total = _Totals(prior.order, jnp.zeros((1, prior.n_cells), int), 1)
    if trips is None and (n_matrices := prior.n_trip_ends // len(prior.zone_ids)) > 1:
        total = _Totals(prior.order, prior.trip_ends()[0][None] // len(prior.zone_ids), n_matrices)
    return Constraint(total, equals=total(prior.trips, None) if trips is None else trips)


def fixed_trip_ends(
    prior: Demand, *, origins: bool = True, destinations: bool = True
) -> Constraint:
    """Each zone sends and receives as many trips of each class as in the prior."""
    chosen = zip(prior.trip_ends(), (origins, destinations), strict=True)
    if not (groups := [zone for zone, wanted in chosen if wanted]):
        raise InputError("fixed_trip_ends: choose origins, destinations or both")
    totals = _Totals(prior.order, jnp.stack(groups), prior.n_trip_ends)
    return Constraint(totals, equals=totals(prior.trips, None))


def as_constraint(given: Any, all_are_made: bool) -> Constraint:
    """Observations hold as equalities, or as upper limits where they are ceilings."""
    if isinstance(given, Constraint):
        return given
    if not isinstance(given, Observations):
        raise InputError(f"a constraint must be a Constraint or observations, not {given!r:.60}")
    if given.sample is not None:
        raise InputError(f"{given.kind}s that are a sample cannot be a constraint")
    lower = jnp.where(given.ceiling | given.held_out, -jnp.inf, given.observed)
    upper = jnp.where(given.held_out, jnp.inf, given.observed)
    if given.source != "demand" or not all_are_made:
        return Constraint(given.modelled, lower=lower, upper=upper)
    sort = given.order.sort
    return Constraint(_Observed(given), lower=sort(lower), upper=sort(upper))


class _Totals(eqx.Module):
    order: Order
    groupings: Array
    n_groups: int = eqx.field(static=True)

    def __call__(self, trips: Cells, unknowns: Any) -> Array:
        totals = [self.order.totals(trips, group, self.n_groups) for group in self.groupings]
        return jnp.concatenate(totals)


class _Observed(eqx.Module):
    observations: Observations

    def __call__(self, trips: Cells, unknowns: Any) -> Array:
        return self.observations.order.sort(self.observations.totals(trips))
