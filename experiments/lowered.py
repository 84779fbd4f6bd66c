"""What a batch asks of a GPU, counted in the program as it is lowered for CUDA.

Call these on a GPU, or with IRMJAX_EMULATE_GPU set.
"""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

import irmjax
from irmjax.equilibrium.routes.shortest import shortest_trees
from irmjax.problem.method import Method, started
from irmjax.run.batch import Batch
from irmjax.run.lanes import run_steps

# Elementwise operations fuse into their neighbours. Each of these needs a kernel of its own.
_KERNELS = "scatter", "reduce", "dot_general", "cum", "argm", "sort"
_LIBRARY_KERNELS = "cholesky", "triangular", "lu", "eigh"


def search_steps(network: irmjax.Network, demand: irmjax.Demand) -> int:
    """The steps, one after another, of one search for shortest paths from all origins."""

    def steps(jaxpr: Any) -> int:
        total = 0
        for operation in jaxpr.eqns:
            within = sum(map(steps, _inner_programs(operation)))
            is_scan = operation.primitive.name == "scan"
            total += operation.params["length"] * max(within, 1) if is_scan else within
        return total

    graph, pairs = network.canonical_graph, demand.canonical_pairs
    search = jax.make_jaxpr(lambda cost: shortest_trees(graph, pairs, cost, np.inf))
    return steps(search(np.ones(network.n_links)).jaxpr)


def counted(problem: irmjax.Problem, method: Method, lanes: int = 8) -> Counter[str]:
    """The loops and kernels of one step as they stand in the program, however often each runs."""
    method, model = _prepared(problem, method)
    begin = jax.vmap(lambda start: started(method, model, start, None))
    states = eqx.filter_eval_shape(begin, irmjax.random_starts(problem, lanes))
    traced = jax.jit(jax.vmap(lambda state: method.advance(model, state))).trace(states)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    found = Counter(_kinds(traced.jaxpr.jaxpr))
    found["host calls"] = text.count("callback") + text.count("lapack")
    return found


def launched(problem: irmjax.Problem, method: Method, lanes: int) -> tuple[int, int, int]:
    """Of a whole batch in lockstep: the kernels, the turns of data-dependent loops, and the waits.

    A GPU waits for the host at each test of such a loop, the last one too, and at each branch.
    Building a pool of routes is not counted.
    """
    method, model = _prepared(problem, method)

    def solve(start: Any) -> Any:
        state = run_steps(method, model, started(method, model, start, None))
        return method.finish(model, state).result.objective

    starts = irmjax.random_starts(problem, lanes)
    program = jax.make_jaxpr(jax.vmap(solve))(starts)
    return tuple(jax.jit(lambda starts: _tallied(program, [starts])[1])(starts).tolist())


def _prepared(problem: irmjax.Problem, method: Method) -> tuple[Method, Any]:
    batch = Batch(lambda _: problem, None, method)
    return batch.with_pool(np.zeros(0, int), np.zeros(0)).shared[:2]


def _tallied(program: Any, arguments: list) -> tuple[list, Any]:
    """Run a closed jaxpr, and count its kernels, its loops' turns and its waits."""
    jaxpr, tally = program.jaxpr, jnp.zeros(3, int)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
    )

    def read(atoms: list) -> list:
        return [x.val if isinstance(x, Literal) else values[x] for x in atoms]

    for operation in jaxpr.eqns:
        results, more = _tallied_operation(operation, read(operation.invars), jaxpr)
        values.update(zip(operation.outvars, results, strict=True))
        tally += more
    return read(jaxpr.outvars), tally


def _tallied_operation(operation: Any, inputs: list, around: Any) -> tuple[list, Any]:
    name, given, one_wait = operation.primitive.name, operation.params, jnp.array([0, 0, 1])
    if name == "while":
        tested, fixed = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]

        def turn(state: tuple) -> tuple:
            carry, tally = _tallied(given["body_jaxpr"], inputs[tested:fixed] + state[0])
            return carry, state[1] + tally + jnp.array([0, 1, 1])

        def running(state: tuple) -> Any:
            return _tallied(given["cond_jaxpr"], inputs[:tested] + state[0])[0][0]

        def turn_of_running_lanes(state: tuple) -> tuple:
            (carry, tally), lanes = turn(state), running(state)
            kept = zip(carry, state[0], strict=True)
            return [jnp.where(lanes.T, jnp.asarray(new).T, old.T).T for new, old in kept], tally

        start = [jnp.asarray(x) for x in inputs[fixed:]], one_wait
        return jax.lax.while_loop(lambda state: running(state).any(), turn_of_running_lanes, start)
    if name == "scan" and "data-dependent loops" in _kinds(given["jaxpr"].jaxpr):
        fixed, carried = given["num_consts"], given["num_consts"] + given["num_carry"]

        def step(carry: list, rows: list) -> tuple:
            found, tally = _tallied(given["jaxpr"], inputs[:fixed] + carry + rows)
            return found[: len(carry)], (found[len(carry) :], tally)

        parts = inputs[fixed:carried], inputs[carried:], given["length"], given["reverse"]
        scanned: Any = jax.lax.scan(step, *parts)
        return scanned[0] + scanned[1][0], scanned[1][1].sum(axis=0)
    if name == "cond" and not given.get("branches_platforms"):
        branches = [partial(_tallied, x) for x in given["branches"]]
        found, tally = jax.lax.switch(inputs[0], branches, inputs[1:])
        return found, tally + one_wait
    if name in ("jit", "closed_call", "custom_jvp_call", "custom_vmap_call"):
        return _tallied(
            next(given[x] for x in ("jaxpr", "call_jaxpr", "call") if x in given), inputs
        )
    variables = [x for x in operation.invars if not isinstance(x, Literal)]
    alone = around.replace(
        constvars=[],
        invars=variables,
        outvars=operation.outvars,
        eqns=[operation],
        debug_info=around.debug_info.with_unknown_names(),
    )
    results = jax.core.eval_jaxpr(
        alone,
        [],
        *(x for x, at in zip(inputs, operation.invars, strict=True) if not isinstance(at, Literal)),
    )
    kernels = sum(kind == "kernels" for kind in _kinds(alone, unrolled=True))
    return results, jnp.array([kernels, 0, 0])


def _kinds(jaxpr: Any, unrolled: bool = False) -> Iterator[str]:
    for operation in jaxpr.eqns:
        name = operation.primitive.name
        if name in ("while", "scan"):
            yield "data-dependent loops" if name == "while" else "fixed loops"
        elif name.startswith(_KERNELS + _LIBRARY_KERNELS):
            yield "kernels"
        for part in _inner_programs(operation):
            turns = operation.params["length"] if unrolled and name == "scan" else 1
            yield from turns * list(_kinds(part, unrolled))


def _inner_programs(operation: Any) -> list:
    """Those that a GPU runs."""
    inner = list(operation.params.values())
    if platforms := operation.params.get("branches_platforms"):
        inner = [operation.params["branches"][platforms.index(None)]]
    elif operation.primitive.name == "custom_linear_solve":
        inner = [operation.params["jaxprs"].solve]
    parts = (getattr(part, "jaxpr", part) for part in jax.tree.leaves(inner))
    return [part for part in parts if hasattr(part, "eqns")]
