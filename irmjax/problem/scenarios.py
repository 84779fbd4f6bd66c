"""One network under several demands and costs, as the inputs of one problem."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from irmjax.errors import InputError, some_of
from irmjax.network.costs import LinkCost
from irmjax.network.demand import Demand
from irmjax.network.joined import JoinedNetwork, joined_demand, joined_network
from irmjax.network.labels import Labels
from irmjax.network.network import Network
from irmjax.numerics.arrays import indices, is_traced, replaced
from irmjax.numerics.order import Order, numbered
from irmjax.problem.observations import PER_OBSERVATION, Observations, members_of
from irmjax.problem.sites import connected
from irmjax.problem.traffic import Traffic


class _Observed(NamedTuple):
    """Observations of one scenario, or of the sum over several, which are given by number."""

    scenarios: tuple[int, ...]
    seen: Observations


class Scenarios:
    """One network under several demands and costs, such as the periods of a day.

    Give its `network` and `demand` to `Problem`, `assign` or `Logit`, as you would any others. Their
    arrays hold the first scenario's links or cells, then the second's, and so on, so
    `reshape(len(names), -1)` gives a row for each scenario. Build it outside `jit`.

    Args:
        demands: a matrix for each scenario, by name.
        costs: a cost function for any scenario that does not have the network's own.

    Attributes:
        names: of the scenarios, in the order given.
        network: every link, once for each scenario.
        demand: every cell that any of the matrices has, once for each scenario.
    """

    def __init__(
        self,
        network: Network,
        demands: Mapping[Any, Demand],
        costs: Mapping[Any, LinkCost] | None = None,
    ) -> None:
        _check(network, demands, costs := costs or {})
        self.names, self._given = tuple(demands), [*demands.values()]
        self._numbers(tuple(costs))
        self.network = joined_network(
            network, {str(x): costs.get(x, network.cost) for x in demands}
        )
        single, self._cells = _union(network, list(demands.values()))
        trips = np.zeros((len(demands), single.n_cells))
        for row, cells, demand in zip(trips, self._cells, demands.values(), strict=True):
            row[cells] = demand.trips
        self.demand = joined_demand(single, trips, self.network.index)

    def __repr__(self) -> str:
        return f"Scenarios({some_of(map(repr, self.names), len(self.names))})"

    def observations(self, given: Mapping[Any, Any]) -> list[Observations]:
        """One set of each kind, for `Problem`. A site is one site in all scenarios.

        Args:
            given: for a scenario's name, its observations or a list of them, as built on the plain
                network and on its own matrix. Under a tuple of names, flows are sums over those.
        """
        if not isinstance(given, Mapping):
            raise InputError("give the observations as a dict, by the names of the scenarios")
        by_kind = defaultdict(list)
        for key in sorted(given, key=self._numbers):
            for seen in given[key] if isinstance(given[key], Sequence) else [given[key]]:
                self._check_part(part := _Observed(self._numbers(key), seen))
                by_kind[seen.kind].append(part)
        return [*map(self._merged, by_kind.values())]

    def traffic(self, solved: Any) -> dict[Any, Traffic]:
        """Each scenario's part of a result, or of the `Traffic` that an objective sees.

        Its cells are those of the scenario's own matrix. An equilibrium gives the scenarios' trips.
        """
        solved = getattr(solved, "result", None) or getattr(solved, "best", solved)
        rows = {"demand": self.demand.trips.reshape(len(self.names), -1)}
        rows |= self.network.index.split(solved)
        found = {}
        for k, (name, cells) in enumerate(zip(self.names, self._cells, strict=True)):
            own: dict[str, Any] = {field: values[k] for field, values in rows.items()}
            own |= {field: own[field][..., cells] for field in ("demand", "pair_time")}
            found[name] = Traffic(**own, unknowns=getattr(solved, "unknowns", None))
        return found

    def cell_places(self, k: int) -> np.ndarray:
        """Where the cells of the matrix of scenario number `k` lie in `demand`."""
        return k * self.demand.single.n_cells + self._cells[k]

    def _numbers(self, key: Any) -> tuple[int, ...]:
        names = key if isinstance(key, tuple) and key not in self.names else (key,)
        if unknown := [name for name in names if name not in self.names]:
            listed = some_of(map(repr, self.names), len(self.names))
            raise InputError(f"the scenario {unknown[0]!r} is unknown; the scenarios are {listed}")
        return tuple(sorted({self.names.index(name) for name in names}))

    def _check_part(self, part: _Observed) -> None:
        seen = part.seen
        if not isinstance(seen, Observations) or seen.scenarios:
            raise InputError(f"give observations as built on the plain network, not {seen!r:.60}")
        if seen.route_sums:
            raise InputError(f"{seen.kind}s take one period at a time")
        if len(part.scenarios) > 1 and seen.source != "flow":
            raise InputError(f"a {seen.kind} belongs to one scenario: only flows can be sums")
        seen.check_built_on(self.network.single, self._given[part.scenarios[0]])

    def _places(self, seen: Observations, k: int) -> np.ndarray:
        if seen.source in ("demand", "pair_time"):
            return self.cell_places(k)
        return self.network.index.flow_places[k]

    def _merged(self, parts: list[_Observed]) -> Observations:
        sets, first_row = [seen for _, seen in parts], 0
        n_links = self.network.single.n_links
        row, member, link, position, covers, names = [], [], [], [], [], list[str]()
        for scenarios, seen in parts:
            for k in scenarios:
                row.append(first_row + np.asarray(seen.row))
                member.append(self._places(seen, k)[np.asarray(seen.member)])
                link.append(
                    np.where(np.asarray(seen.link) < 0, -1, k * n_links + np.asarray(seen.link))
                )
            position.append(first_row + np.asarray(seen.order.position))
            covers += [np.isin(range(len(self.names)), scenarios)] * len(position[-1])
            names += map(seen.name, range(len(position[-1])))
            first_row += len(position[-1])

        order, rows, members = map(np.hstack, (position, row, member))
        samples = [(k, x) for k, seen in enumerate(sets) for x in np.asarray(seen.sample).flat]
        on_cells = sets[0].source in ("demand", "pair_time")
        among = self.demand.order if on_cells else self.network.flow_order
        stack = jnp.hstack if is_traced(sets) else np.hstack
        return replaced(
            sets[0],
            **{
                x: jax.device_put(stack([getattr(seen, x) for seen in sets]))
                for x in PER_OBSERVATION
            },
            site=indices(_common_sites(self.network.single, sets, order)),
            covers=jax.device_put(np.array(covers)),
            place=indices(numbered([tuple(sorted(x)) for s in sets for x in members_of(s)], order)),
            row=indices(rows),
            member=indices(members),
            link=indices(np.hstack(link)),
            order=Order.of(order),
            member_order=Order.by(np.argsort(order)[rows], np.asarray(among.rank)[members]),
            names=Labels(names),
            sample=None if sets[0].sample is None else indices(numbered(samples, order)),
            layout=next((seen.layout for seen in sets if seen.layout), None),
            places_key=None,
            scenarios=self.network.index.names,
        )


def _check(network: Any, demands: Any, costs: Mapping[Any, LinkCost]) -> None:
    if not isinstance(network, Network) or isinstance(network, JoinedNetwork):
        raise InputError("Scenarios needs a plain Network first")
    matrices = list(demands.values()) if isinstance(demands, Mapping) else []
    if not matrices or any(type(x) is not Demand for x in matrices):
        raise InputError("Scenarios needs a dict from the scenarios' names to Demands")
    if is_traced((network, matrices, list(costs.values()))):
        raise InputError(
            "build Scenarios outside jit, vmap and grad: there, change its demand with with_trips "
            "and its network with with_cost"
        )
    for name, cost in costs.items():
        try:
            network.with_cost(cost).check_cost()
        except InputError as error:
            raise InputError(f"scenario {name!r}: {error}") from error


def _union(network: Network, demands: list[Demand]) -> tuple[Demand, list[np.ndarray]]:
    """A demand with every cell that any of these has, and where the cells of each lie in it."""
    number: dict[tuple, int] = {}
    places = []
    for demand in demands:
        kinds: Any = demand.class_ids or [None] * demand.n_cells
        cells = zip(demand.origin_ids, demand.destination_ids, kinds, strict=True)
        places.append(np.array([number.setdefault(cell, len(number)) for cell in cells]))
    origin, destination, kinds = zip(*number, strict=True)
    classes, none = kinds if demands[0].class_names else None, np.zeros(len(number))
    return Demand(network, origin, destination, none, classes=classes, keep_unassigned=True), places


def _common_sites(network: Network, sets: list[Observations], order: np.ndarray) -> np.ndarray:
    """Sites of different scenarios are one if they have a road or a junction in common."""
    together: dict[Hashable, list[int]] = defaultdict(list)
    listed = (labels for k, seen in enumerate(sets) for labels in _site_labels(network, seen, k))
    for at, labels in enumerate(listed):
        for label in labels:
            together[label].append(at)
    pairs = [(group[0], at) for group in together.values() for at in group]
    return numbered(connected(pairs, len(order)).tolist(), order)


def _site_labels(network: Network, seen: Observations, k: int) -> Iterator[list[Hashable]]:
    turns, n_links = network.turns, network.n_links

    def place(member: int) -> Hashable:
        way = member if member < n_links else (member - n_links) % (n_links + len(turns))
        if way >= n_links:
            return "junction", turns[way - n_links][1]
        return frozenset((network.from_node[way], network.to_node[way]))

    for at, (site, members) in enumerate(zip(seen.site.tolist(), members_of(seen), strict=True)):
        by_place = seen.kind in ("count", "turn count")
        yield [(k, site), *(map(place, members) if by_place else [seen.name(at)])]
