"""Logit over given routes, and the lower level's parameters as unknowns."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import irmjax
from tests.networks import DESTINATION, ORIGIN, TRIPS, Oracle, nguyen_dupuis

TOLL = 3.0 * np.isin(np.arange(19), [4, 11, 17])


def every_route():
    network, rows = nguyen_dupuis()[0], []
    for origin, destination, routes in zip(ORIGIN, DESTINATION, Oracle().routes, strict=True):
        for used in routes:
            onward = {network.from_node[x]: network.to_node[x] for x in np.flatnonzero(used)}
            nodes = [origin]
            while nodes[-1] != destination:
                nodes.append(onward[nodes[-1]])
            rows.append((origin, destination, nodes, used @ TOLL))
    return pd.DataFrame(rows, columns=["origin", "destination", "nodes", "toll"])


def by_scipy(scale, weight):
    oracle = Oracle()

    def loaded(flow):
        weights = [np.exp(-scale * x @ (oracle.cost(flow) + weight * TOLL)) for x in oracle.routes]
        return sum(
            d * w / w.sum() @ x for d, w, x in zip(TRIPS, weights, oracle.routes, strict=True)
        )

    return scipy.optimize.fsolve(lambda v: v - loaded(v), oracle.solve(TRIPS)[0], xtol=1e-12)


def test_flows_are_those_of_another_solver_in_any_order_of_the_routes():
    network, demand = nguyen_dupuis()[0], nguyen_dupuis()[1].with_trips(TRIPS)
    levels = [
        irmjax.RouteLogit(network, demand, x, 0.2, weights={"toll": 1.5})
        for x in (every_route(), every_route()[::-1])
    ]
    solved, reversed_ = (irmjax.assign(network, demand, equilibrium=x) for x in levels)
    assert_allclose(solved.flow, by_scipy(0.2, 1.5), rtol=1e-8)
    assert (solved.flow == reversed_.flow).all()
    assert (
        levels[0].shares(network, solved.cost) == levels[1].shares(network, solved.cost)[::-1]
    ).all()


@pytest.mark.parametrize(("path_size", "alone"), [(0, 1 / 3), (1, 1 / (1 + 2 * 0.6))])
def test_routes_that_overlap_count_for_less(path_size, alone):
    """Two of three equal routes share four fifths of their length, so each has a size of 0.6."""
    network = irmjax.Network("aamm", "bmbb", irmjax.Affine([10, 8, 2, 2], 0))
    demand = irmjax.Demand(network, "aa", "ba", [100, 7])
    routes = {"origin": ["a"] * 3, "destination": ["b"] * 3, "links": [[1], [2, 3], [2, 4]]}
    level = irmjax.RouteLogit(network, demand, routes, 1, path_size=path_size)
    solved = irmjax.assign(network, demand, equilibrium=level)
    assert_allclose([solved.flow[0], *solved.pair_time], [100 * alone, 10, 0])


@pytest.mark.parametrize(
    ("nodes", "cause"),
    [
        ([1, 12, 8], "row 0, 1 → 2: it does not end at its destination"),
        ([1, 8, 2], "the network lacks 1 → 8"),
        ([12, 8, 2], "12 → 8 does not start where"),
        ("1 12 8 2", "not a list"),
        ([1, 12, 8, 2], "repeats row 0"),
    ],
)
def test_a_route_that_cannot_be_driven_is_refused_by_its_row(nodes, cause):
    routes = every_route()
    routes.at[0, "nodes"] = nodes
    with pytest.raises(irmjax.InputError, match=cause):
        irmjax.RouteLogit(*nguyen_dupuis()[:2], routes, 1)


def test_a_cell_without_a_route_and_a_blank_attribute_are_refused():
    routes = every_route()
    with pytest.raises(irmjax.InputError, match="2 cell.* no route: 4 → 2"):
        irmjax.RouteLogit(*nguyen_dupuis()[:2], routes[routes.origin == 1], 1)
    routes.loc[3, "toll"] = None
    with pytest.raises(irmjax.InputError, match="row 3 has no finite number for its toll"):
        irmjax.RouteLogit(*nguyen_dupuis()[:2], routes, 1, weights={"toll": 1})


@pytest.mark.slow
def test_a_scale_and_a_value_of_time_are_recovered_and_their_intervals_cover_them():
    network, demand = nguyen_dupuis()[0], nguyen_dupuis()[1].with_trips(TRIPS)
    level = irmjax.RouteLogit(network, demand, every_route(), 1, weights={"toll": 1})

    def choose(values, level):
        return level.with_parameters(scale=values["scale"], weights={"toll": 1 / values["time"]})

    unknowns = irmjax.Unknowns({"scale": 0.4, "time": 1.0}, equilibrium=choose, lower=0.01)
    flow, found = by_scipy(0.2, 1 / 0.5), []
    for observed in np.random.default_rng(0).poisson(flow, (100, 19)):
        counts = irmjax.LeastSquares(irmjax.link_counts(network, range(1, 20), observed))
        problem = irmjax.Problem(network, demand, counts, unknowns=unknowns, equilibrium=level)
        assert (result := irmjax.adjust(problem)).converged
        error = irmjax.Uncertainty(problem, result).unknown_error
        found.append([jax.tree.leaves(x) for x in (result.unknowns, error)])
    values, errors = np.swapaxes(found, 0, 1)
    covered = (np.abs(values - [0.2, 0.5]) < 1.645 * errors).sum(axis=0)
    assert (np.abs(covered - 90) <= 7).all()
    assert_allclose(values.std(axis=0), errors.mean(axis=0), rtol=0.2)
    assert (errors < [0.04, 0.1]).all()
    assert all(check.passed for check in irmjax.check_problem(problem).values())


@pytest.mark.slow
def test_a_logit_scale_beside_the_cells_of_two_periods_has_the_right_gradient():
    network, demand, counts = nguyen_dupuis()
    both = irmjax.Scenarios(network, {"am": demand, "pm": demand.with_trips(0.5 * TRIPS)})
    scale = irmjax.Unknowns(0.3, equilibrium=lambda x, level: level.with_scale(x), lower=0.01)
    unknowns = {"cells": irmjax.cell_trips(both.demand), "b": scale}
    level, seen = irmjax.Logit(both.network, both.demand, 1), both.observations({"am": counts})
    problem = irmjax.Problem(both.network, both.demand, seen, unknowns=unknowns, equilibrium=level)
    reduced = irmjax.ReducedObjective(problem)
    up, down = (
        [reduced.value_and_gradient(x)[0] for x in reduced.start + h * np.diag(reduced.scale)]
        for h in (1e-4, -1e-4)
    )
    gradient = reduced.value_and_gradient(reduced.start)[1] * reduced.scale
    assert abs(gradient[0]) > 1
    assert_allclose(gradient, np.subtract(up, down) / 2e-4, rtol=1e-5, atol=1e-5)
