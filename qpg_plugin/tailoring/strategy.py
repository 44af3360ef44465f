"""Decide the next sweep of a tailored run, from its finished sweeps alone."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from qpg_plugin.analysis.evidence import certified
from qpg_plugin.analysis.judge import sequential_doubts
from qpg_plugin.analysis.misfit import Misfit
from qpg_plugin.analysis.safeguards import Doubts
from qpg_plugin.analysis.sequential import SequentialTest
from qpg_plugin.counts import Counts
from qpg_plugin.plans import Plan
from qpg_plugin.runs import Header, Run
from qpg_plugin.tailoring import surveys
from qpg_plugin.tailoring.belief import Belief
from qpg_plugin.tailoring.design import Conditions, Tailored, joined, stretched
from qpg_plugin.tailoring.goals import LEAP_SHARE, Prospect
from qpg_plugin.tailoring.learning import Observations, idealized, learn, mean_visibility

_FEWEST_TESTS = 3  # sweeps with bets before a stop, so that drift has a chance to show
_FIRST_WINDOW_S = 1e-4
_HEDGE = 1.0  # nats that the hedging costs
_REFIT_AT = 3.0  # times the coincidences that a state was last fitted to
_REDESIGN_AT = 1.4  # times the counting time that the last design was learned from


class TailoredStrategy:
    """Finds the brightness, learns the state unless it is known, and bets until the goal is met."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._expected = Belief.from_dict(header.expected) if header.expected else None
        self._design: Tailored | None = None
        self._belief: Belief | None = None
        self._designed_at = 0.0
        self._misfit, self._fitted_at = Misfit(), 0.0
        self.bound = 1
        self.expected_s = header.time_s
        self.outcome = ""

    def next_plan(self, run: Run) -> Plan | None:
        """The next sweep, or None when the run is over."""
        header, counts, seen, spent = self._header, run.counts(), Observations(run), run.seconds
        test = SequentialTest(run, counts)
        may_stop = sum(plan.design is not None for plan in run.plans) >= _FEWEST_TESTS
        doubts = self._assess(test, counts, may_stop=may_stop)
        allowance = doubts.allowance(header.confidence)
        if doubts.misfit.mistake:
            self.outcome = "The run ended early, because no state fits its counts."
            return None
        if self.bound >= header.goal and may_stop:
            return None

        def lacking(rank: int) -> float:
            return _HEDGE + max(allowance.needed - max(test.evidence(rank, allowance), -3), 0)

        if self._expected and seen.contradict(self._expected):
            self._expected = self._design = None
        if pilot := self._pilot(run, seen, counts):
            if plan := self._timed(*pilot, spent):
                return plan
            self.outcome = "The time ran out before enough coincidences were counted to begin."
            return None

        def prospect_for(belief: Belief) -> Prospect:
            brightness = seen.brightness(belief)
            return Prospect(
                self._conditions(doubts, brightness),
                brightness,
                cache(lacking),
                header.time_s - spent,
                header.instrument.switch_s,
                header.mode_pairs,
            )

        lowest = min(self.bound, header.goal - 1)
        if self._expected:
            prospect = prospect_for(self._expected)
            self._redesign(prospect, self._expected, lowest, spent)
        if self._expected is None or self._design is None:
            self._expected = None
            belief, hopeful = learn(seen)
            prospect = prospect_for(belief)
            has_fringes = len(seen.fringes(belief.pairing).clicks) > 0
            if has_fringes:
                self._redesign(prospect, belief, lowest, spent)
            if self._design is None:
                plan = None
                if not has_fringes or prospect.highest(hopeful, lowest, lowest + 1):
                    plan = self._survey(seen, belief, prospect, spent)
                return self._explained(plan, prospect, belief)
        assert self._design is not None and self._belief is not None
        scatter = (doubts.scatter.brightness + doubts.scatter.port) * doubts.scatter.detected
        plan = self._test(self._design, self._belief, prospect, spent, scatter)
        return self._explained(plan, prospect, self._belief)

    def _assess(self, test: SequentialTest, counts: Counts, *, may_stop: bool) -> Doubts:
        """Update the bound. The fit is slow, so it is repeated only now and then, and to stop."""
        header, clicks = self._header, counts.clicks[:, 0].sum()
        doubts = replace(sequential_doubts(counts), misfit=self._misfit)
        needed = doubts.allowance(header.confidence).needed
        self.bound = certified(doubts.ladder(test, header.confidence), needed)
        if (self.bound >= header.goal and may_stop) or clicks > _REFIT_AT * self._fitted_at:
            doubts = doubts.fitted()
            if doubts.misfit.size > _REDESIGN_AT * self._misfit.size:
                self._design = None
            self._misfit, self._fitted_at = doubts.misfit, clicks
            self.bound = certified(doubts.ladder(test, header.confidence), needed)
        return doubts

    def _pilot(self, run: Run, seen: Observations, counts: Counts) -> tuple[Plan, float] | None:
        """Populations for longer and longer, until they show the brightness and the pairing."""
        header, d = self._header, self._header.dimension
        if self._expected:
            plan, wanted = surveys.matched_populations(self._expected.pairing.tolist()), 12
        else:
            usual_only = seen.clicks.sum() < 6 * d or _usual_pairing_fits(seen, counts)
            plan, wanted = surveys.population_scan(d, usual_only=usual_only), 6 * d
        clicks = seen.clicks.sum()
        if clicks >= wanted and all(seen.seconds[s.m, s.p] for s in plan.settings):
            return None
        size = len(plan.settings)
        first = max(_FIRST_WINDOW_S * size, header.instrument.switch_s * size / 10)
        first = min(first, header.time_s / 50)
        if not run.windows:
            return plan, first
        growth = np.clip(1.3 * wanted / (clicks + 0.5) - 1, 1, 30)
        return plan, min(max(run.seconds * growth, first), header.time_s / 4)

    def _conditions(self, doubts: Doubts, brightness: float) -> Conditions:
        counts = doubts.counts
        if not doubts.conversion:
            return Conditions(tolerances=doubts.tolerances)
        inside = brightness * counts.response[0, 0] / max(_pair_rate(counts), 1e-300)
        if inside > 1 - 2 / math.sqrt(counts.clicks[:, 0].sum() + 1):
            inside = 1.0
        stale = max(doubts.conversion.limit * counts.response[0, 0] - 1, 0.0)
        return Conditions(counts.calibration, doubts.tolerances, inside, stale)

    def _redesign(self, prospect: Prospect, belief: Belief, lowest: int, spent: float) -> None:
        """Keep the design while it is fresh, still needed, and can finish in the time left."""
        design = self._design
        fresh = self._expected is not None or spent < _REDESIGN_AT * self._designed_at
        share = 1.5 * (LEAP_SHARE if design and design.rank > lowest else 1)
        in_time = design and prospect.counting_s(design) <= share * prospect.seconds_left
        if design and fresh and in_time and design.rank >= lowest:
            return
        self._design = prospect.highest(belief, lowest, self._header.goal)
        self._belief, self._designed_at = belief, spent

    def _survey(
        self, seen: Observations, belief: Belief, prospect: Prospect, spent: float
    ) -> Plan | None:
        d, header = belief.dimension, self._header
        scan = surveys.population_scan(d, usual_only=not seen.seconds.all())
        plan = surveys.full_survey(belief, scan)
        for_phases = 70 * d * (d - 1) / prospect.brightness  # about 25 counts on each fringe
        switching = len(plan.settings) * prospect.switch_s
        length = max(for_phases, spent, min(switching / 2, header.time_s / 20))
        return self._timed(plan, min(length, header.time_s / 4), spent)

    def _test(
        self, design: Tailored, belief: Belief, prospect: Prospect, spent: float, scatter: float
    ) -> Plan | None:
        needed, budget = prospect.counting_s(design), self._header.time_s
        whole = -math.log(1 - self._header.confidence) / (design.growth * prospect.brightness)
        length = max(0.4 * needed, whole / 7, spent / 16)
        if self._expected is None:
            length = min(length, 0.6 * spent)
        length = max(length, min(len(design.plan.settings) * prospect.switch_s, 0.7 * needed))
        if scatter:  # the charge for scatter grows with the square of a sweep's length
            steady = design.growth / (2 * scatter * design.sensitivity * prospect.brightness)
            length = min(length, max(steady, spent / 30))
        self.expected_s = min(budget, spent + max(needed, length))

        plan, share = design.plan, self._learning_share(belief)
        if share:
            probes = surveys.phase_probes(belief, design.mode_pairs, share)
            plan = joined(stretched(plan, 1 - share), probes)
        return self._timed(plan, min(length, budget / 8), spent)

    def _learning_share(self, belief: Belief) -> float:
        """More time goes to the phases the more of the margin their blur uses up."""
        blur = float(belief.blur @ belief.populations.diagonal())
        reach = idealized(belief, min(mean_visibility(belief) / (1 - min(blur, 0.9)), 1)).reach()
        rank = max(min(self._header.goal, math.ceil(reach)) - 1, 1)
        share = min(4 * blur / max(1 - rank / reach, 1e-3), 0.6)
        return share if share > 0.15 else 0.0

    def _timed(self, plan: Plan, length: float, spent: float) -> Plan | None:
        """Stretch a one-second plan within the time left, in whole ticks of the counter."""
        tick = self._header.instrument.resolution_s
        left = self._header.time_s - spent - len(plan.settings) * tick
        if left < 1e-3 * self._header.time_s:
            return None
        plan = stretched(plan, min(length, left))
        return replace(plan, seconds=np.ceil(plan.seconds / tick).clip(1) * tick)

    def _explained(self, plan: Plan | None, prospect: Prospect, belief: Belief) -> Plan | None:
        """Pass the plan on. If there is none, say what kept the run from its goal."""
        if plan is None and self.bound < self._header.goal:
            self.outcome = (
                f"The goal of {self._header.goal} was not reached. "
                f"The limit was {prospect.obstacle(belief, self.bound)}."
            )
        return plan


def _usual_pairing_fits(seen: Observations, counts: Counts) -> bool:
    """Whether equal or mirrored mode numbers hold the light, so that the rest need no scan."""
    if counts.has_ports:
        light = (seen.clicks / np.maximum(seen.seconds, 1e-300)).sum()
        return bool(light * counts.response[0, 0] > 0.6 * _pair_rate(counts))
    dim, bright = sorted((seen.clicks.diagonal(), seen.clicks[:, ::-1].diagonal()), key=np.sum)
    return bool(bright.sum() > 4 * dim.sum() and np.mean(bright > 0) > 0.7)


def _pair_rate(counts: Counts) -> float:
    """The trace per second, from all four ports."""
    return float(counts.clicks.sum(axis=0) @ counts.response[1] / counts.seconds.sum())
