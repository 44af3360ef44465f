"""Decide the next sweep of a tailored run, from its finished sweeps alone."""

import math

import numpy as np

from qpg_plugin.physics.pacing import is_overdue
from qpg_plugin.planning.standing import NO_FIT, TOO_DIM, Standing, affordable, in_ticks
from qpg_plugin.planning.strategy import Outlook
from qpg_plugin.planning.tailored import surveys, tuning
from qpg_plugin.planning.tailored.budget import LEAP_SHARE, TimeBudget
from qpg_plugin.planning.tailored.design import Conditions, RatedPlan, joined, stretched
from qpg_plugin.planning.tailored.learning import SettingTotals, idealized, learn, mean_visibility
from qpg_plugin.planning.tailored.source_model import SourceModel
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.plans import TailoredPlan
from qpg_plugin.records.runs import Header, Run
from qpg_plugin.safeguards.combined import Safeguards


class TailoredStrategy:
    """Finds the brightness, learns the state unless it is known, and bets until the goal is met."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._expected = SourceModel.from_dict(header.expected) if header.expected else None
        self._design: RatedPlan | None = None
        self._model: SourceModel | None = None
        self._designed_at = 0.0
        self.standing = Standing(header, tuning.FEWEST_TESTS)
        self.outlook = Outlook(header.time_s, 0)
        self.more_seconds: float | None = None
        self.outcome = ""

    @property
    def bound(self) -> int:
        """That of the finished sweeps."""
        return self.standing.bound

    def next_plan(self, run: Run) -> TailoredPlan | None:
        """The next sweep, or None when the run is over."""
        self._header = run.header.model_copy(update={"time_s": run.time_s, "goal": run.goal})
        header, counts, seen, spent = self._header, run.counts(), SettingTotals(run), run.seconds
        standing, misfit = self.standing, self.standing.misfit
        standing.update(run, counts)
        safeguards = standing.safeguards
        if standing.misfit.mistake:
            self.outcome = NO_FIT
        if standing.misfit.mistake or standing.is_done:
            return None
        if standing.misfit.size > tuning.REDESIGN_AT * misfit.size:
            self._design = None
        if self._expected and seen.contradict(self._expected):
            self._expected = self._design = None
        if pilot := self._pilot(run, seen, counts):
            if plan := self._timed(*pilot, spent):
                return plan
            self.outcome = TOO_DIM
            return None

        def time_budget_for(model: SourceModel) -> TimeBudget:
            brightness = seen.brightness(model)
            return TimeBudget(
                self._conditions(safeguards, brightness),
                brightness,
                standing.lacking,
                header.time_s - spent,
                header.instrument.switch_s,
                header.mode_pairs,
            )

        lowest = min(self.standing.bound, header.goal - 1)
        if self._expected:
            time_budget = time_budget_for(self._expected)
            self._redesign(time_budget, self._expected, lowest, spent)
        if self._expected is None or self._design is None:
            self._expected = None
            model, hopeful = learn(seen)
            time_budget = time_budget_for(model)
            has_fringes = len(seen.fringes(model.pairing).clicks) > 0
            if has_fringes:
                self._redesign(time_budget, model, lowest, spent)
            if self._design is None:
                plan = None
                if not has_fringes or time_budget.highest(hopeful, lowest, lowest + 1):
                    plan = self._survey(seen, model, time_budget, spent)
                return self._explained(plan, time_budget, model)
        assert self._design is not None and self._model is not None
        scatter = (
            safeguards.scatter.brightness + safeguards.scatter.port
        ) * safeguards.scatter.detected
        plan = self._test(self._design, self._model, time_budget, spent, scatter)
        return self._explained(plan, time_budget, self._model)

    def _pilot(
        self, run: Run, seen: SettingTotals, counts: Counts
    ) -> tuple[TailoredPlan, float] | None:
        """Populations for longer and longer, until they show the brightness and the pairing."""
        header, d = self._header, self._header.dimension
        if self._expected:
            plan, wanted = (
                surveys.matched_populations(self._expected.pairing.tolist()),
                tuning.PILOT_CLICKS,
            )
        else:
            usual_only = (
                seen.clicks.sum() < tuning.PILOT_CLICKS_PER_MODE * d
                or _usual_pairing_fits(seen, counts)
            )
            plan, wanted = (
                surveys.population_scan(d, usual_only=usual_only),
                tuning.PILOT_CLICKS_PER_MODE * d,
            )
        clicks = seen.clicks.sum()
        if clicks >= wanted and all(seen.seconds[s.m, s.p] for s in plan.settings):
            return None
        size = len(plan.settings)
        first = max(
            tuning.FIRST_WINDOW_S * size,
            header.instrument.switch_s * size * tuning.FIRST_PILOT_OF_SWITCHING,
        )
        first = min(first, header.time_s * tuning.FIRST_PILOT_OF_TIME)
        if not run.windows:
            return plan, first
        growth = np.clip(tuning.PILOT_AIM * wanted / (clicks + 0.5) - 1, 1, tuning.PILOT_GROWTH)
        return plan, min(max(run.seconds * growth, first), header.time_s * tuning.SURVEY_OF_TIME)

    def _conditions(self, safeguards: Safeguards, brightness: float) -> Conditions:
        counts = safeguards.counts
        if not safeguards.conversion:
            return Conditions(tolerances=safeguards.tolerances)
        inside = brightness * counts.readout.response[0, 0] / max(_pair_rate(counts), 1e-300)
        if inside > 1 - 2 / math.sqrt(counts.clicks[:, 0].sum() + 1):
            inside = 1.0
        stale = max(safeguards.conversion.limit * counts.readout.response[0, 0] - 1, 0.0)
        return Conditions(counts.readout, safeguards.tolerances, inside, stale)

    def _redesign(
        self, time_budget: TimeBudget, model: SourceModel, lowest: int, spent: float
    ) -> None:
        """Keep the design while it is fresh, still needed, and can finish in the time left."""
        design = self._design
        fresh = self._expected is not None or spent < tuning.REDESIGN_AT * self._designed_at
        share = tuning.PATIENCE * (LEAP_SHARE if design and design.rank > lowest else 1)
        in_time = design and time_budget.counting_s(design) <= share * time_budget.seconds_left
        if design and ((fresh and in_time) or is_overdue()) and design.rank >= lowest:
            return
        self._design = time_budget.highest(model, lowest, self._header.goal)
        self._model, self._designed_at = model, spent

    def _survey(
        self, seen: SettingTotals, model: SourceModel, time_budget: TimeBudget, spent: float
    ) -> TailoredPlan | None:
        d, header = model.dimension, self._header
        scan = surveys.population_scan(d, usual_only=not seen.seconds.all())
        plan = surveys.full_survey(model, scan)
        for_phases = tuning.SURVEY_PAIRS * d * (d - 1) / time_budget.brightness
        switching = len(plan.settings) * time_budget.switch_s
        length = max(
            for_phases,
            spent,
            min(switching * tuning.SURVEY_OF_SWITCHING, header.time_s * tuning.SLOW_SURVEY_OF_TIME),
        )
        return self._timed(plan, min(length, header.time_s * tuning.SURVEY_OF_TIME), spent)

    def _test(
        self,
        design: RatedPlan,
        model: SourceModel,
        time_budget: TimeBudget,
        spent: float,
        scatter: float,
    ) -> TailoredPlan | None:
        needed, budget = time_budget.counting_s(design), self._header.time_s
        whole = -math.log(1 - self._header.confidence) / (design.growth * time_budget.brightness)
        length = max(
            tuning.SWEEP_OF_NEEDED * needed,
            whole / tuning.MOST_SWEEPS,
            spent / tuning.SWEEPS_TO_DOUBLE,
        )
        if self._expected is None:
            length = min(length, tuning.LEARNING_STEP * spent)
        length = max(
            length,
            min(
                len(design.plan.settings) * time_budget.switch_s,
                tuning.SLOW_SWEEP_OF_NEEDED * needed,
            ),
        )
        if scatter:  # the charge for scatter grows with the square of a sweep's length
            steady = design.growth / (2 * scatter * design.sensitivity * time_budget.brightness)
            length = min(length, max(steady, spent / tuning.DRIFTING_SWEEPS_TO_DOUBLE))
        left_s = min(budget - spent, max(needed, length))
        self.outlook = Outlook(left_s, len(design.plan.settings), "testing")

        plan, share = design.plan, self._learning_share(model)
        if share:
            probes = surveys.phase_probes(model, design.mode_pairs, share)
            plan = joined(stretched(plan, 1 - share), probes)
        return self._timed(plan, min(length, budget * tuning.SWEEP_OF_TIME), spent)

    def _learning_share(self, model: SourceModel) -> float:
        """More time goes to the phases the more of the margin their blur uses up."""
        blur = float(model.blur @ model.populations.diagonal())
        reach = idealized(model, min(mean_visibility(model) / (1 - min(blur, 0.9)), 1)).reach()
        rank = max(min(self._header.goal, math.ceil(reach)) - 1, 1)
        share = min(tuning.PROBES_PER_BLUR * blur / max(1 - rank / reach, 1e-3), tuning.MOST_PROBES)
        return share if share > tuning.FEWEST_PROBES else 0.0

    def _timed(self, plan: TailoredPlan, length: float, spent: float) -> TailoredPlan | None:
        """Stretch a one-second plan within the time left, in whole ticks of the counter."""
        allowed = affordable(self._header, len(plan.settings), length, spent)
        return in_ticks(stretched(plan, allowed), self._header) if allowed else None

    def _explained(
        self, plan: TailoredPlan | None, time_budget: TimeBudget, model: SourceModel
    ) -> TailoredPlan | None:
        """Pass the plan on. If there is none, say what kept the run from its goal."""
        if plan is None and self.standing.bound < self._header.goal:
            self.outcome = (
                f"The goal of {self._header.goal} was not reached. "
                f"The limit was {time_budget.obstacle(model, self.bound)}."
                f"{_hint_at_bases(model)}"
            )
        return plan


def _hint_at_bases(model: SourceModel) -> str:
    matched = model.populations.diagonal()
    if matched.sum() > tuning.WELL_MATCHED and matched.min() > tuning.WEAK * matched.max():
        return ""
    return (
        " If the source's modes are mixtures of the gates' modes, or some are weak, "
        "--witness bases can do better."
    )


def _usual_pairing_fits(seen: SettingTotals, counts: Counts) -> bool:
    """Whether equal or mirrored mode numbers hold the light, so that the rest need no scan."""
    if counts.readout.transmitted:
        light = (seen.clicks / np.maximum(seen.seconds, 1e-300)).sum()
        return bool(light * counts.readout.response[0, 0] > tuning.USUAL_SHARE * _pair_rate(counts))
    dim, bright = sorted((seen.clicks.diagonal(), seen.clicks[:, ::-1].diagonal()), key=np.sum)
    return bool(
        bright.sum() > tuning.USUAL_CONTRAST * dim.sum()
        and np.mean(bright > 0) > tuning.USUAL_SHARE_LIT
    )


def _pair_rate(counts: Counts) -> float:
    """The trace per second, from all four ports."""
    return float(counts.clicks.sum(axis=0) @ counts.readout.response[1] / counts.seconds.sum())
