"""How far the measured projectors may be from a table's rounded numbers.

Each result is the largest angle between a true ket and its listed form. Even 0.5 may be rounded;
only whole amplitudes, such as those of `1 -1 0`, are taken as exact.
"""

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.settings import Setting

_MOST_DECIMALS = 9


def settings_rounding(settings: list[Setting]) -> float:
    """From the digits of c and of the phases in radians."""
    table = np.array(settings)
    c, phases = table[:, 4:6], table[:, 6:]
    mixed = c[(c > 0) & (c < 1)]
    if not mixed.size:
        return 0.0
    lowest = np.arccos(np.minimum(mixed + _half_step(mixed), 1))
    turned = phases[(c > 0) & (c < 1)]
    return float((np.arccos(mixed) - lowest).max() + _half_step(turned) / 2)


def kets_rounding(*arms: Array) -> float:
    """From the digits of the amplitudes. Normalizing mends a ket whose parts are equal in size."""
    longest = max(kets.shape[1] for kets in arms)
    kets = np.concatenate([np.pad(x, [(0, 0), (0, longest - x.shape[1])]) for x in arms])
    parts = abs(np.c_[kets.real, kets.imag])
    step = _half_step(parts)
    uneven = parts[((parts != 0) & (parts != parts.max(axis=1, keepdims=True))).any(axis=1)]
    errors = step * np.sqrt(np.count_nonzero(uneven, axis=1)) / np.linalg.norm(uneven, axis=1)
    return float(errors.max(initial=0)) if step < 0.5 else 0.0


def _half_step(values: Array) -> float:
    values = np.unique(values)
    for decimals in range(_MOST_DECIMALS + 1 if values.any() else 0):
        if np.allclose(values, values.round(decimals), rtol=1e-14, atol=0):
            return 0.5 * 10.0**-decimals
    return 0.0
