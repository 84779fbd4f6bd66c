"""Variable demand and the system optimum, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose

import irmjax
from experiments.benchmark.yardstick import judge_flows
from tests import freight
from tests.networks import TIME, TRIPS, Oracle, braess, capacities, nguyen_dupuis


def two_roads(toll=0.0, trips=4000.0):
    cost = irmjax.Affine(jnp.array([10.0, 15.0]) + toll * jnp.array([1, 0]), [0.01, 0.005])
    network = irmjax.Network("aa", "bb", cost)
    return network, irmjax.Demand(network, "a", "b", [1.0]).with_trips(jnp.array([trips]))


def linear(end=50.0):
    return lambda cost: jnp.maximum(1 - cost / end, 0)


def closed_form(toll, trips, end):
    """Of the cost: the roads carry 100 (u - 10 - toll) and 200 (u - 15), and trips (1 - u / end) travel."""
    return (trips + 4000 + 100 * toll) / (300 + trips / end)


def sigmoid(cost):
    return jax.nn.sigmoid(0.1 * (50 - cost))


def test_two_roads_match_the_closed_form_with_its_derivatives():
    network, demand = two_roads()

    def solved(toll, trips, end):
        tolled = irmjax.Affine(network.cost.constant + toll * np.eye(2)[0], network.cost.slope)
        level = irmjax.Elastic(linear(end))
        found = irmjax.assign(
            network.with_cost(tolled), demand.with_trips([trips]), equilibrium=level
        )
        return jnp.concatenate([found.pair_time, found.flow, found.trips_made])

    def expected(toll, trips, end):
        u = closed_form(toll, trips, end)
        return jnp.array([u, 100 * (u - 10 - toll), 200 * (u - 15), trips * (1 - u / end)])

    def with_derivatives(function):
        return jax.jit(jax.vmap(lambda *x: (function(*x), jax.jacrev(function, (0, 1, 2))(*x))))

    points = np.array([[0, 3.0], [4000, 9000], [50, 30]])
    for found, exact in zip(
        *(jax.tree.leaves(with_derivatives(f)(*points)) for f in (solved, expected)), strict=True
    ):
        assert_allclose(found, exact, rtol=1e-7)


@pytest.mark.parametrize("steepness", [0.02, 0.3, 3.0])
def test_the_trips_made_are_at_equilibrium_and_follow_the_share(steepness):
    network, demand, _ = nguyen_dupuis()
    middle = np.array([40.0, 55, 45, 5])

    def share(cost):
        return jax.nn.sigmoid(steepness * (middle - cost))

    solved = irmjax.assign(network, demand, equilibrium=irmjax.Elastic(share))
    flow, times = Oracle().solve(np.maximum(solved.trips_made, 1e-12))
    assert solved.converged and solved.rounds < 30
    assert_allclose(solved.flow, flow, atol=1e-3)
    assert_allclose(solved.trips_made, demand.trips * share(times), atol=1e-3)


@pytest.mark.parametrize(
    "share", [lambda c: c / 100, lambda c: 2 - c / 10, lambda c: jax.nn.softmax(-c / 50)]
)
def test_a_share_that_rises_is_negative_or_reads_other_cells_is_invalid(share):
    solved = irmjax.assign(*nguyen_dupuis()[:2], equilibrium=irmjax.Elastic(share))
    assert solved.status == irmjax.Status.INVALID_VALUE


@pytest.mark.parametrize(
    ("share", "area"),
    [
        (sigmoid, lambda u: 10 * np.logaddexp(0, 0.1 * (50 - u))),
        (lambda c: jax.nn.sigmoid(2 * (50 - c)), lambda u: np.logaddexp(0, 2 * (50 - u)) / 2),
        (linear(), lambda u: np.maximum(50 - u, 0) ** 2 / 100),
        (lambda c: c**-1.5, lambda u: 2 / np.sqrt(u)),
        (lambda c: c**-1.05, lambda u: 20 * u**-0.05),
        (lambda c: c**-0.5, lambda u: np.inf * u),
    ],
)
def test_the_surplus_is_the_area_under_the_demand_curve(share, area):
    level, cost, trips = irmjax.Elastic(share), np.array([5.0, 30, 49, 60, 0]), np.arange(1.0, 6)

    def surplus(cost, up_to=None):
        return level.surplus(irmjax.Traffic(trips, cost, cost, cost), up_to)

    assert_allclose(
        jax.jit(surplus)(cost), [*(trips[:4] * area(cost[:4])), 0], rtol=1e-6, atol=1e-12
    )
    slope = jax.jit(jax.grad(lambda cost: surplus(cost, 40.0).sum()))(cost)
    assert_allclose(slope, [*(-trips[:4] * share(cost[:4])), 0], atol=1e-12)
    gain = [scipy.integrate.quad(lambda c: float(share(c)), u, 40)[0] for u in cost[:4]]
    assert_allclose(jax.jit(surplus)(cost, 40.0)[:4], trips[:4] * gain, rtol=1e-6)
    far = scipy.integrate.quad(lambda c: float(share(c)), 30, 1e3, points=[50, 70])[0]
    assert_allclose(jax.jit(surplus)(cost, 1e3)[1], trips[1] * far, rtol=1e-6)


def test_the_system_optimum_leaves_braess_link_empty():
    solved = irmjax.assign(*braess(), equilibrium=irmjax.SystemOptimum())
    assert_allclose(solved.flow, [3, 3, 3, 0, 3], atol=1e-7)
    assert_allclose(solved.cost, [30, 53, 53, 10, 30], atol=1e-6)
    assert_allclose(solved.pair_time, [116])


def test_the_system_optimum_of_any_cost_has_the_least_total():
    network, demand, _ = nguyen_dupuis()
    routes = Oracle().routes
    links, cell = np.vstack(routes), np.repeat(np.eye(4), [*map(len, routes)], axis=1)

    def cost(flow):
        return TIME * (1 + jnp.exp(flow / capacities(0)) / 10)

    total = jax.jit(jax.value_and_grad(lambda x: (x @ links) @ cost(1e3 * x @ links)))
    shared = scipy.optimize.LinearConstraint(cell, *[np.asarray(demand.trips) / 1e3] * 2)
    least = scipy.optimize.minimize(
        total,
        np.full(len(links), 0.2),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(links),
        constraints=shared,
        tol=1e-12,
    )
    solved = irmjax.assign(network.with_cost(cost), demand, equilibrium=irmjax.SystemOptimum())
    assert_allclose(solved.flow @ solved.cost, 1e3 * least.fun, rtol=1e-9)


def toll_problem(level, objective=None):
    network, demand, _ = nguyen_dupuis()

    def charge(toll, network, demand):
        return network.with_cost(irmjax.BPR(TIME, capacities(0), toll=toll)), demand

    def lost_welfare(traffic):
        return -level.surplus(traffic).sum() - traffic.unknowns @ traffic.flow

    tolls = irmjax.Unknowns(np.zeros(19), charge, lower=0, spread=3)
    demand = demand.with_trips(2 * TRIPS)
    return irmjax.Problem(
        network, demand, objective or lost_welfare, unknowns=tolls, equilibrium=level
    )


@pytest.mark.slow
def test_tolls_on_every_link_reach_the_welfare_of_marginal_costs(tmp_path):
    problem = toll_problem(irmjax.Elastic(sigmoid))
    network, demand = problem.network, problem.prior
    first_best = irmjax.assign(
        network, demand, equilibrium=irmjax.Elastic(sigmoid, irmjax.SystemOptimum())
    )
    surplus = demand.trips @ (10 * np.logaddexp(0, 0.1 * (50 - first_best.pair_time)))
    best = surplus + first_best.flow @ (4 * (first_best.cost - TIME))
    result = irmjax.adjust(problem)
    untolled = -result.history.objective[0]
    assert result.converged and abs(-result.objective - best) < 0.005 * (best - untolled)
    assert_allclose(result.trips_made, demand.trips * sigmoid(result.pair_time))
    irmjax.save_result(tmp_path / "result.npz", result)
    assert_allclose(
        irmjax.load_result(tmp_path / "result.npz").traffic.trips_made, result.trips_made
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "level", [irmjax.Elastic(sigmoid), irmjax.SystemOptimum()], ids=["elastic", "optimum"]
)
def test_classes_and_turns_have_the_right_derivatives(level):
    network, demand = freight.town()

    def objective(traffic):
        return traffic.class_flow[1] @ traffic.cost + traffic.pair_time @ traffic.pair_time

    problem = irmjax.Problem(network, demand, objective, equilibrium=level)
    assert all(check.passed for check in irmjax.check_problem(problem).values())
    reduced, trips = irmjax.ReducedObjective(problem), np.asarray(demand.trips)
    change = 1e-5 * trips * np.random.default_rng(0).normal(size=8)
    up, down = (reduced.value_and_gradient(trips + h * change)[0] for h in (1, -1))
    assert_allclose(reduced.value_and_gradient(trips)[1] @ change, (up - down) / 2, rtol=1e-4)


@pytest.mark.slow
def test_an_elasticity_is_recovered_from_the_trips_that_are_seen():
    network, demand, _ = nguyen_dupuis()

    def level(elasticity, _=None):
        return irmjax.Elastic(lambda cost: (cost / 30) ** -elasticity)

    made = irmjax.assign(network, demand, equilibrium=level(0.6)).trips_made
    seen = irmjax.productions(demand, [1, 4], made.reshape(2, 2).sum(axis=1))
    unknown = irmjax.Unknowns(0.2, equilibrium=level, lower=0)
    problem = irmjax.Problem(
        network, demand, irmjax.LeastSquares(seen), unknowns=unknown, equilibrium=level(0.2)
    )
    assert_allclose(irmjax.adjust(problem).unknowns, 0.6, rtol=1e-5)


def test_only_trips_that_are_made_use_a_link():
    found = irmjax.select_link(*two_roads(), [1, 2], equilibrium=irmjax.Elastic(linear()))
    assert_allclose(found.demand, [4000 * (1 - closed_form(0, 4000, 50) / 50)])


def test_what_cannot_take_variable_demand_refuses_it():
    network, demand, counts = nguyen_dupuis()
    level, both = irmjax.Elastic(sigmoid), irmjax.Scenarios(network, {"am": demand, "pm": demand})
    problem = irmjax.Problem(network, demand, counts, equilibrium=level)
    for cause, attempt in {
        "one scenario": lambda: irmjax.assign(both.network, both.demand, equilibrium=level),
        "each of 4 cells": lambda: irmjax.assign(
            network, demand, equilibrium=irmjax.Elastic(jnp.sum)
        ),
        "routes of Wardrop": lambda: irmjax.Elastic(sigmoid, level),
        "chooses the objective": lambda: irmjax.estimate(problem),
        "equilibrium alone": lambda: irmjax.adjust(problem, irmjax.IRM(irmjax.Paper())),
        "equilibrium Elastic": lambda: irmjax.adjust(problem, irmjax.IRM(irmjax.Interior())),
    }.items():
        with pytest.raises(irmjax.InputError, match=cause):
            attempt()


@pytest.mark.slow
def test_a_city_is_at_equilibrium_for_the_trips_that_it_makes():
    network, demand = irmjax.city(9, 12)
    solved = irmjax.assign(network, demand, equilibrium=irmjax.Elastic(lambda c: jnp.exp(-c / 40)))
    gap, imbalance = judge_flows(
        network, demand.with_trips(solved.trips_made), np.asarray(solved.flow)
    )
    assert solved.converged and abs(gap) < 1e-9 and imbalance < 1e-5
