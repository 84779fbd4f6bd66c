"""Nguyen-Dupuis with two classes and turns, and its equilibria by listing every route in NumPy."""

import functools

import numpy as np
from scipy.optimize import fsolve

import irmjax
from tests.networks import DESTINATION, HEAD, ORIGIN, TAIL, TIME, TRIPS, Oracle, capacities

LENGTH = np.random.default_rng(5).uniform(1, 9, 19).round(2)
TOLL = 4.0 * np.eye(19)[6]
PRELOAD = 150.0 * np.eye(19)[4]
PCE, BARRED = np.array([1, 2.5]), 12
CLASSES = [
    irmjax.VehicleClass("car"),
    irmjax.VehicleClass("truck", 2.5, toll_factor=0.2, distance_factor=0.3, barred=[BARRED + 1]),
]
PENALTIES = {(1, 5, 6): [1.5, 1.5], (4, 5, 9): [0, np.inf], (12, 6, 10): [0.5, 0]}
TURNS = [
    irmjax.Turn((1, 5, 6), 1.5),
    irmjax.Turn((4, 5, 9), banned=True, classes="truck"),
    irmjax.Turn((17, 8), 0.5, classes=["car"]),
]
VEHICLES = np.concatenate([0.7 * TRIPS, [300, 90, 120, 200]])


def cost(capacity=None, toll=TOLL):
    capacity = capacities(0) if capacity is None else capacity
    return irmjax.BPR(TIME, capacity, toll=toll, length=LENGTH, toll_factor=0.5, preload=PRELOAD)


@functools.cache
def town():
    network = irmjax.Network(TAIL, HEAD, cost()).with_classes(CLASSES)
    network = network.with_turns(TURNS, junctions=[11])
    classes = ["car"] * 4 + ["truck"] * 4
    return network, irmjax.Demand(network, 2 * ORIGIN, 2 * DESTINATION, VEHICLES, classes=classes)


class Listed:
    """One row per route and class. Flows are in car equivalents."""

    def __init__(self):
        rows = [
            (4 * k + pair, k, route, self._penalty(route, k))
            for k in range(2)
            for pair, routes in enumerate(Oracle().routes)
            for route in routes
        ]
        rows = [row for row in rows if row[3] < np.inf and not (row[1] and row[2][BARRED])]
        self.cell, self.kind, self.links, self.penalty = map(np.array, zip(*rows, strict=True))
        extra = np.array([0.5 * TOLL, 0.2 * TOLL + 0.3 * LENGTH])
        self.fixed = self.penalty + (self.links * extra[self.kind]).sum(axis=1)

    @staticmethod
    def _penalty(route, k):
        return sum(x[k] for turn, x in PENALTIES.items() if uses_turn(route[None], turn)[0])

    def time(self, flow):
        return TIME * (1 + 0.15 * ((flow + PRELOAD) / capacities(0)) ** 4)

    def costs(self, routes):
        return self.links @ self.time(routes @ self.links) + self.fixed

    def spread(self, trips, weight):
        return (trips * PCE.repeat(4) / np.bincount(self.cell, weight))[self.cell] * weight

    def wardrop(self, trips):
        """Shifts between pairs of routes, and then iterative scaling for the most entropy."""
        routes = self.spread(trips, np.ones(len(self.cell)))
        for _ in range(50_000):
            worst = 0
            for cell in range(8):
                cost, own = self.costs(routes), self.cell == cell
                best = np.where(own, cost, np.inf).argmin()
                dearest = np.where(own & (routes > 0), cost, 0).argmax()
                slope = 0.6 * TIME * (routes @ self.links + PRELOAD) ** 3 / capacities(0) ** 4
                bend = (self.links[best] - self.links[dearest]) ** 2 @ slope + 1e-300
                moved = min(routes[dearest], (cost[dearest] - cost[best]) / bend)
                routes[dearest] -= moved
                routes[best] += moved
                worst = max(worst, cost[dearest] - cost[best])
            if worst < 1e-11:
                break
        least = np.array([cost[self.cell == cell].min() for cell in range(8)])
        flow, likely = routes @ self.links, self.spread(trips, cost < least[self.cell] + 1e-8)
        for _ in range(50_000):
            for link in np.flatnonzero(flow):
                on = self.links[:, link]
                likely *= (flow[link] / (likely @ on)) ** on
            likely = self.spread(trips, likely)
            if np.abs(likely @ self.links - flow).max() < 1e-7:
                return likely
        raise AssertionError("the oracle did not converge")

    def logit(self, trips, scale):
        def loaded(flow):
            return self.spread(trips, np.exp(-scale * (self.links @ self.time(flow) + self.fixed)))

        start = self.wardrop(trips) @ self.links
        return loaded(fsolve(lambda flow: loaded(flow) @ self.links - flow, start, xtol=1e-12))

    def by_class(self, routes, uses):
        """Vehicles, where `uses` has a row per route."""
        return np.array([(routes * (self.kind == k)) @ uses / PCE[k] for k in range(2)])

    def turn_uses(self, turns):
        return np.array([uses_turn(self.links, turn) for turn in turns]).T


def uses_turn(links, turn):
    ends = list(zip(TAIL, HEAD, strict=True))
    return links[:, ends.index(turn[:2])] * links[:, ends.index(turn[1:])]
