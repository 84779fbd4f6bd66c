"""A flag or a keyword is applied or refused."""

import shutil
from pathlib import Path

import pytest

import irmjax
from tests.conftest import ROOT
from tests.town import run

INPUTS = "--network links.csv --demand prior.csv".split()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs/paper", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "flags",
    [
        "--projection pivoting",
        "--formulation paper --method lbfgs",
        "--chunk 2",
        "--seed 3",
        "--prior-spread 0.5 --prior entropy",
        "--least-spread 2 --prior lognormal",
        "--lookup zones",
        "--day monday",
        "--uses car",
        "--speed-unit mph",
        "--position-error 5",
        "--unlisted-movements banned",
    ],
)
def test_the_first_flag_has_no_effect_and_is_named(flags, capsys):
    code, output = run(capsys, "adjust", *INPUTS, "--counts", "counts.csv", *flags.split())
    assert code == 2 and f"{flags.split()[0]} has no effect here: it needs" in output
    assert not Path("irmjax-out/demand.csv").exists()


def test_a_config_may_hold_keys_that_a_command_does_not_use(capsys):
    Path("run.toml").write_text('counts = "counts.csv"\nprojection = "pivoting"\nseed = 3\n')
    for command in "assign", "adjust":
        assert run(capsys, command, "run.toml", *INPUTS)[0] == 0


def test_keywords():
    example = irmjax.paper_example()
    uncounted = example.with_objective(lambda t: t.flow @ t.cost)
    refused = {
        "tau1 has no effect": lambda: irmjax.IRM(tau1=0.5),
        "bundle_size has no effect": lambda: irmjax.IRM(irmjax.Interior(), bundle_size=4),
        "needs the dense projector": lambda: irmjax.adjust(
            example, irmjax.IRM(irmjax.Paper(dense=False, projection="pivoting"))
        ),
        "has no counts": lambda: irmjax.adjust(uncounted, irmjax.IRM(irmjax.Reduced(subsidy=0.2))),
        "on counted links": lambda: irmjax.adjust(uncounted, irmjax.Discounted(irmjax.lbfgs())),
    }
    for message, call in refused.items():
        with pytest.raises(irmjax.InputError, match=message):
            call()
