"""Find the error of the rows' efficiencies that it would take to explain the counts."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from qpg_plugin.analysis.groups import repeats_evenly
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.scatter import Scatter
from qpg_plugin.arrays import Array, members, sum_by
from qpg_plugin.counts import Counts
from qpg_plugin.verdict import Estimate

_SIGNIFICANT = 1e-3
_GROSS = 0.2  # an impossible value that needs more than this is a mistake of unknown size
_WORST_OVER_TYPICAL = 2.0  # a misfit shows the typical error; the bound has to survive the worst


class Misfit(NamedTuple):
    """Efficiency errors that the counts point to, by cause. The bound has to survive their sum."""

    rows: float = 0.0
    trend: float = 0.0
    calibration: float = 0.0


def linear_misfit(sample: Sample, scatter: Scatter) -> float:
    """From rows that are linear combinations of others. Zero if shot noise and scatter suffice."""
    degrees = sample.span.redundancy - (len(np.unique(sample.counts.group)) - 1)
    if degrees < 0.9:
        return 0.0
    tally = sample.tally
    clicks, exposure = tally.clicks[:, 0], tally.exposure
    drift = (scatter.brightness + scatter.port) * tally.products[:, 0, 0]
    fitted = clicks
    for _ in range(2):  # variances taken from the counts themselves would be biased
        variance = np.maximum(fitted, 0) + 1 + drift
        fitted = exposure * sample.span.fit(clicks / exposure, np.sqrt(variance) / exposure)
    variance = np.maximum(np.maximum(fitted, clicks / 2), 0) + 1 + drift

    def chi_square(error: float) -> float:
        widened = variance + (error * np.maximum(fitted, clicks)) ** 2
        return float(((clicks - fitted) ** 2 / widened).sum())

    if chdtrc(degrees, chi_square(0)) > _SIGNIFICANT:
        return 0.0
    if chi_square(1) > degrees:
        return 1.0
    return _WORST_OVER_TYPICAL * float(brentq(lambda x: chi_square(x) - degrees, 0, 1))


def unphysical_misfit(sample: Sample, weights: Array, found: Estimate, lowest: float) -> float:
    """From an estimate that lies well below the lowest eigenvalue of its operator."""
    if found.value + 3 * found.error >= lowest:
        return 0.0
    shifted = (weights - lowest * sample.unit.weights) @ sample.counts.response
    lever = (abs(shifted) * sample.tally.clicks / sample.tally.exposure[:, None]).sum()
    error = float(_WORST_OVER_TYPICAL * (lowest - found.value) * sample.brightness / lever)
    return 1.0 if error > _GROSS and found.value + 6 * found.error < lowest else error


def trend_misfit(counts: Counts) -> float:
    """From a brightness that rises or falls over sweeps which may all have had the same order.

    The late rows of each sweep are then always the brighter ones, and the repeats do not scatter.
    Groups may jump in brightness, so among them only a steady trend counts.
    """
    grouped = bool(np.ptp(counts.group))
    labels = counts.group if grouped else counts.sweep
    if counts.shuffled or not np.ptp(labels) or not repeats_evenly(counts, labels):
        return 0.0
    parts = members(labels)
    clicks = np.array([counts.clicks[part].sum() + 0.5 for part in parts])
    steps = np.diff(np.log(clicks / [counts.seconds[part].sum() for part in parts]))
    if grouped and (len(steps) < 3 or abs(steps.sum()) < 3 * steps.std() * np.sqrt(len(steps))):
        return 0.0
    if abs(steps.sum()) < 2 * np.sqrt(1 / clicks[0] + 1 / clicks[-1]):
        return 0.0
    return float(_WORST_OVER_TYPICAL * abs(steps.mean()) / 2)


def calibration_misfit(counts: Counts) -> float:
    """From gates that convert more, summed over their modes, than the calibration allows.

    Background clicks in a converted port do that, and so does a pump that has grown stronger.
    """
    known, p = counts.calibration, counts.projectors
    if not (counts.has_ports and known):
        return 0.0
    weighted = counts.clicks * counts.response[1]
    values, errors = np.reshape(known.numbers(), (2, 4))
    excess = 1.0
    for arm, (kets, which) in enumerate(((p.kets_a, p.a), (p.kets_b, p.b))):
        single = p.widths[counts.which, arm] == 1
        modes = abs(kets).argmax(axis=1)[which[counts.which[single]]]
        converted, trace = (
            sum_by(modes, weighted[single][:, ports].sum(axis=1), counts.dimension)
            for ports in ([0, 1 + arm], [0, 1, 2, 3])
        )
        shares, trace = converted[trace > 0] / trace[trace > 0], trace[trace > 0]
        noise = (counts.response[1].max() * (shares + 1 / trace) / trace).sum()
        total = shares.sum() / values[arm]
        variance = noise / values[arm] ** 2 + ((errors / values)[[arm, 2 + arm]] ** 2).sum()
        if total - 1 > 3 * np.sqrt(variance):
            excess *= total
    return float(_WORST_OVER_TYPICAL * (excess - 1))
