"""Logit's routes follow the costs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.special import expit

import irmjax
from irmjax import Status
from irmjax.cli import main

TRIPS = 100.0


def tolled(toll):
    """The road from 1 to 2 costs 10 and the toll. The way round by 3 costs 21.

    Node 3 is further from 1 than 2 is without the toll, so the link from 3 to 2 does not lead away.
    """
    return irmjax.Affine(jnp.array([10 + toll, 20, 1, 50]), 0.0)


@functools.cache
def roads():
    network = irmjax.Network([1, 1, 3, 2], [2, 3, 2, 3], tolled(0.0))
    demand = irmjax.Demand(network, [1], [2], [TRIPS])
    return network, demand, irmjax.Logit(network, demand, 0.5)


def paying(toll):
    """With both routes open."""
    return TRIPS * expit(0.5 * (11 - toll))


def assigned(toll):
    network, demand, logit = roads()
    return irmjax.assign(network.with_cost(tolled(toll)), demand, equilibrium=logit)


def test_assign_renews_stale_routes_and_no_others():
    slightly, much = assigned(1.0), assigned(18.0)
    assert slightly.converged and slightly.flow[0] == pytest.approx(TRIPS)
    assert_array_equal(slightly.route_costs, roads()[2].route_costs)
    assert much.converged and much.flow[0] == pytest.approx(paying(18.0))


def test_a_derivative_is_on_the_renewed_routes_and_jit_says_that_they_are_stale():
    slope = jax.grad(lambda toll: assigned(toll).flow[0])(18.0)
    assert_allclose(slope, -0.5 * paying(18.0) * (1 - paying(18.0) / TRIPS))
    statuses = jax.jit(jax.vmap(lambda toll: assigned(toll).status))(jnp.array([1.0, 18.0]))
    assert statuses.tolist() == [Status.CONVERGED, Status.STALE_ROUTES]
    assert np.isnan(jax.jit(jax.grad(lambda toll: assigned(toll).flow[0]))(18.0))


def test_routes_that_were_renewed_outside_jit_serve_within_it():
    outside = assigned(18.0)

    def flow(toll):
        problem = revenue().with_routes(outside)
        return irmjax.assign(*problem.inputs(toll), equilibrium=problem.equilibrium).flow[0]

    assert_allclose(jax.jit(flow)(17.0), paying(17.0))


def test_select_link_uses_the_renewed_routes():
    network, demand, logit = roads()
    found = irmjax.select_link(network.with_cost(tolled(18.0)), demand, 2, equilibrium=logit)
    assert_allclose(found.demand, TRIPS - paying(18.0))


def revenue(most=40.0, price=0.0):
    """On the first routes, everyone would pay the highest toll."""
    network, demand, logit = roads()
    toll = irmjax.Unknowns(
        0.0, lambda x, n, d: (n.with_cost(tolled(x)), d), lower=0, upper=most, spread=10
    )
    return irmjax.Problem(
        network,
        demand,
        lambda t: -(t.unknowns - price) * t.flow[0],
        unknowns=toll,
        equilibrium=logit,
    )


def best_toll(price=0.0):
    return minimize_scalar(
        lambda x: -(x - price) * paying(x), bounds=(0, 18), options={"xatol": 1e-9}
    )


def test_adjust_solves_again_on_new_routes_and_its_result_carries_them(tmp_path):
    problem = revenue(18.0)
    result = irmjax.adjust(problem)
    assert result.converged
    assert_allclose(
        [result.unknowns, result.objective], [best_toll().x, best_toll().fun], rtol=1e-4
    )

    irmjax.save_result(tmp_path / "result.npz", result)
    level = problem.with_routes(irmjax.load_result(tmp_path / "result.npz")).equilibrium
    again = irmjax.assign(*problem.inputs(result.unknowns), equilibrium=level)
    assert_allclose(again.flow, result.flow)


@pytest.mark.slow
def test_each_draw_gets_the_routes_that_its_answer_needs():
    results = irmjax.adjust_each(revenue, np.array([2.0, 18.0, 17.0]))
    assert results.converged.all()
    assert_allclose(results.objective, [-2 * TRIPS, *[best_toll().fun] * 2], rtol=1e-6)
    assert_array_equal(results.route_costs[0], roads()[2].route_costs)


@pytest.mark.slow
def test_adjust_under_grad_renews_and_under_jit_does_not_converge():
    assert jax.jit(lambda: irmjax.adjust(revenue(18.0)).status)() == Status.STALE_ROUTES
    slope = jax.grad(lambda price: irmjax.adjust(revenue(18.0, price)).unknowns)(0.0)
    assert_allclose(slope, (best_toll(0.01).x - best_toll(-0.01).x) / 0.02, rtol=1e-3)


@pytest.mark.slow
def test_estimate_renews_its_routes_and_its_model_file_gives_the_same_answer(tmp_path, monkeypatch):
    """In half of eight triangles, the count makes the direct road slower than the way round."""
    monkeypatch.chdir(tmp_path)
    a = 1 + 3 * np.arange(8)
    ends = {"from_node": np.r_[a, a, a + 2, a + 1], "to_node": np.r_[a + 1, a + 2, a + 1, a + 2]}
    costs = {
        "free_flow_time": np.repeat([10, 20, 1, 50], 8),
        "slope": np.repeat([0.1, 0.01], [8, 24]),
    }
    pd.DataFrame(ends | costs).to_csv("links.csv", index=False)
    prior = {"origin": a, "destination": a + 1, "demand": 80 + a}
    pd.DataFrame(prior).to_csv("prior.csv", index=False)
    counts = {"from_node": a, "to_node": a + 1, "count": np.repeat([50, 200], 4) + a}
    pd.DataFrame(counts).to_csv("counts.csv", index=False)

    inputs = "--network links.csv --demand prior.csv --counts counts.csv --logit-scale 0.5"
    assert main(["estimate", *inputs.split(), "--out", "first"]) == 0
    assert main(["adjust", "first/model.toml", "--out", "again"]) == 0
    first, again = (pd.read_csv(f"{out}/flows.csv") for out in ("first", "again"))
    assert_allclose(again["flow"], first["flow"])
    direct, out, back = first["cost"].to_numpy().reshape(4, 8)[:3, 4:]
    flow = first["flow"].to_numpy().reshape(4, 8)[:, 4:]
    assert_allclose(flow[1] / flow[0], np.exp(0.5 * (direct - out - back)), rtol=1e-6)
