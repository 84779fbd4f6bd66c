"""`Interior`: its settings, and the problems that it takes."""

from typing import ClassVar

import equinox as eqx

from irmjax.equilibrium.wardrop.wardrop import Wardrop
from irmjax.errors import InputError, require_count
from irmjax.network.joined import scenario_names
from irmjax.numerics.arrays import Scalar, floats, is_traced
from irmjax.numerics.display import as_call
from irmjax.problem.problem import Problem
from irmjax.problem.ties import splits_ties
from irmjax.staging.host import HostModule

# The linear algebra is dense in the links, and holds a few arrays of cells by links.
_MOST_LINKS, _MOST_CELLS_BY_LINKS = 2000, 10_000_000


class Interior(HostModule):
    """The formulation for many starts or draws on networks of up to about 1,000 links.

    Every iteration does the same work. The objective must be smooth.

    Args:
        relaxation: the first value of each route's share times its excess cost, as a share of the
            mean trip's cost. With a larger one, more starts end at the same point.
        relaxation_factor: each iteration multiplies the relaxation by this,
        relaxation_tolerance: until its effect on F is less than this share of F's height,
        least_relaxation: or it has reached this value. Much below the default, rounding spoils
            the Newton steps.
        samples: the number of equilibria near the prior whose routes make up the first pool.
        cg_steps: those of step 4. One solves it if F is a sum over unknowns and links.
    """

    relaxation: Scalar = eqx.field(default=5e-3, converter=floats)
    relaxation_factor: Scalar = eqx.field(default=0.7, converter=floats)
    relaxation_tolerance: Scalar = eqx.field(default=3e-3, converter=floats)
    least_relaxation: Scalar = eqx.field(default=1e-8, converter=floats)
    samples: int = eqx.field(default=32, static=True)
    cg_steps: int = eqx.field(default=3, static=True)
    ignores: ClassVar[tuple[str, ...]] = tuple(
        "tau1 tau2 final_patience search_after exact_search bundle_size".split()
    )

    __repr__ = as_call

    def __check_init__(self) -> None:
        require_count("samples", self.samples, 1)
        require_count("cg_steps", self.cg_steps, 1)
        if is_traced(self):
            return
        for name in "relaxation", "relaxation_factor", "relaxation_tolerance", "least_relaxation":
            if not 0 < (value := float(getattr(self, name))) < 1:
                raise InputError(f"{name} is {value:g}: it must lie between 0 and 1")

    def check(self, problem: Problem) -> None:
        network, n_cells = problem.network, problem.prior.n_cells
        level, n_links = problem.equilibrium, network.n_links
        too_large = n_links > _MOST_LINKS or n_cells * n_links > _MOST_CELLS_BY_LINKS
        reads_ties = splits_ties(level)
        refused = {
            "scenarios": bool(scenario_names(network)),
            "vehicle classes": bool(network.class_names),
            "turns": network.layout is not None,
            "an objective that reads flows which may tie, on links of constant cost": reads_ties,
            "passages or interviews": bool(network.route_sums),
            "constraints": bool(problem.constraints or problem.traffic_constraints),
            f"the equilibrium {type(level).__name__}": type(level) is not Wardrop,
            f"{n_links:,} links and {n_cells:,} cells: its limits are {_MOST_LINKS:,} links, "
            f"and {_MOST_CELLS_BY_LINKS:,} for links times cells": too_large,
        }
        if reason := next((name for name, holds in refused.items() if holds), None):
            raise InputError(
                f"the interior formulation does not take {reason}. Use the reduced formulation"
            )
