"""How a solve ended. Results carry these as integers, which survive `jit` and `vmap`."""

from enum import IntEnum


class Status(IntEnum):
    """The numbers are stored in checkpoints: add new ones, never renumber."""

    CONVERGED = 0
    CONVERGED_AT_KINK = 1
    RUNNING = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    OUT_OF_CAPACITY = 5
    INVALID_VALUE = 6
    ASSIGNMENT_FAILED = 7
    PROJECTION_FAILED = 8
    INTERRUPTED = 9
    TIME_LIMIT = 10
    NO_PROPORTIONAL_SPLIT = 11
    NO_SECOND_DERIVATIVE = 12
    POOL_TOO_SMALL = 13
    SADDLE = 14
    STALE_ROUTES = 15
    INFEASIBLE = 16

    @property
    def converged(self) -> bool:
        return self <= Status.CONVERGED_AT_KINK

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.CONVERGED_AT_KINK: "converged: at a kink, from which a search found no descent",
    Status.RUNNING: "still running",
    Status.MAX_ITERATIONS: "not converged: the iteration limit was reached",
    Status.STALLED: "not converged: no step makes progress",
    Status.OUT_OF_CAPACITY: "not converged: the route store is full; call outside jit, where it "
    "grows by itself, or pass demand.with_room(2)",
    Status.INVALID_VALUE: "not converged: a demand, link cost or objective value is not finite, "
    "a demand or link cost is negative, or a link's cost depends on other links' flows",
    Status.ASSIGNMENT_FAILED: "not converged: an equilibrium did not reach its gap",
    Status.PROJECTION_FAILED: "not converged: a projection on the tangent set or on the "
    "constraints did not converge",
    Status.INTERRUPTED: "not converged: interrupted; this is the best matrix so far",
    Status.TIME_LIMIT: "not converged: the time limit was reached; this is the best matrix so far",
    Status.NO_PROPORTIONAL_SPLIT: "not converged: the link flows are at equilibrium, but no "
    "proportional split of them was found; look for loops of links that cost nothing",
    Status.NO_SECOND_DERIVATIVE: "not converged: the objective's second derivative is not finite "
    "here, as that of a power between 1 and 2 is at zero; smooth that term, or start elsewhere",
    Status.POOL_TOO_SMALL: "not converged: the pool lacks routes that this answer would use, and "
    "has no room for them; pass demand.with_room(2), or give Interior more samples",
    Status.SADDLE: "not converged: this is a saddle, from which the objective falls on both sides; "
    "give it to the default method as its start",
    Status.STALE_ROUTES: "not converged: many trips would gain by routes that the Logit lacks; "
    "call outside jit and vmap, where it renews them, or build it for these costs and trips",
    Status.INFEASIBLE: "not converged: no point was found that meets the constraints on traffic",
}


# After these a run on a pool goes on, with the routes of its next point.
WANT_ROUTES = Status.POOL_TOO_SMALL, Status.SADDLE


class Stall(IntEnum):
    """Why a run has the status STALLED. These numbers too are stored."""

    NONE = 0
    ROUGH_OBJECTIVE = 1
    FAILED_TRIALS = 2
    BROKEN_PROMISE = 3
    PLATEAU = 4

    @property
    def cause(self) -> str:
        return _CAUSES[self]


_CAUSES = {
    Stall.NONE: "no step makes progress",
    Stall.ROUGH_OBJECTIVE: "the objective itself has a kink or a jump here, and may be lower "
    "beyond it; use a smooth term, such as Huber or SmoothL1",
    Stall.FAILED_TRIALS: "points nearby cannot be assigned, or their objective is not finite",
    Stall.BROKEN_PROMISE: "the gradient promises a fall that no step delivers; check it with "
    "check_problem, and look for terms of very different size",
    Stall.PLATEAU: "the objective stopped falling though its gradient has not vanished, and this "
    "method does not search further",
}
