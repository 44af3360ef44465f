"""The three ways in which a proposal for a finished table becomes proven weights.

Whoever searches for a witness can only hand over one of these. Whatever numbers it holds, `prove`
returns weights whose operator is non-negative at the given Schmidt number.
"""

from dataclasses import dataclass, field

import numpy as np

from qpg_plugin.certify.certificate import Certificate, proven_threshold
from qpg_plugin.certify.pooled import PooledCounts, on_projectors
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator
from qpg_plugin.physics.span import Expansion

_ROUNDING = 1e-10  # of an operator's norm


@dataclass(eq=False)
class Spectral:
    """Any `V = sum w E`, bounded through its top eigenvector psi and top eigenvalues l1 >= l2.

    `V <= l2 + (l1 - l2) |psi><psi|`, and a state of Schmidt number k overlaps psi by at most the
    sum of psi's k largest squared Schmidt coefficients (Fickler et al., arXiv:1402.2423).
    """

    weights: Array
    _ceilings: Array | None = field(default=None, init=False)
    _norm: float = field(default=0.0, init=False)

    def prove(self, pooled: PooledCounts, rank: int) -> Array:
        """Weights for that ceiling minus V."""
        if self._ceilings is None:
            d, operator = pooled.counts.dimension, pooled.span.operator(self.weights)
            values, vectors = np.linalg.eigh(operator.dense())
            overlaps = np.cumsum(np.linalg.svd(vectors[:, -1].reshape(d, d), compute_uv=False) ** 2)
            self._ceilings = values[-2] + (values[-1] - values[-2]) * overlaps
            self._norm = operator.norm
        found = Expansion(on_projectors(-self.weights), _ROUNDING * self._norm)
        return pooled.shifted(found, -self._ceilings[rank - 1])


@dataclass(eq=False)
class Filtered:
    """The standard witness behind the local filters F and G, which have one column for each mode.

    Filters cannot raise the Schmidt number. So `k F F^dagger x G G^dagger - |psi><psi|`, with
    `psi = sum_i F|i> x G|i>`, is non-negative at rank k (Terhal and Horodecki, PRA 61, 040301).
    """

    filter_a: Array
    filter_b: Array

    def matrix(self, rank: int) -> Array:
        """That operator, with a norm of 1."""
        f, g = self.filter_a, self.filter_b
        ket = (f @ g.T).ravel()
        witness = rank * np.kron(f @ f.conj().T, g @ g.conj().T) - np.outer(ket, ket.conj())
        return np.asarray(witness / np.linalg.norm(witness))

    def prove(self, pooled: PooledCounts, rank: int) -> Array:
        """The nearest weights, with whatever they miss of it added to the trace."""
        found = pooled.span.nearest(Operator.from_dense(self.matrix(rank)))
        return pooled.shifted(
            Expansion(on_projectors(found.weights), found.residual + _ROUNDING), 0
        )


@dataclass(eq=False)
class Certified:
    """Weights with a `certificate` for `rank`, which then serves any lower rank too."""

    weights: Array
    rank: int
    certificate: Certificate

    def prove(self, pooled: PooledCounts, rank: int) -> Array:
        """The weights, shifted by the threshold that the checker finds."""
        weights = self.weights - self.weights[:, 1].sum() * pooled.unit.weights
        operator = pooled.span.operator(weights[:, 0])
        threshold = proven_threshold(operator, max(rank, self.rank), self.certificate)
        return pooled.shifted(Expansion(weights, 0.0), threshold)


Proposal = Spectral | Filtered | Certified
