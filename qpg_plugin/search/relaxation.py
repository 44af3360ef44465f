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
    """`block_labels`, refusing at once what no solver would finish."""
    check_dimension(dimension, MAX_PROOF_DIMENSION, "a proof")
    for mirrored in sorted({False, transposed}):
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
        self._terms = [(useful, self._reduction(useful, arm)) for arm in range(1 + two_sided)]
        if transposed:
            stacks = [states for states in stack_by_size(mirrored) if states.shape[1] > 1]
            source = BlockSpace(dimension, stacks, real=real)
            self._terms.append((source, self._transposition(source)))
        self._terms = self._terms if useful.size else []
        self._variables = [cp.Variable(source.size) for source, _ in self._terms]
        self.largest = max([self.space.largest, *(source.largest for source, _ in self._terms)])

    def non_negative(self, vector: cp.Expression) -> list[cp.Constraint]:
        """The dual form: the operator with these coordinates has a certificate."""
        constraints = []
        for (source, image), variable in zip(self._terms, self._variables, strict=True):
            constraints += source.positive(variable)
            vector = vector - image @ variable
        return [*constraints, *self.space.positive(vector)]

    def certificate(self) -> Certificate:
        """The certificate, after a problem with `non_negative` has been solved."""
        pairs = zip(self._terms, self._variables, strict=True)
        return Certificate(*(source.factors(np.asarray(x.value)) for (source, _), x in pairs))

    def contains(self, state: cp.Expression) -> list[cp.Constraint]:
        """The primal form: the operator with these coordinates is a state that passes every map."""
        constraints = [*self.space.positive(state), self.identity @ state == 1]
        for source, image in self._terms:
            adjoint = sparse.diags_array(1 / _metric(source)) @ image.T * _metric(self.space)
            constraints += source.positive(sparse.csr_array(adjoint) @ state)
        return constraints

    def _reduction(self, source: BlockSpace, arm: int) -> sparse.csr_array:
        """`S -> Tr_other(S) x 1 - S / k`, where `arm` is the photon that is kept."""
        d = source.dimension
        index = np.array(np.unravel_index(source.keys, (d,) * 4))
        traced = np.flatnonzero(index[1 - arm] == index[3 - arm])
        spread = np.repeat(index[:, traced], d, axis=1)
        spread[1 - arm] = spread[3 - arm] = np.tile(np.arange(d), len(traced))
        keys = np.r_[np.ravel_multi_index(tuple(spread), (d,) * 4), source.keys]
        entries = sparse.vstack([source.basis[np.repeat(traced, d)], -source.basis / self._rank])
        return self.space.coordinates(keys, entries)

    def _transposition(self, source: BlockSpace) -> sparse.csr_array:
        shape = (source.dimension,) * 4
        i, j, k, l = np.unravel_index(source.keys, shape)
        return self.space.coordinates(np.ravel_multi_index((i, l, k, j), shape), source.basis)


def _metric(space: BlockSpace) -> Array:
    """How often each coordinate occurs in the matrix: once on the diagonal, twice off it."""
    return np.asarray(abs(space.basis).sum(axis=0)).ravel()
