"""Measure how much repeated windows scatter beyond shot noise."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.records.counts import Counts

# Widening without need costs a little lab time, so it starts well before a warning does.
_WIDEN_BELOW = 0.1
_WARN_BELOW = 1e-3
_UPPER_LIMIT = 0.05
# Relative variances that are allowed for until the repeats rule them out.
UNSEEN = 0.03  # of the brightness, in a sequential test
UNSEEN_OUTPUTS = 0.08  # of a pair of outputs: each gate's may differ by 20% rms


class Scatter(NamedTuple):
    """Upper limits on relative variances: of a window's brightness, and of one cell within it."""

    brightness: float = 0.0
    port: float = 0.0
    significant: bool = False
    detected: bool = False

    @property
    def size(self) -> float:
        """The larger of the two, as a relative standard deviation."""
        return float(max(self.brightness, self.port) ** 0.5)


def measure_scatter(counts: Counts, blocks: Array, *, unseen: bool = False) -> Scatter:
    """Compare the windows of each projector, allowing each block a brightness of its own.

    A run that stops by itself has few and unequal repeats. With `unseen`, it allows for as
    much scatter of the brightness as they could have missed. Kets change outputs at random, so
    differences between outputs are scatter too, and always get that allowance.
    """
    if not len(counts.which):
        return Scatter()
    first, window = counts.windows()
    totals, cells = np.bincount(window, counts.clicks.sum(axis=1)), counts.readout.cells
    setting = counts.repeats(counts.which)
    overall = _excess(
        totals, counts.seconds[first], setting, blocks[first], np.ones(len(first), bool)
    )
    within = _Excess(0.0, 0.0, 1.0)
    if counts.clicks.size > len(first):
        row, cell = np.divmod(np.arange(counts.clicks.size), cells)
        labels = counts.which[row] * cells + cell
        within = _excess(counts.clicks.ravel(), np.ones(len(row)), labels, window[row], cell == 0)
    chance = min(overall.chance, within.chance)
    brightness = max(overall.shown, min(overall.possible, UNSEEN) if unseen else 0.0)
    hidden = 0.0 if counts.outputs is None else min(within.possible, UNSEEN_OUTPUTS)
    return Scatter(
        brightness, max(within.shown, hidden), chance < _WARN_BELOW, chance < _WIDEN_BELOW
    )


class _Excess(NamedTuple):
    """Upper limits on the relative variance that is shown or possible, and the p-value of none."""

    shown: float
    possible: float
    chance: float


def expected_counts(clicks: Array, seconds: Array, rows: Array, blocks: Array) -> Array:
    """The Poisson fit of `seconds * rate[row] * brightness[block]`."""
    expected = seconds.astype(float)
    margins = [(labels, np.bincount(labels, clicks)) for labels in (rows, blocks)]
    for _ in range(200):
        before = expected
        for labels, observed in margins:
            fitted = np.bincount(labels, expected)
            expected = expected * (observed / np.where(fitted > 0, fitted, 1))[labels]
        if (abs(expected - before) <= 1e-3 * np.sqrt(expected + 1e-3)).all():
            break
    return expected


def _excess(clicks: Array, seconds: Array, rows: Array, blocks: Array, judged: Array) -> _Excess:
    expected = expected_counts(clicks, seconds, rows, blocks)
    free = np.ones(len(clicks))
    for labels in (rows, blocks):
        total = sum_by(labels, expected, labels.max() + 1)[labels]
        free *= 1 - expected / np.where(total > 0, total, 1)
    judged = judged & (expected > 0) & (free > 1e-6)
    if not judged.any():
        return _Excess(0.0, np.inf, 1.0)
    clicks, expected, free = clicks[judged], expected[judged], free[judged]
    observed, shot = ((clicks - expected) ** 2).sum(), (expected * free).sum()
    # The statistic is matched to a scaled chi-square; two repeats of a row share one degree.
    degrees = 2 * shot**2 / (2 * expected**2 * free + expected * free**2).sum()
    chance = float(chdtrc(degrees, degrees * observed / shot))
    leverage = ((expected * free) ** 2).sum()
    few = max(((expected**2 * free).sum()) ** 2 / (expected**4 * free).sum(), 1.0)
    possible = (observed * _inflation(max(degrees, 1.0)) - shot) / leverage
    shown = (observed - shot) * _inflation(few) / leverage if chance < _WIDEN_BELOW else 0.0
    return _Excess(max(float(shown), 0.0), max(float(possible), 0.0), chance)


def _inflation(degrees: float) -> float:
    """From an estimate of a variance to its upper limit."""
    return float(degrees / chdtri(degrees, 1 - _UPPER_LIMIT))
