"""Tables that consist of one complete matrix of counts for each pair of bases."""

from dataclasses import dataclass

import numpy as np

from qpg_plugin.physics.amplitudes import blocks_of
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import components
from qpg_plugin.physics.projectors import Projectors

COMPLETE_WITHIN = 0.02  # of the identity, in norm; what rounded kets can explain
_MOST_KETS = 4096


def incompleteness(kets_a: Array, kets_b: Array) -> float:
    """How far all products of these kets are from adding up to a multiple of the identity."""
    a, b = (
        np.linalg.eigvalsh(kets.conj().T @ kets)[[0, -1]] * kets.shape[1] / len(kets)
        for kets in (kets_a, kets_b)
    )
    return float(abs(a * b - 1).max())


@dataclass(frozen=True, eq=False)
class Blocks:
    """Projector `rows[g, i, j]` pairs `kets_a[g, i]` with `kets_b[g, j]`, up to one filter each.

    The filters make every block's kets orthonormal, to within `errors[g]`. A projector times
    `gains[g, i, j]` is that of the filtered kets. Without any filter, all gains are 1.
    """

    rows: Array
    kets_a: Array
    kets_b: Array
    gains: Array
    errors: Array
    size: int  # how many projectors there are, in these blocks or not

    @classmethod
    def of(cls, p: Projectors, parts: list[Array] | None = None) -> "Blocks | None":
        """Return None unless each of the `parts` is such a block.

        By default the parts are the sets of projectors that are linked by shared kets.
        """
        d, parts = p.dimension, parts or blocks_of(p)
        if any(len(x) != d * d or len(set(p.a[x])) != d or len(set(p.b[x])) != d for x in parts):
            return None
        rows = np.array([x[np.lexsort((p.b[x], p.a[x]))] for x in parts]).reshape(-1, d, d)
        (a, on_a), (b, on_b) = (
            _whitened(p.kets_a[p.a[rows[:, :, 0]]]),
            _whitened(p.kets_b[p.b[rows[:, 0]]]),
        )
        errors = np.array([incompleteness(*pair) for pair in zip(a, b, strict=True)])
        if not errors.max() <= COMPLETE_WITHIN:
            return None
        return cls(rows, a, b, 1 / (on_a[:, :, None] * on_b[:, None, :]), errors, len(p))

    @property
    def is_tilted(self) -> bool:
        """Whether it took a filter."""
        return bool(abs(self.gains - 1).max() > 1e-9)

    def spread(self, values: Array) -> Array:
        """Add up `values[block, i, j]` for each projector."""
        return np.bincount(self.rows.ravel(), values.ravel(), self.size)


def _whitened(kets: Array) -> tuple[Array, Array]:
    """Unit kets behind the filter that makes the most tilted block orthonormal, and their squared
    norms before they were normalized.
    """
    values, vectors = np.linalg.eigh(kets.mT @ kets.conj())
    worst = abs(values - 1).max(axis=1).argmax()
    if abs(values[worst] - 1).max() <= COMPLETE_WITHIN or values[worst, 0] < 1e-6:
        return kets, np.ones(kets.shape[:2])
    filtered = kets @ (vectors[worst] / np.sqrt(values[worst]) @ vectors[worst].conj().T).T
    norms = (abs(filtered) ** 2).sum(axis=2)
    return filtered / np.sqrt(norms)[..., None], norms


def pairs_of_bases(p: Projectors) -> Array | None:
    """Which complete pair of orthonormal bases each projector belongs to, if that is clear."""
    size = len(p.joint_modes)
    if len(p) % size or max(len(p.kets_a), len(p.kets_b)) > _MOST_KETS:
        return None
    a, b = map(_bases, p.unpadded_kets)
    if a is None or b is None:
        return None
    pair = np.unique(a[p.a] * len(b) + b[p.b], return_inverse=True)[1]
    return pair if (np.bincount(pair) == size).all() else None


def _bases(kets: Array) -> Array | None:
    """Which basis each ket belongs to, if they fall into orthonormal bases in just one way."""
    size, d = kets.shape
    left, right = np.nonzero(abs(kets.conj() @ kets.T) < COMPLETE_WITHIN / d)
    labels = components(size, left, right)
    return (
        labels if len(left) == size * (d - 1) and (np.bincount(labels)[labels] == d).all() else None
    )
