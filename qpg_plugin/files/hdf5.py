"""The HDF5 run file. docs/files.md describes its layout."""

import io
import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qpg_plugin.errors import InputError, QpgError
from qpg_plugin.files.config import validated
from qpg_plugin.files.disk import HDF5_SIGNATURE, reason, starts_with
from qpg_plugin.files.witness_file import (
    certificate_from_dict,
    certificate_to_dict,
    witness_from_dict,
    witness_to_dict,
)
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.physics.settings import Setting
from qpg_plugin.records.limits import MAX_WINDOWS
from qpg_plugin.records.plans import Plan, SweepWitness
from qpg_plugin.records.runs import COUNTED, STAMPS, Header, Run, Window

FORMAT_VERSION = 2

_WEIGHTS = ("weight", "trace_weight", "product_weight", "product_trace_weight")
_ELEMENT_PARTS = ("re", "im", "re_error", "im_error")
_UNITS = {"phi_a": "rad", "phi_b": "rad", "seconds": "s", "clock_s": "s", "unix_time_s": "s"}
_ATTRIBUTE_CHARACTERS = 8000  # HDF5 refuses attributes over 64 kB; the header holds the whole note


def run_to_bytes(run: Run) -> bytes:
    """The file's content. It is built in memory, so a full disk never meets the HDF5 library."""
    buffer, header = io.BytesIO(), run.header
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs.update(
            format="qpg-run",
            format_version=FORMAT_VERSION,
            status=run.status,
            instrument=_attribute(header.instrument.identity),
            simulated=int(header.instrument.simulated),
            note=_attribute(header.note),
            **header.model_dump(
                include={"kind", "dimension", "normalization", "confidence", "seed", "started"}
            ),
        )
        if run.verdict:
            file.attrs["schmidt_number"] = run.verdict["schmidt_number"]
        _write_table(file, "window", _window_columns(run, run.windows))
        if run.rejected:
            rejected = _window_columns(run, [window for window, _ in run.rejected])
            _write_table(file.create_group("rejected", track_order=True), "attempt", rejected)
        _write_plans(file, run)
        if run.verdict and run.verdict["elements"]:
            _write_elements(
                file.create_group("elements", track_order=True), run.verdict["elements"]
            )
        record = file.create_group("record", track_order=True)
        documents = {
            "header": header.model_dump(),
            "witness": run.witness and witness_to_dict(run.witness),
            "designs": [
                p.design
                and {
                    "rank": p.design.rank,
                    "certificate": certificate_to_dict(p.design.certificate),
                }
                for p in run.plans
            ],
            "events": run.events,
            "rejections": [reason for _, reason in run.rejected],
            "outcome": run.outcome,
            "verdict": run.verdict,
        }
        for name, document in documents.items():
            record[name] = json.dumps(document)
    return buffer.getvalue()


def read_hdf5(path: Path) -> Run:
    """The run in an HDF5 file. It is read through a Python file object, which takes no lock."""
    if not starts_with(path, HDF5_SIGNATURE):
        raise InputError(f"{path} is not a readable run file.")
    try:
        with open(path, "rb") as handle, h5py.File(handle, "r") as file:
            if file.attrs.get("format") != "qpg-run":
                raise InputError(f"{path} is an HDF5 file, but not a run file of qpg-plugin.")
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has a newer format than this qpg-plugin reads. Upgrade it."
                )
            record = {name: json.loads(text[()]) for name, text in file["record"].items()}
            header = validated(Header, record["header"], path)
            reasons = record.get("rejections", [])
            rejected = _read_windows(file["rejected"], header) if reasons else []
            return Run(
                header,
                record["witness"] and witness_from_dict(record["witness"], path, built_in=True),
                _read_plans(file["plans"], record["designs"]),
                _column(file["sweeps"], "plan").tolist(),
                _read_windows(file, header),
                record["events"],
                str(file.attrs["status"]),
                record["outcome"],
                record["verdict"],
                list(zip(rejected, reasons, strict=True)),
            )
    except QpgError:
        raise
    except (OSError, ValueError, LookupError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is not a readable run file: {reason(error)}.") from error


def _attribute(text: str) -> str:
    return text[:_ATTRIBUTE_CHARACTERS].replace("\0", " ").encode(errors="replace").decode()


def _window_columns(run: Run, windows: list[Window]) -> dict[str, Array]:
    numbers = chain.from_iterable(window.numbers for window in windows)
    table = np.fromiter(numbers, float).reshape(-1, len(STAMPS + COUNTED))
    return _setting_columns([run.setting_of(window) for window in windows]) | {
        name: column if name in _UNITS else column.astype(np.int64)
        for name, column in zip(STAMPS + COUNTED, table.T, strict=True)
    }


def _read_windows(group: h5py.Group, header: Header) -> list[Window]:
    return [Window.from_numbers(row, header) for row in _rows(group, STAMPS + COUNTED)]


def _setting_columns(settings: list[Setting]) -> dict[str, Array]:
    return {
        name: np.fromiter(
            (s[place] for s in settings), np.int64 if dtype is int else float, len(settings)
        )
        for place, (name, dtype) in enumerate(Setting.__annotations__.items())
    }


def _rows(group: h5py.Group, names: tuple[str, ...]) -> Iterator[tuple[Any, ...]]:
    return zip(*(_column(group, name).tolist() for name in names), strict=True)


def _column(group: h5py.Group, name: str) -> Array:
    if group[name].size > 2 * MAX_WINDOWS:
        raise ValueError(f"the column {name} is past the limit of {2 * MAX_WINDOWS} rows")
    return np.asarray(group[name])


def _write_table(group: h5py.Group, axis: str, columns: dict[str, Array]) -> None:
    """Columns along one dimension scale, which is what xarray needs."""
    scale = group.create_dataset(axis, data=np.arange(len(next(iter(columns.values())))))
    scale.make_scale(axis)
    for name, values in columns.items():
        dataset = group.create_dataset(name, data=values)
        dataset.dims[0].attach_scale(scale)
        if name in _UNITS:
            dataset.attrs["units"] = _UNITS[name]


def _write_plans(file: h5py.File, run: Run) -> None:
    numbers = np.concatenate(
        [np.zeros((0, 5))]
        + [
            np.c_[p.seconds, p.design.weights, p.design.product_weights]
            if p.design
            else np.pad(p.seconds[:, None], ((0, 0), (0, 4)))
            for p in run.plans
        ]
    )
    columns = {
        "plan": np.repeat(np.arange(len(run.plans)), [len(p.settings) for p in run.plans] or 0),
        **_setting_columns([setting for plan in run.plans for setting in plan.settings]),
        **dict(zip(("seconds", *_WEIGHTS), numbers.T, strict=True)),
    }
    _write_table(file.create_group("plans", track_order=True), "entry", columns)
    sweeps = file.create_group("sweeps", track_order=True)
    _write_table(sweeps, "number", {"plan": np.array(run.sweeps, np.int64)})


def _read_plans(group: h5py.Group, designs: list[Any]) -> list[Plan]:
    settings = [Setting(*row) for row in _rows(group, Setting._fields)]
    seconds = _column(group, "seconds")
    weights = np.stack([_column(group, name) for name in _WEIGHTS], axis=1)
    plans = []
    for rows, stored in zip(members(_column(group, "plan")), designs, strict=True):
        design = None
        if stored:
            certificate = certificate_from_dict(stored["certificate"])
            design = SweepWitness(stored["rank"], weights[rows, :2], weights[rows, 2:], certificate)
        plans.append(Plan(tuple(settings[row] for row in rows), seconds[rows], design))
    return plans


def _write_elements(group: h5py.Group, elements: list[dict[str, Any]]) -> None:
    """NaN marks a part that is undetermined."""
    indices = np.array([element["index"] for element in elements]).T
    parts = {name: np.array([e[name] for e in elements], float) for name in _ELEMENT_PARTS}
    _write_table(group, "element", dict(zip("ijkl", indices, strict=True)) | parts)
