"""Following a command in the terminal: its lines and notes, a progress bar, and signals."""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from irmjax.io.faults import log
from irmjax.study.monitor import Monitor, Show
from irmjax.waiting import Advance

_SIGNALS = signal.SIGINT, signal.SIGTERM
_LEFT = ", {remaining} left"
_STOPPING = b"\nstopping with the best result so far; a second Ctrl-C quits at once\n"


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # On a line of its own, beside a bar.
        tqdm.write(f"note: {record.getMessage()}", file=sys.stderr)


class Terminal(Monitor):
    def __init__(self, shows_bars: bool) -> None:
        super().__init__()
        self.shows_bars, self._notes = shows_bars, _Notes()
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "Terminal":
        log.addHandler(self._notes)
        return self

    def __exit__(self, *_: object) -> None:
        log.removeHandler(self._notes)
        self._restore_signals()

    def say(self, line: str) -> None:
        print(line, flush=True)

    @contextlib.contextmanager
    def phase(self, first: str, total: int, unit: str = "") -> Iterator[Show]:
        self._catch_signals()
        # Rounds and iterations are counted against a limit, which most runs end well short of.
        left = {"rounds": "", "iterations": ", at most {remaining} left"}.get(unit, _LEFT)
        counted = f"{{n}}/{{total}} {unit}".strip()
        layout = "{desc} |{bar:20}| " + counted + " [{elapsed}" + left + "{postfix}]"
        often: dict[str, Any] = {"mininterval": 0.5, "miniters": 0, "smoothing": 0}

        def show(doing: str, done: int, total: int, remark: str) -> None:
            bar.set_description_str(doing, refresh=False)
            bar.set_postfix_str(remark, refresh=False)
            if total and (total != bar.total or done < bar.n):
                bar.reset(total)
            bar.update((done if total else bar.total) - bar.n)

        is_hidden = not self.shows_bars
        with tqdm(total=total, desc=first, bar_format=layout, disable=is_hidden, **often) as bar:
            yield show

    @contextlib.contextmanager
    def task(self, doing: str, done: int, total: int) -> Iterator[Advance]:
        layout = "{desc} |{bar:20}| {percentage:.0f}% [{elapsed}" + _LEFT + "]"
        shown: dict[str, Any] = {"leave": False, "mininterval": 0.5, "disable": not self.shows_bars}
        with tqdm(desc=doing, initial=done, total=total, bar_format=layout, **shown) as bar:
            yield lambda done, _: bar.update(done - bar.n)

    def _catch_signals(self) -> None:
        """From here a first Ctrl-C or SIGTERM asks for the best result so far; a second is obeyed."""

        def interrupt(*_: object) -> None:
            self.is_interrupted = True
            self._restore_signals()
            if self.shows_bars:
                os.write(2, _STOPPING)  # a signal may come in the middle of a print

        is_main = threading.current_thread() is threading.main_thread()
        if is_main and not (self._handlers or self.is_interrupted):
            self._handlers = {number: signal.signal(number, interrupt) for number in _SIGNALS}

    def _restore_signals(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
