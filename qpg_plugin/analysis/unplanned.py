"""The best valid test on a table that nobody planned.

The evidence is a fixed weighted average over several trials, which is again valid evidence.
Witnesses that are fitted to counts are fitted to one half and tested on the other.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from qpg_plugin.analysis.evidence import Referee
from qpg_plugin.analysis.fixed import BuiltIn, Trial
from qpg_plugin.analysis.groups import thin
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.spectral import SpectralDesigner, family_near
from qpg_plugin.arrays import Array
from qpg_plugin.counts import Counts
from qpg_plugin.limits import MAX_DENSE_DIMENSION
from qpg_plugin.operators import Operator
from qpg_plugin.verdict import Estimate, WitnessValue

_SPLIT_SEED = 221005272


class _Designer(Protocol):
    def proposals(self, rank: int) -> list[Array]: ...


class _HeldOutTrial:
    """The mean evidence of weights on samples that had no say in choosing them."""

    def __init__(
        self, name: str, referee: Referee, tests: Callable[[int], list[tuple[Array, Sample]]]
    ) -> None:
        self._name, self._referee, self._tests = name, referee, cache(tests)

    def evidence(self, rank: int, efficiency: float) -> float:
        logs = [
            self._referee.evidence(weights, sample.unit.weights, sample.tally, efficiency)
            for weights, sample in self._tests(rank)
        ]
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))

    def describe(self, rank: int) -> WitnessValue:
        """The value with the threshold at 0 and the operator's largest element at 1."""
        found = []
        for weights, sample in self._tests(rank):
            identity = Operator.identity(sample.counts.dimension) * weights[:, 1].sum()
            size = abs((sample.span.operator(weights[:, 0]) + identity).values).max(initial=0)
            found.append(sample.estimate(weights / size) if size else None)
        parts = np.array([(one.value, one.error) for one in found if one]).reshape(-1, 2)
        if not len(parts):
            return WitnessValue(self._name)
        mean = Estimate(float(parts[:, 0].mean()), float(np.linalg.norm(parts[:, 1]) / len(parts)))
        return WitnessValue.of(self._name, mean, ((rank, 0.0),))


class UnplannedTrial:
    """Tries the cheap trials first. Leaving one out only lowers the average, so that is safe."""

    def __init__(
        self, sample: Sample, referee: Referee, efficiency: float, built_in: BuiltIn
    ) -> None:
        self._sample, self._referee, self._efficiency = sample, referee, efficiency
        self._built: list[tuple[float, Trial]] = []
        self._rest = self._trials(*built_in)
        self._depth: dict[int, int] = {}

    def evidence(self, rank: int, efficiency: float) -> float:
        if rank not in self._depth:
            depth = 0
            while self._extend_to(depth + 1):
                depth += 1
                if (
                    np.logaddexp.reduce(self._shares(rank, efficiency, depth))
                    >= self._referee.needed
                ):
                    break
            self._depth[rank] = depth
        shares = self._shares(rank, efficiency, self._depth[rank])
        return float(np.logaddexp.reduce(shares)) if shares else 0.0

    def describe(self, rank: int) -> WitnessValue:
        evidence = self.evidence(rank, self._efficiency)
        if not self._built:
            return WitnessValue("auto")
        shares = self._shares(rank, self._efficiency, self._depth[rank])
        decisive = int(np.argmax(shares)) if evidence >= self._referee.needed else 0
        return self._built[decisive][1].describe(rank)

    def _shares(self, rank: int, efficiency: float, depth: int) -> list[float]:
        return [np.log(share) + t.evidence(rank, efficiency) for share, t in self._built[:depth]]

    def _extend_to(self, depth: int) -> bool:
        if len(self._built) < depth and (more := next(self._rest, None)):
            self._built.append(more)
        return len(self._built) >= depth

    def _trials(
        self, standard: Trial | None, sparse: Trial | None
    ) -> Iterator[tuple[float, Trial]]:
        """Each trial with its share of the average. The shares add up to at most 1."""
        sample, referee, d = self._sample, self._referee, self._sample.counts.dimension
        if standard:
            yield 0.4, standard
        if sparse:
            yield 0.1, sparse
        if d > MAX_DENSE_DIMENSION or sample.brightness <= 0:
            return
        if not standard:
            family = family_near(sample, np.eye(d) / np.sqrt(d))
            yield 0.4, _HeldOutTrial("spectral", referee, lambda rank: [(family(rank), sample)])
        yield 0.25, self._cross_fit("spectral", SpectralDesigner)

        from qpg_plugin.analysis.optimized import SolverDesigner, suits_the_solver  # loads CVXPY

        if suits_the_solver(sample):
            yield 0.25, self._cross_fit("tailored", lambda s: SolverDesigner(s, self._efficiency))

    @cached_property
    def _halves(self) -> list[Sample]:
        """Binomial thinning splits Poisson counts into two independent Poisson samples."""
        counts = self._sample.counts
        first = thin(counts.clicks, 0.5, np.random.default_rng(_SPLIT_SEED))
        halves = (replace(counts, clicks=clicks) for clicks in (first, counts.clicks - first))
        return [Sample(half, self._sample.span) for half in halves]

    def _cross_fit(self, name: str, designer: Callable[[Sample], _Designer]) -> Trial:
        first, second = self._halves
        folds = [(designer(first), first, second), (designer(second), second, first)]

        def best(proposals: list[Array], training: Sample) -> Array:
            unit = training.unit.weights
            return max(
                proposals,
                key=lambda w: self._referee.evidence(w, unit, training.tally, self._efficiency),
                default=np.zeros_like(unit),
            )

        return _HeldOutTrial(
            name,
            self._referee,
            lambda rank: [(best(d.proposals(rank), training), test) for d, training, test in folds],
        )


def normalizable_part(counts: Counts) -> Counts | None:
    """The rows within a block of modes whose populations were all measured, renumbered.

    Projecting on those modes is local, so a bound for the block holds for the whole state.
    """
    p = counts.projectors
    measured = p.populations >= 0
    modes = [np.arange(p.dimension), np.arange(p.dimension)]
    while not (block := measured[np.ix_(*modes)]).all():
        if len(block) == 2:
            return None
        modes = [np.delete(modes[arm], block.sum(axis=1 - arm).argmin()) for arm in (0, 1)]
    kets_a, kets_b = p.kets_a[:, modes[0]], p.kets_b[:, modes[1]]
    whole_a, whole_b = (np.linalg.norm(kets, axis=1) > 1 - 1e-12 for kets in (kets_a, kets_b))
    inside = replace(counts, projectors=replace(p, kets_a=kets_a, kets_b=kets_b))
    return inside.take(np.flatnonzero((whole_a[p.a] & whole_b[p.b])[counts.which]))
