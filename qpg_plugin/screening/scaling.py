"""Notice counts that were all multiplied by one number. They would pass for more than they are."""

import math
from dataclasses import replace

import numpy as np

from qpg_plugin.records.counts import Counts

_BY_CHANCE = 1e-4  # at most, for raw counts to share the factor
_PER_COUNT = 1000  # a factor such as 2.5 is found to three decimals
_LARGEST_INTEGER = 2**62  # that is safe to convert to 64 bits
_WHOLE_WITHIN = 1e-3  # of a step


def unscaled(counts: Counts) -> Counts:
    """Divide the counts by their common factor, and warn, if they have one."""
    steps = counts.clicks[counts.clicks > 0] * _PER_COUNT
    if not len(steps) or steps.max() > _LARGEST_INTEGER:
        return counts
    if abs(steps - np.rint(steps)).max() > _WHOLE_WITHIN:
        return counts
    values = np.unique(np.rint(steps).astype(np.int64))
    common = int(np.gcd.reduce(values))
    if len(values) < 3:  # such as 0, 250 and 500: not a few photons, but round numbers
        common = math.gcd(common, 10 * _PER_COUNT)
    factor = common / _PER_COUNT
    # A raw count is a multiple of a whole factor, or of another's steps, once in this many.
    one_in = common if common % _PER_COUNT else factor
    if factor <= 1 or float(one_in) ** -len(steps) > _BY_CHANCE:
        return counts
    return replace(counts, clicks=np.rint(counts.clicks / factor), singles=None).warn(
        f"Every count is a multiple of {factor:g}, as if they had been scaled or rounded. They "
        f"were divided by {factor:g}; give the raw counts."
    )
