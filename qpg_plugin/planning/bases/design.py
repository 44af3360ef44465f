"""Choose the filters, the number of bases and the times that rule out a rank fastest.

A rank is a Schmidt number to be ruled out. Each photon is measured in `count` unbiased bases behind
a filter that keeps `size` modes; `certify/bases.py` has the witness. A row is one ket of A with one
of B, and a window counts all the rows that are on the gates' outputs at once. A row's bet is its
weight over its counting time, and each click adds `log(1 - bet)` to the log evidence. A tilted ket
is one that a gate selects wrongly, within the mode tolerance.
"""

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
from qpg_plugin.planning.bases.filters import (
    Filters,
    aligned_with_noise,
    best_filters,
    unitary_parts,
)
from qpg_plugin.planning.outputs import Layout, windows_for
from qpg_plugin.records.plans import BasesWitness, Plan
from qpg_plugin.records.tolerances import LARGEST_EFFICIENCY
from qpg_plugin.screening.scatter import Scatter

LIGHT_MARGIN = 1.25  # on the measured rate of all modes together
FEWEST_TESTS = 2  # sweeps that carry bets, so that drift has a chance to show

# Counting times
_LARGEST_BET = 0.95  # one stray count may cost at most three nats
_BETS = _LARGEST_BET * 1.3 ** np.arange(-32, 14)  # the sizes to try for a window's largest bet
_ROUNDS = 20  # at most, in the search for the best times
_CONVERGED = 1.001  # a round that raises the growth by a smaller factor is the last
_LEAST_TIME = 0.02  # of a sweep's mean window, so that every row is really counted

# The designs that are tried
_BASIS_COUNTS = (2, 3, 4, 6, 8, 12, 18, 32, 65)
_FIRST_BASIS_COUNTS = (3, 8)  # filters are compared with these, and with the most bases
_SPARE_MODES = (1, 2, 3, 5, 8, 13, 21, 64)  # that the filters keep beyond the rank
_SHARPEST = 0.002  # the least weight on the rate, in `best_filters`
_RATE_WEIGHTS = (0.15, 0.5)  # further ones, over the fidelity's lead on rank / size
_SAME_LIGHT = 0.01  # milder filters that pass the same light, to this share, end the search

# What a design costs and gains
_WINDOW_S = 1e-5  # of computing, for each mode and each window of a sweep
_ROW_S = 1e-7  # of computing, for each mode and each row
_MANY_WINDOWS = 2000  # in a sweep; beyond that, further bases have to ...
_WORTH_MANY = 0.7  # ... cut the lab time to this share
_WORTH_EBITS = 1.1  # a design without filters may take this many times as long, and still be chosen
_NOISE_CREDIT = 0.3  # of what few bases seem to gain from avoiding the noise of a fitted model

# The charge for tilted kets is estimated from these pairs of offset and slope.
_TILT_BY_BASES_SOME_MODES = (1.2, 5.0)  # against 1 / bases, if the filters leave modes out
_TILT_BY_BASES_ALL_MODES = (0.85, 1.2)  # against 1 / bases, if they keep all
_TILT_BY_FILTER = (0.6, 1.4)  # against the log of the filter's condition number, if they keep all


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a design has to fit. `count` is the number of bases, or 0 for the best.

    `budget` holds the errors of the apparatus that the test allows for. `brightness` is the rate of
    all pairs of modes together, according to the model. `least_total_hz` is that rate as measured
    in random bases, or 0. The larger of the two limits the light that the filters leave out.
    `is_fitted` says that the model comes from counts.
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
    """How one second is shared out among the windows, and what that gains.

    `growth` is the log evidence for each photon pair, and `shares` are the windows' seconds. A
    row's bet is its weight times `scale`, over the seconds of its window.
    """

    growth: float
    shares: Array
    scale: float


@dataclass(frozen=True, eq=False)
class BasesDesign:
    """A test of `rank` in `count` unbiased bases behind filters, planned for a `model`.

    `ideal` is the same source without the noise that stands for the model's errors. While a design
    `is_rough`, the cost of tilted kets is only estimated; afterwards they are searched for.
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
        if self.margin > 0:
            _, timing = self._typical
            return timing.growth * self.conditions.brightness
        return 0.0

    @cached_property
    def margin(self) -> float:
        """How far the witness should beat its threshold."""
        return self._margin_for(self._probabilities)

    @cached_property
    def margin_loss(self) -> float:
        """The share of the margin that is lost because the source is not known exactly."""
        if self.ideal is None:
            return 0.0
        ideal_margin = self._margin_for(self._probabilities_for(self.ideal))
        return max(1 - self.margin / max(ideal_margin, 1e-9), 0)

    @property
    def windows(self) -> int:
        """The number of windows in one pass over the bases."""
        return windows_for(self.count, self.filters.size, self.conditions.outputs)

    @property
    def overhead_s(self) -> float:
        """The seconds of switching and computing that one pass costs."""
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
        probabilities = layout.cells(self._probabilities) * timing.shares[:, None]
        return np.asarray(probabilities * self.conditions.brightness)

    def penalty(self, scatter: Scatter) -> float:
        """Return the log evidence that this scatter takes from a sweep of one second.

        A stake s is a bet times its expected clicks. If the rate behind it scatters with the
        relative variance v, the mean e-value grows by about `exp(v s^2 / 2)`, and the test takes
        that off.
        """
        layout, timing = self._typical
        stakes = layout.cells(self._weights * self._probabilities) * timing.scale
        # The axes become [window, output of A, output of B].
        stakes = stakes.reshape(len(stakes), layout.a.shape[1], -1) * self.conditions.brightness
        # A change of brightness moves a whole window; an efficiency moves one output, or one pair.
        by_window = (stakes.sum(axis=(1, 2)) ** 2).sum()
        by_output = max((stakes.sum(axis=2) ** 2).sum(), (stakes**2).sum())
        return float(scatter.brightness * by_window + scatter.port * by_output) / 2

    @property
    def most_passes(self) -> int:
        """How often one sweep may go over the bases, and stay within half of `_MANY_WINDOWS`."""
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
            scale=timing.scale * passes,  # the test divides by a row's seconds in all passes
            spectrum=(self.ideal or model).spectrum,
            total_rate_hz=self.conditions.total_rate_hz,
        )
        kets = FilteredBases(witness.filter_a, witness.filter_b, self.count).kets
        return Plan(layout.settings(*kets), timing.shares, witness)

    @cached_property
    def _weights(self) -> Array:
        """The weights with their allowances for the tolerances, as `[basis, i, j]`.

        A rough design skips the slow search for tilted kets, and widens the efficiency tolerance
        instead.
        """
        conditions = self.conditions
        # `seen` is the light behind the filters, added up over the bases, for a trace of 1.
        seen = self.bases.norms @ self._probabilities.ravel()
        trace_limit = conditions.total_rate_hz / conditions.brightness / seen
        witness, budget = self.bases.against(self.rank, 1.0, trace_limit), conditions.budget
        if self.is_rough:
            charge = self._tilt_charge(seen) * math.sqrt(conditions.mode_tolerance)
            efficiency = budget.efficiency + charge
            budget = replace(budget, efficiency=min(efficiency, LARGEST_EFFICIENCY), padding=None)
        one_second_each = np.ones(len(self.bases.norms))  # so that the bets equal the weights
        return budget.bets(witness, one_second_each).reshape(self._probabilities.shape)

    def _tilt_charge(self, seen: float) -> float:
        """Estimate the error of efficiency that costs as much as tilted kets.

        The result is still to be multiplied by the root of the mode tolerance.

        The numbers were fitted to what the search charges on a published gate, from 5 to 12 modes.
        Strong filters and few bases cost more, and so does light in the modes that are left out.
        """
        size = self.filters.size
        if size < self.model.dimension:
            # One over the light that would pass the filters, if their mean squared gain were 1.
            dimming = self.bases.norms.sum() / size**2 / seen
            offset, slope = _TILT_BY_BASES_SOME_MODES
            return math.sqrt(dimming) * (offset + slope / self.count)
        offset, slope = _TILT_BY_FILTER
        for_filter = offset + slope * math.log(np.linalg.cond(self.filters.a))
        offset, slope = _TILT_BY_BASES_ALL_MODES
        return for_filter * (offset + slope / self.count)

    @cached_property
    def _probabilities(self) -> Array:
        """The rows' probabilities for the model that is planned with, as `[basis, i, j]`."""
        return self._probabilities_for(self.model)

    def _probabilities_for(self, model: SchmidtModel) -> Array:
        """Return the rows' probabilities, as `[basis, i, j]`.

        For a fitted model and fewer than all `size + 1` bases, the unmatched rows (i != j) may be
        raised for caution.
        """
        a, b = self.bases.kets
        probabilities = abs(a) ** 2 @ model.noise @ abs(b.mT) ** 2
        for ket in model.own_kets:
            probabilities += abs(a.conj() @ ket @ b.conj().mT) ** 2
        if self.conditions.is_fitted and len(model.others) and self.count <= self.filters.size:
            # A fit knows how much noise there is far better than where it is. So move the share
            # of unmatched outcomes in these bases most of the way to that in all bases.
            everywhere = self.filters.unmatched_in_all_bases(model)
            unmatched, norms = self.bases.unmatched, self.bases.norms.reshape(probabilities.shape)
            here = np.average(unmatched, weights=(norms * probabilities).ravel())
            counted_on = max(here, everywhere - _NOISE_CREDIT * (everywhere - here))
            # This ratio of odds takes the unmatched share from `here` to `counted_on`.
            odds = counted_on / (1 - counted_on) * (1 - here) / here
            probabilities *= np.where(unmatched, odds, 1).reshape(probabilities.shape)
        return np.asarray(probabilities)

    def _margin_for(self, probabilities: Array) -> float:
        """Return the margin, as `Design.margin` defines it, for rows with these probabilities."""
        stakes = self._weights * probabilities
        return float(-stakes.sum() / (abs(stakes).sum() or 1))

    def _layout(self, generator: np.random.Generator) -> Layout:
        """Put the kets on the outputs at random, for one pass."""
        return Layout.draw(self.count, self.filters.size, self.conditions.outputs, generator)

    @cached_property
    def _typical(self) -> tuple[Layout, _Timing]:
        """One fixed layout and its timing, on which the forecasts rest."""
        layout = self._layout(np.random.default_rng(0))
        return layout, self._timed(layout)

    def _timed(self, layout: Layout) -> _Timing:
        """Share out one second among the windows.

        With `u = scale / time`, a window gains `time * g(u)`, where `g = sum p log(1 - u w)` over
        its rows with the probabilities p and the weights w. The growth G is the sum of those gains
        over the sum of the times. Dinkelbach's method maximizes that ratio: for a trial G, each
        window's best u on a grid maximizes `(g - G) / u`; then G is updated. The growth is at least
        0, and is that from before the shortest windows are lengthened to `_LEAST_TIME`.
        """
        weights, probabilities = layout.cells(self._weights), layout.cells(self._probabilities)
        u = _BETS / abs(weights).max(axis=1, keepdims=True)  # as [window, place on the grid]
        gains = np.empty_like(u)
        for place, trial in enumerate(u.T):
            bets = trial[:, None] * weights
            logs = np.log1p(-np.minimum(bets, _LARGEST_BET))
            is_allowed = bets.max(axis=1) <= _LARGEST_BET * (1 + 1e-9)
            gains[:, place] = np.where(is_allowed, (probabilities * logs).sum(axis=1), -np.inf)
        growth, windows = 0.0, np.arange(len(u))
        for _ in range(_ROUNDS):
            best = ((gains - growth) / u).argmax(axis=1)
            times, before = 1 / u[windows, best], growth
            growth = max(float(times @ gains[windows, best] / times.sum()), 0.0)
            if growth <= _CONVERGED * before:
                break
        times = np.maximum(times, _LEAST_TIME * times.mean())
        return _Timing(growth, shares=times / times.sum(), scale=float(1 / times.sum()))


def quickest(
    model: SchmidtModel, rank: int, conditions: Conditions, evidence: float
) -> BasesDesign | None:
    """Return the design that gathers so much `evidence` against `rank` in the least lab time.

    Return None if none of those that are tried gains any evidence.
    """
    best = None
    for size in _sizes(model.dimension, rank, conditions):
        checkpoint()
        design = _quickest_of_size(model, rank, size, conditions, evidence)
        if design and (best is None or design.lab_s(evidence) <= best.lab_s(evidence)):
            best = design
    if best is None:
        return None
    return _unfiltered_if_cheap(best, evidence)


def _unfiltered_if_cheap(best: BasesDesign, evidence: float) -> BasesDesign:
    """Do without filters if that costs little, since only then does a sweep bound the ebits."""
    unitaries = unitary_parts(best.model, best.filters)
    if unitaries is None:
        return best
    unfiltered = replace(best, filters=unitaries)
    if unfiltered.lab_s(evidence) <= _WORTH_EBITS * best.lab_s(evidence):
        return unfiltered
    return best


def _quickest_of_size(
    model: SchmidtModel, rank: int, size: int, conditions: Conditions, evidence: float
) -> BasesDesign | None:
    """Choose among the filters that keep `size` modes, and then the number of bases.

    Return None if none of them gains any evidence.
    """
    most = most_bases(size)
    if conditions.count:
        counts = [min(conditions.count, most)]
    else:
        counts = sorted({min(count, most) for count in _BASIS_COUNTS})
    first_counts = [count for count in counts if count in (*_FIRST_BASIS_COUNTS, counts[-1])]
    choices = list(_filters(model, rank, size))
    designs: list[BasesDesign] = []
    for count in first_counts:
        is_slow = count * size**2 > _MANY_WINDOWS  # to work out, so it is a last resort
        if is_slow and any(design.growth_hz for design in designs):
            continue
        designs += [BasesDesign(model, rank, filters, count, conditions) for filters in choices]
    best = min(designs, key=lambda design: design.lab_s(evidence), default=None)
    if best is None or not best.growth_hz:
        return None
    return _best_count(best, counts, evidence)


def _best_count(best: BasesDesign, counts: list[int], evidence: float) -> BasesDesign:
    """Try more bases for as long as that saves time, and then fewer.

    `counts` are the numbers of bases to choose from, in rising order.
    """
    more = [count for count in counts if count > best.count]
    fewer = [count for count in counts if count < best.count]
    for others in (more, fewer[::-1]):
        for count in others:
            design = replace(best, count=count)
            share = _WORTH_MANY if count > best.count and design.windows > _MANY_WINDOWS else 1
            if design.lab_s(evidence) >= share * best.lab_s(evidence):
                break
            best = design
    return best


def _sizes(dimension: int, rank: int, conditions: Conditions) -> list[int]:
    """Return the numbers of modes that the filters might keep.

    A charge for crosstalk rests on the whole trace, and so needs all modes. Sizes that lack the
    requested number of unbiased bases are dropped, unless that would leave none.
    """
    if conditions.budget.crosstalk:
        return [dimension]
    sizes = sorted({min(rank + spare, dimension) for spare in _SPARE_MODES})
    return [size for size in sizes if most_bases(size) >= conditions.count] or sizes


def _filters(model: SchmidtModel, rank: int, size: int) -> Iterator[Filters]:
    """Yield filters from sharp to mild, if any can show more than this rank.

    Sharp filters give the best fidelity, and mild ones pass more light. The rank allows a fidelity
    of `rank / size`. The sharpest filters only measure the lead on that, and are not yielded.
    """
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
        if math.isclose(filters.through, through, rel_tol=_SAME_LIGHT):  # the amplitudes are even
            return
