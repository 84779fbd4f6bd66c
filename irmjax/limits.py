"""The largest inputs and runs that are taken on."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

from irmjax.errors import InputError

MAX_ZONES = 20_000
# An assignment of this size has been run.
MAX_LINKS, MAX_CELLS = 100_000, 10_000_000
MAX_SHEET_CELLS = 50_000_000
MAX_FILE_BYTES = 2_000_000_000
MAX_COUNT = 1_000_000_000_000
# A run keeps a row of history for each iteration of each start.
MOST_STARTS, MOST_ITERATIONS = 1_000_000, 10_000_000
# By controller, in versions 2 and 1 of Linux's control groups.
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def within_limit(source: object, size: float, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{source}: {size:,.0f} {what} is past the limit of {limit:,}")


def require_memory(what: str, n_bytes: float) -> None:
    """The system would grant the memory, and then kill the process for using it."""
    if n_bytes > (available := _memory()):
        raise InputError(
            f"{what} need {n_bytes / 1e9:,.1f} GB of memory, and this machine has {available / 1e9:,.1f} GB"
        )


@functools.cache
def _memory() -> float:
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        sizes += group_limits(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup"))
    return min(sizes)


def group_limits(membership: str, root: Path) -> Iterator[int]:
    """Linux's limits on a container or a cluster's job, and on the groups above it."""
    for line in membership.splitlines():
        _, controller, group = line.split(":", 2)
        if controller in _LIMIT_FILES:
            own = Path(group.lstrip("/"))
            for folder in own, *own.parents:
                with contextlib.suppress(ValueError, OSError):  # "max" means no limit
                    yield int((root / controller / folder / _LIMIT_FILES[controller]).read_text())
