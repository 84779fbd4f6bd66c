"""The search for descent that every claim of convergence must survive.

Trials stop at a minimum, but also at a kink or in a narrow valley. The search first takes Newton's
step, undamped and solved with care. If that fails, it gathers gradients from points nearby into a
bundle, and steps against the shortest mix of them, which leads along a kink. It ends when its model
bounds what is left to gain by the tolerance, or when the bundle is full and nothing was gained.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from irmjax.irm.assigned import Assigned
from irmjax.irm.bundle import Bundle
from irmjax.irm.quadratic import exact_hessian_product, hessian_product
from irmjax.numerics.arrays import Scalar, first_status, ratio, select
from irmjax.numerics.box_qp import Effort, Step, minimise_quadratic
from irmjax.numerics.cg import Vector
from irmjax.numerics.region import ON_BOUND, Region
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.gauge import Gauge
from irmjax.status import Stall, Status

# Up to this many unknowns, every quadratic is solved to rounding.
SMALL = 300
_LARGE_EFFORT = Effort(passes=3, steps=15, products=48, reduction=0.05, solved=1e-3)
_RIDGE = 1e-12
# The fall that a probe aims at, in tolerances: at first, at least, and its growth on success.
_FIRST_AIM, _LEAST_AIM, _GROWTH = 100.0, 4.0, 5.0
# A probe succeeds with this share of its aim. A miss of a tenth of it is no rounding error.
_SUCCESS, _MISS = 0.25, 0.1

Flag = Bool[Array, ""]


class Probe(NamedTuple):
    """A step, its image under B, the fall expected of it, and a bound on any fall from here."""

    step: Vector
    image: Vector
    expected: Scalar
    bound: Scalar
    tolerance: Scalar
    releases: Bool[Array, " n"]


class Signs(NamedTuple):
    """What the failed probes at the present point have shown."""

    failures: Int[Array, ""]
    rough_objective: Flag
    equilibrium_kink: Flag
    unusable: Flag


class Search(NamedTuple):
    """`probes` counts those of this round, of which the first is Newton's.

    The bounds on which that stays are `held` for the round, unless an earlier one `released` them.
    """

    bundle: Bundle
    probe: Probe
    signs: Signs
    held: Bool[Array, " n"]
    released: Bool[Array, " n"]
    probes: Int[Array, ""]
    aim: Scalar
    has_moved: Flag
    was_flat: Flag

    @classmethod
    def blank(cls, n: int) -> "Search":
        slots, zero, no = min(2 * n + 8, 40) if n <= SMALL else 4, jnp.zeros(()), jnp.array(False)
        zeros, none, aim = jnp.zeros(n), jnp.int32(0), jnp.array(_FIRST_AIM, float)
        probe, signs = Probe(zeros, zeros, zero, zero, zero, zeros > 0), Signs(none, no, no, no)
        return cls(Bundle.empty(slots, n), probe, signs, zeros > 0, zeros > 0, none, aim, no, no)

    def afresh(self) -> "Search":
        return Search.blank(len(self.held))


class Outcome(NamedTuple):
    """Whether to move to the probe, whether that counts as an iteration, and the verdict so far."""

    moves: Flag
    counts: Flag
    status: Int[Array, ""]
    stall: Int[Array, ""]


def propose(
    model: Bilevel, at: Assigned, gauge: Gauge, tolerance: Scalar, state: Search, needed: Flag
) -> tuple[Search, Vector]:
    """The next point to probe."""
    region, newton = model.region(at.x), state.probes == 0
    own = state.bundle.with_entry(model.scale * at.gradient, jnp.zeros(()), jnp.array(False))
    bundle = select(newton, own, state.bundle)
    # The bundle's steps must be linear in their gradients, so they ignore all but the held bounds.
    free = jnp.where(state.held, 0, jnp.inf)
    allowed = region._replace(
        low=jnp.where(newton, region.low, -free), high=jnp.where(newton, region.high, free)
    )
    newest = bundle.gradients[bundle.newest]
    negligible = jnp.where(bundle.walls[bundle.newest], 0, _MISS * tolerance)
    bundle = bundle.solved(_newton_step(model, at, gauge, newest, allowed, negligible, needed))
    mixed_gradient, error, step, image = bundle.mix()

    gain = error - (mixed_gradient + image / 2) @ step
    unsolved, pressed = _unsolved_part(
        region, _least_curvature(model, gauge), step, mixed_gradient + image
    )
    promise = jnp.where(newton, gain, error - mixed_gradient @ step)
    length = jnp.where(newton, 1, jnp.minimum(1, ratio(state.aim * tolerance, promise)))
    # Once little is left to gain with the held bounds, those that the mix pulls away from can go.
    releases = ~newton & (gain <= tolerance) & state.held & ~pressed
    probe = Probe(
        length * step, length * image, length * promise, gain + unsolved, tolerance, releases
    )
    stays = jnp.logical_or(*region.touches(0 * step)) & (jnp.abs(step) <= ON_BOUND)
    held = jnp.where(newton, stays & ~state.released, state.held)
    return state._replace(bundle=bundle, probe=probe, held=held), model.moved(at.x, probe.step)


def judge(model: Bilevel, at: Assigned, tried: Assigned, state: Search) -> tuple[Search, Outcome]:
    """What a probe has shown, and the state for the next."""
    probe, newton, slots = state.probe, state.probes == 0, len(state.bundle.used)
    fall = jnp.where(tried.usable, at.objective - tried.objective, -jnp.inf)
    flat = probe.bound <= probe.tolerance
    enough = jnp.clip(_SUCCESS * probe.expected, 0, probe.tolerance)
    descends = fall > jnp.where(flat, probe.tolerance, enough)
    # A last short Newton step is taken too, and the bound must hold again beyond it. Where F is
    # smooth and the step exact, a rise within the tolerance is the assignment's own error.
    allowed_rise = probe.tolerance * (model.problem.equilibrium.smooth and len(at.x) <= SMALL)
    polishes = newton & flat & ~descends & (fall >= -allowed_rise)
    unconfirmed = polishes & ~state.was_flat & jnp.any(probe.step != 0)

    signs = _signs(model, at, tried, state)
    settled = flat & ~descends & ~unconfirmed
    releases = ~flat & ~descends & probe.releases.any() & (len(at.x) <= SMALL)
    round_over = settled | (~descends & (signs.failures >= slots))
    # A verdict needs a round that began at this very point.
    concludes = round_over & ~state.has_moved & ~releases
    status, stall = _verdict(model, signs, settled, newton)
    status = first_status((concludes, status))
    stall = jnp.where(status == Status.STALLED, stall, Stall.NONE)

    stale = state.has_moved & (state.probes >= 2 * slots)
    released = releases & (state.released | probe.releases)
    following = jax.lax.cond(
        round_over | releases | stale | polishes | (newton & descends),
        lambda: state.afresh()._replace(was_flat=polishes, released=released),
        lambda: _carried_on(model, at, tried, state._replace(signs=signs), descends),
    )
    return following, Outcome(descends | polishes, descends, status, jnp.int32(stall))


def _carried_on(
    model: Bilevel, at: Assigned, tried: Assigned, state: Search, descends: Flag
) -> Search:
    """The same round, with what the probe found and a new aim."""
    probe, newton, step = state.probe, state.probes == 0, (tried.x - at.x) / model.scale
    # If the bundle itself would have foretold the failure, a bound has bent the probe.
    bent = jnp.abs(step - probe.step).max() > 1e-6 * jnp.abs(probe.step).max()
    foretold = state.bundle.fall_along(step) < probe.expected / 2
    blocked = ~newton & ~descends & tried.usable & bent & foretold

    # A third of a bundle's worth of failures takes the aim from the first to the least.
    shrinkage = min(0.5, (_LEAST_AIM / _FIRST_AIM) ** (3 / len(state.bundle.used)))
    factor = jnp.where(descends, _GROWTH, jnp.where(newton | blocked, 1, shrinkage))
    aim = jnp.minimum(state.aim, jnp.where(newton, jnp.inf, probe.expected / probe.tolerance))
    return state._replace(
        bundle=_extended(model, at, tried, state, descends, blocked),
        signs=select(descends, state.afresh().signs, state.signs),
        probes=state.probes + 1,
        aim=jnp.maximum(factor * aim, _LEAST_AIM),
        has_moved=state.has_moved | descends,
    )


def _newton_step(
    model: Bilevel,
    at: Assigned,
    gauge: Gauge,
    gradient: Vector,
    region: Region,
    negligible: Scalar,
    needed: Flag,
) -> Step:
    n, ridge = len(gradient), _RIDGE * gauge.metric
    hessian = _hessian(model, at)
    thorough = Effort(passes=100, steps=2 * n + 20, products=2000, reduction=1e-8, solved=1e-14)
    effort, negligible = (thorough, 0 * negligible) if n <= SMALL else (_LARGE_EFFORT, negligible)

    def product(step: Vector) -> tuple[Vector, Array]:
        return hessian(step) + ridge * step, jnp.zeros(())

    return minimise_quadratic(
        product, gradient, gauge.metric, region, effort, needed, jnp.zeros(()), negligible
    )


def _hessian(model: Bilevel, at: Assigned) -> Callable[[Vector], Vector]:
    small = len(at.x) <= SMALL
    if small and model.problem.equilibrium.smooth:
        return exact_hessian_product(model, at)
    product = hessian_product(model, at, 1e-10 if small else None)
    return lambda step: product(step)[0]


def _least_curvature(model: Bilevel, gauge: Gauge) -> Vector:
    """What B is sure to have: F's curvature in x itself, which a slack shares with its unknowns.

    A large problem is not solved finely enough for none at all, so there the unit stands in.
    """
    n = len(gauge.metric)
    assumed = (jnp.arange(n) >= model.n_unknowns) | (n > SMALL)
    return jnp.where(assumed, gauge.metric, gauge.curvature + _RIDGE * gauge.metric)


def _unsolved_part(
    region: Region, least: Vector, step: Vector, residual: Vector
) -> tuple[Scalar, Array]:
    """The most that the model can fall beyond `step`, and which variables it presses on a bound."""
    # Any multipliers give a bound; those of the variables off their bounds give a tight one.
    held = region.held(step, residual, 1 / least)
    residual = region.unforced(residual, jnp.where(held, 0, 1 / least))
    further = jnp.clip(step - residual / least, region.low, region.high) - step
    return -(residual + least * further / 2) @ further, held


def _extended(
    model: Bilevel, at: Assigned, tried: Assigned, state: Search, moves: Flag, blocked: Flag
) -> Bundle:
    """The bundle with what the probe found, centred on the probe if the search `moves` there."""
    bundle, step, image = state.bundle, (tried.x - at.x) / model.scale, state.probe.image
    gradient, fall = model.scale * tried.gradient, at.objective - tried.objective
    bend, exact = step @ image, jnp.zeros(())
    # Where F is not convex, a distant gradient may fit by chance, so distance counts as error.
    error = jnp.maximum(jnp.abs(fall + gradient @ step - bend / 2), _MISS * bend)
    wall = state.probe.step - step

    entry = gradient - image, error
    entry = select(blocked, (wall, jnp.maximum(wall @ step, 0)), entry)
    entry = select(moves, (gradient, exact), entry)
    bundle = select(moves, bundle.moved(step, image, fall), bundle)
    # Newton's probe is far off, so the bundle begins again with the present gradient alone.
    entry = select((state.probes == 0) | ~tried.usable, (model.scale * at.gradient, exact), entry)
    bundle = bundle._replace(used=bundle.used & (state.probes > 0))
    return bundle.with_entry(*entry, blocked)


def _signs(model: Bilevel, at: Assigned, tried: Assigned, state: Search) -> Signs:
    """Why a probe missed: F left its own Taylor series, or the equilibrium's derivative jumped."""
    change = tried.x - at.x, tried.y - at.y
    slopes, bends = jax.jvp(jax.grad(model.F, (0, 1)), (at.x, at.y), change)
    taylor = sum((g + b / 2) @ d for g, b, d in zip(slopes, bends, change, strict=True))
    probe, signs, miss = state.probe, state.signs, _MISS * state.probe.expected
    short = (state.probes > 0) & (probe.expected <= _GROWTH * _LEAST_AIM * probe.tolerance)
    rough = short & (jnp.abs(tried.objective - at.objective - taylor) > miss)
    # Two kinks close together leave the derivative as it was, but y off its tangent.
    off_tangent = taylor - at.gradient @ change[0] - probe.step @ probe.image / 2
    kink = jnp.maximum(tried.jump @ change[0], off_tangent) > miss
    return Signs(
        failures=signs.failures + 1,
        rough_objective=signs.rough_objective | (tried.usable & rough),
        equilibrium_kink=signs.equilibrium_kink | (tried.usable & kink),
        unusable=signs.unusable | (short & ~tried.usable),
    )


def _verdict(model: Bilevel, signs: Signs, settled: Flag, newton: Flag) -> tuple[Array, Array]:
    """Without a bound, only kinks of the equilibrium excuse the failures: cities have thousands.

    A sharp logit's bends pass for kinks, unless the problem is small enough for their curvature.
    """
    has_kinks = not model.problem.equilibrium.smooth
    smooth_here = newton | ~(signs.rough_objective | has_kinks)
    may_bend = has_kinks or len(model.scale) > SMALL
    excused = may_bend & signs.equilibrium_kink & ~signs.rough_objective & ~signs.unusable
    status = first_status(
        (settled & smooth_here, Status.CONVERGED),
        (settled | excused, Status.CONVERGED_AT_KINK),
        (True, Status.STALLED),
    )
    unexplained = jnp.where(signs.rough_objective, Stall.ROUGH_OBJECTIVE, Stall.BROKEN_PROMISE)
    return status, jnp.int32(jnp.where(signs.unusable, Stall.FAILED_TRIALS, unexplained))
