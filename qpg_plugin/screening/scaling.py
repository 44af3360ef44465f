"""Notice counts that were all multiplied by one number. They would pass for more than they are."""

import math
from dataclasses import replace

import numpy as np

from qpg_plugin.records.counts import Counts

_BY_CHANCE = 1e-4  # at most, for raw counts to share the factor
_PER_COUNT = 1000  # a factor such as 2.5 is found to three decimals


def unscaled(counts: Counts) -> Counts:
    """The counts without their common factor, and with a warning, if they have one."""
    steps = counts.clicks[counts.clicks > 0] * _PER_COUNT
    if not len(steps) or steps.max() > 2**62 or abs(steps - np.rint(steps)).max() > 1e-3:
        return counts
    values = np.unique(np.rint(steps).astype(np.int64))
    common = int(np.gcd.reduce(values))
    if len(values) < 3:  # such as 0, 250 and 500: not a few photons, but round numbers
        common = math.gcd(common, 10 * _PER_COUNT)
    factor = common / _PER_COUNT
    if factor <= 1 or float(common if common % _PER_COUNT else factor) ** -len(steps) > _BY_CHANCE:
        return counts
    return replace(counts, clicks=np.rint(counts.clicks / factor), singles=None).warn(
        f"Every count is a multiple of {factor:g}, as if they had been scaled or rounded. They "
        f"were divided by {factor:g}; give the raw counts."
    )
