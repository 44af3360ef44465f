"""The scaled fidelity: r times the fidelity to a maximally entangled state of r modes.

A state of Schmidt number k gives at most k, also behind local filters (Terhal and Horodecki,
PRA 61, 040301). Where the rows leave it open, the estimate is that of a lower limit, so this stays
true. No count that chose the state or the filters enters the estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpg_plugin.certify.bases import ProvenBases
from qpg_plugin.certify.halves import halves
from qpg_plugin.certify.pooled import PooledCounts, on_projectors
from qpg_plugin.certify.proposals import Matched, Spectral
from qpg_plugin.certify.sequential import Sweep
from qpg_plugin.certify.table import Table
from qpg_plugin.estimation.linear import estimate
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.blocks import Blocks
from qpg_plugin.records.limits import MAX_FIT_DIMENSION
from qpg_plugin.records.verdict import Estimate

_CLEARLY_BETTER = 2.0  # errors by which a fitted state has to beat `sum_i |ii>` on its own half
_ROUNDING = 1e-3  # of an eigenvalue
_LEAST_GAP = 0.05  # between the two top eigenvalues; one basis alone has none
_ENOUGH_IN_ALL_BASES = 0.25  # of the clicks, to do without the sweeps that had fewer bases


class ScaledFidelity(NamedTuple):
    """The estimate for r `modes`. If it `is_limit`, the true value may be higher."""

    estimate: Estimate
    modes: int
    is_limit: bool


def in_bases(sweeps: list[Sweep]) -> ScaledFidelity | None:
    """Estimate it from the test sweeps of a run in bases that aimed highest.

    The unmatched share u in m bases gives `F >= 1 - u m / (m - 1)`, with equality for m = r + 1.
    """
    tests = [(s, s.witness) for s in sweeps if isinstance(s.witness, ProvenBases)]
    if not tests:
        return None
    rank, _, size = max((s.rank, s.number, w.bases.size) for s, w in tests)
    tests = [(s, w) for s, w in tests if (s.rank, w.bases.size) == (rank, size)]
    complete = [(s, w) for s, w in tests if w.bases.count == size + 1]
    in_all, in_complete = (sum(s.totals.clicks.sum() for s, _ in x) for x in (tests, complete))
    if not in_all:
        return None
    is_limit = bool(in_complete < _ENOUGH_IN_ALL_BASES * in_all)
    parts = []
    for sweep, witness in tests if is_limit else complete:
        bases, totals = witness.bases, sweep.totals
        scores = size * (1 - bases.unmatched * bases.count / (bases.count - 1))
        parts.append((witness.scale * bases.norms / totals.exposure, totals.clicks[:, 0], scores))
    weights, clicks, scores = map(np.concatenate, zip(*parts, strict=True))
    total = weights @ clicks
    value = float(weights * scores @ clicks / total)
    stakes = (weights * (scores - value)) ** 2
    variance = stakes @ clicks or np.median(stakes[scores != value])  # as if one had clicked
    return ScaledFidelity(Estimate(value, float(variance**0.5 / total)), size, is_limit)


def in_table(
    table: Table, match: Callable[[PooledCounts, Blocks], Matched]
) -> ScaledFidelity | None:
    """Estimate it for `sum_i |ii>`, or for a state that one half picks and the other measures.

    In a table with one matrix for each basis, `match` picks the state by pairing the kets.
    """
    pooled, d = table.pooled, table.pooled.counts.dimension
    if pooled.brightness <= 0:
        return None
    blocks = pooled.blocks
    unfitted: Spectral | Matched
    if blocks:
        unfitted = Matched.conjugates(blocks)
    elif d <= MAX_FIT_DIMENSION and pooled.span.is_complete:
        unfitted = Spectral.near(pooled, np.eye(d) / np.sqrt(d))
    else:
        standard = table.built_in.get("standard")
        found = estimate(pooled, -d * standard.weights) if standard else None
        return ScaledFidelity(found, d, is_limit=False) if found else None

    def chosen_by(training: PooledCounts) -> Spectral | Matched:
        if training.brightness <= 0:
            return unfitted
        fitted = match(training, blocks) if blocks else table.fitters.maximal(training)
        if _match_alike(fitted, unfitted):
            return unfitted
        old, new = _measured(unfitted, training), _measured(fitted, training)
        if old is None or new is None:
            return fitted if new else unfitted
        gain = new.estimate.value - old.estimate.value
        return fitted if gain > _CLEARLY_BETTER * new.estimate.error else unfitted

    first, second = halves(pooled)
    for_second, for_first = chosen_by(first), chosen_by(second)
    if for_first is unfitted and for_second is unfitted:
        return _measured(unfitted, pooled)
    one, other = _measured(for_first, first), _measured(for_second, second)
    if one is None or other is None:
        return None
    values, errors = zip(*((x.estimate.value, x.estimate.error) for x in (one, other)), strict=True)
    mean = Estimate(float(np.mean(values)), float(np.hypot(*errors) / 2))
    return ScaledFidelity(mean, max(one.modes, other.modes), one.is_limit or other.is_limit)


def _match_alike(one: Spectral | Matched, other: Spectral | Matched) -> bool:
    if isinstance(one, Matched) and isinstance(other, Matched):
        return np.array_equal(one.partners, other.partners)
    return False


def _measured(proposal: Spectral | Matched, pooled: PooledCounts) -> ScaledFidelity | None:
    """Turn the mean of the proposal's operator V into an overlap with its top eigenvector.

    That overlap is at least `(V - l2) / (l1 - l2)`. At Schmidt number k it is at most k times the
    eigenvector's largest squared Schmidt coefficient, which is 1/r for a maximal state.
    """
    first, second, schmidt = proposal.spectrum(pooled)
    if first - second < _LEAST_GAP * first:
        return None
    if isinstance(proposal, Matched):
        blocks, (count, d) = proposal.blocks, proposal.partners.shape
        matched = on_projectors(blocks.spread(np.eye(d)[proposal.partners] * blocks.gains))
        found = _ratio(pooled, matched, on_projectors(blocks.spread(blocks.gains)))
        is_exact = count == d + 1 and abs(second - 1 / count) < _ROUNDING
    else:
        found, is_exact = estimate(pooled, on_projectors(proposal.weights)), second < _ROUNDING
    if found is None:
        return None
    largest = float(schmidt[0] ** 2)
    scale = 1 / largest / float(first - second)
    scaled = Estimate((found.value - float(second)) * scale, found.error * scale)
    modes = int((schmidt**2 > _ROUNDING * largest).sum())
    return ScaledFidelity(scaled, modes, not (is_exact and modes * largest < 1 + 10 * _ROUNDING))


def _ratio(pooled: PooledCounts, above: Array, below: Array) -> Estimate | None:
    """Return the ratio of two weighted sums, whose shot noise is partly the same."""
    part, whole = estimate(pooled, above), estimate(pooled, below)
    if part is None or whole is None or whole.value <= 0:
        return None
    value = part.value / whole.value
    rest = estimate(pooled, above - value * below)
    return Estimate(value, rest.error / whole.value) if rest else None
