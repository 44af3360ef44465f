"""Choose the filters, the number of bases and the times that rule out a rank fastest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpg_plugin.certify.bases import FilteredBases
from qpg_plugin.certify.evalue import ErrorBudget
from qpg_plugin.estimation.schmidt import SchmidtModel
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.bases import most_bases
from qpg_plugin.physics.pacing import checkpoint
from qpg_plugin.planning.bases.filters import Filters, aligned_with_noise, best_filters
from qpg_plugin.planning.outputs import Layout, windows_for
from qpg_plugin.records.plans import BasesWitness, Plan
from qpg_plugin.records.tolerances import LARGEST_EFFICIENCY
from qpg_plugin.screening.scatter import Scatter

LIGHT_MARGIN = 1.25  # on the measured rate of all modes together
FEWEST_TESTS = 2

_LARGEST_BET = 0.95
_BETS = _LARGEST_BET * 1.3 ** np.arange(-32, 14)  # the largest in size, within one window
_COUNTS = (2, 3, 4, 6, 8, 12, 18, 32, 65)  # of bases
_FIRST_COUNTS = (3, 8)  # with which, and with all, the filters are compared
_SPARE_MODES = (1, 2, 3, 5, 8, 13, 21, 64)  # beyond the rank
_SHARPEST = 0.002  # the least weight on the rate
_RATE_WEIGHTS = (0.15, 0.5)  # of the fidelity's margin
_ROUNDS = 20
_LEAST_TIME = 0.02  # of a sweep's mean window, so that every row is really counted
_WINDOW_S, _ROW_S = 1e-5, 1e-7  # of computing, for each mode and each window or row of a sweep
_MANY_WINDOWS, _WORTH_MANY = 2000, 0.7  # further bases then have to cut the lab time to this share
_NOISE_CREDIT = 0.3  # of what few bases seem to gain from avoiding the noise of a fitted model


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a design has to fit. `count` is the number of bases, or 0 for the best.

    `brightness` is the rate of all pairs of modes together, and `least_total_hz` a measured one
    for the limit on the light that the filters leave out. `is_fitted` says that the model comes
    from counts.
    """

    budget: ErrorBudget
    mode_tolerance: float
    outputs: tuple[int, int] = (1, 1)
    count: int = 0
    brightness: float = 1.0
    switch_s: float = 0.0
    least_total_hz: float = 0.0
    is_fitted: bool = False

    @property
    def total_rate_hz(self) -> float:
        """An upper limit on the rate of all pairs of modes together."""
        return LIGHT_MARGIN * max(self.brightness, self.least_total_hz)


class _Timing(NamedTuple):
    """The log evidence for each pair, each window's share of a second, and the weights' scale."""

    growth: float
    shares: Array
    scale: float


@dataclass(frozen=True, eq=False)
class BasesDesign:
    """Unbiased bases behind filters, for the `model` that is planned with.

    `ideal` is the same source without the doubt about it. A design `is_rough` until the search for
    tilted kets has been made.
    """

    model: SchmidtModel
    rank: int
    filters: Filters
    count: int
    conditions: Conditions
    ideal: SchmidtModel | None = None
    is_rough: bool = True

    @cached_property
    def bases(self) -> FilteredBases:
        """The kets, in the Schmidt modes."""
        return FilteredBases(self.filters.a, self.filters.b, self.count)

    @property
    def growth_hz(self) -> float:
        """The log evidence that each second of counting should give."""
        return self._typical[1].growth * self.conditions.brightness if self.margin > 0 else 0.0

    @cached_property
    def margin(self) -> float:
        """How far the witness should beat its threshold."""
        return self._margin_for(self._chances)

    @cached_property
    def doubt_share(self) -> float:
        """The share of the margin that is lost because the source is not known exactly."""
        if self.ideal is None:
            return 0.0
        return max(1 - self.margin / max(self._margin_for(self._chances_for(self.ideal)), 1e-9), 0)

    @property
    def windows(self) -> int:
        """How many one sweep has."""
        return windows_for(self.count, self.filters.size, self.conditions.outputs)

    @property
    def overhead_s(self) -> float:
        """The switching and computing that one sweep costs."""
        rows = self.count * self.filters.size**2
        computing_s = self.model.dimension * (_WINDOW_S * self.windows + _ROW_S * rows)
        return self.windows * self.conditions.switch_s + computing_s

    def lab_s(self, evidence: float) -> float:
        """Return the lab time that so much log evidence should take."""
        counting_s = evidence / self.growth_hz if self.growth_hz > 0 else math.inf
        return counting_s + FEWEST_TESTS * self.overhead_s

    @property
    def clicks_hz(self) -> Array:
        """What each window should count in a sweep of one second, at each pair of outputs."""
        layout, timing = self._typical
        chances = layout.cells(self._chances) * timing.shares[:, None]
        return np.asarray(chances * self.conditions.brightness)

    def penalty(self, scatter: Scatter) -> float:
        """Return the log evidence that this scatter takes from a sweep of one second."""
        layout, timing = self._typical
        stakes = layout.cells(self._weights * self._chances) * timing.scale
        stakes = stakes.reshape(len(stakes), layout.a.shape[1], -1) * self.conditions.brightness
        together, by_output = (stakes.sum(axis=(1, 2)) ** 2).sum(), (stakes.sum(axis=2) ** 2).sum()
        return (
            float(scatter.brightness * together + scatter.port * max(by_output, (stakes**2).sum()))
            / 2
        )

    @property
    def most_passes(self) -> int:
        """How often one sweep may go over the bases."""
        return max(_MANY_WINDOWS // 2 // self.windows, 1)

    def plan(self, generator: np.random.Generator, passes: int = 1) -> Plan:
        """Return a sweep of one second. Each pass puts the kets on the outputs anew, at random."""
        layouts, model = [self._layout(generator) for _ in range(passes)], self.model
        layout = Layout(*map(np.concatenate, zip(*layouts, strict=True)))
        timing = self._timed(layout)
        witness = BasesWitness(
            rank=self.rank,
            count=self.count,
            filter_a=model.modes_a @ self.filters.a,
            filter_b=model.modes_b @ self.filters.b,
            scale=timing.scale * passes,
            spectrum=(self.ideal or model).spectrum,
            total_rate_hz=self.conditions.total_rate_hz,
        )
        kets = FilteredBases(witness.filter_a, witness.filter_b, self.count).kets
        return Plan(layout.settings(*kets), timing.shares, witness)

    @cached_property
    def _weights(self) -> Array:
        """The weights as the test will use them, as `[basis, i, j]`."""
        conditions = self.conditions
        seen = self.bases.norms @ self._chances.ravel()
        trace_limit = conditions.total_rate_hz / conditions.brightness / seen
        witness, budget = self.bases.against(self.rank, 1.0, trace_limit), conditions.budget
        if self.is_rough:
            charge = self._tilt_charge(seen) * math.sqrt(conditions.mode_tolerance)
            efficiency = budget.efficiency + charge
            budget = replace(budget, efficiency=min(efficiency, LARGEST_EFFICIENCY), padding=None)
        return budget.bets(witness, np.ones(len(self.bases.norms))).reshape(self._chances.shape)

    def _tilt_charge(self, seen: float) -> float:
        """Estimate the error of efficiency that costs as much as tilted kets, for a tilt of 1.

        The numbers were fitted to what the search charges on a published gate, from 5 to 12 modes.
        Strong filters and few bases cost more, and so does light in the modes that are left out.
        """
        size = self.filters.size
        if size < self.model.dimension:
            dimming = self.bases.norms.sum() / size**2 / seen
            return math.sqrt(dimming) * (1.2 + 5 / self.count)
        return (0.6 + 1.4 * math.log(np.linalg.cond(self.filters.a))) * (0.85 + 1.2 / self.count)

    @cached_property
    def _chances(self) -> Array:
        return self._chances_for(self.model)

    def _chances_for(self, model: SchmidtModel) -> Array:
        """Return the rows' probabilities, as `[basis, i, j]`."""
        a, b = self.bases.kets
        chances = abs(a) ** 2 @ model.noise @ abs(b.mT) ** 2
        for ket in model.own_kets:
            chances += abs(a.conj() @ ket @ b.conj().mT) ** 2
        if self.conditions.is_fitted and len(model.others) and self.count <= self.filters.size:
            # A fit knows how much noise there is far better than where it is.
            everywhere = self.filters.unmatched_in_all_bases(model)
            unmatched, norms = self.bases.unmatched, self.bases.norms.reshape(chances.shape)
            here = np.average(unmatched, weights=(norms * chances).ravel())
            counted_on = max(here, everywhere - _NOISE_CREDIT * (everywhere - here))
            odds = counted_on / (1 - counted_on) * (1 - here) / here
            chances *= np.where(unmatched, odds, 1).reshape(chances.shape)
        return np.asarray(chances)

    def _margin_for(self, chances: Array) -> float:
        stakes = self._weights * chances
        return float(-stakes.sum() / (abs(stakes).sum() or 1))

    def _layout(self, generator: np.random.Generator) -> Layout:
        return Layout.draw(self.count, self.filters.size, self.conditions.outputs, generator)

    @cached_property
    def _typical(self) -> tuple[Layout, _Timing]:
        layout = self._layout(np.random.default_rng(0))
        return layout, self._timed(layout)

    def _timed(self, layout: Layout) -> _Timing:
        """Share out one second among the windows.

        With `u = scale / time`, a window gains `time * g(u)`, where `g = sum p log(1 - u w)`. For
        a trial growth G, each window's best u maximizes `(g - G) / u`; then G is updated.
        """
        weights, chances = layout.cells(self._weights), layout.cells(self._chances)
        u = _BETS / abs(weights).max(axis=1, keepdims=True)
        gains = np.empty_like(u)
        for place, trial in enumerate(u.T):
            bets = trial[:, None] * weights
            logs = np.log1p(-np.minimum(bets, _LARGEST_BET))
            is_allowed = bets.max(axis=1) <= _LARGEST_BET * (1 + 1e-9)
            gains[:, place] = np.where(is_allowed, (chances * logs).sum(axis=1), -np.inf)
        growth, windows = 0.0, np.arange(len(u))
        for _ in range(_ROUNDS):
            best = ((gains - growth) / u).argmax(axis=1)
            times, before = 1 / u[windows, best], growth
            growth = max(float(times @ gains[windows, best] / times.sum()), 0.0)
            if growth <= 1.001 * before:
                break
        times = np.maximum(times, _LEAST_TIME * times.mean())
        return _Timing(growth, times / times.sum(), float(1 / times.sum()))


def quickest(
    model: SchmidtModel, rank: int, conditions: Conditions, evidence: float
) -> BasesDesign | None:
    """Return the design that gathers so much `evidence` against `rank` in the least lab time."""
    best = None
    for size in _sizes(model.dimension, rank, conditions):
        checkpoint()
        most = most_bases(size)
        counts = [min(conditions.count, most)]
        if not conditions.count:
            counts = sorted({min(count, most) for count in _COUNTS})
        choices = list(_filters(model, rank, size))
        designs: list[BasesDesign] = []
        for count in sorted({*(n for n in counts if n in _FIRST_COUNTS), counts[-1]}):
            is_slow = count * size**2 > _MANY_WINDOWS  # to work out, so it is a last resort
            if not (is_slow and any(design.growth_hz for design in designs)):
                designs += [BasesDesign(model, rank, one, count, conditions) for one in choices]
        found = min(designs, key=lambda design: design.lab_s(evidence), default=None)
        if found and found.growth_hz:
            found = _best_count(found, counts, evidence)
            best = min(found, best or found, key=lambda design: design.lab_s(evidence))
    return best


def _best_count(best: BasesDesign, counts: list[int], evidence: float) -> BasesDesign:
    """Try more bases for as long as that saves time, and then fewer."""
    more, fewer = ([n for n in counts if sign * n > sign * best.count] for sign in (1, -1))
    for others in (more, fewer[::-1]):
        for count in others:
            design = replace(best, count=count)
            share = _WORTH_MANY if count > best.count and design.windows > _MANY_WINDOWS else 1
            if design.lab_s(evidence) >= share * best.lab_s(evidence):
                break
            best = design
    return best


def _sizes(dimension: int, rank: int, conditions: Conditions) -> list[int]:
    """Return how many modes to try. The trace behind a charge for crosstalk needs all of them."""
    if conditions.budget.crosstalk:
        return [dimension]
    sizes = sorted({min(rank + spare, dimension) for spare in _SPARE_MODES})
    return [size for size in sizes if most_bases(size) >= conditions.count] or sizes


def _filters(model: SchmidtModel, rank: int, size: int) -> Iterator[Filters]:
    """Yield filters from sharp to mild, if any can show more than this rank."""
    filters = best_filters(model, size, _SHARPEST)
    margin = filters.fidelity - rank / size if filters else 0.0
    for weight in _RATE_WEIGHTS:
        if filters is None or filters.fidelity <= rank / size:
            return
        through = filters.through
        filters = best_filters(model, size, max(weight * margin, _SHARPEST), start=filters)
        if filters is None:
            return
        yield filters
        if len(model.others):
            yield aligned_with_noise(model, filters)
        if math.isclose(filters.through, through, rel_tol=0.01):  # the amplitudes are even
            return
