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
_MAX_DIRECT_ROWS = 1300  # larger tables are solved by iteration, without their Gram matrix
_MAX_AMPLIFICATION = 1e3  # the norm of usable weights, over that of their operator
_EXPOSURE_RANGE = 30  # no row counts as more than this factor above or below the median exposure
_REDUNDANCY_PROBES = 3  # random vectors that estimate the redundancy of a large table
_MAX_ITERATIONS = 2000  # of an iterative solve
_TOLERANCE = 1e-12  # of an iterative solve
_FIT_TOLERANCE = 1e-8  # of one that only fits noisy rates


class Expansion(NamedTuple):
    """Weights on the projectors E_s that stand for an operator.

    The sum `sum_s weights[s] E_s` misses that operator by `residual`, in the Frobenius norm.
    """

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
        self._scale = np.sqrt(np.clip(exposure / typical, 1 / _EXPOSURE_RANGE, _EXPOSURE_RANGE))
        self.is_direct = len(projectors) <= _MAX_DIRECT_ROWS

    @cached_property
    def _basis(self) -> tuple[Array, Array, Array]:
        """The nonzero eigenvalues of the Gram matrix, their eigenvectors, and a matrix `lift`.

        Of all weights with the components c along those eigenvectors, `lift @ c` has the least
        `sum w^2 / exposure`.
        """
        values, vectors = _gram_spectrum(self.projectors)
        weighted = vectors * self._scale[:, None] ** 2
        return values, vectors, np.linalg.solve(vectors.T @ weighted, weighted.T).T

    def operator(self, weights: Array) -> Operator:
        """Return the operator `sum_s weights[s] E_s`."""
        return Operator(self.projectors.dimension, self.map.keys, self.map.combine(weights))

    def nearest(self, operator: Operator) -> Expansion:
        """Return the weights that come closest to `operator`."""
        entries = operator.at(self.map.keys)
        if self.is_direct:
            values, vectors, lift = self._basis
            weights = lift @ (vectors.T @ self.map.probabilities(entries) / values)
        else:
            weights = self._scale * _solve(self._linear(self._scale).T, entries.view(float))
        return Expansion(weights, (self.operator(weights) - operator).norm)

    def expand(self, operator: Operator) -> Expansion | None:
        """Return weights that rebuild `operator`, or None if the projectors do not determine it."""
        untouched = operator.only(~np.isin(operator.keys, self.map.keys))
        if untouched.norm > ROUNDED_KETS * operator.norm:
            return None
        expansion = self.nearest(operator)
        is_stable = np.linalg.norm(expansion.weights) <= _MAX_AMPLIFICATION * operator.norm
        if is_stable and expansion.residual <= ROUNDED_KETS * operator.norm:
            return expansion
        return None

    def unseen_part(self, pattern: Operator) -> Operator:
        """Return what the projectors miss of a random operator on the entries of `pattern`.

        It vanishes on every entry that they determine, and on others only by chance.
        """
        noise = np.random.default_rng(0).normal(size=2 * len(pattern.keys)).view(complex)
        probe = Operator(pattern.dimension, pattern.keys, noise).hermitian_part()
        return probe - self.operator(self.nearest(probe).weights)

    def fit(self, rates: Array, errors: Array) -> Array:
        """Return the rates that some operator has and that are nearest to the given ones.

        This is a least-squares fit, in which each rate has its standard error in `errors`.
        """
        if self.is_direct:
            vectors = self._basis[1]
            return np.asarray(
                vectors @ np.linalg.lstsq(vectors / errors[:, None], rates / errors)[0]
            )
        scale = errors.min() / errors
        entries = _solve(self._linear(scale), rates * scale, tolerance=_FIT_TOLERANCE)
        return self.map.probabilities(entries.view(complex))

    def invert(self, rates: Array) -> Operator:
        """Return the smallest operator that fits `rates` best. This is linear inversion."""
        if self.is_direct:
            values, vectors, lift = self._basis
            return self.operator(vectors @ (lift.T @ rates / values))
        entries = _solve(self._linear(self._scale), rates * self._scale)
        return Operator(self.projectors.dimension, self.map.keys, entries.view(complex))

    @cached_property
    def redundancy(self) -> float:
        """The number of rows minus that of independent rows. For large tables it is estimated."""
        if self.is_direct:
            return float(len(self.projectors) - len(self._basis[0]))
        probes = np.random.default_rng(0).choice(
            [-1.0, 1.0], (_REDUNDANCY_PROBES, len(self.projectors))
        )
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
        """Return the map from an operator's entries to the rows' probabilities times `scale`.

        The entries are given as real and imaginary parts in turn, so that the map is real.
        """
        return LinearOperator(
            (len(scale), 2 * len(self.map.keys)),
            matvec=lambda x: scale * self.map.probabilities(np.ascontiguousarray(x).view(complex)),
            rmatvec=lambda y: self.map.combine(scale * y).view(float),
            dtype=float,
        )


def _gram_spectrum(projectors: Projectors) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the Gram matrix `Tr(E_r E_s)`.

    Eigenvalues that rounding can explain are left out. With more than `d^4` rows, the rest come
    from a `d^4 x d^4` matrix that has the same nonzero eigenvalues.
    """
    if len(projectors) <= projectors.dimension**4:
        on_a, on_b = (
            abs(kets.conj() @ kets.T) ** 2 for kets in (projectors.kets_a, projectors.kets_b)
        )
        values, vectors = np.linalg.eigh(
            on_a[np.ix_(projectors.a, projectors.a)] * on_b[np.ix_(projectors.b, projectors.b)]
        )
        return values[values > ROUNDED_KETS**2], vectors[:, values > ROUNDED_KETS**2]
    # Re X + Im X are orthonormal coordinates of a Hermitian X.
    on_a, on_b = (
        (x.real + x.imag).reshape(len(x), -1)
        for x in map(outer, (projectors.kets_a, projectors.kets_b))
    )
    rows = (on_a[projectors.a, :, None] * on_b[projectors.b, None, :]).reshape(len(projectors), -1)
    values, vectors = np.linalg.eigh(rows.T @ rows)
    keep = values > ROUNDED_KETS**2
    return values[keep], rows @ vectors[:, keep] / np.sqrt(values[keep])


def _solve(linear: LinearOperator, target: Array, tolerance: float = _TOLERANCE) -> Array:
    """Return the least-squares solution of `linear @ x = target` that has the least norm."""
    checkpoint()
    solution = lsqr(linear, target, atol=tolerance, btol=tolerance, iter_lim=_MAX_ITERATIONS)[0]
    return np.asarray(solution)
