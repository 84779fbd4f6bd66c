"""Dial's logit loading on bushes: acyclic graphs, one for each origin, that are swept together.

A vertex is a node where routes start, end or meet. An arc leads from one vertex to the next along a
segment of road, which holds its cost. A sweep takes the arcs in steps, and the arcs of one step do
not depend on each other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from irmjax.equilibrium.routes import native_dial as native
from irmjax.equilibrium.routes.incidence import add_at, lower_at
from irmjax.network.matrix import Cells
from irmjax.numerics.arrays import Scalar, frozen
from irmjax.numerics.chunks import batch_max, take
from irmjax.numerics.columns import in_columns
from irmjax.numerics.native import on_cpu

Vertices = Float[Array, " vertices"]
Segments = Float[Array, " segments"]
Arcs = Float[Array, "steps width"]


class Choices(NamedTuple):
    """Per arc, its share of the trips into its head; per vertex, the trips through it.

    `expected` is each cell's expected least cost, also known as its logsum.
    """

    share: Arcs
    passing: Vertices
    expected: Cells


class Bushes(eqx.Module):
    """Padding arcs join the last vertex to itself, on the last segment.

    If `n_steps` is given, the later steps hold padding alone.
    """

    tail: Int[Array, "steps width"]
    head: Int[Array, "steps width"]
    segment: Int[Array, "steps width"]
    roots: Int[Array, " origins"]
    ends: Int[Array, " cells"]
    n_vertices: int = eqx.field(static=True)
    n_segments: int = eqx.field(static=True)
    n_steps: Int[Array, ""] | None = None

    def choose(self, along: Segments, scale: Scalar | float, trips: Cells) -> Choices:
        """Routes in proportion to exp(-scale · cost)."""
        cost = take(along, self.segment)
        # Measuring from the least cost prevents underflow. It cancels in the shares, so it is frozen.
        least = in_columns(Bushes._least_costs)(self, frozen(cost))
        detour = take(least, self.tail) + cost - take(least, self.head)
        weight = jnp.where(self.segment < self.n_segments - 1, jnp.exp(-scale * detour), 0)
        zeros = jnp.zeros(self.n_vertices)
        routes = self._carried(weight, zeros.at[self.roots].set(1).at[-1].set(1))
        share = weight * take(routes, self.tail) / take(routes, self.head)
        passing = self._carried(share, add_at(zeros, self.ends, trips), back=True)
        expected = take(least, self.ends) - jnp.log(take(routes, self.ends)) / scale
        return Choices(share, passing, expected)

    def flows(self, choices: Choices, factor: Arcs | float = 1.0) -> Segments:
        on_arcs = factor * choices.share * take(choices.passing, self.head)
        return add_at(jnp.zeros(self.n_segments), self.segment, on_arcs)

    def mean(self, choices: Choices, values: Segments) -> Cells:
        """Over each cell's routes, of the sum of `values` along them."""
        return take(self._mean_so_far(choices, values), self.ends)

    def onward(self, choices: Choices, values: Segments) -> Segments:
        """Flows, if on each segment a trip counts as the sum of `values` on those before it."""
        return self.flows(choices, take(self._mean_so_far(choices, values), self.tail))

    def _mean_so_far(self, choices: Choices, values: Segments) -> Vertices:
        on_arcs = choices.share * take(values, self.segment)
        return self._carried(choices.share, add_at(jnp.zeros(self.n_vertices), self.head, on_arcs))

    def respond(
        self,
        choices: Choices,
        scale: Array | float,
        trips: Array | None,
        cost: Array,
        flow: Array | None = None,
    ) -> tuple[Array, Array]:
        """Changes of (trips, segment costs) → of (expected costs, flows), added to any `flow`.

        It is its own transpose, and faster than automatic differentiation. Every argument may
        have further axes, as `in_columns` adds them.
        """
        given = (x.shape[1:] for x in (choices.passing, cost, trips) if x is not None)
        columns = jnp.broadcast_shapes(choices.share.shape[2:], jnp.shape(scale), *given)
        nothing = jnp.zeros((self.n_vertices, *columns))
        arriving = nothing if trips is None else add_at(nothing, self.ends, trips)
        flow = jnp.zeros((len(cost), *columns)) if flow is None else flow
        is_native = not columns and self.tail.shape[1] % native.TOGETHER == 0
        respond = on_cpu(native.response)(Bushes._response) if is_native else Bushes._response
        dearer, flow = respond(self, choices, scale, arriving, cost, flow)
        return take(dearer, self.ends), flow

    def _response(
        self, choices: Choices, scale: Array | float, arriving: Array, cost: Array, flow: Array
    ) -> tuple[Array, Array]:
        """Of each vertex's expected cost, and of the flows."""

        def average(dearer: Array, tail: Array, head: Array, segment: Array, share: Array) -> Array:
            return add_at(dearer, head, share * (take(dearer, tail) + take(cost, segment)))

        dearer = self._sweep(average, jnp.zeros_like(arriving), self.segment, choices.share)

        def reload(sums: tuple, tail: Array, head: Array, segment: Array, share: Array) -> tuple:
            passing, flow = sums
            excess = take(dearer, tail) + take(cost, segment) - take(dearer, head)
            deterred = scale * take(choices.passing, head) * excess
            change = share * (take(passing, head) - deterred)
            return add_at(passing, tail, change), add_at(flow, segment, change)

        start = arriving, flow
        return dearer, self._sweep(reload, start, self.segment, choices.share, back=True)[1]

    def _sweep(self, visit: Callable[..., Any], carry: Any, *arcs: Arcs, back: bool = False) -> Any:
        """`carry = visit(carry, tail, head, *values)` for each step, away from the origins or back."""
        steps = self.tail, self.head, *arcs
        if self.n_steps is None:
            return jax.lax.scan(lambda c, x: (visit(c, *x), None), carry, steps, reverse=back)[0]
        used = batch_max(self.n_steps)

        def advance(k: Array, carry: Any) -> Any:
            return visit(carry, *(take(x, used - 1 - k if back else k) for x in steps))

        return jax.lax.fori_loop(jnp.int32(0), used, advance, carry)

    def _least_costs(self, cost: Arcs) -> Vertices:
        def relax(least: Vertices, tail: Array, head: Array, cost: Array) -> Vertices:
            return lower_at(least, head, take(least, tail) + cost)

        unknown = jnp.full((self.n_vertices, *cost.shape[2:]), jnp.inf)
        return self._sweep(relax, unknown.at[self.roots].set(0).at[-1].set(0), cost)

    def _carried(self, weight: Arcs, source: Vertices, back: bool = False) -> Vertices:
        """x = source + Wx, where W carries each arc's weight from tail to head, or `back`."""

        def carry(x: Vertices, tail: Array, head: Array, weight: Array, back: bool) -> Vertices:
            start, end = (head, tail) if back else (tail, head)
            return add_at(x, end, weight * take(x, start))

        def solve(bushes: Bushes, weight: Arcs, b: Vertices, back: bool) -> Vertices:
            b = jnp.broadcast_to(b, jnp.broadcast_shapes(b.shape, weight.shape[2:]))
            return bushes._sweep(partial(carry, back=back), b, weight, back=back)

        def solver(back: bool) -> Callable[[Any, Vertices], Vertices]:
            return lambda _, b: in_columns(partial(solve, back=back))(self, weight, b)

        def matrix(x: Vertices) -> Vertices:
            start, end = (self.head, self.tail) if back else (self.tail, self.head)
            return add_at(x, end, -weight * take(x, start))

        # As a linear solve, a sweep has derivatives of any order without storing its steps.
        return jax.lax.custom_linear_solve(matrix, source, solver(back), solver(not back))
