"""What drift costs: a penalty for scatter between repeats, and an allowance for a trend."""

import numpy as np

from qpg_plugin.certify.evalue import RowTotals
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.records.counts import Counts
from qpg_plugin.screening.groups import repeats_evenly
from qpg_plugin.screening.scatter import Scatter

_PSEUDOCOUNT = 0.5  # keeps the log of a sweep without a click finite
_TREND_SIGMAS = 2  # of shot noise, by which the last sweep has to differ from the first
# A steady trend takes this many steps, whose sum is so many standard errors from 0.
_STEADY_STEPS = 3
_STEADY_SIGMAS = 3


def scatter_penalty(scatter: Scatter, bets: Array, totals: RowTotals) -> float:
    """Return what scatter takes off the evidence at `theta = 1`.

    Scatter of relative variance v can raise the mean of E by `exp(v/2 sum (theta b N)^2)`, with b
    the bets and N the counts. The sum is over whatever scatters by itself: whole windows for the
    brightness, and cells or outputs for the ports.
    """
    if not (scatter.brightness or scatter.port):
        return 0.0
    together = np.sum((totals.by_window @ bets.ravel()) ** 2)
    alone = np.sum(totals.by_window.power(2) @ bets.ravel() ** 2)
    # An output's efficiency moves a whole row or column of the window's table.
    alone = max([alone, *(np.sum((clicks @ bets.ravel()) ** 2) for clicks in totals.by_output)])
    return float(scatter.brightness * together + scatter.port * alone) / 2


def measure_trend(counts: Counts) -> float:
    """Return the change of brightness per sweep, if all sweeps may have had the same order.

    The late rows of each sweep are then always the brighter ones, and the repeats do not scatter.
    Groups may jump in brightness, so among them only a steady trend counts.
    """
    labels = counts.blocks
    if counts.shuffled or not np.ptp(labels) or not repeats_evenly(counts, labels):
        return 0.0
    parts = members(labels)
    clicks = np.array([counts.clicks[part].sum() + _PSEUDOCOUNT for part in parts])
    steps = np.diff(np.log(clicks / [counts.seconds[part].sum() for part in parts]))
    change = abs(steps.sum())
    is_steady = len(steps) >= _STEADY_STEPS and change >= _STEADY_SIGMAS * steps.std() * np.sqrt(
        len(steps)
    )
    if counts.is_grouped and not is_steady:
        return 0.0
    if change < _TREND_SIGMAS * np.sqrt(1 / clicks[0] + 1 / clicks[-1]):
        return 0.0
    return float(abs(steps.mean()))
