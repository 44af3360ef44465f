"""Results go to standard output; progress, warnings and errors go to standard error."""

import io
import json
import logging
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED = 130
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LOG_LINE_EVERY_S = 5.0


def show(text: str) -> None:
    """Print a result."""
    print(_CONTROL.sub(" ", text), flush=True)


def tell(text: str) -> None:
    """Print anything else."""
    print(_CONTROL.sub(" ", text), file=sys.stderr, flush=True)


def finish(
    content: dict[str, Any], text: str, *, as_json: bool, warnings: Iterable[str] = ()
) -> None:
    """Print a result in the form that was asked for, and its warnings."""
    show(json.dumps(content, allow_nan=False) if as_json else text)
    for warning in warnings:
        tell(f"Warning: {warning}")


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(f"Warning: {record.getMessage()}")


@contextmanager
def prepared() -> Iterator[None]:
    """Survive any console's code page, and show the package's warnings."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logger, handler = logging.getLogger("qpg_plugin"), _Warnings(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def status_line() -> Iterator[Callable[[str], None]]:
    """A line that says what is going on. Without a terminal, it is printed every few seconds."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("", spinner="line") as status:
            yield lambda text: status.update(Text(text))
        return
    printed = time.monotonic()

    def update(text: str) -> None:
        nonlocal printed
        if time.monotonic() - printed > _LOG_LINE_EVERY_S:
            printed = time.monotonic()
            tell(text)

    yield update


@contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C or termination signal asks for a stop; a second one insists."""
    asked: list[int] = []

    def handle(number: int, _: object) -> None:
        asked.append(number)
        if len(asked) > 1:
            raise KeyboardInterrupt

    names = ("SIGINT", "SIGTERM", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handle) for number in numbers if in_main}
    try:
        yield lambda: bool(asked)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
