"""The best valid test on a table that nobody planned.

If each `E_i` is an e-value and the shares `s_i` add up to at most 1, so is `sum s_i E_i`. A witness
that is fitted to counts is valid only on other counts, so it is fitted to one of two independent
`halves` and tested on the other.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from qpg_plugin.certify.evalue import ErrorBudget, RankTest, RowWitness
from qpg_plugin.certify.halves import halves
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.proposals import Proposal, proven_witness

Proposer = Callable[[int], list[Proposal]]
"""From a rank to witnesses that may rule it out."""

Fold = tuple[RowWitness, PooledCounts]
"""A proven witness, and the counts to test it on."""

_ROUNDING = 1e-12


class HeldOutTest:
    """The mean evidence of proven weights on counts that had no say in choosing them."""

    def __init__(self, name: str, folds: Callable[[int], list[Fold]]) -> None:
        self.name, self.folds = name, cache(folds)

    @classmethod
    def unfitted(cls, name: str, proposal: Proposal, pooled: PooledCounts) -> "HeldOutTest":
        """For a proposal that depends on no count."""
        return cls(name, lambda rank: [(proven_witness(proposal, pooled, rank), pooled)])

    @classmethod
    def cross_fitted(
        cls,
        name: str,
        fit: Callable[[PooledCounts], Proposer],
        pooled: PooledCounts,
        guide: ErrorBudget,
    ) -> "HeldOutTest":
        """Each half picks the proposal that does best on itself, under `guide`, for the other."""
        first, second = halves(pooled)
        folds = [(fit(first), first, second), (fit(second), second, first)]

        def best(propose: Proposer, training: PooledCounts, rank: int) -> RowWitness:
            return max(
                (proven_witness(proposal, training, rank) for proposal in propose(rank)),
                key=lambda witness: guide.evidence(witness, training.totals),
                default=training.row_witness(np.zeros_like(training.unit.weights), rank),
            )

        return cls(name, lambda rank: [(best(p, half, rank), other) for p, half, other in folds])

    def evidence(self, rank: int, budget: ErrorBudget) -> float:
        logs = [budget.evidence(witness, pooled.totals) for witness, pooled in self.folds(rank)]
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))


class MixtureTest:
    """The weighted average of `tests`, each with a share that no count had a say in.

    They are built one by one, as needed. Leaving a test out only lowers the average, so that is
    safe. Once `settled`, a rank gets no more tests than it has had.
    """

    def __init__(self, tests: Iterator[tuple[float, RankTest]]) -> None:
        self.settled = False
        self.built: list[tuple[float, RankTest]] = []
        self._rest = tests
        self._depth: dict[int, int] = {}

    def evidence(self, rank: int, budget: ErrorBudget) -> float:
        terms = self.terms(rank, budget)
        return float(np.logaddexp.reduce(terms)) if terms else 0.0

    def terms(self, rank: int, budget: ErrorBudget) -> list[float]:
        """The log of each term of the average, for as many as it takes to rule out the rank."""
        terms: list[float] = []
        while np.logaddexp.reduce(terms) < budget.needed and self._reach(rank, len(terms) + 1):
            share, test = self.built[len(terms)]
            # The search behind a padding is slow, and a test that fails without it adds little.
            found = test.evidence(rank, replace(budget, padding=None))
            if budget.padding:
                found = test.evidence(rank, budget) if found > 0 else -np.inf
            terms.append(np.log(share) + found)
        return terms

    def _reach(self, rank: int, depth: int) -> bool:
        if self.settled and depth > self._depth.get(rank, depth):
            return False
        if len(self.built) < depth and (more := next(self._rest, None)):
            self.built.append(more)
            if sum(share for share, _ in self.built) > 1 + _ROUNDING:
                raise ValueError("the shares of a mixture add up to more than 1")
        self._depth[rank] = max(self._depth.get(rank, 0), min(depth, len(self.built)))
        return len(self.built) >= depth
