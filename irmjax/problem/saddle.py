"""The test for negative curvature that every claim of convergence must pass.

A zero gradient holds at a saddle too. Conjugate gradients on a random right side end at a direction
of negative curvature if there is one, and a pair of probes along it shows whether F really falls.
"""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int

from irmjax.numerics.arrays import Scalar, ratio, select
from irmjax.numerics.box_qp import Effort
from irmjax.numerics.cg import Vector
from irmjax.numerics.grouping import noise
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.quadratic import Quadratic, minimise
from irmjax.staging.host import while_loop, xp

# Up to this many unknowns the conjugate gradients run to their end, and beyond it for a few steps.
_FEW_UNKNOWNS, _FEW_STEPS = 300, 40
_PRODUCT_TOLERANCE = 1e-8
# No quick test finds negative curvature within bounds. So up to this many unknowns that rest on
# a bound are moved inward in turn, each for this many passes.
_MOST_RESTING, _PASSES = 40, 20
# The first pair of probes aims at a fall of this many tolerances, and each next is shorter.
_FIRST_TARGET, _SHORTENING, _PAIRS = 100.0, 0.4, 3
# In spreads. Curvature that promises nothing within this distance is no different from none.
_FARTHEST = 30.0
# Passes along negative curvature grow without end, and stop here before they overflow.
_FAR_OFF = 1e12
# The least tolerance, in F's unit. Near a perfect fit the usual one vanishes, while the remaining
# residuals still cause slight negative curvature.
_LEAST_FALL = 1e-6


class SaddleTest(NamedTuple):
    """Pairs of probes: `step`, and then `other` times it. `fall` is the sum over this pair so far."""

    step: Vector
    other: Scalar
    expected: Scalar
    tolerance: Scalar
    made: Int[Array, ""]
    fall: Scalar
    lower: Vector

    @classmethod
    def none(cls, n: int) -> "SaddleTest":
        zero = xp.zeros(())
        return cls(xp.zeros(n), zero, zero, zero, xp.int32(0), zero, xp.zeros(n))

    @property
    def found_saddle(self) -> Bool[Array, ""]:
        """Whether a whole pair has shown a saddle. Then `lower` is the better of its two points."""
        return (self.made % 2 == 0) & (self.fall > self.tolerance)

    @property
    def go_on(self) -> Bool[Array, ""]:
        return (self.expected > self.tolerance) & (self.made < 2 * _PAIRS) & ~self.found_saddle

    def point(self, model: Bilevel, at: Assigned) -> Vector:
        return model.feasible.moved(at.x, xp.where(self.made % 2 == 0, 1, self.other) * self.step)

    def after(self, at: Assigned, tried: Assigned) -> "SaddleTest":
        """With the next probe, `tried`."""
        fall = xp.where(tried.has_value, at.objective - tried.objective, -xp.inf)
        is_second = self.made % 2 == 1
        shortening = xp.where(is_second, _SHORTENING, 1)
        return self._replace(
            step=shortening * self.step,
            expected=shortening**2 * self.expected,
            made=self.made + 1,
            fall=xp.where(is_second, self.fall + fall, fall),
            lower=select(is_second & (self.fall >= fall), self.lower, tried.x),
        )


def first_probes(
    model: Bilevel, at: Assigned, tolerance: Scalar, form: tuple[int, bool], needed: Array
) -> SaddleTest:
    """Along a direction of negative curvature; if none is found, they do not `go_on`."""
    feasible, metric, n = model.feasible, at.scaling.metric, len(at.x)
    tolerance = xp.maximum(tolerance, _LEAST_FALL * at.scaling.unit)
    region, zeros = feasible.region(at.x), xp.zeros(n)
    at_low, at_high = region.touches(zeros)
    # A bound holds an unknown only if the gradient presses it there.
    inverse = xp.where(at_low | at_high, 0, 1 / metric)
    pressure = region.unforced(feasible.scale * at.gradient, inverse)
    pressed = (at_low & (pressure > tolerance)) | (at_high & (pressure < -tolerance))
    held = pressed | (at_low & at_high)
    free = region._replace(low=xp.where(held, 0, -xp.inf), high=xp.where(held, 0, xp.inf))
    cone = xp.where(at_low, 0, -_FAR_OFF), xp.where(at_high, 0, _FAR_OFF)
    inward = xp.where(held, 0.0, 1.0 * at_low - at_high)
    # Each unknown that merely rests on a bound, in a random order.
    resting = xp.argsort(xp.where(inward != 0, noise(n, 1), xp.inf))
    most = xp.minimum(xp.count_nonzero(inward), _MOST_RESTING)
    steps, accuracy = _FEW_STEPS, model.rough_tolerance
    if n <= _FEW_UNKNOWNS:
        steps, accuracy = 2 * n + 20, _PRODUCT_TOLERANCE
    n_secants, curved = form
    secants = xp.zeros((n_secants, n))

    def searched(state: tuple) -> tuple:
        """First as if no resting unknown had a bound; then within the bounds, pulling one inward."""
        k, _, *found = state
        is_first = k == 0
        gradient = xp.where(is_first, noise(n), -inward * (xp.arange(n) == resting[k - 1]))
        limits = select(is_first, (1, steps, steps + 1), (_PASSES, _PASSES, 3 * _PASSES))
        effort = Effort(*limits, reduction=1e-8, solved=1e-8, seeks_curvature=True)
        quadratic = Quadratic(
            xp.sqrt(metric) * gradient, zeros, secants, metric, accuracy, 0.0, is_exact=True
        )
        low, high = select(is_first, free[:2], cone)
        within = region._replace(low=low, high=high)
        direction, image, _ = minimise(model, at, quadratic, within, effort, needed, curved)
        is_down, leaves_bounds = direction @ image < 0, xp.any(inward * direction != 0)
        now = direction, image, xp.where(is_first, -1.0, 0.5)
        goes_on = needed & (k < most) & xp.where(is_first, is_down & leaves_bounds, ~is_down)
        return k + 1, goes_on, *select(is_first | is_down, now, tuple(found))

    start: tuple = xp.int32(0), xp.array(True), zeros, zeros, xp.zeros(())
    *_, direction, image, other = while_loop(lambda state: state[1], searched, start)
    fall = xp.maximum(-direction @ image / 2, 0)
    length = xp.minimum(
        xp.sqrt(ratio(_FIRST_TARGET * tolerance, fall)), ratio(_FARTHEST, xp.abs(direction).max())
    )
    return SaddleTest.none(n)._replace(
        step=length * direction,
        other=other,
        expected=length**2 * fall,
        tolerance=xp.asarray(tolerance),
    )
