"""What a tailored run knows of its source, and the designs that follow from that."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qpg_plugin.physics.pacing import is_overdue
from qpg_plugin.planning.method import TUNE, Design
from qpg_plugin.planning.tailored import surveys
from qpg_plugin.planning.tailored.design import Conditions, RatedPlan, joined, tailor
from qpg_plugin.planning.tailored.learning import SettingTotals, idealized, mean_visibility
from qpg_plugin.planning.tailored.source_model import SourceModel
from qpg_plugin.records.plans import Plan
from qpg_plugin.records.tolerances import Tolerances
from qpg_plugin.screening.scatter import Scatter

_SWEEPS_AHEAD = 3
_SETTING_S = 1e-5  # of computing, for each setting of a sweep
_SURVEY_PAIRS = 70  # for each ordered pair of modes: about 25 counts on each fringe
_LEARNING_STEP = 0.6  # of the time spent
_DOUBT_CLICKS = 30  # about so many, for each mode, leave the amplitudes a doubt worth the margin
_PROBES_PER_BLUR = 4  # time on the phases, for each share of the margin that their doubt uses up
_FEWEST_PROBES, _MOST_PROBES = 0.15, 0.6  # of a sweep; fewer are not worth their settings
# A run that falls short points to unbiased bases, unless its modes are matched and strong.
_WELL_MATCHED = 0.97  # of the coincidences
_WEAK = 0.3  # of the strongest pair's population


@dataclass(frozen=True, eq=False)
class Designer:
    """Solves each program once. `hopeful` is the best that a learned source may yet be."""

    model: SourceModel
    hopeful: SourceModel | None
    conditions: Conditions
    _solved: dict[tuple[Any, ...], RatedPlan | None] = field(default_factory=dict, init=False)

    def solve(self, model: SourceModel, rank: int, mode_pairs: str) -> RatedPlan | None:
        """Return the fastest test of a rank on one of the two models, if there is any."""
        key = model, rank, mode_pairs
        if key not in self._solved:
            is_possible = rank < model.reach()
            self._solved[key] = tailor(*key, self.conditions) if is_possible else None
        return self._solved[key]


@dataclass(frozen=True, eq=False)
class TailoredDesign:
    """A solved witness. The share `probing` of each sweep goes on learning the phases."""

    rated: RatedPlan
    model: SourceModel
    brightness: float
    switch_s: float
    probing: float
    doubt_share: float
    most_passes: int = 1

    @property
    def rank(self) -> int:
        """The Schmidt number that it is to rule out."""
        return self.rated.rank

    @property
    def margin(self) -> float:
        """How far the witness should beat its threshold."""
        return self.rated.margin

    @property
    def growth_hz(self) -> float:
        """The log evidence that each second of counting should give."""
        return self.rated.growth * self.brightness * (1 - self.probing)

    @property
    def windows(self) -> int:
        """How many one sweep has."""
        return len(self._plan.settings)

    @property
    def overhead_s(self) -> float:
        """The switching and computing that one sweep costs."""
        return self.windows * (self.switch_s + _SETTING_S)

    def penalty(self, scatter: Scatter) -> float:
        """Return the log evidence that this scatter takes from a sweep of one second."""
        stakes = self.rated.sensitivity * (self.brightness * (1 - self.probing)) ** 2
        return (scatter.brightness + scatter.port) * stakes / 2

    def plan(self, generator: np.random.Generator, passes: int = 1) -> Plan:
        """Return a sweep of one second."""
        return self._plan

    @cached_property
    def _plan(self) -> Plan:
        if not self.probing:
            return self.rated.plan
        probes = surveys.phase_probes(self.model, self.rated.mode_pairs, self.probing)
        return joined(self.rated.plan.stretched(1 - self.probing), probes)


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The designs for a model, with what has been `seen` and the present `brightness`."""

    designer: Designer
    seen: SettingTotals
    brightness: float
    needed: float
    spent_s: float
    switch_s: float
    mode_pairs: str
    is_tested: bool

    learning_s = math.inf  # its tests probe the phases too, so waiting gains nothing

    @property
    def notes(self) -> dict[str, Any]:
        """None are needed, since the model follows from the counts in a moment."""
        return {}

    @property
    def survey_s(self) -> float:
        """The shortest counting time after which there is something new to be learned."""
        d = self.seen.dimension
        for_phases_s = _SURVEY_PAIRS * d * (d - 1) / self.brightness
        return max(for_phases_s, _LEARNING_STEP * self.spent_s)

    def design(self, rank: int, *, doubt: float = 1.0, exact: bool = False) -> Design | None:
        """Return the design that rules out a rank in the least lab time. Each one is exact."""
        if not self._has_phases:
            return None
        model = self.designer.model
        choices = [self.mode_pairs]
        if self.mode_pairs == "auto":
            choices = ["star", "all"] if self.switch_s else ["all"]
            if is_overdue():
                choices = ["star"]  # by far the smaller program
        # A design on all pairs may leave some out, but one that leaves out most gains little.
        best, least_on_all_s = None, _SWEEPS_AHEAD * model.dimension**2 * self.switch_s
        for mode_pairs in choices:
            if best and (is_overdue() or self._lab_s(best) < least_on_all_s):
                break
            rated = self.designer.solve(model, rank, mode_pairs)
            if rated and (best is None or self._lab_s(rated) < self._lab_s(best)):
                best = rated
        return self._with_probes(best) if best else None

    def may_rule_out(self, rank: int, within_s: float) -> bool:
        """Return whether the source may yet turn out good enough, with more learning."""
        hopeful = self.designer.hopeful
        if hopeful is None:  # an expectation stands unless it offers nothing to test
            return not self.is_tested and self.design(1) is None
        if not self._has_phases:
            return True
        mode_pairs = "star" if self.mode_pairs == "star" or is_overdue() else "all"
        rated = self.designer.solve(hopeful, rank, mode_pairs)
        return rated is not None and rated.growth * self.brightness * within_s > self.needed

    def pilot_for(self, design: Design, generator: np.random.Generator) -> None:
        """A tailored design needs no further pilot."""

    def survey(self, length_s: float, generator: np.random.Generator) -> Plan:
        """Return populations, and the coherences of the reference mode."""
        scan = surveys.population_scan(self.seen.dimension, usual_only=not self.seen.seconds.all())
        return surveys.full_survey(self.designer.model, scan)

    def obstacle(self, rank: int) -> str:
        """Name what keeps any amount of counting from ruling out this rank, and what would help."""
        designer, model = self.designer, self.designer.model
        flaw, remedy = _main_flaw(model, rank), "It would take a cleaner source or gates."
        exact = replace(designer.conditions, tolerances=Tolerances())
        if is_overdue():
            flaw += ", as far as could be computed in time"
        elif self.mode_pairs == "star" and designer.solve(model, rank, "all"):
            remedy = "--mode-pairs all could go further."
        elif min(_stand_out(model), model.reach()) > rank and tailor(model, rank, "all", exact):
            flaw = f"the tolerances, given {flaw}"
        return f"The limit is {flaw}. {remedy}"

    @property
    def advice(self) -> str:
        """Point to tuning, and also to unbiased bases unless the modes are matched and strong."""
        matched = self.designer.model.populations.diagonal()
        if matched.sum() > _WELL_MATCHED and matched.min() > _WEAK * matched.max():
            return TUNE
        return (
            "If the source's modes are mixtures of the gates' modes, or some are weak, "
            f"--witness bases can do better. {TUNE}"
        )

    @cached_property
    def _has_phases(self) -> bool:
        fringes = self.seen.fringes(self.designer.model.pairing)
        return self.designer.hopeful is None or len(fringes.clicks) > 0

    def _lab_s(self, rated: RatedPlan) -> float:
        switching_s = _SWEEPS_AHEAD * len(rated.plan.settings) * self.switch_s
        return self.needed / (rated.growth * self.brightness) + switching_s

    def _with_probes(self, rated: RatedPlan) -> TailoredDesign:
        """More time goes to the phases the more of the margin their blur uses up."""
        model = self.designer.model
        blur = float(model.blur @ model.populations.diagonal())
        reach = idealized(model, min(mean_visibility(model) / (1 - min(blur, 0.9)), 1)).reach()
        lost = blur / max(1 - rated.rank / reach, 1e-3)
        probing = min(_PROBES_PER_BLUR * lost, _MOST_PROBES)
        if self.designer.hopeful:
            lost += _DOUBT_CLICKS * model.dimension / (self.seen.clicks.sum() + 1)
        return TailoredDesign(
            rated,
            model,
            self.brightness,
            self.switch_s,
            probing=probing if probing > _FEWEST_PROBES else 0.0,
            doubt_share=min(lost, 0.4),
        )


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
