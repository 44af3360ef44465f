"""The searches that fit a witness to one half of a table.

That half is the `training` counts, and the witness is then tested on the other half. A proposer is
a function from a Schmidt number to candidate witnesses against it. `training.blocks` is set if the
table consists of one d x d matrix of counts for each pair of bases.
"""

from qpg_plugin.certify.mixture import Proposer
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.proposals import Matched, Proposal, Spectral
from qpg_plugin.certify.table import Fitters
from qpg_plugin.search.matching import brightest_pairs, most_correlated_bases
from qpg_plugin.search.optimized import SolverProposer, suits_the_solver
from qpg_plugin.search.spectral import SpectralProposer

_DENSE_FIT_UP_TO = 16  # modes; with more, matching kets replaces the eigendecomposition


def _spectral(training: PooledCounts) -> Proposer:
    """Propose from eigendecompositions, and from the pairs of kets that click together."""
    matched: list[Proposal] = []
    if training.blocks:
        matched.append(brightest_pairs(training, training.blocks))
    else:
        matched += most_correlated_bases(training)
    if training.is_large:  # too many modes for a d^2 x d^2 matrix; the matchings serve every rank
        return lambda _: matched
    propose = SpectralProposer(training)
    return lambda rank: [*propose(rank), *matched]


def _maximal(training: PooledCounts) -> Spectral | Matched:
    """Propose the maximally entangled state that is nearest to the counts."""
    if training.blocks and training.counts.dimension > _DENSE_FIT_UP_TO:
        return brightest_pairs(training, training.blocks)
    return SpectralProposer(training).maximal()


FITTERS = Fitters(
    spectral=_spectral, solver=SolverProposer, suits_the_solver=suits_the_solver, maximal=_maximal
)
