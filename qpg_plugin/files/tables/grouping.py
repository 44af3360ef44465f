"""Notice rows that fall into complete bases whose brightness differs, and group them."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.blocks import COMPLETE_WITHIN
from qpg_plugin.physics.operators import components
from qpg_plugin.records.counts import Counts

_BY_CHANCE = 1e-3
_RATIO = 1.15  # of the brightest to the dimmest; less may be the settings' efficiencies
_MOST_KETS = 4096


def grouped_by_bases(counts: Counts) -> Counts:
    """The counts with a group for each pair of bases, if that is called for, and a warning."""
    p, d = counts.projectors, counts.dimension
    is_plain = not (counts.is_grouped or counts.readout.transmitted or counts.outputs is not None)
    if not is_plain or len(p) % (d * d) or not d < max(len(p.kets_a), len(p.kets_b)) <= _MOST_KETS:
        return counts
    a, b = _bases(p.kets_a), _bases(p.kets_b)
    if a is None or b is None:
        return counts
    group = np.unique(a[p.a] * len(b) + b[p.b], return_inverse=True)[1]
    if (np.bincount(group) != d * d).any():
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


def _bases(kets: Array) -> Array | None:
    """Which basis each ket belongs to, if they fall into orthonormal bases in just one way."""
    size, d = kets.shape
    left, right = np.nonzero(abs(kets.conj() @ kets.T) < COMPLETE_WITHIN / d)
    labels = components(size, left, right)
    return (
        labels if len(left) == size * (d - 1) and (np.bincount(labels)[labels] == d).all() else None
    )
