"""The response of Dial's loading."""

from typing import Any

import jax.numpy as jnp
from jax.lax import optimization_barrier
from jaxtyping import Array

from irmjax.numerics.native import add, at, kernel, run

# This many arcs of a step are worked out before any is added, or XLA would copy the sums each time.
TOGETHER = 4


def response(
    bushes: Any, choices: Any, scale: Array, arriving: Array, cost: Array, flow: Array
) -> tuple[Array, Array]:
    n_steps, width = bushes.tail.shape
    count = jnp.int32(n_steps if bushes.n_steps is None else bushes.n_steps) * (width // TOGETHER)
    columns = [x.ravel() for x in (bushes.tail, bushes.head, bushes.segment, choices.share)]

    def arcs(i: Array) -> list[tuple]:
        return list(zip(*(run(x, i * TOGETHER, TOGETHER) for x in columns), strict=True))

    def settled(values: list[Array]) -> Array:
        return optimization_barrier(jnp.stack(values))

    def average(i: Array, dearer: Array) -> Array:
        group, found = arcs(i), []
        for tail, _, segment, share in group:
            found.append(share * (at(dearer, tail) + at(cost, segment)))
        for (_, head, _, _), value in zip(group, settled(found), strict=True):
            dearer = add(dearer, head, value)
        return dearer

    dearer = kernel(count, average, jnp.zeros_like(arriving))

    def reload(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        (passing, flow), group, found = sums, arcs(count - 1 - i), []
        for tail, head, segment, share in group:
            excess = at(dearer, tail) + at(cost, segment) - at(dearer, head)
            found.append(share * (at(passing, head) - scale * at(choices.passing, head) * excess))
        for (tail, _, segment, _), change in zip(group, settled(found), strict=True):
            passing, flow = add(passing, tail, change), add(flow, segment, change)
        return passing, flow

    return dearer, kernel(count, reload, (arriving, flow))[1]
