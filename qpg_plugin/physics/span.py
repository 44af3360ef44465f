"""Which operators a set of projectors determines, and with which weights."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.maps import outer, row_map
from qpg_plugin.physics.operators import Operator
from qpg_plugin.physics.pacing import checkpoint
from qpg_plugin.physics.projectors import Projectors

ROUNDED_KETS = 2e-3  # the relative residual, and the singular value, that rounding can explain
_MAX_DIRECT_ROWS = 1300
_MAX_AMPLIFICATION = 1e3


class Expansion(NamedTuple):
    """`sum_s weights[s] E_s` misses the operator by `residual` in Frobenius norm."""

    weights: Array
    residual: float


class Span:
    """The linear span of the projectors.

    Among all weights that rebuild an operator it picks those with the least `sum w^2 / exposure`.
    That depends on no count, so the weights may be tested on the counts.
    """

    def __init__(self, projectors: Projectors, exposure: Array) -> None:
        self.projectors = projectors
        self.map = row_map(projectors)
        typical = np.median(exposure)
        self._scale = np.sqrt(np.clip(exposure / typical, 1 / 30, 30))
        self.is_direct = len(projectors) <= _MAX_DIRECT_ROWS

    @cached_property
    def _basis(self) -> tuple[Array, Array, Array]:
        """Eigenvalues and range of the Gram matrix, and the least-norm lift from that range."""
        values, vectors = _gram_spectrum(self.projectors)
        weighted = vectors * self._scale[:, None] ** 2
        return values, vectors, np.linalg.solve(vectors.T @ weighted, weighted.T).T

    def operator(self, weights: Array) -> Operator:
        """`sum_s weights[s] E_s`."""
        return Operator(self.projectors.dimension, self.map.keys, self.map.combine(weights))

    def nearest(self, operator: Operator) -> Expansion:
        """The weights that come closest to `operator`."""
        entries = operator.at(self.map.keys)
        if self.is_direct:
            values, vectors, lift = self._basis
            weights = lift @ (vectors.T @ self.map.probabilities(entries) / values)
        else:
            weights = self._scale * _solve(self._linear(self._scale).T, entries.view(float))
        return Expansion(weights, (self.operator(weights) - operator).norm)

    def expand(self, operator: Operator) -> Expansion | None:
        """The weights that rebuild `operator`, or None if the projectors do not determine it."""
        untouched = operator.only(~np.isin(operator.keys, self.map.keys))
        if untouched.norm > ROUNDED_KETS * operator.norm:
            return None
        found = self.nearest(operator)
        tame = np.linalg.norm(found.weights) <= _MAX_AMPLIFICATION * operator.norm
        return found if tame and found.residual <= ROUNDED_KETS * operator.norm else None

    def unseen_part(self, pattern: Operator) -> Operator:
        """What the projectors miss of a random operator on the entries of `pattern`.

        It vanishes on every entry that they determine, and on others only by chance.
        """
        noise = np.random.default_rng(0).normal(size=2 * len(pattern.keys)).view(complex)
        probe = Operator(pattern.dimension, pattern.keys, noise).hermitian_part()
        return probe - self.operator(self.nearest(probe).weights)

    def fit(self, rates: Array, errors: Array) -> Array:
        """The rates nearest to the given ones, in units of `errors`, that some operator has."""
        if self.is_direct:
            vectors = self._basis[1]
            return np.asarray(
                vectors @ np.linalg.lstsq(vectors / errors[:, None], rates / errors)[0]
            )
        scale = errors.min() / errors
        entries = _solve(self._linear(scale), rates * scale, 1e-8)
        return self.map.probabilities(entries.view(complex))

    def invert(self, rates: Array) -> Operator:
        """Linear inversion: the smallest operator that fits `rates` best."""
        if self.is_direct:
            values, vectors, lift = self._basis
            return self.operator(vectors @ (lift.T @ rates / values))
        entries = _solve(self._linear(self._scale), rates * self._scale)
        return Operator(self.projectors.dimension, self.map.keys, entries.view(complex))

    @cached_property
    def redundancy(self) -> float:
        """Rows minus independent rows. For large tables it is estimated with random probes."""
        if self.is_direct:
            return float(len(self.projectors) - len(self._basis[0]))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (3, len(self.projectors)))
        ones = np.ones(len(self.projectors))
        return float(np.mean([((z - self.fit(z, ones)) ** 2).sum() for z in probes]))

    @cached_property
    def is_complete(self) -> bool:
        """Whether every operator on the photons' modes is determined."""
        states = self.projectors.joint_modes
        if min(len(self.projectors), len(self.map.keys)) < len(states) ** 2:
            return False
        real, imaginary = np.random.default_rng(0).normal(size=(2, len(states), len(states)))
        probe = np.zeros((self.projectors.dimension**2,) * 2, complex)
        probe[np.ix_(states, states)] = real + 1j * imaginary
        return self.expand(Operator.from_dense(probe).hermitian_part()) is not None

    def _linear(self, scale: Array) -> LinearOperator:
        return LinearOperator(
            (len(scale), 2 * len(self.map.keys)),
            matvec=lambda x: scale * self.map.probabilities(np.ascontiguousarray(x).view(complex)),
            rmatvec=lambda y: self.map.combine(scale * y).view(float),
            dtype=float,
        )


def _gram_spectrum(p: Projectors) -> tuple[Array, Array]:
    """The eigenpairs of `Tr(E_r E_s)` that are more than rounding, from its smaller side."""
    if len(p) <= p.dimension**4:
        on_a, on_b = (abs(kets.conj() @ kets.T) ** 2 for kets in (p.kets_a, p.kets_b))
        values, vectors = np.linalg.eigh(on_a[np.ix_(p.a, p.a)] * on_b[np.ix_(p.b, p.b)])
        return values[values > ROUNDED_KETS**2], vectors[:, values > ROUNDED_KETS**2]
    # Re X + Im X are orthonormal coordinates of a Hermitian X.
    on_a, on_b = ((x.real + x.imag).reshape(len(x), -1) for x in map(outer, (p.kets_a, p.kets_b)))
    rows = (on_a[p.a, :, None] * on_b[p.b, None, :]).reshape(len(p), -1)
    values, vectors = np.linalg.eigh(rows.T @ rows)
    keep = values > ROUNDED_KETS**2
    return values[keep], rows @ vectors[:, keep] / np.sqrt(values[keep])


def _solve(linear: LinearOperator, target: Array, tolerance: float = 1e-12) -> Array:
    checkpoint()
    return np.asarray(lsqr(linear, target, atol=tolerance, btol=tolerance, iter_lim=2000)[0])
