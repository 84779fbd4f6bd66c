"""Running a few long tasks side by side, while the caller's thread shows progress or stops them."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

from irmjax.estimation.response import Watch
from irmjax.staging.device import on_this_device

# Each task may need as much memory as the main solve.
_MOST_AT_ONCE = 2

# Its argument is to be called often, and raises once the task should stop.
Task = Callable[[Callable[..., None]], None]


class _Cancelled(Exception):
    pass


def run_all(tasks: Sequence[Task], doing: str, watch: Watch) -> None:
    cancelled = threading.Event()

    def check(*_: object) -> None:
        if cancelled.is_set():
            raise _Cancelled

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_AT_ONCE))
    try:
        futures = [pool.submit(on_this_device(task), check) for task in tasks]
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
