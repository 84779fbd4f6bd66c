"""Constraints that read flows, against SciPy's SLSQP on a problem written out in full."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import irmjax
from tests.conftest import slow
from tests.networks import nguyen_dupuis

FREE, SLOPE, SCALE = np.array([10, 15, 4.0]), np.array([0.01, 0.005, 0.002]), 0.3
PRIOR, COUNT = np.array([1000.0, 800.0]), 1900.0


@functools.cache
def town():
    """Two roads from a to b, and a third on to c, which is counted."""
    network = irmjax.Network("aab", "bbc", irmjax.Affine(FREE, SLOPE))
    prior = irmjax.Demand(network, "aa", "bc", PRIOR)
    routes = {"origin": [*"aaaa"], "destination": [*"bbcc"], "links": [[1], [2], [1, 3], [2, 3]]}
    return network, prior, irmjax.RouteLogit(network, prior, routes, SCALE)


def problem_with(*constraints, weight=1.0):
    network, prior, level = town()
    counts = irmjax.link_counts(network, [3], [COUNT], spread=100)
    objective = weight * (irmjax.LeastSquares(counts) + irmjax.GaussianPrior(prior))
    return irmjax.Problem(network, prior, objective, equilibrium=level, constraints=constraints)


def first_road(trips):
    def excess(v):
        dearer = FREE[0] + SLOPE[0] * v - FREE[1] - SLOPE[1] * (trips.sum() - v)
        return v - trips.sum() / (1 + np.exp(SCALE * dearer))

    return scipy.optimize.brentq(excess, 0, trips.sum(), xtol=1e-13)


def by_slsqp(limit):
    def objective(x):
        return (((x[1] * PRIOR[1] - COUNT) / 100) ** 2 + ((x - 1) / 0.3) @ ((x - 1) / 0.3)) / 2

    room = {"type": "eq", "fun": lambda x: (limit - first_road(x * PRIOR)) / 1e3}
    found = scipy.optimize.minimize(
        objective, [1, 1], jac="3-point", method="SLSQP", constraints=room, tol=1e-13
    )
    return found.x * PRIOR, found.fun


def on_first_road(traffic):
    return traffic.flow[0]


@pytest.mark.parametrize(("side", "limit"), [("upper", 1000), ("lower", 1300), ("equals", 1050)])
def test_a_binding_limit_has_the_answer_and_the_multiplier_of_slsqp(side, limit):
    result = irmjax.adjust(
        problem_with(irmjax.Constraint(on_first_road, **{side: limit}), weight=3.0)
    )
    trips, objective = by_slsqp(limit)
    multiplier = 3 * (by_slsqp(limit - 1)[1] - by_slsqp(limit + 1)[1]) / 2
    assert result.status == irmjax.Status.CONVERGED and abs(result.flow[0] - limit) <= 1e-4 * limit
    assert_allclose(result.demand, trips, rtol=1e-3)
    assert_allclose(result.objective, 3 * objective, rtol=1e-3)
    assert_allclose(result.multipliers, [multiplier], rtol=5e-3)


def test_a_limit_that_does_not_bind_changes_nothing_and_has_no_multiplier():
    result = irmjax.adjust(problem_with(irmjax.Constraint(on_first_road, upper=5000)))
    assert result.converged and result.multipliers == [0]
    assert_allclose(result.demand, irmjax.adjust(problem_with()).demand, rtol=1e-6)


def test_each_side_has_its_own_tolerance_and_a_limit_that_was_passed_keeps_no_multiplier():
    ranged = irmjax.Constraint(lambda t: t.flow[0] * jnp.ones(2), lower=[1400, 1390], upper=1e7)
    result = irmjax.adjust(problem_with(ranged))
    assert result.converged and abs(result.flow[0] - 1400) <= 0.14
    assert result.multipliers[0][0] < 0 == result.multipliers[0][1]


def test_a_limit_that_nothing_meets_is_reported():
    result = irmjax.adjust(problem_with(irmjax.Constraint(on_first_road, upper=-50)))
    assert result.status == irmjax.Status.INFEASIBLE and "no point was found" in result.message


def test_a_tolerance_is_kept_and_a_stopped_run_goes_on(tmp_path):
    problem, seen = problem_with(irmjax.Constraint(on_first_road, upper=1000, tolerance=1e-5)), []

    def stop_at_once(progress):
        seen.append(progress)
        return irmjax.Status.INTERRUPTED if len(seen) > 1 else None

    assert irmjax.adjust(problem, callback=stop_at_once).status == irmjax.Status.INTERRUPTED
    result = irmjax.adjust(problem, resume=seen[-1])
    assert result.converged and abs(result.flow[0] - 1000) <= 1e-5
    irmjax.save_result(tmp_path / "result.npz", result)
    assert irmjax.load_result(tmp_path / "result.npz").multipliers == result.multipliers


@pytest.mark.slow
def test_the_answer_follows_its_limit_under_jit_vmap_and_grad():
    def answer(limit):
        return irmjax.adjust(problem_with(irmjax.Constraint(on_first_road, upper=limit))).demand

    town()
    found = jax.jit(jax.vmap(jax.jacrev(answer)))(jnp.array([1000.0, 5000.0]))
    assert_allclose(found, [(by_slsqp(1001)[0] - by_slsqp(999)[0]) / 2, [0, 0]], rtol=2e-3)


@pytest.mark.parametrize("many", [False, slow(True)])
def test_ceilings_hold_under_wardrop_beside_a_fixed_total(many):
    network, prior, counts = nguyen_dupuis()
    free = irmjax.adjust(
        irmjax.Problem(network, prior, counts, constraints=irmjax.fixed_total(prior))
    )
    most = np.array([0.95, 2.0]) * free.flow[np.array([0, 3])]
    limits = [irmjax.link_counts(network, [1, 4], most, ceiling=True), irmjax.fixed_total(prior)]
    problem = irmjax.Problem(network, prior, counts, constraints=limits)
    starts = irmjax.random_starts(problem, 2)
    result = (
        irmjax.adjust_many(problem, starts, keep_iterates=True).best
        if many
        else irmjax.adjust(problem)
    )
    assert result.converged and result.objective > free.objective
    assert_allclose([result.flow[0], result.demand.sum()], [most[0], prior.trips.sum()], rtol=1e-4)
    assert result.multipliers[0][0] > 0 == result.multipliers[0][1]


@pytest.mark.slow
def test_an_equality_on_a_flow_leaves_it_no_error_and_is_checked():
    problem = problem_with(irmjax.Constraint(on_first_road, equals=1050))
    errors = irmjax.Uncertainty(problem, irmjax.adjust(problem)).link_error
    assert errors[0] < 1e-3 and errors[2] > 10
    assert irmjax.check_problem(problem)["constraints"].passed


def test_a_function_is_of_traffic_unless_it_takes_the_unknowns_too():
    of_traffic = [lambda t: 0, lambda t, link=3: 0]
    of_trips = [lambda traffic, values: 0, lambda trips, values=None: 0, lambda *given: 0]
    assert all(irmjax.Constraint(x, upper=1).reads_traffic for x in of_traffic)
    assert not any(irmjax.Constraint(x, upper=1).reads_traffic for x in of_trips)


def test_what_cannot_keep_a_limit_on_traffic_refuses_it():
    problem = irmjax.Problem(
        *nguyen_dupuis(), constraints=irmjax.Constraint(on_first_road, upper=9)
    )
    interior = functools.partial(irmjax.adjust, method=irmjax.IRM(irmjax.Interior()))
    for attempt in irmjax.estimate, irmjax.ReducedObjective, interior:
        with pytest.raises(irmjax.InputError, match="constraints"):
            attempt(problem)
