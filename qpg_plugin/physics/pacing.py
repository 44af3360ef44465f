"""Lets a long computation report, be stopped, and skip optional work once it is overdue."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Stopped(Exception):
    """A computation was asked to stop, and did."""


_pace: ContextVar[tuple[Callable[[], bool], float]] = ContextVar(
    "pace", default=(lambda: False, math.inf)
)


@contextmanager
def paced(should_stop: Callable[[], bool], limit_s: float = math.inf) -> Iterator[None]:
    """Within this, every `checkpoint` of this thread asks `should_stop`."""
    token = _pace.set((should_stop, time.monotonic() + limit_s))
    try:
        yield
    finally:
        _pace.reset(token)


def checkpoint() -> None:
    """Raise `Stopped` if that is wanted. Slow loops call this at least every few seconds."""
    if _pace.get()[0]():
        raise Stopped


def is_overdue() -> bool:
    """Whether the time limit has passed."""
    return time.monotonic() > _pace.get()[1]
