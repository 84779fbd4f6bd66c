"""Comparing methods, and the plots of that."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax import plots
from tests.networks import nguyen_dupuis


def test_each_row_is_the_run_that_adjust_makes():
    problem = irmjax.Problem(*nguyen_dupuis())
    methods = {"IRM": irmjax.IRM(), "one step": irmjax.IRM(max_iterations=1)}
    runs = irmjax.compare({"town": problem}, methods, 2, seed=3)
    assert runs.status.str[:4].tolist() == ["conv", "conv", "max_", "max_"]
    for run in runs.itertuples():
        start = irmjax.random_starts(problem, 2, 3)[run.start]
        alone = irmjax.adjust(problem, methods[run.method], start=start)
        assert (run.objective, run.assignments) == (alone.objective, alone.assignments)
        times = run.times[np.isfinite(run.times)]
        assert len(times) == run.iterations + 1 and (np.diff([0, *times, run.seconds]) >= 0).all()


def test_a_method_that_cannot_take_a_problem_is_refused_before_any_run(compilations):
    network, prior, counts = nguyen_dupuis()
    tied = irmjax.Problem(network, prior, counts, constraints=irmjax.fixed_total(prior))
    compilations.clear()
    with pytest.raises(irmjax.InputError, match="inner on tied: the interior formulation"):
        irmjax.compare(
            {"tied": tied}, {"IRM": irmjax.IRM(), "inner": irmjax.IRM(irmjax.Interior())}
        )
    assert not compilations


def run_of(problem, method, assignments, objectives):
    history = SimpleNamespace(
        assignments=np.array([*assignments, np.nan]), objective=np.array([*objectives, np.nan])
    )
    figures = {
        "objective": objectives[-1],
        "assignments": assignments[-1],
        "start": 0,
        "converged": True,
    }
    return {
        "problem": problem,
        "method": method,
        "result": SimpleNamespace(history=history),
        **figures,
    }


def test_a_profile_counts_the_problems_solved_within_each_multiple():
    runs = pd.DataFrame(
        [
            run_of("p", "a", [1, 4, 9], [100, 10, 10]),
            run_of("p", "$b$", [1, 2, 12], [100, 5, 10]),  # the 5 is no answer of its own
            run_of("q", "a", [1, 5], [-1, -9]),
            run_of("q", "$b$", [1, 3], [-1, -2]),
        ]
    )
    first, second = plots.performance_profile(runs).axes[0].lines
    assert_allclose(first.get_xydata(), [[1, 1], [6, 1]])
    assert_allclose(second.get_xydata(), [[1, 0], [3, 0.5], [6, 0.5]])
    figure = plots.progress(runs)
    assert [ax.get_yscale() for ax in figure.axes] == ["log", "linear"]
    assert figure.legends[0].texts[1].get_text() == r"\$b\$"
