"""The reduction-map relaxation of "Schmidt number at most k", as CVXPY constraints."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from qpg_plugin.certify.certificate import Certificate
from qpg_plugin.errors import InputError
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator, stack_by_size
from qpg_plugin.records.limits import MAX_PROOF_DIMENSION, check_dimension
from qpg_plugin.search.blocks import BlockSpace
from qpg_plugin.search.symmetry import block_labels

MAX_BLOCK = 144  # a witness without symmetry at d = 12


def checked_labels(dimension: int, pattern: Array, *, transposed: bool) -> tuple[Array, Array]:
    """Return the `block_labels`, but refuse at once a problem that no solver would finish."""
    check_dimension(dimension, MAX_PROOF_DIMENSION, "a proof")
    # Without transposition the blocks are no larger, and quicker to find.
    for mirrored in (False, True) if transposed else (False,):
        labels = block_labels(dimension, pattern, transposed=mirrored)
        largest = max(np.bincount(part).max() for part in labels)
        if largest > MAX_BLOCK:
            raise InputError(
                f"This problem couples {largest} basis states, and the limit is {MAX_BLOCK} "
                "(d = 12 without phase symmetry). Use fewer modes or fewer kinds of elements."
            )
    return labels


class Relaxation:
    """Operators on `space` that are provably non-negative at Schmidt number `rank`.

    Such an operator is a positive one plus the images of positive ones under maps that are positive
    at that rank. `pattern` holds the keys of the entries that it may have, which set the blocks.

    `two_sided` applies the reduction map to either photon and adds partial transposition at rank 1.
    Without it, this is the paper's program.
    """

    def __init__(
        self, dimension: int, pattern: Array, rank: int, *, real: bool, two_sided: bool = True
    ) -> None:
        transposed = two_sided and rank == 1
        labels, mirrored = checked_labels(dimension, pattern, transposed=transposed)
        self.space = BlockSpace.of(dimension, labels, real=real)
        self.identity = self.space.vector(Operator.identity(dimension))
        self._rank = rank
        # The map is positive on vectors of Schmidt rank k, so blocks of up to k states add nothing.
        useful = BlockSpace(
            dimension, [s for s in self.space.stacks if s.shape[1] > rank], real=real
        )
        # Each term is the space of a positive operator, and the matrix of the map applied to it.
        arms = (0, 1) if two_sided else (0,)
        self._terms = [(useful, self._reduction(useful, arm)) for arm in arms]
        if transposed:
            stacks = [states for states in stack_by_size(mirrored) if states.shape[1] > 1]
            source = BlockSpace(dimension, stacks, real=real)
            self._terms.append((source, self._transposition(source)))
        if not useful.size:
            self._terms = []
        self._variables = [cp.Variable(source.size) for source, _ in self._terms]
        self.largest = max([self.space.largest, *(source.largest for source, _ in self._terms)])

    def non_negative(self, vector: cp.Expression) -> list[cp.Constraint]:
        """Return constraints that give the operator with these coordinates a certificate.

        This is the dual form of the relaxation.
        """
        constraints = []
        for (source, image), variable in zip(self._terms, self._variables, strict=True):
            constraints += source.positive(variable)
            vector = vector - image @ variable
        return [*constraints, *self.space.positive(vector)]

    def certificate(self) -> Certificate:
        """Return the certificate, after a problem with `non_negative` has been solved."""
        parts = []
        for (source, _), variable in zip(self._terms, self._variables, strict=True):
            parts.append(source.factors(np.asarray(variable.value)))
        return Certificate(*parts)

    def contains(self, state: cp.Expression) -> list[cp.Constraint]:
        """Return constraints that make these coordinates a state which every map keeps positive.

        This is the primal form of the relaxation.
        """
        constraints = [*self.space.positive(state), self.identity @ state == 1]
        for source, image in self._terms:
            adjoint = sparse.diags_array(1 / _metric(source)) @ image.T * _metric(self.space)
            constraints += source.positive(sparse.csr_array(adjoint) @ state)
        return constraints

    def _reduction(self, source: BlockSpace, arm: int) -> sparse.csr_array:
        """Return the matrix of `S -> Tr_other(S) x 1 - S / k`, from `source` to `space`.

        `arm` is the photon that is kept: 0 for A, and 1 for B.
        """
        d = source.dimension
        index = np.array(np.unravel_index(source.keys, (d,) * 4))
        traced = np.flatnonzero(index[1 - arm] == index[3 - arm])
        spread = np.repeat(index[:, traced], d, axis=1)
        spread[1 - arm] = spread[3 - arm] = np.tile(np.arange(d), len(traced))
        keys = np.r_[np.ravel_multi_index(tuple(spread), (d,) * 4), source.keys]
        entries = sparse.vstack([source.basis[np.repeat(traced, d)], -source.basis / self._rank])
        return self.space.coordinates(keys, entries)

    def _transposition(self, source: BlockSpace) -> sparse.csr_array:
        """Return the matrix that transposes photon B, from `source` to `space`."""
        shape = (source.dimension,) * 4
        i, j, k, l = np.unravel_index(source.keys, shape)
        return self.space.coordinates(np.ravel_multi_index((i, l, k, j), shape), source.basis)


def _metric(space: BlockSpace) -> Array:
    """Return how often each coordinate occurs in the matrix: once on the diagonal, twice off it."""
    return np.asarray(abs(space.basis).sum(axis=0)).ravel()
