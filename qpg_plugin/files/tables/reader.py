"""Read a counts table, or a list of settings."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.config import validated
from qpg_plugin.files.disk import decode, read_bytes
from qpg_plugin.files.tables import kwiat, matrices
from qpg_plugin.files.tables.columns import own_names
from qpg_plugin.files.tables.fields import Fields
from qpg_plugin.files.tables.header import NoHeader, Wanted
from qpg_plugin.files.tables.options import TableOptions
from qpg_plugin.files.tables.rounding import kets_rounding, settings_rounding
from qpg_plugin.files.tables.sheets import Sheet, read_columns, read_text_sheet, read_workbook
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.calibration import CALIBRATION_FIELDS, Calibration
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.physics.readout import Readout
from qpg_plugin.physics.settings import Setting
from qpg_plugin.records.counts import PORTS, Counts
from qpg_plugin.records.limits import MAX_COUNT, check_dimension
from qpg_plugin.records.tolerances import Tolerances

_COUNTED = ("counts", "rate")
_LETTERS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
_LETTERS |= {"P": _LETTERS["D"], "M": _LETTERS["A"]}  # plus and minus 45 degrees
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(
    source: Any, options: TableOptions = TableOptions(), *, of_gate: bool = False
) -> Counts:
    """The counts in one or more files, an array, a mapping of columns or a DataFrame."""
    with _naming(source):
        counts = _any_form(source, options, of_gate=of_gate)
        if options.dimension not in (None, counts.dimension):
            raise InputError(f"the kets have {counts.dimension} modes, not {options.dimension}.")
        return counts


def read_settings(path: str | Path, dimension: int) -> list[Setting]:
    """The settings in a plan, or in any table that has a plan's columns."""
    options = TableOptions(dimension=dimension, first_mode=0)
    with _naming(path):
        return _settings(Fields(_sheet(*_load(path), options, ("phi_a",)), options))[0]


def _any_form(source: Any, options: TableOptions, *, of_gate: bool) -> Counts:
    if options.bases is not None or matrices.is_array(source):
        return matrices.read(source, options)
    if hasattr(source, "items"):
        sheet = read_columns(source, _wanted(options, _COUNTED))
    else:
        content, text = _load(source)
        if text is not None and not options.columns and kwiat.recognizes(text):
            return kwiat.read(text, Path(source))
        try:
            sheet = _sheet(content, text, options, _COUNTED)
        except NoHeader:
            if not matrices.has_matrices(source, options):
                raise
            return matrices.read(source, options)
    if of_gate != ("ket_a" in sheet.cells and "probe" in sheet.columns["ket_a"].title.lower()):
        raise InputError(
            "a gate's table needs the columns probe, gate and counts."
            if of_gate
            else "this table probes one gate; qpg characterize reads it."
        )
    return _counts(Fields(sheet, options))


def _load(path: str | Path) -> tuple[bytes, str | None]:
    """The file's bytes, and its text unless it is a workbook."""
    content = read_bytes(path)
    is_workbook = content.startswith((b"PK\x03\x04", _OLD_EXCEL))
    return content, None if is_workbook else decode(content, path)


@contextmanager
def _naming(source: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        name = str(source) if isinstance(source, str | Path) else "The counts"
        if str(error).startswith((name, f"Cannot read {name}")):
            raise
        raise InputError(
            f"{name}{', ' if str(error).startswith('line') else ': '}{error}"
        ) from None


def _wanted(options: TableOptions, needs: tuple[str, ...]) -> Wanted:
    return Wanted(needs, own_names(options.columns), is_timed=bool(options.seconds))


def _sheet(
    content: bytes, text: str | None, options: TableOptions, needs: tuple[str, ...]
) -> Sheet:
    if content.startswith(_OLD_EXCEL):
        raise InputError("this is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if text is None:
        return read_workbook(content, options.sheet, _wanted(options, needs))
    return read_text_sheet(text, _wanted(options, needs))


def _counts(fields: Fields) -> Counts:
    projectors, which, rounding = _projectors(fields)
    clicks = [fields.counts()]
    others = [port for port in PORTS[1:] if _was_counted(fields, port)]
    if len(others) == 3:
        clicks += [fields.numbers(port, 0, MAX_COUNT, counted=True) for port in others]
    timed = "seconds" in fields or bool(fields.options.seconds)
    counts = Counts(
        projectors,
        which,
        seconds=fields.seconds(),
        clicks=np.stack(clicks, axis=1),
        group=fields.labels("group"),
        sweep=fields.labels("sweep"),
        window=np.arange(len(which)),
        readout=Readout(transmitted=len(others) == 3),
        timed=timed,
        rounding=rounding,
        singles=_singles(fields, clicks[0]),
        warnings=(*fields.sheet.warnings, *fields.guesses, *_doubts_about_units(fields)),
    )
    if "output_a" in fields:
        outputs = np.stack([fields.modes(name) for name in ("output_a", "output_b")], axis=1)
        counts = replace(counts, window=fields.labels("window"), outputs=outputs)
    if 0 < len(others) < 3:
        counts = counts.warn(f"{' and '.join(others)} cannot be used without all of ct, tc and tt.")
    return _with_metadata(counts, fields)


def _was_counted(fields: Fields, name: str) -> bool:
    return name in fields and not set(fields.sheet.cells[name]) <= {"", "-1", "-1.0"}


def _singles(fields: Fields, coincidences: Array) -> Array | None:
    """They serve only to find dead rows, so any that are not plain counts are passed over."""
    try:
        names = [name for name in ("singles_a", "singles_b") if _was_counted(fields, name)]
        singles = np.array([fields.numbers(name, 0, MAX_COUNT, counted=True) for name in names])
    except InputError:
        return None
    if len(names) < 2 or (singles % 1).any() or np.mean(singles.min(axis=0) < coincidences) > 0.2:
        return None
    return singles.T


def _doubts_about_units(fields: Fields) -> list[str]:
    """Two slips that can leave a table which some other state fits."""
    if "phi_a" not in fields:
        return []
    c = np.concatenate([fields.numbers(name, 0, 2) for name in ("c_a", "c_b")])
    mixed = (c > 0) & (c < 1)
    phases = np.concatenate(fields.angles())[mixed]
    has_unit = fields.options.angles or fields.sheet.columns["phi_a"].unit
    found = []
    if phases.any() and not (has_unit or (4 * phases % 1).any() or abs(phases).max() > 2):
        found.append("The phases were read as radians. If they are in units of pi: --angles pi.")
    if set(c[mixed].tolist()) == {0.5}:
        found.append("c = 0.5 was read as an amplitude. An equal superposition has c = 0.7071.")
    return found


def _with_metadata(counts: Counts, fields: Fields) -> Counts:
    """Take up what `qpg export` writes beside the counts."""
    known = {name: fields.constant(name) for name in CALIBRATION_FIELDS if name in fields}
    if known:
        if lacking := [name for name in CALIBRATION_FIELDS[:4] if name not in known]:
            raise InputError(f"the columns of the calibration lack {', '.join(lacking)}.")
        if "calibration_dimension" in fields:
            known["dimension"] = fields.constant("calibration_dimension")
        readout = replace(
            counts.readout, calibration=validated(Calibration, known, "the calibration")
        )
        counts = replace(counts, readout=readout)
    stated = {
        name: fields.constant(f"{name}_tolerance")
        for name in Tolerances.model_fields
        if f"{name}_tolerance" in fields
    }
    if "tailored" in fields and set(fields.sheet.cells["tailored"]) - {"0", "0.0"}:
        counts = replace(counts, adaptive_times=True)
    simulated = None
    if "simulated" in fields:
        denials = ("0", "0.0", "false", "no", "falsch", "faux")
        simulated = any(cell.lower() not in denials for cell in fields.sheet.cells["simulated"])
    tolerances = validated(Tolerances, stated, "the tolerances")
    shuffled = "shuffled" in fields and fields.constant("shuffled") == 1
    return replace(counts, tolerances=tolerances, simulated=simulated, shuffled=shuffled)


def _projectors(fields: Fields) -> tuple[Projectors, Array, float]:
    """The distinct projectors, which of them each row is, and their rounding error."""
    if "phi_a" in fields:
        settings, dimension = _settings(fields)
        return *Projectors.from_settings(settings, dimension), settings_rounding(settings)
    if "ket_a" in fields:
        (kets_a, a), (kets_b, b) = fields.kets("ket_a"), fields.kets("ket_b")
        return *Projectors.from_kets(kets_a, kets_b, a, b), kets_rounding(kets_a, kets_b)
    if "angle_a" in fields:
        a, b = (np.c_[np.cos(x), np.sin(x)] for x in fields.angles(("angle_a", "angle_b")))
        return *Projectors.from_kets(a, b, np.arange(len(a)), np.arange(len(b))), 0.0

    def letters(cell: str, wanted: int) -> list[int]:
        found = re.sub(r"[\s,;/_|<>()\-\u27e9\u2297]", "", cell.upper())
        if len(found) != wanted or not set(found) <= set(_LETTERS):
            raise InputError(f"{cell[:40]!r} is not {wanted} of the letters {' '.join(_LETTERS)}")
        return [list(_LETTERS).index(letter) for letter in found]

    names = ["setting"] if "setting" in fields else ["letter_a", "letter_b"]
    read = [fields.each(name, lambda cell: letters(cell, 3 - len(names))) for name in names]
    a, b = np.concatenate([np.array(values)[which] for values, which in read], axis=1).T
    kets = np.array(list(_LETTERS.values()), complex)
    kets = kets if fields.options.right_circular == "H+iV" else kets.conj()
    return *Projectors.from_kets(kets, kets, a, b), 0.0


def _settings(fields: Fields) -> tuple[list[Setting], int]:
    modes = np.array([fields.modes(name) for name in "mnpq"])
    c = np.array([fields.numbers(name, 0, 1 + 1e-9).clip(0, 1) for name in ("c_a", "c_b")])
    first = fields.options.first_mode
    if first is None and modes.min() > 0:
        raise fields.error(
            0, "m", "mode 0 never occurs, so the modes may count from 1; say --first-mode 1 or 0"
        )
    modes -= first or 0
    dimension = check_dimension(fields.options.dimension or max(modes.max() + 1, 2))
    for name, column in zip("mnpq", modes, strict=True):
        fields.require(
            name, (column >= 0) & (column < dimension), f"is not one of {dimension} modes"
        )
    for arm, name in enumerate("nq"):
        distinct = (modes[2 * arm] != modes[2 * arm + 1]) | (c[arm] == 0) | (c[arm] == 1)
        fields.require(name, distinct, "repeats the first mode, but a superposition needs two")
    columns = [*modes.tolist(), *c.tolist(), *(angles.tolist() for angles in fields.angles())]
    return [Setting(*row) for row in zip(*columns, strict=True)], dimension
