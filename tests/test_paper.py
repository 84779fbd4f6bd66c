import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import minimize

import irmjax
from irmjax import paper
from irmjax.equilibrium.wardrop.wardrop import in_canonical_order
from irmjax.irm.kkt import NodeArc
from irmjax.irm.projection import project
from irmjax.irm.tangent import tangent_space
from irmjax.numerics.arrays import replaced
from irmjax.problem.bilevel import Bilevel
from irmjax.staging.device import EMULATE_GPU
from tests.conftest import slow
from tests.networks import COUNTED, Oracle, braess, nguyen_dupuis, random_network

TABLE_1 = [[1, 2], [1, 1], [1, 1.5], [1.8, 2]]
PUBLISHED_ITERATIONS = [14, 10, 12, 9]


def restored(problem, trips):
    solved = irmjax.assign(problem.network, problem.prior.with_trips(trips), gap=1e-14)
    return jax.jit(paper.restored_point)(problem, jnp.asarray(trips), solved)


def test_the_restored_point_has_the_whole_of_a_route_that_outgrew_its_room():
    network = irmjax.Network(range(20), range(1, 21), irmjax.BPR(np.ones(20), np.full(20, 9.0)))
    demand = irmjax.Demand(network, [0], [20], [5.0])
    cramped = replaced(demand, room=dataclasses.replace(demand.room, route_length=8))
    problem = irmjax.Problem(network, cramped, irmjax.link_counts(network, [(0, 1)], [5.0]))
    assert_allclose(restored(problem, [5.0]).X, np.full((1, 20), 5.0))


def test_operators_and_derivative_equal_the_matrices_of_section_4():
    problem = irmjax.paper_example()
    network, z = problem.network, restored(problem, [1.0, 2.5])
    incidence = np.array([[-1, -1, 0, 0], [1, 0, -1, 1], [0, 1, 1, -1]])
    R, M = np.hstack([np.eye(4)] * 2), np.kron(np.eye(2), incidence)
    Gamma = np.array([[-1, 1, 0, 0, 0, 0], [0, 0, 0, -1, 0, 1]]).T
    assert_allclose(paper.dense(paper.R, z.X), R)
    assert_allclose(paper.dense(functools.partial(paper.M, network), z.X), M)
    assert_allclose(
        paper.dense(functools.partial(paper.Gamma, network, problem.prior), z.demand), Gamma
    )
    expected = np.block(
        [
            [np.zeros((8, 2)), R.T @ R, M.T, -np.eye(8)],
            [Gamma, -M, np.zeros((6, 6)), np.zeros((6, 8))],
            [np.zeros((8, 2)), np.diag(z.beta.ravel()), np.zeros((8, 6)), np.diag(z.X.ravel())],
        ]
    )
    assert_allclose(paper.dense(paper.C_prime(problem, z), z), expected, atol=1e-14)
    assert_allclose(paper.R(z.X), [1.5, 2, 0.5, 0], atol=1e-10)
    assert_allclose(paper.C(problem, z), 0, atol=1e-10)

    # One more trip in the first cell unbalances two nodes by one each.
    s, mu = z._replace(demand=z.demand + jnp.array([1.0, 0])), jnp.arange(22.0)
    objective = 0.5 * ((1.5 - 19 / 12) ** 2 + (2 - 20 / 12) ** 2 + 0.5**2 + 0.75**2)
    assert_allclose(paper.lagrangian(problem, s, mu), objective - 8 + 9)
    assert_allclose(paper.merit(problem, s, mu, 0.25), 0.25 * (objective + 1) + 0.75 * np.sqrt(2))


def test_table_1_lists_half_the_squared_flow_of_link_3_too_much():
    problem, trips = irmjax.paper_example(), np.array([1.499572, 1.750095])
    assert_allclose(paper.F(problem, restored(problem, trips)) + 0.5 / 12**2, 0.003472, atol=1e-6)


@pytest.mark.parametrize("pivoting", [True, False])
def test_projections_agree_with_slsqp_and_admit_failure(pivoting):
    @functools.partial(jax.jit, static_argnums=4)
    def ours(projector, target, low, high, steps):
        return project(
            lambda u: projector @ u, target, low, high, 1e-8, steps, projector if pivoting else None
        )

    for seed in range(8):
        rng = np.random.default_rng(seed)
        basis, target = null_space(rng.normal(size=(6, 14))), 3 * rng.normal(size=14)
        low, high = (
            -rng.uniform(0, 1, 14) * (np.arange(14) > 2),
            np.where(np.arange(14) % 2, 0.7, 1e3),
        )
        inside = {
            "type": "ineq",
            "fun": lambda y, b=basis, lo=low, hi=high: np.concatenate([b @ y - lo, hi - b @ y]),
        }
        best = minimize(
            lambda y, b=basis, t=target: np.sum((b @ y - t) ** 2),
            np.zeros(8),
            constraints=inside,
            method="SLSQP",
            tol=1e-13,
        )
        found = ours(basis @ basis.T, target, low, high, 20_000)
        assert found.converged
        assert_allclose(found.point, basis @ best.x, atol=1e-5)
    if not pivoting:
        assert not ours(basis @ basis.T, target, low, high, 2).converged


@pytest.mark.parametrize("dense", [True, False])
def test_the_tangent_space_is_the_null_space_of_the_derivative(dense):
    network, prior, counts = nguyen_dupuis()
    model = Bilevel(irmjax.Problem(network, prior, counts))
    problem = NodeArc(model.response, model.feasible, prior.trips)
    solved = in_canonical_order(network, prior, irmjax.assign(network, prior, gap=1e-14))
    z = jax.jit(paper.restored_point)(problem, prior.order.sort(prior.trips), solved)
    z = z._replace(beta=jnp.where(z.beta < 1e-9, 0, z.beta))
    vector = np.random.default_rng(0).normal(size=len(ravel_pytree(z)[0]))

    @jax.jit
    def projected(vector):
        space = tangent_space(problem, z, jnp.zeros(()), dense)
        return space.scale, space.project(vector)

    scale, found = projected(vector)
    rows = np.asarray(jax.jit(lambda: paper.dense(paper.C_prime(problem, z), z))() * scale)
    basis = null_space(rows, 1e-13)
    assert_allclose(found, basis @ basis.T @ vector, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("projection", ["osqp", "pivoting"])
def test_table_1_and_random_starts_reach_the_optimum(projection):
    starts = np.vstack([TABLE_1, np.random.default_rng(0).uniform(0.1, 4, (996, 2))])
    problem, method = irmjax.paper_example(), irmjax.IRM(irmjax.Paper(projection=projection))
    results = irmjax.adjust_many(problem, starts, method, chunk=4).results
    assert results.converged.all()
    assert_allclose(results.demand, np.tile([1.5, 1.75], (1000, 1)), atol=1e-4)
    assert (results.iterations[:4] <= np.array(PUBLISHED_ITERATIONS)).all()


def test_by_default_box_osqp_does_the_whole_work(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr("irmjax.irm.projection.bound_multipliers", None)
    problem, method = irmjax.paper_example(), irmjax.IRM(irmjax.Paper())
    for start, published in zip(TABLE_1, PUBLISHED_ITERATIONS, strict=True):
        result = irmjax.adjust(problem, method, start=start)
        assert result.converged and result.iterations <= published
        assert_allclose(result.demand, [1.5, 1.75], atol=1e-6)
        # The projections themselves met the AGP test, before any search for descent.
        assert np.nanmin(result.history.tangent_norm) <= method.tangent_tolerance


def test_a_zero_is_not_taken_for_the_default():
    problem = irmjax.paper_example()
    steps = [irmjax.Paper(inner_steps=n).resolved(problem).inner_steps for n in (None, 0)]
    assert steps == [10, 0]
    with pytest.raises(irmjax.InputError, match="projection_tolerance is 0"):
        irmjax.Paper(projection_tolerance=0)


def braess_problem():
    network, prior = braess()
    return irmjax.Problem(
        network, prior, irmjax.link_counts(network, [("s", "a"), ("s", "b")], [4.5, 3])
    )


PROBLEMS = {
    "Braess": lambda: [braess_problem()],
    "Nguyen-Dupuis": lambda: [
        irmjax.Problem(*nguyen_dupuis(seed)) for seed in range(10) if seed != 3
    ],
    "random": lambda: [random_network(0)],
}


@pytest.mark.parametrize(
    "name", [slow(x) if x in ("random", "Nguyen-Dupuis") else x for x in PROBLEMS]
)
def test_the_formulations_agree(name):
    for problem in PROBLEMS[name]():
        reduced = irmjax.adjust(problem)
        published = irmjax.adjust(problem, irmjax.IRM(irmjax.Paper()))
        assert reduced.converged and published.converged
        assert reduced.objective < reduced.history.objective[0]
        assert_allclose(published.objective, reduced.objective, rtol=1e-4)
        assert_allclose(published.demand, reduced.demand, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_where_they_disagree_each_ends_in_a_local_minimum_of_its_own():
    """The one draw of ten that is left out above."""
    network, prior, counts = nguyen_dupuis(3)
    oracle, p, y = Oracle(3), np.asarray(prior.trips), np.asarray(counts.observed)

    def objective(d):
        flow = oracle.solve(d)[0][COUNTED]
        return (
            np.sum((flow - y) ** 2 / np.maximum(y, 1)) / 2 + np.sum(((d - p) / (0.3 * p)) ** 2) / 2
        )

    for formulation in irmjax.Reduced(), irmjax.Paper():
        result = irmjax.adjust(irmjax.Problem(network, prior, counts), irmjax.IRM(formulation))
        nearby = {"initial_simplex": result.demand + np.eye(5, 4), "xatol": 0.01, "fatol": 1e-8}
        found = minimize(objective, result.demand, method="Nelder-Mead", options=nearby)
        assert result.converged
        assert_allclose(result.objective, found.fun, rtol=1e-5)


def test_a_large_problem_is_refused():
    network, prior = irmjax.city()
    problem = irmjax.Problem(network, prior, irmjax.link_counts(network, [1], [100]))
    with pytest.raises(irmjax.InputError, match="756,000 flow variables.*reduced"):
        irmjax.adjust(problem, irmjax.IRM(irmjax.Paper()))


@pytest.mark.parametrize("formulation", [irmjax.Paper, irmjax.Reduced])
@pytest.mark.slow
def test_the_batched_loop_lowers_for_cuda_without_callbacks(formulation, monkeypatch):
    problem, method = irmjax.paper_example(), irmjax.IRM(formulation())

    def traced(gigabytes):
        monkeypatch.setenv(EMULATE_GPU, gigabytes)
        batch = jax.jit(jax.vmap(lambda start: irmjax.adjust(problem, method, start=start).demand))
        return batch.trace(jnp.ones((8, 2)))

    on_cpu, on_gpu = traced("0"), traced("40")
    text = on_gpu.lower(lowering_platforms=("cuda",)).as_text()
    # An accelerator has fewer loops that depend on data, and none of a CPU's native loops.
    assert 0 < str(on_gpu.jaxpr).count(" while[") < str(on_cpu.jaxpr).count(" while[")
    assert "xla_cpu_small_call" not in text
    assert not any(
        word in text for word in ("python_cpu_callback", "python_gpu_callback", "lapack", "outfeed")
    )
