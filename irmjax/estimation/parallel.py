"""Running long work on several threads, while the caller's thread shows progress or stops it."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from irmjax.staging.device import on_this_device
from irmjax.waiting import reported_to

_MOST_THREADS = 8

# Called often during long work with what is being done, and how much of it. It may raise.
Watch = Callable[[str, int, int], None]
# Its argument is to be called often, and raises once the task should stop.
Task = Callable[[Callable[..., None]], None]


def run_all(tasks: Sequence[Task], at_once: int, doing: str, watch: Watch) -> None:
    cancelled = threading.Event()

    def check(*_: object) -> None:
        if cancelled.is_set():
            raise CancelledError

    def run(task: Task, check: Callable[..., None] = check) -> None:
        with reported_to(check):
            task(check)

    if at_once == 1:  # another thread could not reuse the memory that this one has freed
        for k, task in enumerate(tasks):
            run(task, lambda *_, k=k: watch(doing, k, len(tasks)))
        return
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, at_once))
    try:
        futures = [pool.submit(on_this_device(run), task) for task in tasks]
        while True:
            done, running = wait(futures, 0.2, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not running:
                return
            watch(doing, len(done), len(tasks))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def in_batches(
    batch: Callable[[np.ndarray], Iterable],
    size: int,
    width: int,
    watch: Callable[[int, int], None],
) -> Iterator[Any]:
    """The rows of `batch(indices)`. One solve keeps one core busy, so batches run on threads."""
    batches = np.resize(np.arange(size), (-(-size // width), width))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        watch(0, size)
        yield from list(batch(batches[0]))[:size]  # alone, so that it compiles once
        for k, found in enumerate(pool.map(batch, batches[1:]), 1):
            watch(k * width, size)
            yield from list(found)[: size - k * width]
    finally:
        pool.shutdown(cancel_futures=True)
