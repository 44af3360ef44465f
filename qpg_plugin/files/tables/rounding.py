"""How far the measured kets may be from the rounded numbers that a table lists for them.

Each result is the largest angle, in radians, between a true ket and its listed form. The analysis
allows for that error of the kets, so a table with few digits may certify less.

A listed number may be off by half a unit of the last decimal place that any number of its kind
uses. Even 0.5 may thus be rounded. If any of them has more than 9 decimals, all of that kind are
taken as exact. Each function says what else it takes as exact.
"""

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.settings import Setting

_MOST_DECIMALS = 9  # numbers with more are taken as exact
_HALF_STEP_OF_WHOLE_NUMBERS = 0.5  # what `_half_step` returns if no value has a decimal


def settings_rounding(settings: list[Setting]) -> float:
    """Return the angle by which rounding can turn a ket `c|m> + sqrt(1 - c^2) exp(i phi)|n>`.

    With `c = cos(theta)`, an error of c turns the ket by the change of theta. An error of phi turns
    it by at most `cos(theta) sin(theta) <= 1/2` times that error. The two angles are added.

    A c of 0 or 1 is taken to be exactly one mode, whose phase does not matter. The other phases
    are exact if all are zero. Their decimals are counted in radians, so phases that were converted
    from degrees or from units of pi are taken as exact too.
    """
    c = np.array([(setting.c_a, setting.c_b) for setting in settings])
    phases = np.array([(setting.phi_a, setting.phi_b) for setting in settings])
    is_superposition = (c > 0) & (c < 1)
    if not is_superposition.any():
        return 0.0
    c, phases = c[is_superposition], phases[is_superposition]
    # The arccosine gets steeper toward 1, so a step of c upward changes theta more than one down.
    largest_c = np.minimum(c + _half_step(c), 1)
    turn_by_c = (np.arccos(c) - np.arccos(largest_c)).max()
    turn_by_phase = _half_step(phases) / 2
    return float(turn_by_c + turn_by_phase)


def kets_rounding(*arms: Array) -> float:
    """Return the angle by which the rounding of the amplitudes can turn any of these kets.

    Each arm holds one photon's kets as `[ket, mode]`; they need not be normalized. A ket's "parts"
    are the real and imaginary parts of its amplitudes. If n parts are each off by `half_step`, the
    error vector has the length `half_step sqrt(n)`. That length over the ket's norm bounds the sine
    of the angle, and is returned for the angle, which is small.

    These are taken as exact:

    - all kets, if every part is a whole number, as in `1 -1 0`;
    - any part that is listed as zero;
    - a ket whose nonzero parts are listed as equal in size, as in `0.71 -0.71j`. They are taken to
      be truly equal, and then normalizing removes their common error.
    """
    # The photons may have unequal numbers of modes, so the shorter kets are filled with zeros.
    longest = max(arm.shape[1] for arm in arms)
    kets = np.concatenate([np.pad(arm, [(0, 0), (0, longest - arm.shape[1])]) for arm in arms])
    parts = abs(np.c_[kets.real, kets.imag])  # [ket, part]
    half_step = _half_step(parts)
    if half_step == _HALF_STEP_OF_WHOLE_NUMBERS:
        return 0.0
    is_smaller_part = (parts != 0) & (parts != parts.max(axis=1, keepdims=True))
    uneven_kets = parts[is_smaller_part.any(axis=1)]
    error_lengths = half_step * np.sqrt(np.count_nonzero(uneven_kets, axis=1))
    angles = error_lengths / np.linalg.norm(uneven_kets, axis=1)
    return float(angles.max(initial=0))


def _half_step(values: Array) -> float:
    """Return half a unit of the last decimal place that any value uses: 0.005 for 0.5 and 0.71.

    Return 0, which means exact, if all values are zero or any has more than `_MOST_DECIMALS`.
    """
    if not values.any():
        return 0.0
    values = np.unique(values)
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(values, values.round(decimals), rtol=1e-14, atol=0):
            return 0.5 * 10.0**-decimals
    return 0.0
