"""Sites, the error model and the closed forms behind `estimate`, against dense algebra."""

from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import irmjax
from irmjax.estimation import errors, fitting
from irmjax.estimation.setting import Setting, fixed_choices
from irmjax.estimation.validation import left_out
from irmjax.problem.error_prior import ErrorPrior, relative_error
from irmjax.problem.spreads import NAMES, count_variances, error_shapes


def road(n_nodes=20):
    a = np.arange(n_nodes - 1)
    return irmjax.Network([*a, *(a + 1)], [*(a + 1), *a], irmjax.Affine())


def groups(counts):
    site = np.asarray(counts.site)
    return sorted(np.flatnonzero(site == number).tolist() for number in set(site))


def test_directions_and_nearby_copies_share_a_site_unless_the_file_says_otherwise():
    rows = [(0, 1, 50), (1, 0, 60), (3, 4, 70), (6, 5, 70), (17, 18, 70), (8, 9, 80)]
    frame = pd.DataFrame(rows, columns=["from", "to", "count"])
    counts = irmjax.read_counts(frame, road())
    assert groups(counts) == [[0, 1], [2, 3], [4], [5]]
    assert_allclose(count_variances(counts)["given"], [50, 60, 140, 140, 70, 80])

    labels = ["a", "b", None, None, "a", None]
    expected = [[0, 4], [1], [2, 3], [5]]
    assert groups(irmjax.read_counts(frame.assign(site=labels), road())) == expected
    ends = [row[:2] for row in rows]
    assert groups(irmjax.link_counts(road(), ends, frame["count"], sites=labels)) == expected


@pytest.mark.parametrize("seed", range(5))
def test_whole_sites_are_held_out(seed):
    ends = [(k, k + 1) for k in range(15)] + [(k + 1, k) for k in range(10)]
    counts = irmjax.link_counts(road(), ends, np.arange(25) + 100).hold_out(0.4, seed)
    held = np.asarray(counts.held_out)
    assert (held[:10] == held[15:]).all() and 9 <= held.sum() <= 10


def test_leaving_out_a_site_matches_fitting_without_it():
    rng = np.random.default_rng(0)
    root, misfit = rng.normal(size=(9, 12)), rng.normal(size=9)
    K, site = root @ root.T, np.array([3, 0, 1, 0, 2, 3, 3, 4, 1])
    found = left_out(K, misfit, site)
    for number in range(5):
        out, rest = site == number, site != number
        gain = K[np.ix_(out, rest)] @ np.linalg.inv(K[np.ix_(rest, rest)])
        assert_allclose(found.error[out], misfit[out] - gain @ misfit[rest])
        assert_allclose(found.variance[out], np.diag(K[out][:, out] - gain @ K[rest][:, out]))


def dense(shapes, spreads, order):
    """The covariance, entry by entry, in the user's order."""
    total = 0
    for name, loading, group in shapes:
        same = np.eye(len(loading)) if group is None else group[:, None] == group
        total = total + spreads[name] ** 2 * np.outer(loading, loading) * same
    return total[np.ix_(order.rank, order.rank)]


SPREADS = dict(zip(NAMES, np.linspace(0.2, 0.02, len(NAMES)), strict=True))


@pytest.fixture(scope="module")
def town():
    return irmjax.make_case(*irmjax.city(4, 6), counted=0.5)


def test_the_prior_term_is_the_gaussian_of_its_shapes(town):
    network, prior, _, truth = town
    shapes = error_shapes(network, prior, np.ones(prior.n_cells, bool))
    assert np.count_nonzero(shapes.links[-1].loading) == 12  # the connectors are a type of road
    term = ErrorPrior(network, prior, shapes, irmjax.Spreads(**SPREADS))
    change = np.random.default_rng(0).normal(0, 0.1, network.n_links)
    error = relative_error(np.asarray(truth.trips) / np.asarray(prior.trips))
    expected = error @ np.linalg.solve(dense(shapes.cells, SPREADS, prior.order), error)
    expected += change @ np.linalg.solve(dense(shapes.links, SPREADS, network.order), change)
    traffic = irmjax.Traffic(truth.trips, 0, 0, 0, {"corrections": change})
    assert_allclose(term(traffic), expected / 2)

    alone = ErrorPrior(network, prior, shapes, irmjax.Spreads(cell=0.1, sampling=0.3))
    hessian = jax.jit(jax.hessian(lambda d: alone(irmjax.Traffic(d, 0, 0, 0))))(truth.trips)
    assert_allclose(alone.cell_curvature(truth.trips), np.diag(hessian))


@pytest.fixture(scope="module")
def linear(town):
    """The linear model under logit, and the flows' Jacobians by central differences."""
    network, prior, counts, _ = town
    setting = Setting(irmjax.Problem(network, prior, counts), fixed_choices(None, None, {}))
    trips, level = np.asarray(prior.trips), setting.level(2.0)

    def flow(x):
        demand = prior.with_trips(trips * (1 + x[: len(trips)]))
        corrected = setting._corrected(x[len(trips) :])
        return np.asarray(irmjax.assign(corrected, demand, equilibrium=level, gap=1e-12).flow)

    steps = 1e-4 * np.eye(len(trips) + network.n_links)
    J = np.array([flow(step) - flow(-step) for step in steps]).T / 2e-4
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("irmjax.estimation.response._SMOOTH_TOLERANCE", 1e-6)
        model = setting.linearised(2.0, None, lambda *_: None)
        counted = np.asarray(counts.member)[[at for _, at in model.evidence.listed]]
        parts = zip(model.shapes, (prior.order, network.order), strict=True)

        def covariance(spreads, parts=tuple(parts)):
            return scipy.linalg.block_diag(*(dense(x, spreads, order) for x, order in parts))

        yield SimpleNamespace(model=model, J=J, A=J[counted], covariance=covariance)


def test_standard_errors_match_the_dense_posterior(town, linear, monkeypatch):
    monkeypatch.setattr(errors, "_calibration", lambda *_: 1.0)
    monkeypatch.setattr(errors, "_DRAWS", 800)
    spreads = SPREADS | dict.fromkeys(["count_floor", "count_root", "count_share"], 0.0)
    A, S, noise = linear.A, linear.covariance(spreads), linear.model.evidence.noise(spreads)
    posterior = S - S @ A.T @ np.linalg.solve(A @ S @ A.T + np.diag(noise), A @ S)
    at = errors._errors(
        linear.model, fitting.Fit(spreads, 0 * noise, 0 * noise), 0, lambda *_: None
    )
    found = at(SimpleNamespace(demand=town.prior.trips, flow=linear.model.model.solved.flow))
    exact = np.sqrt(np.diag(posterior))
    assert_allclose([*found.cells / town.prior.trips, *found.corrections], exact, rtol=2e-3)
    of_flows = np.sqrt(np.diag(linear.J @ posterior @ linear.J.T))
    assert_allclose(found.flows, of_flows, rtol=0.1, atol=1e-3)


def test_the_chosen_spreads_are_a_peak_of_the_marginal_likelihood(linear):
    model, free = linear.model, ["cell", "count_share"]
    fixed = {name: 0.01 for name in NAMES if name not in free}

    def surprise(logarithms):
        spreads = fixed | dict(zip(free, np.exp(logarithms), strict=True))
        K = linear.A @ linear.covariance(spreads) @ linear.A.T + np.diag(
            model.evidence.noise(spreads)
        )
        belief = scipy.stats.norm.logpdf(logarithms, np.log([0.2, 0.02]), [1, 1.5]).sum()
        return -scipy.stats.multivariate_normal(cov=K).logpdf(model.misfit) - belief

    start = fitting.EXPECTED | fixed
    found, _ = fitting._most_probable(model, start, fixed, 0 * model.misfit, lambda: None)
    first, last = (np.log([spreads[name] for name in free]) for spreads in (start, found))
    polished = scipy.optimize.minimize(surprise, last, method="Nelder-Mead")
    assert surprise(last) < polished.fun + 0.02 < surprise(first) - 1
