"""Reconstruct the elements `C_ijkl = <ij|rho|kl>` that the rows determine."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import sparse

from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.estimation.linear import estimate_many, measure
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator
from qpg_plugin.physics.pacing import stage
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.physics.span import ROUNDED_KETS
from qpg_plugin.records.verdict import Element

_LIST_ALL_UP_TO = 8
_MAX_JOINT_SIZE = 8_000_000  # rows times elements that are inverted in one piece

Index = tuple[int, int, int, int]
Modes = tuple[int, ...]
Parts = dict[Index, list[float | None]]  # re, im, and their errors


@stage("Estimating the matrix elements")
def reconstruct_elements(pooled: PooledCounts, wanted: Operator) -> list[Element]:
    """Linear estimates of all `d^4` elements; above d = 8, of the determined and `wanted` ones."""
    d = pooled.counts.dimension
    if pooled.is_large:
        return _populations(pooled)
    found: Parts = defaultdict(lambda: [None] * 4)
    if d <= _LIST_ALL_UP_TO:
        wanted = Operator.from_dense(np.ones((d * d, d * d)))
    listed = [(i, j, k, l) for i, j, k, l in wanted.indices.tolist()]
    found.update({index: [None] * 4 for index in listed})
    parts = list(_determined_parts(pooled.counts.projectors, pooled.totals.exposure))
    if parts and pooled.brightness > 0:
        rows, weights = (np.concatenate([part[n] for part in parts]) for n in (2, 3))
        starts = np.cumsum([0, *(len(part[2]) for part in parts)])
        matrix = sparse.csr_array((weights, rows, starts), (len(parts), len(pooled.rates)))
        estimates = zip(parts, *(x.tolist() for x in estimate_many(pooled, matrix)), strict=True)
        for (index, imaginary, _, _), value, error in estimates:
            _enter(found, index, imaginary, value, error)
    projectors = pooled.counts.projectors
    if not _inverts_jointly(projectors) and (projectors.widths > 2).any():
        unseen = pooled.span.unseen_part(wanted).at(wanted.keys).tolist()
        for index, part in zip(listed, unseen, strict=True):
            for imaginary in (0, 1):
                hopeful = abs((part.real, part.imag)[imaginary]) < 10 * ROUNDED_KETS
                if hopeful and found[index][imaginary] is None:
                    _fill_from_all_rows(pooled, index, imaginary, found)
    return [Element(index, *found[index]) for index in sorted(found)]


def _populations(pooled: PooledCounts) -> list[Element]:
    table = pooled.counts.projectors.populations
    modes, rows = np.argwhere(table >= 0).tolist(), table[table >= 0]
    if pooled.brightness <= 0 or not modes:
        return []
    picks = sparse.csr_array(
        (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), len(pooled.rates))
    )
    found = zip(modes, *(x.tolist() for x in estimate_many(pooled, picks)), strict=True)
    return [Element((i, j, i, j), value, 0.0, error, 0.0) for (i, j), value, error in found]


def _fill_from_all_rows(pooled: PooledCounts, index: Index, imaginary: int, found: Parts) -> None:
    """Seek one part of one element among all the rows, which takes a solve of its own."""
    d = pooled.counts.dimension
    key = np.array([np.ravel_multi_index(index, (d,) * 4)])
    entry = Operator.from_keys(d, key, np.array([1j**imaginary]))
    if estimate := measure(pooled, entry.hermitian_part()):
        _enter(found, index, imaginary, estimate.value, estimate.error)


def _enter(found: Parts, index: Index, imaginary: int, value: float, error: float) -> None:
    """File one part of an element, and of its mirror image."""
    i, j, k, l = index
    found[k, l, i, j][imaginary::2] = -value if imaginary else value, error
    found[i, j, k, l][imaginary::2] = value, error
    if (i, j) == (k, l):
        found[index][1::2] = 0.0, 0.0


def _inverts_jointly(projectors: Projectors) -> bool:
    return len(projectors) * projectors.dimension**4 <= _MAX_JOINT_SIZE


def _determined_parts(
    projectors: Projectors, exposure: Array
) -> Iterator[tuple[Index, int, Array, Array]]:
    """(index, 0 for Re or 1 for Im, rows, weights) for the upper triangle."""
    d = projectors.dimension
    if _inverts_jointly(projectors):
        everything = tuple(range(d))
        yield from _invert(projectors, exposure, np.arange(len(projectors)), everything, everything)
        return

    # In a large table, an element is sought among the rows that stay within its own modes.
    on_a, on_b = (
        [tuple(np.flatnonzero(ket).tolist()) for ket in kets]
        for kets in (projectors.kets_a, projectors.kets_b)
    )
    by_modes: dict[tuple[Modes, Modes], list[int]] = defaultdict(list)
    for row in np.flatnonzero((projectors.widths <= 2).all(axis=1)).tolist():
        by_modes[on_a[projectors.a[row]], on_b[projectors.b[row]]].append(row)
    seen = set()
    for (a, b), own in sorted(by_modes.items(), key=lambda item: sum(map(len, item[0]))):
        if len(a) == len(b) == 1:
            parts = iter([((*a, *b, *a, *b), 0, np.array(own[:1]), np.ones(1))])
        else:
            inside = product({a, a[:1], a[-1:]}, {b, b[:1], b[-1:]})
            rows = np.array(sorted(row for modes in inside for row in by_modes.get(modes, ())))
            parts = _invert(projectors, exposure, rows, a, b)  # type: ignore[assignment]
        for part in parts:
            if part[:2] not in seen:
                seen.add(part[:2])
                yield part  # type: ignore[misc]


def _invert(
    projectors: Projectors, exposure: Array, rows: Array, modes_a: Modes, modes_b: Modes
) -> Iterator[tuple[Index, int, Array, Array]]:
    """Weighted least squares for the elements among the given modes."""
    a = projectors.kets_a[projectors.a[rows][:, None], modes_a]
    b = projectors.kets_b[projectors.b[rows][:, None], modes_b]
    kets = (a[:, :, None] * b[:, None, :]).reshape(len(rows), -1)
    states = list(product(modes_a, modes_b))
    left, right = np.nonzero(np.tri(len(states), dtype=bool).T)
    terms = kets[:, left].conj() * kets[:, right] * np.where(left == right, 1, 2)
    design = np.concatenate([terms.real, -terms.imag], axis=1)
    basis, sizes, directions = np.linalg.svd(design, full_matrices=False)
    keep = sizes > ROUNDED_KETS
    basis, sizes, directions = basis[:, keep], sizes[keep], directions[keep]
    determined = np.flatnonzero((directions**2).sum(axis=0) > 1 - ROUNDED_KETS**2)
    weighted = basis.T * exposure[rows] / exposure[rows].max()
    lift = np.linalg.solve(weighted @ basis, weighted)
    weights = (directions[:, determined].T / sizes) @ lift
    for column, row_weights in zip(determined.tolist(), weights, strict=True):
        imaginary, entry = divmod(column, len(left))
        used = abs(row_weights) > 1e-12
        yield (
            (*states[left[entry]], *states[right[entry]]),
            imaginary,
            rows[used],
            row_weights[used],
        )
