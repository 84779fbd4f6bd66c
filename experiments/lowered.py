"""What one step of a batch asks of a GPU, counted in the program as it is lowered for CUDA."""

from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import equinox as eqx
import jax

import irmjax
from irmjax.problem.method import Method

# Elementwise operations fuse into their neighbours. Each of these needs a kernel of its own.
_KERNELS = "scatter", "reduce", "dot_general", "cum", "argm", "sort", "cholesky", "triangular"


def counted(problem: irmjax.Problem, method: Method, lanes: int = 8) -> Counter[str]:
    """Loops and kernels as they stand in the program, however often each runs. Needs no GPU."""
    starts = irmjax.random_starts(problem, lanes)

    def step(states: Any) -> Any:
        return jax.vmap(lambda state: method.step(problem, state))(states)

    jax.clear_caches()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        states = eqx.filter_eval_shape(jax.vmap(lambda x: method.init(problem, x)), starts)
        traced = jax.jit(step).trace(states)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    jax.clear_caches()
    found = Counter(_kinds(traced.jaxpr.jaxpr))
    found["host calls"] = text.count("callback") + text.count("lapack")
    return found


def _kinds(jaxpr: Any) -> Iterator[str]:
    for operation in jaxpr.eqns:
        name, inner = operation.primitive.name, list(operation.params.values())
        if platforms := operation.params.get("branches_platforms"):
            inner = [operation.params["branches"][platforms.index(None)]]
        elif name == "custom_linear_solve":
            inner = [operation.params["jaxprs"].solve]
        if name in ("while", "scan"):
            yield "data-dependent loops" if name == "while" else "fixed loops"
        elif name.startswith(_KERNELS):
            yield "kernels"
        for part in jax.tree.leaves(inner):
            if hasattr(part := getattr(part, "jaxpr", part), "eqns"):
                yield from _kinds(part)
