"""A program from each release, 380e468 and 016f30e, and a stored file of every format version."""

import json
import shutil
import tomllib

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax import Status, paper, plots
from irmjax.cli import main
from tests.conftest import ROOT

NAMES = """
Adjustment Affine BPR CorrelatedPrior Criteria Demand Entropy Equilibrium GaussianPrior IRM InputError
LeastSquares MultiStart Network Observations Optax Paper Poisson Problem Reduced Robust Spiess Status
Term Traffic Uncertainty adam adjust adjust_many as_term assess assign attractions beckmann
check_gradient check_problem city demand_frame diagnose distance_skim flow_frame journey_times lbfgs
link_counts link_times make_case paper_example paper_objective productions random_starts read_counts
read_demand read_network read_observations screenlines trip_lengths write_demand write_report
"""
PAPER = "Point R Gamma M M_transpose T F C C_prime lagrangian merit restored_point dense"
PLOTS = "fit network_map convergence matrix_change uncertainty spread_over_starts taylor_remainders"
STATUSES = """converged converged_at_kink running max_iterations stalled out_of_capacity invalid_value
assignment_failed projection_failed interrupted time_limit"""
FLAGS = """network demand counts nodes toll-factor distance-factor matrix lookup length-unit speed-unit
keep-unassigned loss prior prior-spread least-spread count-spread hold-out lower-factor upper-factor
bounds seed-value method formulation gap max-iterations max-seconds starts chunk seed resume distributed
out demand-format period-hours uncertainty quiet"""
LATER_NAMES = """
Constraint Discounted Estimate Huber Loading Logit LowerLevel Restarted SmoothL1 Spreads Turn Unknowns
UnknownsPrior VehicleClass Wardrop bpr_parameters cell_trips cost_corrections estimate fixed_total
fixed_trip_ends gravity load_result save_result select_link skims turn_counts turn_frame zone_factors
"""
LATER_FLAGS = {
    "adjust": "equilibrium logit-scale fixed projection subsidy restarts turns capacity-factor",
    "estimate": "network demand counts spreads equilibrium logit-scale resume max-seconds",
}


def test_names_statuses_and_flags(capsys):
    for module, names in (irmjax, NAMES), (paper, PAPER), (plots, PLOTS):
        assert all(callable(getattr(module, name)) for name in names.split())
    assert [Status(k).name.lower() for k in range(11)] == STATUSES.split()
    with pytest.raises(SystemExit):
        main(["adjust", "--help"])
    assert {f"--{flag}" for flag in FLAGS.split()} <= set(capsys.readouterr().out.split())


def test_a_program_of_that_day():
    problem = irmjax.paper_example()
    method = irmjax.IRM(irmjax.Reduced(0.2, None), 200, 1.0, 1e8, 0.8, patience=5, gap=1e-9)
    state = method.init(problem, np.array([1.0, 2.0]))
    while state.running:
        state = eqx.filter_jit(method.step)(problem, state)
    result = state.result
    assert_allclose([result.demand, state.iterate], [[1.5, 1.75]] * 2, atol=1e-5)
    assert Status(int(result.status)).converged and result.history.theta[0] == 0.8
    assert problem.value(result.demand, result.flow, result.pair_time) == result.objective
    traffic = irmjax.Traffic(result.demand, result.flow, result.cost, result.pair_time)
    assert problem.objective(traffic) == problem.objective(result.traffic)
    assert_allclose([problem.lower, problem.scale], [[0, 0], [1, 1]])

    solved = irmjax.assign(problem.network, problem.prior.with_room(2), gap=1e-12, max_rounds=50)
    z = paper.restored_point(problem, problem.prior.trips, solved)
    assert_allclose(paper.C(problem, z), 0, atol=1e-9)
    counts = problem.observations[0]
    doubled = jax.vmap(lambda y: eqx.tree_at(lambda o: o.observed, counts, y).residuals(traffic))
    assert_allclose(doubled(2 * counts.observed[None])[0], -counts.observed, atol=1e-5)


def test_the_names_statuses_and_flags_of_016f30e(capsys):
    assert all(callable(getattr(irmjax, name)) for name in LATER_NAMES.split())
    assert Status(11).name == "NO_PROPORTIONAL_SPLIT"
    for command, flags in LATER_FLAGS.items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert {f"--{flag}" for flag in flags.split()} <= set(capsys.readouterr().out.split())


def test_a_program_of_016f30e():
    """Two roads that cost 10 + v and 20 + v. With d trips, the first carries d / 2 + 5."""
    network = irmjax.Network([1, 1], [2, 2], irmjax.Affine([10, 20], 1.0))
    prior, counts = irmjax.Demand(network, [1], [2], [100]), irmjax.link_counts(network, [1], [65])
    unknowns = {"zones": irmjax.zone_factors(prior), "costs": irmjax.cost_corrections(network, 0.0)}
    total = irmjax.fixed_total(prior, 120)
    problem = irmjax.Problem(
        network, prior, irmjax.Huber(counts), unknowns=unknowns, constraints=total
    )
    paper_method = irmjax.IRM(irmjax.Paper(3e-3, None, None, 500, "pivoting"), 50, patience=4)
    wrapped = irmjax.Discounted(
        irmjax.IRM(irmjax.Reduced(0.0, 0)), 0.2, stages=2, steps=2, jolt=0.1
    )
    restarted, seen = irmjax.Restarted(wrapped, 1, after=[Status.CONVERGED], max_iterations=99), []
    result = irmjax.adjust(problem, restarted, callback=lambda now: seen.append(now.iterates.shape))
    assert result.converged and result.stall == 0 and seen[0] == (1, 6)
    assert (restarted.max_iterations, paper_method.formulation.projection) == (99, "pivoting")
    assert_allclose(problem.inputs(result.unknowns)[1].trips, [120])
    assert_allclose(result.flow.at[0].get(), 65)
    assert_allclose(irmjax.select_link(network, prior, 1).flow, [55, 0], atol=1e-6)


def test_a_version_1_run_resumes_with_its_own_held_out_counts(tmp_path, monkeypatch, capsys):
    """The config, the summary and the checkpoint were written by that release, cut short."""
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    shutil.copy("checkpoint.npz", "out")
    resume = ["adjust", "run.toml", "--resume", "--out", "out"]
    assert main([*resume, "--equilibrium", "logit", "--logit-scale", "1"]) == 2
    assert "equilibrium, logit_scale changed" in capsys.readouterr().err

    assert main(resume) == 0 and main(resume) == 0
    assert pd.read_csv("out/fit.csv")["held_out"].tolist() == [False, True, False]
    # As that release finished it.
    assert_allclose(pd.read_csv("out/demand.csv")["demand"], [1.646948, 2.012421], atol=1e-4)
    then, now = (
        json.loads((tmp_path / name).read_text()) for name in ("summary.json", "out/summary.json")
    )
    assert now.keys() >= then.keys() and now["settings"].keys() >= then["settings"].keys()
    assert [name for name in now["files"] if name in then["files"]] == then["files"]
    assert now["format_version"] == then["format_version"]


def test_a_new_run_sets_a_stored_folder_aside_and_a_stored_change_is_carried_on(
    tmp_path, monkeypatch
):
    """One folder is of the first release, and the other of a run that was killed."""
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/released/killed_1", tmp_path / "killed")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old").mkdir()
    for name in "summary.json", "checkpoint.npz":
        shutil.copy(name, "old")
    (tmp_path / "old/report.html").touch()
    shutil.copy("killed/demand_change.csv", "change.csv")
    for out in "old", "killed":
        assert (
            main(["forecast", "--change", "change.csv", "--future", "prior.csv", "--out", out]) == 0
        )
        assert {x.name for x in (tmp_path / out).iterdir()} == {
            "demand.csv",
            "capped_cells.csv",
            "summary.json",
            "previous_run",
        }
        assert_allclose(
            pd.read_csv(f"{out}/demand.csv")["demand"], pd.read_csv("change.csv")["demand"]
        )


def test_a_version_2_checkpoint_resumes(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/released/checkpoint_2", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    assert main(["adjust", "run.toml", "--resume", "--out", "out"]) == 0
    assert pd.read_csv("out/fit.csv")["held_out"].sum() == 1


def test_a_version_1_saved_result_loads():
    result = irmjax.load_result(ROOT / "tests/released/result_1/result.npz")
    assert result.status == Status.TIME_LIMIT
    assert_allclose([result.demand, result.unknowns["cells"]], [[1.5, 1.75]] * 2)
    assert_allclose(result.flow, np.array([19, 20, 1, 0]) / 12, atol=1e-9)


def test_a_version_3_checkpoint_resumes_and_its_model_is_read(tmp_path, monkeypatch):
    """They are of an estimate that was stopped after its choice, on that release's inputs."""
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/released/checkpoint_3", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    assert main(["check", "out/model.toml"]) == 0
    chosen = tomllib.loads((tmp_path / "out/model.toml").read_text())
    assert main(["estimate", "run.toml", "--resume", "--out", "out"]) == 0
    spreads = json.loads((tmp_path / "out/summary.json").read_text())["model"]["spreads"]
    assert spreads == chosen["spreads"] | {"count_misfit": 0}


def test_a_version_4_checkpoint_resumes_and_a_version_2_result_loads(tmp_path, monkeypatch):
    """The result is of two classes at one junction."""
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/released/checkpoint_4", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    resume = ["adjust", "run.toml", "--resume", "--out", "out"]
    assert main([*resume, "--capacity-factor", "2"]) == 2 and main(resume) == 0
    result = irmjax.load_result(ROOT / "tests/released/result_2/result.npz")
    assert_allclose(result.class_turn_flow, [[3], [1]], rtol=1e-6)
    assert_allclose(result.flow, [5, 5], rtol=1e-6)


def test_a_version_5_checkpoint_resumes_and_a_version_3_result_loads(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/released/checkpoint_5", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    assert main(["adjust", "run.toml", "--resume", "--out", "out"]) == 0
    result = irmjax.load_result(ROOT / "tests/released/result_3/result.npz")
    assert result.converged and result.failed_restarts == 3


def test_a_version_6_checkpoint_its_version_2_model_and_a_version_4_result(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/released/checkpoint_6", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    chosen = tomllib.loads((tmp_path / "out/model.toml").read_text())
    assert chosen["version"] == 2 and main(["check", "out/model.toml"]) == 0
    assert main(["estimate", "run.toml", "--resume", "--out", "out"]) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["model"]["spreads"] == chosen["spreads"]
    result = irmjax.load_result(ROOT / "tests/released/result_4/result.npz")
    assert_allclose(result.history.unknowns[0], [1, 2])


def test_a_version_7_checkpoint_resumes_and_a_version_5_result_has_its_routes(
    tmp_path, monkeypatch
):
    shutil.copytree(ROOT / "tests/released/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "tests/released/checkpoint_7", tmp_path / "out")
    monkeypatch.chdir(tmp_path)
    assert main(["estimate", "run.toml", "--resume", "--out", "out"]) == 0
    assert main(["adjust", "out/model.toml", "--out", "again"]) == 0
    assert_allclose(*(pd.read_csv(f"{out}/demand.csv")["demand"] for out in ("out", "again")))
    result = irmjax.load_result(ROOT / "tests/released/result_5/result.npz")
    assert_allclose(result.route_costs.ravel(), np.array([19, 20, 1, 0]) / 12, atol=1e-6)
