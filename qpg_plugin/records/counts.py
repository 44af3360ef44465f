"""Measured counts, whatever file or instrument they came from."""

from dataclasses import dataclass, replace

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.physics.calibration import Calibration
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.physics.readout import Readout
from qpg_plugin.records.limits import one_of
from qpg_plugin.records.options import NORMALIZATION
from qpg_plugin.records.tolerances import Tolerances

PORTS = ("counts", "ct", "tc", "tt")
"""The columns of the four port pairs: c is converted and t transmitted, and `counts` is cc."""

_MARK_RANGE = 2**36  # random marks below this add up exactly as floats, and hardly ever collide


@dataclass(frozen=True, eq=False)
class Counts:
    """Rows of counts. Row `r` measured `projectors[which[r]]` for `seconds[r]`.

    A row is one pair of converted outputs in the window `window[r]`, and `clicks[r]` holds its
    cells of the `readout`. `singles[r]` holds both outputs' own clicks, with -1 for not counted.
    With several outputs, `outputs[r]` says which of A's and which of B's the row's kets were on.
    Brightness may differ between the labels of `group`, and between those of `sweep`.

    If `timed` is false, the rows are equally long but nobody said how long. `shuffled` says that
    each sweep had an order of its own. `rounding` bounds the angle between a ket and its listed
    form. With `cautious`, the bound also allows for some faults that the counts do not show; runs
    of release 1.0.0 lack that. `adaptive_times` says that earlier counts chose the later times and
    the end, so that only the run's own sequential test has its confidence.
    """

    projectors: Projectors
    which: Array
    seconds: Array
    clicks: Array
    group: Array
    sweep: Array
    window: Array
    readout: Readout = Readout()
    tolerances: Tolerances = Tolerances()
    simulated: bool | None = None
    timed: bool = True
    shuffled: bool = False
    rounding: float = 0.0
    singles: Array | None = None
    outputs: Array | None = None
    cautious: bool = True
    adaptive_times: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        """The number of modes per photon."""
        return self.projectors.dimension

    @property
    def duration_s(self) -> float:
        """The counting time. Rows of one window were counted at once."""
        return float(self.seconds[self.windows()[0]].sum())

    @property
    def is_grouped(self) -> bool:
        """Whether there are several groups."""
        return bool(len(self.group) and self.group.min() != self.group.max())

    @property
    def blocks(self) -> Array:
        """Labels for the rows that share a brightness: the groups, or else the sweeps."""
        return self.group if self.is_grouped else self.sweep

    def windows(self) -> tuple[Array, Array]:
        """Return each window's first row, and each row's place among the windows."""
        return np.unique(self.window, return_index=True, return_inverse=True)[1:]

    def repeats(self, labels: Array) -> Array:
        """Return a label for each window, which it shares with the windows that repeat it.

        `labels` has a label for each row. Two windows repeat each other if their rows have the same
        labels, in any order.
        """
        first, window = self.windows()
        if len(first) == len(window):
            return np.asarray(labels[first])
        # The sum of a random mark for each label identifies a window's set of labels.
        marks = np.random.default_rng(0).integers(_MARK_RANGE, size=labels.max() + 1)
        return np.unique(np.bincount(window, marks[labels]), return_inverse=True)[1]

    def recent_sweeps(self, clicks: float) -> int:
        """Return the first of the fewest last sweeps that hold so many coincidences, or 0."""
        from_the_end = np.cumsum(np.bincount(self.sweep, self.clicks[:, 0])[::-1])
        return max(len(from_the_end) - 1 - int(np.searchsorted(from_the_end, clicks)), 0)

    def total(self, values: Array) -> Array:
        """Add up a quantity over the rows of each projector."""
        return sum_by(self.which, values, len(self.projectors))

    def warn(self, *warnings: str) -> "Counts":
        """Return the same counts with more warnings."""
        return replace(self, warnings=(*self.warnings, *warnings))

    def take(self, rows: Array) -> "Counts":
        """Return the given rows, with only the projectors that they measured."""
        used, which = np.unique(self.which[rows], return_inverse=True)
        columns = {
            name: getattr(self, name)[rows]
            for name in ("seconds", "clicks", "group", "sweep", "window", "singles", "outputs")
            if getattr(self, name) is not None
        }
        return replace(self, projectors=self.projectors.take(used), which=which, **columns)

    def normalized_by(self, normalization: str, calibration: Calibration | None = None) -> "Counts":
        """Return the counts with the transmitted light for `ports`, or without for `diagonal`.

        A `calibration` takes the place of the one that came with the counts.
        """
        readout = replace(self.readout, calibration=calibration or self.readout.calibration)
        chosen = choose_normalization(
            normalization, readout.cells, readout.calibration, self.dimension
        )
        if chosen == "ports":
            return replace(self, readout=readout)
        converted = replace(self, clicks=self.clicks[:, :1], readout=Readout())
        if readout.transmitted and normalization == "auto":
            return converted.warn(
                "ct, tc and tt were not used: they need efficiencies, from --calibration."
            )
        return converted


def choose_normalization(
    asked: str, ports: int, calibration: Calibration | None, dimension: int
) -> str:
    """Return `ports` or `diagonal`, for counts of so many port pairs.

    `auto` means `ports` wherever that is possible. Asking for `ports` is refused where it would
    rest on a guess.
    """
    one_of("The normalization", asked, NORMALIZATION.choices)
    if ports < len(PORTS):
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
