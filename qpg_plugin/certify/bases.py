"""The witness of unbiased bases behind local filters. It needs no solver.

Measure A in m mutually unbiased bases of r modes, and B in their complex conjugates. The projector
on one basis's matched outcomes holds the maximally entangled state, and the m projectors are
otherwise orthogonal. So their sum is at most `1 + (m - 1) |phi><phi|`, and with `F <= k/r`,

    share of unmatched outcomes >= q = (m - 1)(r - k) / (m r)     at Schmidt number k.

Filters cannot raise the Schmidt number, so the same holds for the kets `F|e>` and `G|e*>`, with
their squared norms in the weights (the tilted bases of Bavaresco et al., arXiv:1709.07344).
"""

import numpy as np

from qpg_plugin.certify.evalue import RowWitness
from qpg_plugin.errors import CertificateError
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.bases import most_bases, unbiased_bases
from qpg_plugin.physics.kets import KetTable
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.plans import BasesWitness

_ROUNDING = 1e-9  # of a ket's amplitudes


def least_unmatched(size: int, count: int, rank: float) -> float:
    """q, for `count` bases of `size` modes."""
    return (count - 1) * (size - rank) / (count * size)


class TiltedBases:
    """The rows of the witness are `[basis, ket of A, ket of B]`, flattened.

    `coordinates` holds each arm's kets in terms of the modes that are kept.
    """

    def __init__(self, gains_a: Array, gains_b: Array, count: int) -> None:
        self.size, self.count = len(gains_a), count
        bases = unbiased_bases(self.size, count)
        kets = bases * gains_a, bases.conj() * gains_b
        on_a, on_b = ((abs(own) ** 2).sum(axis=2, keepdims=True) for own in kets)
        self.coordinates = kets[0] / np.sqrt(on_a), kets[1] / np.sqrt(on_b)
        self.norms = (on_a * on_b.mT).ravel()
        basis, i, j = np.indices((count, self.size, self.size)).reshape(3, -1)
        self.unmatched, self._is_first = i != j, basis == 0
        a, b = (own.reshape(-1, self.size) for own in self.coordinates)
        self._projectors = Projectors(a, b, basis * self.size + i, basis * self.size + j)

    def against(self, rank: float, scale: float = 1.0) -> RowWitness:
        """Weights that are non-negative at this Schmidt number. The first basis gives the trace."""
        least = least_unmatched(self.size, self.count, rank) - self.size * _ROUNDING
        weights, zero = scale * self.norms * (self.unmatched - least), np.zeros(len(self.norms))
        return RowWitness(self._projectors, np.c_[weights, zero], np.c_[self._is_first, zero], rank)


class ProvenBases:
    """Checks that a plan measures the kets of its witness.

    `rows[setting, output of A, output of B]` is the witness's row that is counted there.
    """

    def __init__(self, design: BasesWitness, table: KetTable) -> None:
        size, count, filters = design.size, design.count, (design.filter_a, design.filter_b)
        if not (1 <= design.rank < size and 2 <= count <= most_bases(size) and design.scale > 0):
            raise CertificateError("A sweep's bases have an impossible rank, number or scale.")
        gains = [np.linalg.norm(matrix, axis=0) for matrix in filters]
        self.bases, self.scale = TiltedBases(gains[0], gains[1], count), design.scale
        self.size = len(self.bases.norms)
        numbers = []
        for matrix, gain, own, used in zip(
            filters, gains, self.bases.coordinates, (table.a, table.b), strict=True
        ):
            modes = matrix / gain
            if not abs(modes.conj().T @ modes - np.eye(size)).max() < _ROUNDING:
                raise CertificateError("A sweep's Schmidt modes are not orthogonal.")
            numbers.append(_found(table.kets, used, own.reshape(-1, size) @ modes.T))
        (basis, i), (other, j) = np.divmod(numbers[0], size), np.divmod(numbers[1], size)
        is_used = (table.a[:, :, None] >= 0) & (table.b[:, None, :] >= 0)
        if (is_used & (basis[:, :, None] != other[:, None, :])).any():
            raise CertificateError("A sweep pairs kets of different bases.")
        self.rows = (basis * size + i)[:, :, None] * size + j[:, None, :]

    def against(self, rank: float) -> RowWitness:
        """The sweep's weights."""
        return self.bases.against(rank, self.scale)


def _found(kets: Array, used: Array, wanted: Array) -> Array:
    """For each of the `used` kets, its number among the `wanted` ones."""
    distinct, place = np.unique(np.where(used < 0, used.max(), used), return_inverse=True)
    numbers = (kets[distinct].conj() @ wanted.T).real.argmax(axis=1)
    if not abs(kets[distinct] - wanted[numbers]).max() < _ROUNDING:
        raise CertificateError("A sweep measured a ket that is not in its witness's bases.")
    return np.asarray(numbers[place].reshape(used.shape))
