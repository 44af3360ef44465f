"""Let a long computation report, be stopped, and skip optional work once it is overdue."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar


class Stopped(Exception):
    """A computation was asked to stop, and did."""


class _Pace(NamedTuple):
    """A function that says whether to stop, and a deadline on the monotonic clock."""

    should_stop: Callable[[], bool]
    deadline_s: float


Result = TypeVar("Result")

_POLL_S = 0.1  # between two checkpoints, while a job runs on another thread
_UNPACED = _Pace(should_stop=lambda: False, deadline_s=math.inf)
# `paced` and `watched` set these for their thread, so the code in between need not pass them on.
_pace: ContextVar[_Pace] = ContextVar("pace", default=_UNPACED)
_stages: ContextVar[list[str] | None] = ContextVar("stages", default=None)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Name what is being computed, such as "Fitting a state", for whoever is watching.

    Stages may be nested, and this also serves as a decorator. Each begins with a `checkpoint`.
    """
    checkpoint()
    stages = _stages.get()
    if stages is None:
        yield
        return
    stages.append(name)
    try:
        yield
    finally:
        stages.pop()


@contextmanager
def watched(stages: list[str]) -> Iterator[None]:
    """Keep this thread's present stages in a list, outermost first. Any thread may read it."""
    token = _stages.set(stages)
    try:
        yield
    finally:
        _stages.reset(token)


def stage_in_words(stages: list[str], otherwise: str) -> str:
    """Name the outermost and innermost stage of a `watched` list, or `otherwise` if empty."""
    outermost, *inner = stages.copy() or [otherwise]
    if not inner:
        return outermost
    innermost = inner[-1]
    return f"{outermost}: {innermost[0].lower()}{innermost[1:]}"


@contextmanager
def paced(should_stop: Callable[[], bool], limit_s: float = math.inf) -> Iterator[None]:
    """Make every `checkpoint` of this thread ask `should_stop`, within this context.

    After `limit_s` seconds, `is_overdue` becomes true.
    """
    token = _pace.set(_Pace(should_stop, time.monotonic() + limit_s))
    try:
        yield
    finally:
        _pace.reset(token)


def checkpoint() -> None:
    """Raise `Stopped` if that is wanted. Slow loops call this at least every few seconds."""
    if _pace.get().should_stop():
        raise Stopped


def attended(job: Callable[[], Result]) -> Result:
    """Run a job that cannot call `checkpoint` itself, such as a solver, and return its result.

    Within `paced`, the job runs on another thread while this one calls `checkpoint`. If that stops
    the computation, the job is left to end by itself and its result is dropped.
    """
    if _pace.get() is _UNPACED:
        return job()
    future: Future[Result] = Future()

    def work() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    checkpoint()
    threading.Thread(target=work, daemon=True).start()
    while not wait([future], _POLL_S).done:
        checkpoint()
    return future.result()


def is_overdue() -> bool:
    """Return whether the time limit of `paced` has passed."""
    return time.monotonic() > _pace.get().deadline_s
