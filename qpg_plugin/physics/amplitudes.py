"""The amplitudes of kets on many projectors, with nothing that grows as `d^4`."""

from typing import NamedTuple

import numpy as np

from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.physics.operators import components
from qpg_plugin.physics.projectors import Projectors

_EMPTIEST = 8  # cells of a block for each row in it, at most


class _Blocks(NamedTuple):
    """Blocks of one shape. Row `rows[n]` is cell `cells[n]` of them all."""

    bras_a: Array
    bras_b: Array
    rows: Array
    cells: Array


class AmplitudeMap:
    """Gathers the rows into blocks, such as pairs of bases, that each take two matrix products.

    States have the shape `(columns, d, d)`, and amplitudes `(columns, rows)`.
    """

    def __init__(self, projectors: Projectors) -> None:
        p, self._size = projectors, len(projectors)
        self._groups = [
            _Blocks(p.kets_a[a].conj(), p.kets_b[b].conj().mT.copy(), rows, cells)
            for a, b, rows, cells in stacked_blocks(p)
        ]
        self.cost = sum(g.bras_a.size * (p.dimension + g.bras_b.shape[2]) for g in self._groups)
        """Multiplications for each column."""

    def amplitudes(self, states: Array) -> Array:
        """`<a b|state>`."""
        return self._forward(states, [(g.bras_a, g.bras_b) for g in self._groups])

    def combine(self, factors: Array) -> Array:
        """The adjoint: `sum factor |a b>`."""
        return self._backward(factors, [(g.bras_a.conj(), g.bras_b.conj()) for g in self._groups])

    def incoherent(self, populations: Array) -> Array:
        """The rows' probabilities for a diagonal state, given as a d x d table."""
        return np.asarray(self._forward(populations[None], self._intensities())[0])

    def combine_incoherent(self, weights: Array) -> Array:
        """The diagonal of `sum weight |a b><a b|`, as a d x d table."""
        return np.asarray(self._backward(weights[None], self._intensities())[0])

    def _intensities(self) -> list[tuple[Array, Array]]:
        return [(abs(g.bras_a) ** 2, abs(g.bras_b) ** 2) for g in self._groups]

    def _forward(self, states: Array, sides: list[tuple[Array, Array]]) -> Array:
        found = np.empty((len(states), self._size), np.result_type(states, sides[0][0]))
        for group, (left, right) in zip(self._groups, sides, strict=True):
            tables = left @ states[:, None] @ right
            found[:, group.rows] = tables.reshape(len(states), -1)[:, group.cells]
        return found

    def _backward(self, factors: Array, sides: list[tuple[Array, Array]]) -> Array:
        total = np.zeros(1)
        for group, (left, right) in zip(self._groups, sides, strict=True):
            (blocks, height, d), width = left.shape, right.shape[2]
            tables = np.zeros((len(factors), blocks * height * width), factors.dtype)
            tables[:, group.cells] = factors[:, group.rows]
            halves = tables.reshape(-1, blocks, height, width) @ right.mT
            total = total + left.reshape(-1, d).T @ halves.reshape(len(factors), -1, d)
        return total


def stacked_blocks(p: Projectors) -> list[tuple[Array, Array, Array, Array]]:
    """Gather the rows into tables of A's kets against B's, and stack those of one shape.

    Each stack is `(a, b, rows, cells)`: table t pairs the kets `a[t]` with the kets `b[t]`, and row
    `rows[n]` is cell `cells[n]` of all its tables together.
    """
    by_shape: dict[tuple[int, int], list[tuple[Array, ...]]] = {}
    for block in blocks_of(p):
        is_full = len(set(p.a[block])) * len(set(p.b[block])) <= _EMPTIEST * len(block)
        for rows in [block] if is_full else (block[part] for part in members(p.a[block])):
            (a, i), (b, j) = (np.unique(x[rows], return_inverse=True) for x in (p.a, p.b))
            alike = by_shape.setdefault((len(a), len(b)), [])
            alike.append((a, b, rows, (len(alike) * len(a) + i) * len(b) + j))
    return [
        (np.array(a), np.array(b), np.concatenate(rows), np.concatenate(cells))
        for a, b, rows, cells in (zip(*alike, strict=True) for alike in by_shape.values())
    ]


def blocks_of(p: Projectors) -> list[Array]:
    """The sets of rows that are linked by shared kets."""
    return members(components(len(p.kets_a) + len(p.kets_b), p.a, p.b + len(p.kets_a))[p.a])
