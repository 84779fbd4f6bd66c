"""The answer to a problem."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.assign import assign
from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.errors import InputError
from irmjax.network.costs import Links
from irmjax.network.matrix import Cells
from irmjax.network.routing import PerWay
from irmjax.network.ways import SplitFlows
from irmjax.numerics.arrays import Scalar, replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.display import Displayed, described
from irmjax.problem.problem import Problem
from irmjax.problem.traffic import Traffic, traffic_at
from irmjax.problem.unknowns import flat
from irmjax.staging.closures import called, traced
from irmjax.staging.host import HostModule, is_on_host, xp
from irmjax.status import Stall, Status

PerIteration = Float[Array, " iterations"]
Shapes = dict[str, tuple[int, ...]]

_ANSWER = """demand flow cost pair_time objective relative_gap unknowns split trips_made
route_sums""".split()


class History(HostModule):
    """One entry per iteration, the start first. NaN marks what was not reached or does not apply.

    `unknowns` and the later attributes are None unless the run had `keep_iterates=True`. From
    `X` on they also need the formulation `Paper()`.

    Attributes:
        objective: F(z), at the restored point.
        constraint_norm, tangent_norm: ‖C(s)‖ and ‖r_tan‖, in scaled variables.
        theta, radius: the penalty parameter θ and the trust radius δ.
        assignments: those made so far.
        unknowns: the iterate, in the order of `problem.start`.
        pred, ared: Pred and Ared of the trial that led to this iterate.
        X, alpha, beta: with `unknowns`, the restored point z, as in `paper.Point`.
        mu: the multipliers μ, in the order of `paper.C`.
        r_tan: the Cauchy direction: its parts for the unknowns, X, α and β, laid end to end.
    """

    objective: PerIteration
    constraint_norm: PerIteration
    theta: PerIteration
    radius: PerIteration
    tangent_norm: PerIteration
    assignments: PerIteration
    unknowns: Any = None
    pred: Any = None
    ared: Any = None
    X: Any = None
    alpha: Any = None
    beta: Any = None
    mu: Any = None
    r_tan: Any = None


class Adjustment(Displayed, SplitFlows):
    """The best matrix found, with its equilibrium.

    `status` is a `Status` as an integer, and `message` says it in words, with the cause of a stall.
    `unknowns` holds the values of the problem's `Unknowns`, if it has any. `failed_restarts`
    counts the restarts that met a point which could not be assigned or evaluated. Under logit,
    `route_costs` are the costs at which its routes were chosen; see `Problem.with_routes`.
    Under `Elastic` there are the `trips_made`. `multipliers` has an array for each `Constraint`
    on traffic, with the fall in the objective for each unit by which its limit is raised.
    """

    demand: Cells
    flow: Links
    cost: Links
    pair_time: Cells
    objective: Scalar
    relative_gap: Scalar
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    assignments: Int[Array, ""]
    history: History
    unknowns: Any = None
    stall: Any = 0
    split: PerWay | None = None
    failed_restarts: Any = 0
    route_costs: Any = None
    trips_made: Any = None
    multipliers: Any = None
    route_sums: Any = None

    @property
    def converged(self) -> Array:
        return self.status <= Status.CONVERGED_AT_KINK

    @property
    def traffic(self) -> Traffic:
        return traffic_at(self.demand, self, self.unknowns)

    @property
    def message(self) -> str:
        if np.ndim(self.status):
            return described(self.status)
        message = described(self.status)
        if self.status == Status.STALLED and self.stall:
            message = f"not converged: stalled, since {Stall(int(self.stall)).cause}"
        if failed := int(self.failed_restarts):
            message += f"; {failed} restart(s) failed, at points with no equilibrium or no finite objective"
        return message

    def figures(self) -> dict[str, str]:
        leaves = jax.tree.leaves_with_path(self.unknowns)
        return {
            "status": self.message,
            "objective": self.number(self.objective),
            "at the start": self.number(self.history.objective[..., 0]),
            "iterations": self.number(self.iterations),
            "assignments": self.number(self.assignments),
            "relative gap": self.number(self.relative_gap),
            "total trips": self.number(np.sum(self.demand, axis=-1)),
            "demand": self.number(self.demand),
            "flow": self.number(self.flow),
            **({} if self.trips_made is None else {"trips made": self.number(self.trips_made)}),
            **{f"multipliers[{k}]": self.number(x) for k, x in enumerate(self.multipliers or ())},
            **{f"unknowns{jax.tree_util.keystr(at)}": self.number(x) for at, x in leaves},
        }

    __repr__ = Displayed.text


def unknowns_of(result: Adjustment) -> Vector:
    """The result's unknowns as one vector."""
    return result.demand if result.unknowns is None else flat(result.unknowns)


def require_own_result(problem: Problem, result: Adjustment) -> None:
    ours = (
        problem.prior.trips.shape,
        (problem.network.n_links,),
        jax.tree.map(np.shape, problem.values(problem.start)),
    )
    if ours != (result.demand.shape, result.flow.shape, jax.tree.map(np.shape, result.unknowns)):
        raise InputError(
            "this is not a single result of this problem: its cells, links or unknowns differ"
        )


def traffic_of(problem: Problem, solved: Adjustment | Equilibrium | Traffic) -> Traffic:
    """The traffic of an adjustment, or of the equilibrium at the problem's start."""
    if isinstance(solved, Traffic):
        return solved
    if isinstance(solved, Adjustment):
        return solved.traffic
    trips, values = problem.inputs(problem.start)[1].trips, problem.values(problem.start)
    return traffic_at(trips, solved, values)


def starting_equilibrium(problem: Problem) -> Equilibrium:
    """The equilibrium before any adjustment."""
    return assign(*problem.inputs(problem.start), equilibrium=problem.equilibrium_at(problem.start))


def objective_of(problem: Problem, traffic: Traffic) -> float:
    return float(called(traced(problem.objective, traffic), traffic))


def with_answer(result: Adjustment, other: Adjustment) -> Adjustment:
    """The result, with the other's point and its figures."""
    return replaced(result, **{name: getattr(other, name) for name in _ANSWER})


def with_history(result: Adjustment, record: Any = True, **entries: Any) -> Adjustment:
    """The result with these entries for its present iteration, if `record` holds and it keeps them.

    A NaN leaves an entry as it is.
    """
    if is_on_host() and not record:
        return result
    here = (xp.arange(result.history.objective.shape[0]) == result.iterations) & record
    new = {
        name: xp.where(per_row(here, rows) & ~xp.isnan(entry), entry, rows)
        for name, entry in entries.items()
        if (rows := getattr(result.history, name)) is not None
    }
    return replaced(result, history=replaced(result.history, **new))


def per_row(flags: Array, table: Array) -> Array:
    """One flag for each row of `table`, shaped to broadcast over it."""
    return flags.reshape(-1, *[1] * (table.ndim - 1))


def keeping(result: Adjustment, shapes: Shapes) -> Adjustment:
    """The result, or batch of results, with room in its history for entries of these shapes."""
    history = result.history
    blank = {
        name: np.full(history.objective.shape + shape, np.nan)
        for name, shape in shapes.items()
        if getattr(history, name) is None
    }
    return replaced(result, history=replaced(history, **blank))
