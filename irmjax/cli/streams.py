"""Printing that never ends a run. Its results are files, and nobody need be reading the terminal."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TextIO


class _Forgiving:
    """A stream that goes nowhere once it has failed, as after `| head`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        if hasattr(stream, "reconfigure"):  # a legacy console must not fail on an arrow
            stream.reconfigure(errors="replace")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._trying(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._trying(self._stream.flush)

    def _trying(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def forgiving_streams() -> Iterator[None]:
    out, err = _Forgiving(sys.stdout), _Forgiving(sys.stderr)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            yield
        finally:
            out.flush()
