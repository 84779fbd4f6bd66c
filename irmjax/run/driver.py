"""The host's part of a run: chunks of starts, progress, stopping early, and growing the store."""

import dataclasses
import enum
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from irmjax.equilibrium.assign import MAX_GROWTHS
from irmjax.numerics.arrays import replaced, select
from irmjax.numerics.programs import program
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State
from irmjax.problem.problem import Problem, without_names
from irmjax.problem.result import Adjustment, blank_result
from irmjax.run.devices import LANES, agreed, connect, gathered, over_starts, placed
from irmjax.run.padding import padded
from irmjax.status import Status

_ALL_STEPS = 2**30
_SECONDS_PER_CALLBACK, _FASTEST_GROWTH = 0.25, 4
# The state of one chunk, per device.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**26, 2**29
# In lockstep every inner loop waits for the slowest start. A CPU gains only while one start's
# arrays, counted in route pieces and links, are so small that overheads outweigh that.
_TINY, _CPU_LANES = 48, 256
# Finished lanes take new starts once fewer than this share are at work.
_LEAST_BUSY = 0.85


class Mode(enum.Enum):
    ALONE = enum.auto()
    IN_TURN = enum.auto()
    LOCKSTEP = enum.auto()


@dataclasses.dataclass
class Progress:
    """Where a run stands, as NumPy arrays with one row per start. It is enough to resume from."""

    results: Adjustment
    iterates: Float[np.ndarray, "starts unknowns"]
    compile_seconds: float = 0.0


Callback = Callable[[Progress], Status | None]


def run_steps(
    problem: Problem,
    method: Method,
    state: State,
    steps: Any = _ALL_STEPS,
    fewest_running: Array | None = None,
) -> State:
    """Step until the run ends or `steps` are used up, as one compiled loop.

    In lockstep, all lanes pause once fewer than `fewest_running` are at work.
    """
    model = Bilevel(problem)

    def unfinished(carry: tuple[State, Array]) -> Array:
        running = carry[0].running & (carry[1] < steps)
        if fewest_running is None:
            return running
        return running & (jax.lax.psum(running.astype(jnp.int32), LANES) >= fewest_running)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        return method.advance(model, carry[0]), carry[1] + 1

    return jax.lax.while_loop(unfinished, advance, (state, jnp.int32(0)))[0]


def _each(function: Callable[[Any, Any], Any], shared: Any, batch: Any, mode: Mode) -> Any:
    """Map over the leading axis. A lone start needs no mapping, and stays on one device."""
    if mode != Mode.ALONE:
        return over_starts(function, shared, batch, mode == Mode.LOCKSTEP)
    return jax.tree.map(lambda x: x[None], function(shared, jax.tree.map(lambda x: x[0], batch)))


@program
def _begin(shared: tuple[Problem, Method], batch: tuple[Array, Adjustment], mode: Mode) -> State:
    return _each(lambda s, member: s[1].init(s[0], *member), shared, batch, mode)


@partial(program, donate_last=True)
def _refill(mode: Mode, wanted: Array, fresh: State, states: State) -> State:
    return _each(lambda _, lane: select(*lane), None, (wanted, fresh, states), mode)


@partial(program, donate_last=True)
def _advance(shared: tuple[Problem, Method, Array], mode: Mode, states: State) -> State:
    def advance(shared: tuple[Problem, Method, Array], state: State) -> State:
        problem, method, (steps, stop, fewest) = shared
        asked = (stop != Status.RUNNING) & state.running
        state = jax.lax.cond(
            asked, lambda: method.stop(Bilevel(problem), state, stop), lambda: state
        )
        return run_steps(problem, method, state, steps, fewest if mode == Mode.LOCKSTEP else None)

    return _each(advance, shared, states, mode)


def fresh_progress(problem: Problem, method: Method, starts: np.ndarray) -> Progress:
    blank = blank_result(problem, starts[0], method.max_iterations)
    results = jax.tree.map(lambda x: np.full((len(starts), *x.shape), np.asarray(x)), blank)
    if problem.unknowns is None:
        results.demand[:] = starts
    else:
        values = jax.tree.map(np.array, jax.vmap(problem.values)(jnp.asarray(starts)))
        results = replaced(results, unknowns=values)
    return Progress(results, np.array(starts))


def resumed_progress(earlier: Progress, method: Method) -> Progress:
    """A copy in which every start that was cut short runs again, with room for its history."""
    results = jax.tree.map(np.array, earlier.results)
    results = replaced(results, stall=np.full(results.status.shape, results.stall, np.int32))
    more = max(0, method.max_iterations + 1 - results.history.objective.shape[1])
    history = jax.tree.map(
        lambda x: np.pad(x, ((0, 0), (0, more)), constant_values=np.nan), results.history
    )
    cut_short = np.isin(
        results.status, [Status.INTERRUPTED, Status.TIME_LIMIT, Status.OUT_OF_CAPACITY]
    )
    allowed_more = (results.status == Status.MAX_ITERATIONS) & (
        results.iterations < method.max_iterations
    )
    results.status[cut_short | allowed_more] = Status.RUNNING
    return Progress(eqx.tree_at(lambda r: r.history, results, history), np.array(earlier.iterates))


def drive(
    problem: Problem,
    method: Method,
    progress: Progress,
    chunk: int | None,
    callback: Callback | None,
) -> Progress:
    """Run every unfinished start to its end, updating `progress` in place."""
    problem, status = padded(without_names(problem), method), progress.results.status
    if len(status) > 1:
        connect()
    for growth in range(MAX_GROWTHS + 1):
        if growth:
            status[status == Status.OUT_OF_CAPACITY] = Status.RUNNING
            problem = eqx.tree_at(lambda p: p.prior, problem, problem.prior.with_room(2))
        pending = np.flatnonzero(status == Status.RUNNING)
        size, mode = (
            (1, Mode.ALONE) if len(status) == 1 else _plan(problem, method, len(pending), chunk)
        )
        stop = _run_all(problem, method, progress, pending, size, mode, callback)
        if stop != Status.RUNNING:
            status[np.isin(status, [Status.RUNNING, Status.OUT_OF_CAPACITY])] = stop
            return progress
        if not (status == Status.OUT_OF_CAPACITY).any():
            break
    return progress


def _plan(problem: Problem, method: Method, n_starts: int, chunk: int | None) -> tuple[int, Mode]:
    """Equal chunks that divide over the devices, and how each device runs its share."""
    devices, mode = jax.device_count(), Mode.LOCKSTEP
    on_cpu = jax.default_backend() == "cpu"
    if chunk is None and on_cpu and _is_tiny(problem):
        chunk = devices * _CPU_LANES
    elif chunk is None:
        state = eqx.filter_eval_shape(lambda p, m: m.init(p, p.start), problem, method)
        each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
        chunk = devices * max(1, (_CPU_BYTES if on_cpu else _ACCELERATOR_BYTES) // each)
        mode = Mode.IN_TURN if on_cpu else Mode.LOCKSTEP
    n_chunks = max(1, -(-n_starts // chunk))
    return devices * max(1, -(-n_starts // (n_chunks * devices))), mode


def _is_tiny(problem: Problem) -> bool:
    return problem.prior.room.pieces + problem.network.n_links <= _TINY


def _run_all(
    problem: Problem,
    method: Method,
    progress: Progress,
    pending: np.ndarray,
    size: int,
    mode: Mode,
    callback: Callback | None,
) -> int:
    """Run these starts to their end. Returns the status that the callback stopped them with."""
    if not len(pending):
        return Status.RUNNING
    began, waiting = time.perf_counter(), pending[size:]
    lanes = _Lanes(problem, method, progress, np.resize(pending, size), mode)
    lanes.advance(0, Status.RUNNING)  # no steps, so that compilation is timed apart
    progress.compile_seconds += time.perf_counter() - began

    steps, stop = 1 if callback else _ALL_STEPS, int(Status.RUNNING)
    # A tiny problem's starts all end within a few steps, sooner than a refill would pay.
    busy_share = _LEAST_BUSY if mode == Mode.LOCKSTEP and not _is_tiny(problem) else 0
    while True:
        refills = len(waiting) > 0 and stop == Status.RUNNING
        fewest = int(busy_share * size / jax.device_count()) * refills
        seconds = lanes.advance(steps, stop, fewest)
        lanes.report()
        if callback:
            stop = max(stop, callback(progress) or Status.RUNNING)
            steps = max(1, int(steps * min(_SECONDS_PER_CALLBACK / seconds, _FASTEST_GROWTH)))
            stop, steps = lanes.agreed(stop, min(steps, _ALL_STEPS))
        idle = np.flatnonzero(progress.results.status[lanes.members] != Status.RUNNING)
        if refills and stop == Status.RUNNING and len(idle) >= (1 if fewest else size):
            lanes.refill(idle[: len(waiting)], waiting[: len(idle)])
            waiting = waiting[len(idle) :]
        elif len(idle) == size:
            return stop


class _Lanes:
    """The states of some starts, its `members`, on the devices."""

    def __init__(
        self, problem: Problem, method: Method, progress: Progress, members: np.ndarray, mode: Mode
    ) -> None:
        self.members, self._progress = members, progress
        self._mode, self._alone = mode, mode == Mode.ALONE
        self._shared = self._placed((problem, method), split=False)
        self._states = self._begun()

    def advance(self, steps: int, stop: int, fewest_running: int = 0) -> float:
        """Take up to this many steps, ending with `stop` unless it is RUNNING. Returns the seconds."""
        began = time.perf_counter()
        limits = self._placed(np.array([steps, stop, fewest_running], np.int32), split=False)
        advanced = _advance((*self._shared, limits), self._mode, self._states)
        self._states = jax.block_until_ready(advanced)
        return time.perf_counter() - began

    def refill(self, lanes: np.ndarray, starts: np.ndarray) -> None:
        """Begin these starts in lanes that have finished. A finished start begins as finished."""
        others = np.delete(self.members, lanes)
        self.members[lanes], wanted = starts, np.isin(np.arange(len(self.members)), lanes)
        if (self._progress.results.status[others] != Status.RUNNING).all():
            self._states = self._begun()
        else:
            wanted = self._placed(wanted, split=True)
            self._states = _refill(self._mode, wanted, self._begun(), self._states)

    def report(self) -> None:
        """Write the starts' iterates and results into their rows of the progress."""
        reached = self._states.iterate, self._states.result
        reached = jax.device_get(reached) if self._alone else gathered(reached)
        kept = self._progress.iterates, self._progress.results
        for whole, part in zip(*map(jax.tree.leaves, (kept, reached)), strict=True):
            whole[self.members] = part[:, : whole.shape[1]] if whole.ndim == 2 else part

    def agreed(self, stop: int, steps: int) -> tuple[int, int]:
        """Any process's wish to stop, and the fewest steps, so that all of them act alike."""
        if self._alone:
            return stop, steps
        stop, negated_steps = agreed(stop, -steps)
        return stop, -negated_steps

    def _begun(self) -> State:
        kept = self._progress.iterates, self._progress.results
        starts, results = jax.tree.map(lambda x: x[self.members], kept)
        added = (0, 0), (0, self._shared[0].network.n_links - results.flow.shape[1])
        results = replaced(
            results, flow=np.pad(results.flow, added), cost=np.pad(results.cost, added)
        )
        return _begin(self._shared, self._placed((starts, results), split=True), self._mode)

    def _placed(self, tree: Any, split: bool) -> Any:
        return tree if self._alone else placed(tree, split)
