"""Unknowns other than cells, and constraints."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import irmjax
from irmjax.numerics.region import Region
from tests.conftest import slow
from tests.networks import COUNTED, TIME, Oracle, capacities, nguyen_dupuis


def furness(prior, weight):
    """A gravity matrix with the prior's trip ends, in NumPy."""
    given, trips = prior.to_matrix(), prior.with_trips(weight).to_matrix()
    for _ in range(500):
        trips *= given.sum(0) / trips.sum(0)
        trips *= (given.sum(1) / trips.sum(1))[:, None]
    return trips[np.array(prior.origin_ids) - 1, np.array(prior.destination_ids) - 1]


@pytest.mark.slow
def test_gravity_and_bpr_parameters_are_recovered_from_noiseless_counts():
    network, prior = irmjax.city(size=5, zones=8)
    distance, cost = irmjax.distance_skim(network, prior), network.cost
    road = np.where(np.asarray(cost.capacity) > 1500, "arterial", "street")
    b = np.where(np.asarray(cost.b) > 0, np.where(road == "street", 0.4, 0.1), 0)
    roads = network.with_cost(
        irmjax.BPR(cost.free_flow_time, cost.capacity, b, np.where(road == "street", 3, 5))
    )
    trips = 1.1 * furness(prior, np.exp(-0.3 * distance))
    flow = irmjax.assign(roads, prior.with_trips(trips), gap=1e-13).flow
    streets = np.flatnonzero(b)
    counts = irmjax.link_counts(network, streets + 1, flow[streets])

    unknowns = {
        "gravity": irmjax.gravity(prior, distance),
        "bpr": irmjax.bpr_parameters(network, road),
    }
    result = irmjax.adjust(
        irmjax.Problem(network, prior, irmjax.LeastSquares(counts), unknowns=unknowns)
    )
    found = result.unknowns
    assert result.converged
    assert_allclose([found["gravity"]["decay"], found["gravity"]["total"]], [0.3, 1.1], rtol=1e-4)
    assert_allclose([found["bpr"]["b"], found["bpr"]["power"]], [[0.1, 0.4], [5, 3]], rtol=1e-3)
    assert_allclose(result.demand, trips, rtol=1e-4)


def test_zone_factors_and_cost_corrections_act_where_they_say():
    network, prior, counts = nguyen_dupuis()
    unknowns = {"zones": irmjax.zone_factors(prior), "costs": irmjax.cost_corrections(network)}
    problem = irmjax.Problem(network, prior, counts, unknowns=unknowns)
    factors = {"origin": [2.0, 9, 9, 3], "destination": [9.0, 5, 7, 9]}  # zones 1, 2, 3, 4
    roads, demand = problem.inputs({"zones": factors, "costs": np.arange(19.0)})
    assert_allclose(demand.trips / prior.trips, [10, 14, 15, 21])
    assert_allclose(roads.cost(np.zeros(19)), TIME + np.arange(19))
    # One spread of each sort, on top of a perfect fit.
    moved = {
        "zones": {"origin": [1.15, 1, 1, 1], "destination": 1},
        "costs": 0.1 * TIME * np.eye(19)[3],
    }
    flow = jnp.zeros(19).at[COUNTED].set(counts.observed)
    assert_allclose(problem.value(moved, flow, jnp.zeros(4)), 1)
    checks = irmjax.check_problem(problem)
    assert {name: check.verdict for name, check in checks.items()} == dict.fromkeys(checks, "ok")
    assert "equilibrium by unknowns" in checks and "C′(z)" in checks


class Changes(NamedTuple):
    growth: jax.Array
    widening: jax.Array


def change(values, network, demand):
    capacity = capacities(0) * jnp.ones(19).at[jnp.array([0, 13])].set(values.widening)
    return network.with_cost(irmjax.BPR(TIME, capacity)), demand.with_trips(
        values.growth * demand.trips
    )


@functools.cache
def own_problem():
    """Three unknowns, with an inequality that binds."""
    network, prior, counts = nguyen_dupuis()
    unknowns = irmjax.Unknowns(
        Changes(1.0, [1.0, 1.0]), change, lower=0.5, upper=Changes(2, [1.3, 2])
    )
    budget = irmjax.Constraint(lambda trips, values: values.widening.sum(), upper=2.05)
    problem = irmjax.Problem(network, prior, counts, unknowns=unknowns, constraints=budget)

    def objective(x):
        oracle, y = Oracle(), np.asarray(counts.observed)
        oracle.capacity[[0, 13]] *= x[1:]
        flow = oracle.solve(x[0] * np.asarray(prior.trips))[0]
        return np.sum((flow[COUNTED] - y) ** 2 / y) / 2 + np.sum(((x - 1) / 0.3) ** 2) / 2

    limits = {"type": "ineq", "fun": lambda x: 2.05 - x[1] - x[2]}
    bounds = [(0.5, 2), (0.5, 1.3), (0.5, 2)]
    exact = {"tol": 1e-10, "options": {"eps": 1e-6}}
    return (
        problem,
        objective,
        minimize(objective, np.ones(3), bounds=bounds, constraints=limits, **exact),
    )


@pytest.mark.parametrize(
    ("method", "closeness"),
    [slow(irmjax.IRM(irmjax.Paper()), 1e-5), (irmjax.lbfgs(), 1e-3), slow(irmjax.Spiess(), 0.05)],
    ids=["paper", "lbfgs", "spiess"],
)
def test_a_pytree_of_ones_own_goes_through_every_method(method, closeness):
    problem, objective, best = own_problem()
    result = irmjax.adjust(problem, method)
    assert_allclose(result.objective, objective(np.append(*result.unknowns)), rtol=1e-5)
    assert result.objective <= best.fun * (1 + closeness)
    assert result.unknowns.widening.sum() <= 2.05 + 1e-12


@pytest.mark.slow
def test_a_pytree_of_ones_own_goes_through_batches_and_files(tmp_path):
    problem, _, best = own_problem()
    found = irmjax.adjust_many(problem, irmjax.random_starts(problem, 3), chunk=3)
    assert found.results.converged.all() and isinstance(found.best.unknowns, Changes)
    from_prior = jax.tree.map(lambda x: x[0], found.results)
    assert_allclose(np.append(*from_prior.unknowns), best.x, atol=1e-4)
    assert_allclose(from_prior.unknowns.widening.sum(), 2.05, rtol=1e-13)
    assert_allclose(from_prior.demand, best.x[0] * problem.prior.trips, rtol=1e-4)
    assert "unknowns.widening" in str(found)

    irmjax.save_result(tmp_path / "found.npz", found)
    typed, plain = (irmjax.load_result(tmp_path / "found.npz", p) for p in (problem, None))
    jax.tree.map(np.testing.assert_array_equal, typed, found)
    assert_allclose(plain.results.unknowns["widening"], found.results.unknowns.widening)
    with pytest.raises(irmjax.InputError, match="not this problem's"):
        irmjax.load_result(tmp_path / "found.npz", irmjax.paper_example())


@pytest.mark.slow
def test_trip_ends_hold_exactly_and_impossible_ones_are_reported():
    network, prior, counts, _ = irmjax.make_case(*irmjax.city(size=5, zones=8))
    ends = irmjax.fixed_trip_ends(prior)
    first = np.asarray(prior.trips)[:3].sum()

    def solve(most):
        cap = irmjax.Constraint(lambda trips, _: trips[:3].sum(), upper=most)
        limits = {"lower_factor": 0.5, "upper_factor": 1.5, "constraints": [ends, cap]}
        return irmjax.adjust(irmjax.Problem(network, prior, counts, **limits))

    result = solve(0.8 * first)
    before, after = prior.to_matrix(), prior.with_trips(result.demand).to_matrix()
    assert result.converged and result.objective < 0.9 * result.history.objective[0]
    assert_allclose([after.sum(0), after.sum(1)], [before.sum(0), before.sum(1)], rtol=1e-12)
    assert result.demand[:3].sum() <= 0.8 * first * (1 + 1e-12)
    assert (np.abs(result.demand / prior.trips - 1) <= 0.5 + 1e-15).all()
    assert solve(0.4 * first).status == irmjax.Status.PROJECTION_FAILED


def test_projections_on_a_region_agree_with_slsqp():
    @jax.jit
    def ours(rows, low, high, target, inverse):
        return Region(low, high, lambda p: rows @ p).nearest(target, inverse)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows, target, inverse = (
            rng.normal(size=(3, 9)),
            3 * rng.normal(size=9),
            10 ** rng.uniform(-2, 2, 9),
        )
        low, high = -rng.uniform(0, 1, 9) * (np.arange(9) > 2), rng.uniform(0.1, 2, 9)
        best = minimize(
            lambda p, t=target, w=inverse: (np.sum((p - t) ** 2 / w), 2 * (p - t) / w),
            np.zeros(9),
            jac=True,
            bounds=np.stack([low, high], axis=1),
            constraints={"type": "eq", "fun": lambda p, a=rows: a @ p},
            tol=1e-13,
        )
        repeated = np.vstack([rows, rows[0] + rows[1]])
        assert_allclose(ours(repeated, low, high, target, inverse), best.x, atol=1e-5)


BAD = {
    r"unknowns\['a'\]\[1\]: its bounds": lambda n, d, c: irmjax.Unknowns(
        {"a": [1, 2]}, change, lower={"a": [0, 3]}, upper=2
    ),
    "lower has the shapes": lambda n, d, c: irmjax.Unknowns({"a": [1, 2]}, change, lower={"b": 0}),
    "numbers and arrays alone": lambda n, d, c: irmjax.Unknowns({"a": print}, change),
    r"must return \(network, demand\)": lambda n, d, c: irmjax.Problem(
        n, d, c, unknowns=irmjax.Unknowns(1.0, lambda x, network, demand: demand)
    ),
    "cell_trips": lambda n, d, c: irmjax.Problem(
        n, d, c, unknowns=irmjax.zone_factors(d), upper_factor=2
    ),
    "choose one or more of b, power": lambda n, d, c: irmjax.bpr_parameters(n, free=["alpha"]),
    "3 labels for 19 links": lambda n, d, c: irmjax.bpr_parameters(n, "abc"),
    "positive, finite distance": lambda n, d, c: irmjax.gravity(d, [1, 2, 0, 3]),
    "gives true or false": lambda n, d, c: irmjax.Problem(
        n, d, c, constraints=irmjax.Constraint(lambda t: t.flow[0] < 9, equals=1)
    ),
    "UnknownsPrior is for 8 unknowns": lambda n, d, c: irmjax.Problem(
        n, d, irmjax.UnknownsPrior(irmjax.zone_factors(d))
    ),
    "either `equals`": lambda n, d, c: irmjax.Constraint(lambda trips, _: trips),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_arguments_are_named(message):
    with pytest.raises(irmjax.InputError, match=message):
        BAD[message](*nguyen_dupuis())
