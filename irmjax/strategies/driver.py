"""The one loop behind every method that assigns as it goes.

It owns the assignment, the history, the best point and stopping. Each step makes one assignment,
whatever that is for, so that `jit` compiles the equilibrium's solver once.
"""

import abc
import enum
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxtyping import Array, Int

from irmjax.network.costs import Incentive, Links
from irmjax.numerics.arrays import among, first_status, replaced, select
from irmjax.numerics.cg import Vector
from irmjax.numerics.grouping import noise
from irmjax.problem.assigned import Assigned, Request, assign_at, unassigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, Shapes, unknowns_of
from irmjax.problem.saddle import SaddleTest, first_probes
from irmjax.staging.host import cond, is_on_host, switch, xp
from irmjax.staging.stages import dry_run
from irmjax.status import Stall, Status
from irmjax.strategies import duality_gap
from irmjax.strategies.augmented import InStages
from irmjax.strategies.duality_gap import Penalty
from irmjax.strategies.optimiser import Attempt
from irmjax.strategies.phases import CLAIMS, SETTLED, UNLIMITED, Origin, Phases
from irmjax.strategies.record import Record

# A restart goes at most this share of the way to a bound, where a term such as a logarithm may fail.
_FRACTION_TO_BOUND = 0.9


class Task(enum.IntEnum):
    """What the next assignment is for."""

    OPTIMISER = 0
    PENALTY = 1
    SADDLE = 2
    STOP = 3


class DriverState(NamedTuple):
    """`ending` is the status that a test for a saddle or a stop is to end with."""

    phases: Phases
    phase: Int[Array, ""]
    steps: Int[Array, ""]
    task: Int[Array, ""]
    start: Vector
    at: Assigned
    record: Record
    memory: Any
    penalty: Penalty | None
    probes: SaddleTest
    ending: Int[Array, ""]


# The run after a step, with the status and the cause of any stall that its task arrived at.
Outcome = tuple[DriverState, Array, Array]


class Driven(InStages):
    """A method that is an optimiser, run through some phases."""

    @property
    @abc.abstractmethod
    def innermost(self) -> Any:
        """The `Optimiser` within any strategies."""

    def phases(self) -> Phases:
        return Phases.table()

    @property
    def counted_flow(self) -> Links | None:
        """The flow below which each link is discounted, if any phase has a discount."""
        return None

    @property
    def has_penalty(self) -> bool:
        return False

    def begin_stage(self, model: Bilevel, x: Vector, result: Adjustment) -> State:
        phases = self.phases()
        # A resumed run that is past the first attempt's early phases does not repeat them.
        is_early = (phases.attempt == 0) & (phases.steps < UNLIMITED)
        is_past = result.iterations >= (is_early * phases.steps).sum()
        return self._begun(model, x, result, unassigned(model, x), ~(is_early & is_past))

    def next_stage(self, model: Bilevel, x: Vector, last: State, is_local: Any) -> State:
        phases, result = self.phases(), model.blank_result(x, self.max_iterations)
        is_plain = (phases.attempt == 0) & (phases.steps == UNLIMITED)
        return self._begun(model, x, result, last.inner.at._replace(x=x), is_plain | ~is_local)

    def _begun(
        self, model: Bilevel, x: Vector, result: Adjustment, at: Assigned, wanted: Any
    ) -> State:
        phases, zero = self.phases(), xp.int32(0)
        phases = phases._replace(is_used=phases.is_used & wanted)
        run = DriverState(
            phases=phases,
            phase=phases.first(True),
            steps=zero,
            task=xp.int32(Task.OPTIMISER),
            start=x,
            at=at,
            record=Record.of(model, result),
            memory=None,
            penalty=Penalty.blank(x, len(result.flow)) if self.has_penalty else None,
            probes=SaddleTest.none(len(x)),
            ending=zero,
        )
        now = self._attempt(run)
        run = run._replace(memory=self.innermost.fresh(model, now, x))
        if is_on_host():
            dry_run(lambda: self.innermost.compile_ahead(model, now, run.memory))
        return _state(model, run)

    def advance_stage(self, model: Bilevel, state: State) -> State:
        run: DriverState = state.inner
        run = run._replace(record=run.record._replace(result=state.result))
        task, phase, discounted = run.task, run.phases.row(run.phase), self._discounted(model, run)

        # A compiled loop always calls the optimiser, which skips its costly work unless `needed`.
        if not is_on_host() or task == Task.OPTIMISER:
            needed, now = state.running & (task == Task.OPTIMISER), self._attempt(run)
            memory, proposal = self.innermost.propose(discounted, now, run.memory, needed)
            run = run._replace(memory=memory, record=run.record.noting(needed, proposal.entries))
        request = cond(
            task == Task.OPTIMISER, lambda: proposal.request, lambda: self._request(model, run)
        )
        tried = assign_at(_pulled(discounted, run), request, run.at)

        run = run._replace(record=run.record.counting(1), steps=run.steps + 1)
        run, status, stall = switch(
            task,
            [
                lambda: self._after_optimiser(discounted, run, proposal.data, tried),
                lambda: self._after_penalty(model, run, tried),
                lambda: self._after_probe(model, run, tried),
                lambda: _after_stop(model, run, tried),
            ],
        )
        out_of_capacity = tried.status == Status.OUT_OF_CAPACITY
        claims = (task == Task.OPTIMISER) & (phase.steps == UNLIMITED) & among(status, CLAIMS)
        run, status = cond(
            claims,
            lambda: self._begin_saddle_test(model, run, status, claims),
            lambda: (run, status),
        )
        run = cond(
            out_of_capacity | (task == Task.STOP),
            lambda: run._replace(
                record=run.record.with_status(select(out_of_capacity, tried.status, status))
            ),
            lambda: self._continued(model, run, status, stall),
        )
        return _state(model, run)

    def stop_stage(self, state: State, status: Array) -> State:
        run = state.inner._replace(task=xp.int32(Task.STOP), ending=xp.int32(status))
        return replaced(state, inner=run)

    def _attempt(self, run: DriverState) -> Attempt:
        record = run.record
        in_attempt = self.innermost.max_iterations - record.iterations
        left = xp.minimum(in_attempt, self.max_iterations - record.result.iterations)
        keeps_iterates = record.result.history.unknowns is not None
        return Attempt(run.at, record.iterations, left, record.best, record.least, keeps_iterates)

    def _discounted(self, model: Bilevel, run: DriverState) -> Bilevel:
        if self.counted_flow is None:
            return model
        phase, applies = run.phases.row(run.phase), run.task != Task.STOP
        incentive = model.response.incentive or Incentive.none(len(self.counted_flow))
        shares = {"linear": applies * phase.linear, "cubic": applies * phase.cubic}
        return model.under(incentive._replace(threshold=self.counted_flow, **shares))

    def _request(self, model: Bilevel, run: DriverState) -> Request:
        """What to assign for any task but the optimiser's."""
        at, record, gap = run.at, run.record, self.innermost.gap
        # A stop assigns the best point to the full gap, or the present one if that may be better.
        is_unknown = run.phases.row(run.phase).has_incentive | xp.isinf(record.least)
        last = select(is_unknown, at.x, record.best)
        x = select(run.task == Task.STOP, last, run.probes.point(model, at))
        if run.penalty is not None:
            looser = xp.maximum(gap, duality_gap.GAP)
            x, gap = select(run.task == Task.PENALTY, (run.penalty.ahead, looser), (x, gap))
        return Request(x, at.y, gap)

    def _after_optimiser(
        self, model: Bilevel, run: DriverState, data: Any, tried: Assigned
    ) -> Outcome:
        memory, decision = self.innermost.judge(model, self._attempt(run), run.memory, data, tried)
        at = cond(decision.moves, lambda: tried, lambda: run.at)
        is_unmodified = ~run.phases.row(run.phase).has_incentive
        record = run.record.counting(decision.assignments).moved(model, at, decision, is_unmodified)
        return run._replace(at=at, memory=memory, record=record), decision.status, decision.stall

    def _after_penalty(self, model: Bilevel, run: DriverState, tried: Assigned) -> Outcome:
        if (penalty := run.penalty) is None:
            return _outcome(run, Status.RUNNING)

        def after_plain() -> Outcome:
            strength = run.phases.row(run.phase).pull
            following = duality_gap.after_plain(model, penalty, tried, strength)
            return _outcome(run._replace(at=tried, penalty=following), Status.RUNNING)

        def after_pulled() -> Outcome:
            tolerance = self.innermost.tolerance(run.at.scaling)
            following, is_over = duality_gap.after_pulled(model, penalty, run.at, tried, tolerance)
            status = first_status((is_over, Status.STALLED))
            return _outcome(run._replace(penalty=following), status)

        case = xp.where(tried.has_value, xp.int32(penalty.is_pulled), 2)
        return switch(case, [after_plain, after_pulled, lambda: _outcome(run, tried.status)])

    def _begin_saddle_test(
        self, model: Bilevel, run: DriverState, claim: Array, needed: Array
    ) -> tuple[DriverState, Array]:
        """A claim of convergence stands only if there is no negative curvature to probe."""
        optimiser = self.innermost
        tolerance, form = optimiser.tolerance(run.at.scaling), optimiser.quadratic_form(model)
        probes = first_probes(model, run.at, tolerance, form, needed)
        run = run._replace(task=xp.int32(Task.SADDLE), probes=probes, ending=claim)
        return run, first_status((~probes.go_on, claim))

    def _after_probe(self, model: Bilevel, run: DriverState, tried: Assigned) -> Outcome:
        probes = run.probes.after(run.at, tried)
        run = run._replace(probes=probes)

        def escaping() -> Outcome:
            memory = self.innermost.reopened(model, self._attempt(run), probes.lower, run.memory)
            resumed = run._replace(task=xp.int32(Task.OPTIMISER), memory=memory)
            return _outcome(resumed, Status.RUNNING)

        status = first_status((~probes.go_on, run.ending))
        return cond(probes.found_saddle, escaping, lambda: _outcome(run, status))

    def _continued(
        self, model: Bilevel, run: DriverState, status: Array, stall: Array
    ) -> DriverState:
        """Stay in this phase, enter a later one of this attempt or of another, or end the run."""
        phases, phase = run.phases, run.phases.row(run.phase)
        if is_on_host() and status == Status.RUNNING and run.steps <= phase.steps:
            return run
        # Under an incentive no ending is final, and a failure only cuts the incentive short.
        is_limited, is_sound = phase.steps < UNLIMITED, among(status, (Status.RUNNING, *SETTLED))
        is_over = (status != Status.RUNNING) | (run.steps > phase.steps)
        ends_attempt = is_over & ~(is_limited & (is_sound | phase.has_incentive))
        is_later = xp.arange(len(phases.steps)) > run.phase
        in_attempt = phases.first(is_later & (is_sound | (phases.steps == UNLIMITED)))

        following = select(ends_attempt, self._next_attempt(run, status), in_attempt)
        record = cond(
            ends_attempt, lambda: run.record.after_attempt(model, status, stall), lambda: run.record
        )
        run = run._replace(record=record)
        enters = is_over & (following >= 0)
        return cond(enters, lambda: self._entering(model, run, following), lambda: run)

    def _next_attempt(self, run: DriverState, status: Array) -> Array:
        """The first phase of the next attempt that this ending calls for, and that can be afforded."""
        phases, used = run.phases, run.record.result.iterations
        follows_failure = run.record.has_failed(status) & (phases.rank >= phases.rank[run.phase])
        is_called_for = ((phases.after >> status) & 1 == 1) | follows_failure
        needed = xp.where(phases.origin == Origin.NEAR_BEST, used / (run.record.ended + 1), 1)
        is_later = phases.attempt > phases.attempt[run.phase]
        return phases.first(is_later & is_called_for & (used + needed <= self.max_iterations))

    def _entering(self, model: Bilevel, run: DriverState, index: Array) -> DriverState:
        last, phase, x = run.phases.row(run.phase), run.phases.row(index), run.at.x
        is_new = phase.attempt != last.attempt
        if run.penalty is not None:
            x = select(last.pull > 0, run.penalty.x, x)
        origin = xp.where(is_new, 1 + phase.origin, 0)
        points = [
            lambda: _perturbed(model, x, phase.jolt, index),
            lambda: run.start,
            lambda: _restart_point(
                model, model.point(unknowns_of(run.record.result)), phase.attempt - 1
            ),
        ]
        ahead, now = switch(origin, points), self._attempt(run)
        memory = cond(
            is_new,
            lambda: self.innermost.fresh(model, now, ahead),
            lambda: self.innermost.reopened(model, now, ahead, run.memory),
        )
        status, stall = xp.int32(Status.RUNNING), xp.int32(Stall.NONE)
        running = replaced(run.record.result, status=status, stall=stall)
        return run._replace(
            phase=index,
            steps=xp.int32(0),
            task=xp.int32(xp.where(phase.pull > 0, Task.PENALTY, Task.OPTIMISER)),
            record=run.record._replace(result=running),
            memory=memory,
            penalty=run.penalty and run.penalty.reopened(ahead, keeps_local=~is_new),
        )


class Strategy(Driven):
    """A wrapper that adds phases to those of its `method`."""

    if TYPE_CHECKING:  # each strategy has its own field of this name

        @property
        def method(self) -> Driven: ...

    innermost = property(lambda self: self.method.innermost)
    counted_flow = property(lambda self: self.method.counted_flow)
    has_penalty = property(lambda self: self.method.has_penalty)

    __repr__ = Method.as_call

    def check(self, problem: Problem) -> None:
        self.method.check(problem)

    def iterate_shapes(self, problem: Problem) -> Shapes:
        return self.method.iterate_shapes(problem)

    def resolved(self, problem: Problem) -> "Strategy":
        return replaced(self, method=self.method.resolved(problem))


def _state(model: Bilevel, run: DriverState) -> State:
    inner = run._replace(record=run.record._replace(result=None))
    return State(run.record.result, model.unknowns(run.at.x), inner)


def _outcome(run: DriverState, status: Any) -> Outcome:
    return run, xp.int32(status), xp.int32(Stall.NONE)


def _pulled(model: Bilevel, run: DriverState) -> Bilevel:
    if run.penalty is None:
        return model
    return model.under(run.penalty.pulling(model.response.incentive, run.task == Task.PENALTY))


def _after_stop(model: Bilevel, run: DriverState, tried: Assigned) -> Outcome:
    record = run.record
    is_best = tried.has_value & (xp.all(tried.x == record.best) | (tried.objective <= record.least))
    record = cond(is_best, lambda: record.with_best(model, tried), lambda: record)
    return _outcome(run._replace(record=record), select(tried.has_value, run.ending, tried.status))


def _perturbed(model: Bilevel, x: Vector, size: Array, draw: Array) -> Vector:
    """No further either way than to the nearer bound, or millions of small cells would only grow."""

    def moved() -> Vector:
        low, high = model.feasible.region(x)[:2]
        reach = xp.minimum(-low, high)
        return model.feasible.moved(x, xp.clip(size * noise(len(x), draw), -reach, reach))

    return cond(size > 0, moved, lambda: x)


def _restart_point(model: Bilevel, x: Vector, draw: Array) -> Vector:
    """A random point about one spread away from x."""
    low, high = (_FRACTION_TO_BOUND * limit for limit in model.feasible.region(x)[:2])
    return model.feasible.moved(x, xp.clip(noise(len(x), draw), low, high))
