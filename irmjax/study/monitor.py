"""Whoever follows a command while it runs."""

import contextlib
import time
from collections.abc import Callable, Iterator

from irmjax.waiting import Advance

# It is given what is being done, how much is done, of how much, and a remark.
Show = Callable[[str, int, int, str], None]


class Monitor:
    """This one only calls `progress`. The terminal's also prints, and can ask a run to stop."""

    def __init__(self, progress: Callable[[str, int, int], object] | None = None) -> None:
        self.began, self.is_interrupted, self._progress = time.monotonic(), False, progress

    def say(self, line: str) -> None:
        """One of the command's closing lines."""

    @contextlib.contextmanager
    def phase(self, first: str, total: int, unit: str = "") -> Iterator[Show]:
        """A long part of the run, from which on it can stop with the best result so far."""

        def show(doing: str, done: int, total: int, remark: str) -> None:
            if self._progress:
                self._progress(doing, done, total)

        yield show

    @contextlib.contextmanager
    def task(self, doing: str, done: int, total: int) -> Iterator[Advance]:
        """A long task within a phase, or between two."""
        yield lambda done, total: self._progress(doing, done, total) if self._progress else None
