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

_ROUNDING = 1e-12  # of the sum of the shares


class HeldOutTest:
    """The mean e-value of proven weights on counts that had no say in choosing them.

    `folds` returns the witnesses against a rank, each with its counts. Its results are cached.
    """

    def __init__(self, name: str, folds: Callable[[int], list[Fold]]) -> None:
        self.name, self.folds = name, cache(folds)

    @classmethod
    def unfitted(cls, name: str, proposal: Proposal, pooled: PooledCounts) -> "HeldOutTest":
        """Return the test of a proposal that depends on no count, and so may meet them all."""
        return cls(name, lambda rank: [(proven_witness(proposal, pooled, rank), pooled)])

    @classmethod
    def cross_fitted(
        cls,
        name: str,
        fit: Callable[[PooledCounts], Proposer],
        pooled: PooledCounts,
        guide: ErrorBudget,
    ) -> "HeldOutTest":
        """Return the test in which each half of the counts picks a witness for the other half.

        Each half picks the proposal that has the most evidence on that same half, allowing for the
        errors in `guide`. Without any proposal it picks weights of zero, which give no evidence.
        """
        first, second = halves(pooled)
        from_first, from_second = fit(first), fit(second)

        def best(propose: Proposer, training: PooledCounts, rank: int) -> RowWitness:
            return max(
                (proven_witness(proposal, training, rank) for proposal in propose(rank)),
                key=lambda witness: guide.evidence(witness, training.totals),
                default=training.row_witness(np.zeros_like(training.unit.weights), rank),
            )

        def folds(rank: int) -> list[Fold]:
            return [
                (best(from_first, first, rank), second),
                (best(from_second, second, rank), first),
            ]

        return cls(name, folds)

    def evidence(self, rank: int, budget: ErrorBudget) -> float:
        logs = [budget.evidence(witness, pooled.totals) for witness, pooled in self.folds(rank)]
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))


class MixtureTest:
    """The weighted average of `tests`, each with a share that no count had a say in.

    `tests` yields pairs of a share and a test. Building a test may be slow, so they are drawn one
    by one, and only until a rank is ruled out. Leaving a test out only lowers the average, so that
    is safe. Once the bound is found, the caller may set `settled`: a rank that has been tested then
    gets no more tests than it has had.
    """

    def __init__(self, tests: Iterator[tuple[float, RankTest]]) -> None:
        self.settled = False
        self.built: list[tuple[float, RankTest]] = []
        self._unbuilt = tests
        self._depth: dict[int, int] = {}  # how many tests each rank has used

    def evidence(self, rank: int, budget: ErrorBudget) -> float:
        terms = self.terms(rank, budget)
        return float(np.logaddexp.reduce(terms)) if terms else 0.0

    def terms(self, rank: int, budget: ErrorBudget) -> list[float]:
        """Return the log of each term of the average, as many as it takes to rule out the rank."""
        terms: list[float] = []
        while np.logaddexp.reduce(terms) < budget.needed:
            if not self._build_up_to(rank, depth=len(terms) + 1):
                break
            share, test = self.built[len(terms)]
            # The padding, which allows for errors of the modes, takes a slow search. A test with no
            # evidence even for exact modes would add little, so it is left out of the average.
            evidence = test.evidence(rank, replace(budget, padding=None))
            if budget.padding:
                evidence = test.evidence(rank, budget) if evidence > 0 else -np.inf
            terms.append(np.log(share) + evidence)
        return terms

    def _build_up_to(self, rank: int, depth: int) -> bool:
        """Return whether this rank may use `depth` tests, and build the last one if need be."""
        if self.settled and depth > self._depth.get(rank, depth):
            return False
        if len(self.built) < depth and (next_test := next(self._unbuilt, None)):
            self.built.append(next_test)
            if sum(share for share, _ in self.built) > 1 + _ROUNDING:
                raise ValueError("the shares of a mixture add up to more than 1")
        self._depth[rank] = max(self._depth.get(rank, 0), min(depth, len(self.built)))
        return len(self.built) >= depth
