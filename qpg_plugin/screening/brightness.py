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
_BASES_BY_CHANCE = 1e-3  # at most, for equally bright bases to be grouped
_BASES_RATIO = 1.15  # of the brightest to the dimmest; less may be the settings' efficiencies
_PSEUDOCOUNT = 0.1  # gives a row without a click some variance


def grouped_by_windows(counts: Counts, *, is_fitted: bool) -> Counts:
    """Make each four-port window a group, if the settings' totals differ more than is allowed.

    For a witness that was chosen beforehand, the scatter of repeats is allowance enough.
    """
    calibration, size = counts.readout.calibration, len(counts.projectors)
    if not (counts.readout.transmitted and calibration and size > 1 and counts.clicks.any()):
        return counts
    if not is_fitted and np.bincount(counts.which).min() > 1:
        return counts

    # Each window's trace, scaled so that its variance equals its mean, as for a Poisson count.
    weights, cells = counts.readout.response[1], counts.clicks.sum(axis=0)
    traces = counts.clicks @ weights * (cells @ weights) / (cells @ weights**2)

    # Compare each setting's trace with that of one brightness for all settings of a block.
    one_rate = np.zeros_like(counts.which)
    expected = expected_counts(traces, counts.seconds, one_rate, counts.blocks)
    scatter = measure_scatter(counts, counts.blocks).brightness
    mean = counts.total(expected)
    variance = counts.total(expected + scatter * expected**2) + 1e-9
    chi_square = ((counts.total(traces) - mean) ** 2 / variance).sum()
    allowed = _RMS_PER_TOLERANCE * counts.tolerances.efficiency + calibration.port_ratio_doubt
    excess = (chi_square - size) / (mean**2 / variance).sum()  # a relative variance
    if chdtrc(size - 1, chi_square) > _BY_CHANCE or excess < allowed**2:
        return counts
    return replace(counts, group=counts.window).warn(
        f"The four port pairs add up differently from setting to setting, by {excess**0.5:.1%}, "
        "as under drift. So each window was normalized by its own total."
    )


def grouped_by_bases(counts: Counts) -> Counts:
    """Make each pair of complete bases a group, and warn, if they differ in brightness."""
    is_plain = not (counts.is_grouped or counts.readout.transmitted or counts.outputs is not None)
    group = pairs_of_bases(counts.projectors) if is_plain else None
    if group is None or not group.any():
        return counts
    seconds, clicks = counts.total(counts.seconds), counts.total(counts.clicks[:, 0])
    rates = np.bincount(group, clicks / seconds)
    variances = np.bincount(group, (clicks + _PSEUDOCOUNT) / seconds**2)
    mean = np.average(rates, weights=1 / variances)
    chance = chdtrc(len(rates) - 1, ((rates - mean) ** 2 / variances).sum())
    if chance > _BASES_BY_CHANCE or rates.max() < _BASES_RATIO * rates.min():
        return counts
    return replace(counts, group=group[counts.which]).warn(
        f"The rows fall into {len(rates)} complete bases that differ in brightness, so each was "
        "normalized by its own total, as with a column group."
    )
