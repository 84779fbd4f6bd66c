"""Problems that need no files: the paper's example, and generated cities."""

from typing import NamedTuple

import numpy as np

from irmjax.equilibrium.assign import assign
from irmjax.network.costs import Affine, rising_links
from irmjax.network.curves import BPR
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.problem.measurements import link_counts
from irmjax.problem.observations import Observations, observe
from irmjax.problem.problem import Problem, paper_objective
from irmjax.problem.sites import count_sites


class Case(NamedTuple):
    """An adjustment problem's inputs, and the truth behind them."""

    network: Network
    prior: Demand
    counts: Observations
    truth: Demand


def paper_example() -> Problem:
    """The three-node example of the paper's section 5. Its minimum is 0, at (1.5, 1.75)."""
    network = Network([1, 1, 2, 3], [2, 3, 3, 2], Affine())
    prior = Demand(network, [1, 1], [2, 3], [1.5, 1.75])
    counts = link_counts(network, [(1, 2), (1, 3)], [19 / 12, 20 / 12])
    return Problem(network, prior, paper_objective(prior, counts))


def city(
    size: int = 12, zones: int = 36, seed: int = 0, pairs: int | None = None
) -> tuple[Network, Demand]:
    """A congested size by size grid with an arterial every third street, and a gravity matrix.

    Times are in minutes and lengths in kilometres. Zones 1, 2, … join the grid by connectors.
    With `pairs`, only so many have trips: a sample in which busy ones are likelier, as in a survey.
    """
    rng = np.random.default_rng(seed)
    column, row = np.divmod(np.arange(size * size), size)
    place = np.stack([column, row], axis=1) + rng.uniform(-0.2, 0.2, (size * size, 2))
    north, east = np.flatnonzero(row < size - 1), np.flatnonzero(column < size - 1)
    a, b = np.concatenate([north, east]), np.concatenate([north + 1, east + size])
    arterial = np.concatenate([column[north], row[east]]) % 3 == 1
    length = np.linalg.norm(place[a] - place[b], axis=1)
    time = 60 * length / np.where(arterial, 60, 35) * rng.uniform(0.9, 1.1, len(a))
    capacity = np.where(arterial, 2400, 800) * rng.uniform(0.8, 1.2, len(a))

    served = rng.choice(size * size, zones, replace=zones > size * size)
    zone_ids, first_node = np.arange(1, zones + 1), 10 ** len(str(zones))
    start = np.concatenate([first_node + a, zone_ids])
    end = first_node + np.concatenate([b, served])

    def both_ways(streets: np.ndarray, connector: float) -> np.ndarray:
        return np.tile(np.concatenate([streets, np.full(zones, connector)]), 2)

    cost = BPR(
        both_ways(time, 0.5),
        both_ways(capacity, 1e4),
        both_ways(np.full(len(a), 0.15), 0),
        length=both_ways(length, 0.3),
    )
    points = np.concatenate([place[served] + 0.3, place])
    network = Network(
        np.concatenate([start, end]),
        np.concatenate([end, start]),
        cost,
        no_through=zone_ids,
        coordinates=dict(
            zip([*zone_ids, *(first_node + np.arange(size * size))], points, strict=True)
        ),
    )

    distance = np.abs(place[served, None] - place[served]).sum(axis=2)
    homes, jobs = rng.lognormal(0, 0.4, (2, zones))
    trips = homes[:, None] * jobs * np.exp(-distance / 6) * (1 - np.eye(zones))
    if pairs is not None and pairs < zones * (zones - 1):
        priority = trips / rng.uniform(size=trips.shape)
        threshold = np.partition(priority.ravel(), -pairs - 1)[-pairs - 1]
        trips = np.where(priority > threshold, np.maximum(trips, threshold), 0)
    # Fill a set share of the road space, so that any size is about as congested.
    trips *= 0.55 * 2 * (capacity @ length) / (trips * np.maximum(distance, 0.5)).sum()
    return network, Demand.from_matrix(network, trips, zone_ids)


def make_case(
    network: Network, truth: Demand, seed: int = 0, counted: float = 0.3, shared_errors: bool = True
) -> Case:
    """A noisy prior, and Poisson counts on a share of the links whose cost depends on flow.

    The prior's errors are lognormal, about 30% a cell: partly shared by origin, by destination
    and overall, or else independent. It returns the named tuple `(network, prior, counts, truth)`.
    """
    rng = np.random.default_rng(seed)
    if shared_errors:
        by_origin, by_destination = rng.normal(0, 0.15, (2, len(truth.zone_ids)))
        error = by_origin[np.asarray(truth.origin)] + by_destination[np.asarray(truth.destination)]
        error += rng.normal(-0.16, 0.2, truth.n_cells)
    else:
        error = rng.normal(0, 0.3, truth.n_cells)
    flow = np.asarray(assign(network, truth).flow)
    candidates = np.flatnonzero(rising_links(network.cost, flow) & (flow > 1))
    links = np.sort(rng.choice(candidates, max(1, round(counted * len(candidates))), replace=False))
    names = [f"{network.from_node[link]} → {network.to_node[link]}" for link in links]
    members = links[:, None].tolist()
    values = rng.poisson(flow[links])
    site = count_sites(network, members, values)
    counts = observe("count", "flow", network, members, values, names, site=site)
    return Case(network, truth.with_trips(np.asarray(truth.trips) * np.exp(error)), counts, truth)
