"""Giving one answer where an objective reads a flow that Wardrop's equilibrium leaves open."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from irmjax.equilibrium.lower_level import LowerLevel
from irmjax.equilibrium.scenarios import EachScenario, single_level
from irmjax.equilibrium.wardrop.wardrop import is_wardrop
from irmjax.network.demand import Demand
from irmjax.network.joined import each_scenario
from irmjax.network.network import Network
from irmjax.numerics.arrays import is_traced, replaced
from irmjax.problem.misfits import Misfit
from irmjax.problem.observations import Observations
from irmjax.problem.terms import weighted_parts
from irmjax.staging.closures import called, traced, vector


def level_for(problem: Any) -> LowerLevel:
    """The problem's lower level, with the proportional split if its objective needs that."""
    if not leaves_ties_open(problem.equilibrium, problem.network):
        return problem.equilibrium
    with jax.ensure_compile_time_eval():
        network, demand = problem.inputs(problem.start)
    return _splitting_if_read(problem.equilibrium, network, demand, _weights(problem))


def level_for_counts(
    level: LowerLevel, network: Network, demand: Demand, sets: Sequence[Observations]
) -> LowerLevel:
    """The same, for flows that are to be compared with these observations."""
    if not leaves_ties_open(level, network):
        return level
    weights = (_of_members(seen, network.n_links) for seen in sets if seen.source == "flow")
    return _splitting_if_read(level, network, demand, weights)


def splitting(level: LowerLevel, splits: bool = True) -> LowerLevel:
    split = replaced(single_level(level), always_splits=splits)
    return EachScenario(split) if isinstance(level, EachScenario) else split


def splits_ties(level: LowerLevel) -> bool:
    return getattr(single_level(level), "always_splits", False)


def leaves_ties_open(level: LowerLevel, network: Network) -> bool:
    is_split = splits_ties(level) or network.layout is not None or bool(network.route_sums)
    return is_wardrop(single_level(level)) and not is_split


def _splitting_if_read(
    level: LowerLevel, network: Network, demand: Demand, weights: Iterator[Any]
) -> LowerLevel:
    """Under `jit`, whatever is not known yet counts as read."""
    with jax.ensure_compile_time_eval():
        loops: list[Any] = [own.loops() for own, _ in each_scenario(network, demand)]
    is_known = all(own is not None for own in loops)
    if not (any(len(own.block) for own in loops) if is_known else network.has_constant_loop):
        return level
    for weight in weights:
        if not is_known or is_traced(weight):
            return splitting(level)
        rows = np.asarray(weight).reshape(len(loops), -1)
        if any(own.can_change(row) for own, row in zip(loops, rows, strict=True)):
            return splitting(level)
    return level


def _weights(problem: Any) -> Iterator[Any]:
    """For each term that reads flows, a typical gradient by them."""
    n_links, n_cells = problem.network.n_links, problem.prior.n_cells
    terms: list[Any] = [term for _, term in weighted_parts(problem.objective)]
    for term in terms + [partial(_mixed, x) for x in problem.traffic_constraints]:
        if isinstance(term, Misfit) and type(term).__module__.startswith("irmjax."):
            if term.observations.source == "flow":
                yield _of_members(term.observations, n_links)
            continue

        def value(flow: Any, term: Any = term) -> Any:
            traffic = problem.traffic(problem.start, flow, np.ones(n_cells))
            # An unknown that starts at zero may be the weight of a flow.
            return term(replaced(traffic, unknowns=problem.values(problem.start + problem.scale)))

        if traced(value, vector(n_links)).reads(0):
            gradient = traced(jax.grad(value), vector(n_links))
            # Light and heavy traffic, since a term may be flat on either.
            with jax.ensure_compile_time_eval():
                found = [called(gradient, size * _uneven(n_links)) for size in (1.0, 1e3, 1e6)]
            yield from found


def _mixed(constraint: Any, traffic: Any) -> Any:
    values = jnp.ravel(constraint.function(traffic))
    return _uneven(len(values)) @ values


def _of_members(seen: Observations, n_links: int) -> Any:
    if is_traced((seen.member, seen.row)):
        return seen.member
    weight = _uneven(len(seen.observed))[np.asarray(seen.row)]
    return np.bincount(np.asarray(seen.member), weight, n_links)


def _uneven(size: int) -> np.ndarray:
    """Positive numbers that cancel in no sum by chance."""
    return np.random.default_rng(0).uniform(1, 2, size)
