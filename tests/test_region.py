"""What only a region sets in motion, on towns that are made to count as large."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from experiments.benchmark.yardstick import judge_flows
from irmjax import limits, waiting
from irmjax.equilibrium import assignment, memory
from irmjax.equilibrium.logit import bushes
from irmjax.estimation import stand_in
from irmjax.estimation.errors import standard_errors
from irmjax.estimation.model import Model
from irmjax.estimation.model_space import ModelSpace, fixed_choices
from irmjax.estimation.parallel import run_all
from irmjax.network import survey
from irmjax.numerics.arrays import replaced
from irmjax.study.monitor import Monitor
from tests import freight
from tests.conftest import slow
from tests.networks import nguyen_dupuis
from tests.test_logit import enumerated


def with_room(demand, **sizes):
    return replaced(demand, room=dataclasses.replace(demand.room, **sizes))


def as_large(demand, **sizes):
    return with_room(demand, routes=2 * survey._MANY_ROUTES, **sizes)


@functools.cache
def town():
    network, demand = irmjax.city(5, 14)
    return network, demand.with_trips(1.5 * demand.trips)


def unwatched(*_):
    pass


@pytest.mark.parametrize("on_accelerator", [False, slow(True)])
def test_gradient_projection_moves_what_newton_has_no_room_for(on_accelerator, request):
    if on_accelerator:
        request.getfixturevalue("emulated_gpu")
    network, demand = town()
    narrow = with_room(demand, cycles=2, block=0)
    alone, helped = (
        irmjax.assign(network, x, gap=1e-8, max_rounds=12) for x in (narrow, as_large(narrow))
    )
    gap, imbalance = judge_flows(network, demand, np.asarray(helped.flow))
    assert imbalance < 1e-8 and gap == pytest.approx(float(helped.relative_gap), abs=1e-12)
    assert gap < 0.1 * alone.relative_gap


@pytest.mark.slow
def test_a_large_solve_with_classes_and_turns_has_the_usual_answer():
    network, demand = freight.town()
    usual, large = (irmjax.assign(network, x) for x in (demand, as_large(demand)))
    assert large.converged
    assert_allclose(large.split, usual.split, atol=1e-3)


@pytest.mark.slow
def test_a_large_linearisation_keeps_the_busiest_cycles_or_says_that_too_few_fit():
    network, demand = town()
    change = np.random.default_rng(0).normal(size=demand.n_cells) * demand.trips
    up, down = (
        irmjax.assign(network, demand.with_trips(demand.trips + h * change), gap=1e-12).flow
        for h in (1e-5, -1e-5)
    )
    level, solved = irmjax.Wardrop(), irmjax.assign(network, as_large(demand), gap=1e-12)

    @eqx.filter_jit
    def respond(demand):
        data, status = level.linearise(network, demand, solved)
        return level.derivative(network, demand, solved, data, 1e-10).push(change, 0 * up)[
            0
        ], status

    response, status = respond(as_large(demand))
    assert status == irmjax.Status.CONVERGED
    assert_allclose(response, (up - down) / 2e-5, atol=1e-4 * np.abs(response).max())
    assert respond(as_large(demand, cycles=2))[1] == irmjax.Status.OUT_OF_CAPACITY


def test_a_long_assignment_shows_its_progress_and_counts_all_its_rounds(monkeypatch):
    network, demand = town()
    usual, seen = irmjax.assign(network, demand), []
    monkeypatch.setattr(assignment, "_LONG_WORK", 0)
    monkeypatch.setattr(assignment, "ROUNDS_PER_UPDATE", 2)
    monkeypatch.setattr(waiting, "_SECONDS_UNSEEN", 0)
    monitor = Monitor(lambda *shown: seen.append(shown))
    with waiting.followed_by(monitor.task):
        solved = irmjax.assign(network, demand)
    assert solved.converged and len(seen) == (solved.rounds - 1) // 2 > 1
    assert_allclose(solved.flow, usual.flow, atol=1e-3)
    assert seen[0][0] == "assigning" and seen[0][1] < seen[-1][1] < seen[-1][2]
    cut = irmjax.assign(network, demand, max_rounds=3)
    assert cut.rounds == 3 and cut.status == irmjax.Status.MAX_ITERATIONS


def test_a_long_logit_assignment_takes_the_same_steps_and_can_be_stopped(monkeypatch):
    network, demand, _ = nguyen_dupuis()
    level = irmjax.Logit(network, demand, 0.3)
    usual = irmjax.assign(network, demand, equilibrium=level)
    monkeypatch.setattr(assignment, "_LONG_WORK", 0)
    monkeypatch.setattr(waiting, "_SECONDS_UNSEEN", 0)
    solved = irmjax.assign(network, demand, equilibrium=level)
    assert solved.converged and solved.rounds == 2 * (usual.rounds - 1)
    assert_allclose(solved.flow, usual.flow, rtol=1e-12)
    with pytest.raises(ZeroDivisionError), waiting.reported_to(lambda *_: 1 / 0):
        irmjax.assign(network, demand, equilibrium=level)


def test_logit_in_several_blocks_agrees_with_a_logit_over_every_route(monkeypatch):
    monkeypatch.setattr(bushes, "_ARCS_PER_BLOCK", 1)
    network, demand, _ = nguyen_dupuis()
    level, trips = irmjax.Logit(network, demand, 0.3), np.asarray(demand.trips)
    assert len(level.bushes.cell) == 2
    solved, (flow, times) = (
        irmjax.assign(network, demand, equilibrium=level),
        enumerated(trips, 0.3),
    )
    assert_allclose(solved.flow, flow, atol=1e-5)
    assert_allclose(solved.pair_time, times)
    changes = np.eye(4)[[0, 3]]
    push = level.derivative(network, demand, solved, None, 1e-10).push
    found = jax.jit(jax.vmap(lambda x: push(x, jnp.zeros(19))[0]))(changes)
    expected = [enumerated(trips + x, 0.3)[0] - enumerated(trips - x, 0.3)[0] for x in changes]
    assert_allclose(found, np.array(expected) / 2, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_large_cells_and_the_total_of_every_run_of_cells(seed, monkeypatch):
    monkeypatch.setattr(stand_in, "MOST_CELLS", 500)
    layer = np.repeat([0, 1], 2500)
    trips = np.random.default_rng(seed).lognormal(0, 2, 5000) * np.where(layer, 0.01, 1)
    chance = stand_in._chances(trips, layer)
    assert abs(np.count_nonzero(chance) - 500) <= 1 and 150 < np.count_nonzero(chance[2500:]) < 350
    thinned = np.divide(trips, chance, out=0 * trips, where=chance > 0)
    for own in layer == 0, layer == 1:
        (quantum,) = np.unique(thinned[own & (chance % 1 > 0)].round(9))
        assert (chance[own & (trips > quantum)] == 1).all()
        assert np.abs(np.cumsum((thinned - trips)[own])).max() <= quantum


@pytest.mark.slow
@pytest.mark.parametrize("periods", [1, 2])
def test_a_thinned_prior_gives_about_the_same_linear_model_and_errors(periods, monkeypatch):
    network, prior, counts, _ = irmjax.make_case(*irmjax.city(6, 45))
    given = irmjax.Problem(network, prior, counts)
    if periods == 2:
        both = irmjax.Scenarios(network, {"am": prior, "pm": prior.with_trips(0.8 * prior.trips)})
        given = irmjax.Problem(both.network, both.demand, both.observations({"pm": counts}))
    spreads = irmjax.Spreads(cell=0.3, sampling=0.3, zone=0.1, overall=0.05, count_floor=0.03)

    def figures():
        space = ModelSpace(given, fixed_choices(None, 2.0, {}))
        route = space.baseline(), 2.0, unwatched
        linear, mixed = space.linearised(*route), space.mixed_model(space.evidence, *route)[0]
        parts = linear, mixed, space.evidence, Model(2.0, spreads), space.baseline().traffic
        errors = standard_errors(*parts, 0, unwatched)
        variances = [mixed.variance(name) for name in ("cell", "sampling", "zone", "route_cost")]
        return linear.by_cells.shape[1], linear.modelled, *variances, errors.cells, errors.flows

    monkeypatch.setattr("irmjax.estimation.errors._calibration", lambda *_: 1.0)
    n_cells, *whole = figures()
    monkeypatch.setattr(stand_in, "MOST_CELLS", 1000)
    n_kept, *thinned = figures()
    assert n_cells == 1980 and abs(n_kept - 1000) <= 1
    misses = [
        float(np.linalg.norm(a - b) / np.linalg.norm(b))
        for a, b in zip(thinned, whole, strict=True)
    ]
    assert (np.array(misses) < [0.05, 0.1, 0.15, 0.1, 0.15, 0.02, 0.15]).all(), misses


def test_tasks_in_turn_show_their_progress_and_can_be_stopped():
    seen = []

    def watch(*shown):
        seen.append(shown)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_all([lambda check: check()] * 3, 1, "validating", watch)
    assert seen == [("validating", 0, 3), ("validating", 1, 3)]


def test_a_solve_that_cannot_fit_is_refused_with_the_figure(monkeypatch, compilations):
    network, prior, counts = nguyen_dupuis()
    problem, huge = irmjax.Problem(network, prior, counts), with_room(prior, pieces=10**8)
    monkeypatch.setattr(limits, "_memory", lambda: 8e9)
    compilations.clear()
    message = r"to {}, 4 cells on 19 links.* need {} GB of memory, and this machine has 8.0 GB"
    with pytest.raises(irmjax.InputError, match=message.format("assign", "14.9")):
        irmjax.assign(network, huge)
    for solve, figure in (irmjax.adjust, "18.5"), (irmjax.estimate, "22.1"):
        with pytest.raises(irmjax.InputError, match=message.format(solve.__name__, figure)):
            solve(replaced(problem, prior=huge))
    assert "_solve" not in compilations


def test_the_estimate_of_memory_counts_the_route_store_as_it_is():
    network, demand = town()
    routes = irmjax.Wardrop().unsolved(network, demand).routes
    doubled = memory.bytes_needed("assign", network, demand.with_room(2))
    stored = sum(x.nbytes for x in jax.tree.leaves(routes))
    copies = (doubled - memory.bytes_needed("assign", network, demand)) / stored
    assert copies == pytest.approx(memory._NEEDS["assign"][0], rel=0.1)


def test_the_limits_of_a_container_and_of_a_job_within_it_are_read(tmp_path):
    files = {
        "memory.max": "8000\n",
        "jobs/memory.max": "max\n",
        "jobs/7/memory.max": "3000\n",
        "memory/old/memory.limit_in_bytes": "5000\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert [*limits.group_limits("0::/jobs/7\n", tmp_path)] == [3000, 8000]
    assert [*limits.group_limits("5:cpu:/jobs/7\n4:memory:/old\n", tmp_path)] == [5000]


def test_a_table_that_cannot_fit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    (path := tmp_path / "prior.csv").write_text("origin,destination,demand\n" + "1,2,3\n" * 9999)
    monkeypatch.setattr(limits, "_memory", lambda: 1e6)
    with pytest.raises(irmjax.InputError, match="prior.csv: its 10,000 lines need"):
        irmjax.read_demand(path, nguyen_dupuis()[0])
