"""The reduced formulation: s = (d, v) and C(s) = v - v*(d), with v* the equilibrium flow.

An objective that reads pair times adds them to v. On the tangent set v - vᵏ = J (d - dᵏ), so
step 4 is a problem in d alone, within a box.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.sensitivity import Sensitivity, linearise
from irmjax.equilibrium.solver import Equilibrium
from irmjax.irm.formulation import FEW_CELLS, Formulation, Residual, Restored, StepConstants, Trial
from irmjax.irm.subsidy import Subsidised, thresholds
from irmjax.network.demand import Cells
from irmjax.network.network import Network
from irmjax.numerics.arrays import Scalar, floats, ratio
from irmjax.numerics.box_qp import minimise_on_box
from irmjax.problem.problem import Problem

# How many kinks are remembered, and how much of each is left after another trial.
_SECANTS, _FADE = 16, 0.92
_PASSES = 3
# Hessian products only shape the step, so their rerouting may be rough.
_GRADIENT_TOLERANCE, _PRODUCT_TOLERANCE = 1e-9, 3e-3
# Damping of this over the radius keeps the step inside the trust region, and short where it is unsure.
_DAMPING = 10.0


class _Point(NamedTuple):
    demand: Cells
    response: Residual


class _Tangent(NamedTuple):
    """J, ∇F by d and by v, Jᵀ∇ᵥF, and how Jᵀ differs from the last iterate's on that one's ∇ᵥF."""

    sensitivity: Sensitivity
    by_demand: Cells
    by_response: Residual
    pulled_back: Cells
    jump: Cells


class _Memory(NamedTuple):
    """Rank-one terms for the curvature that J misses."""

    secants: Float[Array, "secants cells"]
    learnt: Int[Array, ""]


class Reduced(Formulation):
    """The formulation for real networks.

    Args:
        subsidy: the discount, as a share of its cost, with which the first iterations draw
            traffic onto a counted link that carries too little. Zero switches this off.
        restarts: kinks part many local minima, so after stopping at one the method begins again
            nearby, up to this many times, and keeps the best. The default is 4, or none above
            3,000 cells, where restarts cost more and gain less.
    """

    subsidy: Scalar = eqx.field(default=0.4, converter=floats)
    restarts: int | None = eqx.field(default=None, static=True)

    def restart_limit(self, problem: Problem) -> int:
        by_size = 4 if problem.prior.n_cells <= FEW_CELLS else 0
        return by_size if self.restarts is None else self.restarts

    def eased_network(self, problem: Problem, ease: Scalar) -> Network:
        discount = ease * jnp.clip(self.subsidy, 0, 1)
        return problem.network.with_cost(
            Subsidised(problem.network.cost, thresholds(problem), discount)
        )

    def eased_at(self, problem: Problem, equilibrium: Equilibrium) -> Array:
        return (self.subsidy > 0) & jnp.any(equilibrium.flow < thresholds(problem))

    def blank_memory(self, problem: Problem) -> _Memory:
        n_cells = problem.prior.n_cells
        return _Memory(jnp.zeros((min(_SECANTS, 2 * n_cells), n_cells)), jnp.int32(0))

    def restore(
        self,
        problem: Problem,
        network: Network,
        demand: Cells,
        equilibrium: Equilibrium,
        last: Restored | None,
    ) -> Restored:
        response = equilibrium.flow
        if problem.reads_pair_time():
            response = jnp.concatenate([response, equilibrium.pair_time])
        point = _Point(demand, response)
        objective, gradient = jax.value_and_grad(_objective)(point, problem)
        sensitivity = linearise(network, problem.prior.with_trips(demand), equilibrium)
        earlier = gradient.response if last is None else last.tangent.by_response
        now, before = jax.lax.map(
            partial(_pull_back, sensitivity.rough(_GRADIENT_TOLERANCE)),
            jnp.stack([gradient.response, earlier]),
        )
        jump = before if last is None else before - last.tangent.pulled_back
        tangent = _Tangent(sensitivity, gradient.demand, gradient.response, now, jump)
        return Restored(point, objective, jnp.zeros_like(response), tangent, sensitivity.complete)

    def evaluate(
        self, problem: Problem, point: _Point, restored: Restored
    ) -> tuple[Scalar, Residual]:
        return _objective(point, problem), point.response - restored.point.response

    def norm(self, problem: Problem, constraint: Residual, restored: Restored) -> Scalar:
        response = restored.point.response
        return jnp.sqrt(ratio(constraint @ constraint, response @ response))

    def trial_multipliers(self, restored: Restored, memory: _Memory) -> Residual:
        return -restored.tangent.by_response

    def learn(self, memory: _Memory, current: Restored, tried: Restored, compare: Array) -> _Memory:
        """A kink between two points shows as a jump in Jᵀ∇F: remember it as curvature."""
        jump = tried.tangent.jump
        step = tried.point.demand - current.point.demand
        rise = jump @ step
        useful = compare & (rise > 1e-6 * jnp.sqrt((jump @ jump) * (step @ step)))
        slot = jnp.arange(memory.secants.shape[0]) == memory.learnt % memory.secants.shape[0]
        secants = jnp.where(
            (useful & slot)[:, None], jump * ratio(1, jnp.sqrt(rise)), _FADE * memory.secants
        )
        return _Memory(secants, memory.learnt + useful)

    def optimise(
        self,
        problem: Problem,
        restored: Restored,
        multipliers: Residual,
        memory: _Memory,
        radius: Scalar,
        constants: StepConstants,
        needed: Array,
    ) -> Trial:
        z, tangent, scale = restored.point, restored.tangent, problem.scale
        gradient = scale * (tangent.by_demand + tangent.pulled_back)
        low, high = (problem.lower - z.demand) / scale, (problem.upper - z.demand) / scale
        cauchy = jnp.clip(-constants.eta / constants.unit * gradient, low, high)

        metric = problem.objective.cell_curvature(z.demand) * scale**2
        metric = jnp.where(metric > 0, metric, constants.unit)
        damping = _DAMPING / radius * metric
        _, hessian = jax.linearize(lambda point: jax.grad(_objective)(point, problem), z)

        rough = tangent.sensitivity.rough(_PRODUCT_TOLERANCE)

        def product(step: Cells) -> tuple[Cells, Residual]:
            change = scale * step
            response = _push_forward(rough, change, z.response)
            image = hessian(_Point(change, response))
            kinks = (memory.secants @ change) @ memory.secants
            return scale * (
                image.demand + _pull_back(rough, image.response) + kinks
            ) + damping * step, response

        step, value, response = minimise_on_box(
            product,
            gradient,
            metric + damping,
            jnp.maximum(low, -radius),
            jnp.minimum(high, radius),
            jnp.where(needed, jnp.int32(_PASSES), 0),
            jnp.zeros_like(z.response),
        )
        demand = jnp.where(
            step <= low,
            problem.lower,
            jnp.clip(z.demand + scale * step, problem.lower, problem.upper),
        )
        point = _Point(demand, z.response + response)
        predicted = 0.5 * step @ (damping * step) - value
        return Trial(point, predicted, jnp.abs(cauchy).max(), jnp.array(True), memory)


def _objective(point: _Point, problem: Problem) -> Scalar:
    flow, pair_time = jnp.split(point.response, [problem.network.n_links])
    return problem.value(
        point.demand, flow, pair_time if pair_time.size else jnp.zeros_like(point.demand)
    )


def _push_forward(sensitivity: Sensitivity, change: Cells, like: Residual) -> Residual:
    """J times a change of demand."""
    if like.shape == sensitivity.slope.shape:
        return sensitivity.flow_change(change)
    return jnp.concatenate(sensitivity.respond(change, jnp.zeros_like(sensitivity.slope))[::-1])


def _pull_back(sensitivity: Sensitivity, gradient: Residual) -> Cells:
    """Jᵀ times a gradient by the response."""
    by_flow, by_time = jnp.split(gradient, sensitivity.slope.shape)
    return (
        sensitivity.respond(by_time, by_flow)[0]
        if by_time.size
        else sensitivity.demand_gradient(by_flow)
    )
