"""Gradient checks of everything that an adjustment differentiates."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from irmjax.analysis.gradcheck import GradientCheck, check_gradient
from irmjax.equilibrium.assign import assign
from irmjax.irm import kkt
from irmjax.irm.paper import why_not_paper_formulation
from irmjax.network.costs import BPR, rising_links
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.problem.problem import Problem

# Finite differences magnify the equilibrium's own error, so it is solved to rounding.
_GAP, _MAX_ROUNDS = 1e-14, 40


def check_problem(
    problem: Problem, *, tolerance: float = 1e-5, seed: int = 0
) -> dict[str, GradientCheck]:
    """Checks at the prior, by name. C′(z), ∇L and Ψ are left out if the paper formulation is refused."""
    start, level = problem.start, problem.equilibrium
    network, demand = problem.inputs(start)
    check = functools.partial(check_gradient, tolerance=tolerance, seed=seed)
    solve = functools.partial(assign, gap=_GAP, max_rounds=_MAX_ROUNDS, equilibrium=level)
    solved = solve(network, demand)
    # Wardrop's flows on constant-cost links are not unique, so they have no derivative to check.
    unique = np.flatnonzero(rising_links(network.cost, solved.flow) | level.smooth)

    def response(network: Network, demand: Demand) -> Any:
        found = solve(network, demand, warm_start=solved)
        return found.flow[unique], found.pair_time, found.split

    def compiled(function: Callable[..., Any]) -> Callable[[Any], Any]:
        return functools.partial(eqx.filter_jit(function), problem)

    # Steps are in proportion to trips, which keeps them positive; other unknowns may be zero.
    size = start if problem.unknowns is None else problem.scale * (problem.lower < problem.upper)
    point, sizes = (start, solved.flows, solved.pair_time), (size, solved.flows, solved.pair_time)
    checks = {
        "objective": check(compiled(lambda p, x: p.value(*x)), point, scale=sizes),
        "equilibrium by demand": check(
            lambda d: response(network, demand.with_trips(d)), demand.trips, scale=demand.trips
        ),
    }
    if isinstance(network.cost, BPR):
        checks["equilibrium by capacity"] = check(
            lambda c: response(eqx.tree_at(lambda n: n.cost.capacity, network, c), demand),
            network.cost.capacity,
            scale=np.nan_to_num(network.cost.capacity, posinf=0),
        )
    if problem.unknowns is not None:
        checks["equilibrium by unknowns"] = check(
            lambda values: response(*problem.inputs(values)),
            problem.values(start),
            scale=problem.values(size),
        )
    if not why_not_paper_formulation(problem):
        z = eqx.filter_jit(kkt.restored_point)(problem, start, solved)
        rng = np.random.default_rng(seed)
        # ‖C‖ has a kink where C is zero, so L and Ψ are checked away from the equilibrium.
        s = jax.tree.map(lambda x: x * rng.uniform(0.9, 1.1, x.shape), z)
        mu = rng.normal(size=jax.eval_shape(lambda s: kkt.C(problem, s), s).shape)
        scale = jax.tree.map(np.abs, z)._replace(
            demand=size, beta=np.abs(z.beta) + np.mean(solved.cost)
        )
        checks["C′(z)"] = check(compiled(kkt.C), z, scale=scale)
        checks["∇L"] = check(compiled(lambda p, s: kkt.lagrangian(p, s, mu)), s, scale=scale)
        checks["Ψ"] = check(compiled(lambda p, s: kkt.merit(p, s, mu, 0.5)), s, scale=scale)
    return checks
