"""Compiled code is kept between runs, and shared between similar problems."""

import os
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax.cli.cache import trim
from irmjax.numerics import mappings
from irmjax.numerics.programs import is_own, kept_in, program
from irmjax.problem.problem import without_names
from irmjax.run.padding import padded
from tests.conftest import ROOT

TRACES = []


@program
def priced(cost, flow, factor):
    TRACES.append(1)
    return {"cost": factor * cost(flow), "used": cost}


def in_a_new_run(folder, *arguments):
    """The answer, and whether it had to be traced."""
    jax.clear_caches()
    TRACES.clear()
    with kept_in(folder):
        return np.asarray(priced(*arguments)["cost"]), bool(TRACES)


@pytest.fixture
def uncached():
    """JAX's own cache takes no new code."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    yield
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def test_a_kept_program_serves_new_values_but_not_new_shapes_or_settings(tmp_path, uncached):
    flow, cost = np.array([1.0, 2.0]), irmjax.Affine(1.0, 2.0)
    for arguments, expected, traced in [
        ((cost, flow, 1), [3, 5], True),
        ((irmjax.Affine(0.0, 3.0), 2 * flow, 1), [6, 12], False),
        ((cost, flow, 2), [6, 10], True),
        ((cost, np.ones(3), 1), [3, 3, 3], True),
    ]:
        found = in_a_new_run(tmp_path, *arguments)
        assert (found[0].tolist(), found[1]) == (expected, traced)

    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:50])
    assert [in_a_new_run(tmp_path, cost, flow, 1)[1] for _ in range(2)] == [True, False]


def test_code_from_the_cache_of_jax_still_runs_the_next_time(tmp_path):
    arguments = irmjax.Affine(1.0, 2.0), np.ones(5), 3
    for folder in "first", "second", "second", "first":
        assert in_a_new_run(tmp_path / folder, *arguments)[0].tolist() == [9] * 5


def test_so_does_such_code_that_the_process_already_holds(tmp_path):
    arguments = irmjax.Affine(1.0, 2.0), np.ones(6), 3
    for folder in "first", "second":
        in_a_new_run(tmp_path / folder, *arguments)
    with kept_in(tmp_path / "third"):
        priced(*arguments)
    assert in_a_new_run(tmp_path / "third", *arguments)[0].tolist() == [9] * 6


class Steep(eqx.Module):
    def __call__(self, flow):
        return flow**2


@pytest.mark.parametrize("cost", [Steep(), jax.tree_util.Partial(lambda flow: flow**2)])
def test_a_program_with_users_code_is_never_kept(tmp_path, cost):
    assert in_a_new_run(tmp_path, cost, np.array([3.0]), 1)[0] == 9
    assert not is_own(cost) and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_ever_new_shapes_stay_within_the_limit_on_memory_mappings(monkeypatch, uncached):
    def in_use():
        return len(Path("/proc/self/maps").read_bytes().splitlines())

    cost = irmjax.Affine(1.0, 2.0)
    in_a_new_run(None, cost, np.ones(1), 1)
    limit = in_use() + 100
    monkeypatch.setattr(mappings, "_allowed", lambda: limit)
    for size in range(2, 80):
        assert_allclose(priced(cost, np.ones(size), 1)["cost"], np.full(size, 3))
        assert in_use() < limit
    assert len(TRACES) == 79
    TRACES.clear()
    for _ in range(20):
        priced(cost, np.ones(79), 1)
    assert len(TRACES) <= 1


def test_the_cache_loses_its_oldest_code_and_nothing_else(tmp_path):
    names = ["notes.txt", "old-cache", "programs/a.program", "new-cache", "programs/b.program"]
    (tmp_path / "programs").mkdir()
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (age, age))
    trim(tmp_path, most=250)
    assert [(tmp_path / name).exists() for name in names] == [True, False, False, True, True]


NO_TRACING = """
import sys, irmjax.cli, irmjax.irm.loop
irmjax.irm.loop.Loop.advance = None
sys.exit(irmjax.cli.main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_a_repeat_command_gives_the_same_matrix_without_tracing(tmp_path):
    command = "adjust", ROOT / "configs/paper.toml", "--formulation=reduced", "--quiet", "--out"
    # Given flags keep the two processes alike, though the second loads JAX before the command does.
    flags = "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "XLA_FLAGS": flags}
    for out, start in ("first", ["-m", "irmjax"]), ("again", ["-c", NO_TRACING]):
        subprocess.run(
            [sys.executable, *start, *command, tmp_path / out], env=environment, check=True
        )
    first, again = ((tmp_path / out / "demand.csv").read_text() for out in ("first", "again"))
    assert first == again


def edited_city(more_links, counted):
    network, truth = irmjax.city(9, 12)
    cost, nodes = network.cost, network.from_node
    ends = [*nodes, *[nodes[0]] * more_links], [*network.to_node, *[nodes[11]] * more_links]
    columns = (np.append(x, [x[0]] * more_links) for x in (cost.free_flow_time, cost.capacity))
    network = irmjax.Network(*ends, irmjax.BPR(*columns), no_through=truth.zone_ids)
    case = irmjax.make_case(network, truth.on(network), counted=counted)
    return irmjax.Problem(network, case.prior, case.counts)


def test_a_new_link_and_more_counts_keep_the_shapes():
    problems = edited_city(0, 0.25), edited_city(1, 0.27)
    assert len({len(problem.observations[0].observed) for problem in problems}) == 2
    first, second = (padded(without_names(problem), irmjax.IRM()) for problem in problems)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert jax.tree.map(np.shape, jax.tree.leaves(first)) == jax.tree.map(
        np.shape, jax.tree.leaves(second)
    )


def test_a_padded_run_answers_for_the_problem_as_given():
    problem = edited_city(1, 0.27)
    assert padded(problem, irmjax.IRM()).network.n_links > problem.network.n_links
    result = irmjax.adjust(problem, irmjax.IRM(irmjax.Reduced(0.0, 0), max_iterations=5))
    solved = irmjax.assign(problem.network, problem.prior.with_trips(result.demand))
    assert_allclose(result.flow, solved.flow, atol=0.01)
    value = problem.value(result.demand, solved.flow, solved.pair_time)
    assert_allclose(result.objective, value, rtol=1e-5)
    assert value < 0.5 * result.history.objective[0]


def test_users_code_sees_no_padding():
    problem = edited_city(0, 0.25)
    own = problem.with_objective(problem.objective + (lambda traffic: traffic.flow.mean()))
    assert padded(own, irmjax.IRM()) is own
