"""Where a run that stops by itself stands, between two sweeps."""

from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from qpg_plugin.certify.sequential import SequentialTest
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.plans import Plan
from qpg_plugin.records.runs import Header, Run
from qpg_plugin.safeguards.combined import Safeguards
from qpg_plugin.safeguards.misfit import Misfit

_Plan = TypeVar("_Plan", bound=Plan)

NO_FIT = "The run ended early, because no state fits its counts."
TOO_DIM = "The time ran out before enough coincidences were counted to begin."

_HEDGE = 1.0  # nats that the average over theta costs
_WORST_DEFICIT = 3  # nats; from further down, the test's later starts take over
_REFIT_AT = 3.0  # times the coincidences that a state was last fitted to
_LAST_OF_TIME = 1e-3  # of the run's time: less than this is not worth another sweep


class Standing:
    """The `bound` so far, and the `safeguards` behind it. `update` comes first."""

    def __init__(self, header: Header, fewest_tests: int) -> None:
        self._header, self._fewest_tests = header, fewest_tests
        self.bound, self.misfit, self._fitted_at = 1, Misfit(), 0.0

    def update(self, run: Run, counts: Counts) -> None:
        """The fit of a state is slow, so it is repeated only now and then, and to stop."""
        test, clicks = SequentialTest(run, counts), counts.clicks[:, 0].sum()
        self._goal = run.goal
        self.tests = sum(plan.design is not None for plan in run.plans)
        self._assess(test, replace(Safeguards.sequential(counts), misfit=self.misfit))
        if self.is_done or clicks > _REFIT_AT * self._fitted_at:
            fitted = self.safeguards.fitted()
            if fitted.misfit != self.misfit:
                self._assess(test, fitted)
            self.misfit, self._fitted_at = fitted.misfit, clicks
        budget = self.safeguards.budget(self._header.confidence)
        self._evidence = cache(lambda rank: test.evidence(rank, budget))
        self.needed, self.sweeps = budget.needed, test.sweeps

    @property
    def is_done(self) -> bool:
        """Whether the goal is met, after enough sweeps for drift to show."""
        return self.bound >= self._goal and self.tests >= self._fewest_tests

    def lacking(self, rank: int) -> float:
        """The log evidence against `rank` that is still to be gathered."""
        return _HEDGE + max(self.needed - max(self._evidence(rank), -_WORST_DEFICIT), 0)

    def _assess(self, test: SequentialTest, safeguards: Safeguards) -> None:
        confidence, self.safeguards = self._header.confidence, safeguards
        self.bound = safeguards.bound(test, confidence).schmidt_number


def affordable(header: Header, windows: int, length_s: float, spent_s: float) -> float | None:
    """So much of `length_s` as a sweep can still have, or None if the time is up."""
    left = header.time_s - spent_s - windows * header.instrument.resolution_s
    return min(length_s, left) if left >= _LAST_OF_TIME * header.time_s else None


def in_ticks(plan: _Plan, header: Header) -> _Plan:
    """With each time rounded up to what the counter can do."""
    tick = header.instrument.resolution_s
    return replace(plan, seconds=np.ceil(plan.seconds / tick).clip(1) * tick)
