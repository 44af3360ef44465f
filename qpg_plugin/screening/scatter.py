"""Measure how much repeated windows scatter beyond shot noise."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.records.counts import Counts

# Two p-values. Widening without need costs only a little lab time, so it starts before a warning.
_WIDEN_BELOW = 0.1
_WARN_BELOW = 1e-3
_UPPER_LIMIT = 0.05  # the chance that a variance exceeds its upper limit
_MOST_ROUNDS = 200  # of the fit of rates and brightnesses
_CONVERGED = 1e-3  # of the shot noise, for the last change of an expected count
# Relative variances that are allowed for until the repeats rule them out.
UNSEEN = 0.03  # of the brightness, in a sequential test
UNSEEN_OUTPUTS = 0.08  # of a pair of outputs: each gate's may differ by 20% rms


class Scatter(NamedTuple):
    """Upper limits on relative variances: of a window's `brightness`, and of a `port` within it.

    Scatter that is `detected` widens the bound. If it is `significant`, it also gets a warning.
    """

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
    overall = _excess(
        clicks=np.bincount(window, counts.clicks.sum(axis=1)),
        seconds=counts.seconds[first],
        rows=counts.repeats(counts.which),
        blocks=blocks[first],
        judged=np.ones(len(first), bool),
    )
    within = _Excess(shown=0.0, possible=0.0, chance=1.0)
    if counts.clicks.size > len(first):  # a window has several cells, which share its brightness
        cells = counts.readout.cells
        row, cell = np.divmod(np.arange(counts.clicks.size), cells)
        within = _excess(
            clicks=counts.clicks.ravel(),
            seconds=np.ones(len(row)),
            rows=counts.which[row] * cells + cell,
            blocks=window[row],
            judged=cell == 0,
        )

    brightness, port = overall.shown, within.shown
    if unseen:
        brightness = max(brightness, min(overall.possible, UNSEEN))
    if counts.outputs is not None:
        port = max(port, min(within.possible, UNSEEN_OUTPUTS))
    chance = min(overall.chance, within.chance)
    return Scatter(
        brightness, port, significant=chance < _WARN_BELOW, detected=chance < _WIDEN_BELOW
    )


class _Excess(NamedTuple):
    """The relative variance of some counts beyond shot noise.

    `possible` is an upper limit on it. `shown` is one too if scatter was detected, and otherwise 0.
    `chance` is the p-value of shot noise alone.
    """

    shown: float
    possible: float
    chance: float


def expected_counts(clicks: Array, seconds: Array, rows: Array, blocks: Array) -> Array:
    """Return the Poisson fit of `seconds * rate[row] * brightness[block]` to the clicks.

    It rescales the rows and the blocks in turn, until both add up to what was counted.
    """
    expected = seconds.astype(float)
    margins = [(labels, np.bincount(labels, clicks)) for labels in (rows, blocks)]
    for _ in range(_MOST_ROUNDS):
        before = expected
        for labels, observed in margins:
            fitted = np.bincount(labels, expected)
            expected = expected * (observed / np.where(fitted > 0, fitted, 1))[labels]
        if (abs(expected - before) <= _CONVERGED * np.sqrt(expected + 1e-3)).all():
            break
    return expected


def _excess(clicks: Array, seconds: Array, rows: Array, blocks: Array, judged: Array) -> _Excess:
    """Measure how far the `judged` clicks scatter around their `expected_counts`."""
    expected = expected_counts(clicks, seconds, rows, blocks)
    free = np.ones(len(clicks))  # the share of each count's variance that the fit does not absorb
    for labels in (rows, blocks):
        total = sum_by(labels, expected, labels.max() + 1)[labels]
        free *= 1 - expected / np.where(total > 0, total, 1)
    judged = judged & (expected > 0) & (free > 1e-6)
    if not judged.any():
        return _Excess(shown=0.0, possible=np.inf, chance=1.0)
    clicks, expected, free = clicks[judged], expected[judged], free[judged]
    observed = ((clicks - expected) ** 2).sum()
    shot = (expected * free).sum()  # what shot noise alone would give
    # The statistic is matched to a scaled chi-square; two repeats of a row share one degree.
    degrees = 2 * shot**2 / (2 * expected**2 * free + expected * free**2).sum()
    chance = float(chdtrc(degrees, degrees * observed / shot))

    # A relative variance v adds `v * leverage`, and the brightest counts dominate that part.
    leverage = ((expected * free) ** 2).sum()
    bright_degrees = max(((expected**2 * free).sum()) ** 2 / (expected**4 * free).sum(), 1.0)
    possible = (observed * _inflation(max(degrees, 1.0)) - shot) / leverage
    shown = (
        (observed - shot) * _inflation(bright_degrees) / leverage if chance < _WIDEN_BELOW else 0.0
    )
    return _Excess(max(float(shown), 0.0), max(float(possible), 0.0), chance)


def _inflation(degrees: float) -> float:
    """Return the factor from an estimate of a variance to its upper limit."""
    return float(degrees / chdtri(degrees, 1 - _UPPER_LIMIT))
