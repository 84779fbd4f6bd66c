"""Float64 conversion and small helpers for arrays and pytrees."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Tree = TypeVar("Tree")
Scalar = Float[Array, ""]


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            'irmjax needs float64: call jax.config.update("jax_enable_x64", True) first.'
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def floats(values: Any) -> Float[Array, "..."]:
    """A float64 JAX array from numbers, lists, NumPy or pandas data, or tracers."""
    require_x64()
    if is_traced(values):
        return jnp.asarray(values, dtype=jnp.float64)
    return jax.device_put(np.asarray(values, dtype=np.float64))


def indices(values: Any) -> Array:
    if is_traced(values):
        return jnp.asarray(values, dtype=jnp.int32)
    return jax.device_put(np.asarray(values, dtype=np.int32))


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom where bottom is positive, else zero."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` on the array leaves of a pytree."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
