"""An objective that reads pair times, restated for the penalty on the duality gap.

A pull acts on links alone. But at equilibrium the trips q pay Σ q u = Σ v t, so F may gain any
multiple κ of the difference. Under variable demand, let κ and μ fit

    ∂F/∂u = κ q - (μ - κ) u ∂q/∂u.

What the restated F then keeps of the trips is μ times their part of the Beckmann function, so it only
adds μ to ρ. The fit is exact for welfare. For another objective it makes the pull a rough one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.network.costs import Links, cost_and_slope
from irmjax.numerics.arrays import Scalar, ratio
from irmjax.numerics.cg import Vector
from irmjax.problem.response import Response
from irmjax.staging.stages import stage

# Under a constant elasticity the two terms of the fit are in proportion, and this prefers the first.
_RIDGE = 1e-9


class Restated(NamedTuple):
    """κ and μ, and what they add to F's slope and curvature on each link."""

    kappa: Scalar
    mu: Scalar
    slope: Links
    curvature: Links


@stage
def restated(response: Response, x: Vector, solved: Equilibrium, by_y: Vector) -> Restated:
    at, time, by_time = response.assignment(x), solved.pair_time, response.parted(by_y)[1]
    made, change = jax.jvp(lambda u: at.level.trips_made(at.demand.trips, u), (time,), (time,))
    # Trips that cost nothing say nothing of either term.
    made = jnp.where(time > 0, made, 0)
    apart = -change + ratio(change @ made, made @ made) * made
    rest = ratio(apart @ by_time, apart @ apart + _RIDGE * change @ change)
    kappa = jnp.maximum(ratio(made @ (by_time + rest * change), made @ made), 0)
    mu = jnp.maximum(kappa + rest, 0)

    def added(flow: Links) -> Links:
        cost, slope = cost_and_slope(at.network.cost, flow)
        return kappa * (cost + flow * slope) - mu * cost

    return Restated(kappa, mu, *cost_and_slope(added, solved.flow))


def restatement(
    at: Assignment, pulled: Equilibrium, kappa: Scalar, mu: Scalar
) -> tuple[Scalar, Scalar]:
    """What is added to F at the pulled flows; and a function of x with the gradient that this adds to Φ."""
    made: Any = at.level.trips_made(at.demand.trips, pulled.pair_time)
    paid = made @ pulled.pair_time
    added = kappa * (at.network.cost(pulled.flow) @ pulled.flow - paid)
    return added, added + mu * paid
