"""A verdict together with its counts, and the views of them that the report and the window show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpg_plugin.certify.sequential import SequentialTest
from qpg_plugin.certify.witness import Witness
from qpg_plugin.errors import UndeterminedError
from qpg_plugin.estimation.tomography import Reconstruction, fit_state
from qpg_plugin.judge import BRIEF, judge
from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.physics.pacing import stage
from qpg_plugin.physics.span import Span
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.runs import Run
from qpg_plugin.records.tolerances import LARGEST_EFFICIENCY, Tolerances
from qpg_plugin.records.verdict import Verdict
from qpg_plugin.safeguards.combined import Safeguards

_HISTORY_POINTS = 8
_DRIFT_BINS = 40
_LARGEST_FIT = 8  # modes
_PAST_MARGIN = 2e-4  # where the bound has dropped
_SCANNED: dict[str, tuple[float, ...]] = {
    "efficiency": (0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4),
    "mode": (0, 3e-4, 1e-3, 3e-3, 0.01, 0.03),
}


class Drift(NamedTuple):
    """Counts over those that each setting's mean rate predicts, in bins along the counting time."""

    seconds: Array
    ratio: Array
    error: Array


@dataclass(frozen=True, eq=False)
class Findings:
    """`witness` is the one that was tested, if fixed. `sequential` marks a run's own adaptive test.

    `scans` holds the bound as a function of the tolerances, if a state fits.
    """

    paths: list[Path]
    verdict: Verdict
    counts: Counts
    scans: list[Callable[[Tolerances], int]]
    run: Run | None = None
    witness: Witness | None = None
    sequential: bool = False
    allowances: Sequence[Callable[[int], float | None]] = ()

    def tolerated_thresholds(self) -> dict[int, float]:
        """Return the thresholds on both sides of the bound, as the tolerances lower them."""
        bound, found = self.verdict.schmidt_number, {}
        for rank, proven in self.verdict.witness.thresholds:
            is_near = rank in (bound - 1, bound)
            if is_near and self.allowances and (allowance := self.allowances[0](rank)):
                found[rank] = proven - allowance
        return found

    @cached_property
    def fit(self) -> Reconstruction | None:
        """The likeliest state, if the rows determine it."""
        counts, verdict = self.counts, self.verdict
        if verdict.dimension > _LARGEST_FIT or not counts.clicks.any():
            return None
        if verdict.nearest_fidelity:
            return fit_state(counts)
        if self.sequential:  # it has a model of its own, or too few kinds of rows
            return None
        span = Span(counts.projectors, counts.total(counts.seconds))
        return fit_state(counts) if span.is_complete else None

    @stage("Scanning the tolerances")
    def tolerance_scans(self) -> dict[str, Array]:
        """Rows of (tolerance, bound) for each kind, with the others as they were applied."""
        applied, margin = self.verdict.tolerances, self.verdict.efficiency_margin
        if applied is None or margin is None:
            return {}
        edge = (math.floor(margin * 1e4) / 1e4, min(margin + _PAST_MARGIN, LARGEST_EFFICIENCY))
        scanned = _SCANNED | {"efficiency": (*_SCANNED["efficiency"], *edge)}
        return {
            name: np.array(
                [
                    (x, self.scans[0](applied.model_copy(update={name: x})))
                    for x in sorted({*values, getattr(applied, name)})
                ]
            )
            for name, values in scanned.items()
            if self.scans and self.verdict.schmidt_number > 1
        }

    @stage("Following the evidence from sweep to sweep")
    def history(self) -> dict[int, Array]:
        """For the last ranks tested, rows of (counting time, log evidence), sweep by sweep."""
        counts, verdict = self.counts, self.verdict
        ranks = range(1, len(verdict.evidence) + 1)[-3:]
        if self.run is None or not self.run.windows:
            return {}
        first = counts.windows()[0]
        ends = np.cumsum(np.bincount(counts.sweep[first], counts.seconds[first]))
        if self.sequential:
            test = SequentialTest(self.run, counts)
            budget = Safeguards.sequential(counts).fitted().budget(verdict.confidence)
            found = {rank: test.history(test.tested(rank), budget) for rank in ranks}
        else:
            found = {rank: {len(ends) - 1: verdict.evidence[rank - 1]} for rank in ranks}
            for sweep in set(np.linspace(0, len(ends) - 1, _HISTORY_POINTS, dtype=int)) - {
                len(ends) - 1
            }:
                for rank, evidence in enumerate(self._evidence_after(sweep), start=1):
                    found.get(rank, {})[sweep] = evidence
        starts = np.r_[0.0, ends] if self.sequential else np.zeros(len(ends))
        return {
            rank: np.array(
                [(starts[min(points)], 0.0), *((ends[s], points[s]) for s in sorted(points))]
            )
            for rank, points in found.items()
            if points
        }

    def drift(self) -> Drift | None:
        """None unless settings were repeated."""
        counts = self.counts
        repeated = np.flatnonzero(np.bincount(counts.which, minlength=1)[counts.which] > 1)
        clicks = counts.clicks.sum(axis=1)
        if not clicks[repeated].any():
            return None
        expected = (counts.total(clicks) / counts.total(counts.seconds))[
            counts.which
        ] * counts.seconds
        size = int(np.clip(min(len(repeated) / 4, clicks[repeated].sum() / 50), 2, _DRIFT_BINS))
        shares = np.cumsum(expected[repeated]) - expected[repeated] / 2
        bins = (shares / expected[repeated].sum() * size).astype(int).clip(0, size - 1)
        first, window = counts.windows()
        columns = np.stack(
            [clicks, expected, expected * np.cumsum(counts.seconds[first])[window]], axis=1
        )
        totals = sum_by(bins, columns[repeated], size)
        seen, wanted, moment = totals[totals[:, 1] > 0].T
        return Drift(moment / wanted, seen / wanted, 1 / np.sqrt(wanted))

    def _evidence_after(self, sweep: int) -> tuple[float, ...]:
        early = self.counts.take(np.flatnonzero(self.counts.sweep <= sweep))
        try:
            return judge(early, self.witness, self.verdict.confidence, BRIEF).evidence
        except UndeterminedError:
            return ()
