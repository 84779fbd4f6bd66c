"""What researchers do with results and observations, and the errors that guide them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irmjax
from tests.networks import nguyen_dupuis


@pytest.mark.slow
def test_results_show_their_numbers_and_status():
    problem = irmjax.paper_example()
    result = irmjax.adjust(problem, start=[1, 2])
    for text in str(result), repr(result), result._repr_html_():
        assert "converged" in text and "[1.5 1.75]" in text and "f64" not in text
    assert "1.58333" in repr(irmjax.assign(problem.network, problem.prior))
    assert "2 converged" in repr(
        irmjax.adjust_many(problem, [[1, 2], [2, 1], [1, np.nan], [np.nan, 1]], chunk=4)
    )
    assert "shape=(2,)" in repr(jax.eval_shape(lambda: result))


def test_results_save_and_load(tmp_path):
    problem, path = irmjax.paper_example(), tmp_path / "result.npz"
    result = irmjax.adjust(problem, start=[1, 2])
    irmjax.save_result(path, result)
    for loaded in irmjax.load_result(path), pickle.loads(pickle.dumps(result)):
        jax.tree.map(assert_array_equal, loaded, result)

    solved = irmjax.assign(problem.network, problem.prior)
    irmjax.save_result(path, solved)
    assert_array_equal(irmjax.load_result(path).flow, solved.flow)
    again = irmjax.assign(problem.network, problem.prior, warm_start=irmjax.load_result(path))
    assert_allclose(again.flow, solved.flow)

    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(irmjax.InputError, match="result.npz.*damaged"):
        irmjax.load_result(path)
    np.savez(path, format_version=6)
    with pytest.raises(irmjax.InputError, match="newer irmjax"):
        irmjax.load_result(path)


def test_new_values_under_vmap_bring_their_spreads():
    network = nguyen_dupuis()[0]
    counts = irmjax.link_counts(network, [1, 2, 3], [100, 400, 900], spread=[np.nan, np.nan, 5])
    values = jnp.array([[4.0, 25, 49], [0.25, jnp.nan, 1]])
    changed = jax.vmap(counts.with_values)(values)
    assert_allclose(changed.spread, [[2, 5, 5], [1, 1, 5]])
    assert changed.held_out.tolist() == [[False] * 3, [False, True, False]]
    built = jax.vmap(lambda y: irmjax.link_counts(network, [1, 2, 3], y, spread=y / 2))(values[:1])
    assert_allclose(built.spread, values[:1] / 2)
    with pytest.raises(irmjax.InputError, match="negative or infinite: link 2"):
        counts.with_values([1, -1, 1])


def test_a_square_matrix_inside_an_objective():
    network, prior, _ = nguyen_dupuis()

    def rows(traffic):
        return (prior.with_trips(traffic.demand).to_matrix().sum(axis=1) ** 2).sum()

    problem, zeros = irmjax.Problem(network, prior, rows), jnp.zeros(19)
    slope = jax.jit(jax.grad(lambda d: problem.value(d, zeros, d)))(jnp.array([1.0, 2, 3, 4]))
    assert_allclose(slope, [6, 6, 14, 14])


def test_terms_divide_subtract_and_take_constants():
    prior = nguyen_dupuis()[1]
    term, traffic = irmjax.GaussianPrior(prior), irmjax.Traffic(1.3 * prior.trips, None, None, None)
    assert_allclose([t(traffic) for t in (term / 2, 3 + term - term / 4, -term - 1)], [1, 4.5, -3])


@pytest.mark.parametrize(
    ("method", "hint"),
    [
        (irmjax.Paper(), r"IRM\(Paper\(\)\)"),
        (irmjax.Spiess, r"as in Spiess\(\)"),
        (optax.sgd(0.1), r"Optax\(transformation\)"),
        ("irm", r"choose from IRM\(\)"),
    ],
)
def test_what_is_no_method_gets_a_hint(method, hint):
    with pytest.raises(irmjax.InputError, match=hint):
        irmjax.adjust(irmjax.paper_example(), method)


def test_writing_a_result_as_a_demand_gets_a_hint(tmp_path):
    with pytest.raises(irmjax.InputError, match=r"prior.with_trips\(result.demand\)"):
        irmjax.write_demand(tmp_path / "demand.csv", irmjax.adjust(irmjax.paper_example()))
