"""Decide the next sweep of a run in unbiased bases, from its finished sweeps alone."""

import math
from dataclasses import replace

import numpy as np

from qpg_plugin.certify.sequential import Sweep
from qpg_plugin.estimation.schmidt import SchmidtModel, fit_source
from qpg_plugin.physics.arrays import one_thread
from qpg_plugin.planning.bases import tuning
from qpg_plugin.planning.bases.design import Conditions, Design, quickest
from qpg_plugin.planning.bases.learning import Knowledge, pilot, survey
from qpg_plugin.planning.outputs import sweep_generator, windows_for
from qpg_plugin.planning.standing import NO_FIT, TOO_DIM, Standing, affordable, in_ticks
from qpg_plugin.planning.strategy import Outlook
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.limits import MAX_LEARNED_DIMENSION
from qpg_plugin.records.plans import Plan
from qpg_plugin.records.runs import Header, Run


class BasesStrategy:
    """Finds the brightness, learns the Schmidt modes unless they are given, and tests in them."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._expected = SchmidtModel.from_dict(header.expected) if header.expected else None
        self._known: Knowledge | None = None
        self._design: Design | None = None
        self._spent = 0.0
        self.standing = Standing(header, tuning.FEWEST_TESTS)
        self.outlook, self.outcome = Outlook(header.time_s, 0), ""
        self.more_seconds: float | None = None

    @property
    def bound(self) -> int:
        """That of the finished sweeps."""
        return self.standing.bound

    @one_thread()
    def next_plan(self, run: Run) -> Plan | None:
        """The next sweep, or None when the run is over."""
        self._header = run.header.model_copy(update={"time_s": run.time_s, "goal": run.goal})
        header, standing, counts = self._header, self.standing, run.counts()
        self._spent, self._generator = run.seconds, sweep_generator(header, len(run.sweeps))
        standing.update(run, counts)
        if standing.misfit.mistake or standing.is_done:
            self.outcome = NO_FIT if standing.misfit.mistake else ""
            return None
        if counts.clicks.sum() < tuning.PILOT_CLICKS:
            plan = self._pilot(counts)
            self.outcome = "" if plan else TOO_DIM
            return plan
        known = self._given(self._expected, counts) if self._expected else None
        if known:
            plan = self._test(self._design) if self._design else None
        elif len(counts.projectors) < tuning.SURVEY_BASES * header.dimension**2:
            return self._first_survey(counts)
        else:
            known = self._learned(counts)
            plan = self._learn_or_test(known)
        if plan is None and standing.bound < header.goal:
            self.outcome = (
                f"The goal of {header.goal} was not reached. The limit was {self._obstacle(known)}."
            )
        return plan

    @property
    def _recent(self) -> list[Sweep]:
        return self.standing.sweeps[-tuning.SWEEPS_CHECKED :]

    def _pilot(self, counts: Counts) -> Plan | None:
        header = self._header
        plan = pilot(self._expected, header.dimension, header.outputs, self._generator)
        each_s = max(tuning.FIRST_WINDOW_S, tuning.PILOT_OF_SWITCHING * header.instrument.switch_s)
        growth = np.clip(
            1.2 * tuning.PILOT_CLICKS / (counts.clicks.sum() + 1) - 1, 0.5, tuning.PILOT_GROWTH
        )
        length = max(each_s * len(plan.settings), growth * self._spent)
        return self._stretched(plan, min(length, tuning.PILOT_OF_TIME * header.time_s))

    def _given(self, expected: SchmidtModel, counts: Counts) -> Knowledge | None:
        """Design for the expected state, or give that up if learning promises more."""
        header, old = self._header, self._design
        known = Knowledge.given(expected, counts).checked(self._recent)
        conditions, lowest = self._conditions(known), min(self.standing.bound, header.goal - 1)
        model = known.cautious()
        noise = model.noise.sum()
        if (
            old
            and old.rank >= lowest
            and noise <= tuning.REDESIGN_AT * old.model.noise.sum()
            and conditions.budget.efficiency
            <= tuning.REDESIGN_AT * old.conditions.budget.efficiency
            and self._is_in_time(kept := replace(old, conditions=conditions), patience=1.5)
        ):
            self._design = kept
            return known
        self._design = design = self._exact(self._highest(model, conditions))
        d = header.dimension
        is_confirmed = old and len(old.gains) == d
        if d > MAX_LEARNED_DIMENSION or ((design or is_confirmed) and not known.surprise):
            return known
        pairs = tuning.LEARNING_PAIRS * d**2 * windows_for(1, d, header.outputs)
        is_learnable = pairs / known.brightness < header.time_s - self._spent
        if design and design.rank == header.goal - 1:
            is_learnable &= pairs / known.brightness < self._counting_s(design)
        if is_learnable:
            self._expected = self._design = None
        return known if self._expected else None

    def _first_survey(self, counts: Counts) -> Plan | None:
        d, header = self._header.dimension, self._header
        plan = survey(None, d, header.outputs, self._generator)
        rate = counts.clicks.sum() / counts.seconds.sum() * d**2 / windows_for(1, d, header.outputs)
        self.outcome = TOO_DIM
        return self._surveyed(plan, tuning.SURVEY_CLICKS * d**2 / rate)

    def _learned(self, counts: Counts) -> Knowledge:
        """Fresh starts are tried for as long as the fit could sit on a false peak."""
        last, self.outcome = self._known, ""
        is_sound = last and last.cautious().noise.sum() < tuning.LOST
        fit = fit_source(counts, last.model if last else None, 0 if is_sound else tuning.FIT_TRIES)
        self._known = Knowledge.fitted(fit, counts)
        if last and last.doubt < tuning.LOST:
            sweep = counts.take(np.flatnonzero(counts.sweep == counts.sweep.max()))
            self._known = self._known.after(last, sweep)
        return self._known.checked(self._recent)

    def _learn_or_test(self, known: Knowledge) -> Plan | None:
        header, spent, conditions = self._header, self._spent, self._conditions(known)
        step = tuning.LEARNING_STEP if known.doubt > tuning.SETTLED else tuning.SLOW_LEARNING_STEP
        design = self._highest(known.cautious(), conditions)
        hoped = self._highest(known.hopeful(), conditions)
        is_late = spent > tuning.LAST_CHANCE * header.time_s
        is_best = design and (not hoped or design.rank >= hoped.rank)
        if design and (is_late or is_best):
            worth_s = tuning.WORTH_TESTING * max(spent, design.overhead_s)
            is_ripe = is_late or known.doubt < tuning.SETTLED or self._counting_s(design) < worth_s
            if is_ripe and (design := self._exact(design)):
                return self._test(
                    design, math.inf if is_late else max(step * spent, design.overhead_s)
                )
        if not hoped and known.doubt < tuning.LOST / 10:
            return None
        plan = survey(known, header.dimension, header.outputs, self._generator)
        return self._surveyed(plan, step * spent)

    def _surveyed(self, plan: Plan, length_s: float) -> Plan | None:
        """A slow shaper makes counting cheap by comparison."""
        header = self._header
        switching_s = min(len(plan.settings) * header.instrument.switch_s, header.time_s / 4)
        return self._stretched(plan, min(max(length_s, switching_s / 2), header.time_s / 4))

    def _test(self, design: Design, longest_s: float = math.inf) -> Plan | None:
        """The dearer another sweep would be, the surer this one has to be to finish."""
        header, standing = self._header, self.standing
        lacking, whole_s = standing.lacking(design.rank), design.counting_s(standing.needed)
        sigmas = np.clip(0.45 * math.log(design.overhead_s / whole_s), -1.3, 1.5)
        sigmas = max(sigmas, tuning.SURE) if design.windows > tuning.MOST_WINDOWS else sigmas
        half = sigmas * tuning.EVIDENCE_NOISE / 2
        length = design.counting_s((half + math.sqrt(half**2 + lacking)) ** 2)
        if standing.tests + 1 < tuning.FEWEST_TESTS:
            length = min(length, tuning.FIRST_OF_NEEDED * design.counting_s(lacking))
        length = max(length, whole_s / tuning.MOST_SWEEPS, self._spent / tuning.SWEEPS_TO_DOUBLE)
        length = max(length, tuning.COUNTING_OF_SWITCHING * design.overhead_s)
        scatter = standing.safeguards.scatter
        if variance := (scatter.brightness + scatter.port) * scatter.detected:
            # The charge for scatter grows with the square of a sweep's length.
            steady = design.growth / (2 * variance * design.sensitivity())
            longest_s = min(longest_s, max(steady / design.conditions.brightness, self._spent / 30))
        left_s = min(header.time_s - self._spent, max(design.counting_s(lacking), length))
        self.outlook = Outlook(left_s, design.windows, "testing")
        length = min(length, longest_s, tuning.SWEEP_OF_TIME * header.time_s)
        if allowed := affordable(header, design.windows, length, self._spent):
            return in_ticks(
                design.plan(allowed, self._generator, turned=not self._expected), header
            )
        return None

    def _stretched(self, plan: Plan, length_s: float) -> Plan | None:
        allowed = affordable(self._header, len(plan.settings), length_s, self._spent)
        return (
            in_ticks(Plan(plan.settings, plan.seconds * allowed), self._header) if allowed else None
        )

    def _conditions(self, known: Knowledge) -> Conditions:
        header, safeguards = self._header, self.standing.safeguards
        return Conditions(
            safeguards.budget(header.confidence), safeguards.tolerances.mode, header.outputs,
            header.basis_count, known.brightness, header.instrument.switch_s,
        )  # fmt: skip

    def _counting_s(self, design: Design) -> float:
        return design.counting_s(self.standing.lacking(design.rank))

    def _is_in_time(self, design: Design, patience: float = 1.0) -> bool:
        """A failed leap would leave little evidence, so only the next step may take all of it."""
        share = tuning.LEAP_SHARE if design.rank > self.standing.bound else 1.0
        return self._counting_s(design) <= patience * share * (self._header.time_s - self._spent)

    def _highest(self, model: SchmidtModel, conditions: Conditions) -> Design | None:
        """The design for the highest rank that is within reach."""
        high = self._header.goal - 1
        low, best, rank = min(self.standing.bound, high), None, high
        while low <= high:
            design = quickest(model, rank, conditions, self.standing.needed)
            is_near = design and design.counting_s(1) < self._header.time_s
            if design and is_near and self._is_in_time(design):
                best, low = design, rank + 1
            else:
                high = rank - 1
            rank = (low + high + 1) // 2
        return best

    def _exact(self, design: Design | None) -> Design | None:
        """With the search for tilted kets, and for a lower rank if that leaves too little."""
        while design:
            exact = replace(design, is_rough=False)
            if self._is_in_time(exact, patience=1.5):
                return exact
            if design.rank <= self.standing.bound:
                return None
            design = quickest(
                design.model, design.rank - 1, design.conditions, self.standing.needed
            )
        return None

    def _obstacle(self, known: Knowledge) -> str:
        rank, model, conditions = self.standing.bound, known.cautious(), self._conditions(known)
        noise = f"{model.noise.sum():.1%} of noise"
        if known.doubt > max(known.model.noise.sum(), tuning.LOST / 10):
            return "the time, which was too short to find the Schmidt modes"
        design = quickest(model, rank, conditions, self.standing.needed)
        if design and (design := replace(design, is_rough=False)).growth:
            more_s = self._counting_s(design)
            return f"the time, given {noise}. About {more_s:.3g} s more could certify {rank + 1}"
        budget = replace(conditions.budget, efficiency=0.0, crosstalk=0.0)
        if quickest(model, rank, replace(conditions, budget=budget, mode_tolerance=0.0), 1.0):
            return f"the tolerances, given {noise}"
        return f"that no more than {rank} of the Schmidt modes stand out from {noise}"
