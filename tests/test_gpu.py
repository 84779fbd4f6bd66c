"""On a real GPU, against the CPU of the same machine. Run these with `pytest -m gpu`."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax.cli import main
from irmjax.staging.device import free_bytes
from tests.conftest import ROOT
from tests.networks import nguyen_dupuis

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(jax.default_backend() != "gpu", reason="JAX finds no GPU"),
]


def on_both(work):
    found = work()
    with jax.default_device("cpu"):
        expected = work()
    assert [jax.tree.leaves(x)[0].device.platform for x in (found, expected)] == ["gpu", "cpu"]
    return jax.device_get((found, expected))


def test_a_citys_equilibrium_and_its_gradient():
    network, demand = irmjax.city(9, 12)

    def total_time(trips):
        solved = irmjax.assign(network, demand.with_trips(trips))
        return solved.flow @ solved.cost

    found, expected = on_both(lambda: jax.value_and_grad(total_time)(np.asarray(demand.trips)))
    assert_allclose(found[0], expected[0], rtol=1e-7)
    assert_allclose(found[1], expected[1], rtol=1e-4)


def test_a_single_adjustment():
    problem = irmjax.Problem(*nguyen_dupuis())
    found, expected = on_both(lambda: irmjax.adjust(problem))
    assert found.converged
    assert_allclose(found.demand, expected.demand, rtol=1e-4)


@pytest.mark.parametrize("formulation", [irmjax.Reduced, irmjax.Interior])
def test_a_batch(formulation):
    problem, method = irmjax.Problem(*nguyen_dupuis()), irmjax.IRM(formulation())
    starts = irmjax.random_starts(problem, 32)
    found, expected = on_both(lambda: irmjax.adjust_many(problem, starts, method).results)
    assert found.converged.all() and 1e8 < free_bytes() < np.inf
    assert_allclose(found.objective, expected.objective, rtol=1e-3)


@pytest.mark.parametrize(("flags", "device"), [([], "CPU"), (["--device", "gpu"], "GPU")])
def test_the_command_line_uses_it_when_asked(tmp_path, monkeypatch, flags, device):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    assert main(["assign", str(ROOT / "configs/paper.toml"), "--out", str(tmp_path), *flags]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["device"].startswith(device)
