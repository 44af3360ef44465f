"""Remove differences of brightness between groups of rows, by conditioning on their totals.

A group whose projectors add up to the identity is a complete measurement. Given its total N, its
counts are multinomial, whatever its brightness. With N in place of the exposure, its factor of the
e-value has the mean `(1 - theta c / N)^N <= exp(-theta c)`, where c is its part of `Tr(W rho)`.
"""

import numpy as np

from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.records.counts import Counts


def exposures(counts: Counts) -> Array:
    """Each row's seconds or, in a complete group, its share of the group's total count."""
    if not counts.is_grouped:
        return counts.seconds
    size = counts.group.max() + 1
    totals = sum_by(counts.group, counts.clicks.sum(axis=1), size)[counts.group]
    share = counts.seconds / sum_by(counts.group, counts.seconds, size)[counts.group]
    outcomes = 1 if counts.readout.transmitted else len(counts.projectors.joint_modes)
    return np.asarray(totals * share * outcomes)


def thin(clicks: Array, keep: Array | float, generator: np.random.Generator) -> Array:
    """Keep each click with probability `keep`. Poisson counts stay Poisson counts."""
    whole = np.floor(clicks)
    return np.asarray(generator.binomial(whole.astype(np.int64), keep) + (clicks - whole) * keep)
