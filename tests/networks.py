"""Small networks, and an equilibrium solver that shares nothing with irmjax."""

import functools

import numpy as np

import irmjax

TAIL = [1, 1, 4, 4, 5, 5, 6, 6, 7, 7, 8, 9, 9, 10, 11, 11, 12, 12, 13]
HEAD = [5, 12, 5, 9, 6, 9, 7, 10, 8, 11, 2, 10, 13, 11, 2, 3, 6, 8, 3]
TIME = np.array([7, 9, 9, 12, 3, 9, 5, 13, 5, 9, 9, 10, 9, 6, 9, 8, 7, 14, 11.0])
ORIGIN, DESTINATION = [1, 1, 4, 4], [2, 3, 2, 3]
TRIPS = np.array([1200.0, 2400, 1800, 600])
COUNTED = np.array([0, 3, 6, 10, 13, 18])


def capacities(seed):
    return np.random.default_rng(seed).uniform(900, 2200, len(TAIL))


@functools.cache
def nguyen_dupuis(seed=0):
    """The network, a prior 20% off, and noisy counts of the truth."""
    rng = np.random.default_rng(seed)
    network = irmjax.Network(TAIL, HEAD, irmjax.BPR(TIME, capacities(seed), toll=np.zeros(19)))
    prior = irmjax.Demand(network, ORIGIN, DESTINATION, TRIPS * rng.uniform(0.8, 1.2, 4))
    flow = Oracle(seed).solve(TRIPS)[0]
    return network, prior, irmjax.link_counts(network, COUNTED + 1, rng.poisson(flow[COUNTED]))


def braess(toll=0.0):
    cost = irmjax.Affine(np.array([0, 50, 50, 10 + toll, 0]), [10, 1, 1, 1, 10])
    network = irmjax.Network("ssaab", "abtbt", cost)
    return network, irmjax.Demand(network, "s", "t", [6])


def random_network(seed, n_nodes=7):
    """A ring with random chords, and a problem on it."""
    rng = np.random.default_rng(seed)
    ring = np.arange(n_nodes)
    chords = (ring + rng.integers(2, n_nodes, n_nodes)) % n_nodes
    cost = irmjax.BPR(rng.uniform(1, 5, 2 * n_nodes), rng.uniform(50, 150, 2 * n_nodes))
    network = irmjax.Network(np.tile(ring, 2), np.concatenate([(ring + 1) % n_nodes, chords]), cost)
    ends = (ring[:4] + rng.integers(2, n_nodes, 4)) % n_nodes
    prior = irmjax.Demand(network, ring[:4], ends, rng.uniform(80, 160, 4))
    counts = irmjax.link_counts(
        network, rng.choice(2 * n_nodes, 5, replace=False) + 1, rng.uniform(60, 200, 5)
    )
    return irmjax.Problem(network, prior, counts)


class Oracle:
    """Nguyen-Dupuis by enumerating every route and shifting flow pair by pair."""

    def __init__(self, seed=0):
        self.capacity = capacities(seed)
        self.routes = [
            np.array(list(self._routes(o, d, np.zeros(19))))
            for o, d in zip(ORIGIN, DESTINATION, strict=True)
        ]
        self.shares = [np.eye(len(routes))[0] for routes in self.routes]

    def _routes(self, node, goal, used):
        if node == goal:
            yield used
        for link in np.flatnonzero(np.array(TAIL) == node):
            yield from self._routes(HEAD[link], goal, used + np.eye(19)[link])

    def cost(self, flow):
        return TIME * (1 + 0.15 * (flow / self.capacity) ** 4)

    def solve(self, trips):
        """Link flows and pair times."""
        flow = sum(d * s @ r for d, s, r in zip(trips, self.shares, self.routes, strict=True))
        for _ in range(20_000):
            worst = 0
            for d, share, routes in zip(trips, self.shares, self.routes, strict=True):
                cost = routes @ self.cost(flow)
                best, dearest = cost.argmin(), np.where(share > 0, cost, 0).argmax()
                cycle, excess = routes[best] - routes[dearest], cost[dearest] - cost[best]
                curvature = cycle**2 @ (0.6 * TIME * flow**3 / self.capacity**4)
                moved = min(share[dearest], excess / (d * curvature + 1e-300))
                share[dearest] -= moved
                share[best] += moved
                flow, worst = flow + d * moved * cycle, max(worst, excess)
            if worst < 1e-10:
                return flow, np.array([(r @ self.cost(flow)).min() for r in self.routes])
        raise AssertionError("the oracle did not converge")
