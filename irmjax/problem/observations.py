"""Measurements, each a sum of link flows, link costs, trips, pair times or route flows."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import compress
from types import ModuleType
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from irmjax.equilibrium.assign import assign
from irmjax.errors import InputError, some_of
from irmjax.network.demand import Demand
from irmjax.network.labels import Labels, key_of
from irmjax.network.network import Network
from irmjax.network.route_sums import RouteSums
from irmjax.numerics.arrays import floats, indices, is_traced, ratio, replaced
from irmjax.numerics.order import Order, numbered
from irmjax.problem.sites import joined_by_labels
from irmjax.problem.traffic import Traffic, traffic_at

Values = Float[Array, " observations"]
Key = Int[np.ndarray, ""]
COUNT_KINDS = "count", "turn count"
PER_OBSERVATION = (
    "observed",
    "spread",
    "usual_spread",
    "ceiling",
    "held_out",
    "offset",
    "vehicles",
    "blank",
    "label",
)
# What rounding leaves on a road that nobody uses must not pass for its traffic.
_NO_TRIPS = 1e-9
Source = Literal["flow", "demand", "cost", "pair_time", "routes"]


class Observations(eqx.Module):
    """Observed values of one kind. Build them with `link_counts` and its siblings.

    Attributes:
        observed, spread: the value and its standard deviation.
        ceiling: true where only exceeding the value is a misfit.
        held_out: true where the value is kept for validation and never fitted.
        blank: true where it is held out only because it has no value now.
        site: a number shared by observations that are held out together.
        label: a number for the site's label, the same in sets of any kind; zero if it has none.
        member: positions in the `source`. For flows those are the links', and then any split's.
        vehicles: a number shared by the counts that are of the same classes.
        link: each member's link; -1 for a turn.
        names: without the scenario.
        layout: the key of the network's, if the members lie in its split.
        places_key: of the links or cells that they were built on, if it is known.
        scenarios: the names of those among whose links or cells the members lie, if any.
        covers: with scenarios, those that each observation is of. A sum is of several.
        place: with scenarios, a number shared by those that measure the same thing in each.
        sample: a number shared by those with one unknown sampling rate; -1 for a complete count.
        route_sums: for passages and interviews, what an assignment is to work out.
    """

    observed: Values
    spread: Values
    ceiling: Bool[Array, " observations"]
    held_out: Bool[Array, " observations"]
    blank: Bool[Array, " observations"]
    site: Int[Array, " observations"]
    label: Int[Array, " observations"]
    offset: Values
    vehicles: Int[Array, " observations"]
    row: Int[Array, " members"]
    member: Int[Array, " members"]
    link: Int[Array, " members"]
    order: Order
    member_order: Order
    usual_spread: Values  # the default for `observed`; NaN where a spread was given
    kind: str = eqx.field(static=True)
    source: Source = eqx.field(static=True)
    names: Labels | None = eqx.field(static=True)
    layout: str | None = eqx.field(default=None, static=True)
    places_key: Key | None = None  # an array, so that other places compile nothing
    scenarios: tuple[str, ...] = eqx.field(default=(), static=True)
    covers: Bool[Array, "observations scenarios"] | None = None
    place: Int[Array, " observations"] | None = None
    sample: Int[Array, " observations"] | None = None
    route_sums: RouteSums | None = None

    def check_built_on(self, network: Network, demand: Demand) -> None:
        layout, on_cells = network.layout, self.source in ("demand", "pair_time")
        is_split = self.source in ("flow", "routes") and (self.layout or network.class_names)
        keys = self.places_key, _places_key(demand if on_cells else network, self.member)
        if is_split and self.layout != (layout and layout.key):
            other = "other classes or turns than the network has"
        elif all(x is not None and not is_traced(x) for x in keys) and keys[0] != keys[1]:
            other = f"other {'cells' if on_cells else 'links'}, or for these in another order"
        else:
            return
        raise InputError(f"the {self.kind}s were built for {other}: build them again")

    def modelled(self, traffic: Traffic) -> Values:
        """What this traffic gives for each observation."""
        totals = self.totals_in(traffic)
        return self.offset + (totals if self.sample is None else self._rates(totals) * totals)

    def totals_at(self, network: Network, demand: Demand, equilibrium: Any = None) -> Values:
        """What they would be at this matrix's equilibrium, were no sample taken."""
        self.check_built_on(network, demand)
        solved = assign(with_route_sums_of(network, self), demand, equilibrium=equilibrium)
        return self.offset + self.totals_in(traffic_at(demand.trips, solved))

    def rates(self, traffic: Traffic) -> Values:
        """Each observation's sampling rate: what its sample holds, over what this traffic gives.

        A sample's held-out observations are used only if it has no others.
        """
        return (
            jnp.ones_like(self.observed)
            if self.sample is None
            else self._rates(self.totals_in(traffic))
        )

    def _rates(self, totals: Values) -> Values:
        sample = jnp.asarray(self.sample)

        def in_sample(values: Array) -> Values:
            return self.order.pick(self.order.totals(values, sample, len(sample)), sample)

        used = jnp.where(in_sample(1.0 * ~self.held_out) > 0, ~self.held_out, ~self.blank)
        weight = used * self.poisson_weight
        weight = ratio(weight, in_sample(weight))
        rate = in_sample(weight * self.observed) / (in_sample(weight * totals) + _NO_TRIPS)
        return jnp.where(sample < 0, 1, rate)

    @property
    def poisson_weight(self) -> Values:
        """The number of events that each unit of a value stands for, as its spread says."""
        return jnp.maximum(self.observed, 1) / self.spread**2

    def totals_in(self, traffic: Traffic) -> Values:
        if self.route_sums is not None:
            if self.route_sums.key not in (sums := traffic.route_sums or {}):
                raise InputError(
                    f"this traffic was assigned without these {self.kind}s: use the network of a "
                    "Problem whose objective has them in a term such as LeastSquares or Poisson"
                )
            return self.order.unsort(sums[self.route_sums.key])
        if self.source == "demand" and traffic.trips_made is not None:
            return self.totals(traffic.trips_made)
        return self.totals(getattr(traffic, "flows" if self.source == "flow" else self.source))

    def totals(self, values: Array | np.ndarray) -> Values:
        """Each observation's sum over its members' entries of `values`."""
        member, row = map(self.member_order.sort, (self.member, self.row))
        return jax.ops.segment_sum(values[member], row, self.observed.shape[-1])

    def on_one_link(self) -> Bool[Array, " observations"]:
        """Which observations are a count of one link alone, and not just a ceiling on it."""
        first = jax.ops.segment_min(self.link, self.row, self.observed.shape[-1])
        last = jax.ops.segment_max(self.link, self.row, self.observed.shape[-1])
        return (first == last) & (first >= 0) & ~self.ceiling & (self.source == "flow")

    def fitted(self, traffic: Traffic) -> Values:
        """Modelled values, except the observed one where there is nothing to fit."""
        modelled = self.modelled(traffic)
        excused = self.held_out | (self.ceiling & (modelled <= self.observed))
        return jnp.where(excused, self.observed, modelled)

    def residuals(self, traffic: Traffic) -> Values:
        """Misfits in spreads."""
        return (self.fitted(traffic) - self.observed) / self.spread

    def with_values(self, observed: Any, spread: Any = None) -> "Observations":
        """The same observations with other values. Works under `jit`, `vmap` and `grad`.

        Default spreads follow the new values, and given ones stay unless `spread` replaces them.
        A blank (NaN) value is not fitted, until a later call gives it one.
        """
        values, usual = floats(observed), self.usual_spread
        spreads = floats(np.nan if spread is None else spread)
        for name, shape in ("values", values.shape), ("spreads", spreads.shape or usual.shape):
            if shape != usual.shape:
                raise InputError(f"{self.kind}: the {name} have shape {shape}, not {usual.shape}")
        if not is_traced((values, spreads)):
            _check(self.kind, self.name, np.asarray(values), np.broadcast_to(spreads, usual.shape))
        blank, follows = jnp.isnan(values), ~jnp.isnan(usual)
        values, reserved = jnp.where(blank, 0, values), self.held_out & ~self.blank
        renewed = _usual_spread(self.source, values, jnp)
        kept = jnp.where(
            follows, renewed * (self.spread / jnp.where(follows, usual, 1)), self.spread
        )
        return replaced(
            self,
            observed=values,
            spread=jnp.where(jnp.isnan(spreads), kept, spreads),
            usual_spread=jnp.where(follows & jnp.isnan(spreads), renewed, jnp.nan),
            held_out=reserved | blank,
            blank=blank & ~reserved,
        )

    def hold_out(self, fraction: float, seed: int = 0) -> "Observations":
        """Also hold out a random share of the observations that are fitted now, by whole sites."""
        held, site = np.asarray(self.held_out), np.asarray(self.site)
        chosen = np.zeros(len(held), bool)
        wanted, size = _number_to_hold(fraction, int((~held).sum())), np.bincount(site, ~held)
        drawn = np.random.default_rng(seed).permutation(np.flatnonzero(size))
        for k, number in enumerate(drawn[:-1]):  # the last is always fitted
            if size[number] <= wanted or (wanted and not k):
                chosen[site == number], wanted = True, wanted - size[number]
        return self.holding_out(chosen)

    def holding_out(self, chosen: np.ndarray) -> "Observations":
        """With these held out too, whatever values they are given later."""
        held, blank = np.asarray(self.held_out) | chosen, np.asarray(self.blank) & ~chosen
        return replaced(self, held_out=jax.device_put(held), blank=jax.device_put(blank))

    def held_out_among(self, listed: np.ndarray, fraction: float, seed: int) -> "Observations":
        """Hold out single observations, drawn as they are `listed`, as older checkpoints did."""
        held = np.array(self.held_out)
        fitted = listed[~held[listed]]
        size = _number_to_hold(fraction, len(fitted))
        held[np.random.default_rng(seed).choice(fitted, size, replace=False)] = True
        return replaced(self, held_out=jax.device_put(held))

    def name(self, at: int) -> str:
        """With its scenarios, if there are any."""
        own = f"{self.kind} {at + 1}" if self.names is None else str(self.names[at])
        if not self.scenarios:
            return own
        return f"{own} in {' + '.join(compress(self.scenarios, np.asarray(self.covers)[at]))}"


def _number_to_hold(fraction: float, fitted: int) -> int:
    if not 0 <= fraction < 1:
        raise InputError(f"the share to hold out is {fraction}: it must be in [0, 1)")
    return min(round(fraction * fitted), max(fitted - 1, 0))


def observe(
    kind: str,
    source: Source,
    among: Network | Demand | None,
    members: Sequence[Iterable[int]],
    observed: Any,
    names: Iterable[Any],
    *,
    spread: Any = None,
    ceiling: Any = False,
    held_out: Any = False,
    offset: Any = 0.0,
    site: np.ndarray | None = None,
    site_labels: Sequence[Any] | None = None,
    sample: Sequence[Hashable] | None = None,
) -> Observations:
    """Check and pack observations of the links or cells of `among`, or of members in canonical order.

    A blank (NaN) value is no observation and is left out. A blank spread takes the default.
    Without `site` numbers, each observation is a site of its own. Those with one `sample` label
    other than None share an unknown rate.
    """
    n, labels = len(members), list(names)
    if is_traced((observed, spread)):
        flags = {"ceiling": ceiling, "held_out": held_out, "offset": offset, "site": site}
        flags |= {"site_labels": site_labels, "sample": sample}
        blank = observe(kind, source, among, members, 1.0, labels, **flags)
        return blank.with_values(observed, spread)

    def column(values: Any, name: str) -> np.ndarray:
        array = np.asarray(np.nan if values is None else values, float)
        if array.shape not in ((), (n,)):
            raise InputError(f"{kind}: {name} has shape {array.shape}, but there are {n} of them")
        return np.broadcast_to(array, n)

    if len(labels) != n:
        raise InputError(f"{kind}: {len(labels)} names for {n} observations")
    values, spreads = column(observed, "the array of values"), column(spread, "spread")
    _check(kind, labels.__getitem__, values, spreads)
    kept = np.flatnonzero(~np.isnan(values))
    if not len(kept):
        raise InputError(f"no usable {kind}: every value is blank")
    usual = np.where(np.isnan(spreads), _usual_spread(source, values, np), np.nan)
    columns = {
        "observed": values[kept],
        "spread": np.where(np.isnan(spreads), usual, spreads)[kept],
        "ceiling": column(ceiling, "ceiling")[kept] > 0,
        "held_out": column(held_out, "held_out")[kept] > 0,
        "offset": column(offset, "offset")[kept],
    }
    groups = [np.fromiter(members[i], np.int64) for i in kept.tolist()]
    row, member = np.repeat(np.arange(len(kept)), list(map(len, groups))), np.concatenate(groups)
    order: Any = among and getattr(among, "flow_order" if source == "flow" else "order")
    rank = np.arange(member.max(initial=0) + 1) if order is None else np.asarray(order.rank)
    keys = [
        (sorted(rank[g].tolist()), *rest)
        for g, *rest in zip(groups, *columns.values(), strict=True)
    ]
    position = sorted(range(len(kept)), key=keys.__getitem__)
    # Sites are numbered in canonical order too, so that the same ones are drawn.
    listed = (kept if site is None else site[kept]).tolist()
    samples = [None if sample is None else sample[i] for i in kept.tolist()]
    is_sampled = np.array([label is not None for label in samples])
    sampled = np.where(is_sampled, numbered(samples, position), -1)
    return Observations(
        **jax.device_put(columns),
        blank=jax.device_put(np.zeros(len(kept), bool)),
        site=indices(numbered(listed, position)),
        label=jax.device_put(np.array([*map(_label_number, site_labels or [None] * n)])[kept]),
        vehicles=indices(np.zeros(len(kept))),
        row=indices(row),
        member=indices(member),
        link=indices(member),
        order=Order.of(position),
        member_order=Order.by(np.argsort(position)[row], rank[member]),
        usual_spread=floats(usual[kept]),
        kind=kind,
        source=source,
        names=Labels(str(labels[i]) for i in kept),
        places_key=None if among is None else _places_key(among, member),
        sample=indices(sampled) if is_sampled.any() else None,
    )


def _places_key(among: Network | Demand, member: Any) -> Key | None:
    """Equal wherever the members are the same links, or lie among the same cells."""
    if is_traced(member) or (isinstance(among, Demand) and is_traced(among.origin)):
        return None
    if isinstance(among, Demand):
        cells = jax.tree.leaves([among.origin, among.destination, among.vehicle_class])
        key = key_of(among.zone_ids, *map(np.asarray, cells))
    else:
        way, n_links = np.asarray(member), among.n_links
        if among.layout is not None:
            way = np.where(way < n_links, way, (way - n_links) % among.layout.allowed.shape[1])
        key = key_of(*(ends.at(way[way < n_links]) for ends in (among.from_node, among.to_node)))
    return np.array(int(key, 16))


def _label_number(label: Any) -> int:
    if label is None or label != label:
        return 0
    return 1 + int.from_bytes(hashlib.sha256(str(label).encode()).digest()[:7])


def with_common_sites(sets: Sequence[Observations]) -> list[Observations]:
    """With their sites numbered as one series, in which a label joins sites of any kinds."""
    if not sets:
        return []
    firsts = np.cumsum([0, *(np.max(np.asarray(seen.site), initial=-1) + 1 for seen in sets)])
    own = np.concatenate(
        [first + np.asarray(x.site) for first, x in zip(firsts, sets, strict=False)]
    )
    site = joined_by_labels(own, np.concatenate([seen.label for seen in sets]))
    parts = np.split(site, np.cumsum([len(seen.site) for seen in sets])[:-1])
    return [replaced(seen, site=part) for seen, part in zip(sets, parts, strict=True)]


def with_whole_labels(before: list[Observations], after: list[Observations]) -> list[Observations]:
    """`after`, with all observations of any kind held out whose label has been drawn since `before`."""
    pairs = zip(before, after, strict=True)
    drawn = [np.asarray(new.label)[np.greater(new.held_out, old.held_out)] for old, new in pairs]
    labels = np.setdiff1d(np.concatenate([np.zeros(0, int), *drawn]), 0)
    return [seen.holding_out(np.isin(seen.label, labels)) for seen in after]


def _usual_spread(source: Source, values: Any, module: ModuleType) -> Any:
    """√max(value, 1) for counts and trips, 10% for times; by NumPy or by JAX."""
    if source in ("cost", "pair_time"):
        return module.maximum(0.1 * values, 1e-3)
    return module.sqrt(module.maximum(values, 1))


def _check(kind: str, name: Callable[[int], Any], values: np.ndarray, spreads: np.ndarray) -> None:
    faults = {
        "is negative or infinite": (values < 0) | np.isinf(values),
        "has a spread that is not positive and finite": (spreads <= 0) | np.isinf(spreads),
    }
    for cause, faulty in faults.items():
        if at := np.flatnonzero(faulty).tolist():
            raise InputError(f"{kind} {cause}: {some_of(map(name, at), len(at))}")


def members_of(seen: Observations) -> list[list[int]]:
    members: list[list[int]] = [[] for _ in range(len(seen.observed))]
    for row, member in zip(seen.row.tolist(), seen.member.tolist(), strict=True):
        members[row].append(member)
    return members


def observations_in(tree: Any) -> list[Observations]:
    """Every distinct set of observations inside an objective."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Observations))
    found = (x for x in leaves if isinstance(x, Observations))
    return list({(id(x.observed), id(x.held_out)): x for x in found}.values())


def with_route_sums_of(network: Network, tree: Any) -> Network:
    """The network, whose assignments then give what the observations in this tree read."""
    needed = {x.route_sums.key: x.route_sums for x in observations_in(tree) if x.route_sums}
    if not (needed or network.route_sums):
        return network
    return replaced(network, route_sums=tuple(needed[key] for key in sorted(needed)))
