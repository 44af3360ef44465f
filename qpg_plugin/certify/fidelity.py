"""Lower limits on the fidelity to a maximally entangled state, and on the entanglement.

The hypothesis is that no maximally entangled state has a fidelity above f. It is tested like a
rank, and the limit is the highest f that is ruled out. Local unitaries are free; filters are not.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import entr

from qpg_plugin.certify.bases import ProvenBases
from qpg_plugin.certify.evalue import ErrorBudget
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.proposals import Matched, Spectral
from qpg_plugin.certify.sequential import SequentialTest
from qpg_plugin.physics.arrays import Array

_HALVINGS = 14


class FidelityTest(Protocol):
    """A way to gather evidence against each fidelity."""

    def evidence(self, fidelity: float, budget: ErrorBudget) -> float:
        """As for a `RankTest`."""


@dataclass(frozen=True, eq=False)
class StandardFidelity:
    """For a table that determines the standard witness, which is minus the fidelity."""

    test: FixedTest

    def evidence(self, fidelity: float, budget: ErrorBudget) -> float:
        pooled = self.test.pooled
        witness = pooled.row_witness(self.test.above(-fidelity), 1)._replace(overlap=fidelity)
        return budget.evidence(witness, pooled.totals)


@dataclass(frozen=True, eq=False)
class SpectralFidelity:
    """The mean evidence of `folds`: proposals, each with counts that had no say in it."""

    folds: list[tuple[Spectral | Matched, PooledCounts]]

    def evidence(self, fidelity: float, budget: ErrorBudget) -> float:
        logs = []
        for proposal, pooled in self.folds:
            overlap = proposal.spectrum(pooled).at_fidelity(fidelity)
            witness = pooled.row_witness(proposal.below(pooled, overlap), 1)
            logs.append(budget.evidence(witness._replace(overlap=overlap), pooled.totals))
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))


@dataclass(frozen=True, eq=False)
class SequentialFidelity:
    """For the sweeps in unbiased bases that kept all modes and had no filter."""

    test: SequentialTest

    def evidence(self, fidelity: float, budget: ErrorBudget) -> float:
        d = self.test.counts.dimension
        tested = [
            (sweep, sweep.witness.against(fidelity * d, sweep.totals)._replace(overlap=fidelity))
            for sweep in self.test.sweeps
            if isinstance(sweep.witness, ProvenBases)
            and all(map(_is_unitary, sweep.witness.bases.filters))
        ]
        return self.test.decisive(tested, budget)


def _is_unitary(matrix: Array) -> bool:
    """Return whether a filter is none, up to a factor."""
    gram = matrix @ matrix.conj().T
    return bool(abs(gram / gram[0, 0] - np.eye(len(gram))).max() < 1e-9) if gram[0, 0] else False


def highest_ruled_out(test: FidelityTest, budgets: list[ErrorBudget], needed: float) -> float:
    """Bisect for the highest fidelity that is ruled out under every budget, to four decimals.

    As with the ranks, a limit that is too high has to rule out the true fidelity too. That takes
    the evidence to fall as the fidelity rises. Every weight rises with it, so that holds for any
    fixed theta, and only nearly for the grid of theta, which moves with the largest weight.
    """
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if all(test.evidence(middle, budget) >= needed for budget in budgets):
            low = middle
        else:
            high = middle
    return math.floor(low * 10_000) / 10_000


def ebits(fidelity: float, dimension: int) -> float:
    """The least entanglement of formation at this fidelity: that of the isotropic state.

    Terhal and Vollbrecht, Phys. Rev. Lett. 85, 2625 (2000).
    """
    d = dimension
    if fidelity <= 1 / d:
        return 0.0
    if fidelity > 4 * (d - 1) / d**2:
        return math.log2(d) - (1 - fidelity) * d * math.log2(d - 1) / (d - 2)
    g = min((math.sqrt(fidelity) + math.sqrt((d - 1) * (1 - fidelity))) ** 2 / d, 1.0)
    return float(entr(g) + entr(1 - g)) / math.log(2) + (1 - g) * math.log2(d - 1)
