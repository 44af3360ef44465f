"""Find the error of the rows' efficiencies that it would take to explain the counts."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc

from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.scatter import Scatter
from qpg_plugin.arrays import Array
from qpg_plugin.verdict import Estimate

_SIGNIFICANT = 1e-3
_WORST_OVER_TYPICAL = 2.0  # a misfit shows the typical error; the bound has to survive the worst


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
    return float(_WORST_OVER_TYPICAL * (lowest - found.value) * sample.brightness / lever)
