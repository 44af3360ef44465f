"""Notice rows that fall into complete bases whose brightness differs, and group them."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from qpg_plugin.physics.blocks import pairs_of_bases
from qpg_plugin.records.counts import Counts

_BY_CHANCE = 1e-3
_RATIO = 1.15  # of the brightest to the dimmest; less may be the settings' efficiencies


def grouped_by_bases(counts: Counts) -> Counts:
    """The counts with a group for each pair of bases, if that is called for, and a warning."""
    is_plain = not (counts.is_grouped or counts.readout.transmitted or counts.outputs is not None)
    group = pairs_of_bases(counts.projectors) if is_plain else None
    if group is None or not group.any():
        return counts
    seconds, clicks = counts.total(counts.seconds), counts.total(counts.clicks[:, 0])
    rates, noise = (np.bincount(group, x) for x in (clicks / seconds, (clicks + 0.1) / seconds**2))
    mean = np.average(rates, weights=1 / noise)
    chance = chdtrc(len(rates) - 1, ((rates - mean) ** 2 / noise).sum())
    if chance > _BY_CHANCE or rates.max() < _RATIO * rates.min():
        return counts
    return replace(counts, group=group[counts.which]).warn(
        f"The rows fall into {len(rates)} complete bases that differ in brightness, so each was "
        "normalized by its own total, as with a column group."
    )
