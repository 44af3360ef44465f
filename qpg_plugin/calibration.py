"""What is known about the gates and detectors, and how well."""

from itertools import product
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from qpg_plugin.arrays import Array
from qpg_plugin.errors import InputError

NORMALIZATIONS = ("auto", "ports", "diagonal")

Fraction = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(ge=1e-6, le=1)]
_Ratio = Annotated[float, Field(ge=1e-6, le=1e6)]
_Error = Annotated[float, Field(ge=0, le=1e6)]


class Record(BaseModel):
    """An immutable, validated value that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Calibration(Record):
    """What `ports` normalization needs, with standard errors.

    An arm's converted port has the effect `eta_C T |a><a|`, and its transmitted port
    `eta_T (1 - T |a><a|)`. `conversion` is T, and `port_ratio` is `eta_C / eta_T`.
    `dimension` is the number of modes it was measured on; None if it holds for any.
    """

    conversion_a: Efficiency = 1.0
    conversion_b: Efficiency = 1.0
    port_ratio_a: _Ratio = 1.0
    port_ratio_b: _Ratio = 1.0
    conversion_a_error: _Error = 0.0
    conversion_b_error: _Error = 0.0
    port_ratio_a_error: _Error = 0.0
    port_ratio_b_error: _Error = 0.0
    dimension: Annotated[int, Field(ge=2)] | None = None
    simulated: bool = False

    def check_origin(self, *, simulated: bool) -> None:
        """Refuse a simulator's calibration for counts that are not known to be simulated."""
        if self.simulated and not simulated:
            raise InputError(
                "The calibration was measured on a simulator. Run qpg calibrate with --bench or "
                "--resource."
            )

    def numbers(self) -> list[float]:
        """The four values, then their errors, in the order of `CALIBRATION_FIELDS`."""
        return [getattr(self, name) for name in CALIBRATION_FIELDS]

    @property
    def is_exact(self) -> bool:
        """Whether no value has an error."""
        return not any(self.numbers()[4:])

    def covers(self, dimension: int) -> bool:
        """Whether it is safe for this many modes. More modes would catch more of the light."""
        return self.dimension is None or dimension <= self.dimension

    def responses(self, sigmas: float = 0.0) -> Array:
        """Maps from the rates (cc, ct, tc, tt) to (probability, trace), shape `(corners, 2, 4)`.

        There is one for each corner of the box that reaches `sigmas` errors from the values.
        """
        values, errors = np.reshape(self.numbers(), (2, 4))
        low, high = np.maximum(values - sigmas * errors, 1e-3 * values), values + sigmas * errors
        conversions = {low[0] * low[1], high[0] * high[1]}
        corners = product(sorted(conversions), *(sorted({low[i], high[i]}) for i in (2, 3)))
        return np.array([[[1 / both, 0, 0, 0], [1, b, a, a * b]] for both, a, b in corners])


CALIBRATION_FIELDS = tuple(Calibration.model_fields)[:8]
