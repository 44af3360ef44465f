"""Read a sheet's columns as numbers, times, angles and kets. Errors name the line.

A `Sheet` holds a table's cells as text, under our names for its columns. The decimal "mark" is the
point or the comma. It is needed only for a cell like `1,234`, which is an error without it.
"""

import math
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.tables.columns import (
    ANGLE_UNITS,
    HERTZ_PER,
    LEAST_RISING_ROWS,
    SECONDS_PER,
    names_by_title,
)
from qpg_plugin.files.tables.numbers import (
    DECIMAL_MARKS,
    decimal_mark,
    parse_ket,
    parse_number,
    with_point,
)
from qpg_plugin.files.tables.options import TableOptions
from qpg_plugin.files.tables.sheets import Sheet
from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.limits import MAX_COUNT, MAX_DIMENSION, MAX_SECONDS

Value = TypeVar("Value")

# These columns have no say in which decimal mark the table uses.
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
_SHORTEST_TIME_S = 1e-12
_LARGEST_NUMBER = 1e6  # for an angle or a column of metadata
_LARGEST_POLARIZER_RADIANS = 10  # beyond, a polarizer's angle without a unit is in degrees
_RADIANS_PER = {"radians": 1.0, "degrees": math.pi / 180, "pi": math.pi}
_SMALL_ANGLE = re.compile(r"[+-]?[1-6]([.,])\d{3}")  # such as 3,142
_DEGREE_SIGN = re.compile(r"(\u00b0|deg\w*)$", re.IGNORECASE)


class Fields:
    """Reads the cells of one sheet as values. `guesses` collects what had to be assumed."""

    def __init__(self, sheet: Sheet, options: TableOptions) -> None:
        self.sheet, self.options = sheet, options
        self.guesses: list[str] = []
        self._angles: list[Array] = []
        # Unless the user states the mark, the cells show it. It is "" if they show both marks, and
        # None if neither. A workbook's fractions come as "=1.5e+00", and have no say.
        numeric = (cells for name, cells in sheet.cells.items() if name not in _TEXT_COLUMNS)
        self._stated_mark = DECIMAL_MARKS.get(options.decimal)
        self._mark = self._stated_mark or decimal_mark(
            cell for cells in numeric for cell in cells if not cell.startswith("=")
        )

    def __contains__(self, name: str) -> bool:
        return name in self.sheet.cells

    def error(self, row: int, name: str, complaint: str) -> InputError:
        """Return an error that names the line and the column. `row` counts from 0."""
        title = self.sheet.columns[name].title
        return InputError(f"line {self.sheet.lines[row]}, column {title}: {complaint}.")

    def require(self, name: str, good: Array, complaint: str) -> None:
        """Refuse the first row of a column that is not `good`, quoting its cell."""
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, name, f"{self.sheet.cells[name][row][:40]!r} {complaint}")

    def each(self, name: str, read: Callable[[str], Value]) -> tuple[list[Value], Array]:
        """Read each distinct cell once. Returns the values, and which of them each row has."""
        places: dict[str, int] = {}  # of each distinct cell among the values
        cells = self.sheet.cells[name]
        which = np.array([places.setdefault(cell, len(places)) for cell in cells])
        values = []
        for cell in places:
            try:
                if not cell:
                    raise InputError("the cell is empty")
                values.append(read(cell))
            except InputError as error:
                raise self.error(cells.index(cell), name, str(error)) from None
        return values, which

    def numbers(self, name: str, low: float, high: float, *, counted: bool = False) -> Array:
        """Return a column of real numbers, and refuse any outside `low..high`.

        A `counted` column is expected to hold whole numbers. There, 1.234 is not taken for a
        fraction merely because other columns use that mark: the user is asked. If every cell ends
        in .000, though, those are decimals.
        """
        cells = self.sheet.cells[name]
        may_group_thousands = (
            counted
            and not self._stated_mark
            and not decimal_mark(cells)
            and not all(cell.endswith((".000", ",000")) for cell in cells)
        )
        is_angle = name.startswith(("phi", "angle"))

        def read(cell: str) -> float:
            if cell.isascii() and cell.isdigit() and len(cell) < 30:  # the quick, usual case
                return float(cell)
            mark = self._mark
            if mark is None and "," not in cell:
                mark = self.sheet.mark  # a point, if commas separate the cells
            if may_group_thousands and mark and mark in cell:
                mark = None  # so that `with_point` refuses an ambiguous cell
            if is_angle and not mark and (small := _SMALL_ANGLE.fullmatch(cell)):
                mark = small[1]  # the cell's own mark, since no angle is in the thousands
            value = parse_number(with_point(cell, mark))
            if abs(value.imag) > 1e-12:
                raise InputError(f"{cell[:40]!r} is not a real number")
            return value.real

        values, which = self.each(name, read)
        column = np.array(values)[which]
        self.require(name, column >= low, "is negative" if low == 0 else f"is below {low:g}")
        self.require(name, column <= high, f"is above {high:g}")
        return np.asarray(column)

    def modes(self, name: str) -> Array:
        """Return a column of mode numbers."""
        modes = self.numbers(name, 0, MAX_DIMENSION, counted=True)
        self.require(name, modes == np.floor(modes), "is not a whole number")
        return modes.astype(int)

    def seconds(self) -> Array:
        """Return each row's counting time in seconds: from its column, the options, or else 1.

        A column that rises steadily is refused as time stamps, unless the user calls it seconds.
        """
        if "seconds" not in self:
            return np.full(len(self.sheet.lines), self.options.seconds or 1.0)
        if self.options.seconds:
            raise self.error(0, "seconds", "the table has its own times, so leave out --seconds")
        unit = self.sheet.columns["seconds"].unit or "s"
        if unit not in SECONDS_PER:
            raise self.error(
                0, "seconds", f"the unit {unit!r} is not one of {', '.join(SECONDS_PER)}"
            )
        seconds = self.numbers("seconds", 0, MAX_SECONDS / SECONDS_PER[unit]) * SECONDS_PER[unit]
        self.require("seconds", seconds >= _SHORTEST_TIME_S, "is no time to count in")
        is_called_seconds = self.sheet.columns["seconds"].title.lower().startswith("sec")
        is_called_seconds |= "seconds" in names_by_title(self.options.columns).values()
        if (
            len(seconds) >= LEAST_RISING_ROWS
            and (np.diff(seconds) > 0).all()
            and not is_called_seconds
        ):
            raise self.error(
                row=1,
                name="seconds",
                complaint="the values rise like time stamps. Name the column seconds if they "
                "are counting times, and anything else if they are not",
            )
        return np.asarray(seconds)

    def counts(self) -> Array:
        """Return the coincidences, from their own column or else as rates times seconds.

        Products that are all close to whole numbers are rounded to them.
        """
        if "counts" in self:
            return self.numbers("counts", 0, MAX_COUNT, counted=True)
        if "seconds" not in self and not self.options.seconds:
            raise self.error(0, "rate", "rates need counting times: a column seconds, or --seconds")
        unit = self.sheet.columns["rate"].unit or "hz"
        if unit not in HERTZ_PER:
            raise self.error(0, "rate", f"the unit {unit!r} is not Hz or kHz")
        counts = self.numbers("rate", 0, MAX_COUNT) * HERTZ_PER[unit] * self.seconds()
        self.require("rate", counts <= MAX_COUNT, f"gives more than {MAX_COUNT:g} counts")
        if np.allclose(counts, np.rint(counts), rtol=1e-5, atol=0.05):
            return np.asarray(np.rint(counts))
        return np.asarray(counts)

    def angles(self, names: tuple[str, str] = ("phi_a", "phi_b")) -> list[Array]:
        """Return both columns of phases, or both of polarizer angles, in radians.

        They are read only once, since reading takes the degree signs off the cells; a later call
        returns the same columns, whatever its `names`. Angles with no stated unit are radians. If
        they are too large for that, they are refused, but a polarizer's beyond 10 are degrees.
        """
        if self._angles:
            return self._angles
        units = [self._take_angle_unit(name) for name in names]
        columns = [self.numbers(name, -_LARGEST_NUMBER, _LARGEST_NUMBER) for name in names]
        are_polarizers = names[0] == "angle_a"
        if (
            are_polarizers
            and None in units
            and np.max(np.abs(columns)) > _LARGEST_POLARIZER_RADIANS
        ):
            units = ["degrees", "degrees"]
            self.guesses = ["The polarizers' angles were read as degrees."]
        radians = []
        for name, unit, values in zip(names, units, columns, strict=True):
            if unit is None:
                self._require_radians(name, values)
            radians.append(values * _RADIANS_PER[unit or "radians"])
        self._angles = radians
        return radians

    def _take_angle_unit(self, name: str) -> str | None:
        """Take any degree signs off a column's cells, and return its unit if anything states it.

        The title comes first, then a degree sign in any cell, and then the options.
        """
        cells, in_title = self.sheet.cells[name], self.sheet.columns[name].unit
        if in_title and in_title not in ANGLE_UNITS:
            raise self.error(0, name, f"the unit {in_title!r} is not rad or deg")
        has_signs = any(_DEGREE_SIGN.search(cell) for cell in set(cells))
        if has_signs:
            cells[:] = [_DEGREE_SIGN.sub("", cell).rstrip() for cell in cells]
        if in_title:
            return ANGLE_UNITS[in_title]
        return "degrees" if has_signs else self.options.angles

    def _require_radians(self, name: str, values: Array) -> None:
        """Refuse angles that are too large for radians, unless they are written with pi.

        The limit is two turns, or one if all are multiples of 0.5, as degrees tend to be.
        """
        has_pi = np.array(
            ["pi" in cell.lower() or "\u03c0" in cell for cell in self.sheet.cells[name]]
        )
        are_round = (2 * values == np.rint(2 * values)).all()
        limit = math.tau if are_round else 2 * math.tau
        self.require(
            name,
            (abs(values) <= limit * 1.001) | has_pi,  # a whole turn may have been rounded up
            "looks like degrees; say --angles degrees or --angles radians",
        )

    def kets(self, name: str) -> tuple[Array, Array]:
        """Return the distinct kets of a column, and which of them each row has."""
        lengths: list[int] = []

        def read(cell: str) -> list[complex]:
            ket = parse_ket(cell, self._stated_mark)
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
        """Number a column's labels in sorted order, and return each row's; 0 if it is absent."""
        if name not in self:
            return np.zeros(len(self.sheet.lines), int)
        # 3 and 3.0 are one label, and leading zeros make 9 sort before 10.
        labels, which = self.each(name, lambda cell: cell.casefold().removesuffix(".0").zfill(12))
        order = {label: number for number, label in enumerate(sorted(set(labels)))}
        return np.asarray(np.array([order[label] for label in labels])[which])

    def constant(self, name: str) -> float:
        """Return the one value that a column of metadata repeats in every row."""
        values = self.numbers(name, 0, _LARGEST_NUMBER)
        self.require(name, values == values[0], "differs from the first row's value")
        return float(values[0])
