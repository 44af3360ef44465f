"""What the measuring loop asks between sweeps, and the answer for a plan that never changes."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from qpg_plugin.errors import InputError
from qpg_plugin.physics.kets import AnySetting
from qpg_plugin.records.header import Header
from qpg_plugin.records.limits import MAX_WINDOWS
from qpg_plugin.records.plans import LONGEST_WINDOW_S, Plan
from qpg_plugin.records.runs import Run


class Outlook(NamedTuple):
    """What a run should still take, from the start of the sweep that was just planned.

    `activity` is what that sweep is for: "finding the brightness", "learning the source" or
    "testing". It is empty for a fixed plan, and before any sweep is planned.
    """

    counting_s: float
    windows: int
    activity: str = ""


class Strategy(Protocol):
    """Chooses the sweeps of a run.

    Once the run is over, `outcome` explains a miss, and `more_seconds` is the further counting
    time that should certify the next Schmidt number, if any is expected to.
    """

    outlook: Outlook
    outcome: str
    more_seconds: float | None

    @property
    def bound(self) -> int | None:
        """The bound so far, if the run keeps track of it."""

    def next_plan(self, run: Run) -> Plan | None:
        """Return the next sweep, or None when the run is over."""


class FixedStrategy:
    """A `Strategy` that measures the same kets in every sweep, for equal times.

    `arrange(sweep)` returns a sweep's settings. They differ between sweeps only in which ket is on
    which output.
    """

    outcome = ""
    bound = None
    more_seconds: float | None = None

    def __init__(self, header: Header, arrange: Callable[[int], tuple[AnySetting, ...]]) -> None:
        self._header, self._arrange = header, arrange
        settings = arrange(0)
        windows, tick = len(settings) * header.sweeps, header.instrument.resolution_s
        # A long window is cut into pieces, and the second term limits how many that adds.
        if windows + header.time_s / LONGEST_WINDOW_S > MAX_WINDOWS:
            raise InputError(f"A run holds at most {MAX_WINDOWS} windows; use fewer sweeps.")
        if windows * tick > header.time_s * (1 + 1e-9):
            raise InputError(
                f"{windows} windows need at least {windows * tick:.3g} s on this counter; "
                "raise --time or lower --sweeps."
            )
        self._plan = Plan.even(settings, header.time_s / header.sweeps)
        self._sweeps = header.sweeps
        self.outlook = self._outlook(header.sweeps)

    def next_plan(self, run: Run) -> Plan | None:
        """Return the next sweep, or None once all sweeps are done."""
        if len(run.sweeps) >= self._sweeps:
            return None
        self.outlook = self._outlook(self._sweeps - len(run.sweeps))
        if self._header.has_outputs:  # each sweep puts the kets on the outputs anew
            return Plan.even(self._arrange(len(run.sweeps)), self._header.time_s / self._sweeps)
        return run.plans[0] if run.plans else self._plan  # a resumed run keeps its stored plan

    def _outlook(self, sweeps: int) -> Outlook:
        """Return the counting time and the windows that so many sweeps take."""
        windows = self._plan.windows(self._header.instrument.resolution_s)
        return Outlook(sweeps * sum(seconds for _, seconds in windows), sweeps * len(windows))
