"""Block-diagonal Hermitian operators as real vectors, for CVXPY."""

import warnings
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

from qpg_plugin.certify.certificate import Factor
from qpg_plugin.errors import SolverError
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator, stack_by_size
from qpg_plugin.physics.pacing import attended

_INTERIOR_POINT_UP_TO = 20  # real rows of the largest block; its cost grows as their sixth power
_NEGLIGIBLE = 1e-11  # of the largest entry; a smaller eigenvalue is left out of a certificate
_SCS_SLACK = 30  # times the tolerance, since SCS converges more slowly than Clarabel
_SCS_ITERATIONS = 50_000  # at most
_TOLERANCES = (1e-9, 1e-8, 1e-7)  # that an accurate solve tries in turn


class BlockSpace:
    """The Hermitian operators on two photons that have a given pattern of diagonal blocks.

    An operator is a real vector of `size` coordinates: the real parts of the blocks' upper
    triangles, and then their imaginary parts unless the space is `real`.

    Each of the `stacks` lists the basis states of all blocks of one size, as `[block, state]`.
    `keys` are the entries inside the blocks, numbered `row * d^2 + column`, and the matrix `basis`
    maps coordinates to those entries.
    """

    def __init__(self, dimension: int, stacks: list[Array], *, real: bool) -> None:
        self.dimension, self.stacks, self.real = dimension, stacks, real
        keys = [self._keys(states).ravel() for states in stacks]
        self.keys = np.sort(np.concatenate([np.zeros(0, int), *keys]))
        rows, columns = np.divmod(self.keys, dimension**2)
        self._upper = self.keys[rows <= columns]
        self._strict = self.keys[:0] if real else self.keys[rows < columns]
        self.size = len(self._upper) + len(self._strict)

        # An entry takes its coordinates from its mirror image in the upper triangle.
        mirror = np.minimum(rows, columns) * dimension**2 + np.maximum(rows, columns)
        entry = np.arange(len(self.keys))
        complex_entry = entry[:0] if real else entry[rows != columns]
        imaginary = len(self._upper) + np.searchsorted(self._strict, mirror[complex_entry])
        values = [np.ones(len(entry)), 1j * np.sign(columns - rows)[complex_entry]]
        places = np.r_[entry, complex_entry], np.r_[np.searchsorted(self._upper, mirror), imaginary]
        self.basis = sparse.csr_array((np.concatenate(values), places), (len(entry), self.size))

    @classmethod
    def of(cls, dimension: int, labels: Array, *, real: bool) -> "BlockSpace":
        """Return the space in which the basis states with the same label form a block."""
        return cls(dimension, stack_by_size(labels), real=real)

    @property
    def largest(self) -> int:
        """The number of rows of the largest block, once it is written with real numbers."""
        return max((s.shape[1] for s in self.stacks), default=0) * (1 if self.real else 2)

    def coordinates(self, keys: Array, entries: sparse.sparray) -> sparse.csr_array:
        """Return the coordinates of Hermitian operators, given as columns of entries at `keys`.

        Entries at equal keys add up, and those outside the blocks are dropped.
        """
        entries = sparse.csr_array(entries, dtype=complex)
        parts = []
        for wanted, part in ((self._upper, entries.real), (self._strict, entries.imag)):
            present = np.flatnonzero(np.isin(keys, wanted))
            places = np.searchsorted(wanted, keys[present]), present
            parts.append(
                sparse.csr_array((np.ones(len(present)), places), (len(wanted), len(keys))) @ part
            )
        return sparse.csr_array(sparse.vstack(parts))

    def vector(self, operator: Operator) -> Array:
        """Return the coordinates of one operator."""
        return np.r_[operator.at(self._upper).real, operator.at(self._strict).imag]

    def functional(self, operator: Operator) -> Array:
        """Return the vector whose dot product with the coordinates of X is `Tr(operator X)`."""
        return np.asarray((operator.at(self.keys).conj() @ self.basis).real)

    def operator(self, vector: Array) -> Operator:
        """Return the operator with these coordinates."""
        return Operator.from_keys(self.dimension, self.keys, self.basis @ vector)

    def positive(self, vector: cp.Expression) -> list[cp.Constraint]:
        """Return constraints that make the operator with these coordinates positive."""
        return list(self._positive(vector))

    def factors(self, vector: Array) -> tuple[Factor, ...]:
        """Return the positive part of the operator with these coordinates, as `F F^dagger`.

        There is one factor F for each block that has a positive eigenvalue.
        """
        operator, factors = self.operator(vector), []
        floor = _NEGLIGIBLE * abs(operator.values).max(initial=0)
        for stack in self.stacks:
            blocks = operator.block(stack)
            spectra = np.linalg.eigh(blocks.real if self.real else blocks)
            for states, values, vectors in zip(stack, *spectra, strict=True):
                if (keep := values > floor).any():
                    factors.append(Factor(states, vectors[:, keep] * np.sqrt(values[keep])))
        return tuple(factors)

    def _keys(self, states: Array) -> Array:
        """Return the keys of all entries between these states, as `[..., row, column]`."""
        return np.asarray(states[..., :, None] * self.dimension**2 + states[..., None, :])

    def _positive(self, vector: cp.Expression) -> Iterator[cp.Constraint]:
        """Yield the cheapest constraint that makes each block positive semidefinite.

        That is an inequality for a single number, and a second-order cone for a 2 x 2 block.
        """
        for stack in self.stacks:
            places, size = np.searchsorted(self.keys, self._keys(stack)), stack.shape[1]
            if size == 1:
                yield self.basis[places.ravel()].real @ vector >= 0
            elif size == 2:
                first, cross, second = (
                    self.basis[places[:, i, j]] for i, j in ((0, 0), (0, 1), (1, 1))
                )
                sides = [(first - second).real, 2 * cross.real]
                if not self.real:
                    sides.append(2 * cross.imag)
                yield cp.SOC((first + second).real @ vector, cp.vstack([s @ vector for s in sides]))
            else:
                for block in places:
                    yield self._real_form(block, vector) >> 0

    def _real_form(self, places: Array, vector: cp.Expression) -> cp.Expression:
        """Return a block `X + iY` as the real matrix `[[X, -Y], [Y, X]]`, or a real one as X."""
        if self.real:
            rows = self.basis[places.ravel()].real
        else:
            turn = np.kron([[1, 1j], [-1j, 1]], np.ones(places.shape)).ravel()
            places = np.tile(places, (2, 2))
            rows = (sparse.diags_array(turn) @ self.basis[places.ravel()]).real
        return cp.reshape(rows @ vector, places.shape, order="C")


def solve(problem: cp.Problem, largest_block: int = 0, *, tolerance: float = 1e-9) -> str:
    """Run Clarabel, or SCS if `largest_block` calls for it, and return CVXPY's status."""
    options: dict[str, object]
    if largest_block <= _INTERIOR_POINT_UP_TO:
        names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        options = {"solver": cp.CLARABEL, "max_threads": 1, **dict.fromkeys(names, tolerance)}
    else:
        options = {"solver": cp.SCS, "eps": _SCS_SLACK * tolerance, "max_iters": _SCS_ITERATIONS}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # inaccuracy is read from the status
            attended(lambda: problem.solve(**options))
    except cp.SolverError:
        return "solver_error"
    return str(problem.status)


def solve_accurately(
    problem: cp.Problem, largest_block: int, *, may_be_infeasible: bool = False
) -> bool:
    """Solve to optimality, or raise `SolverError`. False means infeasible, if that is allowed."""
    for tolerance in _TOLERANCES:
        status = solve(problem, largest_block, tolerance=tolerance)
        if status == cp.OPTIMAL:
            return True
        if status == cp.INFEASIBLE and may_be_infeasible:
            return False
    raise SolverError(f"The solver ended with the status {status!r}, so nothing is proven.")
