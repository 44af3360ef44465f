"""Choose the rank to attack and the mode pairs to use, and say what stands in the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qpg_plugin.physics.pacing import is_overdue
from qpg_plugin.planning.tailored.design import Conditions, RatedPlan, tailor
from qpg_plugin.planning.tailored.learning import idealized, mean_visibility
from qpg_plugin.planning.tailored.source_model import SourceModel
from qpg_plugin.records.tolerances import Tolerances

_SWEEPS_AHEAD = 3
LEAP_SHARE = 0.25  # of the time left, for a design that skips ranks which are not yet ruled out


@dataclass(frozen=True)
class TimeBudget:
    """The cost of ruling out ranks. `lacking(rank)` is the log evidence still to be gathered."""

    conditions: Conditions
    brightness: float
    lacking: Callable[[int], float]
    seconds_left: float
    switch_s: float
    mode_pairs: str

    def counting_s(self, design: RatedPlan) -> float:
        """The counting time that the design is expected to need."""
        return self.lacking(design.rank) / (design.growth * self.brightness)

    def lab_s(self, design: RatedPlan) -> float:
        """The same, with the time spent on switching."""
        return self.counting_s(design) + _SWEEPS_AHEAD * len(design.plan.settings) * self.switch_s

    def cheapest(self, model: SourceModel, rank: int) -> RatedPlan | None:
        """The design that rules out `rank` in the least lab time, if one does in the time left."""
        d, best = model.dimension, None
        choices = [self.mode_pairs]
        if self.mode_pairs == "auto":
            choices = ["star", "all"] if self.switch_s else ["all"]
            choices = ["star"] if is_overdue() else choices  # by far the smaller program
        for mode_pairs in choices:
            # A design on all pairs may leave some out, but one that leaves out most gains little.
            if best and (is_overdue() or self.lab_s(best) < _SWEEPS_AHEAD * d * d * self.switch_s):
                break
            design = tailor(model, rank, mode_pairs, self.conditions)
            in_time = design and self.counting_s(design) <= self.seconds_left
            if design and in_time and (best is None or self.lab_s(design) < self.lab_s(best)):
                best = design
        return best

    def highest(self, model: SourceModel, lowest: int, goal: int) -> RatedPlan | None:
        """The design for the highest rank in `lowest..goal - 1` that is within reach.

        A failed leap would leave little evidence against any rank, so only the next step may
        take all the time that is left.
        """
        careful = replace(self, seconds_left=LEAP_SHARE * self.seconds_left)
        next_step = lowest
        high, best, step = min(goal, math.ceil(model.reach())) - 1, None, 0
        while lowest <= high:  # steps down from the top, faster and faster, then bisects
            if is_overdue():  # settle for the best so far, or for the next step
                return best or self.cheapest(model, next_step)
            rank = (lowest + high + 1) // 2 if best else max(lowest, high - step)
            if design := (self if rank == next_step else careful).cheapest(model, rank):
                best, lowest = design, rank + 1
            else:
                high, step = rank - 1, 2 * step + (high < math.ceil(model.reach()) - 1)
        return best

    def obstacle(self, model: SourceModel, rank: int) -> str:
        """What keeps the run from ruling out `rank`."""
        flaw, unhurried = _main_flaw(model, rank), replace(self, seconds_left=np.inf)
        if is_overdue():
            return f"{flaw}, as far as could be computed in time"
        if model.reach() > rank:
            if design := unhurried.cheapest(model, rank):
                return (
                    f"the time, given {flaw}. If the present estimates hold, about "
                    f"{self.counting_s(design):.3g} s more could certify {rank + 1}"
                )
            if self.mode_pairs == "star" and replace(unhurried, mode_pairs="all").cheapest(
                model, rank
            ):
                return f"{flaw}; --mode-pairs all could go further"
            exact = replace(self.conditions, tolerances=Tolerances())
            if _stand_out(model) > rank and replace(self, conditions=exact).cheapest(model, rank):
                return f"the tolerances, given {flaw}"
        return flaw


def _stand_out(model: SourceModel) -> int:
    """How many matched pairs of modes are clearly brighter than the noise."""
    matched = model.populations.diagonal()
    return int((matched > 3 * (1 - matched.sum()) / model.dimension**2 + 1e-4).sum())


def _main_flaw(model: SourceModel, rank: int) -> str:
    matched, visibility = model.populations.diagonal(), min(mean_visibility(model), 1.0)
    crossed = 1 - matched.sum()
    if _stand_out(model) <= rank:
        return f"that no more than {rank} of the modes stand out from the noise"
    clean = replace(model, populations=np.diag(matched) + 1e-9)
    if idealized(model, 1.0).reach() > idealized(clean, visibility).reach():
        return f"a fringe visibility of {visibility:.1%}"
    return f"that {crossed:.1%} of the coincidences fall between unmatched modes"
