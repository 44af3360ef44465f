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
    """Let `handler` take the signals that ask the program to stop.

    Only the main thread can set a handler, so in any other this does nothing. A hangup that is
    ignored, as under nohup, stays ignored.
    """
    in_main = threading.current_thread() is threading.main_thread()
    hangup = getattr(signal, "SIGHUP", None)
    numbers = [n for n in STOP_SIGNALS if n != hangup or signal.getsignal(n) != signal.SIG_IGN]
    before = {}
    if in_main:
        before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def stop_requests(*, may_insist: bool = True) -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether a signal or Windows has asked the program to stop.

    With `may_insist`, the second Ctrl-C raises `KeyboardInterrupt`. Further ones do nothing, so
    that the pumps still get blocked.
    """
    asked: list[int] = []
    done = threading.Event()

    def handle(number: int, _: object) -> None:
        asked.append(number)
        if may_insist and number == signal.SIGINT and asked.count(number) == 2:
            raise KeyboardInterrupt

    def stop_within(seconds: float) -> None:
        """Ask for a stop, block the pumps, and give the program so long to finish."""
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
    """Have Windows call `handler`, in a thread of its own, with each event of the console.

    The handler returns whether it has dealt with the event. On other systems this does nothing.
    """
    if sys.platform != "win32":
        yield
        return
    routine = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(handler)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(routine, True)
    try:
        yield
    finally:
        ctypes.windll.kernel32.SetConsoleCtrlHandler(routine, False)
