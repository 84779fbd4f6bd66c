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
from irmjax.irm.paper import fits_paper_formulation
from irmjax.network.costs import BPR, rising_links
from irmjax.problem.problem import Problem

# Finite differences magnify the equilibrium's own error, so it is solved to rounding.
_GAP, _MAX_ROUNDS = 1e-14, 40


def check_problem(
    problem: Problem, *, tolerance: float = 1e-5, seed: int = 0
) -> dict[str, GradientCheck]:
    """Checks at the prior, by name. C′(z), ∇L and Ψ are left out if the paper formulation is too large."""
    network, prior, trips = problem.network, problem.prior, problem.prior.trips
    check = functools.partial(check_gradient, tolerance=tolerance, seed=seed)
    solved = assign(network, prior, gap=_GAP, max_rounds=_MAX_ROUNDS)
    again = functools.partial(assign, gap=_GAP, max_rounds=_MAX_ROUNDS, warm_start=solved)
    # Flows on constant-cost links are not unique, so they have no derivative to check.
    unique = np.flatnonzero(rising_links(network.cost, solved.flow))

    def response(equilibrium: Any) -> Any:
        return equilibrium.flow[unique], equilibrium.pair_time

    def compiled(function: Callable[..., Any]) -> Callable[[Any], Any]:
        return functools.partial(eqx.filter_jit(function), problem)

    point = trips, solved.flow, solved.pair_time
    checks = {
        "objective": check(compiled(lambda p, x: p.value(*x)), point, scale=point),
        "equilibrium by demand": check(
            lambda d: response(again(network, prior.with_trips(d))), trips, scale=trips
        ),
    }
    if isinstance(network.cost, BPR):
        checks["equilibrium by capacity"] = check(
            lambda c: response(again(eqx.tree_at(lambda n: n.cost.capacity, network, c), prior)),
            network.cost.capacity,
            scale=np.nan_to_num(network.cost.capacity, posinf=0),
        )
    if fits_paper_formulation(problem):
        z = eqx.filter_jit(kkt.restored_point)(problem, trips, solved)
        rng = np.random.default_rng(seed)
        # ‖C‖ has a kink where C is zero, so L and Ψ are checked away from the equilibrium.
        s = jax.tree.map(lambda x: x * rng.uniform(0.9, 1.1, x.shape), z)
        mu = rng.normal(size=jax.eval_shape(lambda s: kkt.C(problem, s), s).shape)
        scale = jax.tree.map(np.abs, z)._replace(beta=np.abs(z.beta) + np.mean(solved.cost))
        checks["C′(z)"] = check(compiled(kkt.C), z, scale=scale)
        checks["∇L"] = check(compiled(lambda p, s: kkt.lagrangian(p, s, mu)), s, scale=scale)
        checks["Ψ"] = check(compiled(lambda p, s: kkt.merit(p, s, mu, 0.5)), s, scale=scale)
    return checks
