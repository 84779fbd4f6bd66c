"""The report's plots, the path of the iterates and comparisons of methods, as Matplotlib figures."""

from irmjax.report.comparison import performance_profile, progress
from irmjax.report.path import path
from irmjax.report.plots import (
    convergence,
    fit,
    matrix_change,
    network_map,
    spread_over_starts,
    taylor_remainders,
    uncertainty,
)

__all__ = [
    "convergence",
    "fit",
    "matrix_change",
    "network_map",
    "path",
    "performance_profile",
    "progress",
    "spread_over_starts",
    "taylor_remainders",
    "uncertainty",
]
