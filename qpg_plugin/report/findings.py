"""A verdict together with its counts, and the views of them that the report and the window show."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpg_plugin.certify.sequential import SequentialTest
from qpg_plugin.certify.witness import Witness
from qpg_plugin.errors import UndeterminedError
from qpg_plugin.judge import judge
from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.runs import Run
from qpg_plugin.records.verdict import Verdict
from qpg_plugin.safeguards.combined import Safeguards

_HISTORY_POINTS = 8
_DRIFT_BINS = 40


class Drift(NamedTuple):
    """Counts over those that each setting's mean rate predicts, in bins along the counting time."""

    seconds: Array
    ratio: Array
    error: Array


@dataclass(frozen=True, eq=False)
class Findings:
    """`witness` is the one that was tested, if fixed. `sequential` marks a tailored run's test."""

    paths: list[Path]
    verdict: Verdict
    counts: Counts
    run: Run | None = None
    witness: Witness | None = None
    sequential: bool = False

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
            return judge(early, self.witness, self.verdict.confidence, brief=True).evidence
        except UndeterminedError:
            return ()


def population_rates(counts: Counts) -> Array:
    """Converted coincidences per second for A's mode i and B's mode j; NaN where not measured."""
    rates = counts.total(counts.clicks[:, 0]) / counts.total(counts.seconds)
    return np.asarray(np.append(rates, np.nan)[counts.projectors.populations])
