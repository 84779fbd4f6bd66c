"""Loops that XLA compiles whole, into one function of machine code.

As a rule XLA launches every operation of a loop's body apart. A call with `_ONE_KERNEL` is
compiled as C would be, but may hold no scatter, sort, long sum or matrix product.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from irmjax.staging.device import on_accelerator

Carry = TypeVar("Carry")
Function = TypeVar("Function", bound=Callable[..., Any])

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
# An XLA that ignored those marks would run these loops very slowly, so later releases of JAX
# get the array versions.
_NEWEST_CHECKED = 0, 12


def available() -> bool:
    return not on_accelerator() and jax.__version_info__[:2] <= _NEWEST_CHECKED


def on_cpu(loop: Callable[..., Any]) -> Callable[[Function], Function]:
    """Run `loop` in place of the decorated function, for a lone problem on a CPU."""

    def decorate(twin: Function) -> Any:
        @functools.wraps(twin)
        def either(*arguments: Any) -> Any:
            arrays, rest = eqx.partition(arguments, eqx.is_array)
            if not available() or any(x.size == 0 for x in jax.tree.leaves(arrays)):
                return twin(*arguments)

            @jax.custom_batching.custom_vmap
            def alone(arrays: Any) -> Any:
                return loop(*eqx.combine(arrays, rest))

            @alone.def_vmap
            def batch(size: int, batched: list, arrays: Any) -> tuple[Any, Any]:
                axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
                found = jax.vmap(lambda x: twin(*eqx.combine(x, rest)), axes)(arrays)
                return found, jax.tree.map(lambda _: True, found)

            return alone(arrays)

        return either

    return decorate


def kernel(count: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`repeat`, as one kernel.

    XLA aborts on such a call if it has simplified an argument away. So whatever the loop reads is
    passed through the call, between barriers.
    """
    loop = jax.make_jaxpr(lambda carry: repeat(count, body, carry))(carry)
    start, structure = jax.tree.flatten(carry)

    @jax.jit
    def native_loop(read: list[Array], start: list[Array]) -> tuple[list[Array], list[Array]]:
        return jax.core.eval_jaxpr(loop.jaxpr, read, *start), jax.lax.optimization_barrier(read)

    outputs = native_loop(*jax.lax.optimization_barrier((loop.consts, start)))
    outputs = jax.lax.optimization_barrier(set_xla_metadata(outputs, **_ONE_KERNEL))
    return jax.tree.unflatten(structure, outputs[0])


def repeat(count: Array, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """`carry = body(i, carry)` for each i below `count`."""
    return jax.lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), body, carry)


def at(array: Array, index: Array) -> Array:
    """`array[index]`. An index that is out of range reads the last entry."""
    return jax.lax.dynamic_index_in_dim(array, _unsigned(index), keepdims=False)


def run(array: Array, start: Array, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, _unsigned(start), size)


def put(array: Array, index: Array, value: Array) -> Array:
    """Write one entry or a run of them. An index that is out of range writes the last."""
    return jax.lax.dynamic_update_index_in_dim(
        array, value.astype(array.dtype), _unsigned(index), 0
    )


def add(array: Array, index: Array, value: Array) -> Array:
    return put(array, index, at(array, index) + value)


def probed(table: Array, bucket: Array, is_other: Callable[[Array], Array]) -> tuple[Array, Array]:
    """From this bucket on, the first that holds zero or the entry sought; and what it holds."""

    def following(probe: tuple[Array, Array]) -> tuple[Array, Array]:
        bucket = (probe[0] + 1) & (len(table) - 1)
        return bucket, at(table, bucket)

    start = bucket, at(table, bucket)
    return jax.lax.while_loop(lambda probe: (probe[1] > 0) & is_other(probe[1]), following, start)


def total(values: list[Array]) -> Array:
    """In pairs, which the processor can overlap."""
    half = len(values) // 2
    return values[0] if half == 0 else total(values[:half]) + total(values[half:])


def _unsigned(index: Array) -> Array:
    """It then needs only one test of its range."""
    return jax.lax.convert_element_type(index, jnp.uint32)
