"""Steps 1 to 7, each against numbers worked out by hand; and the merit function at work."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irmjax
from irmjax.irm import steps
from irmjax.irm.formulation import Restored
from irmjax.irm.steps import MeritTerms
from irmjax.problem.assigned import Request, assign_at, unassigned
from irmjax.problem.bilevel import Bilevel

# On the paper's example the counted flows are J d, and F = ½ ‖J (d - best)‖² + ½ ‖d - best‖².
J, BEST, START = np.array([[2, 1], [1, 2]]) / 3, np.array([1.5, 1.75]), np.array([1.0, 2.0])
HESSIAN, YES = J.T @ J + np.eye(2), jnp.array(True)


@eqx.filter_jit
def assigned(model, x):
    blank = unassigned(model, x)
    return assign_at(model, Request(x, blank.y, jnp.float64(1e-14)), blank)


@eqx.filter_jit
def steps_2_to_5(c, model, at, radius):
    zeros = jnp.zeros(c.formulation.n_constraints(model, at))
    z, s = steps.step_2_restoration(c, model, at, MeritTerms(0.0, zeros, zeros), YES)
    memory = c.formulation.blank_memory(len(at.x))
    tangent = c.formulation.tangent_set(model, at, z, s.multipliers, radius, memory)
    cauchy, stationary = steps.step_3_cauchy_direction(c, tangent, z, s, YES)
    trial = steps.step_4_optimisation(c, tangent, cauchy, at.scaling, radius, YES)
    return {"z": z, "s": s, "r_tan": cauchy.norm, "stationary": stationary, "trial": trial}


@functools.cache
def example():
    return Bilevel(irmjax.paper_example())


def worked(formulation, start=START, radius=1e6):
    at = assigned(example(), jnp.asarray(start))
    bare = formulation(None, 0) if formulation is irmjax.Reduced else formulation()
    c = irmjax.IRM(bare).resolved(irmjax.paper_example())
    return steps_2_to_5(c, example(), at, jnp.float64(radius))


def point(objective, constraint, multipliers=0.0):
    return MeritTerms(jnp.float64(objective), jnp.array([constraint]), jnp.array([multipliers]))


FEASIBLE = Restored(None, jnp.zeros(1), jnp.ones(1), 1.0)
BOTH = pytest.mark.parametrize("formulation", [irmjax.Reduced, irmjax.Paper])


def test_step_1_adds_a_summable_allowance_to_the_least_penalty():
    c = irmjax.IRM(omega=0.9)
    assert_allclose([steps.step_1_penalty(c, 0.5, k) for k in (0, 2, 29)], [1, 0.6, 0.501])


@BOTH
def test_step_2_restores_the_equilibrium(formulation):
    found = worked(formulation)
    z = found["z"].point
    flow = z.X.sum(axis=0) if formulation is irmjax.Paper else z[1]
    assert_allclose(flow[:2], J @ START)
    assert_allclose(found["z"].constraint, 0, atol=1e-12)
    assert_allclose(found["s"].objective, (START - BEST) @ HESSIAN @ (START - BEST) / 2)


def test_step_2_is_looser_the_more_a_step_promises():
    c = irmjax.IRM()
    gaps = [float(steps.restoration_gap(c, example(), 1e3, fall)) for fall in (0, 0.1, 1, 1e6)]
    assert_allclose(gaps, [1e-10, 1e-8, 1e-7, 1e-4])


@BOTH
def test_step_3_vanishes_only_at_the_optimum(formulation):
    away, there = worked(formulation), worked(formulation, BEST)
    assert there["stationary"] and there["r_tan"] < 1e-9
    assert not away["stationary"] and away["r_tan"] > 0.05
    if formulation is irmjax.Reduced:
        assert_allclose(away["r_tan"], np.abs(HESSIAN @ (START - BEST)).max())


@BOTH
def test_step_4_descends_on_the_tangent_set_within_the_trust_region(formulation):
    free, held = worked(formulation)["trial"], worked(formulation, radius=0.01)["trial"]
    assert_allclose(free.x, BEST, atol=0.02)
    assert_allclose(free.predicted, (START - BEST) @ HESSIAN @ (START - BEST) / 2, rtol=0.01)
    assert 0 < np.abs(held.x - START).max() <= 0.01 * (1 + 1e-6) and held.predicted > 0
    for trial in free, held:
        assert_allclose(trial.y[:2], J @ trial.x, atol=1e-6)


def test_step_5_estimates_the_multipliers_and_bounds_them():
    trial = worked(irmjax.Reduced, radius=0.01)["trial"]
    tried = assigned(example(), trial.x)
    misfit = np.append(J @ (np.asarray(trial.x) - BEST), [0, 0])
    for most in 1e8, 0.1:
        c = irmjax.IRM(max_multiplier=most)
        v = steps.step_5_trial_multipliers(c, example(), tried.scaling, trial, tried)
        assert_allclose(v.multipliers, np.clip(-misfit, -most, most), atol=1e-12)
        assert_allclose(v.constraint, 0, atol=1e-9)


def test_step_6_takes_the_largest_penalty_that_is_allowed():
    s = point(10, 1.0)
    assert_allclose(steps.step_6_predicted_reduction(0.9, s, FEASIBLE, point(5, 0.0)), [0.9, 4.6])
    # -3/8 + 7/8 = 1/2
    assert_allclose(
        steps.step_6_predicted_reduction(0.9, s, FEASIBLE, point(13, 0.0)), [1 / 8, 0.5]
    )


def test_step_7_weighs_the_lagrangian_against_infeasibility():
    c, s, v = irmjax.IRM(), point(10, 1.0), point(7, 4.0, 0.25)  # L falls by 2, ‖C‖ rises by 3
    assert steps.step_7_acceptance(c, 0.9, 10.0, s, FEASIBLE, v)  # Ared = 1.5
    assert not steps.step_7_acceptance(c, 0.9, 16.0, s, FEASIBLE, v)
    assert not steps.step_7_acceptance(c, 0.5, 1.0, s, FEASIBLE, v)  # Ared = -0.5
    radii = [steps.next_radius(c, 2.0, taken, 0.9, 0, 1.0) for taken in (True, False)]
    assert_allclose(radii, [6, 1])


def decisions_changed_by_theta(problem):
    """Once θ has fallen, take each step again as if it had not, and count the other verdicts."""
    method = irmjax.IRM(irmjax.Reduced(subsidy=0, restarts=0))
    state, changed = method.init(problem, problem.start), 0
    while state.running:
        fell = state.inner.memory.trials.least_theta < method.theta
        as_at_first = eqx.tree_at(
            lambda s: (s.inner.memory.trials.least_theta, s.inner.memory.trials.theta),
            state,
            (method.theta, method.theta),
        )
        state, other = method.step(problem, state), method.step(problem, as_at_first)
        changed += int(fell and state.result.iterations != other.result.iterations)
    assert state.result.converged
    return changed, np.nanmin(jax.device_get(state.result.history.theta))


@pytest.mark.slow
def test_theta_falls_and_changes_decisions_in_the_default_formulation():
    city = irmjax.city(size=5, zones=8)
    problems = [irmjax.Problem(*irmjax.make_case(*city, seed=seed)[:3]) for seed in range(5)]
    changed, least = np.array([decisions_changed_by_theta(p) for p in problems]).T
    assert changed.sum() > 0 and np.median(least) < 0.7
