"""The code that a GPU would get, run on this machine."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from experiments.lowered import _tallied, counted, search_steps
from irmjax.equilibrium.routes import incidence
from irmjax.equilibrium.routes.cycles import build_cycles, merge_alternatives
from irmjax.network.schedule import wide_steps
from irmjax.numerics.arrays import replaced
from irmjax.numerics.loops import blocked_loop, bounded_loop
from irmjax.run import lanes, plan, runner
from irmjax.run.batch import Batch
from irmjax.run.plan import plan_of
from irmjax.staging.device import EMULATE_GPU
from tests.methods import Halving
from tests.networks import nguyen_dupuis

pytestmark = pytest.mark.usefixtures("emulated_gpu")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Wardrop", "logit", "interior"])
def test_a_whole_batch_under_the_gpus_plan_gives_the_cpus_answers(monkeypatch, kind):
    network, prior, counts = nguyen_dupuis()
    level = irmjax.Logit(network, prior, 0.5) if kind == "logit" else None
    problem = irmjax.Problem(network, prior, counts, equilibrium=level)
    method = irmjax.IRM(irmjax.Interior()) if kind == "interior" else irmjax.IRM()
    starts, plans = irmjax.random_starts(problem, 24), []
    monkeypatch.delenv(EMULATE_GPU)
    expected = [irmjax.adjust(problem, method, start=start) for start in starts[::8]]

    monkeypatch.setattr(runner, "plan_of", lambda *x: plans.append(plan_of(*x)) or plans[-1])
    monkeypatch.setenv(
        EMULATE_GPU, "0.0005" if kind == "interior" else "0.0015"
    )  # so that lanes are refilled
    results = irmjax.adjust_many(problem, starts, method).results
    (size, lockstep, _), *_ = plans
    assert lockstep and 1 < size < 24 and results.converged.all()
    assert_allclose(results.demand[::8], [x.demand for x in expected], rtol=1e-4)
    assert_allclose(results.history.objective[::8, 0], [x.history.objective[0] for x in expected])


def test_an_interior_iteration_has_no_data_dependent_loop_and_no_host_call():
    found = counted(irmjax.Problem(*nguyen_dupuis()), irmjax.IRM(irmjax.Interior()))
    assert found["data-dependent loops"] == found["host calls"] == 0 < found["kernels"]


def test_kernels_are_counted_as_often_as_they_run():
    def halve_until_small(x):
        return jax.lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2 + 0 * x.sum(), x)

    lanes = jnp.array([[8.0, 1], [2.0, 1]])
    (found,), tally = _tallied(jax.make_jaxpr(jax.vmap(halve_until_small))(lanes), [lanes])
    assert found.tolist() == [[1, 0.125], [1, 0.5]] and tally.tolist() == [3, 3, 4]


def test_no_padding_is_added_to_any_entry(monkeypatch):
    """A GPU adds in turn whatever goes to one entry, so spare room must go to none."""
    network, prior, _ = nguyen_dupuis()
    routes, added, add_where = irmjax.assign(network, prior).routes, [], incidence.add_where

    def counting(wanted, sums, index, values):
        added.append(add_where(wanted, jnp.zeros_like(sums), index, jnp.ones_like(values)).sum())
        return add_where(wanted, sums, index, values)

    monkeypatch.setattr(incidence, "add_where", counting)
    routes.load(prior.trips, 19), routes.costs(np.ones(19))
    parts, stretches = routes.parts, routes.stretches
    assert parts.used < len(parts.row) and stretches.used < stretches.size
    n_stretches = (parts.columns[: parts.used] >= 8).sum()
    n_links = (stretches.links[: stretches.used] < 19).sum()
    assert added == [n_stretches, n_links, stretches.used, parts.used]


@pytest.mark.parametrize(
    "loop",
    [partial(bounded_loop, most=9), partial(blocked_loop, first=2, block=3), blocked_loop],
    ids=["bounded", "blocked", "plain"],
)
def test_spare_turns_of_a_loop_change_nothing(loop):
    halved = jax.vmap(lambda x: loop(lambda x: x > 1, lambda x: x / 2, x))
    assert halved(jnp.array([0.75, 1.5, 24.0, 384.0])).tolist() == [0.75] * 4


@pytest.mark.parametrize("seed", range(5))
def test_wide_steps_do_every_task_after_all_of_the_earlier_levels(seed):
    sizes = np.random.default_rng(seed).lognormal(2, 2, 40).astype(int) + 1
    level, done = np.repeat(np.arange(40), sizes), np.zeros(sizes.sum(), bool)
    for starts, width in wide_steps(tuple(sizes)):
        for start in np.minimum(starts, len(done) - width):
            ready = level <= level[~done].min(initial=40)
            done[start : start + width] |= ready[start : start + width]
    assert done.all()


@pytest.mark.parametrize("chunk", [1, 64], ids=["several chunks", "the first chunk"])
def test_products_reach_every_cycle_however_many_chunks_hold_them(chunk):
    network, prior, _ = nguyen_dupuis()
    routes = irmjax.assign(network, prior.with_trips(3 * prior.trips)).routes
    merged = merge_alternatives(routes, routes.share > 0, prior.n_cells)
    whole = build_cycles(routes, merged, 2048, prior.room.route_length, network.n_links)
    cycles = replaced(whole, entries=replaced(whole.entries, chunk=chunk))
    assert 1 < cycles.entries.used <= 64
    shift = jnp.arange(1.0, 2049)
    assert_allclose(cycles.used_by(lambda own: own.matvec(shift)), whole.matvec(shift))


def test_a_citys_plan_suits_the_card(data):
    folder = data / "data/tntp/Winnipeg"
    network = irmjax.read_network(folder / "Winnipeg_net.tntp")
    prior = irmjax.read_demand(data / "cases/Winnipeg/prior.csv", network)
    counts = irmjax.read_counts(data / "cases/Winnipeg/counts.csv", network)
    batch = Batch(lambda _: irmjax.Problem(network, prior, counts), None, irmjax.IRM())
    assert 256 <= plan_of(batch, 4096, None).size < 1024
    schedule = network.canonical_graph.elimination
    levels = sum(
        len(x.level_sizes) for x in (schedule.triangles, *schedule.sweeps, schedule.incoming)
    )
    assert levels <= search_steps(network, prior) <= 1.1 * levels


@pytest.fixture
def tiny_batch(monkeypatch):
    """Solves eight starts by a cheap method, and gives the sizes of the chunks that were run."""
    problem, sizes, advance = irmjax.paper_example(), [], lanes.Lanes.advance
    starts = irmjax.random_starts(problem, 8)
    monkeypatch.setattr(
        lanes.Lanes,
        "advance",
        lambda self, *x: sizes.append(len(self.members)) or advance(self, *x),
    )

    def solve():
        results = irmjax.adjust_many(problem, starts, Halving(), callback=lambda _: None).results
        assert results.converged.all() and results.iterations.tolist() == [3] * 8
        assert_allclose(results.demand, starts / 8)
        return sizes

    return solve


def test_a_chunk_that_runs_out_of_memory_is_halved_and_loses_no_work(monkeypatch, tiny_batch):
    calls, advanced = [], lanes.Lanes._advanced

    def failing(self, limits, *rest):
        calls.append(limits[0])
        if len(self.members) > 2 and np.count_nonzero(calls) > 1 and limits[0]:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return advanced(self, limits, *rest)

    monkeypatch.setattr(lanes.Lanes, "_advanced", failing)
    assert list(dict.fromkeys(tiny_batch())) == [8, 4, 2]


def test_a_chunk_whose_program_needs_more_than_was_guessed_is_never_run(monkeypatch, tiny_batch):
    monkeypatch.setattr(plan, "_PEAK_PER_STATE", 1e-3)
    peaks, peak_bytes = [], lanes.peak_bytes
    monkeypatch.setattr(lanes, "peak_bytes", lambda x: peaks.append(peak_bytes(x)) or peaks[-1])
    assert set(sizes := tiny_batch()) == {8}
    sizes.clear()
    monkeypatch.setenv(EMULATE_GPU, f"{peaks[0] / 1e9:.9f}")
    assert max(tiny_batch()) < 8 and peaks[-1] < 0.8 * peaks[0]
    monkeypatch.setenv(EMULATE_GPU, "0.0000001")
    with pytest.raises(MemoryError, match="one start"):
        tiny_batch()
