"""The report's plots, as Matplotlib figures."""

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
    "spread_over_starts",
    "taylor_remainders",
    "uncertainty",
]
