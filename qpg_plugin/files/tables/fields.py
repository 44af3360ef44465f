"""Read a sheet's columns as numbers, times, angles and kets, naming the line of any doubt."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.tables.columns import ANGLE_UNITS, HERTZ_PER, SECONDS_PER, own_names
from qpg_plugin.files.tables.numbers import decimal_mark, parse_ket, parse_number, with_point
from qpg_plugin.files.tables.options import TableOptions
from qpg_plugin.files.tables.sheets import Sheet
from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.limits import MAX_COUNT, MAX_DIMENSION, MAX_SECONDS

Value = TypeVar("Value")

_TEXT_COLUMNS = (
    "group",
    "sweep",
    "setting",
    "letter_a",
    "letter_b",
    "simulated",
    "singles_a",
    "singles_b",
)
_SMALL_ANGLE = re.compile(r"[+-]?[1-6]([.,])\d{3}")
_DEGREE_SIGN = re.compile(r"\s*(\u00b0|deg\w*)$", re.IGNORECASE)


class Fields:
    """The typed columns of one sheet."""

    def __init__(self, sheet: Sheet, options: TableOptions) -> None:
        self.sheet, self.options = sheet, options
        numeric = (cells for name, cells in sheet.cells.items() if name not in _TEXT_COLUMNS)
        self._angles: list[Array] = []
        self.guesses: list[str] = []
        self._stated = {"point": ".", "comma": ",", None: None}[options.decimal]
        self._shown = decimal_mark(c for cells in numeric for c in cells if not c.startswith("="))
        self._mark = self._stated or self._shown

    def __contains__(self, name: str) -> bool:
        return name in self.sheet.cells

    def error(self, row: int, name: str, complaint: str) -> InputError:
        """An error that names the line and the column."""
        title = self.sheet.columns[name].title
        return InputError(f"line {self.sheet.lines[row]}, column {title}: {complaint}.")

    def require(self, name: str, good: Array, complaint: str) -> None:
        """Raise for the first row that is not `good`."""
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, name, f"{self.sheet.cells[name][row][:40]!r} {complaint}")

    def each(self, name: str, read: Callable[[str], Value]) -> tuple[list[Value], Array]:
        """Read each distinct cell once. Returns the values, and which of them each row has."""
        numbers: dict[str, int] = {}
        cells = self.sheet.cells[name]
        which = np.array([numbers.setdefault(cell, len(numbers)) for cell in cells])
        values = []
        for cell in numbers:
            try:
                if not cell:
                    raise InputError("the cell is empty")
                values.append(read(cell))
            except InputError as error:
                raise self.error(cells.index(cell), name, str(error)) from None
        return values, which

    def numbers(self, name: str, low: float, high: float, *, counted: bool = False) -> Array:
        """Real numbers in a range. A `counted` column is expected to hold whole numbers."""
        cells = self.sheet.cells[name]
        # There, 1.234 is not taken for a fraction merely because other columns use that mark.
        doubtful = counted and not self._stated and not decimal_mark(cells)
        doubtful = doubtful and not all(cell.endswith((".000", ",000")) for cell in cells)

        def read(cell: str) -> float:
            if cell.isascii() and cell.isdigit() and len(cell) < 30:
                return float(cell)
            mark = self.sheet.mark if self._mark is None and "," not in cell else self._mark
            if doubtful and mark and mark in cell:
                mark = None
            if (
                name.startswith(("phi", "angle"))
                and not mark
                and (small := _SMALL_ANGLE.fullmatch(cell))
            ):
                mark = small[1]  # thousands of radians or degrees are not meant
            value = parse_number(with_point(cell, mark))
            if abs(value.imag) > 1e-12:
                raise InputError(f"{cell[:40]!r} is not a real number")
            return value.real

        values, which = self.each(name, read)
        found = np.array(values)[which]
        self.require(name, found >= low, "is negative" if low == 0 else f"is below {low:g}")
        self.require(name, found <= high, f"is above {high:g}")
        return np.asarray(found)

    def modes(self, name: str) -> Array:
        """Mode numbers."""
        found = self.numbers(name, 0, MAX_DIMENSION, counted=True)
        self.require(name, found == np.floor(found), "is not a whole number")
        return found.astype(int)

    def seconds(self) -> Array:
        """Counting times, in whatever unit the title names, or as the options state them."""
        if "seconds" not in self:
            return np.full(len(self.sheet.lines), self.options.seconds or 1.0)
        if self.options.seconds:
            raise self.error(0, "seconds", "the table has its own times, so leave out --seconds")
        unit = self.sheet.columns["seconds"].unit or "s"
        if unit not in SECONDS_PER:
            raise self.error(
                0, "seconds", f"the unit {unit!r} is not one of {', '.join(SECONDS_PER)}"
            )
        found = self.numbers("seconds", 0, MAX_SECONDS / SECONDS_PER[unit]) * SECONDS_PER[unit]
        self.require("seconds", found >= 1e-12, "is no time to count in")
        named = self.sheet.columns["seconds"].title.lower().startswith("sec")
        named |= "seconds" in own_names(self.options.columns).values()
        if len(found) >= 8 and (np.diff(found) > 0).all() and not named:
            raise self.error(
                1, "seconds", "the values rise like time stamps. Name the column seconds if they "
                "are counting times, and anything else if they are not",
            )  # fmt: skip
        return np.asarray(found)

    def counts(self) -> Array:
        """The coincidences, from their own column or from rates and times."""
        if "counts" in self:
            return self.numbers("counts", 0, MAX_COUNT, counted=True)
        if "seconds" not in self and not self.options.seconds:
            raise self.error(0, "rate", "rates need counting times: a column seconds, or --seconds")
        unit = self.sheet.columns["rate"].unit or "hz"
        if unit not in HERTZ_PER:
            raise self.error(0, "rate", f"the unit {unit!r} is not Hz or kHz")
        found = self.numbers("rate", 0, MAX_COUNT) * HERTZ_PER[unit] * self.seconds()
        self.require("rate", found <= MAX_COUNT, f"gives more than {MAX_COUNT:g} counts")
        return np.rint(found) if np.allclose(found, np.rint(found), rtol=1e-5, atol=0.05) else found

    def angles(self, names: tuple[str, str] = ("phi_a", "phi_b")) -> list[Array]:
        """Both phase columns, or both of polarizers, in radians."""
        if self._angles:
            return self._angles
        units = []
        for name in names:
            cells, titled = self.sheet.cells[name], self.sheet.columns[name].unit
            if titled and titled not in ANGLE_UNITS:
                raise self.error(0, name, f"the unit {titled!r} is not rad or deg")
            signed = any(_DEGREE_SIGN.search(cell) for cell in set(cells))
            cells[:] = [_DEGREE_SIGN.sub("", cell) for cell in cells] if signed else cells
            units.append(ANGLE_UNITS.get(titled) or ("degrees" if signed else self.options.angles))
        found = [self.numbers(name, -1e6, 1e6) for name in names]
        if names[0] == "angle_a" and None in units and np.max(np.abs(found)) > 10:
            units, self.guesses = ["degrees"] * 2, ["The polarizers' angles were read as degrees."]
        for name, unit, values in zip(names, units, found, strict=True):
            if unit is None:
                in_pi = np.array(
                    ["pi" in c.lower() or "\u03c0" in c for c in self.sheet.cells[name]]
                )
                limit = math.tau if (2 * values == np.rint(2 * values)).all() else 2 * math.tau
                self.require(
                    name,
                    (abs(values) <= limit * 1.001) | in_pi,
                    "looks like degrees; say --angles degrees or --angles radians",
                )
        scales = {"degrees": math.pi / 180, "pi": math.pi}
        self._angles = [x * scales.get(unit or "", 1) for unit, x in zip(units, found, strict=True)]
        return self._angles

    def kets(self, name: str) -> tuple[Array, Array]:
        """The distinct kets of a column, and which of them each row has."""
        lengths: list[int] = []

        def read(cell: str) -> list[complex]:
            ket = parse_ket(cell, self._stated)
            lengths.append(len(ket))
            if not 2 <= len(ket) <= MAX_DIMENSION:
                raise InputError(f"a ket needs 2 to {MAX_DIMENSION} amplitudes, not {len(ket)}")
            if len(ket) != lengths[0]:
                raise InputError(
                    f"this ket has {len(ket)} amplitudes, but the first has {lengths[0]}"
                )
            if not 1e-100 < max(abs(x.real) + abs(x.imag) for x in ket) < 1e100:
                raise InputError("the ket is zero, or too large")
            return ket

        kets, which = self.each(name, read)
        return np.array(kets), which

    def labels(self, name: str) -> Array:
        """Numbers for the labels of a column, in sorted order; all zero if it is absent."""
        if name not in self:
            return np.zeros(len(self.sheet.lines), int)
        labels, which = self.each(name, lambda cell: cell.casefold().removesuffix(".0").zfill(12))
        order = {label: number for number, label in enumerate(sorted(set(labels)))}
        return np.asarray(np.array([order[label] for label in labels])[which])

    def constant(self, name: str) -> float:
        """The one value that a column of metadata repeats."""
        values = self.numbers(name, 0, 1e6)
        self.require(name, values == values[0], "differs from the first row's value")
        return float(values[0])
