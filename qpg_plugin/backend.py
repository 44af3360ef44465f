"""The narrow protocol behind the SCPI server: select this setting, count for so long."""

from typing import Annotated, NamedTuple, Protocol

from pydantic import Field

from qpg_plugin.calibration import Calibration, Record
from qpg_plugin.settings import Gate
from qpg_plugin.tolerances import Tolerances

MAX_WINDOW_S = 60.0


class Reading(NamedTuple):
    """One counting window. In `clicks` the order is cc, ct, tc, tt; -1 means not counted."""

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
