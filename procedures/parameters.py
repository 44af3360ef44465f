"""PyMeasure parameters that refuse a wrong value and keep every digit of a right one."""

from numbers import Number
from os import PathLike
from typing import Any

from pymeasure.experiment import FloatParameter, IntegerParameter, Parameter

from qpg_plugin.errors import InputError
from qpg_plugin.records.limits import whole, within


class Whole(IntegerParameter):
    """Never cuts 2.7 down to 2."""

    def convert(self, value: Any) -> int:
        return whole(self.name, value, self.minimum, self.maximum)


class Real(FloatParameter):
    """Never lets NaN pass."""

    def convert(self, value: Any) -> float:
        try:
            number = float(
                value.removesuffix(self.units or "") if isinstance(value, str) else value
            )
        except (TypeError, ValueError):
            raise InputError(f"{self.name} must be a number, not {value!r}.") from None
        return within(self.name, number, self.minimum, self.maximum)

    def __str__(self) -> str:
        return f"{self.value!r} {self.units or ''}".strip()


class _Text(Parameter):
    def convert(self, value: Any) -> Any:
        if not isinstance(value, str | PathLike | Number):
            raise InputError(f"{self.name} takes text or a file name, not {type(value).__name__}.")
        return value


class Tolerance(Parameter):
    """A fraction up to `largest`, or empty for the default."""

    def __init__(self, name: str, largest: float, description: str) -> None:
        self._number = Real(name, minimum=0, maximum=largest)
        super().__init__(name, default="", description=description)

    def convert(self, value: Any) -> Any:
        if isinstance(value, str):
            return value.strip() and self._number.convert(value.replace(",", "."))
        return self._number.convert(value)


def optional(name: str, description: str) -> Any:
    """Text or a file name that may be left empty."""
    return _Text(name, default="", description=description)
