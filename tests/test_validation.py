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
from irmjax.estimation import choice, errors
from irmjax.estimation.evidence import Evidence
from irmjax.estimation.mixed_model import MixedModel
from irmjax.estimation.model import Baseline, Model
from irmjax.estimation.model_space import ModelSpace, fixed_choices
from irmjax.estimation.validation import Forecast, folds, validation_of
from irmjax.network.costs import Surcharged
from irmjax.problem.count_noise import count_variances, noise_variance, repeats
from irmjax.problem.error_prior import ErrorPrior, relative_error
from irmjax.problem.observations import with_common_sites, with_whole_labels
from irmjax.problem.spreads import COUNT_ERRORS, NAMES, error_components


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
    given = count_variances(counts, np.zeros(6), repeats(counts))["given"]
    assert_allclose(given, [50, 60, 140, 140, 70, 80])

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


def test_a_label_joins_counts_of_different_kinds_for_validation_and_for_holding_out():
    network = road(12).with_turns([irmjax.Turn((k, k + 1, k + 2)) for k in range(10)])
    labels, k = list("abcdefghij"), np.arange(10)
    links = irmjax.link_counts(network, [*zip(k, k + 1, strict=True)], 100 + k, sites=labels)
    ways = [*zip(k, k + 1, k + 2, strict=True)]
    turns = irmjax.turn_counts(network, ways[:6], 90 + k[:6], sites=labels[5::-1])
    evidence = Evidence([links, turns])
    site = {
        (x.kind, at): evidence.site[row]
        for (x, at), row in zip(evidence.listed, evidence.row, strict=True)
    }
    assert len(set(site.values())) == 10
    assert all(site["turn count", at] == site["count", 5 - at] for at in range(6))

    shown = [seen.site for seen in with_common_sites([links, turns])]
    assert len(set(shown[0])) == 10 and shown[1].tolist() == shown[0][5::-1].tolist()

    rest = irmjax.link_counts(network, [(6, 7)], [106], sites=["g"])
    held_out = Evidence([links.holding_out(k != 6), turns])
    assert held_out.site.tolist() == Evidence([rest, turns]).site.tolist()

    drawn = [links.holding_out(np.isin(k, [1, 8])), turns.holding_out(k[:6] == 0)]
    held = [np.flatnonzero(x.held_out).tolist() for x in with_whole_labels([links, turns], drawn)]
    assert held == [[1, 5, 8], [0, 4]]


def test_a_blank_value_is_fitted_once_it_is_given_and_a_held_out_one_never():
    counts = irmjax.link_counts(road(), [1, 2, 3], [10, 20, 30], held_out=[False, False, True])
    blank = counts.with_values([np.nan, 20, np.nan])
    assert blank.held_out.tolist() == [True, False, True]
    for later in (
        blank.with_values(counts.observed),
        jax.jit(lambda values: blank.with_values(values))(counts.observed),
    ):
        assert later.held_out.tolist() == [False, False, True]
        assert_allclose([later.observed, later.spread], [counts.observed, counts.spread])


def refitted(K, misfit, site):
    """Each site's misfits and their variances, by conditioning on the other sites."""
    error, variance = np.empty((2, len(site)))
    for number in set(site):
        out, rest = site == number, site != number
        gain = K[np.ix_(out, rest)] @ np.linalg.inv(K[np.ix_(rest, rest)])
        error[out] = misfit[out] - gain @ misfit[rest]
        variance[out] = np.diag(K[out][:, out] - gain @ K[rest][:, out])
    return error, variance


def test_leaving_out_a_site_matches_fitting_without_it_and_so_does_the_gradient():
    rng = np.random.default_rng(0)
    root, misfit, weight = rng.normal(size=(9, 12)), rng.normal(size=9), rng.random(9)
    site, noise = np.array([3, 0, 1, 0, 2, 3, 3, 7, 1]), rng.random((5, 9))
    noise = dict(zip(["given", *COUNT_ERRORS], noise, strict=True))
    model = MixedModel(misfit, site, {"cell": root @ root.T}, noise)
    spreads = dict.fromkeys(["cell", *COUNT_ERRORS], 0.7)

    def dense_fit(spreads):
        K = spreads["cell"] ** 2 * root @ root.T + np.diag(noise_variance(noise, spreads))
        return refitted(K, misfit, site)

    assert_allclose(model.left_out(spreads), dense_fit(spreads), rtol=1e-3)
    gradient = model.squared_error(spreads, weight)[1]
    for name in spreads:
        up, down = (
            weight @ dense_fit(spreads | {name: 0.7 * np.exp(h)})[0] ** 2 for h in (1e-5, -1e-5)
        )
        assert_allclose(gradient[name], (up - down) / 2e-5, rtol=2e-3)


def test_repeats_are_one_row_and_average_out_only_their_counting_noise():
    ends = [(0, 1), (2, 3), (0, 1), (0, 1), (5, 6), (5, 6)]
    values, spreads = [90, 400, 100, 110, 10, 40], [np.nan] * 4 + [1, 2]
    evidence = Evidence([irmjax.link_counts(road(), ends, values, spread=spreads)])
    assert_allclose(evidence.observed, [100, 400, (10 + 40 / 4) / (1 + 1 / 4)])
    parts = evidence.variances(
        irmjax.Traffic(np.zeros(1), np.full(38, 70.0), np.zeros(38), np.zeros(1))
    )
    assert_allclose(parts["given"], [100 / 3, 400, 1 / (1 + 1 / 4)])
    assert_allclose(parts["count_share"], [100**2, 400**2, 0])
    assert_allclose(parts["count_misfit"], [30**2, 330**2, 0])


def test_the_gain_scores_every_count_and_its_standard_error_matches_resampling_the_sites():
    rng, n = np.random.default_rng(0), 150
    ends = [(k, k + 1) for k in range(n)] + [(k + 1, k) for k in range(n)]
    evidence = Evidence([irmjax.link_counts(road(n + 1), ends, rng.uniform(500, 1500, 2 * n))])
    assert np.bincount(folds(evidence, 0)).tolist() == [100] * 3
    assert len(set(zip(evidence.site, folds(evidence, 0), strict=True))) == n
    shared, own = rng.normal(0, 100, (2, n))[:, evidence.site]
    misses = np.stack([shared + own, shared])
    prior, model = evidence.observed + misses

    def judged(flow, converged=True):
        chosen = Model(None, irmjax.Spreads())
        return validation_of(evidence, chosen, prior, Forecast(flow, prior), converged)

    def gain(sites):
        squares = np.array([np.bincount(evidence.site, x**2)[sites].mean() / 2 for x in misses])
        return -100 * np.diff(np.sqrt(squares))[0] / evidence.observed.mean()

    found = judged(model)
    assert_allclose([found.gain, found.as_coded], [gain(np.arange(n)), found.prior])
    resampled = [gain(rng.integers(n, size=n)) for _ in range(1000)]
    assert_allclose(found.gain_error, np.std(resampled), rtol=0.1)
    assert found.improves and judged(model, converged=False).improves is None
    level = judged(evidence.observed + shared - own)
    assert level.improves is False and level.verdict.startswith("no clear gain")
    assert judged(prior + own).verdict.startswith("worse")
    assert judged(np.nan * model).improves is None


def dense(components, spreads, order):
    """The covariance, entry by entry, in the user's order."""
    total = 0
    for name, loading, group, _ in components:
        same = np.eye(len(loading)) if group is None else group[:, None] == group
        total = total + spreads[name] ** 2 * np.outer(loading, loading) * same
    return total[np.ix_(order.rank, order.rank)]


SPREADS = dict(zip(NAMES, np.linspace(0.2, 0.02, len(NAMES)), strict=True))


@pytest.fixture(scope="module")
def town():
    return irmjax.make_case(*irmjax.city(4, 6), counted=0.5)


def test_the_prior_term_is_the_gaussian_of_its_components(town):
    network, prior, _, truth = town
    components = error_components(network, prior, np.ones(prior.n_cells, bool))
    assert np.count_nonzero(components.links[-1].loading) == 12  # the connectors are a type of road
    term = ErrorPrior(network, prior, components, irmjax.Spreads(**SPREADS))
    change = np.random.default_rng(0).normal(0, 0.1, network.n_links)
    error = relative_error(np.asarray(truth.trips) / np.asarray(prior.trips))
    expected = error @ np.linalg.solve(dense(components.cells, SPREADS, prior.order), error)
    expected += change @ np.linalg.solve(dense(components.links, SPREADS, network.order), change)
    traffic = irmjax.Traffic(truth.trips, 0, 0, 0, {"corrections": change})
    assert_allclose(term(traffic), expected / 2)

    alone = ErrorPrior(network, prior, components, irmjax.Spreads(cell=0.1, sampling=0.3))
    hessian = jax.jit(jax.hessian(lambda d: alone(irmjax.Traffic(d, 0, 0, 0))))(truth.trips)
    assert_allclose(alone.cell_curvature(truth.trips), np.diag(hessian))


def test_a_small_class_has_the_relative_errors_of_a_large_one(town):
    network = town.network.with_classes([irmjax.VehicleClass("car"), irmjax.VehicleClass("truck")])
    parts = {"car": town.prior, "truck": town.prior.with_trips(0.05 * town.prior.trips)}
    prior = irmjax.Demand.of_classes(network, parts)
    is_truck = np.asarray(prior.in_class("truck"))[np.asarray(prior.order.position)]
    for by_class, factor in (True, 1), (False, 20**0.75):
        components = error_components(network, prior, np.ones(prior.n_cells, bool), by_class).cells
        (loading,) = (x.loading for x in components if x.name == "small_cell")
        assert_allclose(loading[is_truck], factor * loading[~is_truck])


def test_repeats_stay_independent_in_a_model_that_says_so(town):
    link = town.network.link_ids[int(town.counts.member[0])]
    given = irmjax.Problem(*town[:2], irmjax.link_counts(town.network, [link] * 2, [100, 300]))
    spreads = irmjax.Spreads(cell=0.1, count_share=0.1)
    for apart, variance in (True, [100 + 10**2, 300 + 30**2]), (False, [200 + 2 * 20**2] * 2):
        model = Model(None, spreads, independent_repeats=apart)
        (counts,) = Baseline(given).problem(model).observations
        assert_allclose(counts.spread**2, variance)


def unwatched(*_):
    pass


@pytest.fixture(scope="module")
def linear(town):
    """The linear model under logit, and the flows' Jacobians by central differences."""
    network, prior, counts, _ = town
    space = ModelSpace(irmjax.Problem(network, prior, counts), fixed_choices(None, 2.0, {}))
    baseline, trips = space.baseline(), np.asarray(prior.trips)

    def flow(x):
        demand = prior.with_trips(trips * (1 + x[: len(trips)]))
        corrected = network.with_cost(Surcharged(network.cost, jax.numpy.asarray(x[len(trips) :])))
        level = baseline.level(2.0)
        return np.asarray(irmjax.assign(corrected, demand, equilibrium=level, gap=1e-12).flow)

    steps = 1e-4 * np.eye(len(trips) + network.n_links)
    J = np.array([flow(step) - flow(-step) for step in steps]).T / 2e-4
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("irmjax.estimation.linearised._SMOOTH_TOLERANCE", 1e-6)
        model = space.linearised(baseline, 2.0, unwatched)
        mixed = space.mixed_model(space.evidence, baseline, 2.0, unwatched)[0]
        counted = np.asarray(counts.member)[[at for _, at in space.evidence.listed]]
        parts = zip(baseline.components, (prior.order, network.order), strict=True)

        def covariance(spreads, parts=tuple(parts)):
            return scipy.linalg.block_diag(*(dense(x, spreads, order) for x, order in parts))

        yield SimpleNamespace(
            space=space,
            model=model,
            mixed=mixed,
            J=J,
            A=J[counted],
            covariance=covariance,
        )


def test_standard_errors_match_the_dense_posterior(town, linear, monkeypatch):
    monkeypatch.setattr(errors, "_calibration", lambda *_: 1.0)
    monkeypatch.setattr(errors, "_DRAWS", 800)
    monkeypatch.setattr("irmjax.estimation.mixed_model._JITTER", 1e-6)
    spreads = SPREADS | dict.fromkeys(COUNT_ERRORS, 0.0)
    A, S, noise = linear.A, linear.covariance(spreads), linear.mixed.noise["given"]
    posterior = S - S @ A.T @ np.linalg.solve(A @ S @ A.T + np.diag(noise), A @ S)
    answer = SimpleNamespace(demand=town.prior.trips, flow=linear.model.model.solved.flow)
    model = Model(2.0, irmjax.Spreads(**spreads))
    parts = linear.model, linear.mixed, linear.space.evidence
    found = errors.standard_errors(*parts, model, answer, 0, unwatched)
    exact = np.sqrt(np.diag(posterior))
    assert_allclose([*found.cells / town.prior.trips, *found.corrections], exact, rtol=2e-3)
    of_flows = np.sqrt(np.diag(linear.J @ posterior @ linear.J.T))
    assert_allclose(found.flows, of_flows, rtol=0.1, atol=1e-3)


def test_the_chosen_spreads_are_a_peak_of_the_penalised_cross_validation(linear, monkeypatch):
    space, mixed, free = linear.space, linear.mixed, ["cell", "count_share"]
    fixed, evidence = {name: 0.01 for name in NAMES if name not in free}, space.evidence
    default = np.array([0.03, 0.15])
    monkeypatch.setattr(space, "fixed", fixed_choices(None, 2.0, fixed))
    monkeypatch.setattr(choice, "default_spreads", lambda *_: dict(zip(free, default, strict=True)))
    monkeypatch.setattr(choice, "_WIDTH", 3.0)
    at_prior = evidence.modelled(space.baseline().traffic)
    size = evidence.observed.mean() + (evidence.observed + at_prior) / 2

    def score(logarithms):
        spreads = fixed | dict(zip(free, np.exp(logarithms), strict=True))
        K = linear.A @ linear.covariance(spreads) @ linear.A.T
        K += np.diag(noise_variance(mixed.noise, spreads))
        error = refitted(K, mixed.misfit, evidence.site)[0] / size
        belief = scipy.stats.t(4, scale=3).logpdf(logarithms - np.log(default)).sum()
        return evidence.n_sites / 2 * np.log(error @ error) - belief

    model = choice.choose(space, evidence, unwatched)
    found = np.log([getattr(model.spreads, name) for name in free])
    polished = scipy.optimize.minimize(score, found, method="Nelder-Mead")
    assert not model.doubted and score(found) < polished.fun + 0.02 < score(np.log(default)) - 1


@pytest.mark.slow
def test_a_folds_counts_reach_neither_the_choice_nor_the_fit_that_forecast_them(town):
    def forecasts(counts):
        found = irmjax.estimate(irmjax.Problem(*town[:2], counts))
        return pd.DataFrame(found.left_out).set_index("name").loc[list(counts.names)]

    first = forecasts(town.counts)
    withheld = (first["fold"] == 0).to_numpy()
    second = forecasts(town.counts.with_values(np.where(withheld, 1.15, 1) * town.counts.observed))
    for column in "forecast", "forecast_as_coded":
        assert_allclose(second[column][withheld], first[column][withheld], rtol=1e-9)
        assert not np.allclose(second[column][~withheld], first[column][~withheld], rtol=1e-2)


@pytest.mark.slow
def test_with_many_counts_a_sample_chooses_the_model_and_all_are_fitted(town, monkeypatch, caplog):
    monkeypatch.setattr("irmjax.estimation.model_space.MOST_ROWS", 12)
    flow = town.counts.totals(irmjax.assign(town.network, town.truth).flow)
    links = [town.network.link_ids[at] for at in np.repeat(town.counts.member, 20)]
    values = np.random.default_rng(0).poisson(np.repeat(flow, 20))
    problem = irmjax.Problem(*town[:2], irmjax.link_counts(town.network, links, values))
    found = irmjax.estimate(problem)
    assert f"all {len(flow)} distinct" in caplog.text and len(found.left_out) == len(values)
    before, after = (np.abs(town.counts.totals(x.flow) - flow) for x in (found.before, found))
    assert np.quantile(after, 0.9) < 0.3 * np.quantile(before, 0.9)
    assert found.validation.expected < found.validation.prior
