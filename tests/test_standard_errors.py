"""Standard errors with unknowns and constraints, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax.estimation.model import Baseline, Model

# Two parallel links with costs x and 2x + toll, and a third link for another pair.
SLOPE, TRIPS, NOISE = np.array([1.0, 2.0, 1.0]), np.array([90.0, 60.0]), np.array([4.0, 5.0])
# The flows' derivatives by the two cells and the toll.
J = np.array([[2, 0, 1], [1, 0, -1], [0, 3, 0]]) / 3


def inputs():
    network = irmjax.Network("aac", "bbd", irmjax.Affine(0 * SLOPE, SLOPE))
    prior = irmjax.Demand(network, "ca", "db", TRIPS[::-1])
    return network, prior, irmjax.link_counts(network, [1, 3], [66, 55], spread=NOISE)


def tolled(toll, network, demand):
    return network.with_cost(irmjax.Affine(jnp.array([0, 1, 0]) * toll, SLOPE)), demand


def within(covariance, rows):
    gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T)
    return covariance - gain @ rows @ covariance


@pytest.mark.parametrize("coupling", [0.0, 0.02], ids=["diagonal", "dense"])
def test_unknowns_and_constraints_match_the_closed_form(coupling):
    network, prior, counts = inputs()
    toll = irmjax.Unknowns(6.0, tolled, spread=9.0)
    unknowns = {"cells": irmjax.cell_trips(prior), "toll": toll}
    objective = irmjax.LeastSquares(counts) + irmjax.UnknownsPrior(unknowns)
    if coupling:
        objective += lambda traffic: (
            coupling / 2 * (traffic.demand[1] - 9 * traffic.unknowns["toll"]) ** 2
        )
    slack = irmjax.Constraint(lambda trips, values: values["toll"], upper=100)
    limits = [irmjax.fixed_total(prior), irmjax.fixed_total(prior), slack]
    problem = irmjax.Problem(network, prior, objective, unknowns=unknowns, constraints=limits)
    result = irmjax.adjust(problem)
    errors = irmjax.Uncertainty(problem, result)

    counted, coupled = J[[0, 2]] / NOISE[:, None], np.array([1, 0, -9])
    precision = np.diag(np.array([*0.3 * TRIPS, 9]) ** -2) + counted.T @ counted
    precision += coupling * np.outer(coupled, coupled)
    covariance = within(np.linalg.inv(precision), np.array([[1, 1, 0]]))
    exact = np.sqrt(np.diag(covariance))
    assert result.converged and not irmjax.diagnose(problem, result)
    assert_allclose([*errors.cell_error[::-1], errors.unknown_error["toll"]], exact, rtol=1e-6)
    assert_allclose(errors.link_error, np.sqrt(np.diag(J @ covariance @ J.T)), rtol=1e-6)
    after = np.linalg.inv(precision + np.outer(J[1], J[1]) / result.flow[1])
    left = np.trace(within(after, np.array([[1, 1, 0]]))[:2, :2]) / np.trace(covariance[:2, :2])
    assert_allclose(errors.suggest_counts(), [(1, 1 - left)], rtol=1e-5)


def test_cells_get_the_error_of_a_factor_that_they_share():
    network, prior, counts = inputs()
    factor = irmjax.Unknowns(
        1.0, lambda x, network, demand: (network, demand.with_trips(x * demand.trips))
    )
    problem = irmjax.Problem(network, prior, irmjax.LeastSquares(counts), unknowns=factor)
    errors = irmjax.Uncertainty(problem, irmjax.adjust(problem))
    exact = 1 / np.linalg.norm(60 / NOISE)
    assert_allclose([errors.unknown_error, *errors.cell_error], exact * np.array([1, 60, 90]))


def test_the_problem_of_an_estimate_has_standard_errors():
    network, prior, counts = inputs()
    spreads = irmjax.Spreads(cell=0.1, overall=0.2)
    exact_counts = counts.with_values([60, 60])
    problem = Baseline(irmjax.Problem(network, prior, exact_counts)).problem(Model(None, spreads))
    errors = irmjax.Uncertainty(problem, irmjax.adjust(problem))
    before = np.outer(TRIPS, TRIPS) * (0.1**2 * np.eye(2) + 0.2**2)
    counted = J[[0, 2], :2] / NOISE[:, None]
    covariance = np.linalg.inv(np.linalg.inv(before) + counted.T @ counted)
    assert_allclose(errors.cell_error[::-1], np.sqrt(np.diag(covariance)), rtol=1e-6)
    with pytest.raises(irmjax.InputError, match="not a single result of this problem"):
        irmjax.Uncertainty(irmjax.paper_example(), irmjax.adjust(problem))


def test_an_empty_link_with_an_infinite_slope_spoils_no_error():
    network = irmjax.Network("aa", "bb", lambda flow: np.array([1.0, 99.0]) + flow**0.5)
    prior = irmjax.Demand(network, "a", "b", [100.0])
    problem = irmjax.Problem(network, prior, irmjax.link_counts(network, [1], [100], spread=40))
    errors = irmjax.Uncertainty(problem, irmjax.adjust(problem))
    assert_allclose(errors.link_error, [(30**-2 + 40**-2) ** -0.5, 0])
