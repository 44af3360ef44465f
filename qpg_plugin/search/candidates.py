"""The tests that are tried on a table, cheapest first, with their shares."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpg_plugin.certify.evalue import ErrorBudget, RankTest
from qpg_plugin.certify.fidelity import FidelityTest, SpectralFidelity, StandardFidelity
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.halves import halves
from qpg_plugin.certify.mixture import HeldOutTest, Proposer
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.proposals import Matched, Spectral
from qpg_plugin.records.limits import MAX_DENSE_DIMENSION
from qpg_plugin.records.tolerances import Tolerances
from qpg_plugin.search.spectral import SpectralProposer, brightest_pairs, conjugate_pairs, near

_MAXIMAL, _SPARSE, _SPECTRAL, _SOLVED = 0.4, 0.1, 0.25, 0.25
_UNFITTED_FIDELITY = 0.6
_FIT_FIDELITY_UP_TO = 16  # modes, unless the table has one matrix for each basis


def candidates(
    pooled: PooledCounts, standard: RankTest | None, sparse: RankTest | None, stated: Tolerances
) -> Iterator[tuple[float, RankTest]]:
    """`standard` and `sparse` are None where the rows do not determine them."""
    d = pooled.counts.dimension
    if standard:
        yield _MAXIMAL, standard
    if sparse:
        yield _SPARSE, sparse
    if (d > MAX_DENSE_DIMENSION and not pooled.is_large) or pooled.brightness <= 0:
        return
    if not standard:
        yield _MAXIMAL, HeldOutTest.unfitted("spectral", _unfitted(pooled), pooled)
    guide = replace(ErrorBudget.stated(pooled.counts, 0.5), efficiency=stated.as_efficiency)
    yield _SPECTRAL, HeldOutTest.cross_fitted("spectral", _spectral, pooled, guide)
    if pooled.is_large:
        return

    from qpg_plugin.search.optimized import SolverProposer, suits_the_solver  # loads CVXPY

    if suits_the_solver(pooled):
        solved = HeldOutTest.cross_fitted(
            "tailored", lambda p: SolverProposer(p, stated), pooled, guide
        )
        yield _SOLVED, solved


def fidelity_candidates(
    pooled: PooledCounts, standard: FixedTest | None
) -> list[tuple[float, FidelityTest]]:
    """One for `sum_i |ii>`, and one for the maximally entangled state that the counts point to."""
    found: list[tuple[float, FidelityTest]] = []
    is_small = pooled.counts.dimension <= _FIT_FIDELITY_UP_TO
    if standard:
        found.append((_UNFITTED_FIDELITY, StandardFidelity(standard)))
    if pooled.brightness <= 0 or (pooled.blocks.is_tilted if pooled.blocks else not is_small):
        return found
    if not standard:
        found.append((_UNFITTED_FIDELITY, SpectralFidelity([(_unfitted(pooled), pooled)])))
    first, second = halves(pooled)
    folds = [
        (SpectralProposer(own).maximal() if is_small else brightest_pairs(own), other)
        for own, other in ((first, second), (second, first))
    ]
    return [*found, (1 - _UNFITTED_FIDELITY, SpectralFidelity(folds))]


def _unfitted(pooled: PooledCounts) -> Spectral | Matched:
    d, blocks = pooled.counts.dimension, pooled.blocks
    if blocks and (pooled.is_large or blocks.is_tilted):
        return conjugate_pairs(blocks)
    return near(pooled, np.eye(d) / d**0.5)


def _spectral(training: PooledCounts) -> Proposer:
    matched = [brightest_pairs(training)] if training.blocks else []
    if training.is_large:
        return lambda _: [*matched]
    propose = SpectralProposer(training)
    return lambda rank: [*propose(rank), *matched]
