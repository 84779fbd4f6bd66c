"""The paper's formulation, on s = (d, X, α, β)."""

from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp

from irmjax.equilibrium.lower_level import Equilibrium
from irmjax.equilibrium.wardrop.wardrop import in_canonical_order, is_user_equilibrium
from irmjax.errors import InputError
from irmjax.irm import kkt
from irmjax.irm.formulation import Formulation, Residual, Restored, TangentSet, Trial
from irmjax.irm.kkt import NodeArc
from irmjax.irm.projected_descent import Limits, ProjectedDescent
from irmjax.irm.tangent import tangent_space, units
from irmjax.network.joined import scenario_names
from irmjax.numerics.arrays import Scalar, floats, with_defaults
from irmjax.numerics.cg import Vector
from irmjax.numerics.display import as_call
from irmjax.problem.assigned import Assigned
from irmjax.problem.bilevel import Bilevel
from irmjax.problem.objective import Objective
from irmjax.problem.problem import Problem
from irmjax.problem.result import Shapes
from irmjax.problem.ties import splits_ties
from irmjax.staging.host import xp
from irmjax.staging.stages import stage

# The tangent space holds a links-by-links and a nodes-by-nodes block for every cell.
_MAX_BLOCK_ENTRIES = 30_000_000
_MOST_DENSE_VARIABLES = 600
_PROJECTIONS = "osqp", "pivoting"


class Paper(Formulation):
    """The formulation as published, for networks up to about the size of Sioux Falls.

    An argument that is None depends on the problem.

    Args:
        release: where X and β are both this near zero, relative to their scale, they count as
            zero, so that a leftover of either cannot pin the tangent set. Zero switches this off.
        inner_steps: the most projections in step 4, each of which solves the paper's (12).
        projection_tolerance: BoxOSQP's, relative to the vector projected.
        projection_steps: BoxOSQP's iteration limit.
        projection: with "osqp", the default, BoxOSQP does the whole work. With "pivoting" and a
            dense projector, it only confirms an answer found by pivoting.
        dense: whether the projector on the null space of C′ is one matrix, or a block per pair.
    """

    release: Any = eqx.field(default=3e-3, converter=floats)
    inner_steps: Any = eqx.field(default=None, static=True)
    projection_tolerance: Any = eqx.field(default=None, static=True)
    projection_steps: int = eqx.field(default=500, static=True)
    projection: Literal["osqp", "pivoting"] = eqx.field(default="osqp", static=True)
    dense: Any = eqx.field(default=None, static=True)
    # A looser equilibrium leaves X and β both positive, which spoils the tangent set.
    loosest_gap: ClassVar[float] = 1e-7

    __repr__ = as_call

    def __check_init__(self) -> None:
        if self.projection not in _PROJECTIONS:
            raise InputError(
                f"projection is {self.projection!r}: choose from {', '.join(_PROJECTIONS)}"
            )
        if self.projection_tolerance is not None and not self.projection_tolerance > 0:
            raise InputError(
                f"projection_tolerance is {self.projection_tolerance:g}: it must be positive"
            )

    def check(self, problem: Problem) -> None:
        if reason := why_not_paper_formulation(problem):
            raise InputError(f"{reason}. Use the reduced formulation")
        if self.projection == "pivoting" and not self.resolved(problem).dense:
            raise InputError(
                f"projection by pivoting needs the dense projector, which is the default only up to "
                f"{_MOST_DENSE_VARIABLES} variables"
            )
        if self.dense is False and (problem.unknowns is not None or problem.constraints):
            raise InputError("with `unknowns` or `constraints`, the projector must be dense")

    def resolved(self, problem: Problem) -> "Paper":
        dense = _n_variables(problem) <= _MOST_DENSE_VARIABLES if self.dense is None else self.dense
        steps, tolerance = (10, 1e-6) if dense else (40, 1e-2)
        return with_defaults(self, dense=dense, inner_steps=steps, projection_tolerance=tolerance)

    def iterate_shapes(self, problem: Problem) -> Shapes:
        network, cells = problem.network, problem.prior.n_cells
        links, nodes = network.n_links, network.graph.n_nodes
        shapes: Shapes = {"X": (cells, links), "alpha": (cells, nodes), "beta": (cells, links)}
        return shapes | {"mu": (cells * (2 * links + nodes),), "r_tan": (_n_variables(problem),)}

    def n_constraints(self, model: Bilevel, at: Assigned) -> int:
        inputs = model.response.assignment(at.x)
        return inputs.demand.n_cells * (2 * inputs.network.n_links + inputs.network.graph.n_nodes)

    def restore(self, model: Bilevel, at: Assigned) -> Restored:
        z, constraint, unit = _restored(_node_arc(model), at.x, at.equilibrium)
        # An error of one spread throughout weighs as much as a step of one spread.
        weight = at.scaling.unit / (unit * len(unit) ** 0.5)
        return Restored(z, constraint, weight, at.scaling.unit)

    def tangent_set(
        self,
        model: Bilevel,
        at: Assigned,
        z: Restored,
        multipliers: Residual,
        radius: Scalar,
        memory: Any,
    ) -> TangentSet:
        release = self.release * xp.minimum(radius, 1)
        space = tangent_space(_node_arc(model), z.point, release, self.dense)
        if self.projection == "osqp":
            space = space._replace(projector=None)
        limits = Limits(self.inner_steps, self.projection_tolerance, self.projection_steps)
        problem = _node_arc(model, model.F)
        return ProjectedDescent(
            problem, z.point, multipliers, space, radius, at.scaling.unit, limits
        )

    def evaluate(self, model: Bilevel, trial: Trial, tried: Assigned) -> tuple[Scalar, Residual]:
        return model.F(trial.x, trial.y), _C(_node_arc(model), trial.point)

    def multipliers(self, model: Bilevel, at: Assigned, trial: Trial | None) -> Residual:
        return xp.zeros(self.n_constraints(model, at)) if trial is None else trial.data


_C = stage(kkt.C)


def _node_arc(model: Bilevel, F: Objective | None = None) -> NodeArc:
    return NodeArc(model.response, model.feasible, model.prior_trips, F)


@stage
def _restored(
    problem: NodeArc, x: Vector, solved: Equilibrium
) -> tuple[kkt.Point, Residual, Residual]:
    """z, C(z), and a typical size of each row of C."""
    at = problem.response.assignment(x)
    z = kkt.restored_point(problem, x, in_canonical_order(at.network, at.demand, solved))
    flow, cost = units(problem, z)
    scales = [(cost, z.X), (flow, z.alpha), (flow * cost, z.X)]
    unit = jnp.concatenate([jnp.broadcast_to(u, like.shape).ravel() for u, like in scales])
    return z, kkt.C(problem, z), unit


def why_not_paper_formulation(problem: Problem) -> str | None:
    cells, links = problem.prior.n_cells, problem.network.n_links
    if scenario_names(problem.network):
        return "the paper formulation does not take scenarios"
    if not is_user_equilibrium(problem.equilibrium):
        return "the paper formulation is that of Wardrop's equilibrium alone"
    if problem.network.layout is not None:
        return "the paper formulation takes neither classes nor turns"
    if problem.network.route_sums:
        return "the paper formulation takes neither passages nor interviews"
    if splits_ties(problem.equilibrium):
        return "the paper formulation takes no objective that reads flows which may tie, on links of constant cost"
    if cells * (links**2 + problem.network.graph.n_nodes**2) > _MAX_BLOCK_ENTRIES:
        return (
            f"the problem is too large for the paper formulation: {cells:,} pairs on "
            f"{links:,} links make {cells * links:,} flow variables, and pairs × (links² + "
            f"nodes²) may be at most {_MAX_BLOCK_ENTRIES:,}"
        )
    general = problem.unknowns is not None or problem.constraints
    if general and (size := _n_variables(problem)) > _MOST_DENSE_VARIABLES:
        return (
            f"the paper formulation takes `unknowns` and `constraints` only up to "
            f"{_MOST_DENSE_VARIABLES} variables, and this problem has {size:,}"
        )
    return None


def _n_variables(problem: Problem) -> int:
    per_cell = 2 * problem.network.n_links + problem.network.graph.n_nodes
    return len(problem.lower) + problem.prior.n_cells * per_cell
