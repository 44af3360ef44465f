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


class BlockSpace:
    """The coordinates are the real parts of the upper triangles, then their imaginary parts."""

    def __init__(self, dimension: int, stacks: list[Array], *, real: bool) -> None:
        self.dimension, self.stacks, self.real = dimension, stacks, real
        keys = [self._keys(states).ravel() for states in stacks]
        self.keys = np.sort(np.concatenate([np.zeros(0, int), *keys]))
        rows, columns = np.divmod(self.keys, dimension**2)
        self._upper = self.keys[rows <= columns]
        self._strict = self.keys[:0] if real else self.keys[rows < columns]
        self.size = len(self._upper) + len(self._strict)

        mirror = np.minimum(rows, columns) * dimension**2 + np.maximum(rows, columns)
        entry = np.arange(len(self.keys))
        complex_entry = entry[:0] if real else entry[rows != columns]
        imaginary = len(self._upper) + np.searchsorted(self._strict, mirror[complex_entry])
        values = [np.ones(len(entry)), 1j * np.sign(columns - rows)[complex_entry]]
        places = np.r_[entry, complex_entry], np.r_[np.searchsorted(self._upper, mirror), imaginary]
        self.basis = sparse.csr_array((np.concatenate(values), places), (len(entry), self.size))
        """Maps coordinates to the entries at `keys`."""

    @classmethod
    def of(cls, dimension: int, labels: Array, *, real: bool) -> "BlockSpace":
        """One block for each label."""
        return cls(dimension, stack_by_size(labels), real=real)

    @property
    def largest(self) -> int:
        """Rows of the largest block, once it is written with real numbers."""
        return max((s.shape[1] for s in self.stacks), default=0) * (1 if self.real else 2)

    def coordinates(self, keys: Array, entries: sparse.sparray) -> sparse.csr_array:
        """Coordinates of Hermitian operators, given as columns of entries at `keys`.

        Entries at equal keys add up, and those outside the blocks are dropped.
        """
        entries = sparse.csr_array(entries, dtype=complex)
        parts = []
        for wanted, part in ((self._upper, entries.real), (self._strict, entries.imag)):
            found = np.flatnonzero(np.isin(keys, wanted))
            places = np.searchsorted(wanted, keys[found]), found
            parts.append(
                sparse.csr_array((np.ones(len(found)), places), (len(wanted), len(keys))) @ part
            )
        return sparse.csr_array(sparse.vstack(parts))

    def vector(self, operator: Operator) -> Array:
        """Coordinates of one operator."""
        return np.r_[operator.at(self._upper).real, operator.at(self._strict).imag]

    def functional(self, operator: Operator) -> Array:
        """The vector whose dot product with the coordinates of X is `Tr(operator X)`."""
        return np.asarray((operator.at(self.keys).conj() @ self.basis).real)

    def operator(self, vector: Array) -> Operator:
        """The operator with these coordinates."""
        return Operator.from_keys(self.dimension, self.keys, self.basis @ vector)

    def positive(self, vector: cp.Expression) -> list[cp.Constraint]:
        """Constraints that make the operator with these coordinates positive semidefinite."""
        return list(self._positive(vector))

    def factors(self, vector: Array) -> tuple[Factor, ...]:
        """The positive part of the operator with these coordinates."""
        operator, factors = self.operator(vector), []
        floor = 1e-11 * abs(operator.values).max(initial=0)
        for stack in self.stacks:
            blocks = operator.block(stack)
            spectra = np.linalg.eigh(blocks.real if self.real else blocks)
            for states, values, vectors in zip(stack, *spectra, strict=True):
                if (keep := values > floor).any():
                    factors.append(Factor(states, vectors[:, keep] * np.sqrt(values[keep])))
        return tuple(factors)

    def _keys(self, states: Array) -> Array:
        return np.asarray(states[..., :, None] * self.dimension**2 + states[..., None, :])

    def _positive(self, vector: cp.Expression) -> Iterator[cp.Constraint]:
        for stack in self.stacks:
            places, size = np.searchsorted(self.keys, self._keys(stack)), stack.shape[1]
            if size == 1:
                yield self.basis[places.ravel()].real @ vector >= 0
            elif size == 2:
                first, cross, second = (
                    self.basis[places[:, i, j]] for i, j in ((0, 0), (0, 1), (1, 1))
                )
                sides = [(first - second).real, 2 * cross.real, 2 * cross.imag][: 3 - self.real]
                yield cp.SOC((first + second).real @ vector, cp.vstack([s @ vector for s in sides]))
            else:
                for block in places:
                    yield self._real_form(block, vector) >> 0

    def _real_form(self, places: Array, vector: cp.Expression) -> cp.Expression:
        """A block `X + iY` as the real matrix `[[X, -Y], [Y, X]]`."""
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
        options = {"solver": cp.SCS, "eps": 30 * tolerance, "max_iters": 50_000}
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
    for tolerance in (1e-9, 1e-8, 1e-7):
        status = solve(problem, largest_block, tolerance=tolerance)
        if status == cp.OPTIMAL:
            return True
        if status == cp.INFEASIBLE and may_be_infeasible:
            return False
    raise SolverError(f"The solver ended with the status {status!r}, so nothing is proven.")
