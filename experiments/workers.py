"""Timing jobs in processes of their own, so that a crash or a slow one costs only its own result."""

import contextlib
import multiprocessing
import os
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

# It does what is not to be timed, such as compiling, and returns what is.
Prepare = Callable[[Any], Callable[[], Any]]


class Failure(NamedTuple):
    cause: str
    is_late: bool = False


_LATE = Failure("out of time", is_late=True)


def in_waves(
    prepare: Prepare, jobs: Sequence[Any], seconds: float, seconds_each: float
) -> Iterator[tuple[Any, Any]]:
    """Each job in turn, with its result or its `Failure`. All of this ends within `seconds`.

    The jobs of a wave prepare side by side, and then run one at a time on an idle machine. A job
    has `seconds_each` for either part.
    """
    deadline, at_once = time.monotonic() + seconds, max(1, len(os.sched_getaffinity(0)) // 2)

    def limit() -> float:
        return min(deadline, time.monotonic() + seconds_each)

    for first in range(0, len(jobs), at_once):
        wave = jobs[first : first + at_once]
        if time.monotonic() >= deadline:
            yield from ((job, _LATE) for job in wave)
            continue
        workers, ready_by = [_Worker(prepare, job) for job in wave], limit()
        try:
            failures = [worker.reply(ready_by) for worker in workers]
            for job, worker, failure in zip(wave, workers, failures, strict=True):
                yield job, failure or worker.run(limit())
        finally:
            for worker in workers:
                worker.end()


class _Worker:
    def __init__(self, prepare: Prepare, job: Any) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(prepare, job, far_end), daemon=True)
        self._process.start()
        far_end.close()

    def reply(self, deadline: float) -> Any:
        try:
            is_in_time = self._pipe.poll(max(0, deadline - time.monotonic()))
            found = self._pipe.recv() if is_in_time else _LATE
        except (EOFError, ConnectionError):
            found = Failure("its process died")
        if isinstance(found, Failure):
            self.end()
        return found

    def run(self, deadline: float) -> Any:
        with contextlib.suppress(ConnectionError):  # `reply` reports a process that has died
            self._pipe.send("run")
        found = self.reply(deadline)
        self.end()  # which frees its memory for the next
        return found

    def end(self) -> None:
        self._process.kill()
        self._process.join()


def _serve(prepare: Prepare, job: Any, pipe: Connection) -> None:
    try:
        run = prepare(job)
        pipe.send(None)
        pipe.recv()
        pipe.send(run())
    except Exception as error:
        traceback.print_exc()
        pipe.send(Failure(f"{type(error).__name__}: {error}".splitlines()[0][:120]))
