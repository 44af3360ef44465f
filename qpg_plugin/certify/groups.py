"""Remove differences of brightness between groups of rows, by conditioning on their totals.

A group whose projectors add up to the identity is a complete measurement. Given its total N, its
counts are multinomial, whatever its brightness. With N in place of the exposure, its factor of the
e-value has the mean `(1 - theta c / N)^N <= exp(-theta c)`, where c is its part of `Tr(W rho)`.
"""

import numpy as np

from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.physics.blocks import Blocks
from qpg_plugin.records.counts import Counts

_ALIKE = 0.9  # a negative bet counts as equal to the lowest one if it exceeds this share of it


def exposures(counts: Counts) -> Array:
    """Return each row's seconds or, in a complete group, its share of the group's total count."""
    if not counts.is_grouped:
        return counts.seconds
    groups = counts.group.max() + 1
    totals = sum_by(counts.group, counts.clicks.sum(axis=1), groups)[counts.group]
    share = counts.seconds / sum_by(counts.group, counts.seconds, groups)[counts.group]
    outcomes = 1 if counts.readout.transmitted else len(counts.projectors.joint_modes)
    return np.asarray(totals * share * outcomes)


def common_bets(bets: Array, groups: Blocks) -> Array:
    """Return a bet that all rows of a group share, and what it counts for, as two columns.

    A group's shares add up to 1 whatever the efficiencies, so a common bet needs no charge for
    them, only for how far the group is from complete. Any common bet is valid. The lowest one is
    taken where the bright rows share it, since that leaves only the dim rows to be charged.
    """
    tables = bets[groups.rows].reshape(len(groups.rows), -1)
    lowest = np.minimum(tables.min(axis=1), 0)
    is_shared = ((tables >= 0) | (tables < _ALIKE * lowest[:, None])).all(axis=1)
    common = np.where(is_shared & (-lowest < tables.max(axis=1)), lowest, 0)
    by_row = np.zeros((2, len(bets), 1))
    by_row[0, groups.rows, 0] = common[:, None, None]
    by_row[1, groups.rows, 0] = (common * (1 - groups.errors))[:, None, None]
    return by_row


def thin(clicks: Array, keep: Array | float, generator: np.random.Generator) -> Array:
    """Keep each click with probability `keep`. Poisson counts stay Poisson counts."""
    whole = np.floor(clicks)
    return np.asarray(generator.binomial(whole.astype(np.int64), keep) + (clicks - whole) * keep)
