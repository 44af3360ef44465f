"""Ask whether any state fits the counts, and if none does, what went wrong.

The measure is `sqrt(excess deviance / counts)`: the typical relative error of a row, with each row
weighted by its counts. So a misfit in dim rows is not charged in full to bright ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.pacing import stage
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.counts import Counts
from qpg_plugin.safeguards.deviance import excess_deviance
from qpg_plugin.screening.scatter import Scatter

_RESOLVED = 1e-3  # below this, a misfit may be no more than a fit that has not quite converged
_SUSPICIOUS = 0.01  # above this, other readings of the settings are tried
_GROSS = 0.2  # more than gates of fidelity 0.95 give
_EXPLAINED = 0.4  # another reading explains a misfit if it leaves no more than this share of it
# A state absorbs part of any error, and the bound has to survive the worst row, not the typical.
# Both factors come from benchmarks/imperfect_labs.py.
_EFFICIENCY_PER_MISFIT = 1.5
_TILT_PER_MISFIT = 0.6

_CONJUGATE = (
    "The counts fit if one photon's kets are conjugated: a complex conjugate was left out of the "
    "table, or phase_sign is wrong on one arm."
)
_PHASE_UNIT = "The counts fit if the phases are in units of {}; they have to be in radians."
_PROBABILITY = "The counts fit if c is a probability; it has to be the amplitude, its square root."
_UNKNOWN = (
    "Check for a complex conjugate left out, the unit of the phases, c given as a probability, a "
    "wrong phase_sign on one arm, and unequal counting times."
)
_OUTPUTS = (
    "Check that the outputs of each gate are equally efficient to about 30%, and that they are "
    "counted in the order of their pumps' bands."
)


class Misfit(NamedTuple):
    """`size` is 0 if a state fits. A `mistake` is the likely cause of a gross misfit."""

    size: float = 0.0
    mistake: str = ""

    @property
    def efficiency(self) -> float:
        """The error of the efficiency that the bound has to survive for it."""
        return _EFFICIENCY_PER_MISFIT * self.size

    @property
    def mode(self) -> float:
        """Likewise, the infidelity of the modes."""
        return (_TILT_PER_MISFIT * self.size) ** 2

    @property
    def finding(self) -> str:
        """What was found, in words."""
        found = f"No state fits the counts: the best one misses them by {self.size:.1%} beyond shot"
        return f"{found} noise. {self.mistake}".strip()


@stage("Checking that a state fits the counts")
def measure_misfit(counts: Counts, scatter: Scatter, conversion: float | None) -> Misfit:
    """The misfit beyond shot noise and `scatter`. Four ports need a limit on the `conversion`."""

    def size(projectors: Projectors) -> float:
        read = replace(counts, projectors=projectors)
        return float(np.sqrt(excess_deviance(read, scatter, conversion, _RESOLVED**2)))

    found = size(counts.projectors)
    if found > _SUSPICIOUS:
        left, cause = min(((size(p), c) for p, c in _readings(counts.projectors)), default=(1, ""))
        if cause and left < _EXPLAINED * found:
            return Misfit(found, cause)
    advice = _UNKNOWN if counts.outputs is None else _OUTPUTS
    return Misfit(found, advice if found > _GROSS else "")


def _readings(p: Projectors) -> Iterator[tuple[Projectors, str]]:
    """The projectors that were measured if the settings hold one of the usual mistakes."""
    if abs(p.kets_b.imag).max() > 1e-6:
        yield replace(p, kets_b=p.kets_b.conj()), _CONJUGATE
    kets = np.concatenate([p.kets_a, p.kets_b])

    def read_as(kets: Array) -> Projectors:
        return replace(p, kets_a=kets[: len(p.kets_a)], kets_b=kets[len(p.kets_a) :])

    sizes, phases = abs(kets), np.angle(kets)
    for name, turn in (("pi", 2), ("2 pi", 1)):
        if 0 < abs(phases).max() <= turn + 1e-9 and not _are_usual(phases / np.pi):
            yield read_as(sizes * np.exp(2j * np.pi * phases / turn)), _PHASE_UNIT.format(name)
    pairs = np.flatnonzero(np.count_nonzero(kets, axis=1) == 2)
    if len(pairs) and (abs(sizes[pairs].max(axis=1) - 0.5**0.5) > 0.02).all():
        first, second = np.nonzero(kets[pairs])[1].reshape(-1, 2).T
        sizes[pairs, second] = np.sqrt(1 - sizes[pairs, first])
        sizes[pairs, first] **= 0.5
        yield read_as(sizes * np.exp(1j * phases)), _PROBABILITY


def _are_usual(half_turns: Array) -> bool:
    return bool(np.allclose(12 * half_turns, np.rint(12 * half_turns), atol=0.01))
