"""The solver's forms agree: dense and sparse, factored and iterated, for a CPU and an accelerator."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from experiments.benchmark.yardstick import judge_flows
from experiments.lowered import counted
from irmjax.equilibrium.routes import dense
from irmjax.equilibrium.routes.cycles import Merged, most_promising
from irmjax.equilibrium.wardrop import sensitivity
from irmjax.numerics.arrays import replaced
from irmjax.numerics.dense import inverted

GAP = 1e-13


@functools.cache
def town():
    """A town, a change of its trips, and what that does to flows by differences."""
    network, demand = irmjax.city(5, 14)
    demand = demand.with_trips(1.5 * demand.trips)
    change = np.random.default_rng(0).normal(size=demand.n_cells) * demand.trips
    up, down = (
        irmjax.assign(network, demand.with_trips(demand.trips + h * change), gap=GAP).flow
        for h in (1e-5, -1e-5)
    )
    return network, demand, change, (up - down) / 2e-5


@pytest.mark.parametrize("form", ["dense", "sparse", "too many to factor", "accelerator"])
def test_each_form_solves_and_differentiates(form, monkeypatch, request):
    network, demand, change, expected = town()
    if form != "dense":
        monkeypatch.setattr(dense, "_MOST_ENTRIES", 0)
    if form == "too many to factor":
        monkeypatch.setattr(sensitivity, "_MOST_FACTORED", 4)
    if form == "accelerator":
        request.getfixturevalue("emulated_gpu")

    @eqx.filter_jit
    def respond(level, network, demand):
        solved = level.solve(network, demand, level.unsolved(network, demand), GAP, 100)
        data = level.linearise(network, demand, solved).data
        derivative = level.derivative(network, demand, solved, data, 1e-10)
        return solved.flow, derivative.push(change, 0 * solved.flow)[0], data

    flow, response, data = respond(irmjax.Wardrop(), network, demand)
    assert isinstance(data.cycles, dense.DenseCycles) == (form == "dense")
    assert (data.factor.used == 0) == (form == "too many to factor")
    assert max(judge_flows(network, demand, np.asarray(flow))) < 1e-9
    assert_allclose(response, expected, atol=1e-4 * np.abs(expected).max())


def test_it_converges_with_far_more_cycles_than_one_step_takes():
    network, demand, _, _ = town()
    narrow = replaced(demand, room=replaced(demand.room, cycles=6, block=0))
    solved = irmjax.assign(network, narrow, gap=1e-8)
    assert solved.converged and judge_flows(network, demand, np.asarray(solved.flow))[0] < 1e-8
    assert solved.rounds > irmjax.assign(network, demand, gap=1e-8).rounds


def test_the_most_promising_cycles_are_kept_and_ties_fill_the_room():
    score, slot = jnp.array([1.0, 64, 8, 8, 8, 500, 0, 0]), jnp.arange(8, dtype=jnp.int32)
    merged = Merged(slot, slot, jnp.where(slot < 7, slot, 8), 1.0 * (slot < 7), slot, jnp.int32(7))
    kept = most_promising(merged, score, 4)
    assert kept.count == 4 and kept.leader[:4].tolist() == [1, 2, 3, 5]
    assert kept.cycle.tolist() == [8, 0, 1, 2, 8, 3, 8, 8]


@pytest.mark.parametrize("used", [40, 300])
def test_a_singular_system_is_solved_within_its_range(used):
    rng = np.random.default_rng(used)
    columns = np.pad(rng.normal(size=(used // 2, used)), ((0, 0), (0, 512 - used)))
    target = rng.normal(size=used // 2)
    solve = jax.jit(lambda gram, b: inverted(gram, jnp.int32(used), 1e-11).times(b))
    assert_allclose(columns @ solve(columns.T @ columns, target @ columns), target, atol=1e-8)


@pytest.mark.slow
def test_a_citys_step_lowers_for_cuda_without_the_host(emulated_gpu):
    found = counted(irmjax.Problem(*irmjax.make_case(*town()[:2])[:3]), irmjax.IRM())
    assert found["host calls"] == 0 and 0 < found["data-dependent loops"] <= 20


def test_a_sampled_city_has_the_pairs_asked_for_and_about_the_same_trips():
    whole, sampled = irmjax.city(8, 40)[1], irmjax.city(8, 40, pairs=600)[1]
    assert sampled.n_cells == 600
    assert_allclose(sampled.trips.sum(), whole.trips.sum(), rtol=0.1)
