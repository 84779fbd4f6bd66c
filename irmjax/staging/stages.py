"""Functions that compile apart, quickly and several at a time.

Their arguments must hold none of the user's code, which `closures` first turns into data.
"""

import functools
import gc
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from itertools import compress
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from irmjax.staging.device import default_device, target
from irmjax.staging.host import Tree, fetched, filled, is_on_host, on_device, on_host

Function = TypeVar("Function", bound=Callable[..., Any])

# On fewer numbers than this, optimised code saves less time than it takes to compile.
_WORTH_OPTIMISING = 10_000
# The share of Linux's memory mappings at which old programs are dropped.
_MOST_MAPPED = 0.75
# A run in progress uses fewer programs than this.
_ALWAYS_KEPT = 32

_programs: dict[Any, "_Program"] = {}
_compilers = ThreadPoolExecutor(os.cpu_count(), "irmjax-compile")
# Within a dry run, the programs that it has met.
_dry_run: ContextVar[list["_Program"] | None] = ContextVar("dry_run", default=None)
_waited = ContextVar("waited", default=0.0)
# How long this thread has spent on tracing, compiling, and waiting for either.
compile_seconds = _waited.get


def compiled(function: Function, donate_last: bool = False, runs_often: bool = True) -> Function:
    """As `equinox.filter_jit`, for positional arguments and a function that returns only arrays.

    Its code is optimised only if it `runs_often`.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        # An array is known by its shape, and any other leaf by its value.
        key = function, target(), structure, *[getattr(x, "shape", x) for x in leaves]
        if (program := _programs.get(key)) is None:
            _drop_old_programs()
            donated = len(jax.tree.leaves(arguments[-1])) if donate_last else 0
            program = _programs.setdefault(
                key, _Program(function, structure, leaves, donated, runs_often)
            )
        return program(leaves)

    return call  # type: ignore[return-value]


def stage(function: Function) -> Function:
    """On the host it is compiled, and returns NumPy arrays. Anywhere else it is the plain function."""
    program = compiled(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return fetched(program(*arguments)) if is_on_host() else function(*arguments)

    return call  # type: ignore[return-value]


def dry_run(work: Callable[[], Tree]) -> Tree:
    """Zeros in the shapes of `work()`. On the host, its stages begin to compile in the background."""
    if not is_on_host():
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(work))
    return _dry(work)[0]


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most memory that any program of `work()` takes on a device. None of them is run."""
    with on_host():
        return max(program.peak_bytes() for program in _dry(work)[1])


def _dry(work: Callable[[], Tree]) -> tuple[Tree, list["_Program"]]:
    met: list[_Program] = []
    token = _dry_run.set(met)
    try:
        return work(), met
    finally:
        _dry_run.reset(token)
        if (outer := _dry_run.get()) is not None:
            outer += met


def is_eager(tree: Any) -> bool:
    """Whether these are plain values, outside any `jit` or compiled loop."""
    probe = jax.device_put(np.int32(0))
    return not any(isinstance(x, jax.core.Tracer) for x in (probe, *jax.tree.leaves(tree)))


class _Program:
    """A function, for one structure and one set of shapes of its arguments."""

    def __init__(
        self, function: Callable, structure: Any, leaves: list, donated: int, runs_often: bool
    ) -> None:
        self._is_array = [hasattr(x, "shape") for x in leaves]
        arrays = list(compress(leaves, self._is_array))
        others = [None if hasattr(x, "shape") else x for x in leaves]
        self.last_used = time.monotonic()
        self._compilation: Future | None = None
        self._preparing = threading.Lock()
        self._is_ready, self._outputs = False, (outputs := dict[str, Any]())

        def flat(*arrays: Any) -> list:
            with on_host(False):
                found = function(*filled(structure, others, arrays))
            leaves, outputs["structure"] = jax.tree.flatten(found)
            # A weak type would make the next stage compile a second time.
            leaves = [jnp.asarray(x, jnp.result_type(x)) for x in leaves]
            outputs["shapes"] = [(x.shape, x.dtype) for x in leaves]
            return leaves

        flat.__name__ = function.__name__
        options = _compiler_options(runs_often and sum(x.size for x in arrays) >= _WORTH_OPTIMISING)
        given_up = range(len(arrays) - donated, len(arrays))
        self._alone = jax.jit(flat, donate_argnums=given_up, compiler_options=options)
        self._nested = jax.jit(flat)  # only an outermost `jit` takes options

    def __call__(self, leaves: list) -> Any:
        self.last_used, arrays = time.monotonic(), list(compress(leaves, self._is_array))
        if not (is_on_host() or is_eager(arrays)):
            found = self._nested(*arrays)
        elif (met := _dry_run.get()) is not None:
            self._prepare(arrays, wait=False)
            met.append(self)
            found = [_zeros(*like) for like in self._outputs["shapes"]]
        else:
            self._prepare(arrays, wait=True)
            found = self._alone(*(map(on_device, arrays) if is_on_host() else arrays))
        return self._outputs["structure"].unflatten(found)

    def peak_bytes(self) -> int:
        """Of a program that has been met in a dry run."""
        self._prepare([], wait=True)
        found: Any = self._lowered.compile().memory_analysis()
        held = found.argument_size_in_bytes + found.output_size_in_bytes - found.alias_size_in_bytes
        return held + found.temp_size_in_bytes

    def _prepare(self, arrays: list, wait: bool) -> None:
        if self._is_ready:
            return
        began = time.perf_counter()
        with self._preparing:
            if self._compilation is None:
                self._lowered = self._alone.lower(*arrays)
                self._compilation = _compilers.submit(self._lowered.compile)
            if wait and not self._is_ready:
                # What is needed now does not queue behind what is needed later.
                self._lowered.compile() if self._compilation.cancel() else self._compilation.result()
                self._is_ready = True
        _waited.set(_waited.get() + time.perf_counter() - began)


def _zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """NumPy cannot hold a random key."""
    return (np if isinstance(dtype, np.dtype) else jnp).zeros(shape, dtype)


def _compiler_options(optimised: bool) -> dict[str, Any]:
    """On a CPU, XLA's older code generator and fewer passes halve the wait, for code as fast."""
    if default_device().platform != "cpu":
        # Shared autotuning hangs unless every process of a job compiles every program.
        return {"xla_gpu_shard_autotuning": False} if jax.process_count() > 1 else {}
    level = int(optimised and not jax.config.values["jax_disable_most_optimizations"])
    wanted = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": level,
        # The default order hands small kernels to other threads, which takes longer than they do.
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        # So does the splitting of a kernel, which XLA decides by the size of the tables that it reads.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    }
    return {name: value for name, value in wanted.items() if _xla_knows(name, value)}


@functools.cache
def _xla_knows(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _drop_old_programs() -> None:
    """Every kernel takes a few memory mappings, and XLA crashes when Linux allows no more."""
    try:
        if _mappings_in_use() <= _MOST_MAPPED * _mappings_allowed():
            return
    except OSError:  # not Linux
        return
    newest_first = sorted(dict(_programs).items(), key=lambda entry: -entry[1].last_used)
    if dropped := [key for key, _ in newest_first[max(_ALWAYS_KEPT, len(newest_first) // 2) :]]:
        for key in dropped:
            _programs.pop(key, None)
        del newest_first
        gc.collect()


def _mappings_in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _mappings_allowed() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
