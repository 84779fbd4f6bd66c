"""Gauss-Legendre quadrature."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array


def integral(function: Callable[[Array], Array], start: Array, end: Array, nodes: int) -> Array:
    """Entry by entry, of a function whose entries each depend on their own argument alone."""
    places, weights = np.polynomial.legendre.leggauss(nodes)
    values = jax.vmap(function)(start + (end - start) * (places[:, None] + 1) / 2)
    return (end - start) / 2 * (weights @ values)
