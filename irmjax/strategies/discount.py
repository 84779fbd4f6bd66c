"""A discount on counted links that carry less than their count.

No route uses an empty link, so no derivative says how to fill it, and its count's misfit is a
plateau on which descent methods stay. A discount draws routes onto the link; as it is withdrawn,
the matrix moves to keep them there, or gives the link up where that costs more than it gains.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from irmjax.errors import InputError
from irmjax.network.costs import Links
from irmjax.numerics.arrays import Scalar, floats, replaced
from irmjax.problem.method import Method, as_wrapped
from irmjax.problem.observations import Observations
from irmjax.problem.problem import Problem
from irmjax.staging.host import xp
from irmjax.staging.stages import compiled
from irmjax.strategies.driver import Driven, Strategy
from irmjax.strategies.phases import Phases

SUBSIDY, _FADE = 0.4, 1 / 3


class Discounted(Strategy):
    """A method that first runs with a fading discount on links that carry less than their count.

    This finds lower minima, which need not be truer ones. Results are never from under a discount.

    Args:
        subsidy: the first discount on an empty link, as a share of its cost.
        stages: each has a third of the last one's discount.
        steps: those of the method in each stage; by default a sixteenth of its iterations.
        jolt: between stages every unknown is perturbed by about this many spreads, which takes
            the iterate out of shallow minima.
    """

    method: Driven  # type: ignore[misc]
    subsidy: Scalar
    stages: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    jolt: float = eqx.field(static=True)
    # The flow below which each link is discounted.
    _threshold: Any = None

    counted_flow = property(lambda self: self._threshold)

    def __init__(
        self,
        method: Method,
        subsidy: Any = SUBSIDY,
        *,
        stages: int = 4,
        steps: int | None = None,
        jolt: float = 0.0,
    ) -> None:
        self.method, self.subsidy = as_wrapped(method), floats(subsidy)
        self.steps = max(2, method.max_iterations // 16) if steps is None else steps
        self.stages, self.jolt = stages, jolt
        if min(self.steps, stages) < 1:
            raise InputError(f"stages is {stages} and steps is {self.steps}: both must be positive")

    @property
    def max_iterations(self) -> int:
        return self.method.max_iterations

    def check(self, problem: Problem) -> None:
        require_counts(problem)
        self.method.check(problem)

    def resolved(self, problem: Problem) -> "Discounted":
        return replaced(self, method=self.method.resolved(problem)).counting(problem)

    def counting(self, problem: Problem) -> "Discounted":
        """For the links that this problem counts."""
        counts = [
            replaced(seen, names=None) for seen in problem.observations if seen.source == "flow"
        ]
        return replaced(self, _threshold=_counted_flows(counts, problem.network.n_links))

    def phases(self) -> Phases:
        """Stage 0 assigns the start as it is."""
        stage, first = np.arange(self.stages + 1), xp.clip(self.subsidy, 0, 1)
        linear = first * (stage > 0) * _FADE ** (stage - 1)
        # A perturbation can empty a link again, so a nearly empty one keeps the second stage's discount.
        cubic = xp.maximum(first * _FADE - linear, 0) * (stage > 0) * bool(self.jolt)
        stages = Phases.table(
            steps=self.steps * (stage > 0),
            linear=linear,
            cubic=cubic,
            jolt=float(self.jolt) * (stage > 1),
            is_used=(first > 0) & xp.any(self._threshold > 0),
        )
        return stages.then(self.method.phases())


def has_counts(problem: Problem) -> bool:
    return any(seen.source == "flow" for seen in problem.observations)


def require_counts(problem: Problem) -> None:
    if not has_counts(problem):
        raise InputError("a subsidy is a discount on counted links, and this problem has no counts")


@compiled
def _counted_flows(sets: list[Observations], n_links: int) -> Links:
    """Zero on a link that has no count of its own."""
    flow = jnp.zeros(n_links)
    for counts in sets:
        wanted = jnp.where(counts.on_one_link() & ~counts.held_out, counts.observed, 0)
        flow = flow.at[counts.link].max(wanted[counts.row])
    return flow
