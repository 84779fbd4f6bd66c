"""Classes and turns: what they cost to assign, and what their counts tell of a known matrix."""

from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

import irmjax
from experiments.common import CASES_HELP, Table, cases, configure, rmse, timed
from irmjax import Demand, Network, Turn, VehicleClass
from irmjax.equilibrium.assign import fitted_room
from irmjax.network.costs import link_costs, rising_links

_SHARES = {"car": 0.6, "van": 0.15, "truck": 0.08}
_BARRED_SHARE = 0.04
# The logit scale times the mean trip's cost.
_SHARPNESS = 20.0
_METHOD = irmjax.IRM(irmjax.Reduced(subsidy=0, restarts=0), objective_tolerance=1e-2)


def three_classes(
    network: Network, total: Demand, seed: int
) -> tuple[Network, Demand, list[VehicleClass]]:
    """Vans and trucks weigh distance by 0.2 and 0.6 of the mean pace. Trucks are barred from some roads."""
    rng, empty = np.random.default_rng(seed), np.zeros(network.n_links)
    pace = float(link_costs(network.cost, empty).sum() / network.length.sum())
    roads = np.flatnonzero(rising_links(network.cost, empty))
    barred = rng.choice(roads, round(_BARRED_SHARE * network.n_links), replace=False)
    classes = [
        VehicleClass("car"),
        VehicleClass("van", 1.3, distance_factor=0.2 * pace),
        VehicleClass("truck", 2.5, None, 0.6 * pace, barred=[network.link_ids[x] for x in barred]),
    ]
    matrices = {
        name: total.with_trips(share * total.trips * rng.lognormal(0, 0.2, total.n_cells))
        for name, share in _SHARES.items()
    }
    classed = network.with_classes(classes)
    return classed, Demand.of_classes(classed, matrices, keep_unassigned=True), classes


def every_turn(network: Network, total: Demand, seed: int) -> tuple[Network, Demand]:
    """Each turn is free, or costs a fifth or two fifths of the mean link. U-turns are banned."""
    rng, expanded = np.random.default_rng(seed), network.with_turns(junctions=network.node_ids)
    unit = 0.2 * float(link_costs(network.cost, np.zeros(network.n_links)).mean())
    rules = [Turn(turn, unit * rng.integers(3)) for turn in dict.fromkeys(expanded.turns)]
    turned = expanded.with_turns(rules, u_turns=False)
    return turned, total.on(turned)


def costs(config: SimpleNamespace) -> None:
    header = "Network", "Plain, s", "Three classes ÷ plain", "Every turn ÷ plain", "Largest gap"
    table = Table(config.out / "freight_cost.md", *header)
    for name, (network, _, _, total) in cases(config):
        inputs = [(network, total), three_classes(network, total, config.seed)[:2]]
        inputs.append(every_turn(network, total, config.seed))
        solves = [_compiled(*x) for x in inputs]
        # In turn, so that a change of the machine's speed meets all alike.
        rounds = [[timed(solve) for solve in solves] for _ in range(config.repeats)]
        plain, *others = np.median([[seconds for _, seconds in one] for one in rounds], axis=0)
        gap = max(float(solved.relative_gap) for solved, _ in rounds[0])
        table.add(name, float(plain), *(float(x / plain) for x in others), gap)


def _compiled(network: Network, demand: Demand) -> Callable[[], irmjax.Equilibrium]:
    demand = fitted_room(demand, irmjax.assign(network, demand))
    return partial(irmjax.assign, network, demand, gap=1e-9)


def _spoiled(truth: Demand, rng: np.random.Generator) -> Demand:
    """With lognormal errors by class (15%), origin and destination (15%), and cell (20%)."""
    origin, destination = map(np.asarray, truth.trip_ends())
    by_origin, by_destination, by_class = rng.normal(0, 0.15, (3, truth.n_trip_ends))
    error = (
        by_origin[origin] + by_destination[destination] + by_class[origin // len(truth.zone_ids)]
    )
    return truth.with_trips(truth.trips * np.exp(error + rng.normal(0, 0.2, truth.n_cells)))


def _counted(build: Callable[..., Any], solved: Any, size: int, rng: np.random.Generator) -> Any:
    blank = build(np.zeros(size))
    return build(rng.poisson(np.asarray(blank.modelled(solved))))


def _errors(
    network: Network, truth: Demand, surveys: list[tuple], cells: Any, config: SimpleNamespace
) -> Iterator[float]:
    """For each way to count, the error in these cells as a share of the prior's."""
    solved, level, cells = irmjax.assign(network, truth), None, np.asarray(cells)
    if config.way == "logit":
        mean_cost = np.average(solved.pair_time, weights=truth.trips)
        level = irmjax.Logit(network, truth, _SHARPNESS / mean_cost)
        solved = irmjax.assign(network, truth, equilibrium=level)
    for build, size in surveys:
        shares = []
        for rng in map(np.random.default_rng, range(config.draws)):
            prior, counts = _spoiled(truth, rng), _counted(build, solved, size, rng)
            if config.way == "estimate":
                found: Any = irmjax.estimate(
                    irmjax.Problem(network, prior, counts), equilibrium="wardrop"
                )
            else:
                objective = irmjax.LeastSquares(counts) + irmjax.CorrelatedPrior(prior)
                problem = irmjax.Problem(network, prior, objective, equilibrium=level)
                found = irmjax.adjust(problem, _METHOD)
            after, before = (rmse((x - truth.trips)[cells]) for x in (found.demand, prior.trips))
            shares.append(after / before)
        yield float(np.mean(shares))


def at_junctions(network: Network, total: Demand, config: SimpleNamespace) -> Iterator[float]:
    """Counts of the links at some junctions, against counts of their turns."""
    nodes, degree = np.unique(np.array(network.to_node), return_counts=True)
    crossable = {via for _, via, _ in network.with_turns(junctions=nodes).turns}
    large = [node for node in nodes[degree >= 3].tolist() if node in crossable]
    size = round(config.counted * len(large))
    chosen = np.random.default_rng(config.seed).choice(large, size, replace=False)
    network = network.with_turns(junctions=chosen)
    turns = [turn for turn in dict.fromkeys(network.turns) if turn[0] != turn[2]]
    links = list(dict.fromkeys(link for turn in turns for link in (turn[:2], turn[1:])))
    surveys: list[tuple] = [(partial(irmjax.link_counts, network, links), len(links))]
    surveys.append((partial(irmjax.turn_counts, network, turns), len(turns)))
    return _errors(network, total.on(network), surveys, np.ones(total.n_cells, bool), config)


def by_class(network: Network, total: Demand, config: SimpleNamespace) -> Iterator[float]:
    """Counts of all vehicles on some links, against counts of each class there."""
    network, truth, _ = three_classes(network, total, config.seed)
    roads = np.flatnonzero(rising_links(network.cost, np.zeros(network.n_links)))
    size = round(config.counted * len(roads))
    chosen = np.random.default_rng(config.seed).choice(roads, size, replace=False)
    links, names = [network.link_ids[link] for link in chosen], network.class_names
    each = partial(irmjax.link_counts, network, links * 3, classes=np.repeat(names, size))
    surveys: list[tuple] = [(partial(irmjax.link_counts, network, links), size), (each, 3 * size)]
    return _errors(network, truth, surveys, truth.in_class("truck"), config)


def worth(config: SimpleNamespace) -> None:
    header = (
        "Network",
        "Way",
        "Link counts",
        "Turn counts",
        "Trucks, from totals",
        "from classified counts",
    )
    table = Table(config.out / "freight_counts.md", *header)
    for name, (network, _, _, total) in cases(config):
        for way in config.ways:
            inputs = network, total, SimpleNamespace(**vars(config), way=way)
            table.add(name, way, *at_junctions(*inputs), *by_class(*inputs))


def main() -> None:
    config = configure("freight", __doc__, cases=CASES_HELP)
    costs(SimpleNamespace(**vars(config), networks=config.timed))
    worth(SimpleNamespace(**vars(config), networks=config.estimated))


if __name__ == "__main__":
    main()
