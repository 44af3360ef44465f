"""The operators that a lab can measure, and the conditions that a witness among them must meet."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from qpg_plugin.errors import InputError
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.physics.settings import Setting
from qpg_plugin.physics.states import State
from qpg_plugin.records.limits import one_of
from qpg_plugin.search.blocks import BlockSpace
from qpg_plugin.search.relaxation import Relaxation, checked_labels

Elements = str | Iterable[Sequence[int]]
Constraints = Callable[[cp.Expression], Iterable[cp.Constraint]]

MAX_DIMENSION_WITH_CONSTRAINTS = 12


def star(dimension: int) -> list[tuple[int, int, int, int]]:
    """The paper's set M: `C_00jj`, `C_0j0j`, `C_j0j0` and `C_jjjj`."""
    return [
        index
        for j in range(dimension)
        for index in ((0, 0, j, j), (0, j, 0, j), (j, 0, j, 0), (j, j, j, j))
    ]


@dataclass(frozen=True, eq=False)
class Problem:
    """A target, a rank to rule out, and what may be measured."""

    target: State
    rank: int
    elements: Elements = "star"
    settings: Sequence[Setting] | None = None
    constraints: Constraints | None = None


class SearchSpace:
    """The unknown witness W as a CVXPY vector, with `-1 <= W <= 1` and the user's constraints.

    With a list of elements, the target alone sets the symmetry: averaging a witness over it keeps
    the witness measurable and no worse. Settings and further constraints need not share it.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, d = problem, problem.target.dimension
        kets = problem.target.kets.reshape(-1, d * d)
        kets = np.where(abs(kets) < 1e-14, 0, kets)
        support = np.flatnonzero(kets.any(axis=0))
        if len(support) > 1024:
            raise InputError(
                f"The target spreads over {len(support)} basis states; the limit is 1024."
            )
        density = kets[:, support].T @ kets[:, support].conj()
        density[abs(density) < 1e-13] = 0
        self.target = Operator.from_entries(d, support[:, None], support, density)

        pattern, real = self.target.keys, abs(density.imag).max() < 1e-13
        allowed = _element_keys(problem.elements, d)
        if problem.settings is not None:
            self.projectors, self.which = Projectors.from_settings(problem.settings, d)
            pattern, real = np.union1d(pattern, self.projectors.entries[1]), False
        elif problem.constraints:
            if d > MAX_DIMENSION_WITH_CONSTRAINTS:
                raise InputError(
                    f"Constraints are limited to d = {MAX_DIMENSION_WITH_CONSTRAINTS}."
                )
            pattern, real = (
                np.union1d(pattern, np.arange(d**4) if allowed is None else allowed),
                False,
            )
        self._pattern, self._real = pattern, bool(real)
        self.space = BlockSpace.of(
            d, checked_labels(d, pattern, transposed=False)[0], real=self._real
        )

        if problem.settings is not None:
            owner, keys, values = self.projectors.entries
            columns = sparse.csr_array((values, (np.arange(len(keys)), owner)))
            self._basis = self.space.coordinates(keys, columns)
        else:
            inside = (
                np.ones(len(self.space.keys))
                if allowed is None
                else np.isin(self.space.keys, allowed)
            )
            free = np.flatnonzero(inside @ abs(self.space.basis))
            self._basis = sparse.eye_array(self.space.size, format="csc")[:, free]
        self.is_empty = self._basis.shape[1] == 0
        self.variable = cp.Variable(max(self._basis.shape[1], 1))

    def relaxation(self) -> Relaxation:
        """The certificates that go with this space."""
        return Relaxation(self.space.dimension, self._pattern, self.problem.rank, real=self._real)

    def vector(self, space: BlockSpace) -> cp.Expression:
        """The coordinates of W in `space`, whose blocks must contain this space's."""
        return space.coordinates(self.space.keys, self.space.basis @ self._basis) @ self.variable

    def expectations(self, kets: Array) -> cp.Expression:
        """`<ket|W|ket>` for a stack of kets."""
        rows, columns = np.divmod(self.space.keys, self.space.dimension**2)
        flat = kets.reshape(len(kets), -1)
        products = flat[:, rows].conj() * flat[:, columns]
        return (products @ self.space.basis).real @ self._basis @ self.variable

    def target_value(self) -> cp.Expression:
        """`Tr(W rho)` of the target."""
        return self.space.functional(self.target) @ self._basis @ self.variable

    def constraints(self, *, pinned: bool) -> list[cp.Constraint]:
        """`-1 <= W <= 1` and the user's constraints. `pinned` adds the paper's `<psi|W|psi> = -1`.

        Together with `W >= -1` that forces `W psi = -psi`, which leaves the program no interior.
        So the equality is imposed as such, and the bound is lifted on psi.
        """
        space, vector = self.space, self.vector(self.space)
        one = space.vector(Operator.identity(space.dimension))
        constraints = space.positive(one - vector)
        if pinned:
            constraints += space.positive(vector + one + space.vector(self.target))
            constraints.append(self._eigenvector_equation())
        else:
            constraints += space.positive(vector + one)
        if self.problem.constraints:
            constraints += self.problem.constraints(self._matrix())
        return constraints

    def operator(self) -> Operator:
        """W after a solve, without the entries or settings that are solver noise."""
        values = np.asarray(self.variable.value)
        operator = self.space.operator(self._basis @ np.where(abs(values) < 1e-7, 0, values))
        return operator.only(abs(operator.values) > 1e-13)

    def settings(self) -> tuple[Setting, ...]:
        """The available settings that W uses."""
        if self.problem.settings is None:
            return ()
        first = dict(zip(self.which.tolist()[::-1], list(self.problem.settings)[::-1], strict=True))
        return tuple(
            first[row] for row in np.flatnonzero(abs(np.asarray(self.variable.value)) >= 1e-7)
        )

    def _eigenvector_equation(self) -> cp.Constraint:
        ket = self.problem.target.kets[0].ravel()
        rows, columns = np.divmod(self.space.keys, len(ket))
        apply = sparse.csr_array(
            (ket[columns], (rows, np.arange(len(rows)))), (len(ket), len(rows))
        )
        image = apply @ self.space.basis @ self._basis
        left, right = sparse.vstack([image.real, image.imag], "csr"), -np.r_[ket.real, ket.imag]
        used = np.flatnonzero((abs(left).sum(axis=1) > 1e-13) | (abs(right) > 1e-13))
        return left[used] @ self.variable == right[used]

    def _matrix(self) -> cp.Expression:
        size, keys = self.space.dimension**2, self.space.keys
        place = sparse.csr_array(
            (np.ones(len(keys)), (keys, np.arange(len(keys)))), (size**2, len(keys))
        )
        entries = place @ self.space.basis @ self._basis
        real, imaginary = (part @ self.variable for part in (entries.real, entries.imag))
        return cp.reshape(real + 1j * imaginary, (size, size), order="C")


def _element_keys(elements: Elements, dimension: int) -> Array | None:
    """The keys of a set of elements and of their mirror images; None if all are allowed."""
    if isinstance(elements, str):
        if one_of("The elements", elements, ("star", "all")) == "all":
            return None
        elements = star(dimension)
    listed = [tuple(index) for index in elements]
    for index in listed:
        if len(index) != 4 or any(i not in range(dimension) for i in index):
            raise InputError(f"An element is four modes from 0 to {dimension - 1}, not {index}.")
    table = np.array(listed, int).reshape(-1, 4)
    both = np.concatenate([table, table[:, [2, 3, 0, 1]]])
    return np.unique(np.ravel_multi_index(tuple(both.T), (dimension,) * 4))
