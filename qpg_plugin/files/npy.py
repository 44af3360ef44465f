"""NumPy array files. Nothing is ever unpickled."""

import io
import math
from pathlib import Path

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import read_bytes, reason, write_output
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.states import State


def read_array(path: str | Path) -> Array:
    """An array of numbers."""
    content = read_bytes(path)
    try:
        array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(f"{path} is not an array saved by numpy.save: {reason(error)}.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{path} does not hold numbers.")
    return array


def read_state(path: str | Path, dimension: int | None = None) -> State:
    """A ket or a density matrix."""
    array = read_array(path)
    try:
        # In a file, a 4 x 4 matrix is always a density matrix, whatever dimension was asked for.
        side = len(array) if array.ndim == 2 and array.shape[0] == array.shape[1] else 1
        state = State.from_array(array, None if math.isqrt(side) ** 2 == side else side)
        if dimension not in (None, state.dimension):
            raise InputError(f"The state has {state.dimension} modes per photon, not {dimension}.")
        return state
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_array(path: str | Path, array: Array) -> None:
    """Save an array under exactly this name."""
    buffer = io.BytesIO()
    np.save(buffer, array)
    write_output(path, buffer.getvalue(), ".npy")
