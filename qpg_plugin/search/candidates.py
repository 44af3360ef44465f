"""The tests that `--witness auto` tries on a table, cheapest first, with their shares."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpg_plugin.certify.evalue import ErrorBudget, RankTest
from qpg_plugin.certify.mixture import HeldOutTest
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.records.limits import MAX_DENSE_DIMENSION
from qpg_plugin.records.tolerances import Tolerances
from qpg_plugin.search.spectral import SpectralProposer, near

_MAXIMAL, _SPARSE, _SPECTRAL, _SOLVED = 0.4, 0.1, 0.25, 0.25


def candidates(
    pooled: PooledCounts, standard: RankTest | None, sparse: RankTest | None, stated: Tolerances
) -> Iterator[tuple[float, RankTest]]:
    """`standard` and `sparse` are None where the rows do not determine them."""
    d = pooled.counts.dimension
    if standard:
        yield _MAXIMAL, standard
    if sparse:
        yield _SPARSE, sparse
    if d > MAX_DENSE_DIMENSION or pooled.brightness <= 0:
        return
    if not standard:
        yield _MAXIMAL, HeldOutTest.unfitted("spectral", near(pooled, np.eye(d) / d**0.5), pooled)
    guide = replace(ErrorBudget.stated(pooled.counts, 0.5), efficiency=stated.as_efficiency)
    yield _SPECTRAL, HeldOutTest.cross_fitted("spectral", SpectralProposer, pooled, guide)

    from qpg_plugin.search.optimized import SolverProposer, suits_the_solver  # loads CVXPY

    if suits_the_solver(pooled):
        solved = HeldOutTest.cross_fitted(
            "tailored", lambda p: SolverProposer(p, stated), pooled, guide
        )
        yield _SOLVED, solved
