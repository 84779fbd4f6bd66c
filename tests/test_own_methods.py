"""A researcher's own step rule and other libraries' optimisers, from public names alone."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import irmjax
from tests.conftest import ROOT
from tests.networks import Oracle, nguyen_dupuis

OPTIMUM = [1.5, 1.75]
TABLE_1 = [[1.0, 2.0], [1.0, 1.0], [1.0, 1.5], [1.8, 2.0]]


@pytest.fixture(scope="module")
def spectral():
    """The method that the manual shows."""
    code, names = (
        re.search(r"```python\n(.*?)```", (ROOT / "docs/own-method.md").read_text(), re.S)[1],
        {},
    )
    exec(code, names)
    assert len([line for line in code.splitlines() if line]) <= 35
    return names["method"]


def test_a_step_rule_solves_the_papers_example_alone_and_under_the_strategies(spectral):
    problem = irmjax.paper_example()
    wrapped = irmjax.Restarted(irmjax.Discounted(spectral, steps=2), restarts=1)
    for method in spectral, wrapped:
        for start in TABLE_1:
            result = irmjax.adjust(problem, method, start=start)
            assert result.converged
            assert_allclose(result.demand, OPTIMUM, atol=1e-4)


@pytest.mark.slow
def test_a_step_rule_runs_in_a_batch(spectral):
    found = irmjax.adjust_many(
        irmjax.paper_example(), TABLE_1, spectral, keep_iterates=True
    ).results
    assert found.converged.all()
    assert_allclose(found.demand, [OPTIMUM] * 4, atol=1e-4)
    assert_allclose(found.history.unknowns[:, 0], TABLE_1)


def test_a_rule_sees_the_users_order_and_units_and_is_read_at_every_call():
    example = irmjax.paper_example()
    prior = irmjax.Demand(example.network, [1, 1], [3, 2], [4.0, 1.0])
    problem = irmjax.Problem(example.network, prior, 3 * irmjax.GaussianPrior(prior, 0, 1) + 7)

    def step(at, memory):
        return at.x - length * at.gradient + (at.value - 14.5), memory

    method = irmjax.StepRule(step, max_iterations=1)
    for length in 0.1, 0.2:
        history = irmjax.adjust(problem, method, start=[5, 3], keep_iterates=True).history
        assert_allclose(history.unknowns, [[5, 3], [5 - 3 * length, 3 - 6 * length]])


def test_a_rule_is_kept_within_the_constraints(spectral):
    example = irmjax.paper_example()
    total = irmjax.fixed_total(example.prior, 3.0)
    problem = irmjax.Problem(example.network, example.prior, example.objective, constraints=total)
    result = irmjax.adjust(problem, spectral, start=[1.0, 2.0])
    assert result.converged
    assert_allclose(result.demand, [1.375, 1.625], atol=1e-4)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda at: at.x, r"step\(iterate, memory\)"),
        (lambda at, memory: at.x, "two things"),
        (lambda at, memory: (at.x[0], memory), r"x as float64\[\], not float64\[2\]"),
        (lambda at, memory: (at.x, at.value), "memory must keep its shapes"),
    ],
)
def test_a_faulty_rule_is_refused(step, message):
    with pytest.raises(irmjax.InputError, match=message):
        irmjax.adjust(irmjax.paper_example(), irmjax.StepRule(step))


def test_scipy_solves_the_papers_example():
    objective = irmjax.ReducedObjective(irmjax.paper_example())
    for start in TABLE_1:
        found = scipy.optimize.minimize(
            objective.value_and_gradient, start, jac=True, bounds=objective.bounds
        )
        assert_allclose(found.x, OPTIMUM, atol=1e-4)


def test_the_reduced_objective_reads_a_term_at_every_call():
    example = irmjax.paper_example()
    objective = irmjax.ReducedObjective(example.with_objective(lambda t: weight * t.demand.sum()))
    for weight in 1.0, 10.0:
        value, gradient = objective.value_and_gradient([1.0, 2.0])
        assert_allclose([value / 3, *gradient], weight)


def test_the_reduced_objective_matches_another_solver_and_its_differences():
    network, cells, counts = nguyen_dupuis()
    prior = irmjax.Demand(
        network, cells.origin_ids[::-1], cells.destination_ids[::-1], cells.trips[::-1]
    )
    problem = irmjax.Problem(network, prior, 2 * irmjax.LeastSquares(counts) + 1)
    objective, oracle = irmjax.ReducedObjective(problem, gap=1e-13), Oracle()

    def expected(x):
        flow = oracle.solve(x[::-1])[0][np.asarray(counts.member)]
        return np.sum((flow - counts.observed) ** 2 / counts.observed) + 1

    x = 1.1 * objective.start
    slopes = [(expected(x + h) - expected(x - h)) / 0.2 for h in 0.1 * np.eye(4)]
    for value, gradient in (
        objective.value_and_gradient(x),
        jax.jit(jax.value_and_grad(objective))(x),
    ):
        assert_allclose(value, expected(x), rtol=1e-7)
        assert_allclose(gradient, slopes, rtol=1e-4)


def test_the_reduced_objective_is_nan_without_an_equilibrium_and_refuses_constraints():
    example = irmjax.paper_example()
    objective = irmjax.ReducedObjective(example)
    assert np.isnan(objective.value_and_gradient([np.nan, 1.0])[0])
    value, gradient = eqx.filter_value_and_grad(objective)(jnp.array([-1.0, 1.0]))
    assert np.isnan(value) and np.isnan(gradient).all()
    total = irmjax.fixed_total(example.prior)
    with pytest.raises(irmjax.InputError, match="no constraints"):
        irmjax.ReducedObjective(
            irmjax.Problem(example.network, example.prior, example.objective, constraints=total)
        )


def test_a_step_rule_keeps_a_random_key_in_its_memory():
    def step(iterate, key):
        key, own = jax.random.split(key)
        return jax.random.uniform(own, iterate.x.shape), key

    method = irmjax.StepRule(step, lambda x: jax.random.key(7), max_iterations=2)
    found = irmjax.adjust(irmjax.paper_example(), method, start=[1.0, 1.0], keep_iterates=True)
    first, key = step(irmjax.Iterate(*[np.ones(2)] * 6), jax.random.key(7))
    assert_allclose(found.history.unknowns[1:], [first, step(irmjax.Iterate(*[first] * 6), key)[0]])


def test_a_changed_variable_in_a_schedule_is_seen():
    rate, moves = [0.0], []
    method = irmjax.Optax(optax.sgd(lambda _: rate[0]), max_iterations=1)
    for rate[0] in 0.1, 0.2:
        found = irmjax.adjust(irmjax.paper_example(), method, start=[1.0, 1.0], keep_iterates=True)
        moves.append(found.history.unknowns[1] - 1)
    assert np.abs(moves[0]).min() > 0
    assert_allclose(moves[1], 2 * moves[0])


@pytest.mark.slow
def test_vmap_over_learning_rates():
    problem, rates = irmjax.paper_example(), jnp.array([0.01, 0.1])

    def first_move(rate):
        method = irmjax.adam(1, learning_rate=rate)
        return (
            irmjax.adjust(problem, method, start=[1.0, 1.0], keep_iterates=True).history.unknowns[1]
            - 1
        )

    # Adam's first step is its learning rate, in spreads.
    assert_allclose(jax.vmap(first_move)(rates), rates[:, None] * problem.scale, rtol=1e-6)
