"""What the measuring loop asks between sweeps, and the answer for a plan that never changes."""

from collections.abc import Callable
from typing import Protocol

from qpg_plugin.errors import InputError
from qpg_plugin.physics.kets import AnySetting
from qpg_plugin.records.limits import MAX_WINDOWS
from qpg_plugin.records.plans import LONGEST_WINDOW_S, Plan
from qpg_plugin.records.runs import Header, Run


class Strategy(Protocol):
    """`expected_s` is the counting time that the run should take; `outcome` explains a miss."""

    expected_s: float
    outcome: str

    @property
    def bound(self) -> int | None:
        """The bound so far, if the run keeps track of it."""

    def next_plan(self, run: Run) -> Plan | None:
        """The next sweep, or None when the run is over."""


class FixedStrategy:
    """The same kets in every sweep, with equal times. `arrange` puts them on the outputs."""

    outcome = ""
    bound = None

    def __init__(self, header: Header, arrange: Callable[[int], tuple[AnySetting, ...]]) -> None:
        self._header, self._arrange, settings = header, arrange, arrange(0)
        windows, tick = len(settings) * header.sweeps, header.instrument.resolution_s
        if windows + header.time_s / LONGEST_WINDOW_S > MAX_WINDOWS:
            raise InputError(f"A run holds at most {MAX_WINDOWS} windows; use fewer sweeps.")
        if windows * tick > header.time_s * (1 + 1e-9):
            raise InputError(
                f"{windows} windows need at least {windows * tick:.3g} s on this counter; "
                "raise --time or lower --sweeps."
            )
        self._plan = Plan.even(settings, header.time_s / header.sweeps)
        self._sweeps = header.sweeps
        self.expected_s = header.time_s

    def next_plan(self, run: Run) -> Plan | None:
        """The plan, until all sweeps are done."""
        if len(run.sweeps) >= self._sweeps:
            return None
        if self._header.has_outputs:
            return Plan.even(self._arrange(len(run.sweeps)), self._header.time_s / self._sweeps)
        return run.plans[0] if run.plans else self._plan
