"""How far the measured projectors may be from a table's rounded numbers.

Each result is the sum, over both photons, of the largest angle between a true and a listed ket.
Numbers that all end within one decimal, such as 1, 0.5 or 0.6, are taken as exact.
"""

import numpy as np

from qpg_plugin.arrays import Array
from qpg_plugin.settings import Setting

_MOST_DECIMALS = 9


def settings_rounding(settings: list[Setting]) -> float:
    """From the digits of c and of the phases in radians."""
    table = np.array(settings)
    c, phases = table[:, 4:6], table[:, 6:]
    mixed = c[(c > 0) & (c < 1)]
    if not mixed.size:
        return 0.0
    lowest = np.arccos(np.minimum(mixed + _half_step(mixed), 1))
    return 2 * float((np.arccos(mixed) - lowest).max() + _half_step(phases) / 2)


def kets_rounding(*arms: Array) -> float:
    """From the digits of the amplitudes. Normalizing mends a ket whose parts are equal in size."""
    step, total = _half_step(np.concatenate([(k.real, k.imag) for k in arms], axis=None)), 0.0
    for kets in arms:
        parts = abs(np.concatenate([kets.real, kets.imag], axis=1))
        uneven = parts[((parts != 0) & (parts != parts.max(axis=1, keepdims=True))).any(axis=1)]
        errors = step * np.sqrt(np.count_nonzero(uneven, axis=1)) / np.linalg.norm(uneven, axis=1)
        total += float(errors.max(initial=0))
    return total


def _half_step(values: Array) -> float:
    values = np.unique(values)
    for decimals in range(1, _MOST_DECIMALS + 1):
        if np.allclose(values, values.round(decimals), rtol=1e-14, atol=0):
            return 0.5 * 10.0**-decimals if decimals > 1 else 0.0
    return 0.0
