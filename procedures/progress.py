"""A run on the wall clock: how far it is, how long it may compute, and whether to stop."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qpg_plugin.acquisition import Observer
from qpg_plugin.physics.kets import AnySetting
from qpg_plugin.physics.pacing import paced
from qpg_plugin.planning.strategy import Strategy
from qpg_plugin.records.runs import Run, Window
from qpg_plugin.records.text import time_left

log = logging.getLogger(__name__)

_PROGRESS_EVERY_S = 0.1
_LONG_COMPUTING_S = 0.3
_COMPUTING_LIMIT_S = 20.0  # for all plans, plus the counting time; then the best so far is taken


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


class Listener(NamedTuple):
    """Whoever waits for the run: the command line, the window or a script."""

    should_stop: Callable[[], bool]
    window: Callable[[AnySetting, Window], None]
    progress: Callable[[Progress], None]


class LiveObserver(Observer):
    """Keeps a listener informed, and keeps the planning from holding up the lab."""

    def __init__(self, listener: Listener, run: Run, strategy: Strategy) -> None:
        self._listener, self._strategy = listener, strategy
        self._pace, self._progress = _Pace(run.seconds), Progress()
        self._told_at = self._computed_s = self._mean_window_s = self._planned_at_s = 0.0

    def should_stop(self) -> bool:
        """Ask the listener."""
        return self._listener.should_stop()

    def unix_time_s(self) -> float:
        """Read the computer's clock."""
        return time.time()

    @contextmanager
    def planning(self, pause: Callable[[], None]) -> Iterator[None]:
        """Planning can be stopped, and is overdue once it has used up its time."""
        began = time.monotonic()
        limit_s = _COMPUTING_LIMIT_S + self._pace.done_s - self._computed_s
        with paced(computing(self._listener, self._progress, pause), limit_s):
            yield
        self._planned_at_s = self._pace.done_s
        self._computed_s += time.monotonic() - began

    def counting(self, pending: list[tuple[int, float]]) -> None:
        """Note how long the coming windows are, for the time that is left."""
        self._mean_window_s = sum(seconds for _, seconds in pending) / len(pending)

    def window(self, setting: AnySetting, window: Window) -> None:
        """Pass the window on and, now and then, the progress."""
        self._pace.add(window)
        self._listener.window(setting, window)
        if time.monotonic() - self._told_at > _PROGRESS_EVERY_S:
            self._told_at = time.monotonic()
            expected_s = self._planned_at_s + self._strategy.outlook.counting_s
            progress = self._pace.progress(expected_s, self._mean_window_s)
            self._progress = progress._replace(bound=self._strategy.bound)
            self._listener.progress(self._progress)

    def fault(self, text: str) -> None:
        """Log it as a warning."""
        log.warning("%s", text)


def computing(
    listener: Listener, progress: Progress, pause: Callable[[], None] | None = None
) -> Callable[[], bool]:
    """For `paced`: once computing takes a while, this blocks the pumps and reports the time."""
    began = told_at = time.monotonic()

    def should_stop() -> bool:
        nonlocal pause, told_at
        if (now := time.monotonic()) - told_at > _LONG_COMPUTING_S:
            told_at = now
            if pause:
                pause()
                pause = None
            listener.progress(progress._replace(computing_s=now - began))
        return listener.should_stop()

    return should_stop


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
