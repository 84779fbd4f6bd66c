"""Adjusting from one start or many, and adjusting many problems."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.assign import MAX_GROWTHS
from irmjax.equilibrium.memory import require_room
from irmjax.errors import InputError, require_count
from irmjax.irm.method import IRM
from irmjax.limits import MOST_ITERATIONS, MOST_STARTS, require_memory
from irmjax.numerics.arrays import among, floats, frozen, is_traced, replaced, select
from irmjax.numerics.chunks import batch_max
from irmjax.numerics.display import Displayed, described
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.method import Method, State, as_method, first_pool, started
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment, keeping, unknowns_of
from irmjax.problem.unknowns import RELATIVE_SPREAD, arrays
from irmjax.run.batch import Batch, checked_draws, problem_of_draw, starts_of_draws
from irmjax.run.implicit import with_derivative
from irmjax.run.lanes import run_steps
from irmjax.run.progress import Callback, Progress, fresh_progress, resumed_progress
from irmjax.run.runner import run_to_end
from irmjax.staging.stages import compiled, is_eager
from irmjax.status import WANT_ROUTES, Status

_SAME_END_POINT = 1e-2


class MultiStart(Displayed):
    """The outcome of many starts.

    Attributes:
        results: an `Adjustment` with one row per start.
        group: per start, its end point's number, best first; -1 if it did not converge. End
            points within 0.01 spreads of the prior in every cell count as one.
        best_start: the start with the lowest objective.
    """

    results: Adjustment
    group: Int[Array, " starts"]
    best_start: int

    @property
    def best(self) -> Adjustment:
        return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[self.best_start]), self.results)

    def figures(self) -> dict[str, str]:
        group = np.asarray(self.group)
        return {
            "starts": f"{len(group):,}: {described(self.results.status)}",
            "distinct end points": f"{group.max() + 1:,}",
            "objectives": self.number(self.results.objective),
            "best start": str(self.best_start),
            **{f"its {name}": value for name, value in self.best.figures().items()},
        }

    __repr__ = Displayed.text


def adjust(
    problem: Problem,
    method: Method | None = None,
    *,
    start: Any = None,
    callback: Callback | None = None,
    resume: Progress | None = None,
    keep_iterates: bool = False,
) -> Adjustment:
    """Solve the problem from `start`, by default the prior, with `method`, by default `IRM()`.

    Under `jit` or `vmap` the run is one compiled loop. Outside them, Python drives stages that
    compile apart. Failure is reported in the result's `status`.

    If the equilibrium is smooth, the answer can be differentiated by anything in the problem;
    the derivative is NaN unless the status is CONVERGED and the minimum is isolated.

    Args:
        callback: gets the progress a few times a second, and may return a `Status` to stop with.
        resume: such a progress, to continue from.
        keep_iterates: whether the result's `History` also holds each iterate.
    """
    method = _checked(problem, method)
    start = problem.start if start is None else problem.vector(start)
    batch = Batch(lambda _: problem, None, method)
    method, model, _ = batch.shared
    if not is_eager((model, method, start)):
        if callback or resume:
            raise InputError("callback and resume work only outside jit and vmap")
        kept = tuple(method.iterate_shapes(problem).items()) if keep_iterates else ()
        return _transformed(problem, method, model, start, kept)
    results = _run(batch, np.asarray(start)[None], None, callback, resume, keep_iterates)
    return jax.device_put(jax.tree.map(lambda x: x[0], results))


def adjust_many(
    problem: Problem,
    starts: Any,
    method: Method | None = None,
    *,
    chunk: int | None = None,
    callback: Callback | None = None,
    resume: Progress | None = None,
    keep_iterates: bool = False,
) -> MultiStart:
    """Solve from each row of `starts`, in compiled chunks that are spread over all cores or devices.

    With `unknowns`, `starts` may also be their pytree, with a leading axis on every leaf.
    A chunk of about `chunk` starts is one `vmap`. The default size suits the problem and the
    device; on a CPU it runs the starts of all but tiny problems in turn, which is faster there.
    """
    batch = Batch(lambda _: problem, None, _checked(problem, method))
    if not is_eager((batch.shared, starts)):
        raise InputError("adjust_many works only outside jit, vmap and grad: there, use adjust")
    if problem.unknowns is not None and not eqx.is_array(starts := arrays(starts)):
        starts = jax.vmap(problem.vector)(starts)
    starts, size = np.asarray(floats(starts)), len(problem.start)
    if starts.ndim != 2 or starts.shape[1] != size or not len(starts):
        what = "cells" if problem.unknowns is None else "unknowns"
        raise InputError(f"starts have shape {starts.shape}: give rows of {size} {what}")
    results = _run(batch, starts, chunk, callback, resume, keep_iterates)
    # A start that breaks a constraint on traffic can be lower than any that keeps it.
    may_break = bool(problem.traffic_constraints) & ~results.converged
    order = np.lexsort((results.objective, may_break))
    group = np.full(len(order), -1)
    ends = results.demand if problem.unknowns is None else jax.vmap(unknowns_of)(results)
    waiting, scaled = order[results.converged[order]], np.asarray(ends) / np.asarray(problem.scale)
    while len(waiting):
        same = np.abs(scaled[waiting] - scaled[waiting[0]]).max(axis=1) <= _SAME_END_POINT
        group[waiting[same]] = group.max() + 1
        waiting = waiting[~same]
    return MultiStart(jax.device_put(results), jax.device_put(group), int(order[0]))


def adjust_each(
    problem_of: Callable[[Any], Problem],
    draws: Any,
    method: Method | None = None,
    *,
    start: Any = None,
    chunk: int | None = None,
    callback: Callback | None = None,
    resume: Progress | None = None,
    keep_iterates: bool = False,
) -> Adjustment:
    """Solve `problem_of(draw)` for each draw, and return an `Adjustment` with one row for each.

    `draws` is an array with a row for each problem, or a dict or tuple of such arrays. As under
    `vmap`, `problem_of` is traced, so a draw may set any numbers but no shapes or ids. Each problem
    starts from its own prior, or all from `start`. The other arguments are as in `adjust_many`.
    """
    draws = checked_draws(problem_of, draws)
    batch = Batch(problem_of, draws, _checked(problem_of_draw(problem_of, draws, 0), method))
    if not is_eager(batch.shared):
        raise InputError("adjust_each works only outside jit, vmap and grad: there, use adjust")
    starts = starts_of_draws(batch)
    if start is not None:
        if eqx.is_array(start) and start.ndim > 1 and batch.first.unknowns is None:
            raise InputError(
                f"start has shape {np.shape(start)}: give one start, which all draws share"
            )
        starts = np.tile(batch.first.vector(start), (len(starts), 1))
    return jax.device_put(_run(batch, starts, chunk, callback, resume, keep_iterates))


def random_starts(
    problem: Problem, n: int, seed: int = 0, spread: float = 0.3
) -> Float[np.ndarray, "n unknowns"]:
    """The prior, then n - 1 copies with lognormal errors, all within the limits.

    Other unknowns than cells get normal errors, of one of their spreads at the default `spread`.
    """
    require_count("the number of starts", n, least=0, most=MOST_STARTS)
    require_memory(f"{n:,} starts", 3 * n * problem.start.nbytes)
    noise = np.random.default_rng(seed).normal(0, spread, (n, len(problem.start)))
    noise[:1] = 0
    noise, start = noise[:, np.asarray(problem.order.rank)], np.asarray(problem.start)
    if problem.unknowns is None:
        starts = start * np.exp(noise)
    else:
        starts = start + np.asarray(problem.scale) * noise / RELATIVE_SPREAD
    return np.clip(starts, *jax.device_get((problem.lower, problem.upper)))


def _checked(problem: Problem, method: Any) -> Method:
    if not isinstance(problem, Problem):
        raise InputError(
            f"give a Problem(network, prior, counts) to adjust, not a {type(problem).__name__}"
        )
    method = IRM() if method is None else as_method(method)
    require_count("max_iterations", int(method.max_iterations), least=0, most=MOST_ITERATIONS)
    method.check(problem)
    require_room(
        "adjust", problem.network, problem.prior, problem.equilibrium.route_costs is not None
    )
    return method


def _transformed(
    problem: Problem, method: Method, model: Bilevel, start: Array, kept: tuple
) -> Adjustment:
    """`adjust` as one program. Under `grad` alone its status can be read, so routes can be renewed."""

    def solved(model: Bilevel, start: Array) -> Adjustment:
        return with_derivative(
            model,
            lambda: _solve(method, model, first_pool(method, model, problem.start), start, kept),
        )

    result = solved(model, start)
    for _ in range(MAX_GROWTHS):
        if is_traced(status := frozen(result.status)) or status != Status.STALE_ROUTES:
            break
        answer = frozen(unknowns_of(result))
        route_costs = problem.equilibrium.route_costs_for(*problem.inputs(answer))
        problem = problem.with_routes(replaced(result, route_costs=route_costs))
        result = solved(Bilevel(problem), answer)
    return result


@compiled
def _solve(method: Any, model: Bilevel, pool: Any, start: Array, kept: tuple) -> Adjustment:
    def solved(pool: Any, start: Array, so_far: Adjustment) -> State:
        on_pool = replaced(model, pool=pool)
        state = run_steps(method, on_pool, started(method, on_pool, start, so_far))
        return method.finish(on_pool, state)

    blank = keeping(model.blank_result(model.point(start), method.max_iterations), dict(kept))
    if not method.shares_routes:
        return solved(pool, start, blank).result

    # As in a batch, the routes that any lane of a `vmap` lacks join the pool that all share.
    def lacks_routes(result: Adjustment) -> Array:
        return batch_max(among(result.status, WANT_ROUTES))

    def attempt(carry: tuple) -> tuple:
        growths, pool, iterate, result = carry
        pool = jax.lax.cond(
            growths > 0, lambda: method.grown_pool(pool, [(model, iterate)]), lambda: pool
        )
        status = jnp.where(among(result.status, WANT_ROUTES), Status.RUNNING, result.status)
        state = solved(pool, iterate, replaced(result, status=status.astype(jnp.int32)))
        ended = select(status == Status.RUNNING, (state.iterate, state.result), (iterate, result))
        return growths + 1, pool, *ended

    def unfinished(carry: tuple) -> Array:
        return (carry[0] == 0) | (lacks_routes(carry[-1]) & (carry[0] <= MAX_GROWTHS))

    return jax.lax.while_loop(unfinished, attempt, (0, pool, start, blank))[-1]


def _run(
    batch: Batch,
    starts: np.ndarray,
    chunk: int | None,
    callback: Callback | None,
    resume: Progress | None,
    keep_iterates: bool,
) -> Adjustment:
    if chunk is not None and chunk < 1:
        raise InputError(f"chunk is {chunk}: it must be at least 1")
    if resume is not None and resume.iterates.shape != starts.shape:
        raise InputError(
            f"resume holds starts of shape {resume.iterates.shape}, not {starts.shape}"
        )
    method, model, _ = batch.shared
    if resume:
        progress = resumed_progress(resume, method, batch.first.equilibrium.route_costs)
    else:
        progress = fresh_progress(model, method, starts)
    if keep_iterates:
        progress.results = keeping(progress.results, method.iterate_shapes(batch.first))
    run_to_end(batch, progress, chunk, callback)
    return progress.results
