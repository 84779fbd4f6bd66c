"""Measurements, each a sum of link flows, link costs, trips or pair times."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from irmjax.errors import InputError, some_of
from irmjax.network.labels import Labels
from irmjax.numerics.arrays import floats, indices, is_traced
from irmjax.problem.traffic import Traffic

Values = Float[Array, " observations"]
Source = Literal["flow", "demand", "cost", "pair_time"]


class Observations(eqx.Module):
    """Observed values of one kind. Build them with `link_counts` and its siblings.

    Attributes:
        observed, spread: the value and its standard deviation.
        ceiling: true where only exceeding the value is a misfit.
        held_out: true where the value is kept for validation and never fitted.
    """

    observed: Values
    spread: Values
    ceiling: Bool[Array, " observations"]
    held_out: Bool[Array, " observations"]
    offset: Values
    row: Int[Array, " members"]
    member: Int[Array, " members"]
    kind: str = eqx.field(static=True)
    source: Source = eqx.field(static=True)
    names: Labels | None = eqx.field(static=True)

    def modelled(self, traffic: Traffic) -> Values:
        return self.offset + self.totals(getattr(traffic, self.source))

    def totals(self, values: Array) -> Values:
        """Each observation's sum over its members' entries of `values`."""
        return jax.ops.segment_sum(values[self.member], self.row, self.observed.shape[-1])

    def fitted(self, traffic: Traffic) -> Values:
        """Modelled values, except the observed one where there is nothing to fit."""
        modelled = self.modelled(traffic)
        excused = self.held_out | (self.ceiling & (modelled <= self.observed))
        return jnp.where(excused, self.observed, modelled)

    def residuals(self, traffic: Traffic) -> Values:
        """Misfits in spreads."""
        return (self.fitted(traffic) - self.observed) / self.spread

    def hold_out(self, fraction: float, seed: int = 0) -> "Observations":
        """Also hold out a random share of the observations that are fitted now."""
        if not 0 <= fraction < 1:
            raise InputError(f"the share to hold out is {fraction}: it must be in [0, 1)")
        held = np.array(self.held_out)
        fitted = np.flatnonzero(~held)
        size = min(round(fraction * len(fitted)), max(len(fitted) - 1, 0))
        held[np.random.default_rng(seed).choice(fitted, size, replace=False)] = True
        return eqx.tree_at(lambda o: o.held_out, self, jax.device_put(held))

    def name(self, at: int) -> str:
        return f"{self.kind} {at + 1}" if self.names is None else str(self.names[at])


def observe(
    kind: str,
    source: Source,
    members: Sequence[Iterable[int]],
    observed: Any,
    names: Iterable[Any],
    *,
    spread: Any = None,
    ceiling: Any = False,
    held_out: Any = False,
    offset: Any = 0.0,
) -> Observations:
    """Check and pack observations. A blank (NaN) value is no observation and is left out.

    A blank spread takes the default: √max(value, 1) for counts and trips, 10% for times.
    """
    n, labels = len(members), list(names)

    def column(values: Any, name: str) -> np.ndarray:
        array = np.asarray(np.nan if values is None else values, float)
        if array.shape not in ((), (n,)):
            raise InputError(f"{kind}: {name} has shape {array.shape}, but there are {n} of them")
        return np.broadcast_to(array, n)

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            listed = some_of((labels[i] for i in np.flatnonzero(faulty)), int(faulty.sum()))
            raise InputError(f"{kind} {cause}: {listed}")

    if is_traced((observed, spread)):
        raise InputError(f"{kind}: build outside jit and vmap, then change values with eqx.tree_at")
    if len(labels) != n:
        raise InputError(f"{kind}: {len(labels)} names for {n} observations")
    values, spreads = column(observed, "the array of values"), column(spread, "spread")
    refuse((values < 0) | np.isinf(values), "is negative or infinite")
    refuse((spreads <= 0) | np.isinf(spreads), "has a spread that is not positive and finite")
    kept = np.flatnonzero(~np.isnan(values))
    if not len(kept):
        raise InputError(f"no usable {kind}: every value is blank")
    is_time = source in ("cost", "pair_time")
    usual = np.maximum(0.1 * values, 1e-3) if is_time else np.sqrt(np.maximum(values, 1))
    groups = [np.fromiter(members[i], np.int64) for i in kept.tolist()]
    return Observations(
        observed=floats(values[kept]),
        spread=floats(np.where(np.isnan(spreads), usual, spreads)[kept]),
        ceiling=jax.device_put(column(ceiling, "ceiling")[kept] > 0),
        held_out=jax.device_put(column(held_out, "held_out")[kept] > 0),
        offset=floats(column(offset, "offset")[kept]),
        row=indices(np.repeat(np.arange(len(kept)), [len(group) for group in groups])),
        member=indices(np.concatenate(groups)),
        kind=kind,
        source=source,
        names=Labels(str(labels[i]) for i in kept),
    )


def observations_in(tree: Any) -> list[Observations]:
    """Every distinct set of observations inside an objective."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Observations))
    found = (x for x in leaves if isinstance(x, Observations))
    return list({(id(x.observed), id(x.held_out)): x for x in found}.values())
