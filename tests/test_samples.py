"""Passages, interviews and probes."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import irmjax
from irmjax.estimation.model import Baseline
from irmjax.estimation.scatter import Scatter
from tests import freight
from tests.conftest import slow
from tests.networks import DESTINATION, ORIGIN, TRIPS, nguyen_dupuis
from tests.test_route_logit import every_route


def level_of(name, network, demand):
    if name == "given routes":
        return irmjax.RouteLogit(network, demand, every_route(), 0.2)
    return irmjax.Logit(network, demand, 0.2) if name == "logit" else irmjax.Wardrop()


def listed_routes(network, demand, level):
    if not isinstance(level, irmjax.RouteLogit):
        return irmjax.route_frame(network, demand, equilibrium=level)
    routes, solved = every_route(), irmjax.assign(network, demand, equilibrium=level)
    link = {
        ends: k for k, ends in enumerate(zip(network.from_node, network.to_node, strict=True), 1)
    }
    trips = dict(zip(zip(ORIGIN, DESTINATION, strict=True), demand.trips.tolist(), strict=True))
    whole = [trips[pair] for pair in zip(routes.origin, routes.destination, strict=True)]
    links = [[link[ends] for ends in itertools.pairwise(nodes)] for nodes in routes.nodes]
    return routes.assign(links=links, flow=np.array(whole) * level.shares(network, solved.cost))


def in_order(routes, first, second):
    passes = [first in x and second in x[x.index(first) :] for x in map(list, routes.links)]
    return routes.flow[passes].sum()


def assert_sums_of_listed_routes(network, demand, level, classes=None):
    routes, links = listed_routes(network, demand, level), list(network.link_ids)
    routes = routes if classes is None else routes[routes["class"] == classes]
    pairs = list(itertools.permutations(links, 2))
    plates = irmjax.passages(network, *zip(*pairs, strict=True), 1, classes=classes)
    expected = [in_order(routes, *pair) for pair in pairs]
    assert np.count_nonzero(expected) > len(links)
    assert_allclose(plates.totals_at(network, demand, level), expected, atol=1e-4)

    rows = [
        (x, *pair) for x in links for pair in {*zip(routes.origin, routes.destination, strict=True)}
    ]
    asked = irmjax.interviews(network, demand, *zip(*rows, strict=True), 1, classes=classes)
    expected = [
        sum(
            r.flow
            for r in routes.itertuples()
            if x in r.links and (r.origin, r.destination) == (o, d)
        )
        for x, o, d in rows
    ]
    assert_allclose(asked.totals_at(network, demand, level), expected, atol=1e-4)


@pytest.mark.parametrize("name", ["wardrop", "logit", "given routes"])
def test_sums_are_those_of_the_listed_routes(name):
    network, demand = nguyen_dupuis()[0], nguyen_dupuis()[1].with_trips(TRIPS)
    assert_sums_of_listed_routes(network, demand, level_of(name, network, demand))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wardrop", "logit"])
def test_sums_with_classes_and_turns(name):
    network, demand = freight.town()[:2]
    level = level_of(name, network, demand)
    for classes in None, network.class_names[-1]:
        assert_sums_of_listed_routes(network, demand, level, classes)


@pytest.mark.parametrize("name", [slow("wardrop"), "logit"])
def test_two_places_are_passed_in_either_order_on_a_ring(name):
    network = irmjax.Network("abcd", "bcda", irmjax.Affine([1, 1, 1, 1], 0.01))
    demand = irmjax.Demand(network, "ac", "db", [70, 30])
    plates = irmjax.passages(network, [1, 3], [3, 1], 1)
    assert_allclose(plates.totals_at(network, demand, level_of(name, network, demand)), [70, 30])


@pytest.mark.slow
def test_a_rough_derivative_keeps_the_users_of_a_link_equal_to_its_flow():
    network, prior, _ = nguyen_dupuis()
    level = irmjax.Logit(network, prior, 10.0)
    asked = irmjax.interviews(network, prior, [7] * 4, ORIGIN, DESTINATION, 1)
    network = irmjax.Problem(network, prior, asked, equilibrium=level).network
    solved = irmjax.assign(network, prior, equilibrium=level)
    rough = level.derivative(network, prior, solved, None, 0.3)
    change, _ = jax.jit(rough.push)(np.arange(4.0), np.zeros(network.n_links))
    assert abs(change[6]) > 0.01
    assert_allclose(change[network.n_links :].sum(), change[6], rtol=1e-8)


def evidence(level=None):
    """Without noise. The samples are of 2% to 5%."""
    network, prior, counts = nguyen_dupuis()
    truth = prior.with_trips(TRIPS)
    sets = [
        irmjax.passages(network, [1, 3, 3, 2], [7, 7, 13, 18], 1),
        irmjax.interviews(network, prior, [7] * 4, ORIGIN, DESTINATION, 1),
        irmjax.probes(prior, ORIGIN, DESTINATION, 1),
    ]
    rates = 1, 0.04, np.array([0.02, 0.02, 0.05, 0.05])
    pairs = zip(sets, rates, strict=True)
    return [x.with_values(rate * x.totals_at(network, truth, level)) for x, rate in pairs]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wardrop", "logit", "given routes"])
def test_the_true_matrix_is_found_and_the_derivatives_are_right(name):
    network, prior, _ = nguyen_dupuis()
    level = level_of(name, network, prior)
    plates, asked, probes = evidence(level)
    objective = irmjax.LeastSquares(plates) + irmjax.Poisson(asked) + irmjax.Poisson(probes)
    problem = irmjax.Problem(network, prior, objective, equilibrium=level)
    checks = irmjax.check_problem(problem)
    assert all(check.passed for check in checks.values()), checks

    # The methods' own derivative is another than that of `assign`.
    reduced = irmjax.ReducedObjective(problem, gap=1e-13)
    value, gradient = reduced.value_and_gradient(reduced.start)
    steps = [
        reduced.value_and_gradient(reduced.start + x)[0]
        for x in 0.01 * np.vstack([np.eye(4), -np.eye(4)])
    ]
    assert_allclose(gradient, np.subtract(steps[:4], steps[4:]) / 0.02, rtol=1e-4)
    assert_allclose(jax.jit(jax.grad(reduced))(reduced.start), gradient, rtol=1e-6)

    result = irmjax.adjust(problem)
    assert result.converged and result.objective < 1e-4 * value
    assert_allclose(result.demand, TRIPS, rtol=3e-3)
    assert_allclose(probes.rates(result.traffic), [0.02, 0.02, 0.05, 0.05], rtol=3e-3)


@pytest.mark.slow
def test_a_batch_of_starts_and_a_saved_result_keep_the_sums(tmp_path):
    network, prior, _ = nguyen_dupuis()
    level = level_of("given routes", network, prior)
    plates, *others = evidence(level)
    problem = irmjax.Problem(network, prior, [plates, *others], equilibrium=level)
    starts = np.array([0.9, 1.1])[:, None] * problem.start
    batch = jax.vmap(lambda start: irmjax.adjust(problem, start=start))(starts)
    alone = irmjax.adjust(problem)
    assert_allclose(batch.objective, np.full(2, alone.objective), rtol=1e-3)
    irmjax.save_result(tmp_path / "result.npz", alone)
    stored = irmjax.load_result(tmp_path / "result.npz")
    at_answer = plates.totals_at(network, prior.with_trips(alone.demand), level)
    assert_allclose(plates.modelled(stored.traffic), at_answer, rtol=1e-6)


def star():
    network = irmjax.Network("aaabbb", "xyzxyz", irmjax.Affine(np.ones(6), 0.001))
    return network, irmjax.Demand(network, "aaabbb", "xyzxyz", [100, 50, 250, 80, 80, 40])


def test_probes_give_the_multinomial_posterior_whether_or_not_their_zeros_are_listed():
    network, prior = star()
    seen, trips = np.array([9, 0, 3, 0, 0, 4]), np.asarray(prior.trips)

    def minus_log_posterior(d):
        share = d.reshape(2, 3) / d.reshape(2, 3).sum(axis=1, keepdims=True)
        return -seen @ np.log(share.ravel()) + np.sum((d / trips - 1) ** 2) / (2 * 0.3**2)

    expected = (
        trips * scipy.optimize.minimize(lambda x: minus_log_posterior(x * trips), np.ones(6)).x
    )
    errors = []
    for probes in (
        irmjax.probes(prior, "aaabbb", "xyzxyz", seen),
        irmjax.probes(prior, "aab", "xzz", [9, 3, 4]),
    ):
        problem = irmjax.Problem(network, prior, probes)
        result = irmjax.adjust(problem)
        assert_allclose(result.demand, expected, rtol=2e-3)
        errors.append(irmjax.Uncertainty(problem, result).cell_error)
    assert_allclose(*errors, rtol=1e-2)
    assert (errors[0] < 0.3 * trips).all()


def test_a_sample_that_was_expanded_weighs_as_it_did_before():
    network, prior = star()
    traffic = irmjax.Traffic(prior.trips, None, None, None)
    seen = np.array([9.0, 3, 4])
    raw = irmjax.probes(prior, "aab", "xzz", seen)
    expanded = irmjax.probes(prior, "aab", "xzz", 50 * seen, spread=50 * np.sqrt(seen))
    assert_allclose(irmjax.Poisson(expanded)(traffic), irmjax.Poisson(raw)(traffic))


def test_sectors_blanks_and_a_common_rate():
    network, prior = star()
    traffic = irmjax.Traffic(prior.trips, None, None, None)
    probes = irmjax.probes(prior, "aab", [["x", "y"], "z", "x"], [6, np.nan, 1], samples="phones")
    assert list(probes.names) == ["a → x + y", "b → x", "other trips of origin b"]
    assert_allclose(probes.modelled(traffic), 7 / 350 * np.array([150, 80, 120]))


def test_a_held_out_probe_does_not_set_the_rate():
    network, prior = star()
    traffic = irmjax.Traffic(prior.trips, None, None, None)
    probes = irmjax.probes(prior, "aaa", "xyz", [2, 1, 90], held_out=[False, False, True])
    assert_allclose(probes.modelled(traffic), [2, 1, 5])


def test_each_period_has_rates_of_its_own():
    network, prior = star()
    day = irmjax.Scenarios(network, {"AM": prior, "PM": prior})
    given = {
        "AM": irmjax.probes(prior, "aaa", "xyz", [2, 1, 5]),
        "PM": irmjax.probes(prior, "aa", "xz", [30, 10]),
    }
    (probes,) = day.observations(given)
    modelled = probes.modelled(irmjax.Traffic(day.demand.trips, None, None, None))
    assert_allclose(modelled, [2, 1, 5, 10, 25, 5])


def test_what_cannot_be_done_is_refused():
    network, prior, counts = nguyen_dupuis()
    plates, probes = irmjax.passages(network, [1], [7], 5), irmjax.probes(prior, [1], [2], 5)
    problem = irmjax.Problem(network, prior, [counts, plates])
    other = irmjax.Demand(network, [1], [2], [9])
    refused = {
        "one link in both": lambda: irmjax.passages(network, [1], [[1, 2]], 5),
        "an earlier one of its sample": lambda: irmjax.probes(prior, [1, 1], [2, None], 5),
        "no zone 77": lambda: irmjax.probes(prior, [1], [77], 5),
        "equally long": lambda: irmjax.probes(prior, [1, 4], [2], 5),
        "cannot be a ceiling": lambda: irmjax.probes(prior, [1], [2], 5, ceiling=True),
        "cannot be a constraint": lambda: irmjax.Problem(network, prior, counts, constraints=probes),
        "one period at a time": lambda: irmjax.Scenarios(network, {"AM": prior}).observations({"AM": plates}),
        "Elastic takes neither": lambda: irmjax.Problem(network, prior, plates, equilibrium=irmjax.Elastic(lambda cost: 1 / (1 + cost))),
        "with other cells": lambda: irmjax.Problem(network, prior, irmjax.interviews(network, other, [7], [1], [2], 5)),
        "assigned without these passages": lambda: irmjax.Problem(network, prior, lambda t: plates.modelled(t)[0]),
        "Spiess's method takes neither": lambda: irmjax.adjust(problem, irmjax.Spiess()),
        "paper formulation takes neither": lambda: irmjax.adjust(problem, irmjax.IRM(irmjax.Paper())),
        "does not take passages": lambda: irmjax.adjust(problem, irmjax.IRM(irmjax.Interior())),
    }  # fmt: skip
    for cause, attempt in refused.items():
        with pytest.raises(irmjax.InputError, match=cause):
            attempt()


TABLE = """kind,link_id,next_from_node,next_to_node,origin,destination,destination_sector,sample,count
link,1,,,,,,,2100
passage,1,6,7,,,,,800
passage,3,6,7,,,,,650
interview,7,,,1,2,,,12
interview,7,,,4,,east,,20
probe,,,,1,2,,phones,25
probe,,,,4,3,,phones,11
probe,,,,4,1,,phones,3
"""


def read(text, tmp_path, **options):
    (tmp_path / "seen.csv").write_text(text)
    return irmjax.read_observations(tmp_path / "seen.csv", *nguyen_dupuis()[:2], **options)


def test_a_table_gives_what_the_builders_do(tmp_path, caplog):
    network, prior, _ = nguyen_dupuis()
    found = read(TABLE, tmp_path, sectors={1: "west", 4: "west", 2: "east", 3: "east"})[1:]
    assert "1 probe(s) are left out" in caplog.text and "line 9" in caplog.text
    built = [
        irmjax.passages(network, [1, 3], [(6, 7)] * 2, [800, 650]),
        irmjax.interviews(network, prior, [7, 7], [1, 4], [2, [2, 3]], [12, 20]),
        irmjax.probes(prior, [1, 4], [2, 3], [25, 11], samples="phones"),
    ]
    for own, other in zip(found, built, strict=True):
        for name in "observed", "member", "row", "sample", "site":
            assert np.array_equal(getattr(own, name), getattr(other, name))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("passage,3", ",3", "line 4: it names a second place"),
        ("passage,3,6,7", "passage,3,,", "line 4: a passage needs next_link_id"),
        ("passage,3,6,7", "passage,3,7,6", "line 4: .* on no link"),
        ("passage,3,6,7,", "passage,3,6,7,4", "line 4: a passage is of all origins"),
        ("probe,,,,4,3", "probe,7,,,4,3", "line 8: it names both a link and zones"),
        ("interview", "", "line 6: it names both a link and zones"),
        ("east", "north", "line 6: no zone is in the sector 'north'"),
        ("probe,,,,4,3", "probe,,,,1,2", r"seen.csv: the probe 1 → 2 \(line 8\) has trips"),
        ("probe,,,,4,3", "probe,,,,,", "line 8: the probe names neither"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, old, new, cause):
    with pytest.raises(irmjax.InputError, match=cause):
        read(TABLE.replace(old, new), tmp_path, sectors={2: "east", 3: "east"})


def test_probes_of_several_days_are_not_averaged():
    days = {
        "kind": "probe",
        "origin": 1,
        "destination": [2, 3],
        "date": ["2025-03-11", "2025-03-12"],
    }
    with pytest.raises(irmjax.InputError, match="add them up"):
        irmjax.read_observations(pd.DataFrame(days | {"count": 4}), *nguyen_dupuis()[:2])
    sites = days | {"kind": "interview", "link_id": [7, 5], "count": 4}
    (asked,) = irmjax.read_observations(pd.DataFrame(sites), *nguyen_dupuis()[:2])
    assert asked.observed.tolist() == [4, 4, 0, 0]


def test_rows_of_every_kind_keep_to_the_period():
    network, demand, _ = nguyen_dupuis()
    hours = [("07:00", "08:00", 5), ("08:00", "09:00", 7), ("17:00", "18:00", 90)]
    places = {"production": (1, None), "journey time": (1, 2), "probe": (1, 2)}
    rows = [
        (kind, *place, *hour)
        for kind, place in places.items()
        for hour in (hours if kind == "production" else hours[::2])
    ]
    table = pd.DataFrame(rows, columns="kind origin destination start end value".split())
    found = irmjax.read_observations(table, network, demand, period="07:00-09:00")
    expected = {"production": [12], "journey time": [5], "probe": [5, 0]}
    assert {x.kind: x.observed.tolist() for x in found} == expected


@pytest.mark.parametrize("kind", ["production", "passage"])
def test_days_are_pooled_as_those_of_a_count_are(kind):
    place = {"origin": 1} if kind == "production" else {"link_id": 1, "next_link_id": 5}
    days = {"date": ["2025-03-11", "2025-03-12", "2025-03-13"], "value": [400, 500, 660]}
    tables = (pd.DataFrame(x | days) for x in (place | {"kind": kind}, {"link_id": 1}))
    (own,), (count,) = (irmjax.read_observations(x, *nguyen_dupuis()[:2]) for x in tables)
    assert own.observed == count.observed == 520 and own.spread == count.spread > np.sqrt(520)


def test_a_direction_of_the_second_place_is_not_taken_for_that_of_the_first():
    row = {"kind": ["passage"], "link_id": 1, "next_link_id": 7, "next_direction": "BA", "count": 9}
    with pytest.raises(irmjax.InputError, match="for one direction next_from_node"):
        irmjax.read_observations(pd.DataFrame(row), *nguyen_dupuis()[:2])


def test_a_blank_under_a_class_is_not_a_zero():
    table = {
        "kind": "probe",
        "origin": 1,
        "destination": [2, 3],
        "car": [20, 30],
        "truck": [2, None],
    }
    (probes,) = irmjax.read_observations(pd.DataFrame(table), *freight.town())
    assert sorted(probes.observed.tolist()) == [2, 20, 30]


def test_a_road_that_nobody_uses_gives_its_sample_nothing():
    network, prior = star()
    probes = irmjax.probes(prior, "aa", "xy", [5, 9])
    rounding = irmjax.Traffic(np.array([1e-14, 0, 0, 1, 1, 1]), None, None, None)
    assert probes.modelled(rounding).max() < 1e-3


@pytest.mark.slow
def test_estimate_doubts_a_slip_and_fits_probes_where_the_counts_agree_with_the_prior():
    network, truth = irmjax.city(size=4, zones=8)
    rng, ends = np.random.default_rng(0), (truth.origin_ids, truth.destination_ids)
    prior = truth.with_trips(truth.trips * rng.lognormal(0, 0.3, truth.n_cells))
    flow = np.asarray(irmjax.assign(network, prior).flow)
    counts = irmjax.link_counts(network, network.link_ids[::4], flow[::4].round())
    seen = rng.poisson(0.1 * truth.trips)
    seen[3] *= 100
    probes = irmjax.probes(prior, *ends, seen)
    found = irmjax.estimate(irmjax.Problem(network, prior, [counts, probes]), equilibrium="wardrop")
    assert [(x.kind, x.number) for x in found.model.doubted] == [("probe", 4)]
    assert np.linalg.norm(found.demand - truth.trips) < 0.9 * np.linalg.norm(
        prior.trips - truth.trips
    )


def test_the_scatter_of_probes_shows_the_spread_of_the_cells():
    network, truth = irmjax.city(size=6, zones=30)
    rng, rows = np.random.default_rng(0), (truth.origin_ids, truth.destination_ids)
    trips = truth.trips * rng.gamma(1 / 0.4**2, 0.4**2, truth.n_cells)
    rate = 5 / np.mean(trips) * rng.lognormal(0, 0.5, 30)[truth.origin]
    seen = rng.poisson(rate * trips)
    baseline = Baseline(irmjax.Problem(network, truth, irmjax.probes(truth, *rows, seen)))
    listed = [np.array(list(x))[seen > 0] for x in (*rows, seen)]
    scatters = [Scatter(irmjax.probes(truth, *x), baseline) for x in ((*rows, seen), listed)]

    def score(cell, scatter=scatters[0]):
        return scatter.minus_log_likelihood(vars(irmjax.Spreads(cell=cell, zone=0.02)))

    best = scipy.optimize.minimize_scalar(lambda x: score(x)[0], bounds=(0.05, 2)).x
    assert abs(best - 0.4) < 0.05
    assert_allclose(score(0.3)[0], score(0.3, scatters[1])[0])
    slope = (score(0.3 * np.exp(1e-4))[0] - score(0.3 * np.exp(-1e-4))[0]) / 2e-4
    assert_allclose(score(0.3)[1]["cell"], slope, rtol=1e-4)
