"""Rates of accidentals: coincidences of two clicks that do not come from one pair."""

import math
from typing import TypeVar

from qpg_plugin.physics.arrays import Array
from qpg_plugin.simulation.apparatus import Apparatus

_Rate = TypeVar("_Rate", float, Array)
_ROUNDING = 1e-9  # a pulse on the very edge of the window is inside


def photon_window_s(apparatus: Apparatus) -> float:
    """Return the time by which the product of two photon rates gives their accidentals.

    Photons of one pulse coincide however short the window is, so each pulse in it counts for a
    whole period of the laser. The window is a full width, centered on the pair's own pulse.
    """
    rate_hz = apparatus.source.repetition_rate_hz
    window_s = apparatus.detectors.coincidence_window_s
    if not rate_hz:
        return window_s
    neighbors = math.floor(window_s / 2 * rate_hz + _ROUNDING)
    return (1 + 2 * neighbors) / rate_hz


def accidental_rate(apparatus: Apparatus, singles_a: _Rate, singles_b: _Rate) -> _Rate:
    """Return the accidentals per second of two detectors, whose singles include dark counts.

    A dark count comes at any time, so it goes by the window even if the laser is pulsed.
    """
    dark, window_s = apparatus.detectors.dark_rate_hz, apparatus.detectors.coincidence_window_s
    photons = (singles_a - dark) * (singles_b - dark)
    return singles_a * singles_b * window_s + photons * (photon_window_s(apparatus) - window_s)
