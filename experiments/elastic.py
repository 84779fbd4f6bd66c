"""Variable demand: its time beside that of fixed demand, and first-best tolls found from none."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np

import irmjax
from experiments.benchmark.yardstick import judge_flows
from experiments.common import CASES_HELP, Table, cases, configure, timed
from irmjax.network.costs import Surcharged
from irmjax.synthetic import Case


def curve(case: Case, steepness: float) -> tuple[Callable, float]:
    """Through the trips of the fixed demand, at their costs; and the mean of those costs."""
    cost, trips = irmjax.assign(case.network, case.truth).pair_time, case.truth.trips
    mean = float(cost @ trips / trips.sum())
    return lambda dearer: 2 * jax.nn.sigmoid(steepness * (cost - dearer) / mean), mean


def time_ratio(case: Case, steepness: float) -> tuple[float, int, float]:
    """With the rounds, and SciPy's gap for the trips that are made."""
    level = irmjax.Elastic(curve(case, steepness)[0])
    fixed = partial(irmjax.assign, case.network, case.truth)
    fixed(), fixed(equilibrium=level)
    solved, seconds = timed(partial(fixed, equilibrium=level), 7)
    made = case.truth.with_trips(solved.trips_made)
    gap = judge_flows(case.network, made, np.asarray(solved.flow))[0]
    return seconds / timed(fixed, 7)[1], int(solved.rounds), gap


def gain_missed(case: Case, steepness: float) -> tuple[float, int]:
    """By tolls on every link, as a share of the gain of the system optimum; and the assignments."""
    network, demand, (share, mean) = case.network, case.truth, curve(case, steepness)
    level = irmjax.Elastic(share)

    def charge(toll: jax.Array, network: irmjax.Network, demand: irmjax.Demand) -> tuple:
        return network.with_cost(Surcharged(network.cost, toll)), demand

    def lost_welfare(traffic: irmjax.Traffic) -> jax.Array:
        return -level.surplus(traffic).sum() - traffic.unknowns @ traffic.flow

    tolls = irmjax.Unknowns(np.zeros(network.n_links), charge, lower=0, spread=0.1 * mean)
    problem = irmjax.Problem(network, demand, lost_welfare, unknowns=tolls, equilibrium=level)
    result = irmjax.adjust(problem)
    best = irmjax.assign(network, demand, equilibrium=irmjax.Elastic(share, irmjax.SystemOptimum()))
    surplus = level.surplus(irmjax.Traffic(demand.trips, best.flow, best.cost, best.pair_time))
    most = surplus.sum() + best.trips_made @ best.pair_time - best.flow @ best.cost
    missed = (most + result.objective) / (most + result.history.objective[0])
    return float(missed), int(result.assignments)


def main() -> None:
    config = configure("elastic", __doc__, cases=CASES_HELP)
    header = "Network", "Steepness", "Time ÷ fixed demand's", "Rounds", "Gap judged"
    table = Table(config.out / "elastic.md", *header)
    for name, case in cases(config):
        for steepness in config.steepness:
            table.add(name, steepness, *time_ratio(case, steepness))
    table = Table(config.out / "first best.md", *header[:2], "Gain missed", "Assignments")
    for name, case in cases(SimpleNamespace(cases=config.cases, networks=config.tolled)):
        table.add(name, config.steepness[0], *gain_missed(case, config.steepness[0]))


if __name__ == "__main__":
    main()
