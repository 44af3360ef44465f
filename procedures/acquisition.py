"""The one measuring loop."""

import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from qpg_plugin.errors import InstrumentError
from qpg_plugin.files.store import RunStore
from qpg_plugin.physics.kets import AnySetting
from qpg_plugin.physics.pacing import Stopped, paced
from qpg_plugin.planning.strategy import Strategy
from qpg_plugin.procedures import link as patience
from qpg_plugin.procedures.link import Link, waited
from qpg_plugin.records.runs import Window
from qpg_plugin.records.text import time_left
from qpg_plugin.screening.watchdog import Watchdog

_PROGRESS_EVERY_S = 0.1
_LONG_COMPUTING_S = 0.3
_COMPUTING_LIMIT_S = 20.0  # for all plans, plus the counting time; then the best so far is taken
_REPEATS_AT_ONCE = 16  # of a window that cannot be right, before the waiting begins


class Progress(NamedTuple):
    """How far a run is, and the wall time that it should still take.

    `bound` is that of the finished sweeps, `rate_hz` that of the recent coincidences, and
    `computing_s` the time since the counting paused.
    """

    fraction: float = 0.0
    seconds_left: float | None = None
    bound: int | None = None
    rate_hz: float | None = None
    computing_s: float = 0.0

    def words(self) -> str:
        """The end of a progress line."""
        found = [f", Schmidt number at least {self.bound} so far"] * bool(self.bound)
        if self.computing_s:
            return "".join([*found, f", computing for {self.computing_s:.0f} s"])
        found += [f", {self.rate_hz or 0:,.0f} coincidences/s"] * (self.rate_hz is not None)
        return "".join(found) + time_left(self.seconds_left)


class Observer(NamedTuple):
    """Whom the loop asks whether to go on, and tells what happened."""

    should_stop: Callable[[], bool]
    window: Callable[[AnySetting, Window], None]
    progress: Callable[[Progress], None]
    fault: Callable[[str], None]


def acquire(store: RunStore, link: Link, strategy: Strategy, observer: Observer) -> bool:
    """Measure until the strategy is done (True) or the observer says stop (False)."""
    run = store.run
    pace, told_at, progress = _Pace(run.seconds), 0.0, Progress()
    guard, computed_s = _Guard(store, observer), 0.0
    while not observer.should_stop():
        if not (pending := run.pending()):
            try:
                began, limit_s = time.monotonic(), _COMPUTING_LIMIT_S + pace.done_s - computed_s
                with paced(computing(observer, progress, link), limit_s):
                    plan = strategy.next_plan(run)
                computed_s += time.monotonic() - began
            except Stopped:
                return False
            if plan is None:
                return True
            store.begin_sweep(plan)
            continue
        sweep = len(run.sweeps) - 1
        plan = run.plan_of(sweep)
        mean_s = sum(seconds for _, seconds in pending) / len(pending)
        for row, seconds in pending:
            if observer.should_stop():
                return False
            setting = plan.settings[row]
            reply = link.count(run, setting, seconds, observer.fault, observer.should_stop)
            if reply is None:
                return False
            window = run.window_of(row, reply.reading, reply.clock_s, time.time())
            store.add(window)
            if not guard.accepts(window):
                break
            pace.add(window)
            observer.window(setting, window)
            if time.monotonic() - told_at > _PROGRESS_EVERY_S:
                told_at = time.monotonic()
                progress = pace.progress(strategy.expected_s, mean_s)
                observer.progress(progress := progress._replace(bound=strategy.bound))
    return False


def computing(
    observer: Observer, progress: Progress, link: Link | None = None
) -> Callable[[], bool]:
    """For `paced`: once computing takes a while, this blocks the pumps and reports the time."""
    began = told_at = time.monotonic()

    def should_stop() -> bool:
        nonlocal link, told_at
        if (now := time.monotonic()) - told_at > _LONG_COMPUTING_S:
            told_at = now
            if link:
                link.pause()
                link = None
            observer.progress(progress._replace(computing_s=now - began))
        return observer.should_stop()

    return should_stop


class _Guard:
    """Sets aside the windows that cannot be right, and waits for the fault to pass."""

    def __init__(self, store: RunStore, observer: Observer) -> None:
        self._store, self._observer, self._watchdog = store, observer, Watchdog(store.run)
        self._faults = 0

    def accepts(self, window: Window) -> bool:
        """Whether the newest window stays. If not, it and any like it are pending again."""
        fault = self._watchdog.check(window)
        if fault is None:
            self._faults *= not self._watchdog.is_calm
            return True
        spell = self._store.run.windows[-fault.windows :]
        self._store.reject(sum(w.sweep == window.sweep for w in spell), fault.reason)
        if not self._faults:
            number = len(self._store.run.windows)
            self._observer.fault(f"Window {number} is measured again: {fault.reason}.")
        self._faults += 1
        waits_s = [0.0] * _REPEATS_AT_ONCE + [*patience.RETRY_WAITS_S]
        if self._faults <= len(waits_s):
            waited(waits_s[self._faults - 1], self._observer.should_stop)
        elif fault.dim:
            self._observer.fault("The light stays dim, so the run goes on with it.")
            self._watchdog.forget()
            self._faults = 0
        else:
            raise InstrumentError(
                f"Gave up after {self._faults} attempts at one window: {fault.reason}. Check the "
                "source, the detectors and the counter."
            )
        return False


class _Pace:
    """Splits the wall time so far into counting and a cost per window, and extends both."""

    def __init__(self, earlier_s: float) -> None:
        self._earlier_s, self._began = earlier_s, time.monotonic()
        self._counted_s, self._windows = 0.0, 0
        self._recent: deque[tuple[int, float]] = deque(maxlen=100)

    @property
    def done_s(self) -> float:
        return self._earlier_s + self._counted_s

    def add(self, window: Window) -> None:
        self._recent.append((window.counts, window.seconds))
        self._counted_s += window.seconds
        self._windows += 1

    def progress(self, expected_s: float, window_s: float) -> Progress:
        elapsed, done = time.monotonic() - self._began, self.done_s
        left = max(expected_s - done, 0.0)
        waits = elapsed >= self._counted_s  # a virtual clock does not
        overhead = (elapsed - waits * self._counted_s) / self._windows
        clicks, seconds = map(sum, zip(*self._recent, strict=True))
        return Progress(
            done / (done + left), left * (waits + overhead / window_s), None, clicks / seconds
        )
