"""How far the measured projectors may be from a table's rounded numbers.

Each result is the largest angle between a true ket and its listed form. Even 0.5 may be rounded;
only whole amplitudes, such as those of `1 -1 0`, are taken as exact.
"""

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.settings import Setting

_MOST_DECIMALS = 9  # numbers with more are taken as exact


def settings_rounding(settings: list[Setting]) -> float:
    """Return the angle by which the rounding of c and of the phases can turn a two-mode ket."""
    table = np.array(settings)
    c, phases = table[:, 4:6], table[:, 6:]
    is_superposition = (c > 0) & (c < 1)
    if not is_superposition.any():
        return 0.0
    c, phases = c[is_superposition], phases[is_superposition]
    largest_c = np.minimum(c + _half_step(c), 1)
    return float((np.arccos(c) - np.arccos(largest_c)).max() + _half_step(phases) / 2)


def kets_rounding(*arms: Array) -> float:
    """Return the angle by which the rounding of the amplitudes can turn any of these kets.

    A ket whose nonzero parts are equal in size has no such error, since normalizing removes it.
    """
    longest = max(kets.shape[1] for kets in arms)
    kets = np.concatenate([np.pad(x, [(0, 0), (0, longest - x.shape[1])]) for x in arms])
    parts = abs(np.c_[kets.real, kets.imag])
    step = _half_step(parts)
    uneven = parts[((parts != 0) & (parts != parts.max(axis=1, keepdims=True))).any(axis=1)]
    errors = step * np.sqrt(np.count_nonzero(uneven, axis=1)) / np.linalg.norm(uneven, axis=1)
    return float(errors.max(initial=0)) if step < 0.5 else 0.0


def _half_step(values: Array) -> float:
    """Return half a unit of the last decimal place that the values use, or 0 if they are exact."""
    values = np.unique(values)
    for decimals in range(_MOST_DECIMALS + 1 if values.any() else 0):
        if np.allclose(values, values.round(decimals), rtol=1e-14, atol=0):
            return 0.5 * 10.0**-decimals
    return 0.0
