"""Derivative rules that hold at every order, and within every transformation.

Inside `scan`, JAX replaces a `custom_jvp` function by its body after one reverse pass, and a second
derivative then ignores the rule. It never does that to a primitive, so these rules belong to two.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from irmjax.numerics.arrays import Tree, frozen

LinearMap = Callable[[Array], Array]
# A function, and then its first arguments, which hold no arrays. As a tuple it can be compared.
Rule = tuple[Any, ...]
# For each input its change, or None if it has none.
Changes = Sequence[Array | None]


def known(values: Sequence[Array], inputs: Sequence[Array], rule: Rule) -> list[Array]:
    """`values`, as a function of `inputs`. Called with (values, inputs, changes), `rule` gives their changes."""
    return _known.bind(*frozen(list(values)), *inputs, n_values=len(values), rule=rule)


def root(
    mismatch: Callable[[Array], Array], found: Array, invert: Callable[[LinearMap, Array], Array]
) -> Array:
    """`found`, where `mismatch` is zero, as a function of whatever `mismatch` closes over.

    `invert(derivative, target)` solves a system with the derivative of `mismatch`.
    """
    residual = jax.make_jaxpr(mismatch)(found)
    inverse = jax.make_jaxpr(lambda x, b: invert(jax.linearize(mismatch, x)[1], b))(found, found)
    rule = _change_of_root, residual.jaxpr, inverse.jaxpr
    return known([found], [*residual.consts, *inverse.consts], rule)[0]


def no_derivative(tree: Tree, error: type[Exception], message: str) -> Tree:
    """The same values. Differentiating them raises this error."""

    def guard(leaf: Any) -> Any:
        is_live = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return _refused.bind(leaf, error=error, message=message) if is_live else leaf

    return jax.tree.map(guard, tree)


def _change_of_root(
    residual: Any, inverse: Any, values: list, inputs: list, changes: Changes
) -> list[Array]:
    n = len(residual.constvars)
    moving = [k for k in range(n) if changes[k] is not None]

    def mismatch(moved: list[Array]) -> Array:
        given = dict(enumerate(inputs[:n])) | dict(zip(moving, moved, strict=True))
        return jax.core.eval_jaxpr(residual, list(given.values()), *values)[0]

    if not moving:
        return [jnp.zeros_like(values[0])]
    _, change = jax.jvp(mismatch, ([inputs[k] for k in moving],), ([changes[k] for k in moving],))
    return jax.core.eval_jaxpr(inverse, inputs[n:], *values, -change)


def _known_jvp(primals: list, tangents: list, *, n_values: int, rule: Rule) -> tuple[list, list]:
    # The rule reads values that have this same derivative, which makes the higher ones right.
    values = _known.bind(*primals, n_values=n_values, rule=rule)
    changes = [
        None if type(x) is ad.Zero or jax.typeof(x).dtype == jax.dtypes.float0 else x
        for x in tangents[n_values:]
    ]
    return values, list(rule[0](*rule[1:], values, list(primals[n_values:]), changes))


def _known_batch(arguments: list, axes: list, *, n_values: int, rule: Rule) -> tuple[list, list]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    values = [
        batching.bdim_at_front(x, axis, size)
        for x, axis in zip(arguments[:n_values], axes[:n_values], strict=True)
    ]
    mapped = _mapped, rule, tuple(axes[n_values:])
    found = _known.bind(*values, *arguments[n_values:], n_values=n_values, rule=mapped)
    return found, [0] * n_values


def _mapped(rule: Rule, axes: tuple, values: list, inputs: list, changes: Changes) -> list[Array]:
    of_changes = [None if x is None else axis for x, axis in zip(changes, axes, strict=True)]
    each = jax.vmap(lambda *own: rule[0](*rule[1:], *own), (0, list(axes), of_changes))
    return each(values, inputs, changes)


def _refuse(*_: Any, error: type[Exception], message: str) -> Any:
    raise error(message)


_known = Primitive("irmjax_known")
_known.multiple_results = True
_known.def_impl(lambda *arguments, n_values, rule: arguments[:n_values])
_known.def_abstract_eval(lambda *arguments, n_values, rule: arguments[:n_values])
mlir.register_lowering(_known, lambda _, *arguments, n_values, rule: arguments[:n_values])
ad.primitive_jvps[_known] = _known_jvp
batching.primitive_batchers[_known] = _known_batch

_refused = Primitive("irmjax_no_derivative")
_refused.def_impl(lambda x, **_: x)
_refused.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(_refused, lambda _, x, **__: [x])
ad.primitive_jvps[_refused] = _refuse
batching.defvectorized(_refused)
