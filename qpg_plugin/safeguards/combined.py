"""Everything that the counts give reason to doubt, as one error budget for the test.

None of this is a theorem. It is applied on top of the proven test, and can only lower a bound.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qpg_plugin.certify.evalue import ErrorBudget, RankTest, certified, ladder
from qpg_plugin.certify.fidelity import FidelityTest
from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.tolerances import LARGEST_EFFICIENCY, LARGEST_MODE, Tolerances
from qpg_plugin.safeguards import tilts
from qpg_plugin.safeguards.conversion import Conversion, conversion_limit
from qpg_plugin.safeguards.drift import scatter_penalty
from qpg_plugin.safeguards.misfit import Misfit, measure_misfit
from qpg_plugin.screening.outages import dead_windows, doubtful_sweeps, without
from qpg_plugin.screening.scatter import Scatter, measure_scatter

_MARGIN_HALVINGS = 16
_FIDELITY_HALVINGS, _TILT_SEARCHES = 14, 7
_CLOSE = 0.006  # to the highest fidelity that could be ruled out
_FIT_SIGMAS = 3.0  # errors of the calibration that a fitted state may use


@dataclass(frozen=True, eq=False)
class Safeguards:
    """What was found in `counts`. `trend` is the change of brightness within a sweep."""

    counts: Counts
    scatter: Scatter
    conversion: Conversion | None
    misfit: Misfit = Misfit()
    trend: float = 0.0
    outages: tuple[frozenset[int], ...] = (frozenset(),)

    @classmethod
    def about(cls, counts: Counts) -> "Safeguards":
        """Those that are quick to find; `fitted` adds the misfit."""
        return cls(counts, measure_scatter(counts, counts.blocks), conversion_limit(counts))

    @classmethod
    def sequential(cls, counts: Counts) -> "Safeguards":
        """The same for a run that stops by itself, dead windows and outages included."""
        dead = dead_windows(counts)
        alive = without(counts, dead)
        scatter = measure_scatter(alive, alive.blocks, unseen=True)
        return cls(alive, scatter, conversion_limit(alive), outages=doubtful_sweeps(counts, dead))

    def fitted(self) -> "Safeguards":
        """The same, after asking whether any state fits."""
        limit = (
            self.conversion
            and self._responses(self.counts.readout.responses(_FIT_SIGMAS))[:, 0, 0].min()
        )
        misfit = measure_misfit(self.counts, self.scatter, 1 / limit if limit else None)
        return replace(self, misfit=misfit)

    def stating(self, tolerances: Tolerances) -> "Safeguards":
        """The same findings, had these tolerances been stated and every precaution taken."""
        counts = replace(self.counts, tolerances=tolerances, cautious=True)
        return replace(self, counts=counts, conversion=conversion_limit(counts))

    @property
    def tolerances(self) -> Tolerances:
        """The stated ones, widened. Part of a misfit is an error that they already cover."""
        stated = self.counts.tolerances
        efficiency = math.hypot(stated.efficiency, self.misfit.efficiency) + self.trend
        tilt = math.sqrt(stated.mode + self.misfit.mode) + self.counts.rounding
        return Tolerances(
            efficiency=min(float(f"{efficiency:.5g}"), LARGEST_EFFICIENCY),
            crosstalk=stated.crosstalk,
            mode=min(float(f"{tilt**2:.5g}"), LARGEST_MODE),
        )

    def budget(self, confidence: float) -> ErrorBudget:
        """What the test has to allow for."""
        stated, applied = ErrorBudget.stated(self.counts, confidence), self.tolerances
        return replace(
            stated,
            efficiency=applied.efficiency,
            responses=self._responses(stated.responses),
            padding=partial(tilts.padding, infidelity=applied.mode) if applied.mode else None,
            penalty=partial(scatter_penalty, self.scatter),
            outages=self.outages,
        )

    def ladder(self, test: RankTest, confidence: float) -> list[float]:
        """The evidence against each rank, up to the first that is not ruled out.

        No rung is higher than the proven test's. What rules out a rank under tilts rules out the
        lower ones too, so tilts are searched from the top down, until a rank passes.
        """
        if self.misfit.mistake:
            return [0.0]
        proven, guarded = ErrorBudget.stated(self.counts, confidence), self.budget(confidence)
        exact_modes = replace(guarded, padding=None)
        rungs = ladder(
            lambda rank: min(test.evidence(rank, exact_modes), test.evidence(rank, proven)),
            self.counts.dimension,
            proven.needed,
        )

        def survives(rank: int) -> bool:
            rungs[rank - 1] = min(rungs[rank - 1], test.evidence(rank, guarded))
            return rungs[rank - 1] >= proven.needed

        top = certified(rungs, proven.needed) - 1
        return rungs[: _highest(survives, top) + 1] if guarded.padding else rungs

    def efficiency_margin(self, test: RankTest, bound: int, confidence: float) -> float | None:
        """The largest error of each row's efficiency that the bound would survive."""
        if bound < 2:
            return None
        guarded, margin = self.budget(confidence), LARGEST_EFFICIENCY

        def survives(rank: int, efficiency: float) -> bool:
            padding = guarded.padding if rank == bound - 1 else None
            budget = replace(guarded, efficiency=efficiency, padding=padding)
            return test.evidence(rank, budget) >= guarded.needed

        for rank in range(bound - 1, 0, -1):
            if not survives(rank, margin):
                low, high = guarded.efficiency, margin
                for _ in range(_MARGIN_HALVINGS):
                    middle = (low + high) / 2
                    low, high = (middle, high) if survives(rank, middle) else (low, middle)
                margin = low
        return margin

    def fidelity_limit(
        self, tests: Sequence[tuple[float, FidelityTest]], confidence: float
    ) -> float:
        """The highest fidelity that one of the `tests`, each with its share, rules out; or 0."""
        proven, guarded = ErrorBudget.stated(self.counts, confidence), self.budget(confidence)

        def limit(share: float, test: FidelityTest, budget: ErrorBudget) -> float:
            low, high, needed = 0.0, 1.0, proven.needed - math.log(share)
            for _ in range(_FIDELITY_HALVINGS):
                middle = (low + high) / 2
                passes = all(test.evidence(middle, own) >= needed for own in (budget, proven))
                low, high = (middle, high) if passes else (low, middle)
            return _rounded_down(low)

        exact_modes = replace(guarded, padding=None)
        found, share, test = max(
            ((limit(*one, exact_modes), *one) for one in tests), key=lambda result: result[0]
        )
        if not guarded.padding:
            return found
        # The search for tilts is slow. So each one is held fixed to see where the limit would lie,
        # and the next fidelity to try is where that should meet the fidelity itself.
        best, failed, tried = (0.0, math.nan), (found, 0.0), found
        for _ in range(_TILT_SEARCHES):
            held = replace(guarded, padding=tilts.HeldPadding(self.tolerances.mode))
            test.evidence(tried, held)
            room = limit(share, test, held) - tried
            if room >= 0 and test.evidence(tried, guarded) >= proven.needed - math.log(share):
                best = tried, room
            else:
                failed = tried, min(room, -_CLOSE)
            if best[1] < _CLOSE or not tried:
                break
            if math.isnan(best[1]):
                tried = max(tried + failed[1] - _CLOSE / 2, tried / 2 - _CLOSE, 0)
            else:
                tried = best[0] + (failed[0] - best[0]) * (best[1] - _CLOSE / 2) / (
                    best[1] - failed[1]
                )
            tried = _rounded_down(tried)
        return best[0]

    def _responses(self, stated: Array) -> Array:
        """The extreme calibrations, with the conversion raised to its limit."""
        responses = stated.copy()
        if self.conversion:
            lowest = responses[:, 0, 0].min()
            responses[responses[:, 0, 0] == lowest, 0, 0] = min(lowest, 1 / self.conversion.limit)
        return responses if (responses == stated).all() else np.concatenate([stated, responses])


def _rounded_down(fidelity: float) -> float:
    return math.floor(fidelity * 10_000) / 10_000


def _highest(passes: Callable[[int], bool], top: int) -> int:
    """The highest of `1..top` that passes, or 0. It steps down ever faster, and then bisects."""
    low, step = 0, 0
    while low < top:
        rank = (low + top + 1) // 2 if low else max(top - step // 2, 1)
        if passes(rank):
            low = rank
        else:
            top, step = rank - 1, 2 * step + 1
    return low
