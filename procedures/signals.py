"""Learn of Ctrl-C, a closed terminal or console, a logoff or a shutdown, to block the pumps.

After a signal, it is up to the caller to stop and to block them. Windows allows only seconds when a
console is closed or the user logs off, so then this module blocks every bench's pumps itself.
"""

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
# Windows' CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT. The first says that the
# console is closed. Only a service gets the other two.
_CLOSE_EVENTS = (2, 5, 6)
_GRACE_S = 4.0  # to finish after such an event; Windows ends the process after 5 s
LOGOFF_GRACE_S = 25.0  # to finish at a logoff; a forced shutdown waits for 30 s
_NO_SIGNAL = 0  # in place of a signal's number, when Windows asks for the stop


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
        for number, earlier in before.items():  # None is a handler that Python did not set
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def stop_requests(*, may_insist: bool = True) -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether a signal or Windows has asked the program to stop.

    With `may_insist`, a user who presses Ctrl-C a second time raises `KeyboardInterrupt`. Further
    presses do nothing, so that they cannot interrupt the caller while it blocks the pumps. If it is
    Windows that asks, the pumps of every bench in this process are also blocked at once.
    """
    asked: list[int] = []  # the number of each signal that has come
    done = threading.Event()  # is set when the caller leaves the context

    def handle(number: int, _: object) -> None:
        asked.append(number)
        if may_insist and number == signal.SIGINT and asked.count(number) == 2:
            raise KeyboardInterrupt

    def stop_within(seconds: float) -> None:
        """Ask for a stop, block the pumps, and wait up to `seconds` for the program to finish.

        Windows calls this in another thread, and ends the process once it returns.
        """
        from qpg_plugin.drivers.bench import block_every_bench

        asked.append(_NO_SIGNAL)
        block_every_bench()  # the present count may last longer than the time that is left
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
    ctypes.windll.kernel32.SetConsoleCtrlHandler(routine, True)  # adds it
    try:
        yield
    finally:
        ctypes.windll.kernel32.SetConsoleCtrlHandler(routine, False)  # removes it
