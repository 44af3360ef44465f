"""Tables in an HDF5 file, labeled for xarray and guarded by checksums."""

import re
import struct
import zlib

import h5py
import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.limits import MAX_FILE_BYTES

_NOT_COUNTED = "; -1 means not counted"
_NO_KET = "; -1 means that the output was not used"
UNITS = {"phi_a": "rad", "phi_b": "rad", "seconds": "s", "clock_s": "s", "unix_time_s": "s"}
_LONG_NAMES = {
    "window": "Counting window",
    "attempt": "Window that could not be right and was repeated",
    "entry": "Setting of a plan",
    "number": "Sweep",
    "element": "Matrix element C_ijkl",
    "ket": "Distinct ket",
    "mode": "Mode",
    "output_a": "Converted output of A's gate",
    "output_b": "Converted output of B's gate",
    "m": "First mode of A",
    "n": "Second mode of A",
    "p": "First mode of B",
    "q": "Second mode of B",
    "c_a": "Amplitude of A's first mode",
    "c_b": "Amplitude of B's first mode",
    "phi_a": "Phase of A's second mode",
    "phi_b": "Phase of B's second mode",
    "ket_a": f"Number of A's ket in the group kets{_NO_KET}",
    "ket_b": f"Number of B's ket in the group kets{_NO_KET}",
    "sweep": "Sweep that the window belongs to",
    "row": "Setting's place in the sweep's plan",
    "plan": "Number of the plan",
    "seconds": "Counting time",
    "clock_s": "Instrument's clock at the end of the window",
    "unix_time_s": "Computer's clock at the end of the window",
    "counts": f"Coincidences, A converted and B converted{_NOT_COUNTED}",
    "ct": f"Coincidences, A converted and B transmitted{_NOT_COUNTED}",
    "tc": f"Coincidences, A transmitted and B converted{_NOT_COUNTED}",
    "tt": f"Coincidences, A transmitted and B transmitted{_NOT_COUNTED}",
    "singles_a": f"Clicks of A's converted output{_NOT_COUNTED}",
    "singles_b": f"Clicks of B's converted output{_NOT_COUNTED}",
    "weight": "Weight of the setting's projector in a tailored witness",
    "trace_weight": "Weight of the setting's total in a tailored witness",
    "product_weight": "Weight of the projector against product states",
    "product_trace_weight": "Weight of the total against product states",
    "i": "Mode of A in the bra",
    "j": "Mode of B in the bra",
    "k": "Mode of A in the ket",
    "l": "Mode of B in the ket",
    "re": "Real part; NaN means undetermined",
    "im": "Imaginary part; NaN means undetermined",
    "re_error": "Standard error of the real part",
    "im_error": "Standard error of the imaginary part",
}
_FURTHER_AXES = {
    "counts": ("output_a", "output_b"),
    **dict.fromkeys(("ket_a", "singles_a"), ("output_a",)),
    **dict.fromkeys(("ket_b", "singles_b"), ("output_b",)),
    **dict.fromkeys(("re", "im"), ("mode",)),
}


def write_table(group: h5py.Group, axis: str, columns: dict[str, Array]) -> None:
    """Columns along one dimension scale. Those of several outputs or modes have further ones."""
    for name, values in columns.items():
        axes = (axis, *_FURTHER_AXES.get(name, ()))[: values.ndim]
        for own, size in zip(axes, values.shape, strict=True):
            if own not in group:
                write_dataset(group, own, np.arange(size), _LONG_NAMES[own]).make_scale(own)
        dataset = write_dataset(group, name, values, _LONG_NAMES[name])
        for dimension, own in zip(dataset.dims, axes, strict=True):
            dimension.attach_scale(group[own])
        if name in UNITS:
            dataset.attrs["units"] = UNITS[name]


def write_dataset(
    group: h5py.Group, name: str, values: Array | str, long_name: str
) -> h5py.Dataset:
    """With its description and its checksum."""
    dataset = group.create_dataset(name, data=values)
    dataset.attrs.update(long_name=long_name, crc32=_checksum(values))
    return dataset


class Reader:
    """Reads datasets, and lists in `damaged` those that do not match their checksums."""

    def __init__(self, *, has_checksums: bool) -> None:
        self.damaged: list[str] = []
        self._has_checksums = has_checksums

    def __call__(self, dataset: h5py.Dataset) -> Array:
        """The values."""
        if dataset.nbytes > 4 * MAX_FILE_BYTES:
            raise ValueError(f"{dataset.name} is too large")
        values = dataset[()]
        if self._has_checksums and dataset.attrs.get("crc32") != _checksum(values):
            self.damaged.append(dataset.name.lstrip("/"))
        return values  # type: ignore[no-any-return]


def check_heaps(content: bytes) -> None:
    """Refuse a heap of strings with an entry of no length, on which HDF5 would spin for ever."""
    for found in re.finditer(rb"GCOL\x01...(.{8})", content, re.DOTALL):
        place, end = found.end(), found.start() + int.from_bytes(found[1], "little")
        while place + 16 <= end <= len(content):
            index, size = struct.unpack_from("<H6xQ", content, place)
            step = 16 + -(-size // 8) * 8 if index else size
            if not 0 < step <= end - place:
                raise ValueError("a part of it has been overwritten")
            place += step


def _checksum(values: Array | str | bytes) -> int:
    if isinstance(values, str | bytes):
        return zlib.crc32(values.encode() if isinstance(values, str) else values)
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).tobytes())
