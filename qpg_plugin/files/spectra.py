"""Columns of numbers against frequency: a laser's spectrum, or sampled modes."""

from pathlib import Path

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.npy import read_array
from qpg_plugin.files.number_rows import number_rows
from qpg_plugin.physics.arrays import Array

LIGHT_NM_THZ = 299_792.458  # the speed of light: a wavelength in nm times its frequency in THz
# Noise may dip below zero. A spectrum that dips by a fifth of its peak is taken to be in dB.
_LEAST_PEAK_TO_DIP = 5


def read_columns(path: str | Path) -> Array:
    """Return the table in a .npy or text file, whose first column is a rising or falling axis."""
    is_npy = Path(path).suffix.lower() == ".npy"
    table = read_array(path) if is_npy else np.array(number_rows(path)[1])
    if table.ndim != 2 or min(table.shape) < 2 or not (abs(table) < 1e100).all():
        raise InputError(f"{path} needs at least two rows and two columns of finite numbers.")
    steps = np.diff(table[:, 0].real)
    if (steps > 0).any() and (steps < 0).any():
        raise InputError(f"{path}: the first column is the axis, and must rise or fall steadily.")
    return table


def read_laser_spectrum(path: str | Path, unit: str) -> tuple[Array, Array]:
    """Return rising frequencies in THz, and the power per THz up to a constant factor.

    `unit` is that of the file's first column, "nm" or "thz". The second column is the power, and
    its negative values are set to zero.
    """
    axis, power = read_columns(path).real[:, :2].T
    if axis.min() <= 0 or power.max() <= -_LEAST_PEAK_TO_DIP * power.min():
        raise InputError(f"{path} needs positive wavelengths or frequencies, and linear power.")
    if unit == "nm":
        # Power per nm becomes power per THz by |d lambda / d nu|, which goes as lambda^2.
        axis, power = LIGHT_NM_THZ / axis, power * axis**2
    order = np.argsort(axis)
    return axis[order], power[order].clip(0)


def read_phase(path: str | Path, unit: str) -> tuple[Array, Array]:
    """Return rising frequencies in THz, and the unwrapped spectral phase in radians.

    `unit` is that of the file's first column, "nm" or "thz".
    """
    axis, phase = read_columns(path).real[:, :2].T
    if axis.min() <= 0:
        raise InputError(f"{path} needs positive wavelengths or frequencies.")
    axis = LIGHT_NM_THZ / axis if unit == "nm" else axis
    order = np.argsort(axis)
    return axis[order], np.unwrap(phase[order])
