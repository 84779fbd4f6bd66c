"""Minimising F with a penalty on the lower level's duality gap, in place of the equilibrium itself.

With B the Beckmann function, the penalty function is

    Φ(x) = min over w of [F(x, w) + ρ B(x, w)] - ρ min over v of B(x, v).

The second minimum is the equilibrium. The first is one too, under link costs that are raised by the
pull (∂F/∂w) / ρ. So Φ and its gradient take two assignments and no sensitivities. It has no kinks,
and it feels routes that nobody uses yet.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Int

from irmjax.equilibrium.assignment import Assignment
from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.network.costs import Incentive, Links
from irmjax.network.matrix import Cells
from irmjax.network.ways import Ways
from irmjax.numerics.arrays import Scalar, ratio, replaced, select
from irmjax.numerics.cg import Vector
from irmjax.numerics.lbfgs import Memory
from irmjax.numerics.quadrature import integral
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.response import Response
from irmjax.staging.host import cond, fetched, xp
from irmjax.staging.stages import stage
from irmjax.strategies.welfare import restated, restatement

GAP = 1e-8
_PAIRS = 16
_SUFFICIENT_FALL, _SHORTENING, _MOST_SHORTENINGS = 1e-4, 0.3, 4
# A phase ends once a step promises less than this share of the tolerance.
_NEGLIGIBLE = 1e-3
_NODES = 6


class LocalModel(NamedTuple):
    """F near some link flows, as a sum of parabolas. It stands for F in the pull, so that the
    equilibrium's compiled code serves every objective. For `kappa` and `mu`, see `restated`."""

    flow: Links
    slope: Links
    curvature: Links
    kappa: Scalar
    mu: Scalar

    @classmethod
    def at(cls, model: Bilevel, point: Assigned) -> "LocalModel":
        parts = point.y, point.by_y, point.diagonal_y
        flow, slope, curvature = (model.response.on_links(part) for part in parts)
        if not model.response.with_times:
            return cls(flow, slope, curvature, xp.zeros(()), xp.zeros(()))
        more = restated(model.response, point.x, _bare(point), point.by_y)
        return cls(flow, slope + more.slope, curvature + more.curvature, more.kappa, more.mu)


class Penalty(NamedTuple):
    """`x` is the lowest point of this phase, with Φ and its gradient in spreads.

    `ahead` is assigned next: first as it is, and then, once `is_pulled`, under the pull.
    """

    x: Vector
    value: Scalar
    gradient: Vector
    pairs: Memory
    ahead: Vector
    is_pulled: Bool[Array, ""]
    shortenings: Int[Array, ""]
    rho: Scalar
    local: LocalModel

    @classmethod
    def blank(cls, x: Vector, n_links: int) -> "Penalty":
        zeros, pairs = xp.zeros(n_links), Memory.empty(_PAIRS, len(x))
        no_value = xp.array(xp.inf, float)
        local = LocalModel(zeros, zeros, zeros, xp.zeros(()), xp.zeros(()))
        return cls(x, no_value, 0 * x, pairs, x, xp.array(False), xp.int32(0), xp.zeros(()), local)

    def reopened(self, x: Vector, keeps_local: Bool[Array, ""]) -> "Penalty":
        """For another ρ. Within an attempt, the model of F at the last pulled flows is kept."""
        blank = Penalty.blank(x, len(self.local.flow))
        return blank._replace(local=select(keeps_local, self.local, blank.local))

    def pulling(self, incentive: Any, applies: Bool[Array, ""]) -> Incentive:
        flow, slope, curvature, _, mu = self.local
        factor = ratio(1, self.rho + mu)
        pull = incentive._replace(
            offset=factor * (slope - curvature * flow), slope=factor * curvature
        )
        return select(applies & self.is_pulled, pull, incentive)


def after_plain(model: Bilevel, state: Penalty, plain: Assigned, strength: Scalar) -> Penalty:
    """The first of a phase sets ρ, so that the pull is about `strength` times the links' costs."""
    local = select(xp.any(state.local.flow > 0), state.local, LocalModel.at(model, plain))
    cost = fetched(plain.equilibrium.cost)
    pull = xp.abs(local.slope + local.mu * cost)
    weight = pull * (local.flow + local.flow.mean())
    rho = xp.where(state.rho > 0, state.rho, ratio(weight @ pull, strength * (weight @ cost)))
    return state._replace(is_pulled=xp.array(True), rho=rho, local=local)


def after_pulled(
    model: Bilevel, state: Penalty, plain: Assigned, pulled: Assigned, tolerance: Scalar
) -> tuple[Penalty, Bool[Array, ""]]:
    """One step of projected L-BFGS on Φ, and whether the phase has nothing more to gain."""
    feasible, x = model.feasible, plain.x
    added, by_x = _added_to_F(
        model.response, x, _bare(plain), _bare(pulled), state.rho, state.local
    )
    value = pulled.objective + added
    by_x = xp.where(feasible.lower < feasible.upper, pulled.by_x + by_x, 0)
    gradient, step = feasible.scale * by_x, (x - state.x) / feasible.scale

    def accepted() -> Penalty:
        pairs = state.pairs.with_pair(step, gradient - state.gradient)
        downhill = feasible.region(x).cone(0 * x).nearest(-gradient, xp.ones_like(x))
        ahead = feasible.moved(x, pairs.direction(-downhill, downhill != 0))
        moved = {
            "x": x,
            "value": value,
            "gradient": gradient,
            "local": LocalModel.at(model, pulled),
        }
        return state._replace(**moved, pairs=pairs, ahead=ahead, shortenings=xp.int32(0))

    def shortened() -> Penalty:
        ahead = feasible.moved(state.x, _SHORTENING * step)
        return state._replace(ahead=ahead, shortenings=state.shortenings + 1)

    falls = value < state.value + _SUFFICIENT_FALL * (state.gradient @ step)
    state = cond(falls, accepted, shortened)._replace(is_pulled=xp.array(False))
    promise = xp.abs(state.gradient @ ((state.ahead - state.x) / feasible.scale))
    is_over = ~(promise > _NEGLIGIBLE * tolerance) | (state.shortenings > _MOST_SHORTENINGS)
    return state, is_over | (state.rho == 0)


def _bare(point: Assigned) -> Equilibrium:
    return replaced(point.equilibrium, routes=None, proportional=None)


@stage
def _added_to_F(
    response: Response,
    x: Vector,
    plain: Equilibrium,
    pulled: Equilibrium,
    rho: Scalar,
    local: LocalModel,
) -> tuple[Scalar, Vector]:
    """The part of Φ that is not F's, and that of its gradient."""

    def parts(x: Vector) -> tuple[Scalar, Scalar]:
        at = response.assignment(x)
        gap, varying = _duality_gap(at, plain, pulled)
        if not response.with_times:
            return rho * varying, rho * gap
        added, more = restatement(at, pulled, local.kappa, local.mu)
        return rho * varying + more, rho * gap + added

    gradient, value = jax.grad(parts, has_aux=True)(x)
    return value, gradient


def _duality_gap(at: Assignment, plain: Equilibrium, pulled: Equilibrium) -> tuple[Scalar, Scalar]:
    """B(x, w) - B(x, v), and a function of x with its gradient, as w and v follow x."""

    def loaded(pair_time: Cells) -> Cells:
        made = at.level.trips_made(at.demand.trips, pair_time)
        return Ways(at.network, at.demand).weighted(at.demand.trips if made is None else made)

    on_links = integral(at.network.cost, plain.flow, pulled.flow, _NODES).sum()
    on_cells = integral(loaded, plain.pair_time, pulled.pair_time, _NODES).sum()
    # With classes or turns, what trips pay beyond the links' costs is part of B too.
    if at.network.layout is not None:
        paid = pulled.cost @ pulled.flow - plain.cost @ plain.flow
    else:
        paid = (
            loaded(pulled.pair_time) @ pulled.pair_time - loaded(plain.pair_time) @ plain.pair_time
        )
    return on_links + on_cells - paid, on_links + on_cells
