"""Compute the amplitudes of states on many projectors, with nothing that grows as `d^4`."""

from typing import NamedTuple

import numpy as np

from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.physics.operators import components
from qpg_plugin.physics.projectors import Projectors

_MAX_CELLS_PER_ROW = 8  # a table that would be emptier than this is split by A's kets


class _Blocks(NamedTuple):
    """A stack of tables of one shape, each of some of A's kets against some of B's.

    The axes are `bras_a[table, ket, mode]` and `bras_b[table, mode, ket]`. Projector `rows[n]` is
    cell `cells[n]` of the flattened stack.
    """

    bras_a: Array
    bras_b: Array
    rows: Array
    cells: Array


class AmplitudeMap:
    """The linear map from states to their amplitudes `<a b|state>` on a list of projectors.

    The projectors, here called rows, are gathered into tables such as pairs of bases. Each table
    then takes two matrix products. A batch of n states has the shape `(n, d, d)`, and its
    amplitudes have the shape `(n, rows)`.
    """

    def __init__(self, projectors: Projectors) -> None:
        self._size = len(projectors)
        self._groups = [
            _Blocks(projectors.kets_a[a].conj(), projectors.kets_b[b].conj().mT.copy(), rows, cells)
            for a, b, rows, cells in stacked_blocks(projectors)
        ]
        # The number of multiplications that one state takes.
        self.cost = sum(
            group.bras_a.size * (projectors.dimension + group.bras_b.shape[2])
            for group in self._groups
        )

    def amplitudes(self, states: Array) -> Array:
        """Return `<a b|state>` for each state and row."""
        return self._forward(states, [(g.bras_a, g.bras_b) for g in self._groups])

    def combine(self, factors: Array) -> Array:
        """Return the states `sum factor |a b>`, summed over the rows. This is the adjoint map."""
        return self._backward(factors, [(g.bras_a.conj(), g.bras_b.conj()) for g in self._groups])

    def incoherent(self, populations: Array) -> Array:
        """Return the rows' probabilities for a diagonal state, given as a d x d table."""
        return np.asarray(self._forward(populations[None], self._intensities())[0])

    def combine_incoherent(self, weights: Array) -> Array:
        """Return the diagonal of `sum weight |a b><a b|`, as a d x d table."""
        return np.asarray(self._backward(weights[None], self._intensities())[0])

    def _intensities(self) -> list[tuple[Array, Array]]:
        """Return the squared magnitudes of A's and B's bras, for each stack."""
        return [(abs(g.bras_a) ** 2, abs(g.bras_b) ** 2) for g in self._groups]

    def _forward(self, states: Array, sides: list[tuple[Array, Array]]) -> Array:
        """Return the rows' cells of `left @ state @ right`. `sides` has both for each stack."""
        amplitudes = np.empty((len(states), self._size), np.result_type(states, sides[0][0]))
        for group, (left, right) in zip(self._groups, sides, strict=True):
            tables = left @ states[:, None] @ right
            amplitudes[:, group.rows] = tables.reshape(len(states), -1)[:, group.cells]
        return amplitudes

    def _backward(self, factors: Array, sides: list[tuple[Array, Array]]) -> Array:
        """Apply the transpose of `_forward`: put the factors in their cells, and contract."""
        total = np.zeros(1)
        for group, (left, right) in zip(self._groups, sides, strict=True):
            (blocks, height, d), width = left.shape, right.shape[2]
            tables = np.zeros((len(factors), blocks * height * width), factors.dtype)
            tables[:, group.cells] = factors[:, group.rows]
            halves = tables.reshape(-1, blocks, height, width) @ right.mT
            total = total + left.reshape(-1, d).T @ halves.reshape(len(factors), -1, d)
        return total


def stacked_blocks(projectors: Projectors) -> list[tuple[Array, Array, Array, Array]]:
    """Gather the rows into tables of A's kets against B's, and stack those of one shape.

    Each stack is `(a, b, rows, cells)`: table t pairs the kets `a[t]` with the kets `b[t]`, and row
    `rows[n]` is cell `cells[n]` of all its tables together.
    """
    by_shape: dict[tuple[int, int], list[tuple[Array, ...]]] = {}
    for block in blocks_of(projectors):
        for rows in _split_if_sparse(projectors, block):
            a, i = np.unique(projectors.a[rows], return_inverse=True)
            b, j = np.unique(projectors.b[rows], return_inverse=True)
            tables = by_shape.setdefault((len(a), len(b)), [])
            cells = (len(tables) * len(a) + i) * len(b) + j
            tables.append((a, b, rows, cells))
    stacks = []
    for tables in by_shape.values():
        all_a, all_b, all_rows, all_cells = zip(*tables, strict=True)
        stacks.append(
            (np.array(all_a), np.array(all_b), np.concatenate(all_rows), np.concatenate(all_cells))
        )
    return stacks


def _split_if_sparse(projectors: Projectors, block: Array) -> list[Array]:
    """Return the block whole or, if its table is mostly empty, in a part for each of A's kets."""
    cells = len(set(projectors.a[block])) * len(set(projectors.b[block]))
    if cells <= _MAX_CELLS_PER_ROW * len(block):
        return [block]
    return [block[part] for part in members(projectors.a[block])]


def blocks_of(projectors: Projectors) -> list[Array]:
    """Return the sets of rows that are linked by shared kets."""
    # In this graph, the nodes are A's kets and then B's, and each row is an edge.
    count_a, count_b = len(projectors.kets_a), len(projectors.kets_b)
    labels = components(count_a + count_b, projectors.a, projectors.b + count_a)
    return members(labels[projectors.a])
