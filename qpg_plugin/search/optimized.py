"""Witnesses for a finished table from the solver: the best weights on the rows as they are."""

from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment

from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.proposals import Certified, Proposal
from qpg_plugin.physics.maps import SparseMap
from qpg_plugin.physics.pacing import stage
from qpg_plugin.search.symmetry import paired_pattern

_ANY_KETS_UP_TO = 4
_MAX_ROWS = 4000
_PLENTY = 60.0  # nats of evidence on the training counts


def suits_the_solver(pooled: PooledCounts) -> bool:
    """Small dimensions with any kets; larger ones with two-mode kets that leave elements open."""
    projectors = pooled.counts.projectors
    if len(projectors) > _MAX_ROWS or pooled.is_large:
        return False
    if projectors.dimension <= _ANY_KETS_UP_TO:
        return True
    return bool((projectors.widths <= 2).all()) and not pooled.span.is_complete


class SolverProposer:
    """Proposes the weights that would gain most if the training rates were the true ones."""

    def __init__(self, training: PooledCounts, efficiency: float) -> None:
        from qpg_plugin.search.growth import DesignProblem  # loads CVXPY

        totals, projectors = training.totals, training.counts.projectors
        d, rows = projectors.dimension, SparseMap(projectors)
        rates = totals.clicks + 0.5
        rates /= totals.exposure[:, None]
        if d <= _ANY_KETS_UP_TO:
            pattern = rows.keys
        else:
            table = np.where(projectors.populations < 0, 0, rates[projectors.populations, 0])
            pattern = paired_pattern(linear_sum_assignment(-table)[1])
        self._problem = DesignProblem(
            d, rows.keys, rows.matrix, pattern, rates, training.counts.readout.response,
            seconds=totals.exposure, efficiency=efficiency,
        )  # fmt: skip
        self._design = cache(self._solve)

    def __call__(self, rank: int) -> list[Proposal]:
        """Where a higher rank is easy, its weights serve."""
        low, high = 1, self._problem.dimension - 1
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self._design(middle)[0] >= _PLENTY else (low, middle - 1)
        return self._design(max(rank, low))[1]

    @stage("Fitting a witness")
    def _solve(self, rank: int) -> tuple[float, list[Proposal]]:
        from qpg_plugin.search.growth import fastest_growth

        solution = fastest_growth(self._problem, rank)
        if solution is None:
            return 0.0, []
        return solution.growth, [Certified(solution.weights, rank, solution.certificate)]
