"""Witnesses for a finished table from the solver: the best weights on the rows as they are."""

from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment

from qpg_plugin.analysis.maps import SparseMap
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.span import Expansion
from qpg_plugin.arrays import Array
from qpg_plugin.tolerances import Tolerances
from qpg_plugin.witness.certificate import proven_threshold
from qpg_plugin.witness.growth import Menu, fastest_growth
from qpg_plugin.witness.symmetry import paired_pattern

_ANY_KETS_UP_TO = 4
_MAX_ROWS = 4000
_PLENTY = 60.0  # nats of evidence on the training counts


def suits_the_solver(sample: Sample) -> bool:
    """Small dimensions with any kets; larger ones with two-mode kets that leave elements open."""
    projectors = sample.counts.projectors
    if len(projectors) > _MAX_ROWS:
        return False
    if projectors.dimension <= _ANY_KETS_UP_TO:
        return True
    return bool((projectors.widths <= 2).all()) and not sample.span.is_complete


class SolverDesigner:
    """Proposes the weights that would gain most if the training rates were the true ones."""

    def __init__(self, training: Sample, tolerances: Tolerances) -> None:
        self._sample = training
        tally, projectors = training.tally, training.counts.projectors
        d, rows = projectors.dimension, SparseMap(projectors)
        rates = tally.clicks + 0.5
        rates /= tally.exposure[:, None]
        if d <= _ANY_KETS_UP_TO:
            pattern = rows.keys
        else:
            table = np.where(projectors.populations < 0, 0, rates[projectors.populations, 0])
            pattern = paired_pattern(linear_sum_assignment(-table)[1])
        self._menu = Menu(
            d, rows.keys, rows.matrix, pattern, rates, training.counts.response,
            seconds=tally.exposure, efficiency=tolerances.as_efficiency,
        )  # fmt: skip
        self._design = cache(self._solve)

    def proposals(self, rank: int) -> list[Array]:
        """Valid weights against `rank`. Where a higher rank is easy, its weights serve."""
        low, high = 1, self._menu.dimension - 1
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self._design(middle)[0] >= _PLENTY else (low, middle - 1)
        return self._design(max(rank, low))[1]

    def _solve(self, rank: int) -> tuple[float, list[Array]]:
        solution = fastest_growth(self._menu, rank)
        if solution is None:
            return 0.0, []
        weights = solution.weights.copy()
        trace = weights[:, 1].sum()
        if self._sample.counts.has_ports:
            weights -= trace * self._sample.unit.weights  # `shifted` puts it back, if it is safe
        operator = self._sample.span.operator(weights[:, 0])
        threshold = proven_threshold(operator, rank, solution.certificate)
        return solution.growth, [self._sample.shifted(Expansion(weights, 0.0), threshold)]
