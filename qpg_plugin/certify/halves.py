"""Split counts into two independent samples.

Keeping each click with probability 1/2 splits a Poisson count into two independent ones. But both
share whatever else befell their window, such as drift, and a witness that is fitted to one would
find it again in the other. So whatever was repeated goes to the two samples in turn, and only the
rest is split click by click.
"""

from dataclasses import replace

import numpy as np

from qpg_plugin.certify.groups import thin
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.records.counts import Counts

_SEED = 221005272


def halves(pooled: PooledCounts) -> list[PooledCounts]:
    """Two samples that add up to the counts, each with all the projectors."""
    counts, generator = pooled.counts, np.random.default_rng(_SEED)
    first = thin(counts.clicks, 0.5, generator)
    side = _sides(counts, generator) if counts.cautious else np.full(len(first), -1)
    is_split = side < 0
    if counts.outputs is not None and is_split.any():  # no tolerance covers unequal outputs
        return [PooledCounts(replace(counts, clicks=0 * counts.clicks), pooled)] * 2
    seconds = counts.seconds / (1 + (is_split & ~is_split.all()))
    parts = (
        replace(counts, seconds=seconds, clicks=np.where(is_split[:, None], own, counts.clicks))
        for own in (first, counts.clicks - first)
    )
    return [
        PooledCounts(part if is_split.all() else part.take(np.flatnonzero(side != 1 - n)), pooled)
        for n, part in enumerate(parts)
    ]


def _sides(counts: Counts, generator: np.random.Generator) -> Array:
    """0 or 1 for each row, or -1 if it has no repeat. No count has a say.

    Sweeps and groups stay whole, since each has a brightness of its own.
    """
    if np.ptp(counts.blocks):
        blocks = members(counts.blocks)
        kinds: dict[bytes, int] = {}
        sets = (np.unique(counts.which[block]).tobytes() for block in blocks)
        kind = np.array([kinds.setdefault(own, len(kinds)) for own in sets])
        return _in_turn(kind, np.arange(len(kind)))[
            np.unique(counts.blocks, return_inverse=True)[1]
        ]
    # A table may be sorted by its counts. The rows of one window should stay together, though.
    order = generator.random(len(counts.which)) if counts.outputs is None else counts.window
    return _in_turn(counts.which, order)


def _in_turn(kind: Array, order: Array) -> Array:
    """0, 1, 0, ... within each kind, or -1 for the only one of its kind."""
    ranked, side = np.lexsort((order, kind)), np.empty(len(kind), int)
    side[ranked] = (np.arange(len(kind)) - np.searchsorted(kind[ranked], kind[ranked])) % 2
    return np.where(np.bincount(kind)[kind] > 1, side, -1)
