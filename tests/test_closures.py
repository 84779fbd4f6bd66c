"""Users' functions are read at each call. Every expected value is a closed form."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax.staging.closures import traced

# Two parallel roads that cost 10 + v and 20 + v, with 100 trips.
NETWORK = irmjax.Network([1, 1], [2, 2], irmjax.Affine([10, 20], 1.0))
PRIOR = irmjax.Demand(NETWORK, [1], [2], [100])
NEAR_PRIOR = irmjax.GaussianPrior(PRIOR, 0.0, 1.0)


class Notebook:
    """Its W stands for a variable that a user changes between calls."""

    W = 1.0


@pytest.fixture(autouse=True)
def reset(monkeypatch):
    monkeypatch.setattr(Notebook, "W", 1.0)


def pull(traffic):
    return Notebook.W * (traffic.demand[0] - 200) ** 2 / 2


class Pull(irmjax.Term):
    def __call__(self, traffic):
        return pull(traffic)


def with_term(term):
    return irmjax.Problem(NETWORK, PRIOR, NEAR_PRIOR + term)


def with_unknowns():
    def apply(value, network, demand):
        cost = network.cost
        dearer = network.with_cost(lambda v: cost(v) + jnp.array([Notebook.W * value, 0]))
        return dearer, demand

    toll = irmjax.Unknowns(0.0, apply)
    return irmjax.Problem(NETWORK, PRIOR, lambda t: (t.flow[0] - 40) ** 2, unknowns=toll)


def with_constraint():
    limit = irmjax.Constraint(lambda trips, _: Notebook.W * trips[0], upper=90)
    return irmjax.Problem(NETWORK, PRIOR, NEAR_PRIOR, constraints=limit)


def cost(flow):
    return flow + jnp.array([0, Notebook.W])


class Cost(eqx.Module):
    def __call__(self, flow):
        return cost(flow)


def loading():
    class Shares(irmjax.Loading):
        def load(self, network, demand, cost):
            share = jnp.array([1, Notebook.W]) / (1 + Notebook.W)
            return demand.trips[0] * share, jnp.array([share @ cost])

    return Shares()


def lower_level():
    class Shares(irmjax.LowerLevel):
        def solve(self, network, demand, start, gap, max_rounds):
            flow = demand.trips[0] * jnp.array([1, Notebook.W]) / (1 + Notebook.W)
            return irmjax.Equilibrium(flow, network.cost(flow), jnp.ones(1))

    return Shares()


def on(network=NETWORK, level=None):
    return irmjax.Problem(network, PRIOR, NEAR_PRIOR, equilibrium=level)


# For each kind of function: a problem, a figure of its answer, and that figure for a given W.
CASES = {
    "function": (
        lambda: with_term(lambda t: pull(t)),
        lambda r: r.demand[0],
        lambda w: (100 + 200 * w) / (1 + w),
    ),
    "term": (lambda: with_term(Pull()), lambda r: r.objective, lambda w: 5000 * w / (1 + w)),
    "unknowns": (with_unknowns, lambda r: r.unknowns, lambda w: 30 / w),
    "constraint": (with_constraint, lambda r: r.demand[0], lambda w: 90 / w),
    "cost": (
        lambda: on(NETWORK.with_cost(lambda v: cost(v))),
        lambda r: r.flow[0],
        lambda w: 50 + w / 2,
    ),
    "cost class": (
        lambda: on(NETWORK.with_cost(Cost())),
        lambda r: r.flow[0],
        lambda w: 50 + w / 2,
    ),
    "loading": (lambda: on(level=loading()), lambda r: r.flow[0], lambda w: 100 / (1 + w)),
    "lower level": (lambda: on(level=lower_level()), lambda r: r.flow[0], lambda w: 100 / (1 + w)),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_changed_variable_is_seen_and_an_unchanged_function_compiles_nothing(kind, compilations):
    build, figure, expected = CASES[kind]
    problem = build()
    for Notebook.W in 1.0, 3.0:
        result = irmjax.adjust(problem)
        assert result.converged
        assert_allclose(figure(result), expected(Notebook.W), rtol=1e-4)
        compilations.clear()
    assert_allclose(figure(irmjax.adjust(build())), expected(3.0), rtol=1e-4)
    assert not compilations


@pytest.mark.parametrize("kind", ["cost", "cost class", "loading", "lower level"])
def test_assign_and_its_derivative_see_it_too(kind):
    problem, expected = CASES[kind][0](), CASES[kind][2]

    def flow(trips):
        demand = PRIOR.with_trips(trips)
        return irmjax.assign(problem.network, demand, equilibrium=problem.equilibrium).flow[0]

    for Notebook.W in 1.0, 3.0:
        value, slope = jax.value_and_grad(flow)(jnp.array([100.0]))
        assert_allclose([flow([100]), value], expected(Notebook.W))
        assert_allclose(slope, 0.5 if "cost" in kind else 1 / (1 + Notebook.W))


@pytest.mark.parametrize("kind", ["function", "term", "unknowns"])
def test_value_and_gradient_sees_it_too(kind):
    reduced = irmjax.ReducedObjective(CASES[kind][0]())
    for Notebook.W in 1.0, 3.0:
        w, x = Notebook.W, reduced.start + 2
        first_road = 55 - w * x[0] / 2
        expected = (
            [(first_road - 40) ** 2, -w * (first_road - 40)]
            if kind == "unknowns"
            else [2 + w * 98**2 / 2, 2 - w * 98]
        )
        assert_allclose(np.hstack(reduced.value_and_gradient(x)), expected, rtol=1e-7)


def test_value_and_gradient_traces_the_packages_own_terms_once(monkeypatch):
    reduced = irmjax.ReducedObjective(on())
    reduced.value_and_gradient(reduced.start)
    monkeypatch.setattr(jax, "make_jaxpr", None)
    assert_allclose(np.hstack(reduced.value_and_gradient(reduced.start + 2)), [2, 2])


def test_so_do_the_analyses():
    problem, network = with_term(pull), NETWORK.with_cost(cost)
    for Notebook.W in 1.0, 3.0:
        errors = irmjax.Uncertainty(problem, irmjax.adjust(problem))
        assert_allclose(errors.cell_error, (1 + Notebook.W) ** -0.5)
        assert_allclose(irmjax.beckmann(network, [0, 2]), 2 + 2 * Notebook.W)
        assert_allclose(irmjax.skims(network, PRIOR).time, 50 + Notebook.W / 2)


def test_new_numbers_compile_nothing_even_in_an_array_changed_in_place(compilations):
    target = np.array([200.0])
    problem = with_term(lambda t: Notebook.W * ((t.demand - target) ** 2).sum() / 2)
    irmjax.adjust(problem)
    compilations.clear()
    Notebook.W, target[:] = 4.0, 300
    assert_allclose(irmjax.adjust(problem).demand, [260], rtol=1e-4)
    assert not compilations


@pytest.mark.slow
def test_a_batch_and_vmap_see_it():
    problem, starts = with_term(pull), jnp.array([[50.0], [300.0]])
    for Notebook.W in 1.0, 3.0:
        expected = np.full((2, 1), (100 + 200 * Notebook.W) / (1 + Notebook.W))
        assert_allclose(irmjax.adjust_many(problem, starts).results.demand, expected, rtol=1e-4)
        mapped = jax.vmap(lambda start: irmjax.adjust(problem, start=start).demand)(starts)
        assert_allclose(mapped, expected, rtol=1e-4)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_a_mended_derivative_rule_is_seen(mode):
    def square(factor):
        if mode == "forward":
            f = jax.custom_jvp(lambda x: x**2)
            f.defjvp(lambda x, t: (f(*x), factor * x[0] * t[0]))
        else:
            f = jax.custom_vjp(lambda x: x**2)
            f.defvjp(lambda x: (x**2, x), lambda x, g: (factor * x * g,))
        return with_term(lambda t: f(t.demand[0]))

    verdicts = [irmjax.check_problem(square(factor))["objective"].verdict for factor in (3, 2)]
    assert verdicts == ["wrong", "ok"]


def test_functions_share_code_only_if_they_do_the_same():
    def in_a_loop(step):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y + step, x)

    def make():
        return [
            lambda x: x**2,
            lambda x: x**3,
            lambda x: x[::-1],
            lambda x: x[jnp.array([0, 0, 1])],
            lambda x: x - jnp.sin(x),
            lambda x: jnp.sin(x) - x,
            jax.nn.softplus,
            in_a_loop(1.0),
            in_a_loop(2.0),
        ]

    x = jnp.arange(3.0)
    first, again = ([traced(f, x) for f in make()] for _ in range(2))
    assert [f.code for f in first] == [f.code for f in again]
    assert len({f.code for f in first}) == len(first)
    assert_allclose([f(x) for f in again], [f(x) for f in make()])


def test_a_loading_reads_the_fields_of_a_cost_class():
    class Roads(eqx.Module):
        width: jax.Array

        def __call__(self, flow):
            return 1 + flow

    class ByWidth(irmjax.Loading):
        def load(self, network, demand, cost):
            return demand.trips[0] * network.cost.width / network.cost.width.sum(), cost[:1]

    for width in [1.0, 3.0], [3.0, 1.0]:
        network = NETWORK.with_cost(Roads(jnp.array(width)))
        assert_allclose(
            irmjax.assign(network, PRIOR, equilibrium=ByWidth()).flow, 25 * np.array(width)
        )
