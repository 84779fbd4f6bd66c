"""`estimate` as users run it, on the demo's city, whose true matrix is known."""

import base64
import hashlib
import html
import json
import re
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irmjax
from irmjax.cli import main
from irmjax.io.stored.checkpoint import read_checkpoint
from irmjax.numerics.arrays import replaced
from irmjax.study.job import Job
from tests.conftest import ROOT

FILES = {name: f"demo_{name}.csv" for name in ("network", "nodes", "demand", "counts")}
INPUTS = [f"--{name}={file}" for name, file in FILES.items()]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(out), "--quiet"]) == 0
    return out


@pytest.fixture
def folder(demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def city(demo):
    """The demo's inputs as read from its files, with the true trips and flows."""
    network = irmjax.read_network(demo / FILES["network"], nodes=demo / FILES["nodes"])
    prior = irmjax.read_demand(demo / FILES["demand"], network)
    truth = prior.with_trips(irmjax.city()[1].trips)
    flow = np.asarray(irmjax.assign(network, truth).flow)
    return network, prior, irmjax.read_counts(demo / FILES["counts"], network), truth, flow


def rmse(a, b):
    return np.sqrt(np.mean((np.asarray(a) - np.asarray(b)) ** 2))


def column(path, name):
    return pd.read_csv(path, converters={name: float})[name].to_numpy()


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.slow
def test_the_demo_ends_nearer_the_truth_and_knows_its_error(demo, city):
    network, prior, counts, truth, true_flow = city
    assert rmse(column(demo / "demand.csv", "demand"), truth.trips) < rmse(prior.trips, truth.trips)
    countable = (np.asarray(network.cost.b) > 0) & (true_flow > 1)
    unseen = np.setdiff1d(np.flatnonzero(countable), counts.member)
    flow, error = (column(demo / "flow_errors.csv", x)[unseen] for x in ("flow", "standard_error"))
    before, true_flow = np.asarray(irmjax.assign(network, prior).flow)[unseen], true_flow[unseen]
    assert rmse(flow, true_flow) < 0.6 * rmse(before, true_flow)
    assert 0.8 <= np.mean(np.abs(flow - true_flow) <= 1.645 * error) <= 0.97

    fresh, validation = np.random.default_rng(0).poisson(true_flow), summary(demo)["validation"]
    assert validation["improves"] is True
    assert_allclose(validation["expected"], 100 * rmse(flow, fresh) / fresh.mean(), rtol=0.3)
    assert summary(demo)["objective"] < 0.3 * summary(demo)["prior_objective"]
    assert all((demo / name).is_file() for name in summary(demo)["files"])


@pytest.mark.slow
def test_the_matrix_as_coded_is_scored_beside_the_chosen_model(demo, city):
    network, prior, counts, _, _ = city
    matrix = prior.with_trips(column(demo / "demand.csv", "demand"))
    flow, observed = counts.totals(irmjax.assign(network, matrix).flow), np.asarray(counts.observed)
    assert_allclose(column(demo / "fit.csv", "as_coded"), flow, atol=1e-3)
    within = 100 * np.mean(2 * (flow - observed) ** 2 / (flow + observed) < 25)
    fit = summary(demo)["fit"]
    assert_allclose(
        [*fit["as_coded"].values()],
        [100 * rmse(flow, observed) / observed.mean(), within],
        rtol=1e-5,
    )
    assert (
        fit["model"]["percent_rmse"]
        < fit["as_coded"]["percent_rmse"]
        < fit["prior"]["percent_rmse"]
    )
    page = (demo / "report.html").read_text()
    assert f"Fit as coded: acceptable</strong>Fitted counts: {within:.0f}% with GEH" in page
    table, figures = pd.read_csv(demo / "validation.csv"), summary(demo)["validation"]
    for name, key in {
        "prior": "prior",
        "forecast": "expected",
        "forecast_as_coded": "as_coded",
    }.items():
        assert_allclose(figures[key], 100 * rmse(table[name], table["observed"]) / observed.mean())


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_prior_out_of_scale_ends_near_the_true_total(folder, city, factor, capsys):
    prior = pd.read_csv(FILES["demand"])
    prior.assign(demand=factor * prior["demand"]).to_csv(FILES["demand"], index=False)
    run = ["estimate", *INPUTS, "--equilibrium", "wardrop", "--out", "out"]
    assert main(run) == 0 and "first multiplied by" in capsys.readouterr().err
    found = column("out/demand.csv", "demand")
    assert_allclose(found.sum(), city[3].trips.sum(), rtol=0.15)

    # A solve that is cut off must claim nothing.
    assert main([*run, "--max-iterations", "1"]) == 3
    found = column("out/demand.csv", "demand")
    validation = summary(folder / "out")["validation"]
    assert validation["improves"] is None and "did not converge" in validation["verdict"]
    assert f"{factor * prior['demand'].sum():,.0f}" in (folder / "out/report.html").read_text()
    assert main(["adjust", "out/model.toml"]) == 3
    assert_array_equal(column("out/adjusted/demand.csv", "demand"), found)


@pytest.mark.slow
def test_adjust_and_python_reproduce_the_command(folder, city):
    assert main(["adjust", "model.toml"]) == 0
    assert_array_equal(column("adjusted/demand.csv", "demand"), column("demand.csv", "demand"))
    found = irmjax.estimate(irmjax.Problem(*city[:3]))
    assert_array_equal(found.flow, column("flows.csv", "flow"))
    assert "better than the prior" in repr(found)


@pytest.mark.slow
def test_the_report_leads_with_unseen_counts_and_runs_only_its_own_script(folder):
    name = "'><script>alert(1)</script>"
    links = pd.read_csv(FILES["network"])
    links.assign(link_id=[name, *range(1, len(links))]).to_csv(FILES["network"], index=False)
    assert main(["estimate", *INPUTS, "--max-seconds", "0"]) == 3
    page = (folder / "irmjax-out/report.html").read_text()
    (script,) = re.findall("<script>(.*?)</script>", page, re.S)
    assert f"sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}" in page
    shown = json.loads(html.unescape(re.search("data-links='(.*?)'", page)[1]))
    assert name in shown["name"][0] and not re.search('(src|href)="(?!data:)', page)
    assert_allclose(shown["flow"], column("irmjax-out/flows.csv", "flow"), rtol=1e-5)

    page = (folder / "report.html").read_text()
    assert re.search("<strong>(.*?)</strong>", page)[1] == "Better than the prior on unseen counts"
    assert re.search("% with GEH &lt; 5.*?>fail<.*?>pass<", page)


@pytest.mark.slow
def test_wrong_counts_lose_their_pull(folder, city):
    _, prior, _, truth, _ = city
    counts = pd.read_csv(FILES["counts"])
    bad = counts["count"].nlargest(80).index[::10]
    counts.loc[bad, "count"] *= np.resize([3, 0.2], len(bad))
    counts["name"] = [f'"{k}" \\ é' for k in counts.index]
    counts.to_csv(FILES["counts"], index=False)
    assert main(["estimate", *INPUTS, "--equilibrium", "wardrop", "--out", "out"]) == 0
    doubted = tomllib.loads((folder / "out/model.toml").read_text())["doubted"]
    assert set(bad) <= {entry["number"] - 1 for entry in doubted} and len(doubted) <= len(bad) + 2
    clean, faulty = (column(f"{x}/demand.csv", "demand") for x in (".", "out"))
    assert rmse(faulty, truth.trips) < 1.1 * rmse(clean, truth.trips)
    assert not column("out/link_costs.csv", "correction").any()

    assert main(["adjust", "out/model.toml"]) == 0
    assert_array_equal(column("out/adjusted/demand.csv", "demand"), faulty)
    counts.iloc[1:].to_csv(FILES["counts"], index=False)
    assert main(["adjust", "out/model.toml"]) == 2


@pytest.mark.slow
def test_counts_that_tell_nothing_leave_the_matrix_alone(city):
    network, prior, counts, _, _ = city
    flow = counts.totals(irmjax.assign(network, prior).flow)
    noisy = counts.with_values(flow * np.random.default_rng(0).lognormal(0, 0.2, len(flow)))
    found = irmjax.estimate(irmjax.Problem(network, prior, noisy))
    assert found.validation.improves is False and "cannot improve" in str(found.validation)
    assert_allclose(found.demand, prior.trips, rtol=2e-3)


@pytest.mark.slow
def test_given_spreads_frozen_cells_and_fixed_choices_are_kept(city):
    network, prior, counts, _, _ = city
    tight, loose = np.argsort(counts.observed)[[-5, -6]]
    spread, values = np.full(len(counts.observed), np.nan), np.array(counts.observed)
    spread[[tight, loose]], frozen = (2, 1e4), np.arange(prior.n_cells) % 7 == 0
    values[[tight, loose]] *= 1.1
    problem = irmjax.Problem(network, prior, counts.with_values(values, spread), frozen=frozen)
    found = irmjax.estimate(problem, equilibrium="wardrop", spreads={"zone": 0.123})
    misses = np.abs(counts.totals(found.flow) / values - 1)
    assert misses[tight] < 0.005 and misses[loose] > 0.05
    assert_allclose(found.problem.observations[0].spread[np.array([tight, loose])], [2, 1e4])
    assert found.model.spreads.zone == 0.123 and not found.errors.cells[frozen].any()
    assert_array_equal(found.demand[frozen], prior.trips[frozen])


@pytest.mark.slow
def test_a_miscoded_link_is_near_the_head_of_the_ranking(folder, city):
    network, _, _, _, true_flow = city
    wrong = int(np.argmax((np.asarray(network.cost.b) > 0) * true_flow))
    links = pd.read_csv(FILES["network"])
    links.loc[wrong, "free_flow_time"] *= 3
    links.to_csv(FILES["network"], index=False)
    assert main(["estimate", *INPUTS, "--out", "out"]) == 0
    # Counts cannot tell it from the links before and after it on the same road.
    found = pd.read_csv("out/link_costs.csv")[:5].set_index("link_id").loc[wrong + 1]
    assert found["correction"] + found["suspected_change"] < 0


@pytest.mark.slow
def test_a_miscoded_network_is_corrected_and_the_run_resumes_from_any_stage(
    folder, city, monkeypatch
):
    prior, links = city[1], pd.read_csv(FILES["network"])
    true_time = links["free_flow_time"].to_numpy().copy()
    links["free_flow_time"] *= np.random.default_rng(0).lognormal(0, 0.3, len(links))
    links.to_csv(FILES["network"], index=False)
    # A tenth is ten counts, too few to rank two models reliably.
    run = ["estimate", *INPUTS, "--out", "out", "--hold-out", "0.3"]

    def stopped(when):
        def reason(_):
            path = folder / "out/checkpoint.npz"
            return (
                irmjax.Status.INTERRUPTED if path.exists() and when(read_checkpoint(path)) else None
            )

        with monkeypatch.context() as patch:
            patch.setattr(
                "irmjax.study.resuming.Checkpointer.save_if_due", lambda self: self.save()
            )
            patch.setattr(Job, "reason_to_stop", reason)
            assert main(run + ["--resume"] * (folder / "out").exists()) == 3
        assert summary(folder / "out")["status"] == "interrupted"
        return read_checkpoint(folder / "out/checkpoint.npz")

    assert stopped(lambda _: True).done.model is None
    assert_array_equal(column("out/demand.csv", "demand"), prior.trips)
    assert stopped(lambda checkpoint: checkpoint.progress).progress.results.unknowns
    assert summary(folder / "out")["validation"]["expected"] is None
    assert stopped(lambda checkpoint: checkpoint.done.forecasts).done.forecasts
    assert main(["adjust", *run[1:], "--resume"]) == 2
    assert main([*run, "--resume"]) == 0

    costs, figures = pd.read_csv("out/link_costs.csv"), summary(folder / "out")
    largest = costs[:30]
    needed = (true_time - links["free_flow_time"].to_numpy())[largest["link_id"] - 1]
    assert np.mean(needed * largest["correction"] > 0) > 0.75
    assert costs["own_correction"].abs().is_monotonic_decreasing
    assert figures["held_out_percent_rmse"] < figures["prior_held_out_percent_rmse"]
    # flows.csv is the chosen model's: logit on the corrected costs.
    coded = irmjax.read_network(FILES["network"], nodes=FILES["nodes"])
    correction = costs.sort_values("link_id")["correction"].to_numpy()
    corrected = coded.with_cost(replaced(coded.cost, toll=correction, toll_factor=np.array(1.0)))
    logit = irmjax.Logit(coded, prior, figures["model"]["logit_scale"])
    matrix = prior.with_trips(column("out/demand.csv", "demand"))
    again = irmjax.assign(corrected, matrix, equilibrium=logit)
    assert_allclose(column("out/flows.csv", "flow"), again.flow, atol=1e-3)
    assert rmse(again.flow, city[4]) < 0.7 * rmse(irmjax.assign(coded, prior).flow, city[4])


@pytest.mark.parametrize(
    ("command", "config", "message"),
    [
        ("estimate", "[spreads]\ncel = 1", "'cel' is unknown"),
        ("estimate", "[spreads]\ncell = -1", "not negative"),
        ("estimate", "equilibrium = 'wardrop'\nlogit_scale = 2", "does not apply"),
        ("adjust", "loss = 'huber'\n[spreads]\ncell = 1", "drop: loss"),
        (
            "adjust",
            "doubted = [{ kind = 'count', number = 1, name = 'a', spread = 9 }]",
            "goes with [spreads]",
        ),
        ("adjust", "prior_factor = 2", "goes with [spreads]"),
        ("adjust", "[spreads]\ncell = 1\n[[doubted]]\nnumber = 1", "doubted 1: it needs kind"),
    ],
)
def test_a_bad_model_is_refused(tmp_path, capsys, command, config, message):
    (tmp_path / "run.toml").write_text(config)
    files = {"network": "links", "demand": "prior", "counts": "counts"}
    inputs = [f"--{flag}={ROOT}/configs/paper/{name}.csv" for flag, name in files.items()]
    assert main([command, str(tmp_path / "run.toml"), *inputs, f"--out={tmp_path}"]) == 2
    assert message in capsys.readouterr().err


def test_an_objective_of_the_users_is_not_dropped_in_silence():
    problem = irmjax.paper_example()
    with pytest.raises(irmjax.InputError, match="chooses the objective"):
        irmjax.estimate(problem.with_objective(problem.objective + irmjax.Entropy(problem.prior)))


@pytest.mark.slow
def test_probes_and_surveys_make_the_matrix_truer_and_are_validated(folder, city, capsys):
    network, prior, _, truth, flow = city
    rng, busiest = np.random.default_rng(0), np.argsort(-flow)[[0, 20, 40]]
    links = [network.link_ids[x] for x in busiest]
    cells = pd.DataFrame({"origin": [*prior.origin_ids], "destination": [*prior.destination_ids]})
    rate = 0.1 * rng.lognormal(0, 0.3, len(prior.zone_ids))[truth.origin]
    probes = cells.assign(kind="probe", count=rng.poisson(rate * truth.trips))
    users = irmjax.select_link(network, truth, links[0]).demand
    asked = cells.assign(kind="interview", link_id=links[0], count=rng.poisson(0.1 * users))
    plates = pd.DataFrame({"link_id": links, "next_link_id": np.roll(links, 1), "kind": "passage"})
    passing = irmjax.passages(network, links, plates.next_link_id, 1).totals_at(network, truth)
    seen = [x[x["count"] > 0] for x in (probes, asked)]
    pd.concat([*seen, plates.assign(count=rng.poisson(passing))]).to_csv("seen.csv", index=False)

    assert main(["estimate", *INPUTS, "--counts=seen.csv", "--out=both"]) == 0
    assert "on unseen probes the deviance is" in capsys.readouterr().out
    found = (irmjax.read_demand(x, network).trips for x in ("demand.csv", "both/demand.csv"))
    from_counts, from_all = (np.linalg.norm(x - truth.trips) for x in found)
    assert from_all < 0.9 * from_counts
    deviance = json.loads((folder / "both/summary.json").read_text())["validation"]["deviance"]
    assert deviance.keys() == {"passage", "interview", "probe"}
    assert deviance["probe"][1] < deviance["probe"][0]
