"""Checking a function's derivatives: forward against reverse against finite differences."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from irmjax.numerics.arrays import floats

_STEPS = 10.0 ** -np.arange(2, 8)
PerStep = Float[np.ndarray, " steps"]


@dataclass(frozen=True)
class GradientCheck:
    """The outcome along one random direction. Figures are relative to the derivative's size.

    Attributes:
        verdict: "ok"; "kink" if the slopes to either side differ but the derivative is right
            nearby; or "wrong".
        mode_error: between forward and reverse mode.
        errors: against central differences, at each of `steps`.
        remainders: ‖f(x + h u) - f(x) - h f′(x) u‖, which falls as h² for a right derivative.
    """

    verdict: Literal["ok", "kink", "wrong"]
    mode_error: float
    steps: PerStep
    errors: PerStep
    remainders: PerStep

    @property
    def passed(self) -> bool:
        return self.verdict != "wrong"

    def __str__(self) -> str:
        best = int(np.nan_to_num(self.errors, nan=np.inf).argmin())
        return (
            f"{self.verdict}: forward against reverse {self.mode_error:.1e}, against differences "
            f"{self.errors[best]:.1e} at step {self.steps[best]:.0e}"
        )


def check_gradient(
    function: Callable[[Any], Any],
    x: Any,
    *,
    scale: Any = None,
    tolerance: float = 1e-5,
    seed: int = 0,
) -> GradientCheck:
    """Check the derivative of any JAX function of a pytree, with any pytree as its value.

    Steps are relative to `scale`, a pytree like `x`: by default |x|, or 1 where x is zero.
    """
    point, unravel = ravel_pytree(jax.tree.map(floats, x))
    size = (
        np.where(point != 0, np.abs(point), 1)
        if scale is None
        else np.asarray(ravel_pytree(scale)[0])
    )
    rng = np.random.default_rng(seed)

    def flat(vector: Any) -> Any:
        return ravel_pytree(function(unravel(floats(vector))))[0]

    def along(origin: Any) -> GradientCheck:
        return _check_along(flat, origin, size * rng.normal(size=len(size)), tolerance, rng)

    here = along(np.asarray(point))
    if here.verdict != "kink":
        return here
    # No derivative is right at a kink, so judge the code at points just beside it.
    beside = (along(point + 1e-3 * size * rng.uniform(0.5, 1, len(size))).verdict for _ in range(3))
    verdict = next((verdict for verdict in beside if verdict != "kink"), "wrong")
    return replace(here, verdict="kink" if verdict == "ok" else "wrong")


@np.errstate(invalid="ignore")
def _check_along(
    f: Callable[[Any], Any],
    x: np.ndarray,
    u: np.ndarray,
    tolerance: float,
    rng: np.random.Generator,
) -> GradientCheck:
    centre, pull_back = jax.vjp(f, floats(x))
    centre, weights = np.asarray(centre), rng.normal(size=centre.shape)
    reverse = np.asarray(pull_back(floats(weights))[0]) @ u
    try:
        slope, has_forward = np.asarray(jax.jvp(f, (floats(x),), (floats(u),))[1]), True
        mode_error = abs(weights @ slope - reverse)
    except TypeError:  # a custom_vjp has no forward mode
        slope, has_forward, mode_error = np.array([reverse]), False, 0.0

    def rise(multiple: int) -> np.ndarray:
        changes = np.stack([np.asarray(f(x + multiple * h * u)) - centre for h in _STEPS])
        return (changes if has_forward else changes @ weights[:, None]) / _STEPS[:, None]

    right, left, far_right, far_left = map(rise, (1, -1, 2, -2))
    size = max(
        np.linalg.norm(slope), np.linalg.norm(right[0]), 1e-8 * np.linalg.norm(centre), 1e-300
    )
    errors = np.linalg.norm((right - left) / 2 - slope, axis=1) / size
    # The gap between second-order one-sided slopes vanishes with the step, unless at a kink.
    jumps = np.linalg.norm(2 * (right + left) - (far_right + far_left) / 2, axis=1) / size
    smooth, agrees = (jumps <= 10 * tolerance).any(), (errors <= tolerance).any()
    verdict: Any = "wrong" if smooth and not agrees else "ok" if smooth else "kink"
    if not mode_error <= tolerance * size:
        verdict = "wrong"
    return GradientCheck(
        verdict,
        mode_error / size,
        _STEPS,
        errors,
        _STEPS * np.linalg.norm(right - slope, axis=1) / size,
    )
