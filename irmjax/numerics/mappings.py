"""Freeing compiled code before it fills the memory mappings that Linux allows a process.

Every kernel takes a few mappings, a solver thousands, and XLA crashes when none are left.
"""

import functools
import gc
from pathlib import Path
from typing import Any

import jax

COMPILED = "/jax/core/compile/backend_compile_duration"
# The rest is for what is compiled before the next check.
_MOST_USED = 0.75


def make_room_for_code() -> None:
    """Drop all of JAX's compiled code if the process nears its limit. What is used compiles again."""
    _watch().make_room()


class _Watch:
    def __init__(self) -> None:
        self._may_have_grown, self._unfreeable = True, 0
        jax.monitoring.register_event_duration_secs_listener(self._hear)

    def make_room(self) -> None:
        if not self._may_have_grown:  # counting takes longer than a small assignment
            return
        self._may_have_grown = False
        try:
            used, room = _in_use() - self._unfreeable, _allowed() - self._unfreeable
        except OSError:  # not Linux
            return
        if used > _MOST_USED * room:
            jax.clear_caches()
            gc.collect()
            self._unfreeable = _in_use()

    def _hear(self, event: str, *_: Any, **__: Any) -> None:
        if event == COMPILED:
            self._may_have_grown = True


@functools.cache
def _watch() -> _Watch:
    return _Watch()


def _in_use() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def _allowed() -> int:
    return int(Path("/proc/sys/vm/max_map_count").read_text())
