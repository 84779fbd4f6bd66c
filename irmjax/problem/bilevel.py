"""A problem as the methods see it: minimise F(x, y) with y = y*(x), for x in a feasible set.

Building it reads the user's functions. Its parts are apart so that a stage can take only those
that it needs, and need not compile again when another changes.
"""

from typing import Any

import equinox as eqx
import numpy as np

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.network.costs import Incentive
from irmjax.numerics.arrays import Scalar, replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.order import Order
from irmjax.problem.feasible import FeasibleSet
from irmjax.problem.objective import Evaluation, Objective, evaluate
from irmjax.problem.problem import Problem
from irmjax.problem.response import Response
from irmjax.problem.result import Adjustment, History
from irmjax.problem.terms import peeled
from irmjax.problem.unknowns import unflattened
from irmjax.staging.host import HostModule, fetched, placed, xp
from irmjax.status import Stall, Status


class Bilevel(HostModule):
    """The user's objective is `weight` · F + `constant`. `pytree` is shaped like their unknowns.

    `pool` holds the routes that all starts share, for a method that has them.
    """

    F: Objective
    response: Response
    feasible: FeasibleSet
    order: Order
    pytree: Any
    prior_trips: Vector
    weight: Any
    constant: Any
    pool: Any
    smooth: bool = eqx.field(static=True)
    is_variant: bool = eqx.field(static=True)
    error_per_gap: float = eqx.field(static=True)
    rough_tolerance: float = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.F, self.feasible = Objective(problem), FeasibleSet(problem)
        self.response = Response(problem, self.F.reads_pair_time)
        self.order, self.pytree = problem.order, problem.unknowns and problem.unknowns.start
        self.prior_trips, self.pool = problem.prior.trips, None
        weight, _, constant = peeled(problem.objective)
        self.weight, self.constant = np.ones(()) * weight, np.zeros(()) + constant
        level = problem.equilibrium
        self.smooth, self.error_per_gap = level.smooth, level.error_per_gap
        self.rough_tolerance, self.is_variant = level.rough, level.is_variant

    def on_host(self) -> "Bilevel":
        """With all arrays on the device, and those that the bookkeeping reads in NumPy too."""
        model, names = placed(self), ("feasible", "order", "weight", "constant")
        return replaced(model, **fetched({name: getattr(model, name) for name in names}))

    def under(self, incentive: Incentive) -> "Bilevel":
        return replaced(self, response=replaced(self.response, incentive=incentive))

    def point(self, unknowns: Vector) -> Vector:
        """x for the user's vector of unknowns."""
        return self.feasible.with_slacks(self.order.sort(unknowns))

    def unknowns(self, x: Vector) -> Vector:
        """The inverse of `point`."""
        return self.order.unsort(x[: self.feasible.n_unknowns])

    def evaluate(self, x: Vector, y: Vector) -> Evaluation:
        return fetched(evaluate(self.F, self.feasible, x, y))

    def reported(self, value: Scalar) -> Scalar:
        """A value of F, as the user's objective gives it."""
        return self.weight * value + self.constant

    def blank_result(self, x: Vector, max_iterations: int) -> Adjustment:
        at = self.response.assignment(x)
        unknown, layout = xp.full(at.network.n_links, xp.nan, float), at.network.layout
        no_times = xp.full(at.demand.n_cells, xp.nan, float)
        return Adjustment(
            demand=fetched(at.demand.trips),
            flow=unknown,
            cost=unknown,
            pair_time=no_times,
            objective=xp.array(xp.inf, float),
            relative_gap=xp.array(xp.nan, float),
            status=xp.int32(Status.RUNNING),
            iterations=xp.int32(0),
            assignments=xp.int32(0),
            history=History(*[xp.full(max_iterations + 1, xp.nan, float)] * 6),
            unknowns=unflattened(self.pytree, self.unknowns(x)),
            stall=xp.int32(Stall.NONE),
            split=None if layout is None else xp.full(layout.allowed.shape, xp.nan, float),
            failed_restarts=xp.int32(0),
            route_costs=fetched(at.level.route_costs),
            multipliers=[xp.zeros(shape) for shape in self.F.limit_shapes] or None,
            trips_made=no_times if at.level.is_elastic else None,
            route_sums={x.key: xp.full(x.size, xp.nan, float) for x in at.network.route_sums}
            or None,
        )

    def answer_at(
        self, result: Adjustment, x: Vector, solved: Equilibrium, objective: Scalar
    ) -> Adjustment:
        """The result, holding this point."""
        unknowns, response = self.unknowns(x), self.response
        trips = unknowns if response.x_is_demand else response.assignment(x).demand.trips
        if self.is_variant:
            solved = response.assignment(x).reported(solved)
        return replaced(
            result,
            trips_made=solved.trips_made,
            route_sums=solved.route_sums,
            demand=fetched(trips),
            flow=solved.flow,
            split=solved.split,
            cost=solved.cost,
            pair_time=solved.pair_time,
            objective=objective,
            relative_gap=solved.relative_gap,
            unknowns=unflattened(self.pytree, unknowns),
        )


def value_near(F: Objective, response: Response, x: Vector, solved: Equilibrium) -> Scalar:
    """F(x, y*(x)) as a differentiable function, given the equilibrium at x."""
    return F(x, response.y(response.assignment(x).differentiable(solved)))
