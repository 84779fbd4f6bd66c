"""What an adjustment may change: any pytree, its bounds, and how it sets demand and link costs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from irmjax.equilibrium.lower_level import LowerLevel
from irmjax.errors import InputError
from irmjax.network.demand import Demand
from irmjax.network.network import Network
from irmjax.numerics.arrays import floats, indices, is_traced, replaced
from irmjax.numerics.cg import Vector
from irmjax.numerics.order import Order
from irmjax.staging.host import xp

Apply = Callable[[Any, Network, Demand], tuple[Network, Demand]]
SetLevel = Callable[[Any, LowerLevel], LowerLevel]

RELATIVE_SPREAD = 0.3


class Unknowns(eqx.Module):
    """Unknowns of your own. Pass `Problem` a dict of several to apply them in turn.

    Args:
        start: a pytree of numbers or arrays, with the prior values. A list of numbers is one array.
        apply: a JAX function `(values, network, demand) -> (network, demand)`, as a rule by
            `network.with_cost` and `demand.with_trips`.
        equilibrium: a JAX function `(values, level) -> level`, which sets parameters of the lower
            level, as by `with_scale`. Give this, `apply` or both.
        lower, upper: one number, or a pytree like `start` with a number or an array for each leaf.
        spread: likewise, a plausible change. Steps and `UnknownsPrior` are measured in it. The
            default is 30% of each start, or 1 where that is zero.
    """

    start: PyTree
    lower: PyTree
    upper: PyTree
    spread: PyTree
    apply: Apply
    order: Order
    equilibrium: SetLevel | None
    # The places of those that may set the lower level.
    of_level: Int[Array, " some"] | None

    def __init__(
        self,
        start: Any,
        apply: Apply | None = None,
        *,
        equilibrium: SetLevel | None = None,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        spread: Any = None,
    ) -> None:
        if apply is None and equilibrium is None:
            raise InputError(
                "unknowns need a function to `apply` them, or to set the `equilibrium`"
            )
        self.start, self.apply, self.equilibrium = arrays(start), apply or _unchanged, equilibrium
        if not (size := sum(leaf.size for leaf in jax.tree.leaves(self.start))):
            raise InputError("the unknowns' start holds no number")
        self.of_level = None if equilibrium is None else indices(np.arange(size))
        if spread is None:
            spread = jax.tree.map(
                lambda x: jnp.where(x != 0, RELATIVE_SPREAD * jnp.abs(x), 1), self.start
            )
        self.lower, self.upper = self._like(lower, "lower"), self._like(upper, "upper")
        self.spread, self.order = self._like(spread, "spread"), Order.of(np.arange(size))
        self._refuse(lambda x: ~np.isfinite(x), self.start, "its start is not finite")
        self._refuse(lambda x: ~(x > 0) | np.isinf(x), self.spread, "its spread is not positive")
        crossed = jax.tree.map(_crossed, self.lower, self.upper)
        self._refuse(lambda x: x, crossed, "its bounds leave no value")

    def values(self, vector: Vector) -> PyTree:
        """The pytree whose leaves, laid end to end, are `vector`."""
        return unflattened(self.start, vector)

    def vector(self, given: Any) -> Vector:
        """The inverse of `values`. A vector is returned as it is."""
        given, size = arrays(given), self.order.rank.shape
        if not eqx.is_array(given) or (eqx.is_array(self.start) and given.shape != size):
            return flat(self._like(given, "the start"))
        if given.shape != size:
            raise InputError(f"the start has shape {given.shape}, but there are {size[0]} unknowns")
        return given

    def _like(self, given: Any, name: str) -> PyTree:
        given = arrays(given)
        if eqx.is_array(given):
            given = jax.tree.map(lambda _: given, self.start)
        try:
            return jax.tree.map(lambda x, y: jnp.broadcast_to(y, x.shape), self.start, given)
        except (TypeError, ValueError):
            shapes = partial(jax.tree.map, lambda x: list(x.shape))
            raise InputError(
                f"{name} has the shapes {shapes(given)}, but the unknowns have {shapes(self.start)}"
            ) from None

    def _refuse(self, is_faulty: Callable[[np.ndarray], Any], tree: PyTree, cause: str) -> None:
        for path, leaf in [] if is_traced(tree) else jax.tree.leaves_with_path(tree):
            if (at := np.flatnonzero(is_faulty(np.asarray(leaf)))).size:
                entry = f"[{at[0]}]" if leaf.ndim else ""
                raise InputError(f"unknowns{jax.tree_util.keystr(path)}{entry}: {cause}")


@jax.jit
def _crossed(lower: Array, upper: Array) -> Array:
    return ~(lower <= upper) | (lower == np.inf)


def _unchanged(values: Any, network: Network, demand: Demand) -> tuple[Network, Demand]:
    return network, demand


class _LevelsInTurn(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[SetLevel, ...]

    def __call__(self, values: Any, level: LowerLevel) -> LowerLevel:
        for name, change in zip(self.names, self.parts, strict=True):
            level = change(values[name], level)
        return level


class _InTurn(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[Apply, ...]

    def __call__(self, values: Any, network: Network, demand: Demand) -> tuple[Network, Demand]:
        for name, apply in zip(self.names, self.parts, strict=True):
            network, demand = applied(apply, values[name], network, demand)
        return network, demand


def as_unknowns(given: Any) -> Unknowns:
    """One `Unknowns`, or a dict of them joined into one whose values are a dict."""
    if isinstance(given, Unknowns):
        return given
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"unknowns must be Unknowns or a dict of them, not {given!r:.60}")
    parts = {name: as_unknowns(part) for name, part in given.items()}

    def each(field: str) -> dict[str, Any]:
        return {name: getattr(part, field) for name, part in parts.items()}

    apply = _InTurn(tuple(parts), tuple(each("apply").values()))
    joined = Unknowns(
        each("start"), apply, lower=each("lower"), upper=each("upper"), spread=each("spread")
    )
    orders = [parts[name].order for name in sorted(parts)]  # as JAX flattens a dict
    offsets = np.cumsum([0, *(len(order.rank) for order in orders[:-1])])
    shifted = [
        jax.tree.map(partial(jnp.add, indices(at)), o)
        for o, at in zip(orders, offsets, strict=True)
    ]
    order = jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *shifted)
    if not (setters := {name: x for name, x in each("equilibrium").items() if x is not None}):
        return replaced(joined, order=order)
    first = dict(zip(sorted(parts), offsets.tolist(), strict=True))
    places = jnp.concatenate([first[name] + each("of_level")[name] for name in setters])
    in_turn = _LevelsInTurn(tuple(setters), tuple(setters.values()))
    return replaced(joined, order=order, equilibrium=in_turn, of_level=places)


def applied(apply: Apply, values: Any, network: Network, demand: Demand) -> tuple[Network, Demand]:
    found = apply(values, network, demand)
    kinds = [type(part) for part in found] if isinstance(found, tuple) else type(found)
    if kinds != [type(network), type(demand)]:
        raise InputError(f"the unknowns' function must return (network, demand), not {kinds}")
    return found


def arrays(tree: Any) -> PyTree:
    """The pytree with float64 leaves, where a list of numbers is one array."""

    def is_listed(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(x) or is_listed(x) for x in node)

    try:
        return jax.tree.map(floats, tree, is_leaf=is_listed)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"unknowns must be numbers and arrays alone; split off the rest, as with "
            f"equinox.partition ({error})"
        ) from error


def flat(tree: PyTree) -> Vector:
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)] or [xp.zeros(0)])


def unflattened(like: PyTree, vector: Any) -> PyTree:
    """The inverse of `flat`. Leading axes of `vector` lead every leaf."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [
        vector[..., end - leaf.size : end].reshape(vector.shape[:-1] + leaf.shape)
        for leaf, end in zip(leaves, ends.tolist(), strict=True)
    ]
    return jax.tree.unflatten(structure, parts)
