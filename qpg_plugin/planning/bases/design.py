"""Choose the modes, the filter, the number of bases and the times that rule out a rank fastest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpg_plugin.certify.bases import TiltedBases
from qpg_plugin.certify.evalue import ErrorBudget
from qpg_plugin.estimation.schmidt import SchmidtModel
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.bases import most_bases
from qpg_plugin.physics.pacing import checkpoint
from qpg_plugin.planning.bases import tuning
from qpg_plugin.planning.outputs import Layout, windows_for
from qpg_plugin.records.plans import BasesWitness, Plan
from qpg_plugin.records.tolerances import LARGEST_EFFICIENCY

_LARGEST_BET = 0.95
_BETS = _LARGEST_BET * 1.3 ** np.arange(-32, 14)  # the largest in size, within one window
_COUNTS = (2, 3, 4, 6, 8, 12, 18, 32, 65)
_ROUNDS = 20
_LEAST_TIME = 0.02  # of a sweep's mean window, so that every row is really counted


@dataclass(frozen=True, eq=False)
class Conditions:
    """What a design has to fit. `count` is the number of bases, or 0 for the best."""

    budget: ErrorBudget
    mode_tolerance: float
    outputs: tuple[int, int] = (1, 1)
    count: int = 0
    brightness: float = 1.0
    switch_s: float = 0.0

    @cached_property
    def rough(self) -> ErrorBudget:
        """With an error of the efficiency in place of the search for tilted kets."""
        more = tuning.EFFICIENCY_PER_TILT * math.sqrt(self.mode_tolerance)
        efficiency = min(self.budget.efficiency + more, LARGEST_EFFICIENCY)
        return replace(self.budget, efficiency=efficiency, padding=None)


@dataclass(frozen=True, eq=False)
class Design:
    """`growth` is the log evidence against `rank` that each photon pair is expected to give."""

    model: SchmidtModel
    rank: int
    gains: Array
    count: int
    conditions: Conditions
    is_rough: bool = True

    @cached_property
    def bases(self) -> TiltedBases:
        """The kets, in the Schmidt modes."""
        return TiltedBases(self.gains, self.gains, self.count)

    @cached_property
    def growth(self) -> float:
        """For a typical way to put the kets on the outputs."""
        if np.vdot(*self._rows) >= 0:
            return 0.0
        return self._timed(self._layout(np.random.default_rng(0)))[0]

    @property
    def windows(self) -> int:
        """In one sweep."""
        return windows_for(self.count, len(self.gains), self.conditions.outputs)

    @property
    def overhead_s(self) -> float:
        """The switching and computing that one sweep costs."""
        size, conditions = len(self.gains), self.conditions
        windows, d = self.windows, self.model.dimension
        computing = d * (tuning.WINDOW_S * windows + tuning.ROW_S * self.count * size**2)
        return windows * conditions.switch_s + computing

    def counting_s(self, evidence: float) -> float:
        """The counting time that so much log evidence should take."""
        rate = self.growth * self.conditions.brightness
        return evidence / rate if rate > 0 else math.inf

    def lab_s(self, evidence: float) -> float:
        """The same, with the overhead."""
        return self.counting_s(evidence) + tuning.FEWEST_TESTS * self.overhead_s

    def plan(
        self, length_s: float, generator: np.random.Generator, *, turned: bool = False
    ) -> Plan:
        """One sweep. If `turned`, the modes get random phases, which changes all bases but one."""
        size, layout = len(self.gains), self._layout(generator)
        phases = np.exp(2j * np.pi * generator.random(size) * turned)
        modes = self.model.modes_a[:, :size] * phases, self.model.modes_b[:, :size] / phases
        a, b = (own @ basis.T for own, basis in zip(self.bases.coordinates, modes, strict=True))
        _, shares, scale = self._timed(layout)
        filters = (basis * self.gains for basis in modes)
        witness = BasesWitness(
            self.rank,
            self.count,
            next(filters),
            next(filters),
            scale * length_s,
            self.model.spectrum,
        )
        return Plan(layout.settings(a, b), shares * length_s, witness)

    def sensitivity(self) -> float:
        """The sum over windows of the squared `bet * counts`, for one pair in all."""
        layout, (weights, chances) = self._layout(np.random.default_rng(0)), self._rows
        return float(((self._timed(layout)[2] * layout.cells(weights * chances)) ** 2).sum())

    @cached_property
    def _rows(self) -> tuple[Array, Array]:
        """The weights as the test will use them, and the probabilities, as `[basis, i, j]`."""
        (a, b), size = self.bases.coordinates, len(self.gains)
        budget = self.conditions.rough if self.is_rough else self.conditions.budget
        weights = budget.bets(self.bases.against(self.rank), np.ones(self.count * size**2))
        chances = abs(a.conj() * self.model.amplitudes[:size] @ b.conj().mT) ** 2
        chances += abs(a) ** 2 @ self.model.noise[:size, :size] @ abs(b.mT) ** 2
        return weights.reshape(chances.shape), chances

    def _layout(self, generator: np.random.Generator) -> Layout:
        return Layout.draw(self.count, len(self.gains), self.conditions.outputs, generator)

    def _timed(self, layout: Layout) -> tuple[float, Array, float]:
        """The growth, each window's share of the time, and the weights' scale for one second.

        With `u = scale / time`, a window gains `time * g(u)`, where `g = sum p log(1 - u w)`. For
        a trial growth G, each window's best u maximizes `(g - G) / u`; then G is updated.
        """
        weights, chances = (layout.cells(values) for values in self._rows)
        u = _BETS / abs(weights).max(axis=1, keepdims=True)
        gains = np.empty_like(u)
        for place, own in enumerate(u.T):
            bets = own[:, None] * weights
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
        return growth, times / times.sum(), float(1 / times.sum())


def quickest(
    model: SchmidtModel, rank: int, conditions: Conditions, evidence: float
) -> Design | None:
    """The design that gathers so much `evidence` against `rank` in the least lab time, if any."""

    checkpoint()
    sizes = _sizes(model.dimension, rank, conditions)
    for count in [conditions.count] if conditions.count else (3, 8, model.dimension + 1):
        designs = (
            Design(model, rank, gains, min(count, most_bases(size)), conditions)
            for size in sizes
            if count in (3, conditions.count) or most_bases(size) > 3
            for gains in _filters(model.amplitudes[:size])
        )
        best = min(designs, key=lambda design: design.lab_s(evidence), default=None)
        if best and best.growth:
            break
    else:
        return None
    most = most_bases(len(best.gains))
    counts = sorted(
        {min(count, most) for count in [conditions.count] * bool(conditions.count) or _COUNTS}
    )
    for others in (
        [n for n in counts if n > best.count],
        [n for n in counts if n < best.count][::-1],
    ):
        for count in others:
            design = replace(best, count=count)
            is_long = count > best.count and design.windows > tuning.MOST_WINDOWS
            if design.lab_s(evidence) >= best.lab_s(evidence) * (
                tuning.WORTH_MORE if is_long else 1
            ):
                break
            best = design
    return best


def _sizes(dimension: int, rank: int, conditions: Conditions) -> list[int]:
    """How many modes to try. The trace behind a charge for crosstalk needs all of them."""
    if conditions.budget.crosstalk:
        return [dimension]
    sizes = sorted({min(rank + more, dimension) for more in (1, 2, 3, 5, 8, 13, 21, dimension)})
    return [size for size in sizes if most_bases(size) >= conditions.count] or sizes


def _filters(amplitudes: Array) -> list[Array]:
    """The distinct gains, each of them at most 1."""
    logs = -np.log(np.maximum(amplitudes / amplitudes[0], 0.01)) / 2
    steps = {tuple(np.rint(tilt * logs / tuning.GAIN_STEP)) for tilt in tuning.TILTS}
    return [np.exp((np.array(own) - max(own)) * tuning.GAIN_STEP) for own in sorted(steps)]
