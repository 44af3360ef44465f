"""Notice rows that were not equally bright, and group them so that brightness drops out.

A witness that is fitted to such counts would bet on the bright rows, and win on any state. A window
of four port pairs is a complete measurement, and so is a pair of bases. Each can be a group.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from qpg_plugin.physics.blocks import pairs_of_bases
from qpg_plugin.records.counts import Counts
from qpg_plugin.screening.scatter import expected_counts, measure_scatter

_BY_CHANCE = 0.01  # a difference that stays below this is worth about one nat to a fit
_RMS_PER_TOLERANCE = 1 / 3  # so that the efficiency tolerance covers the worst setting
_BASES_BY_CHANCE = 1e-3
_BASES_RATIO = 1.15  # of the brightest to the dimmest; less may be the settings' efficiencies


def grouped_by_windows(counts: Counts, *, is_fitted: bool) -> Counts:
    """A group for each window, if the settings' totals differ by more than is allowed for.

    For a witness that was chosen beforehand, the scatter of repeats is allowance enough.
    """
    known, size = counts.readout.calibration, len(counts.projectors)
    if not (counts.readout.transmitted and known and size > 1 and counts.clicks.any()):
        return counts
    if not is_fitted and np.bincount(counts.which).min() > 1:
        return counts
    weights, cells = counts.readout.response[1], counts.clicks.sum(axis=0)
    traces = counts.clicks @ weights * (cells @ weights) / (cells @ weights**2)  # as if Poisson
    expected = expected_counts(traces, counts.seconds, 0 * counts.which, counts.blocks)
    scatter = measure_scatter(counts, counts.blocks).brightness
    wanted, noise = counts.total(expected), counts.total(expected + scatter * expected**2) + 1e-9
    deviation = ((counts.total(traces) - wanted) ** 2 / noise).sum()
    allowed = _RMS_PER_TOLERANCE * counts.tolerances.efficiency + known.port_ratio_doubt
    excess = (deviation - size) / (wanted**2 / noise).sum()
    if chdtrc(size - 1, deviation) > _BY_CHANCE or excess < allowed**2:
        return counts
    return replace(counts, group=counts.window).warn(
        f"The four port pairs add up differently from setting to setting, by {excess**0.5:.1%}, "
        "as under drift. So each window was normalized by its own total."
    )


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
    if chance > _BASES_BY_CHANCE or rates.max() < _BASES_RATIO * rates.min():
        return counts
    return replace(counts, group=group[counts.which]).warn(
        f"The rows fall into {len(rates)} complete bases that differ in brightness, so each was "
        "normalized by its own total, as with a column group."
    )
