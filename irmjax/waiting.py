"""Telling whoever waits how far a long task has come."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
# It is given how much is done, and of how much.
Advance = Callable[[int, int], object]
# For what is being done and how far it has come, it gives an `Advance` that serves until that ends.
Follower = Callable[[str, int, int], contextlib.AbstractContextManager[Advance]]

# A task that ends sooner is not worth showing.
_SECONDS_UNSEEN = 2.0
_UPDATES = 200

_follower: ContextVar[Follower | None] = ContextVar("follower", default=None)


@contextlib.contextmanager
def followed_by(follower: Follower) -> Iterator[None]:
    token = _follower.set(follower)
    try:
        yield
    finally:
        _follower.reset(token)


def reported_to(advance: Advance) -> contextlib.AbstractContextManager[None]:
    """Long tasks count as parts of the caller's own, which may stop them by raising."""
    return followed_by(lambda *_: contextlib.nullcontext(advance))


@contextlib.contextmanager
def long_task(doing: str) -> Iterator[Advance]:
    follower, began, shown = _follower.get(), time.monotonic(), None
    with contextlib.ExitStack() as stack:

        def advance(done: int, total: int) -> None:
            nonlocal shown
            if follower and time.monotonic() - began >= _SECONDS_UNSEEN:
                shown = shown or stack.enter_context(follower(doing, done, total))
                shown(done, total)

        yield advance


def in_turn(doing: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items, as a long task."""
    stride = max(1, total // _UPDATES)
    with long_task(doing) as advance:
        for done, item in enumerate(items):
            if done % stride == 0:
                advance(done, total)
            yield item
