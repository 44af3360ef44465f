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
    """Divide the counts by their common factor, and warn, if chance cannot explain that factor.

    The counts are written as whole numbers of steps of 0.001, and the factor is the greatest common
    divisor of those. If the counts are divided, their singles are dropped.
    """
    steps = counts.clicks[counts.clicks > 0] * _PER_COUNT
    if not len(steps) or steps.max() > _LARGEST_INTEGER:
        return counts
    if abs(steps - np.rint(steps)).max() > _WHOLE_WITHIN:
        return counts
    values = np.unique(np.rint(steps).astype(np.int64))
    common = int(np.gcd.reduce(values))
    if len(values) < 3:
        # Counts of only 0, 250 and 500 are more likely round numbers than 0, 1 and 2 photons times
        # 250. So with this few values, only a factor that divides 10 is believed.
        common = math.gcd(common, 10 * _PER_COUNT)
    factor = common / _PER_COUNT
    # By chance, one whole count in `factor` is a multiple of a whole factor. Any other factor means
    # counts with decimals, of which one in `common` is a multiple.
    is_whole = common % _PER_COUNT == 0
    one_in = factor if is_whole else common
    if factor <= 1 or float(one_in) ** -len(steps) > _BY_CHANCE:
        return counts
    return replace(counts, clicks=np.rint(counts.clicks / factor), singles=None).warn(
        f"Every count is a multiple of {factor:g}, as if they had been scaled or rounded. They "
        f"were divided by {factor:g}; give the raw counts."
    )
