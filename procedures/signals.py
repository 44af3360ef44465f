"""Ctrl-C, a closed terminal or console, a logoff and a shutdown all end with the pumps blocked."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qpg_plugin.procedures.logoff import before_logoff

_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP", "SIGQUIT")
STOP_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
_CLOSE_EVENTS = (2, 5, 6)  # the console is closed; for a service also a logoff and a shutdown
_GRACE_S = 4.0  # Windows ends the process after 5
LOGOFF_GRACE_S = 25.0  # a forced shutdown waits for 30


@contextmanager
def handling(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Only the main thread can; elsewhere this does nothing. One that is ignored, as under nohup,
    stays so.
    """
    in_main = threading.current_thread() is threading.main_thread()
    hangup = getattr(signal, "SIGHUP", None)
    numbers = [n for n in STOP_SIGNALS if n != hangup or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in numbers if in_main}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def stop_requests(*, may_insist: bool = True) -> Iterator[Callable[[], bool]]:
    """The first signal asks for a stop. A second Ctrl-C insists on it, and further ones wait."""
    asked: list[int] = []
    done = threading.Event()

    def handle(number: int, _: object) -> None:
        asked.append(number)
        if may_insist and number == signal.SIGINT and asked.count(number) == 2:
            raise KeyboardInterrupt

    def stop_within(seconds: float) -> None:
        from qpg_plugin.drivers.bench import block_every_bench

        asked.append(0)
        block_every_bench()  # the window in flight may outlast the time that is left
        done.wait(seconds)

    def on_console_event(event: int) -> bool:
        if event not in _CLOSE_EVENTS:
            return False
        stop_within(_GRACE_S)
        return True

    with (
        handling(handle),
        console_events(on_console_event),
        before_logoff(lambda: stop_within(LOGOFF_GRACE_S)),
    ):
        try:
            yield lambda: bool(asked)
        finally:
            done.set()


@contextmanager
def console_events(handler: Callable[[int], bool]) -> Iterator[None]:
    """On Windows, `handler` is called in a thread of its own."""
    if sys.platform != "win32":
        yield
        return
    routine = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handler)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(routine, True)
    try:
        yield
    finally:
        ctypes.windll.kernel32.SetConsoleCtrlHandler(routine, False)
