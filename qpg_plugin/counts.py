"""Measured counts, whatever file or instrument they came from."""

from dataclasses import dataclass, replace

import numpy as np

from qpg_plugin.arrays import Array, sum_by
from qpg_plugin.calibration import NORMALIZATIONS, Calibration
from qpg_plugin.errors import InputError
from qpg_plugin.limits import one_of
from qpg_plugin.projectors import Projectors
from qpg_plugin.tolerances import Tolerances

PORTS = ("counts", "ct", "tc", "tt")
ADAPTIVE_TIMES = (
    "This run chose its counting times, and when to stop, from its own counts. The confidence is "
    "exact only for its own verdict, which qpg analyze gives on the run file with no options."
)


@dataclass(frozen=True, eq=False)
class Counts:
    """Counting windows. Window `w` measured `projectors[which[w]]` for `seconds[w]`.

    `clicks` has one column (both photons converted) or the four of `PORTS`. Brightness may differ
    between the labels of `group`, and between those of `sweep`. If `timed` is false, the windows
    are equally long but nobody said how long. `shuffled` says that each sweep is known to have had
    an order of its own. `rounding` bounds the angle between a superposition and its listed form.
    `singles` holds each arm's converted clicks, with -1 for not counted. With `cautious`, the
    bound also allows for some faults that the counts do not show; runs of release 1.0.0 lack it.
    """

    projectors: Projectors
    which: Array
    seconds: Array
    clicks: Array
    group: Array
    sweep: Array
    calibration: Calibration | None = None
    tolerances: Tolerances = Tolerances()
    simulated: bool | None = None
    timed: bool = True
    shuffled: bool = False
    rounding: float = 0.0
    singles: Array | None = None
    cautious: bool = True
    warnings: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        """Modes per photon."""
        return self.projectors.dimension

    @property
    def has_ports(self) -> bool:
        """Whether all four port pairs were counted."""
        return bool(self.clicks.shape[1] == 4)

    @property
    def is_grouped(self) -> bool:
        """Whether there are several groups."""
        return bool(len(self.group) and self.group.min() != self.group.max())

    @property
    def blocks(self) -> Array:
        """Labels for the windows that share a brightness: the groups, or else the sweeps."""
        return self.group if self.is_grouped else self.sweep

    @property
    def response(self) -> Array:
        """The map from a window's rates to (probability, trace), shape `(2, ports)`."""
        return self.responses()[0]

    def responses(self, sigmas: float = 0.0) -> Array:
        """`response` at each corner of the calibration's uncertainty."""
        if self.has_ports and self.calibration:
            return self.calibration.responses(sigmas)
        return np.array([[[1.0], [0.0]]])

    def total(self, values: Array) -> Array:
        """Add up a quantity over the windows of each projector."""
        return sum_by(self.which, values, len(self.projectors))

    def warn(self, *warnings: str) -> "Counts":
        """The same counts with more warnings."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def take(self, windows: Array) -> "Counts":
        """Some of the windows, and only the projectors that they measured."""
        used, which = np.unique(self.which[windows], return_inverse=True)
        return replace(
            self,
            projectors=self.projectors.take(used),
            which=which,
            seconds=self.seconds[windows],
            clicks=self.clicks[windows],
            group=self.group[windows],
            sweep=self.sweep[windows],
            singles=None if self.singles is None else self.singles[windows],
        )

    def normalized_by(self, normalization: str) -> "Counts":
        """Keep all four ports for `ports`, and the converted ones alone for `diagonal`."""
        chosen = choose_normalization(
            normalization, self.clicks.shape[1], self.calibration, self.dimension
        )
        if chosen == "ports":
            return self
        converted = replace(self, clicks=self.clicks[:, :1], calibration=None)
        if self.has_ports and normalization == "auto":
            return converted.warn(
                "ct, tc and tt were not used: they need efficiencies, from --calibration."
            )
        return converted


def choose_normalization(
    asked: str, ports: int, calibration: Calibration | None, dimension: int
) -> str:
    """Resolve `auto`, and refuse `ports` where it would rest on a guess."""
    one_of("The normalization", asked, NORMALIZATIONS)
    if ports < 4:
        obstacle = "counts of all four port pairs"
    elif calibration is None:
        obstacle = "a calibration (qpg calibrate, then --calibration)"
    elif not calibration.covers(dimension):
        obstacle = f"a calibration on {dimension} modes, not {calibration.dimension}"
    else:
        return "diagonal" if asked == "diagonal" else "ports"
    if asked == "ports":
        raise InputError(f"Normalization 'ports' needs {obstacle}; 'diagonal' does not.")
    return "diagonal"
