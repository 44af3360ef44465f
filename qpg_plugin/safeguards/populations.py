"""The highest fidelity that the measured populations allow.

Each photon of a maximally entangled state is fully mixed, and the fidelity cannot fall when the
other photon is dropped and this one is measured. So if one photon's outcomes in any complete basis
have the probabilities p, no maximally entangled state has a fidelity above `(sum sqrt p)^2 / d`.
A lower limit above that cap shows that the kets are not those that the table lists.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.physics.amplitudes import blocks_of
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.physics.blocks import COMPLETE_WITHIN, incompleteness, pairs_of_bases
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.counts import Counts

# The chance that shot noise puts the cap below the true one. It need not be tiny: a lower limit on
# the fidelity keeps a distance of its own from the truth, and both would have to be used up.
_BY_CHANCE = 0.2
_PSEUDOCOUNT = 3 / 8  # with it, the root of a Poisson count is not too low on average


class Cap(NamedTuple):
    """The cap as it was `measured`, and the `highest` that shot noise could make it."""

    measured: float
    highest: float


def fidelity_cap(counts: Counts) -> Cap:
    """Return the lowest cap of all complete bases in screened counts, or 1 if there is none."""
    bases = _complete_bases(counts.projectors)
    if not bases:
        return Cap(1.0, 1.0)
    totals = PooledCounts(counts).totals
    sigmas = -ndtri(_BY_CHANCE / (2 * len(bases)))
    marginals = []
    for rows in bases:
        exposure = totals.exposure[rows]
        clicks = totals.clicks[rows, 0] * exposure.min() / exposure
        marginals += [clicks.sum(axis=1), clicks.sum(axis=0)]
    return Cap(
        measured=min(_cap(marginal, 0.0) for marginal in marginals),
        highest=min(_cap(marginal, sigmas) for marginal in marginals),
    )


def above_cap_warning(limit: float, cap: float) -> str:
    """Return the warning that takes the place of a `limit` on the fidelity above the `cap`."""
    return (
        f"No fidelity bound and no ebits are given: the correlations suggest at least {limit:.3f}, "
        f"but the populations allow at most {cap:.3f}. So the kets are not what the table says. "
        "Most likely, tilted or filtered kets were entered as plain bases; give the kets that the "
        "gates really selected."
    )


def _cap(marginal: Array, sigmas: float) -> float:
    """Return the cap from one photon's counts in a basis, raised by `sigmas` standard errors.

    It is `cos^2` of the angle between `sqrt p` and the uniform vector. From N counts, that angle
    has the standard error `1 / (2 sqrt N)`.
    """
    total = marginal.sum()
    if total <= 0:
        return 1.0
    cosine = np.sqrt(marginal + _PSEUDOCOUNT).sum() / np.sqrt(total * len(marginal))
    angle = np.arccos(min(cosine, 1.0)) - sigmas / (2 * np.sqrt(total))
    return float(np.cos(max(angle, 0.0)) ** 2)


def _complete_bases(p: Projectors) -> list[Array]:
    """Return the d x d table of projectors of each orthonormal product basis that was measured."""
    d, pairs = p.dimension, pairs_of_bases(p)
    parts = blocks_of(p) if pairs is None else members(pairs)
    if (p.populations >= 0).all():
        parts.append(p.populations.ravel())
    bases = []
    for part in parts:
        on_a, on_b = np.unique(p.a[part]), np.unique(p.b[part])
        if len(part) != d * d or len(on_a) != d or len(on_b) != d:
            continue
        if incompleteness(p.kets_a[on_a], p.kets_b[on_b]) <= COMPLETE_WITHIN:
            bases.append(part[np.lexsort((p.b[part], p.a[part]))].reshape(d, d))
    return bases
