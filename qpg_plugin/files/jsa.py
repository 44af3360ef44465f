"""A joint spectral amplitude with its two axes, in a .npz or .mat file."""

import re
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.npy import Variables, read_variables
from qpg_plugin.files.spectra import LIGHT_NM_THZ
from qpg_plugin.physics.arrays import Array

MAX_POINTS = 4096
_WORD_FOR_B = re.compile(r"(?i)idl|bob")
_OF_B = re.compile(r"(?i)idl|bob|(^|_)[bi2y]($|_)|(?:[wf]|nu|omega|lam|freq)[bi]$|2$")
_ARMS = (("a", "b"), ("s", "i"), ("1", "2"), ("x", "y"))
_ROUNDING = 1e-6  # of an axis's range
_WAVELENGTH = re.compile(r"(?i)nm|wav|lam|wl")
_FREQUENCY = re.compile(r"(?i)thz|freq|nu|detun|^f")
_LARGEST_DETUNING_THZ = 50


class Jsa(NamedTuple):
    """`amplitude[i, j]` at A's detuning `axis_a[i]` and B's `axis_b[j]`, in THz.

    It includes the square roots of the steps, so its squares add up to 1.
    """

    amplitude: Array
    axis_a: Array
    axis_b: Array


def read_jsa(path: str | Path, unit: str | None) -> Jsa:
    """An axis that does not hold zero is counted from the photon's mean frequency."""
    saved = read_variables(path)
    arrays = {name: _unmeshed(array) for name, array in saved.arrays.items()}
    listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no numbers"
    matrices = [name for name, array in arrays.items() if array.ndim == 2]
    matrices = [name for name in matrices if name.lower().split(".")[-1] == "jsa"] or matrices
    names = [name for name, array in arrays.items() if array.ndim == 1]
    if len(matrices) != 1 or len(names) != 2:
        raise InputError(
            f"{path} needs one matrix, the amplitude, and two lists, its axes for A and for B. "
            f"It holds {listed}."
        )
    if re.search(r"(?i)jsi|intens", matrices[0]):
        raise InputError(
            f"{path}: {matrices[0]} sounds like an intensity, but an amplitude is needed."
        )
    amplitude, lengths = arrays[matrices[0]], tuple(len(arrays[name]) for name in names)
    if sorted(amplitude.shape) != sorted(lengths) or max(lengths) > MAX_POINTS:
        raise InputError(
            f"{path}: the axes must be as long as the matrix's sides, and at most {MAX_POINTS}. "
            f"It holds {listed}."
        )
    names, rows = _arms(path, saved, names, amplitude.shape)
    amplitude = amplitude if rows == names[0] else amplitude.T
    if not 1e-100 < abs(amplitude).max() < 1e100:
        raise InputError(f"{path}: the amplitude must be finite (no NaN), and not all zero.")
    axes = [_in_thz(path, name, arrays[name], unit) for name in names]
    amplitude = amplitude * np.sqrt(np.outer(*(abs(np.gradient(axis)) for axis in axes)))
    amplitude = amplitude / np.linalg.norm(amplitude)
    for arm, axis in enumerate(axes):
        if axis.min() > 0:
            axes[arm] = axis - (abs(amplitude) ** 2).sum(axis=1 - arm) @ axis
    return Jsa(amplitude, axes[0], axes[1])


def _arms(
    path: str | Path, saved: Variables, names: list[str], shape: tuple[int, ...]
) -> tuple[list[str], str]:
    """Return the names of A's axis and B's, and of the one that runs down the matrix's rows."""
    rows, of_b = _down_the_rows(saved, names, shape), _named_b(names)
    if of_b is None and saved.unordered.intersection(names):
        first, second = (_unmeshed(saved.arrays[name]) for name in names)
        is_moot = rows is None and np.array_equal(first, second)
        if rows != names[0] and not is_moot:
            raise InputError(
                f"{path}: which of {names[0]} and {names[1]} is photon A's axis? A MATLAB 7.3 file "
                "does not keep the order of saving. Rename A's to signal and B's to idler."
            )
    names = names[::-1] if of_b == names[0] else names
    is_vector = [np.squeeze(saved.arrays[name]).ndim == 1 for name in names]
    if saved.is_matlab and all(is_vector) and shape[0] == shape[1] and rows == names[1]:
        # In MATLAB every list is a row or a column, so that may be chance.
        raise InputError(
            f"{path}: does photon A run down the matrix's rows, or across as its axis {names[0]} "
            f"does? Save the matrix with A down the rows, and both axes as columns: {names[0]}(:)."
        )
    return names, rows or names[0]


def _down_the_rows(saved: Variables, names: list[str], shape: tuple[int, ...]) -> str | None:
    """Name the axis that runs down the rows, if lengths or the grids of `meshgrid` tell."""
    axes = [saved.arrays[name] for name in names]
    if shape[0] != shape[1]:
        return names[0] if len(_unmeshed(axes[0])) == shape[0] else names[1]
    grids = [grid if grid.ndim == 2 else None for grid in map(np.squeeze, axes)]
    if all(grid is None for grid in grids):  # a row and a column are the grids of a sparse mesh
        shapes = [axis.shape for axis in axes]
        is_mesh = set(shapes) == {(shape[0], 1), (1, shape[0])}
        return names[shapes.index((shape[0], 1))] if is_mesh else None
    votes = set()
    for name, other, grid in zip(names, names[::-1], grids, strict=True):
        if grid is not None:
            votes.add(name if np.ptp(grid[:, 0]) > np.ptp(grid[0]) else other)
    return votes.pop() if len(votes) == 1 else None


def _named_b(names: list[str]) -> str | None:
    """Name the axis that is called B's: by a word such as idler, or as in `lambdaS, lambdaI`."""
    fields = [name.lower().split(".")[-1] for name in names]
    differing = [pair for pair in zip_longest(*fields) if pair[0] != pair[1]]
    if len(differing) == 1 and differing[0] in _ARMS:
        return names[1]
    if len(differing) == 1 and differing[0][::-1] in _ARMS:
        return names[0]
    for pattern, spellings in (_WORD_FOR_B, names), (_OF_B, names), (_OF_B, fields):
        matches = [name for name, x in zip(names, spellings, strict=True) if pattern.search(x)]
        if len(matches) == 1:
            return matches[0]
    return None


def _unmeshed(array: Array) -> Array:
    """An axis that was saved as a grid of `meshgrid`, as a list."""
    array = np.squeeze(array).astype(np.result_type(array, float))
    for grid in (array, array.T) if array.ndim == 2 and np.isrealobj(array) else ():
        if abs(grid - grid[0]).max() < _ROUNDING * np.ptp(grid[0]):
            return np.asarray(grid[0])
    return array


def _in_thz(path: str | Path, name: str, axis: Array, unit: str | None) -> Array:
    steps = np.diff(axis.real.astype(float))
    if np.iscomplexobj(axis) or not np.isfinite(axis).all() or not (steps * steps[0] > 0).all():
        raise InputError(f"{path}: the axis {name} must be real, and rise or fall steadily.")
    largest = abs(axis).max()
    if unit is None and (_WAVELENGTH.search(name) or largest > 1000):
        unit = "nm"
    if unit is None and (_FREQUENCY.search(name) or largest < _LARGEST_DETUNING_THZ):
        unit = "thz"
    if unit is None:
        raise InputError(f'{path}: is {name} in THz or nm? Set source.jsa_unit to "thz" or "nm".')
    if largest > 1e4 or (unit == "nm" and axis.min() < 100):
        raise InputError(
            f"{path}: the axis {name} runs from {axis.min():g} to {axis.max():g}. It has to be a "
            "detuning or a frequency in THz, or a wavelength in nm."
        )
    return LIGHT_NM_THZ / axis if unit == "nm" else axis.astype(float)
