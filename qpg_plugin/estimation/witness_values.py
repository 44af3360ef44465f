"""The measured value of the witness behind each kind of test, for people to read."""

from functools import singledispatch

import numpy as np

from qpg_plugin.certify.bases import ProvenBases, least_unmatched
from qpg_plugin.certify.evalue import ErrorBudget
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.mixture import HeldOutTest, MixtureTest
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.sequential import SequentialTest, Sweep
from qpg_plugin.estimation.linear import estimate
from qpg_plugin.physics.operators import Operator
from qpg_plugin.records.verdict import Estimate, WitnessValue


@singledispatch
def describe(test: object, rank: int, budget: ErrorBudget) -> WitnessValue:
    """The witness behind the evidence against `rank`.

    A test that registers none has only a name.
    """
    return WitnessValue(type(test).__name__)


@describe.register
def _fixed(test: FixedTest, rank: int, budget: ErrorBudget) -> WitnessValue:
    thresholds = tuple((t.rank, t.proven) for t in test.witness.thresholds)
    return WitnessValue.of(test.witness.name, estimate(test.pooled, test.weights), thresholds)


@describe.register
def _mixture(test: MixtureTest, rank: int, budget: ErrorBudget) -> WitnessValue:
    terms = test.terms(rank, budget)
    if not terms:
        return WitnessValue("auto")
    decisive = int(np.argmax(terms)) if np.logaddexp.reduce(terms) >= budget.needed else 0
    return describe(test.built[decisive][1], rank, budget)


@describe.register
def _held_out(test: HeldOutTest, rank: int, budget: ErrorBudget) -> WitnessValue:
    """The mean of the folds, with the threshold at 0 and the operator's largest element at 1.

    For a large table, the largest weight takes that element's place.
    """
    found = []
    for witness, pooled in test.folds(rank):
        weights = witness.weights
        size = abs(weights).max()
        if not pooled.is_large:
            identity = Operator.identity(pooled.counts.dimension) * weights[:, 1].sum()
            size = abs((pooled.span.operator(weights[:, 0]) + identity).values).max(initial=0)
        found.append(estimate(pooled, weights / size) if size else None)
    parts = np.array([(one.value, one.error) for one in found if one]).reshape(-1, 2)
    if not len(parts):
        return WitnessValue(test.name)
    mean = Estimate(float(parts[:, 0].mean()), float(np.linalg.norm(parts[:, 1]) / len(parts)))
    return WitnessValue.of(test.name, mean, ((rank, 0.0),))


@describe.register
def _sequential(test: SequentialTest, rank: int, budget: ErrorBudget) -> WitnessValue:
    """The mean of the sweeps that tested `rank`, scaled in the same way."""
    counts, tested = test.counts, test.tested(rank)
    if test.kind == "bases":
        return _unmatched_share([sweep for sweep, _ in tested])
    brightness = PooledCounts(counts).brightness if tested else 0.0
    if brightness <= 0:
        return WitnessValue("tailored")
    total = variance = size = 0.0
    for sweep, witness in tested:
        rows = witness.weights @ counts.readout.response / sweep.totals.exposure[:, None]
        total += (rows * sweep.totals.clicks).sum()
        variance += (rows**2 * sweep.totals.clicks).sum()
        size += abs(sweep.plan.operator(witness.weights, counts.dimension).values).max()
    found = Estimate(float(total / size / brightness), float(variance**0.5 / size / brightness))
    return WitnessValue.of("tailored", found, ((rank, 0.0),))


def _unmatched_share(sweeps: list[Sweep]) -> WitnessValue:
    """Over the sweeps that had as many modes and bases as the last."""
    own = [(s.witness, s.totals) for s in sweeps if isinstance(s.witness, ProvenBases)]
    if not own:
        return WitnessValue("bases")
    size, count = own[-1][0].bases.size, own[-1][0].bases.count
    parts = [
        (w.scale * w.bases.norms / totals.exposure, totals.clicks[:, 0], w.bases.unmatched)
        for w, totals in own
        if (w.bases.size, w.bases.count) == (size, count)
    ]
    weights, clicks, unmatched = map(np.concatenate, zip(*parts, strict=True))
    thresholds = tuple((k, least_unmatched(size, count, k)) for k in range(1, size))
    if not (total := weights @ clicks):
        return WitnessValue.of("bases", None, thresholds)
    share = float(weights * unmatched @ clicks / total)
    variance = (weights * (unmatched - share)) ** 2 @ clicks or np.median(weights[unmatched]) ** 2
    return WitnessValue.of("bases", Estimate(share, float(variance**0.5 / total)), thresholds)
