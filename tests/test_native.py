"""Each native loop and its twin on whole arrays, against NumPy and SciPy."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import dijkstra

import irmjax
from irmjax.equilibrium.routes import native_dial
from irmjax.equilibrium.routes.cycles import build_cycles, merge_alternatives
from irmjax.equilibrium.routes.shortest import shortest_trees
from irmjax.equilibrium.routes.store import Proportions, Routes
from irmjax.equilibrium.routes.stretches import Stretches
from irmjax.equilibrium.wardrop.projection import projected
from irmjax.numerics import native
from irmjax.numerics.arrays import replaced
from irmjax.numerics.dense import inverted
from irmjax.numerics.grouping import scramble
from tests.conftest import slow


@pytest.fixture(params=["native", "twin"])
def compiled(request, monkeypatch):
    """Runs a function in one of the two ways."""
    if request.param == "twin":
        monkeypatch.setattr(native, "available", lambda: False)
    elif not native.available():
        pytest.skip("native loops are off for this device or version of JAX")
    return lambda function, *arguments: jax.jit(lambda *x: function(*x))(*arguments)


@functools.cache
def city():
    """A network, its demand, and the routes of its equilibrium."""
    network, demand = irmjax.city(9, 12)
    return network, demand, irmjax.assign(network, demand).routes


def as_matrix(incidence, n_rows, n_columns):
    used, matrix = int(incidence.used), np.zeros((n_rows, n_columns + 64))
    np.add.at(matrix, (np.asarray(incidence.row)[:used, None], incidence.columns[:used]), 1)
    return matrix[:, :n_columns]


def links_of(routes):
    size = int(routes.stretches.used)
    on_stretches = as_matrix(routes.stretches.incidence, size, city()[0].n_links)
    return as_matrix(routes.parts, len(routes.cell), size) @ on_stretches


def test_sums_over_routes_and_cells(compiled):
    network, demand, routes = city()
    rng, used = np.random.default_rng(0), int(routes.used)
    values, trips = rng.normal(size=network.n_links), rng.uniform(size=demand.n_cells)
    of_cells = np.zeros((demand.n_cells, network.n_links))
    np.add.at(of_cells, routes.cell[:used], (routes.share[:, None] * links_of(routes))[:used])

    def sums(routes, values, trips):
        shares = Proportions(routes, demand.n_cells, network.n_links)
        loads = routes.load(trips, network.n_links), shares.load(trips)
        return routes.costs(values), shares.skim(values), loads

    costs, skim, loads = compiled(sums, routes, values, trips)
    assert_allclose(costs[:used], (links_of(routes) @ values)[:used], atol=1e-12)
    assert_allclose(skim, of_cells @ values, atol=1e-12)
    assert_allclose(loads, [trips @ of_cells] * 2, atol=1e-12)


@pytest.mark.parametrize("share_kept", [0, 0.5, 1])
def test_kept_routes_move_to_the_front_unchanged(compiled, share_kept):
    _, demand, routes = city()
    keep = np.random.default_rng(1).uniform(size=len(routes.cell)) < share_kept
    packed = compiled(lambda r: Routes.only(r, jnp.asarray(keep), demand.n_cells), routes)
    kept = np.flatnonzero(keep[: int(routes.used)])
    assert packed.used == len(kept) and packed.parts.used == routes.n_pieces[kept].sum()
    assert_array_equal(links_of(packed)[: len(kept)], links_of(routes)[kept])
    assert_array_equal(packed.key[: len(kept)], routes.key[kept])
    assert (packed.cell[len(kept) :] == demand.n_cells).all()


def test_a_stretch_is_stored_once_until_space_runs_out(compiled):
    which = np.random.default_rng(3).integers(0, 5, (3, 40))
    links, count = 8 * which[..., None] + np.arange(8, dtype=np.int32), np.arange(40) % 4
    given, real = (links, scramble(which), count), np.arange(3)[:, None] < count
    once, numbers = compiled(Stretches.including, Stretches.empty(512, 40), *given)
    again, same = compiled(Stretches.including, once, *given)
    assert once.used == again.used == 8 + 5 and not once.is_full
    assert_array_equal(numbers, same)
    assert_array_equal(once.links[numbers][real], links[real])
    assert (once.links[numbers][~real] >= 40).all()
    assert compiled(Stretches.including, Stretches.empty(12, 40), *given)[0].is_full


def test_stretches_that_no_route_has_are_dropped_when_space_is_short(compiled):
    network, demand, routes = city()
    routes = routes.only(jnp.arange(len(routes.cell)) % 3 == 0, demand.n_cells)
    short = replaced(
        routes, stretches=replaced(routes.stretches, used=jnp.int32(routes.stretches.size - 1))
    )
    freed = compiled(lambda x: x.with_free_stretches(network.n_links), short)
    assert 8 < freed.stretches.used < routes.stretches.used
    assert_array_equal(links_of(freed), links_of(routes))


def test_gradient_projection_keeps_every_trip_and_lowers_the_beckmann_objective(compiled):
    network, demand, routes = city()
    network, trips = network.canonical(), 1.3 * demand.canonical().trips
    before = routes.load(trips, network.n_links)
    moved, flow = compiled(
        lambda *x: projected(network.cost, *x, demand.room), routes, trips, before
    )
    assert_allclose(moved.cell_sums(moved.share, demand.n_cells), 1)
    assert_allclose(flow, (moved.share * moved.of_cell(trips)) @ links_of(moved), atol=1e-9)
    assert (moved.share >= 0).all()
    assert irmjax.beckmann(network, flow) < irmjax.beckmann(network, before)


def test_a_cycle_is_the_difference_of_two_routes(compiled):
    network, demand, routes = city()
    size, n_links = len(routes.cell), network.n_links

    def cycles(routes):
        merged = merge_alternatives(routes, routes.cell < demand.n_cells, demand.n_cells)
        return merged, build_cycles(routes, merged, size, demand.room.route_length, n_links)

    merged, found = compiled(cycles, routes)
    both = as_matrix(found.entries, size + 1, 2 * n_links)
    signed, links, used = both[:, :n_links] - both[:, n_links:], links_of(routes), int(routes.used)
    n_listed = used - demand.n_cells
    route, basic = merged.route[:n_listed], merged.basic[:n_listed]
    assert (
        len({*route.tolist()} - {*basic.tolist()}) == n_listed and not merged.sign[n_listed:].any()
    )
    assert_array_equal(routes.cell[route], routes.cell[basic])
    differences = links[route] - links[basic]
    assert_array_equal((merged.sign[:, None] * signed[merged.cycle])[:n_listed], differences)
    assert both.sum() == np.abs(signed).sum()
    assert 0 < merged.count < differences.any(axis=1).sum()


def test_trees_hold_the_shortest_paths(compiled):
    network, demand = city()[0].canonical(), city()[1].canonical()
    pairs, cost = demand.pairs, np.random.default_rng(2).uniform(1, 9, network.n_links)
    trees = compiled(shortest_trees, network.graph, pairs, cost, np.inf)
    expected = dijkstra(network.graph.adjacency(cost), indices=pairs.sources)
    assert_allclose(trees.least_cost, expected[pairs.source_row, pairs.sinks[pairs.sink_row]])


@pytest.mark.parametrize("used", [1, 64, 65, 320])
def test_a_solve_with_the_first_rows_of_a_matrix(compiled, used):
    rng, matrix, vector = np.random.default_rng(used), np.zeros((320, 320)), np.zeros(320)
    factor, vector[:used] = rng.normal(size=(used, 2 * used)), rng.normal(size=used)
    matrix[:used, :used] = factor @ factor.T
    found = compiled(lambda m, n, v: inverted(m, n, 0.0).times(v), matrix, used, vector)
    assert_allclose(matrix @ found, vector, atol=1e-10)


def test_a_response_of_dials_loading_is_its_derivative(compiled):
    network, demand, _ = city()
    blocks, rng = irmjax.Logit(network, demand, 1.0).bushes, np.random.default_rng(0)
    cost, dearer = jnp.asarray(rng.uniform(size=(2, blocks.bushes.n_segments)))
    trips, more = jnp.asarray(rng.uniform(size=(2, demand.n_cells)))
    assert blocks.bushes.tail.shape[-1] % native_dial.TOGETHER == 0

    def load(trips, cost):
        choices = blocks.choose(cost, 0.7, trips)
        return blocks.by_cell(choices.expected), blocks.flows(choices)

    def respond(more, dearer):
        return blocks.respond(blocks.choose(cost, 0.7, trips), 0.7, more, dearer)

    up, down = (jax.jit(load)(trips + h * more, cost + h * dearer) for h in (1e-6, -1e-6))
    for found, high, low in zip(compiled(respond, more, dearer), up, down, strict=True):
        assert_allclose(found, (high - low) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["small room", slow("large room"), "logit"])
def test_xla_compiles_the_loops_whole_and_copies_no_table_inside_them(kind):
    """Either failure would leave the answers right, and make a large network take hours."""
    if not native.available():
        pytest.skip("native loops are off for this device or version of JAX")
    network, demand = irmjax.city(16, 64) if kind != "logit" else city()[:2]
    level = irmjax.Logit(network, demand, 1.0) if kind == "logit" else irmjax.Wardrop()
    if kind == "large room":
        demand = replaced(demand, room=dataclasses.replace(demand.room, routes=2**17))
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        lowered = jax.jit(lambda n, d: level.solve(n, d, level.unsolved(n, d), 1e-8, 9)).lower(
            network, demand
        )
        text = lowered.compile().as_text()
    finally:
        jax.config.update("jax_disable_most_optimizations", True)

    bodies = dict(re.findall(r"^(%[\w.-]+) \(.*?\{$(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    kernels = re.findall(r'to_apply=(%native_loop[\w.-]*).*xla_cpu_small_call="true"', text)
    assert len(kernels) >= lowered.as_text().count("xla_cpu_small_call") / 2 > 0
    unread = [loop for name in kernels for loop in re.findall(r"body=(%[\w.-]+)", bodies[name])]
    while unread:
        body = bodies[unread.pop()]
        unread += re.findall(r"body=(%[\w.-]+)", body)
        for shape in re.findall(r"= \w+\[([\d,]+)\]\S* copy\(", body):
            assert np.prod([int(x) for x in shape.split(",")]) < network.n_links
