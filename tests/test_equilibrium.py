import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import dijkstra

import irmjax
from experiments.benchmark.yardstick import judge_flows
from irmjax import Status
from irmjax.equilibrium.routes.shortest import shortest_trees
from irmjax.network.elimination import eliminate
from irmjax.network.survey import Room
from tests.conftest import slow
from tests.networks import Oracle, braess, nguyen_dupuis, random_network


def test_braess_paradox():
    open_road, closed_road = (irmjax.assign(*braess(toll)) for toll in (0, 100))
    assert_allclose(open_road.flow, [4, 2, 2, 2, 4], atol=1e-7)
    assert_allclose([open_road.pair_time[0], closed_road.pair_time[0]], [92, 83])
    assert_allclose(irmjax.beckmann(braess()[0], open_road.flow), 386)


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_route_enumeration(seed):
    network, demand, _ = nguyen_dupuis(seed)
    flow, times = Oracle(seed).solve(np.asarray(demand.trips))
    solved = irmjax.assign(network, demand, gap=1e-13)
    assert solved.converged
    assert_allclose(solved.flow, flow, atol=1e-4)
    assert_allclose(solved.pair_time, times)
    assert irmjax.assign(network, demand, warm_start=solved).rounds == 1


def test_frank_wolfe_agrees_and_admits_stopping_short():
    network, demand, _ = nguyen_dupuis()
    solved = irmjax.assign(network, demand, method="frank-wolfe", gap=1e-5)
    assert solved.converged
    assert_allclose(solved.flow, Oracle().solve(np.asarray(demand.trips))[0], atol=10)
    assert (
        irmjax.assign(network, demand, method="frank-wolfe", max_rounds=3).status
        == Status.MAX_ITERATIONS
    )


def test_derivatives_account_for_rerouting():
    network, demand, _ = nguyen_dupuis()
    oracle, trips = Oracle(), np.asarray(demand.trips)

    def response(trips, capacity):
        solved = irmjax.assign(
            eqx.tree_at(lambda n: n.cost.capacity, network, capacity),
            demand.with_trips(trips),
            gap=1e-13,
        )
        return jnp.concatenate([solved.flow, solved.pair_time])

    def independent(trips, capacity):
        oracle.capacity = capacity
        return np.concatenate(oracle.solve(trips))

    capacity = oracle.capacity
    by_trips = [
        independent(trips + h, capacity) - independent(trips - h, capacity) for h in 0.5 * np.eye(4)
    ]
    by_capacity = [
        independent(trips, capacity + h) - independent(trips, capacity - h)
        for h in 0.5 * np.eye(19)
    ]
    for mode in jax.jacfwd, jax.jacrev:
        found = mode(response, (0, 1))(demand.trips, network.cost.capacity)
        assert_allclose(found[0].T, by_trips, atol=2e-6)
        assert_allclose(found[1].T, by_capacity, atol=2e-6)


def test_a_closure_cost_is_differentiable_under_jit_and_vmap_and_a_bad_member_is_contained():
    roads = irmjax.Network([1, 1], [2, 2], irmjax.Affine())
    demand = irmjax.Demand(roads, [1], [2], [5.0])

    def first_flow(toll):
        solved = irmjax.assign(
            roads.with_cost(lambda v: jnp.exp(v / 2) + toll * jnp.array([1.0, 0])), demand
        )
        return solved.flow[0], solved.status

    (flow, status), slope = jax.jit(jax.vmap(jax.value_and_grad(first_flow, has_aux=True)))(
        jnp.array([0, 2, jnp.nan])
    )
    # Equal costs give toll = 2 e^(5/4) sinh((5/2 - v) / 2).
    x = np.array([0, 2]) / (2 * np.exp(1.25))
    assert_allclose(flow[:2], 2.5 - 2 * np.arcsinh(x))
    assert_allclose(slope[:2], -np.exp(-1.25) / np.sqrt(1 + x**2))
    assert status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_VALUE]


def test_second_derivatives_are_refused():
    network, demand = braess()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(
            jax.hessian(lambda d: irmjax.assign(network, demand.with_trips(d)).flow[0]),
            demand.trips,
        )


@pytest.mark.slow
def test_a_cost_that_depends_on_other_links_is_assigned_but_not_differentiated():
    def coupled(v, share=0.5):
        return jnp.array([1 + v[0] + share * v[1], 2 + 2 * v[1] + share * v[0]])

    network = irmjax.Network([1, 1], [2, 2], coupled)
    demand = irmjax.Demand(network, [1], [2], [10.0])

    def flow(trips, roads=network):
        return irmjax.assign(roads, demand.with_trips(trips)).flow

    assert_allclose(jax.jit(flow)(demand.trips), [8, 2])
    for differentiated in jax.jacfwd(flow), jax.jacrev(jax.jit(flow)):
        with pytest.raises(irmjax.InputError, match="other links' flows"):
            differentiated(demand.trips)
    with pytest.raises(irmjax.InputError, match="other links' flows"):
        irmjax.Problem(network, demand, irmjax.link_counts(network, [1], [5]))

    # Where the coupling is itself traced, only the values can tell.
    @jax.jit
    def slope(share):
        return jax.jacfwd(flow)(demand.trips, network.with_cost(lambda v: coupled(v, share)))[:, 0]

    assert np.isnan(slope(0.5)).all()
    assert_allclose(slope(0.0), [2 / 3, 1 / 3])


def test_awkward_network():
    """Huge and text ids, a zone that is no short cut, a free cycle, a loop, and parallel links."""
    big = 2**40
    links = [
        ("A", big, 0, 0), (big, 7, 0, 0), (7, big, 0, 0), (7, 7, 0, 0), (7, "B", 4, 0), (7, "B", 1, 1),
        (big, "C", 0, 0), ("C", "B", 0.5, 0),
    ]  # fmt: skip
    start, end, constant, slope = zip(*links, strict=True)
    network = irmjax.Network(start, end, irmjax.Affine(constant, slope), no_through="ABC")
    demand = irmjax.Demand(network, "AACAB", "BCBAA", [10, 2, 1, 50, 9], keep_unassigned=True)
    solved = irmjax.assign(network, demand)
    assert_allclose(solved.flow, [12, 10, 0, 0, 7, 3, 2, 1], atol=1e-8)
    assert_allclose(solved.pair_time, [4, 0, 0.5, 0, 0], atol=1e-12)


def test_a_full_route_store_grows():
    network, demand, _ = nguyen_dupuis()
    cramped = eqx.tree_at(
        lambda d: d.room, demand, Room(routes=5, pieces=8, stretches=12, route_length=8, cycles=8)
    )
    solved = irmjax.assign(network, cramped)
    assert solved.converged and solved.routes.used > 5
    assert_allclose(solved.flow, Oracle().solve(np.asarray(demand.trips))[0], atol=0.01)


@pytest.mark.parametrize("budget", [0, 40, 10**6])
def test_shortest_paths_match_dijkstra_whatever_core_is_left(budget):
    problem = random_network(budget, n_nodes=30)
    network, pairs = problem.network.canonical(), problem.prior.canonical().pairs
    graph = network.graph
    schedule = eliminate(
        *(np.asarray(x, int) for x in (graph.tail, graph.head)),
        np.asarray(graph.usable),
        30,
        budget,
    )
    cost = np.asarray(problem.network.cost.free_flow_time)
    trees = jax.jit(shortest_trees)(
        eqx.tree_at(lambda g: g.elimination, graph, schedule), pairs, cost, np.inf
    )
    expected = dijkstra(network.graph.adjacency(cost), indices=pairs.sources)
    assert_allclose(trees.least_cost, expected[pairs.source_row, pairs.sinks[pairs.sink_row]])


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("SiouxFalls", 4231335.287107),
        slow("Anaheim", 1286032.171096),
        slow("Barcelona", 1265654.922032),
        ("Winnipeg", 827911.494630),
        ("ChicagoSketch", 17313018.738748),
    ],
)
def test_published_optima(data, name, optimum):
    factors = {"toll_factor": 0.02, "distance_factor": 0.04} if name == "ChicagoSketch" else {}
    network = irmjax.read_network(data / f"data/tntp/{name}/{name}_net.tntp", **factors)
    demand = irmjax.read_demand(data / f"data/tntp/{name}/{name}_trips.tntp", network)
    solved = irmjax.assign(network, demand)
    gap, imbalance = judge_flows(network, demand, np.asarray(solved.flow))
    assert gap < 1e-10 and imbalance < 1e-6
    assert_allclose(irmjax.beckmann(network, solved.flow), optimum, rtol=1e-9)
    if name in ("SiouxFalls", "Winnipeg"):
        direction = demand.trips * np.random.default_rng(0).normal(size=demand.n_cells)
        rising = np.asarray(network.cost.b) > 0

        def flow(trips):
            return irmjax.assign(
                network, demand.with_trips(trips), gap=1e-14, warm_start=solved
            ).flow[rising]

        slope = jax.jvp(flow, (demand.trips,), (direction,))[1]
        central = (
            flow(demand.trips + 1e-5 * direction) - flow(demand.trips - 1e-5 * direction)
        ) / 2e-5
        assert np.linalg.norm(slope - central) < 1e-5 * np.linalg.norm(central)


@pytest.mark.slow
def test_no_matrix_stalls_the_solver(data):
    """On this network, limits often spoil Newton's step along cycles that hardly differ."""
    network = irmjax.read_network(data / "data/tntp/Anaheim/Anaheim_net.tntp")
    demand = irmjax.read_demand(data / "data/tntp/Anaheim/Anaheim_trips.tntp", network)
    for factors in np.random.default_rng(0).lognormal(0, 0.3, (300, demand.n_cells)):
        solved = irmjax.assign(network, demand.with_trips(demand.trips * factors), max_rounds=25)
        assert solved.converged
