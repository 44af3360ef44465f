"""Two fast forms of the linear map between operators and the probabilities of rows."""

from typing import Protocol

import numpy as np
from scipy import sparse

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.limits import MAX_DENSE_DIMENSION, check_dimension

_MAX_SPARSE_ENTRIES_PER_ROW = 64
_SMALL = 200_000


class RowMap(Protocol):
    """Row r has the effect `E_r`. An operator is the vector of its entries at `keys`."""

    keys: Array

    def probabilities(self, entries: Array) -> Array:
        """`Tr(E_r X)` for a Hermitian X."""

    def combine(self, weights: Array) -> Array:
        """The entries of `sum_r weights[r] E_r`."""


class SparseMap:
    """For kets of few modes, in any dimension: only the entries that some row touches."""

    def __init__(self, projectors: Projectors) -> None:
        owner, keys, values = projectors.entries
        self.keys, column = np.unique(keys, return_inverse=True)
        shape = len(projectors), len(self.keys)
        self.matrix = sparse.csr_array((values, (owner, column)), shape=shape)
        self._transposed = self.matrix.T.tocsr()

    def probabilities(self, entries: Array) -> Array:
        return np.asarray((self.matrix @ entries.conj()).real)

    def combine(self, weights: Array) -> Array:
        return np.asarray(self._transposed @ weights)


class ProductMap:
    """For any local effects: `E_r = effects_a[a[r]] x effects_b[b[r]]`.

    Photon A is contracted first and once per distinct effect, so a call costs about
    `effects * d^4` operations where the plain matrix would cost `rows * d^4`.
    """

    def __init__(self, effects_a: Array, effects_b: Array, a: Array, b: Array) -> None:
        self._d = d = effects_a.shape[1]
        self.keys = np.arange(d**4)
        self._left, self._right = effects_a.reshape(-1, d * d), effects_b.reshape(-1, d * d)
        self._left_conjugate = self._left.conj()
        self._a, self._b = a, b
        self._shape = len(effects_a), len(effects_b)
        self._is_grid = self._shape[0] * self._shape[1] <= 32 * len(a)
        self._cells = a * len(effects_b) + b

    @classmethod
    def of(cls, projectors: Projectors) -> "ProductMap":
        """The map of the projectors themselves."""
        return cls(outer(projectors.kets_a), outer(projectors.kets_b), projectors.a, projectors.b)

    def probabilities(self, entries: Array) -> Array:
        # Viewing complex numbers as pairs of reals turns Re(x conj(y)) into a real dot product.
        halves = (self._left_conjugate @ self._realign(entries)).view(float)
        right = self._right.view(float)
        if self._is_grid:
            return np.asarray((halves @ right.T).ravel()[self._cells])
        parts = np.array_split(np.arange(len(self._a)), len(self._a) // 2048 + 1)
        return np.concatenate(
            [np.einsum("ij,ij->i", halves[self._a[part]], right[self._b[part]]) for part in parts]
        )

    def combine(self, weights: Array) -> Array:
        if self._is_grid:
            table = np.bincount(self._cells, weights, np.prod(self._shape)).reshape(self._shape)
        else:
            table = sparse.csr_array((weights, (self._a, self._b)), shape=self._shape)
        halves = np.ascontiguousarray(table @ self._right.view(float)).view(complex)
        return self._realign(self._left.T @ halves).ravel()

    def _realign(self, entries: Array) -> Array:
        """Swap between the index orders (ij, kl) and (ik, jl)."""
        d = self._d
        return entries.reshape(d, d, d, d).transpose(0, 2, 1, 3).reshape(d * d, d * d)


def outer(kets: Array) -> Array:
    """`|ket><ket|` for each row of `kets`."""
    return np.asarray(kets[:, :, None] * kets[:, None, :].conj())


def is_sparse(projectors: Projectors) -> bool:
    """Whether listing every entry of every projector is cheap."""
    return projectors.entry_count <= max(_SMALL, _MAX_SPARSE_ENTRIES_PER_ROW * len(projectors))


def row_map(projectors: Projectors) -> RowMap:
    """The faster form for these projectors."""
    if is_sparse(projectors):
        return SparseMap(projectors)
    check_dimension(projectors.dimension, MAX_DENSE_DIMENSION, "kets of many modes")
    return ProductMap.of(projectors)
