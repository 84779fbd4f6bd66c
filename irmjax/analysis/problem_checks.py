"""Gradient checks of everything that an adjustment differentiates."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from irmjax.analysis.gradcheck import Differentiable, GradientCheck, checked
from irmjax.equilibrium.assign import assign, fitted_room
from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import Equilibrium, LowerLevel
from irmjax.irm import kkt
from irmjax.irm.paper import why_not_paper_formulation
from irmjax.network.costs import rising_links
from irmjax.network.curves import DelayCurve
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, replaced
from irmjax.problem.constraints import end_to_end
from irmjax.problem.problem import Problem
from irmjax.problem.terms import Function, Term, weighted_parts
from irmjax.staging.closures import Traced, called, traced
from irmjax.staging.host import on_host
from irmjax.staging.stages import compiled, dry_run

# Finite differences magnify the equilibrium's own error, so it is solved to rounding.
_solve = partial(assign, gap=1e-14, max_rounds=40)

Inputs = tuple[LowerLevel, Network, Demand]


class _Check(NamedTuple):
    function: Differentiable
    point: Any
    scale: Any


def check_problem(
    problem: Problem, *, tolerance: float = 1e-5, seed: int = 0
) -> dict[str, GradientCheck]:
    """Check every derivative that an adjustment needs, at the start. The checks come back by name.

    They cover the objective's gradient and its Hessian, and name any term at fault. They also cover
    the equilibrium, and C′(z), ∇L and Ψ if the paper formulation takes the problem.
    """
    start = np.asarray(problem.start)
    solved = _solve(*problem.inputs(start), equilibrium=problem.equilibrium_at(start))
    problem = problem.with_routes(solved)
    # Steps are in proportion to trips, which keeps them positive; other unknowns may be zero.
    is_free = np.less(problem.lower, problem.upper)
    size = start if problem.unknowns is None else is_free * problem.scale
    point, scale = ((x, solved.flows, solved.pair_time) for x in (start, size))

    def of_objective(objective: Term, order: int) -> _Check:
        value = partial(_value, problem.with_objective(objective))
        return _check_of(value if order == 1 else partial(_gradient, value, scale), point, scale)

    orders = {"objective": 1, "objective's Hessian": 2}
    checks = {name: of_objective(problem.objective, order) for name, order in orders.items()}
    if problem.traffic_constraints:
        checks["constraints"] = _check_of(
            lambda at: end_to_end(problem.limited(*at))[0], point, scale
        )
    checks |= _of_the_equilibrium(problem, solved, size)
    if not why_not_paper_formulation(problem):
        checks |= _of_the_paper(problem, solved, size, seed)
    found = {name: checked(*check, tolerance, seed) for name, check in checks.items()}

    for name, order in orders.items():
        terms = [] if found[name].passed else weighted_parts(problem.objective)
        at_fault = (
            f"term {number} ({_name_of(term)})"
            for number, (_, term) in enumerate(terms, 1)
            if not checked(*of_objective(term, order), tolerance, seed).passed
        )
        found[name] = replace(found[name], order=order, terms=tuple(at_fault))
    return found


def _value(problem: Problem, point: tuple) -> Scalar:
    return problem.value(*point)


def _gradient(function: Callable[[tuple], Scalar], scale: tuple, point: tuple) -> tuple:
    """In spreads, so that all its parts have the objective's unit."""
    return jax.tree.map(jnp.multiply, scale, jax.grad(function)(point))


def _name_of(term: Term) -> str:
    named = term.function if isinstance(term, Function) else term
    return getattr(named, "__name__", type(named).__name__)


def _of_the_equilibrium(problem: Problem, solved: Equilibrium, size: Any) -> dict[str, _Check]:
    level, network, demand = _inputs_of(problem, problem.start)
    # Wardrop's flows on constant-cost links are not unique, so they have no derivative to check.
    unique = np.flatnonzero(rising_links(network.cost, solved.flow) | level.smooth)

    def response(inputs: Callable[[Any], Inputs], point: Any) -> Differentiable:
        def solved_at(x: Any) -> Equilibrium:
            level, network, demand = inputs(x)
            return _solve(network, demand, equilibrium=level, warm_start=solved)

        def near(found: Equilibrium) -> Partial:
            def assignment(x: Any) -> Assignment:
                level, network, demand = inputs(x)
                return Assignment.of(level, network, fitted_room(demand, found))

            return Partial(_implicit_response, traced(assignment, point), found, unique)

        _compile_ahead(near(solved), point, _compared(jax.device_get(solved), unique))
        return Differentiable(
            lambda x: _compared(jax.device_get(replaced(solved_at(x), routes=None)), unique),
            lambda x, direction: _forward(near(solved_at(x)), x, direction),
            lambda x, weights: _reverse(near(solved_at(x)), x, weights),
        )

    def with_both(x: tuple) -> Inputs:
        cost = network.cost if x[1] is None else replaced(network.cost, capacity=x[1])
        return level, network.with_cost(cost), demand.with_trips(x[0])

    # Trips and capacities are inputs of one function, so that the two checks share their code.
    trips = np.asarray(demand.trips)
    capacity = np.asarray(network.cost.capacity) if isinstance(network.cost, DelayCurve) else None
    point, finite = (trips, capacity), jax.tree.map(partial(np.nan_to_num, posinf=0), capacity)
    by_both, still = response(with_both, point), jax.tree.map(np.zeros_like, finite)
    checks = {"equilibrium by demand": _Check(by_both, point, (trips, still))}
    if capacity is not None:
        checks["equilibrium by capacity"] = _Check(by_both, point, (0 * trips, finite))
    if problem.unknowns is not None:
        values = problem.values(problem.start)
        by_unknowns = response(partial(_inputs_of, problem), values)
        checks["equilibrium by unknowns"] = _Check(by_unknowns, values, problem.values(size))
    return checks


def _inputs_of(problem: Problem, x: Any) -> Inputs:
    return problem.equilibrium_at(x), *problem.inputs(x)


def _implicit_response(assignment: Traced, solved: Equilibrium, unique: Any, x: Any) -> tuple:
    return _compared(assignment(x).differentiable(solved), unique)


def _compared(solved: Equilibrium, unique: Any) -> tuple:
    return solved.flow[unique], solved.pair_time, solved.split, solved.route_sums


def _of_the_paper(problem: Problem, solved: Equilibrium, size: Any, seed: int) -> dict[str, _Check]:
    rng = np.random.default_rng(seed)
    restored = traced(partial(kkt.restored_point, problem), problem.start, solved)
    z = jax.device_get(called(restored, problem.start, solved))
    # ‖C‖ has a kink where C is zero, so L and Ψ are checked away from the equilibrium.
    s = jax.tree.map(lambda x: x * rng.uniform(0.9, 1.1, x.shape), z)
    mu = rng.normal(size=2 * z.X.size + z.alpha.size)
    beta = np.abs(z.beta) + np.asarray(solved.cost).mean()
    scale = jax.tree.map(np.abs, z)._replace(demand=size, beta=beta)
    return {
        "C′(z)": _check_of(partial(kkt.C, problem), z, scale),
        "∇L": _check_of(lambda s: kkt.lagrangian(problem, s, mu), s, scale),
        "Ψ": _check_of(lambda s: kkt.merit(problem, s, mu, 0.5), s, scale),
    }


def _check_of(function: Callable[[Any], Any], point: Any, scale: Any) -> _Check:
    function = traced(function, point)
    with on_host():
        output = dry_run(lambda: called(function, point))
    _compile_ahead(function, point, output)
    parts = partial(called, function), partial(_forward, function), partial(_reverse, function)
    return _Check(Differentiable(*parts), point, scale)


def _compile_ahead(function: Any, point: Any, output: Any) -> None:
    with on_host(), contextlib.suppress(TypeError):  # a custom_vjp has no forward mode
        dry_run(lambda: (_reverse(function, point, output), _forward(function, point, point)))


@partial(compiled, runs_often=False)
def _forward(function: Any, x: Any, direction: Any) -> Any:
    return Differentiable.of(function).forward(x, direction)


@partial(compiled, runs_often=False)
def _reverse(function: Any, x: Any, weights: Any) -> Any:
    return Differentiable.of(function).reverse(x, weights)
