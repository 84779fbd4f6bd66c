"""Adjust an origin-destination matrix to traffic counts, by Inexact Restoration in JAX.

Names load on first use, so that importing the package, and `irmjax --help`, do not start JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_MODULES = {
    "errors": ["InputError"],
    "status": ["Status"],
    "network.costs": ["Affine", "BPR"],
    "network.network": ["Network"],
    "network.demand": ["Demand"],
    "equilibrium.solver": ["Equilibrium"],
    "equilibrium.assign": ["assign", "beckmann"],
    "problem.traffic": ["Traffic"],
    "problem.observations": ["Observations"],
    "problem.measurements": [
        "attractions",
        "journey_times",
        "link_counts",
        "link_times",
        "productions",
        "screenlines",
        "trip_lengths",
    ],
    "problem.terms": ["Term", "as_term"],
    "problem.misfits": ["LeastSquares", "Poisson", "Robust"],
    "problem.priors": ["CorrelatedPrior", "Entropy", "GaussianPrior"],
    "problem.problem": ["Problem", "paper_objective"],
    "problem.method": ["Adjustment"],
    "irm.loop": ["IRM"],
    "irm.reduced": ["Reduced"],
    "irm.paper": ["Paper"],
    "baselines.spiess": ["Spiess"],
    "baselines.gradient": ["Optax", "adam", "lbfgs"],
    "run.adjust": ["MultiStart", "adjust", "adjust_many", "random_starts"],
    "network.skim": ["distance_skim"],
    "analysis.gradcheck": ["check_gradient"],
    "analysis.problem_checks": ["check_problem"],
    "analysis.uncertainty": ["Uncertainty"],
    "analysis.diagnosis": ["diagnose"],
    "analysis.acceptance": ["Criteria", "assess"],
    "io.api": [
        "demand_frame",
        "flow_frame",
        "read_counts",
        "read_demand",
        "read_network",
        "read_observations",
        "write_demand",
    ],
    "report.page": ["write_report"],
    "synthetic": ["city", "make_case", "paper_example"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'irmjax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"irmjax.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return __all__
