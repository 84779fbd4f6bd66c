"""The paper's symbols, as pure JAX functions. `dense` gives the matrix of any linear one."""

from irmjax.irm.kkt import C, C_prime, F, Point, dense, lagrangian, merit, restored_point
from irmjax.network.operators import Gamma, M, M_transpose, R, T

__all__ = [
    "C",
    "C_prime",
    "F",
    "Gamma",
    "M",
    "M_transpose",
    "Point",
    "R",
    "T",
    "dense",
    "lagrangian",
    "merit",
    "restored_point",
]
