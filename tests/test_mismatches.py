"""Parts that were built for one network or matrix are either right on another, or refused."""

import jax
import numpy as np
import pytest

import irmjax


def roads(tails, heads, **options):
    return irmjax.Network(tails, heads, irmjax.BPR(np.ones(len(tails)), capacity=100), **options)


@pytest.fixture
def base():
    network = roads("bc", "cd")
    return network, irmjax.Demand(network, "bb", "cd", [5, 10])


@pytest.mark.parametrize(
    "tails, heads, no_through",
    [("bca", "cdb", ""), ("cb", "dc", ""), ("bc", "cd", "d")],
    ids=["a new node", "reordered", "a new centroid"],
)
def test_a_demand_is_refused_where_its_nodes_have_moved(base, tails, heads, no_through):
    other = roads(tails, heads, no_through=no_through)
    with pytest.raises(irmjax.InputError, match=r"demand\.on\(network\)"):
        irmjax.assign(other, base[1])
    with pytest.raises(irmjax.InputError, match=r"demand\.on\(network\)"):
        jax.eval_shape(lambda x: irmjax.assign(other, base[1].with_trips(x)).flow, np.ones(2))


def test_a_demand_and_counts_still_serve_when_a_link_is_appended(base):
    network, prior = base
    longer = roads("bcd", "cde")
    counts = irmjax.link_counts(network, [("c", "d")], [12])
    assert np.allclose(counts.totals_at(longer, prior), [10])


@pytest.mark.parametrize("classes", [[], ["car", "van"]])
def test_counts_are_refused_on_reordered_links(classes):
    network, other = (roads(*ends) for ends in [("bc", "cd"), ("cb", "dc")])
    if classes:
        network, other = (
            x.with_classes(map(irmjax.VehicleClass, classes)) for x in (network, other)
        )
    prior = irmjax.Demand(other, "b", "d", [10], classes=classes[:1] or None)
    with pytest.raises(irmjax.InputError, match="other links"):
        irmjax.Problem(other, prior, irmjax.link_counts(network, [("c", "d")], [12]))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: irmjax.probes(x, "bb", "cd", [1, 2]),
        lambda x: irmjax.productions(x, "b", [20]),
        lambda x: irmjax.journey_times(x, "b", "d", [3]),
    ],
)
def test_observations_of_cells_are_refused_on_other_cells(base, build):
    network, prior = base
    seen, counts = build(prior), irmjax.link_counts(network, [1], [12])
    for other in irmjax.Demand(network, "bb", "dc", [10, 5]), prior.seeded(network, 1):
        plain, days = irmjax.Problem(network, other, counts), irmjax.Scenarios(network, {1: other})
        with pytest.raises(irmjax.InputError, match="other cells"):
            irmjax.Problem(network, other, seen)
        with pytest.raises(irmjax.InputError, match="other cells"):
            plain.with_objective(irmjax.LeastSquares(seen))
        with pytest.raises(irmjax.InputError, match="other cells"):
            days.observations({1: seen})


def test_a_constraint_is_refused_on_other_cells(base):
    network, prior = base
    counts, total = irmjax.link_counts(network, [1], [12]), irmjax.productions(prior, "b", [20])
    with pytest.raises(irmjax.InputError, match="other cells"):
        irmjax.Problem(network, prior.seeded(network, 1), counts, constraints=total)
