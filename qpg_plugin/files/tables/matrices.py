"""Counts that are kept as one d x d matrix for each basis, with A along the rows."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import starts_with
from qpg_plugin.files.npy import read_arrays
from qpg_plugin.files.tables.columns import require_raw
from qpg_plugin.files.tables.grids import read_grids
from qpg_plugin.files.tables.named_bases import named_bases
from qpg_plugin.files.tables.options import TableOptions
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.limits import MAX_COUNT, MAX_KETS_IN_BASES, check_dimension

_MANY = 100  # counts; two matrices of fewer could be equal by chance
_HOW = "--bases mub, fourier or FILE, and --partner conjugate or same"


def is_array(source: Any) -> bool:
    """Whether this is numbers, several files, or a file of arrays; and so no table of rows."""
    if not isinstance(source, str | Path):
        return not hasattr(source, "items")
    signatures = (b"\x93NUMPY", b"MATLAB")
    is_named = Path(source).suffix.lower() in (".npy", ".npz", ".mat")
    return is_named or any(starts_with(source, signature) for signature in signatures)


def has_matrices(path: str | Path, options: TableOptions) -> bool:
    """Whether a text file or a workbook holds nothing but square matrices."""
    with suppress(InputError):
        return len(_stack(path, options)) > 0
    return False


def read(source: Any, options: TableOptions) -> Counts:
    """Each basis is a group, so it may have a brightness of its own."""
    clicks = _without_labels(_stack(source, options))
    count, d, _ = clicks.shape
    check_dimension(d)
    if count * d > MAX_KETS_IN_BASES:
        raise InputError(
            f"{count} bases of {d} modes are past the limit of {MAX_KETS_IN_BASES} kets."
        )
    if not ((clicks.imag == 0) & (clicks.real >= 0) & (clicks.real <= MAX_COUNT)).all():
        raise InputError(
            "counts must be real, finite and not negative. Give them as they were counted."
        )
    if count > 1 and (options.bases is None or options.partner is None):
        raise InputError(
            f"it holds {count} matrices of {d} x {d} counts. Say what was measured, with {_HOW}."
        )
    noisy = [own.tobytes() for own in clicks if len(np.unique(own)) > 2 and own.real.sum() > _MANY]
    if len(set(noisy)) < len(noisy):
        raise InputError("two bases have the very same counts. Was one matrix given twice?")
    kets, rounding, warnings = named_bases(options.bases, count, d, options.kets)
    kets, (basis, i, j) = kets.reshape(-1, d), np.indices(clicks.shape).reshape(3, -1)
    partners = kets if options.partner == "same" else kets.conj()
    return Counts(
        *Projectors.from_kets(kets, partners, basis * d + i, basis * d + j),
        seconds=np.full(len(basis), options.seconds or 1.0),
        clicks=clicks.real.astype(float).reshape(-1, 1),
        group=basis,
        sweep=0 * basis,
        window=np.arange(len(basis)),
        timed=bool(options.seconds),
        rounding=rounding,
        warnings=warnings,
    )


def _stack(source: Any, options: TableOptions) -> Array:
    """`[basis, A, B]`."""
    if isinstance(source, str | Path):
        parts = _variables(source, options) if is_array(source) else read_grids(source, options)
    elif isinstance(source, list | tuple) and all(isinstance(x, str | Path) for x in source):
        parts = [_stack_of_one(path, options) for path in source]
        options = TableOptions(basis_axis="first")
    elif isinstance(source, list | tuple) and all(np.ndim(x) == 2 for x in source):
        parts = [_numeric(x) for x in source]
    else:
        parts = [_numeric(source)]
    stacks = [_squares(part, options) for part in parts]
    if len({stack.shape[1] for stack in stacks}) != 1:
        shapes = ", ".join(" x ".join(map(str, part.shape)) for part in parts[:10]) or "none"
        raise InputError(
            f"each basis needs a square matrix of one size, but those found are: {shapes}."
        )
    return np.concatenate(stacks)


def _stack_of_one(path: str | Path, options: TableOptions) -> Array:
    try:
        return _stack(path, options)
    except InputError as error:
        raise InputError(f"{error}" if str(path) in str(error) else f"in {path}, {error}") from None


def _without_labels(stack: Array) -> Array:
    """A first row and column that are the same in every basis, such as wavelengths, are labels."""
    edges = np.nan_to_num(np.c_[stack[:, 0], stack[:, :, 0]].real)
    is_fixed = len(stack) > 1 and len(stack[0]) > 2 and (edges == edges[0]).all()
    are_distinct = all(len(set(edge[1:])) == len(edge) - 1 for edge in np.split(edges[0], 2))
    return stack[:, 1:, 1:] if is_fixed and are_distinct and (stack != stack[0]).any() else stack


def _numeric(values: Any) -> Array:
    try:
        return np.asarray(values, complex)
    except (TypeError, ValueError):
        raise InputError(
            "they have to be a file, an array of matrices, a mapping of columns or a DataFrame."
        ) from None


def _variables(path: str | Path, options: TableOptions) -> list[Array]:
    arrays = read_arrays(path)
    listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no numbers"
    if options.variable:
        names = [name.strip() for name in options.variable.split(",")]
        if lacking := [name for name in names if name not in arrays]:
            raise InputError(f"it has no array {lacking[0]!r}. It holds {listed}.")
    else:
        names = [n for n, x in arrays.items() if np.squeeze(x).ndim > 1 and not np.iscomplexobj(x)]
        if len(names) != 1 and len(arrays) != 1:
            raise InputError(
                f"it holds {listed}. Name the counts with --variable NAME, or with --variable "
                "A,B,... if each basis has an array of its own."
            )
    for name in names:
        require_raw(name.replace("_", " "))
    return [arrays[name] for name in names or arrays]


def _squares(array: Array, options: TableOptions) -> Array:
    array, axis, d = _without_totals(np.squeeze(array)), options.basis_axis, options.dimension
    if array.ndim == 3:
        first, last = array.shape[1] == array.shape[2], array.shape[0] == array.shape[1]
        if first and last and not axis:
            raise InputError(
                f"its shape {array.shape} could have the bases first or last; say --basis-axis "
                "first or last."
            )
        if first and axis != "last":
            return array
        if last and axis != "first":
            return np.moveaxis(array, 2, 0)
    if array.ndim == 2 and (side := min(array.shape)) and max(array.shape) % side == 0:
        if (
            d and d < side and array.shape == (side, side) and side % d == 0
        ):  # every basis with every other
            return np.array([array[n : n + d, n : n + d] for n in range(0, side, d)])
        is_tall = len(array) > side
        return (
            array.reshape(-1, side, side)
            if is_tall
            else array.reshape(side, -1, side).swapaxes(0, 1)
        )
    raise InputError(
        f"an array of shape {array.shape} is not one square matrix for each basis"
        f"{f', with the bases {axis}' if axis else ''}."
    )


def _without_totals(array: Array) -> Array:
    """A last row or column that adds up the others, as in a spreadsheet, is no mode."""
    for axis in range(array.ndim):
        own = np.moveaxis(array, axis, 0)
        if len(own) > 2 and own[-1].all() and np.allclose(own[:-1].sum(axis=0), own[-1], 1e-9, 0):
            array = np.moveaxis(own[:-1], 0, axis)
    return array
