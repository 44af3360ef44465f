"""Find which of A's kets belongs to which of B's, in a table that holds pairs of bases."""

import numpy as np

from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.proposals import Matched
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.physics.blocks import Blocks, pairs_of_bases

_NEARLY_AS_BRIGHT = 0.98  # of the light of the brightest matching, for another one to be preferred


def brightest_pairs(training: PooledCounts, blocks: Blocks) -> Matched:
    """Match the kets that click together most.

    Weak modes leave that to chance, so they follow the ket that the bright pairs point to.
    """
    rates, d = _rates(training, blocks), training.counts.dimension
    by_rates = Matched.best(blocks, rates)
    a = np.sqrt(_light(by_rates, rates)).reshape(-1, 1) * blocks.kets_a.reshape(-1, d)
    b = np.take_along_axis(blocks.kets_b, by_rates.partners[..., None], 1).reshape(-1, d)
    # Of the superpositions of the matched product kets, take the one that they all overlap most.
    ket = a.T * np.linalg.eigh((a.conj() @ a.T) * (b.conj() @ b.T))[1][:, -1] @ b
    by_ket = Matched.best(blocks, abs(blocks.kets_a.conj() @ ket @ blocks.kets_b.conj().mT))
    is_as_bright = _light(by_ket, rates).sum() > _NEARLY_AS_BRIGHT * _light(by_rates, rates).sum()
    return by_ket if is_as_bright else by_rates


def most_correlated_bases(training: PooledCounts) -> list[Matched]:
    """Propose the best 2, 3, ... pairs of bases of a table that has many, such as a tomography.

    Such a witness takes its trace from its own bases and leaves the other rows alone, so it bears
    far larger errors of the apparatus than one that spreads its weights over all rows.
    """
    counts = training.counts
    if counts.is_grouped:
        distinct = {tuple(np.unique(counts.which[rows])) for rows in members(counts.group)}
        parts = [np.array(part) for part in sorted(distinct)]
    else:
        labels = pairs_of_bases(counts.projectors)
        parts = [] if labels is None else members(labels)
    blocks = Blocks.of(counts.projectors, parts) if parts else None
    if blocks is None:
        return []
    rates = _rates(training, blocks)
    matched_share = _light(Matched.best(blocks, rates), rates).sum(axis=1)
    matched_share /= rates.sum(axis=(1, 2)) + 1e-300
    order = np.argsort(-matched_share, kind="stable")[: counts.dimension + 1]
    ranked = [parts[place] for place in order]
    subsets = (Blocks.of(counts.projectors, ranked[:size]) for size in range(2, len(ranked) + 1))
    return [brightest_pairs(training, subset) for subset in subsets if subset]


def _rates(training: PooledCounts, blocks: Blocks) -> Array:
    """Return the rates as `[block, ket of A, ket of B]`, behind the blocks' filters."""
    return np.asarray(training.rates[blocks.rows, 0] * blocks.gains)


def _light(matched: Matched, rates: Array) -> Array:
    """Return the rate of each matched pair, as `[block, ket of A]`."""
    return np.take_along_axis(rates, matched.partners[..., None], 2)[..., 0]
