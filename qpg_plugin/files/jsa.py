"""A joint spectral amplitude with its two axes, in a .npz or .mat file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.npy import read_arrays
from qpg_plugin.files.spectra import LIGHT_NM_THZ
from qpg_plugin.physics.arrays import Array

MAX_POINTS = 4096
_OF_B = re.compile(r"(?i)idl|bob|(^|_)[bi2y]($|_)|(?:[wf]|nu|omega|lam|freq)[bi]$|2$")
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
    arrays = {name: _unmeshed(array) for name, array in read_arrays(path).items()}
    listed = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no numbers"
    matrices = [name for name, array in arrays.items() if array.ndim == 2]
    matrices = [name for name in matrices if name.lower() == "jsa"] or matrices
    names = sorted(
        (n for n, x in arrays.items() if x.ndim == 1), key=lambda n: bool(_OF_B.search(n))
    )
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
    amplitude = amplitude if amplitude.shape == lengths else amplitude.T
    if amplitude.shape != lengths or max(lengths) > MAX_POINTS:
        raise InputError(
            f"{path}: the axes must be as long as the matrix's sides, and at most {MAX_POINTS}. "
            f"It holds {listed}."
        )
    if not 1e-100 < abs(amplitude).max() < 1e100:
        raise InputError(f"{path}: the amplitude must be finite (no NaN), and not all zero.")
    axes = [_in_thz(path, name, arrays[name], unit) for name in names]
    amplitude = amplitude * np.sqrt(np.outer(*(abs(np.gradient(axis)) for axis in axes)))
    amplitude = amplitude / np.linalg.norm(amplitude)
    for arm, axis in enumerate(axes):
        if axis.min() > 0:
            axes[arm] = axis - (abs(amplitude) ** 2).sum(axis=1 - arm) @ axis
    return Jsa(amplitude, axes[0], axes[1])


def _unmeshed(array: Array) -> Array:
    """An axis that was saved as a grid of `meshgrid`, as a list."""
    array = np.squeeze(array)
    for grid in (array, array.T) if array.ndim == 2 and np.isrealobj(array) else ():
        if (grid == grid[0]).all() and np.ptp(grid[0]):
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
