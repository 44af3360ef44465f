"""Find the blocks that a problem splits into.

An operator made of `|ii><jj|` and `|ij><ij|` terms is unchanged by diagonal phases `U x U*`, so its
proof needs one d x d block and single numbers. Rather than look for that one group, this module
closes the operator's pattern of nonzero entries under the maps that a proof applies. Cutting a
proof down to the resulting blocks commutes with those maps and keeps it positive, so nothing is
lost. That covers any pairing of the modes, and ends in one dense block where there is no symmetry.
"""

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import components


def block_labels(dimension: int, pattern: Array, *, transposed: bool) -> tuple[Array, Array]:
    """Label the basis states by block, and by block after partial transposition.

    `pattern` holds the keys of the operator's nonzero entries. Blocks are merged until neither
    reduction map, nor if `transposed` the partial transposition, links any two of them.
    """
    d = dimension
    labels = components(d * d, *np.divmod(pattern, d * d))
    states = np.arange(d * d).reshape(d, d)
    while True:
        links = [(states.ravel(), labels)]
        for grid in (states, states.T):  # a coherence of one photon spreads over the other's modes
            same = labels[grid][:, None, :] == labels[grid][None, :, :]
            first, second = np.nonzero(same.any(axis=2))
            links.append((grid[first].ravel(), grid[second].ravel()))
        mirrored = np.arange(d * d)
        if transposed and labels.any():
            mirrored = components(d * d, *_transpose(d, *pairs_within(labels)))
            links.append(_transpose(d, *pairs_within(mirrored)))
        elif transposed:
            mirrored = labels
        merged = components(d * d, *map(np.concatenate, zip(*links, strict=True)))
        if (merged == labels).all():
            return labels, mirrored
        labels = merged


def pairs_within(labels: Array) -> tuple[Array, Array]:
    """Return every ordered pair of states that share a block, sorted by the first."""
    left, right = np.nonzero(labels[:, None] == labels)
    return left, right


def paired_pattern(pairing: Array) -> Array:
    """Return the keys of the entries that matter when A's mode i goes with B's `pairing[i]`.

    They are the coherences between matched pairs, and the `|ij><ji|` terms that a two-mode
    superposition picks up along with them.
    """
    d = len(pairing)
    states = np.arange(d)[:, None] * d + pairing
    matched = states.diagonal()
    return np.union1d(matched[:, None] * d * d + matched, states * d * d + states.T)


def _transpose(d: int, left: Array, right: Array) -> tuple[Array, Array]:
    """Return the rows and columns to which transposing photon B moves these entries."""
    return left - left % d + right % d, right - right % d + left % d
