"""A run converges at a local minimum, and the default finds a good one for any objective."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar

import irmjax
from irmjax.irm.diagnosis import _faults_of_F
from irmjax.problem.assigned import linearised_at
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.saddle import first_probes
from irmjax.staging.host import on_host
from irmjax.strategies.duality_gap import _duality_gap
from tests.conftest import slow

PLAIN = irmjax.IRM(irmjax.Reduced(subsidy=None, restarts=0))


def two_roads(times, capacities, trips, **more):
    network = irmjax.Network(["a", "a"], ["b", "b"], irmjax.BPR(times, capacities, **more))
    return network, irmjax.Demand(network, ["a"], ["b"], [trips])


@functools.cache
def bilinear(lower=-np.inf):
    """Trips grow by exp(u v) from u = v = 0, where nothing has a gradient."""
    network, demand = two_roads([10.0, 15], [1000.0, 2000], 3000.0)

    def grow(y, network, demand):
        return network, demand.with_trips(demand.trips * jnp.exp(y[0] * y[1]))

    unknowns = irmjax.Unknowns(np.zeros(2), grow, lower=lower, spread=1)
    return irmjax.Problem(
        network, demand, irmjax.link_counts(network, [2], [2400.0]), unknowns=unknowns
    )


def least_of_bilinear():
    """By symmetry u = v at the minimum."""
    network, demand, counted = bilinear().network, bilinear().prior, 2400

    def objective(u):
        flow = irmjax.assign(network, demand.with_trips(demand.trips * np.exp(u**2))).flow[1]
        return (flow - counted) ** 2 / (2 * counted) + u**2

    return minimize_scalar(objective, bounds=(0.1, 1)).fun


@pytest.mark.parametrize(
    ("method", "lower"),
    [
        (PLAIN, -np.inf),
        (PLAIN, 0.0),
        (irmjax.lbfgs(), -np.inf),
        slow(irmjax.IRM(irmjax.Interior()), -np.inf),
        slow(irmjax.IRM(irmjax.Paper()), -np.inf),
    ],
    ids=["reduced", "on its bounds", "lbfgs", "interior", "paper"],
)
def test_no_method_converges_at_a_saddle(method, lower):
    result = irmjax.adjust(bilinear(lower), method)
    assert result.converged
    assert_allclose(result.objective, least_of_bilinear(), rtol=5e-3)


def test_a_term_with_no_value_at_negative_flows_costs_no_trials():
    """The first step's tangent takes the second road's flow below zero. The first road costs less."""
    network = irmjax.Network(["a", "a"], ["b", "b"], irmjax.Affine([10.0, 20], 0.01))
    prior = irmjax.Demand(network, ["a"], ["b"], [3000.0])
    problem = irmjax.Problem(network, prior, irmjax.link_counts(network, [1], [300.0]))
    logged = problem.with_objective(problem.objective + (lambda t: 1e-6 * jnp.log1p(t.flow).sum()))
    result = irmjax.adjust(logged, irmjax.IRM(PLAIN.formulation, radius=10.0))
    weights = np.array([1 / 300, 1 / 900**2])
    assert_allclose(result.demand, np.average([300, 3000], weights=weights), rtol=1e-5)
    assert result.converged and result.assignments <= 10


def test_a_correction_of_rank_one_that_may_not_be_negative_leaves_zero():
    """The steepest way down leaves the bounds on both sides, and a gentler one does not."""
    ends, counts = (list("aabb"), list("xyxy")), np.array([130.0, 50, 50, 50])
    network = irmjax.Network(*ends, irmjax.BPR([10.0] * 4, 100.0))

    def trips(y):
        return 100 * (1 + (y[:2, None] * y[2:]).ravel())

    unknowns = irmjax.Unknowns(
        np.zeros(4), lambda y, n, d: (n, d.with_trips(trips(y))), lower=0, spread=1
    )
    prior = irmjax.Demand(network, *ends, [100.0] * 4)
    seen = irmjax.link_counts(network, network.link_ids, counts)
    result = irmjax.adjust(irmjax.Problem(network, prior, seen, unknowns=unknowns), PLAIN)
    least = minimize(
        lambda y: (((trips(y) - counts) ** 2 / counts).sum() + y @ y) / 2,
        np.full(4, 0.1) * [1, 0, 1, 0],
        bounds=[(0, None)] * 4,
    )
    assert result.converged and result.objective == pytest.approx(least.fun, rel=1e-4)


@pytest.mark.slow
def test_a_saddle_is_left_under_jit_too():
    result = jax.jit(lambda: irmjax.adjust(bilinear(), PLAIN))()
    assert_allclose(result.objective, least_of_bilinear(), rtol=1e-3)


@functools.cache
def equal_roads():
    """Widening has economies of scale, so it pays to widen one road alone."""
    network, demand = two_roads([10.0, 10], [1000.0, 1000], 4000.0)

    def widen(added, network, demand):
        return network.with_cost(irmjax.BPR([10.0, 10], 1000 + added)), demand

    def total(traffic):
        return traffic.flow @ traffic.cost + 600 * jnp.sqrt(100 + traffic.unknowns).sum()

    unknowns = irmjax.Unknowns(np.zeros(2), widen, lower=0, spread=500)
    return irmjax.Problem(network, demand, total, unknowns=unknowns)


def test_equal_roads_with_economies_of_scale_are_not_widened_alike():
    def one_widened(added):
        return 40_000 * (1 + 0.15 * (4000 / (2000 + added)) ** 4) + 600 * (
            10 + np.sqrt(100 + added)
        )

    result = irmjax.adjust(equal_roads(), PLAIN)
    assert result.converged and result.unknowns.min() == 0
    assert_allclose(result.objective, minimize_scalar(one_widened, bounds=(0, 9000)).fun, rtol=1e-5)


def test_the_curvature_of_a_probe_is_that_of_the_objective_at_equilibrium():
    """Under Wardrop no second derivative is taken of the equilibrium, so this one is put together."""
    network, demand = two_roads([10.0, 15], [1000.0, 2000], 3000.0)

    def change(y, network, demand):
        cost = irmjax.BPR([10.0, 15], jnp.array([1000 * jnp.exp(y[0]), 2000]))
        return network.with_cost(cost), demand.with_trips(demand.trips * (1 + y[1] ** 2))

    unknowns = irmjax.Unknowns(np.array([0.1, 0.3]), change, spread=1)
    problem = irmjax.Problem(network, demand, lambda t: -t.flow[0] * t.cost[1], unknowns=unknowns)
    model, solved = Bilevel(problem), irmjax.assign(*problem.inputs(problem.start), gap=1e-14)
    with on_host():
        model = model.on_host()
        at = linearised_at(model, np.asarray(problem.start), solved)
        probes = first_probes(model, at, 1e-4, (0, False), np.array(True))
    ends = [irmjax.ReducedObjective(problem, 1e-14)(at.x + s * probes.step) for s in (-1, 1)]
    assert probes.go_on
    assert_allclose(at.objective - np.mean(ends), probes.expected, rtol=1e-3)


@jax.custom_jvp
def too_steep(x):
    return x**2


too_steep.defjvp(lambda x, change: (x[0] ** 2, 3 * x[0] * change[0]))


@pytest.mark.parametrize(
    ("term", "is_rough", "is_wrong"),
    [
        (lambda d: 50 * d**8, False, False),
        (lambda d: d**2 + jnp.abs(d - 1.3), True, False),
        (lambda d: d**2 + (d > 1.3), True, False),
        (too_steep, False, True),
    ],
    ids=["polynomial", "kink", "jump", "wrong gradient"],
)
def test_the_objective_is_blamed_only_for_what_it_has(term, is_rough, is_wrong):
    model = Bilevel(irmjax.paper_example().with_objective(lambda traffic: term(traffic.demand[0])))
    with on_host():
        model, y = model.on_host(), np.ones(4)
        ends = [model.evaluate(x, y) for x in (np.ones(2), np.full(2, 2.0))]
        at, tried = (
            SimpleNamespace(x=np.full(2, x), y=y, objective=end.value, by_x=end.by_x, by_y=end.by_y)
            for x, end in zip((1.0, 2.0), ends, strict=True)
        )
        assert _faults_of_F(model, at, tried, 0.01, np.array(True)) == (is_rough, is_wrong)


@functools.cache
def unused_bypass():
    """The bypass is empty up to a toll of 5, and the least total time, 1468.75, takes a toll of 7.5."""
    network = irmjax.Network([1, 1], [2, 2], irmjax.Affine([5, 20], 0.1))

    def charge(toll, network, demand):
        return network.with_cost(irmjax.Affine(jnp.array([5 + toll, 20]), 0.1)), demand

    def total_time(traffic):
        return traffic.flow @ network.cost(traffic.flow)

    tolls = irmjax.Unknowns(0.0, charge, lower=0, spread=1)
    return irmjax.Problem(
        network, irmjax.Demand(network, [1], [2], [100]), total_time, unknowns=tolls
    )


@pytest.mark.parametrize("jitted", [False, slow(True)])
def test_the_default_finds_a_toll_that_fills_an_unused_road(jitted):
    problem = unused_bypass()
    assert irmjax.adjust(problem, PLAIN).objective == pytest.approx(1500)
    result = jax.jit(lambda: irmjax.adjust(problem))() if jitted else irmjax.adjust(problem)
    assert result.converged and result.history.objective[0] == pytest.approx(1500)
    assert_allclose([result.unknowns, result.objective], [7.5, 1468.75], rtol=1e-4)


def test_the_penalty_is_the_gap_in_the_beckmann_function_and_has_its_gradient():
    """With classes, whose own costs are part of it, and with both tolls and trips as unknowns."""
    plain = irmjax.Network([1, 1], [2, 2], irmjax.BPR([10.0, 15], [1000.0, 2000], length=[1.0, 4]))
    kinds = irmjax.VehicleClass("car"), irmjax.VehicleClass("truck", pce=2, distance_factor=0.5)
    network = plain.with_classes(kinds)
    demand = irmjax.Demand(network, [1, 1], [2, 2], [2000, 800], classes=["car", "truck"])

    def inputs(y, network, demand, pull=0.0):
        cost = irmjax.BPR(
            [10.0, 15], [1000.0, 2000], length=[1.0, 4], toll=jnp.array([y[0] + pull, 0])
        )
        return network.with_cost(cost), demand.with_trips(demand.trips * y[1])

    def equilibria(y):
        return [irmjax.assign(*inputs(y, network, demand, pull)) for pull in (0.0, 30.0)]

    def beckmann(y, solved, pull=0.0):
        trucks = 2 * 0.5 * solved.class_flow[1] @ np.array([1.0, 4])
        return irmjax.beckmann(inputs(y, network, demand, pull)[0], solved.flow) + trucks

    def penalty(y):
        v, w = equilibria(y)
        return beckmann(y, w, 30.0) - beckmann(y, v)

    y, unknowns = np.array([1.0, 1.1]), irmjax.Unknowns(np.ones(2), inputs)
    problem, (v, w) = (
        irmjax.Problem(network, demand, lambda t: t.flow[0], unknowns=unknowns),
        equilibria(y),
    )
    at = Bilevel(problem).response.assignment
    gradient, gap = jax.jit(jax.grad(lambda y: _duality_gap(at(y), v, w)[::-1], has_aux=True))(y)
    assert_allclose(gap, beckmann(y, w) - beckmann(y, v), rtol=1e-6)
    assert_allclose(
        gradient, [(penalty(y + h) - penalty(y - h)) / 2e-4 for h in 1e-4 * np.eye(2)], rtol=1e-4
    )


def test_the_penalty_is_refused_where_it_could_do_nothing():
    problem = unused_bypass().with_objective(lambda traffic: traffic.pair_time.sum())
    assert not isinstance(irmjax.IRM().resolved(problem), irmjax.Penalised)
    with pytest.raises(irmjax.InputError, match="no pair times"):
        irmjax.adjust(problem, irmjax.Penalised(PLAIN))


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.8, 1.0])
def test_tolls_on_every_link_of_sioux_falls_reach_the_system_optimum(data, factor):
    network = irmjax.read_network(data / "data/tntp/SiouxFalls/SiouxFalls_net.tntp")
    demand, bpr = (
        irmjax.read_demand(data / "data/tntp/SiouxFalls/SiouxFalls_trips.tntp", network),
        network.cost,
    )
    demand = demand.with_trips(factor * demand.trips)

    def charge(toll, network, demand):
        return network.with_cost(irmjax.BPR(bpr.free_flow_time, bpr.capacity, toll=toll)), demand

    tolls = irmjax.Unknowns(np.zeros(76), charge, lower=0, spread=2)
    result = irmjax.adjust(
        irmjax.Problem(network, demand, lambda t: t.flow @ bpr(t.flow), unknowns=tolls)
    )
    optimal = irmjax.assign(
        network.with_cost(irmjax.BPR(bpr.free_flow_time, bpr.capacity, 0.75)), demand
    ).flow
    least = optimal @ bpr(optimal)
    assert result.converged and result.objective - least < 1e-4 * (
        result.history.objective[0] - least
    )
