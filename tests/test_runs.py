"""Batches, devices, stopping and resuming."""

import json
import os
import socket
import subprocess
import sys
import threading

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax import Status
from irmjax.network.survey import Room
from irmjax.run import lanes, plan, runner
from tests.methods import Halving
from tests.networks import nguyen_dupuis

STARTS = np.random.default_rng(1).uniform(0.1, 4, (8, 2))


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


@pytest.mark.slow
def test_a_start_depends_on_neither_its_batch_nor_a_failing_neighbour():
    problem = irmjax.paper_example()
    starts = np.vstack([STARTS, [[np.nan, 1]], np.random.default_rng(2).uniform(0.1, 4, (991, 2))])
    found = irmjax.adjust_many(problem, starts, chunk=4)
    results, healthy = found.results, np.arange(1000) != 8
    assert results.status[8] == Status.INVALID_VALUE
    assert found.group.tolist() == np.where(healthy, 0, -1).tolist()
    assert_allclose(results.demand[healthy], np.tile([1.5, 1.75], (999, 1)), atol=1e-4)
    assert found.best.objective == np.min(results.objective)
    for at in 0, 9:
        alone = irmjax.adjust(problem, start=starts[at])
        assert alone.iterations == results.iterations[at]
        assert_allclose(
            alone.history.objective, results.history.objective[at], rtol=1e-6, atol=1e-14
        )
        assert np.isfinite(alone.history.theta).sum() == alone.iterations + 1


@pytest.mark.slow
def test_distinct_minima_are_grouped_and_new_data_compiles_nothing(compilations):
    def two_wells(traffic):
        return ((traffic.demand[0] - 1) * (traffic.demand[0] - 3)) ** 2 + 0.1 * traffic.demand[0]

    def solve(link, count, trips, weight, starts):
        network = irmjax.paper_example().network
        prior = irmjax.Demand(network, [1, 1], [2, 3], trips)
        fit = irmjax.LeastSquares(irmjax.link_counts(network, [link], [count], spread=100))
        problem = irmjax.Problem(
            network, prior, fit + weight * irmjax.GaussianPrior(prior) + two_wells
        )
        compilations.clear()
        return irmjax.adjust_many(problem, starts, chunk=4)

    found = solve(1, 2.0, [2, 2], 0.01, [[0.8, 2], [3.1, 2], [1.1, 1], [2.9, 3]])
    assert found.group.tolist() == [0, 1, 0, 1] and compilations
    assert_allclose(found.results.demand[:2, 0], [0.99, 2.99], atol=0.01)
    solve(2, 3.0, [1, 4], 0.02, STARTS[:4])
    assert not compilations


@pytest.mark.slow
def test_finished_lanes_take_new_starts_while_others_run(monkeypatch, two_cores):
    problem, refills, refill = irmjax.paper_example(), [], lanes._refill
    starts = np.vstack([STARTS, [[1.5, 1.75]] * 3, [[400, 0.1]], STARTS[::-1] ** 2])
    expected = irmjax.adjust_many(problem, starts, chunk=8).results
    monkeypatch.setattr(runner, "is_tiny", lambda _: False)
    monkeypatch.setattr(lanes, "_refill", lambda *parts: refills.append(1) or refill(*parts))
    found = irmjax.adjust_many(problem, starts, chunk=8).results
    assert refills and found.assignments.tolist() == expected.assignments.tolist()
    assert_allclose(found.history.objective, expected.history.objective, rtol=1e-9, atol=1e-20)


@pytest.mark.slow
def test_a_city_runs_its_starts_in_turn_on_a_cpu(monkeypatch, two_cores):
    problem, plans = irmjax.Problem(*nguyen_dupuis()), []
    monkeypatch.setattr(runner, "plan_of", lambda *x: plans.append(plan.plan_of(*x)) or plans[-1])
    monkeypatch.setattr(plan, "_CPU_BYTES", 150_000)  # so that the starts take several chunks
    starts = irmjax.random_starts(problem, 7)
    results = irmjax.adjust_many(problem, starts).results
    (size, lockstep, _), *_ = plans
    assert 1 < size < 7 and not lockstep and results.converged.all()
    alone = [irmjax.adjust(problem, start=start) for start in starts]
    assert_allclose(results.history.objective[:, 0], [x.history.objective[0] for x in alone])
    assert_allclose(results.demand, [x.demand for x in alone], rtol=1e-4)


def test_each_core_gets_a_thread(monkeypatch, two_cores):
    threads, advance = set(), lanes._advance
    monkeypatch.setattr(
        lanes, "_advance", lambda *x: threads.add(threading.get_ident()) or advance(*x)
    )
    found = irmjax.adjust_many(irmjax.paper_example(), STARTS, Halving(), chunk=4)
    assert found.results.converged.all()
    assert len(threads) >= 2


def test_a_stopped_run_keeps_its_best_matrix_and_resumes():
    problem, seen = irmjax.Problem(*nguyen_dupuis()), []
    stopped = irmjax.adjust(
        problem, callback=lambda progress: seen.append(progress) or Status.TIME_LIMIT
    )
    assert stopped.status == Status.TIME_LIMIT and not stopped.converged
    assert_allclose(
        stopped.flow,
        irmjax.assign(problem.network, problem.prior.with_trips(stopped.demand)).flow,
        atol=0.01,
    )
    resumed = irmjax.adjust(problem, resume=seen[-1])
    assert resumed.converged and resumed.assignments > stopped.assignments
    assert_allclose(resumed.demand, irmjax.adjust(problem).demand, rtol=1e-4)


@pytest.mark.slow
def test_an_adjustment_grows_its_route_store():
    problem = irmjax.Problem(*nguyen_dupuis())
    cramped = eqx.tree_at(
        lambda p: p.prior.room,
        problem,
        Room(routes=5, pieces=8, stretches=12, route_length=8, cycles=8),
    )
    assert_allclose(irmjax.adjust(cramped).demand, irmjax.adjust(problem).demand, rtol=1e-4)


WORKER = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
import irmjax
found = irmjax.adjust_many(irmjax.paper_example(), json.loads(sys.argv[1]), callback=lambda _: None).results
print(json.dumps([jax.device_count(), found.demand.tolist(), found.iterations.tolist()]))
"""


def run_workers(arguments, **environment):
    command = [sys.executable, "-c", WORKER, json.dumps(STARTS[:7].tolist())]
    processes = [
        subprocess.Popen([*command, *own], stdout=subprocess.PIPE, env=os.environ | environment)
        for own in arguments
    ]
    expected = irmjax.adjust_many(irmjax.paper_example(), STARTS, chunk=4).results
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        devices, demand, iterations = json.loads(output.splitlines()[-1])
        assert devices == 2 and iterations == expected.iterations[:7].tolist()
        assert_allclose(demand, expected.demand[:7], rtol=1e-10)


@pytest.mark.slow
def test_two_devices_give_the_one_device_answer():
    run_workers([[]], JAX_NUM_CPU_DEVICES="2")


@pytest.mark.slow
def test_two_processes_give_the_one_device_answer():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    run_workers([[address, "0"], [address, "1"]])
