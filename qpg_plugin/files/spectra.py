"""Columns of numbers against frequency: a laser's spectrum, or sampled modes."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from qpg_plugin.arrays import Array
from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import read_text
from qpg_plugin.files.npy import read_array
from qpg_plugin.files.tables.numbers import parse_number

LIGHT_NM_THZ = 299_792.458
_MAX_BYTES = 2**25


def read_columns(path: str | Path) -> Array:
    """A .npy matrix, or the rows of numbers in a text file, below any titles."""
    table = read_array(path) if Path(path).suffix.lower() == ".npy" else _text_columns(path)
    if table.ndim != 2 or min(table.shape) < 2 or not (abs(table) < 1e100).all():
        raise InputError(f"{path} needs at least two rows and two columns of finite numbers.")
    return table


def read_laser_spectrum(path: str | Path, unit: str) -> tuple[Array, Array]:
    """Rising frequencies in THz, and the power per THz. The file's axis is in `nm` or `thz`."""
    axis, power = read_columns(path).real[:, :2].T
    if axis.min() <= 0 or power.max() <= -5 * power.min():
        raise InputError(f"{path} needs positive wavelengths or frequencies, and linear power.")
    if unit == "nm":
        axis, power = LIGHT_NM_THZ / axis, power * axis**2
    order = np.argsort(axis)
    return axis[order], power[order].clip(0)


def _text_columns(path: str | Path) -> Array:
    rows: list[list[complex]] = []
    for number, line in enumerate(read_text(path, _MAX_BYTES).split("\n"), start=1):
        text = line.partition("#")[0].replace('"', "").strip(" \t,;")
        row = _numbers(text)
        if rows and text and len(row) != len(rows[0]):
            if row or text[0].isdigit():
                raise InputError(f"{path}, line {number}: expected {len(rows[0])} numbers.")
        elif len(row) > 1:
            rows.append(row)
    return np.array(rows)


def _numbers(text: str) -> list[complex]:
    """Commas separate the numbers, unless something else does and they are decimal commas."""
    separated = ";" in text or len(text.replace(", ", ",").split()) > 1
    with suppress(InputError):
        cells = text.replace(",", "." if separated else " ").replace(";", " ").split()
        return [parse_number(cell) for cell in cells]
    return []
