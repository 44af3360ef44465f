"""NumPy's and MATLAB's array files. Nothing is ever unpickled."""

import io
import math
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import HDF5_SIGNATURE, read_bytes, reason, write_output
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.states import State
from qpg_plugin.records.limits import MAX_FILE_BYTES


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


def read_arrays(path: str | Path) -> dict[str, Array]:
    """The arrays of numbers in a .npy, .npz or MATLAB file, by name."""
    content = read_bytes(path)
    if content.startswith(b"\x93NUMPY"):
        return {Path(path).stem: read_array(path)}
    try:
        found = _unzipped(content) if content.startswith(b"PK") else _from_matlab(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"{path} is not a .npy, .npz or .mat file: {reason(error)}.") from None
    return {name: x for name, x in found.items() if x.dtype.kind in "iufc" and x.size}


def _unzipped(content: bytes) -> dict[str, Array]:
    found = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(entry.file_size for entry in archive.infolist()))
        for name in archive.namelist():
            with suppress(ValueError), archive.open(name) as file:  # such as pickled objects
                found[name.removesuffix(".npy")] = np.lib.format.read_array(
                    file, allow_pickle=False
                )
    return found


def _from_matlab(content: bytes) -> dict[str, Array]:
    """Fields of a struct get dotted names, and a cell array of equal matrices is stacked."""
    import h5py
    from scipy.io import loadmat, whosmat

    if content[512:].startswith(HDF5_SIGNATURE):  # MATLAB 7.3, which lists the axes backward
        with h5py.File(io.BytesIO(content), "r") as file:
            sets = {name: x for name, x in file.items() if isinstance(x, h5py.Dataset)}
            _check_size(sum(x.nbytes for x in sets.values()))
            arrays = {name: np.squeeze(x[()].T) for name, x in sets.items()}
        return {n: x["real"] + 1j * x["imag"] if x.dtype.names else x for n, x in arrays.items()}
    _check_size(sum(8 * math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(content))))
    found, rest = {}, list(loadmat(io.BytesIO(content), simplify_cells=True).items())
    for name, value in rest:
        if isinstance(value, dict):
            rest += [(f"{name}.{key}", inner) for key, inner in value.items()]
        elif not name.startswith("__"):
            with suppress(ValueError):
                found[name] = np.array(np.asarray(value).tolist())
    return found


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"it unpacks to more than {MAX_FILE_BYTES // 2**20} MB.")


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


def read_response(path: str | Path, dimension: int) -> Array:
    """The Kraus operators of a gate's Choi matrix J, scaled so that it converts at most 1.

    A probe x and a setting a give the rate `<x, a*|J|x, a*>`.
    """
    kets = read_state(path).kets
    if kets.shape[1] < dimension:
        raise InputError(f"{path} describes a gate of {kets.shape[1]} modes, not {dimension}.")
    kraus = kets.conj().mT[:, :dimension, :dimension]
    return np.asarray(kraus / np.linalg.norm(kraus.transpose(1, 0, 2).reshape(dimension, -1), 2))


def write_array(path: str | Path, array: Array) -> None:
    """Save an array under exactly this name."""
    buffer = io.BytesIO()
    np.save(buffer, array)
    write_output(path, buffer.getvalue(), ".npy")
