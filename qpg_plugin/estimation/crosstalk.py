"""A gate's crosstalk matrices: each ket of a basis as the probe, against each as the setting."""

from typing import NamedTuple

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.counts import Counts

_ROUNDED = 1e-3  # how far a squared overlap of kets typed to two decimals can be from 0 or 1


class CrosstalkMatrix(NamedTuple):
    """`rates[i, j]` is for the probe `kets[i]` and the setting `kets[j]`."""

    kets: Array
    rates: Array
    fewest_counts: float

    @property
    def is_of_modes(self) -> bool:
        """Whether the basis is that of the modes themselves."""
        return bool((abs(self.kets.diagonal()) ** 2 > 1 - _ROUNDED).all())


def crosstalk_matrices(counts: Counts) -> list[CrosstalkMatrix]:
    """Find the bases that were measured in full, in the order in which the table begins them."""
    p, d = counts.projectors, counts.dimension
    # A probe may be written twice, with other digits or another phase. The first spelling counts.
    kets = p.kets_a[list(dict.fromkeys(p.a[counts.which].tolist()))]
    same_as_probe, same_as_setting = (
        abs(given.conj() @ kets.T) ** 2 > 1 - _ROUNDED for given in (p.kets_a, p.kets_b)
    )
    is_used = same_as_setting[p.b].sum(axis=1) > 0
    cells = same_as_probe.argmax(axis=1)[p.a[is_used]], same_as_setting.argmax(axis=1)[p.b[is_used]]
    clicks, seconds = np.zeros((2, len(kets), len(kets)))
    np.add.at(clicks, cells, counts.total(counts.clicks[:, 0])[is_used])
    np.add.at(seconds, cells, counts.total(counts.seconds)[is_used])
    is_timed = seconds > 0
    are_partners = is_timed & is_timed.T & (abs(kets.conj() @ kets.T) ** 2 < _ROUNDED)
    found, is_left = [], is_timed.diagonal().copy()
    for first in np.flatnonzero(is_left):
        if not is_left[first]:
            continue
        basis = [first]
        while (fitting := are_partners[basis].all(axis=0) & is_timed.diagonal()).any():
            basis.append(np.argmax(fitting & is_left if (fitting & is_left).any() else fitting))
        if len(basis) != d:
            continue
        is_left[basis] = False
        basis.sort()
        if (abs(kets[basis]).max(axis=1) ** 2 > 1 - _ROUNDED).all():
            basis.sort(key=lambda ket: int(abs(kets[ket]).argmax()))
        block = np.ix_(basis, basis)
        fewest = float(clicks[block].sum(axis=1).min())
        found.append(CrosstalkMatrix(kets[basis], clicks[block] / seconds[block], fewest))
    return found
