"""The process around a command: JAX's settings, notes to the user, signals and the clock."""

import atexit
import contextlib
import gc
import logging
import os
import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

from irmjax.cli import cluster
from irmjax.cli.cache import PROGRAMS, own_cache, trim
from irmjax.cli.config import Settings
from irmjax.io.faults import log
from irmjax.status import Status

EXIT_FAILED_CHECK, EXIT_BAD_INPUT, EXIT_STOPPED_SHORT = 1, 2, 3
_SIGNALS = signal.SIGINT, signal.SIGTERM
# Reading and tracing make many objects and little garbage.
_OBJECTS_PER_COLLECTION = 100_000
# XLA's older code generator for CPUs, without its unrolling, takes about half the time, and its
# code is as fast. An XLA that lacks one of these options ignores it.
_QUICK_COMPILER = (
    "xla_cpu_disable_new_fusion_emitters=true",
    "xla_cpu_disable_loop_unrolling=true",
    "xla_cpu_disable_slp_vectorizer=true",
)


class Session(logging.Handler):
    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings, self.began, self.leads = settings, time.monotonic(), True
        self.notes: list[str] = []
        self._interrupted, self._undo = False, contextlib.ExitStack()
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "Session":
        for stream in sys.stdout, sys.stderr:
            if hasattr(stream, "reconfigure"):  # a legacy console must not fail on an arrow
                stream.reconfigure(errors="replace")
        self._collection = gc.get_threshold()
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
        self._start_jax()
        log.addHandler(self)
        return self

    def __exit__(self, *exception: object) -> None:
        log.removeHandler(self)
        self._restore_signals()
        self._undo.close()
        gc.set_threshold(*self._collection)

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.notes:
            self.notes.append(message)
            print(f"note: {message}", file=sys.stderr)

    def catch_signals(self) -> None:
        """From here a first Ctrl-C or SIGTERM asks for the best result so far; a second is obeyed."""

        def interrupt(*_: object) -> None:
            self._interrupted = True
            self._restore_signals()

        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, interrupt) for number in _SIGNALS}

    def reason_to_stop(self) -> Status | None:
        limit = self.settings.max_seconds
        if self._interrupted:
            return Status.INTERRUPTED
        return (
            Status.TIME_LIMIT
            if limit is not None and time.monotonic() - self.began >= limit
            else None
        )

    def _restore_signals(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def _keep_compiled_code(self) -> None:
        """Of a folder that the user names, only irmjax's own part is trimmed."""
        import jax

        from irmjax.numerics.programs import kept_in

        named = jax.config.values["jax_compilation_cache_dir"]
        folder = own_cache() if named is None else None if "://" in named else Path(named)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        if folder is None or named == "":
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        self._undo.callback(trim, folder if named is None else folder / PROGRAMS)
        self._undo.enter_context(kept_in(folder / PROGRAMS))

    def _start_jax(self) -> None:
        if "jax" not in sys.modules:
            _set_environment()
            atexit.register(gc.freeze)  # a last collection of JAX's objects only delays the exit
        import jax

        jax.config.update("jax_enable_x64", True)
        self._keep_compiled_code()
        # Starts are spread over devices, and JAX makes one of a CPU unless told otherwise.
        flagged = "device_count" in os.environ.get("XLA_FLAGS", "")
        unset = jax.config.values["jax_num_cpu_devices"] < 0 and not flagged
        if self.settings.starts > 1 and unset and not self.settings.distributed:
            cores = (
                len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            )
            with contextlib.suppress(RuntimeError):  # the caller has already started JAX
                jax.config.update("jax_num_cpu_devices", min(cores or 1, self.settings.starts))
        if self.settings.distributed and self.settings.command == "adjust":
            self.leads = cluster.join()


def _set_environment() -> None:
    """What the libraries read as they load, unless the user has set it."""
    if "xla_backend_extra_options" not in (flags := os.environ.get("XLA_FLAGS", "")):
        options = ",".join(_QUICK_COMPILER)
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={options}".strip()
    # Idle BLAS threads spin, and take the cores from XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
