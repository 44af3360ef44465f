"""Which operators a table of projectors determines, against the rank of its matrix."""

from itertools import product

import numpy as np
from oracles import unbiased_bases

from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.physics.span import Span


def is_complete(kets, pairs):
    a, b = np.transpose(pairs)
    projectors, _ = Projectors.from_kets(kets, kets, a, b)
    return Span(projectors, np.ones(len(projectors))).is_complete


def test_one_missing_direction_makes_a_table_incomplete():
    """A random operator may have so little along that direction that it seems to be rebuilt."""
    first, *others = (basis.T for basis in unbiased_bases(5))
    spare = others[0][-1]  # its projector is a combination of those of the other 25 kets
    kets = np.vstack([first, *(basis[:-1] for basis in others), spare])
    pairs = list(product(range(25), repeat=2))
    assert is_complete(kets, pairs)

    probe = np.random.default_rng(0).normal(size=(2, 25, 25))  # the one that `Span` tries
    probe = probe[0] + 1j * probe[1]
    rows = np.array([np.kron(kets[a], kets[b]) for a, b in pairs])
    projectors = np.einsum("ri,rj->rij", rows, rows.conj()).reshape(625, 625)
    duals = np.linalg.inv(projectors).T
    missed = abs(duals @ (probe + probe.conj().T).ravel()) / np.linalg.norm(duals, axis=1)
    missed[::25] = np.inf  # the spare row could make up for these
    del pairs[missed.argmin()]
    assert not is_complete(kets, [*pairs, (25, 0)])
