"""How long a design should take, and how long its next sweep should be.

These numbers bear on lab time, never on validity. They were chosen on the benchmarks.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpg_plugin.planning.method import Design
from qpg_plugin.planning.standing import Standing

_EVIDENCE_NOISE = 1.3  # the standard deviation of a sweep's evidence, over the root of its mean
# A sweep aims this many standard deviations past its goal: none if a further sweep would cost as
# much in switching as the whole test does in counting, and more for each factor e beyond that.
_SIGMAS_PER_E_FOLD, _FEWEST_SIGMAS, _MOST_SIGMAS = 0.45, -1.3, 1.5
_MANY_WINDOWS, _SIGMAS_IF_MANY = 2000, 0.7  # so long a sweep keeps the computer busy as well
_FIRST_OF_LACKING = 0.65  # where a second sweep has to follow anyway
_MOST_SWEEPS = 7  # for the whole evidence; shorter ones would mostly switch
_SWEEPS_TO_DOUBLE = 12  # the time spent, so that an unlucky run ends in few sweeps
_DRIFTING_SWEEPS_TO_DOUBLE = 30  # the same under drift, which favors short sweeps
_COUNTING_OF_OVERHEAD = 0.1  # at least, since it then costs next to nothing
_USUAL_SWEEPS = 2


@dataclass(frozen=True, eq=False)
class Prospect:
    """A design, as far as the run's earlier sweeps bear it out."""

    design: Design
    standing: Standing

    @property
    def rank(self) -> int:
        """The Schmidt number that it is to rule out."""
        return self.design.rank

    @cached_property
    def trust(self) -> float:
        """The share of the forecast margin that is counted on."""
        return self.standing.trust(self.rank)

    @property
    def doubt_share(self) -> float:
        """The share of the margin that more learning could win back."""
        return 1 - self.trust * (1 - self.design.doubt_share)

    @cached_property
    def counting_s(self) -> float:
        """The counting time that the missing evidence should take."""
        unhindered_s = self._unhindered_s(self.standing.lacking(self.rank))
        sweep_s = min(self._steadiest_s, unhindered_s / _USUAL_SWEEPS)
        return unhindered_s / self._kept(sweep_s) if self.trust else math.inf

    @property
    def passes(self) -> float:
        """How many passes over the settings that should take."""
        return max(_USUAL_SWEEPS, self.counting_s / self._steadiest_s)

    @property
    def lab_s(self) -> float:
        """The same with the switching."""
        return self.counting_s + self.passes * self.design.overhead_s

    def sweep(self, *, spent_s: float, is_followed: bool) -> tuple[float, int]:
        """Return the next sweep's length, and how many passes over the settings it makes.

        A run can stop only at the end of a sweep. The dearer a further one would be, the surer this
        one has to be to finish. `is_followed` says that a further one is needed in any case. Drift
        and unequal outputs average out over many windows, so they call for several passes.
        """
        design, lacking = self.design, self.standing.lacking(self.rank)
        whole_s = self._unhindered_s(self.standing.needed)
        sigmas = _SIGMAS_PER_E_FOLD * math.log(design.overhead_s / whole_s)
        sigmas = float(np.clip(sigmas, _FEWEST_SIGMAS, _MOST_SIGMAS))
        if design.windows > _MANY_WINDOWS:
            sigmas = max(sigmas, _SIGMAS_IF_MANY)
        half = sigmas * _EVIDENCE_NOISE / 2
        aim = (half + math.sqrt(half**2 + lacking)) ** 2  # the mean that is `sigmas` past `lacking`
        if is_followed:
            aim = min(aim, _FIRST_OF_LACKING * lacking)
        wanted_s = self.counting_s * aim / lacking
        passes = int(np.clip(round(wanted_s / self._steadiest_s), 1, design.most_passes))
        length_s = max(
            wanted_s,
            whole_s / _MOST_SWEEPS,
            spent_s / _SWEEPS_TO_DOUBLE,
            _COUNTING_OF_OVERHEAD * design.overhead_s,
        )
        longest_s = max((passes + 0.5) * self._steadiest_s, spent_s / _DRIFTING_SWEEPS_TO_DOUBLE)
        return min(length_s, longest_s), passes

    def boldness(self, length_s: float) -> float:
        """Return the factor on the design's bets that gains most in a pass of this length."""
        return self.trust * self._kept(length_s)

    def _unhindered_s(self, evidence: float) -> float:
        """Evidence grows as the square of the margin."""
        growth_hz = self.design.growth_hz * self.trust**2
        return evidence / growth_hz if growth_hz > 0 else math.inf

    @cached_property
    def _halving_s(self) -> float:
        """The length of a pass that loses half of its evidence to the allowance for drift."""
        penalty = self.design.penalty(self.standing.safeguards.scatter)
        return self.design.growth_hz / penalty if penalty > 0 else math.inf

    def _kept(self, length_s: float) -> float:
        return 1 / (1 + length_s / self._halving_s)

    @property
    def _steadiest_s(self) -> float:
        """The length at which that loss and the overhead together cost least, within reason."""
        return max(math.sqrt(self.design.overhead_s * self._halving_s), self._halving_s / 4)
