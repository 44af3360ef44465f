"""The best valid test on a table that nobody planned.

The evidence is a fixed weighted average over several tests, which is again valid evidence.
Witnesses that are fitted to counts are fitted to one half and tested on the other.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from qpg_plugin.analysis.evidence import Allowance, RankTest
from qpg_plugin.analysis.fixed import BuiltIn
from qpg_plugin.analysis.groups import thin
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.spectral import SpectralDesigner, family_near
from qpg_plugin.arrays import Array
from qpg_plugin.counts import Counts
from qpg_plugin.limits import MAX_DENSE_DIMENSION
from qpg_plugin.operators import Operator
from qpg_plugin.tolerances import Tolerances
from qpg_plugin.verdict import Estimate, WitnessValue

_SPLIT_SEED = 221005272


class _Designer(Protocol):
    def proposals(self, rank: int) -> list[Array]: ...


class _HeldOutTest:
    """The mean evidence of weights on samples that had no say in choosing them."""

    def __init__(self, name: str, tests: Callable[[int], list[tuple[Array, Sample]]]) -> None:
        self._name, self._tests = name, cache(tests)

    def evidence(self, rank: int, allowance: Allowance) -> float:
        logs = [
            allowance.evidence(sample.weighting(weights, rank), sample.tally)
            for weights, sample in self._tests(rank)
        ]
        return float(np.logaddexp.reduce(logs) - np.log(len(logs)))

    def describe(self, rank: int, allowance: Allowance) -> WitnessValue:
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


class AutoTest:
    """Tries the cheap tests first. Leaving one out only lowers the average, so that is safe.

    Witnesses are chosen to survive the stated `tolerances`. Once `settled`, it adds no tests.
    """

    def __init__(self, sample: Sample, built_in: BuiltIn, tolerances: Tolerances) -> None:
        self._sample, self._tolerances, self.settled = sample, tolerances, False
        self._built: list[tuple[float, RankTest]] = []
        self._rest = self._tests(*built_in)
        self._depth: dict[int, int] = {}

    def evidence(self, rank: int, allowance: Allowance) -> float:
        shares = self._shares(rank, allowance)
        return float(np.logaddexp.reduce(shares)) if shares else 0.0

    def describe(self, rank: int, allowance: Allowance) -> WitnessValue:
        shares = self._shares(rank, allowance)
        if not shares:
            return WitnessValue("auto")
        decisive = int(np.argmax(shares)) if np.logaddexp.reduce(shares) >= allowance.needed else 0
        return self._built[decisive][1].describe(rank, allowance)

    def _shares(self, rank: int, allowance: Allowance) -> list[float]:
        """The terms of the average, for as many tests as it takes to rule out the rank."""
        shares: list[float] = []
        while np.logaddexp.reduce(shares) < allowance.needed and self._reach(rank, len(shares) + 1):
            share, test = self._built[len(shares)]
            # The search behind a padding is slow, and a test that fails without it adds little.
            plain = test.evidence(rank, replace(allowance, padding=None))
            if allowance.padding:
                plain = test.evidence(rank, allowance) if plain > 0 else -np.inf
            shares.append(np.log(share) + plain)
        return shares

    def _reach(self, rank: int, depth: int) -> bool:
        if depth > self._depth.get(rank, 0) and self.settled and rank in self._depth:
            return False
        if len(self._built) < depth and (more := next(self._rest, None)):
            self._built.append(more)
        self._depth[rank] = max(self._depth.get(rank, 0), min(depth, len(self._built)))
        return len(self._built) >= depth

    def _tests(
        self, standard: RankTest | None, sparse: RankTest | None
    ) -> Iterator[tuple[float, RankTest]]:
        """Each test with its share of the average. The shares add up to at most 1."""
        sample, d = self._sample, self._sample.counts.dimension
        if standard:
            yield 0.4, standard
        if sparse:
            yield 0.1, sparse
        if d > MAX_DENSE_DIMENSION or sample.brightness <= 0:
            return
        if not standard:
            family = family_near(sample, np.eye(d) / np.sqrt(d))
            yield 0.4, _HeldOutTest("spectral", lambda rank: [(family(rank), sample)])
        yield 0.25, self._cross_fit("spectral", SpectralDesigner)

        from qpg_plugin.analysis.optimized import SolverDesigner, suits_the_solver  # loads CVXPY

        if suits_the_solver(sample):
            yield 0.25, self._cross_fit("tailored", lambda s: SolverDesigner(s, self._tolerances))

    @cached_property
    def _halves(self) -> list[Sample]:
        """Binomial thinning splits Poisson counts into two independent Poisson samples."""
        counts = self._sample.counts
        first = thin(counts.clicks, 0.5, np.random.default_rng(_SPLIT_SEED))
        halves = (replace(counts, clicks=clicks) for clicks in (first, counts.clicks - first))
        return [Sample(half, self._sample.span) for half in halves]

    def _cross_fit(self, name: str, designer: Callable[[Sample], _Designer]) -> RankTest:
        first, second = self._halves
        folds = [(designer(first), first, second), (designer(second), second, first)]
        guide = Allowance.stated(self._sample.counts, 0.5)
        guide = replace(guide, efficiency=self._tolerances.as_efficiency)

        def best(designer: _Designer, training: Sample, rank: int) -> Array:
            return max(
                designer.proposals(rank),
                key=lambda w: guide.evidence(training.weighting(w, rank), training.tally),
                default=np.zeros_like(training.unit.weights),
            )

        return _HeldOutTest(
            name, lambda rank: [(best(d, training, rank), test) for d, training, test in folds]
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
