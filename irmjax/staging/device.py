"""The device that code is compiled for. It follows `jax.default_device`."""

import math
import os
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from irmjax.errors import InputError

Result = TypeVar("Result")

# Set to a card's memory in GB, it gives a CPU the code and the plans of that card.
EMULATE_GPU = "IRMJAX_EMULATE_GPU"


def devices() -> list[Any]:
    """Those that a batch is split over, in every process of a job."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.devices(chosen)
    return [chosen] if jax.process_count() == 1 else jax.devices(chosen.platform)


def default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    is_platform = chosen is None or isinstance(chosen, str)
    return jax.local_devices(backend=chosen)[0] if is_platform else chosen


def on_accelerator() -> bool:
    """There, each test of a loop's condition waits for the host, and spare work is cheap."""
    return default_device().platform != "cpu" or _emulated_bytes() > 0


def target() -> Hashable:
    """Equal wherever the same compiled code can serve."""
    return jax.config.jax_default_device, os.environ.get(EMULATE_GPU)  # type: ignore[attr-defined]


def free_bytes() -> float:
    """What JAX may still take on each of this process's accelerators."""
    if default_device().platform == "cpu":
        return _emulated_bytes()
    reports = [x.memory_stats() for x in devices() if x.process_index == jax.process_index()]
    # An allocator that reports nothing leaves it to a failed allocation to show the limit.
    return min(x["bytes_limit"] - x["bytes_in_use"] if x else math.inf for x in reports)


def device_name() -> str:
    n_processes = jax.process_count()
    return _kind_of_device() + f", in each of {n_processes} processes" * (n_processes > 1)


def _kind_of_device() -> str:
    device = default_device()
    if device.platform != "cpu":
        return f"GPU, {device.device_kind}"
    return f"CPU, emulating a GPU of {_emulated_bytes() / 1e9:g} GB" if on_accelerator() else "CPU"


def on_this_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """`function` for another thread, which would not inherit `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*arguments: Any) -> Result:
        with jax.default_device(chosen):
            return function(*arguments)

    return call


def _emulated_bytes() -> float:
    given = os.environ.get(EMULATE_GPU) or "0"
    if not given.replace(".", "", 1).isdecimal():
        raise InputError(f"{EMULATE_GPU} is {given!r}: give a card's memory in GB, such as 40")
    return 1e9 * float(given)
