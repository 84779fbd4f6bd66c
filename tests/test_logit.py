"""The logit equilibrium, and lower levels that users write."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, fsolve
from scipy.special import softmax

import irmjax
from tests.networks import TIME, Oracle, nguyen_dupuis


def enumerated(trips, scale, capacity=None):
    """Flows and mean pair times on Nguyen-Dupuis, from a logit over every route."""
    oracle = Oracle()
    oracle.capacity = oracle.capacity if capacity is None else capacity

    def load(flow):
        costs = [routes @ oracle.cost(flow) for routes in oracle.routes]
        shares = [softmax(-scale * cost) for cost in costs]
        flow = sum(d * s @ r for d, s, r in zip(trips, shares, oracle.routes, strict=True))
        return flow, np.array([s @ c for s, c in zip(shares, costs, strict=True)])

    found = fsolve(lambda v: v - load(v)[0], oracle.solve(trips)[0], xtol=1e-14, full_output=True)
    return found[0], load(found[0])[1]


@functools.cache
def logit():
    return irmjax.Logit(*nguyen_dupuis()[:2], 0.3)


def test_a_route_counts_though_it_passes_beyond_its_destination():
    """Its last link leads towards the origin, but lies on no loop."""
    network = irmjax.Network("aac", "bcb", irmjax.Affine([2, 3, 0.5], [0.01, 0, 0]))
    demand = irmjax.Demand(network, "a", "b", [100])
    solved = irmjax.assign(network, demand, equilibrium=irmjax.Logit(network, demand, 0.8))
    direct = brentq(lambda v: v - 100 / (1 + np.exp(0.8 * (2 + 0.01 * v - 3.5))), 0, 100)
    assert_allclose(solved.flow, [direct, 100 - direct, 100 - direct])
    assert_allclose(solved.pair_time, (direct * (2 + 0.01 * direct) + 3.5 * (100 - direct)) / 100)


@pytest.mark.parametrize("scale", [0.02, 0.3, 1])
def test_agrees_with_a_logit_over_every_route(scale):
    network, demand, _ = nguyen_dupuis()
    solved = irmjax.assign(network, demand, equilibrium=logit().with_scale(scale))
    flow, times = enumerated(np.asarray(demand.trips), scale)
    assert solved.converged
    assert_allclose(solved.flow, flow, atol=1e-5)
    assert_allclose(solved.pair_time, times)


def test_no_flow_goes_round_a_loop_or_through_a_zone():
    links = [
        ("A", 1, 0), (1, 2, 0), (2, 1, 0), (2, 2, 0), (2, 3, 1), (3, 2, 1e-3), (3, 4, 1e-3),
        (4, 3, 1e-3), (3, "B", 1), (1, "C", 0), ("C", "B", 0.1),
    ]  # fmt: skip
    start, end, time = zip(*links, strict=True)
    network = irmjax.Network(start, end, irmjax.Affine(time, 0), no_through="ABC")
    demand = irmjax.Demand(network, "AAB", "BAA", [10, 5, 7], keep_unassigned=True)
    solved = irmjax.assign(network, demand, equilibrium=irmjax.Logit(network, demand, 1e-3))
    assert_allclose(solved.flow, [10, 10, 0, 0, 10, 0, 0, 0, 10, 0, 0], atol=1e-12)


def test_a_free_link_that_ties_keeps_its_share():
    links = [(0, 1, 1), (0, 2, 1), (2, 1, 0), (1, 0, 1)]
    start, end, time = zip(*links, strict=True)
    network = irmjax.Network(start, end, irmjax.Affine(time, [0.1, 0.1, 0, 0]))
    demand = irmjax.Demand(network, [0], [1], [10])
    solved = irmjax.assign(network, demand, equilibrium=irmjax.Logit(network, demand, 5))
    assert_allclose(solved.flow, [5, 5, 5, 0])


def test_approaches_wardrop_as_the_scale_grows():
    network, demand = irmjax.city(size=5, zones=8)
    wardrop, level = irmjax.assign(network, demand).flow, irmjax.Logit(network, demand, 1)
    solved = [
        irmjax.assign(network, demand, equilibrium=level.with_scale(s)) for s in (1, 1e2, 1e4)
    ]
    distance = [np.abs(found.flow - wardrop).sum() / wardrop.sum() for found in solved]
    assert all(found.converged for found in solved)
    assert distance[2] < 0.05 * distance[1] < 0.05**2 * distance[0] and distance[2] < 1e-4


def test_first_and_second_derivatives_match_differences():
    network, demand, _ = nguyen_dupuis()
    point = np.concatenate([demand.trips, network.cost.capacity, [0.3]])
    rng = np.random.default_rng(0)
    u, w, weights = (
        *(point * rng.normal(size=(2, 24))),
        rng.normal(size=23) * np.repeat([1, 50], [19, 4]),
    )

    def ours(x):
        roads = network.with_cost(irmjax.BPR(TIME, x[4:-1]))
        level = logit().with_scale(x[-1])
        solved = irmjax.assign(roads, demand.with_trips(x[:4]), gap=1e-14, equilibrium=level)
        return weights @ jnp.concatenate([solved.flow, solved.pair_time])

    def theirs(x):
        return weights @ np.concatenate(enumerated(x[:4], x[-1], x[4:-1]))

    gradient, second = jax.jit(lambda x: jax.jvp(jax.grad(ours), (x,), (w,)))(point)
    h = 2e-4
    assert_allclose(
        gradient @ u, (theirs(point + h * u) - theirs(point - h * u)) / (2 * h), rtol=1e-5
    )
    corners = sum(a * b * theirs(point + h * (a * u + b * w)) for a in (1, -1) for b in (1, -1))
    assert_allclose(second @ u, corners / (4 * h**2), rtol=1e-4)


@pytest.mark.parametrize("own_routes", [False, True])
def test_a_batch_of_scales_holds_batches_of_changes(own_routes):
    network, demand, _ = nguyen_dupuis()
    oracle, scales, cost = Oracle(), np.array([0.1, 0.3]), np.asarray(TIME, float)
    rng = np.random.default_rng(0)
    more_trips, more_cost = rng.normal(size=(3, 4)), rng.normal(size=(3, 19))

    def ours(level, scale):
        push = level.with_scale(scale).load_derivative(network, demand, jnp.asarray(cost)).push
        return jax.vmap(push)(more_trips, more_cost)[0]

    def theirs(scale, h):
        trips = np.asarray(demand.trips) + h * more_trips
        shares = (softmax(-scale * (cost + h * more_cost) @ r.T, axis=1) @ r for r in oracle.routes)
        return sum(d[:, None] * on_links for d, on_links in zip(trips.T, shares, strict=True))

    levels = jax.tree.map(lambda x: jnp.stack([x, x]), logit()) if own_routes else logit()
    found = jax.jit(jax.vmap(ours, (0 if own_routes else None, 0)))(levels, scales)
    expected = [(theirs(scale, 1e-5) - theirs(scale, -1e-5)) / 2e-5 for scale in scales]
    assert_allclose(found, expected, atol=1e-6)


class Lopsided(irmjax.Loading):
    """Drivers on two roads mind the first one's cost more, so ∂flow/∂cost is not symmetric."""

    def load(self, network, demand, cost):
        share = jax.nn.softmax(-jnp.array([0.9, 0.3]) * cost)
        return demand.trips[0] * share, (share @ cost)[None]


class Habit(irmjax.LowerLevel):
    """Three in four keep to the first road, less some for its cost when empty."""

    def solve(self, network, demand, start, gap, max_rounds):
        share = 0.75 - 0.01 * network.cost(jnp.zeros(2))[0]
        flow = demand.trips[0] * jnp.array([share, 1 - share])
        return irmjax.Equilibrium(flow, network.cost(flow), network.cost(flow)[:1])


@functools.cache
def two_roads():
    network = irmjax.Network([1, 1], [2, 2], irmjax.Affine([1, 2], [0.1, 0.3]))
    return network, irmjax.Demand(network, [1], [2], [40.0])


@pytest.mark.parametrize("level", [Lopsided(), Habit()], ids=lambda x: type(x).__name__)
def test_the_fast_derivative_of_a_lower_level_is_its_own(level):
    network, demand = two_roads()
    solved = irmjax.assign(network, demand, equilibrium=level, gap=1e-14)

    def response(trips, surcharge):
        roads = network.with_cost(
            irmjax.Affine(network.cost.constant + surcharge, network.cost.slope)
        )
        found = irmjax.assign(roads, demand.with_trips(trips), equilibrium=level, gap=1e-14)
        return found.flow, found.pair_time

    check_products(level, network, demand, solved, response)


def test_the_fast_derivative_of_logit_is_its_own():
    network, demand, _ = nguyen_dupuis()

    def response(trips, surcharge):
        roads = eqx.tree_at(lambda n: n.cost.toll, network, jnp.asarray(surcharge))
        found = irmjax.assign(roads, demand.with_trips(trips), equilibrium=logit(), gap=1e-14)
        return found.flow, found.pair_time

    check_products(
        logit(), network, demand, irmjax.assign(network, demand, equilibrium=logit()), response
    )


def check_products(level, network, demand, solved, response):
    rng = np.random.default_rng(0)
    trips, by_time = rng.normal(size=(2, demand.n_cells))
    cost, by_flow = rng.normal(size=(2, network.n_links))

    @jax.jit
    def products():
        derivative = level.derivative(network, demand, solved, None, 1e-12)
        return derivative.push(trips, cost), [derivative.pull(by_flow, u) for u in (None, by_time)]

    (flow, times), pulled = products()
    ahead, behind = (
        np.concatenate(response(demand.trips + h * trips, h * cost)) for h in (1e-4, -1e-4)
    )
    assert_allclose(np.append(flow, times), (ahead - behind) / 2e-4, rtol=1e-5, atol=1e-6)
    expected = [by_flow @ flow, by_flow @ flow + by_time @ times]
    assert_allclose([a @ trips + b @ cost for a, b in pulled], expected)


def test_a_loading_of_ones_own_is_solved_and_differentiated():
    network, demand = two_roads()

    def first(trips):
        return irmjax.assign(network, demand.with_trips(trips[None]), equilibrium=Lopsided()).flow[
            0
        ]

    def root(d):
        return brentq(lambda v: v - d / (1 + np.exp(0.9 + 0.09 * v - 0.6 - 0.09 * (d - v))), 0, d)

    flow, slope = jax.value_and_grad(first)(jnp.float64(40))
    assert_allclose([flow, slope], [root(40), (root(40.01) - root(39.99)) / 0.02], rtol=1e-6)


def test_a_lower_level_of_ones_own_is_adjusted():
    network, demand = two_roads()
    counts = irmjax.link_counts(network, [1], [37], spread=1)
    result = irmjax.adjust(irmjax.Problem(network, demand, counts, equilibrium=Habit()))
    assert result.converged
    assert_allclose(result.demand, (0.74 * 37 + 40 / 12**2) / (0.74**2 + 1 / 12**2))


def test_mistakes_are_named():
    network, demand = two_roads()
    with pytest.raises(irmjax.InputError, match="other links or cells"):
        irmjax.assign(network, demand, equilibrium=logit())
    with pytest.raises(irmjax.InputError, match="scale is 0"):
        logit().with_scale(0)
    with pytest.raises(irmjax.InputError, match=r"give Wardrop\(\), Logit"):
        irmjax.assign(network, demand, equilibrium="logit")
    with pytest.raises(irmjax.InputError, match="Wardrop's equilibrium alone"):
        irmjax.adjust(
            irmjax.Problem(*nguyen_dupuis(), equilibrium=logit()), irmjax.IRM(irmjax.Paper())
        )


@pytest.mark.slow
def test_a_real_city_conserves_its_trips(data):
    folder = data / "real/Roanoke"
    network = irmjax.read_network(folder / "links.csv", nodes=folder / "nodes.csv")
    demand = irmjax.read_demand(folder / "prior.csv", network)
    solved = irmjax.assign(network, demand, equilibrium=irmjax.Logit(network, demand, 2), gap=1e-8)
    balance = np.zeros(len(network.node_ids))
    for ids, values in [
        (network.to_node, solved.flow),
        (network.from_node, -solved.flow),
        (demand.origin_ids, demand.trips),
        (demand.destination_ids, -demand.trips),
    ]:
        np.add.at(balance, network.node_ids.find(ids), np.asarray(values))
    assert solved.converged and np.abs(balance).max() < 0.1
    assert_allclose(solved.flow @ solved.cost, demand.trips @ solved.pair_time, rtol=1e-6)
