"""A second attempt, which comes to the equilibrium by a penalty on its duality gap.

No derivative says how to bring traffic to a route that nobody uses, so descent stops at the edge
of the routes that it began with. The penalty function has no such edges.
"""

import numpy as np

from irmjax.equilibrium.scenarios import single_level
from irmjax.equilibrium.wardrop.wardrop import is_wardrop
from irmjax.errors import InputError
from irmjax.problem.method import Method, as_wrapped
from irmjax.problem.problem import Problem
from irmjax.staging.host import xp
from irmjax.strategies.driver import Driven, Strategy
from irmjax.strategies.phases import SETTLED, Origin, Phases

# The pull in each phase, as a multiple of the links' costs; and the most assignments of a phase.
_PULLS, _STEPS = np.array([10, 10, 3, 1, 0.3, 0.1, 0.03]), 50


class Penalised(Strategy):
    """A method that runs from the start, and then again from the minimum of a penalty function.

    The penalty is on the equilibrium's duality gap, and is tightened in stages. The result is the
    better of the two. It takes Wardrop's equilibrium, and an objective that reads no pair times,
    unless demand is `Elastic` and the network has neither classes nor turns.
    """

    method: Driven  # type: ignore[misc]

    has_penalty = True

    def __init__(self, method: Method) -> None:
        self.method = as_wrapped(method)

    @property
    def max_iterations(self) -> int:
        return self.method.max_iterations

    def check(self, problem: Problem) -> None:
        if not takes_penalty(problem):
            raise InputError(
                "Penalised takes Wardrop's equilibrium, and an objective that reads flows or costs "
                "but no pair times, passages or interviews"
            )
        self.method.check(problem)

    def phases(self) -> Phases:
        own = self.method.phases()
        plain = own._replace(is_used=own.is_used & (own.attempt == 0), attempt=0 * own.attempt)
        penalties = Phases.table(steps=_STEPS, pull=xp.asarray(_PULLS))
        return plain.then(penalties.then(own).as_attempt(1, Origin.START, SETTLED))


def takes_penalty(problem: Problem) -> bool:
    reads_flows, reads_pair_time = problem.reads()
    level = single_level(problem.equilibrium)
    if reads_pair_time:
        return level.is_elastic and problem.network.layout is None
    return is_wardrop(level) and reads_flows and not problem.network.route_sums
