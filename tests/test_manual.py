"""The examples, and the Python in the manual, run and do what they say."""

import re
import runpy
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax.cli import main
from irmjax.io.matrices.omx import write_matrices
from tests.conftest import ROOT, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [page for page in PAGES if re.search("```(python|toml)", page.read_text())]
SLOW = (
    "README",
    "batches",
    "given-routes",
    "objectives",
    "periods",
    "variable-demand",
    "walkthrough",
)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_new_objective():
    result = example("new_objective")["result"]
    assert result.converged and result.objective < result.history.objective[0]


@pytest.mark.slow
def test_weight_sweep():
    found = example("weight_sweep")
    J, counts, prior = np.array([[2, 1], [1, 2]]) / 3, np.array([2.0, 2.4]), np.array([1.5, 1.75])
    for weight, demand in zip(found["weights"], found["results"].demand, strict=True):
        assert_allclose(
            demand,
            np.linalg.solve(J.T @ J + weight * np.eye(2), J.T @ counts + weight * prior),
            atol=1e-3,
        )


@pytest.mark.slow
def test_neural_prior():
    losses = example("neural_prior")["losses"]
    assert losses[-1] < 0.05 * losses[0]


def test_braess_tolls_reach_the_system_optimum():
    found = example("braess_tolls")
    assert_allclose(found["total_time"](found["tolls"]), 498, atol=0.01)


@pytest.mark.parametrize(
    "page",
    [slow(page) if page.stem in SLOW else page for page in WITH_CODE],
    ids=lambda p: p.name,
)
def test_code_in_the_manual(page, tmp_path, monkeypatch):
    for folder in "configs", "examples":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(python|toml)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(code, names)
        else:
            (tmp_path / "run.toml").write_text(code)
            inputs = {"network": "links", "demand": "prior", "counts": "counts"}
            if "[[period]]" in code:
                check_periods(tmp_path)
                continue
            if "[[class]]" in code:
                del inputs["demand"]
            assert (
                main(
                    [
                        "check",
                        "run.toml",
                        *(f"--{flag}=configs/paper/{name}.csv" for flag, name in inputs.items()),
                    ]
                )
                == 0
            )
    assert "result" not in names or names["result"].converged


def check_periods(folder):
    matrix = np.array([[0, 1.5, 1.75], [0, 0, 0], [0, 0, 0]])
    write_matrices(folder / "trips.omx", {"morning": matrix, "evening": 2 * matrix}, [1, 2, 3])
    (folder / "counts.csv").write_text("from_node,to_node,period,count\n1,2,AM,2\n1,3,PM,3\n")
    (folder / "links.csv").write_text(
        "from_node,to_node,free_flow_time,capacity\n1,2,1,5\n1,3,1,5\n"
    )
    assert main(["check", "run.toml"]) == 0


@pytest.mark.slow
def test_the_walkthrough(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"```sh\nirmjax (.*)\n```", (ROOT / "docs/walkthrough.md").read_text())
    assert [main(shlex.split(command)) for command in commands] == [0] * 5
    assert pd.read_csv("matches.csv")["refused"].isna().all()
    before, after = (pd.read_csv(f"{folder}/fit.csv") for folder in ("prior-fit", "base-year"))
    assert (before["geh"] < 5).mean() < 0.85 < (after["geh_as_coded"] < 5).mean()
    assert_allclose(after["prior"], before["modelled"], atol=1e-3)
    assert_allclose(
        pd.read_csv("base-year/flows.csv")["prior_flow"],
        pd.read_csv("prior-fit/flows.csv")["flow"],
        atol=1e-3,
    )

    files = (
        "examples/town/prior",
        "examples/town/future",
        "base-year/demand_square",
        "forecast-year/demand_square",
    )
    prior, future, base, forecast = (pd.read_csv(f"{x}.csv", index_col=0).to_numpy() for x in files)
    ordinary = future <= 5 * prior
    assert_allclose((forecast * prior)[ordinary], (future * base)[ordinary])
    capped = pd.read_csv("forecast-year/capped_cells.csv")[["origin", "destination"]]
    assert capped.to_numpy().tolist() == (1 + np.argwhere(~ordinary)).tolist() == [[8, 6]]


def test_the_api_pages_list_every_public_name():
    documented = re.findall(r":: irmjax\.(\w+)", (ROOT / "docs/reference.md").read_text())
    assert set(documented) == {*irmjax.__all__, "paper", "plots"}
    text = (ROOT / "docs/api.md").read_text()
    assert [
        name for name in irmjax.__all__ if f"`{name}" not in text or not getattr(irmjax, name)
    ] == []
