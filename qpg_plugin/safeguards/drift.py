"""What drift costs: a penalty for scatter between repeats, and an allowance for a trend."""

import numpy as np

from qpg_plugin.certify.evalue import RowTotals
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.records.counts import Counts
from qpg_plugin.screening.groups import repeats_evenly
from qpg_plugin.screening.scatter import Scatter


def scatter_penalty(scatter: Scatter, bets: Array, totals: RowTotals) -> float:
    """Scatter of relative variance v can raise the mean of E by `exp(v/2 sum (theta b N)^2)`.

    The sum is over windows. This is the exponent at `theta = 1`.
    """
    if not (scatter.brightness or scatter.port):
        return 0.0
    together = np.sum((totals.by_window @ bets.ravel()) ** 2)
    alone = np.sum(totals.by_window.power(2) @ bets.ravel() ** 2)
    # An output's efficiency moves a whole row or column of the window's table.
    alone = max([alone, *(np.sum((own @ bets.ravel()) ** 2) for own in totals.by_output)])
    return float(scatter.brightness * together + scatter.port * alone) / 2


def measure_trend(counts: Counts) -> float:
    """The change of brightness per sweep, if the sweeps may all have had the same order.

    The late rows of each sweep are then always the brighter ones, and the repeats do not scatter.
    Groups may jump in brightness, so among them only a steady trend counts.
    """
    labels = counts.blocks
    if counts.shuffled or not np.ptp(labels) or not repeats_evenly(counts, labels):
        return 0.0
    parts = members(labels)
    clicks = np.array([counts.clicks[part].sum() + 0.5 for part in parts])
    steps = np.diff(np.log(clicks / [counts.seconds[part].sum() for part in parts]))
    is_steady = len(steps) >= 3 and abs(steps.sum()) >= 3 * steps.std() * np.sqrt(len(steps))
    if counts.is_grouped and not is_steady:
        return 0.0
    if abs(steps.sum()) < 2 * np.sqrt(1 / clicks[0] + 1 / clicks[-1]):
        return 0.0
    return float(abs(steps.mean()))
