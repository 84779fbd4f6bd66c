"""Observations that are suspect, contradict each other, decide the answer alone, or are out of reach."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from irmjax.analysis.linear_model import LinearProblem, by_column, linear_model
from irmjax.numerics.arrays import replaced
from irmjax.problem.observations import Observations
from irmjax.problem.problem import Problem
from irmjax.problem.result import Adjustment
from irmjax.problem.traffic import Traffic
from irmjax.staging.closures import called, traced
from irmjax.staging.stages import compiled

# Among fewer observations than this, one is bound to dominate.
_FEWEST = 3
# An observation that the prior misses by no more than this many spreads is not named as dominant.
_NEAR = 5.0
# Without a prior term every pull is zero at the answer, so the pulls at the start get this weight.
_TIE_BREAK = 1e-3


class Finding(NamedTuple):
    """`size` is the discrepancy in standard deviations."""

    kind: Literal["unreachable", "contradiction", "outlier"]
    names: tuple[str, ...]
    size: float
    message: str


def diagnose(problem: Problem, result: Adjustment, threshold: float = 3.0) -> list[Finding]:
    """Fitted observations in trouble by more than `threshold` standard deviations, worst first.

    Reach and contradiction are judged with the routes in use at `result`. Samples are not judged.
    """
    sets = [seen for seen in problem.observations if seen.sample is None]
    if not sets:
        return []
    model = linear_model(problem, result)
    names = [seen.name(i) for seen in sets for i in range(len(seen.observed))]
    per_set = [(x.observed, x.spread, x.modelled(model.at), x.fitted(model.at)) for x in sets]
    observed, spread, modelled, fitted = np.concatenate(per_set, axis=1)
    misfit = (observed - fitted) / spread
    limits = problem.lower - model.x, problem.upper - model.x
    gram, fall, rise = map(np.asarray, _reach(sets, model, problem.scale, *limits))
    beyond = np.maximum(misfit - rise / spread, fall / spread - misfit)

    def about(i: int | np.integer) -> str:
        return f"{names[i]}: observed {observed[i]:,.6g}, modelled {modelled[i]:,.6g}"

    findings = []
    for i in np.flatnonzero(beyond > threshold):
        message = f"{about(i)}; no demand within the limits, on the routes in use, gets there"
        findings.append(Finding("unreachable", (names[i],), float(beyond[i]), message))
    binding = np.concatenate([~(o.held_out | o.ceiling) for o in sets]) | (misfit != 0)
    rows = np.flatnonzero(binding & (np.diag(gram) > 1e-12 * spread**2))
    for members, weights in _relations(gram[np.ix_(rows, rows)]):
        at = rows[members]
        imbalance = weights @ (observed - modelled)[at]
        size = float(abs(imbalance) / np.linalg.norm(weights * spread[at]))
        if size > threshold:
            listed = ", ".join(f"{names[i]} ({observed[i]:,.6g})" for i in at)
            message = f"no matrix can match all of {listed}"
            findings.append(Finding("contradiction", tuple(names[i] for i in at), size, message))
    for i in np.flatnonzero((np.abs(misfit) > threshold) & (beyond <= threshold)):
        findings.append(Finding("outlier", (names[i],), float(abs(misfit[i])), about(i)))
    return sorted(findings, key=lambda finding: -finding.size)


@compiled
def _reach(
    sets: list[Observations], model: LinearProblem, scale: Array, low: Array, high: Array
) -> tuple[Array, ...]:
    """The observations' Gram matrix, and how far each can fall and rise within the limits."""

    def rows(change: Traffic) -> Array:
        return jnp.concatenate([seen.totals_in(change) for seen in sets])

    def examine(unit: Array) -> tuple[Array, ...]:
        row = model.pull_through(rows, unit)
        ends = [jnp.where(jnp.abs(row) > 1e-7, row * limit, 0) for limit in (low, high)]
        column = rows(model.push(jnp.where(low < high, scale**2 * row, 0)))
        return column, jnp.minimum(*ends).sum(), jnp.maximum(*ends).sum()

    return by_column(examine, sum(len(seen.observed) for seen in sets))


def _relations(gram: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Weighted sums of rows that no change of demand alters, such as the balance at a junction."""
    if not len(gram):
        return
    size = np.sqrt(np.diag(gram))
    correlation = gram / size / size[:, None]
    _, triangle, order = scipy.linalg.qr(correlation, pivoting=True, mode="economic")
    rank = int((np.abs(np.diag(triangle)) > 1e-7).sum())
    mixes = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
    for dependent, mix in zip(order[rank:], mixes.T, strict=True):
        matters = np.abs(mix) > 1e-3
        members = np.append(order[:rank][matters], dependent)
        yield members, np.append(mix[matters], -1) / size[members]


def dominant_observation(problem: Problem, before: Traffic, after: Traffic) -> str | None:
    """A sentence on the observation, if any, that accounts for most of the change from the prior.

    An observation's pull is the objective's derivative by its modelled value. At a minimum, the
    pull times the change of that value is its share of the work that was done against the prior.
    """
    leaves, structure = jax.tree.flatten(problem.objective, lambda x: isinstance(x, Observations))
    places = [
        k for k, leaf in enumerate(leaves) if isinstance(leaf, Observations) and leaf.sample is None
    ]
    sets = [leaves[k] for k in places]
    if sum(np.count_nonzero(~np.asarray(seen.held_out)) for seen in sets) < _FEWEST:
        return None

    def value(offsets: list, traffic: Traffic) -> jax.Array:
        shifted = {k: replaced(leaves[k], offset=x) for k, x in zip(places, offsets, strict=True)}
        return jax.tree.unflatten(structure, (dict(enumerate(leaves)) | shifted).values())(traffic)

    def pulls_and_values(traffic: Traffic) -> tuple[list, list]:
        # An offset is added to a modelled value, so this is the objective's gradient by those.
        pulls = jax.grad(value)([seen.offset for seen in sets], traffic)
        return pulls, [seen.modelled(traffic) for seen in sets]

    both = traced(pulls_and_values, after)
    (first_pull, first), (last_pull, last) = (
        map(np.concatenate, called(both, traffic)) for traffic in (before, after)
    )
    work = np.maximum(np.nan_to_num((last_pull + _TIE_BREAK * first_pull) * (first - last)), 0)
    k = int(work.argmax())
    seen, at = [(seen, at) for seen in sets for at in range(len(seen.observed))][k]
    observed, spread = np.asarray(seen.observed)[at], np.asarray(seen.spread)[at]
    if 2 * work[k] <= work.sum() or abs(first[k] - observed) <= _NEAR * spread:
        return None
    return (
        f"The {seen.kind} “{seen.name(at)}” accounts for {work[k] / work.sum():.0%} of the change from the prior. "
        f"It is {observed:,.6g}, where the prior gives {first[k]:,.6g} and the answer {last[k]:,.6g}. "
        "Check it, or use a robust loss."
    )
