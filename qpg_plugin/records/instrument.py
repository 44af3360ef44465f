"""The narrow protocol behind the SCPI server: select this setting, count for so long."""

from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from qpg_plugin.physics.calibration import Calibration
from qpg_plugin.physics.settings import Gate
from qpg_plugin.records.record import Record
from qpg_plugin.records.tolerances import Tolerances

MAX_WINDOW_S = 60.0


class Reading(NamedTuple):
    """What a counter read in one window. -1 means not counted.

    Args:
        seconds: The time that it counted for.
        clicks: The coincidences cc, ct, tc and tt of converted and transmitted ports, A first.
        singles: The clicks of A's and of B's converted port.

    >>> Reading(0.5, (120, -1, -1, -1)).singles
    (-1, -1)
    """

    seconds: float
    clicks: tuple[int, int, int, int]
    singles: tuple[int, int] = (-1, -1)


class Profile(Record):
    """What an instrument says about itself. A run file keeps it, and a resume compares it."""

    identity: str
    simulated: bool
    ports: Annotated[int, Field(ge=1, le=4)]
    switch_s: Annotated[float, Field(ge=0)]
    resolution_s: Annotated[float, Field(gt=0)]
    calibration: Calibration | None = None
    tolerances: Tolerances = Tolerances()
    configuration: str = ""


class Backend(Protocol):
    """Two gates and a counter: the simulator, or a bench of real devices."""

    simulated: bool

    def profile(self) -> Profile:
        """Describe the apparatus, for the present number of modes."""

    def configure(self, dimension: int) -> None:
        """Prepare for this many modes per photon, or raise `InputError`."""

    def select(self, a: Gate | None, b: Gate | None) -> None:
        """Set both gates and wait until they have settled. None blocks that arm's pump."""

    def count(self, seconds: float) -> Reading:
        """Count for this long, or raise `InstrumentError`."""

    def clock(self) -> float:
        """Seconds on the instrument's own clock."""

    def close(self) -> None:
        """Release the devices."""
