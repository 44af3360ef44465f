"""Witnesses for arbitrary kets that need an eigendecomposition but no solver."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from qpg_plugin.analysis.sample import Sample, on_projectors
from qpg_plugin.analysis.span import Expansion
from qpg_plugin.arrays import Array
from qpg_plugin.operators import Operator

Family = Callable[[int], Array]
"""For each rank, weights whose operator is non-negative at that Schmidt number."""

_FILTER_STRENGTHS = (0.0, 0.5, 1.0)
_MODE_CUTOFFS = (0.0, 0.02, 0.2)  # of the largest squared Schmidt coefficient


def spectral_family(sample: Sample, weights: Array) -> Family:
    """Bound `V = sum w E` through its top eigenvector psi and its top two eigenvalues.

    `V <= l2 + (l1 - l2) |psi><psi|`, and a state of Schmidt number k overlaps psi by at most the
    sum of psi's k largest squared Schmidt coefficients.
    """
    d, operator = sample.counts.dimension, sample.span.operator(weights)
    values, vectors = np.linalg.eigh(operator.dense())
    overlaps = np.cumsum(np.linalg.svd(vectors[:, -1].reshape(d, d), compute_uv=False) ** 2)
    ceilings = values[-2] + (values[-1] - values[-2]) * overlaps
    found = Expansion(on_projectors(-weights), 1e-10 * operator.norm)
    return lambda rank: sample.shifted(found, -ceilings[rank - 1])


def family_near(sample: Sample, ket: Array) -> Family:
    """The spectral family of the measurable operator nearest to `|ket><ket|`."""
    return spectral_family(sample, sample.span.nearest(_projector(ket)).weights)


class SpectralDesigner:
    """Proposes witnesses from the linear estimate of the state on training counts."""

    def __init__(self, training: Sample) -> None:
        self._sample = training
        self._state = training.span.invert(training.rates[:, 0]).dense()
        d = training.counts.dimension
        top = np.linalg.eigh(self._state)[1][:, -1].reshape(d, d)
        self._left, self._schmidt, self._right = np.linalg.svd(top)
        self._filtered = cache(self._filtered_weights)

    def proposals(self, rank: int) -> list[Array]:
        """Valid weights against `rank`."""
        weights = [family(rank) for family in self._families]
        if self._sample.span.is_complete:
            weights += self._filtered(rank)
        return weights

    @cached_property
    def _families(self) -> list[Family]:
        sample, schmidt = self._sample, self._schmidt
        sizes = {int((schmidt**2 >= cutoff * schmidt[0] ** 2).sum()) for cutoff in _MODE_CUTOFFS}
        kets = [self._left[:, :size] @ self._right[:size] for size in sorted(sizes) if size > 1]
        kets.append(self._left * schmidt @ self._right)
        families = [family_near(sample, ket / np.linalg.norm(ket)) for ket in kets]
        rates = sample.rates[:, 0]
        bright = (rates > (rates.mean() + rates.max()) / 3).astype(float)
        return [*families, spectral_family(sample, bright)] if bright.any() else families

    def _filtered_weights(self, rank: int) -> list[Array]:
        """The standard witness behind the local filters that suit this rank best.

        Filters cannot raise the Schmidt number, and they even out unequal amplitudes.
        """
        best_score, best = -np.inf, self._state
        for size in range(rank + 1, len(self._schmidt) + 1):
            for strength in _FILTER_STRENGTHS:
                gains = np.maximum(self._schmidt[:size], 1e-3) ** -strength
                a, b = self._left[:, :size], self._right[:size].T
                ket = ((a * gains) @ b.T).ravel()
                norm = np.kron((a * gains) @ a.conj().T, (b * gains) @ b.conj().T)
                witness = rank * norm - np.outer(ket, ket.conj())
                witness /= np.linalg.norm(witness)
                score = -np.vdot(witness, self._state).real
                if score > best_score:
                    best_score, best = score, witness
        found = self._sample.span.nearest(Operator.from_dense(best))
        charged = Expansion(on_projectors(found.weights), found.residual + 1e-10)
        return [self._sample.shifted(charged, 0.0)]


def _projector(ket: Array) -> Operator:
    return Operator.from_dense(np.outer(ket, ket.conj()))
