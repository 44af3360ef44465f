"""Gather the errors that the counts point to into one error budget for the test.

None of this is a theorem. It is applied on top of the proven test, and can only lower a bound.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qpg_plugin.certify.bound import Bound, certify
from qpg_plugin.certify.evalue import ErrorBudget, RankTest
from qpg_plugin.certify.fidelity import FidelityTest
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.bisection import last_passing
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.tolerances import LARGEST_EFFICIENCY, LARGEST_MODE, Tolerances
from qpg_plugin.safeguards import tilts
from qpg_plugin.safeguards.conversion import Conversion, conversion_limit
from qpg_plugin.safeguards.drift import scatter_penalty
from qpg_plugin.safeguards.fidelity import surviving_fidelity
from qpg_plugin.safeguards.floor import Floor
from qpg_plugin.safeguards.misfit import Misfit, measure_misfit
from qpg_plugin.screening.outages import dead_windows, doubtful_sweeps, without
from qpg_plugin.screening.scatter import Scatter, measure_scatter

_MARGIN_STEPS = 2**16  # of the grid on which the efficiency margin is searched
_FIT_SIGMAS = 3.0  # errors of the calibration that a fitted state may use


@dataclass(frozen=True, eq=False)
class Safeguards:
    """What was found in `counts`, and the allowances that follow from it.

    `scatter` is that of repeated windows, and `trend` the change of brightness within a sweep.
    `conversion` limits that of both gates, if four ports were counted. `misfit` says how far the
    counts are from any state's, and `floor` that a background may have been subtracted. `outages`
    are the sets of sweeps that a sequential test has to do without, one at a time.
    """

    counts: Counts
    scatter: Scatter
    conversion: Conversion | None
    misfit: Misfit = Misfit()
    trend: float = 0.0
    floor: Floor | None = None
    outages: tuple[frozenset[int], ...] = (frozenset(),)

    @classmethod
    def about(cls, counts: Counts) -> "Safeguards":
        """Return the safeguards that are quick to find. `fitted` adds the misfit."""
        return cls(counts, measure_scatter(counts, counts.blocks), conversion_limit(counts))

    @classmethod
    def sequential(cls, counts: Counts) -> "Safeguards":
        """Return the quick safeguards of a run that stops by itself, with its outages.

        Their `counts` are without the windows that cannot be right.
        """
        dead = dead_windows(counts)
        alive = without(counts, dead)
        scatter = measure_scatter(alive, alive.blocks, unseen=True)
        return cls(alive, scatter, conversion_limit(alive), outages=doubtful_sweeps(counts, dead))

    def fitted(self) -> "Safeguards":
        """Return these safeguards with the misfit, which takes a fit of a state to the counts."""
        highest_conversion = None
        if self.conversion:
            responses = self._responses(self.counts.readout.responses(_FIT_SIGMAS))
            if least_response := responses[:, 0, 0].min():
                highest_conversion = 1 / least_response
        return replace(self, misfit=measure_misfit(self.counts, self.scatter, highest_conversion))

    def stating(self, tolerances: Tolerances) -> "Safeguards":
        """Return the safeguards as if these tolerances were stated and every precaution taken."""
        counts = replace(self.counts, tolerances=tolerances, cautious=True)
        return replace(self, counts=counts, conversion=conversion_limit(counts))

    @property
    def tolerances(self) -> Tolerances:
        """The stated tolerances, widened for the misfit, the trend and rounded settings.

        The misfit adds in quadrature, since part of it is an error that they already cover.
        """
        stated = self.counts.tolerances
        efficiency = math.hypot(stated.efficiency, self.misfit.efficiency) + self.trend
        tilt = math.sqrt(stated.mode + self.misfit.mode) + self.counts.rounding
        return Tolerances(
            efficiency=min(_rounded(efficiency), LARGEST_EFFICIENCY),
            crosstalk=stated.crosstalk,
            mode=min(_rounded(tilt**2), LARGEST_MODE),
        )

    @property
    def forbids_any_claim(self) -> bool:
        """Whether the settings cannot be those that were measured, or the counts not raw ones."""
        return bool(self.misfit.mistake or (self.floor and self.floor.is_unmistakable))

    def widen(self, proven: ErrorBudget) -> ErrorBudget:
        """Add everything that was found to the errors that the theorem allows for."""
        applied = self.tolerances
        return replace(
            proven,
            efficiency=applied.efficiency,
            responses=self._responses(proven.responses),
            padding=partial(tilts.padding, infidelity=applied.mode) if applied.mode else None,
            penalty=partial(scatter_penalty, self.scatter),
            outages=self.outages,
        )

    def budget(self, confidence: float) -> ErrorBudget:
        """Return all the errors that a test at this confidence has to allow for."""
        return self.widen(ErrorBudget.stated(self.counts, confidence))

    def bound(self, test: RankTest, confidence: float) -> Bound:
        """Return what the test certifies under these safeguards."""
        return certify(test, self.counts, confidence, self)

    def lower_fidelity(self, test: FidelityTest, budget: ErrorBudget, limit: float) -> float:
        """Return as much of a limit on the fidelity as survives errors of the modes."""
        if not budget.padding:
            return limit
        return surviving_fidelity(test, budget, limit, infidelity=self.tolerances.mode)

    def efficiency_margin(self, test: RankTest, bound: int, confidence: float) -> float | None:
        """Return the largest error of each row's efficiency that the bound would survive.

        Every rank below the bound has to stay ruled out. As in `certify`, only the top one is tried
        with tilted kets.
        """
        if bound < 2:
            return None
        guarded, margin = self.budget(confidence), LARGEST_EFFICIENCY

        def survives(rank: int, efficiency: float) -> bool:
            padding = guarded.padding if rank == bound - 1 else None
            budget = replace(guarded, efficiency=efficiency, padding=padding)
            return test.evidence(rank, budget) >= guarded.needed

        for rank in range(bound - 1, 0, -1):
            if not survives(rank, margin):
                margin = last_passing(
                    partial(survives, rank), guarded.efficiency, margin, steps=_MARGIN_STEPS
                )
        return margin

    def _responses(self, stated: Array) -> Array:
        """Return the extreme calibrations, and more with the conversion raised to its limit.

        `stated[:, 0, 0]` is one over each calibration's conversion of both gates.
        """
        if not self.conversion:
            return stated
        lowest = stated[:, 0, 0].min()
        raised = stated.copy()
        raised[stated[:, 0, 0] == lowest, 0, 0] = min(lowest, 1 / self.conversion.limit)
        return stated if (raised == stated).all() else np.concatenate([stated, raised])


def _rounded(tolerance: float) -> float:
    """Round to five significant digits."""
    return float(f"{tolerance:.5g}")
