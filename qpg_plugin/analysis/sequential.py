"""Test a tailored run, whose witness changes from sweep to sweep.

Each sweep's weights follow from earlier sweeps alone, so the product of the sweeps' evidence is a
supermartingale under the rank being tested. By Ville's inequality it reaches `1/alpha` at any time
with a chance of at most alpha, and a run may stop the moment it does.
"""

from dataclasses import dataclass
from weakref import WeakSet

import numpy as np

from qpg_plugin.analysis.evidence import Allowance, Tally, Weighting
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.arrays import Array, members
from qpg_plugin.counts import Counts
from qpg_plugin.errors import CertificateError
from qpg_plugin.plans import Design, Plan
from qpg_plugin.runs import Run
from qpg_plugin.verdict import Estimate, WitnessValue
from qpg_plugin.witness.certificate import proven_threshold

# A design that expected too little noise bets too much, so part of the stake bets less.
_THETAS = np.array([1.0, 0.65, 0.35, 0.15, 0.05, 0.015])
_LOG_PRIOR = np.log([0.5, 0.3, 0.1, 0.05, 0.03, 0.02])
_LARGEST_BET = 0.98
_RESERVE = 0.1  # of the stake joins at later sweeps, so that a bad start is not carried for ever

_verified: "WeakSet[Plan]" = WeakSet()


@dataclass(frozen=True, eq=False)
class _Sweep:
    number: int
    plan: Plan
    design: Design
    unit: Array
    tally: Tally


class SequentialTest:
    """The complete sweeps that carry a design. Each design is proven before it is used."""

    def __init__(self, run: Run, counts: Counts) -> None:
        self._counts = counts
        self._sweeps: list[_Sweep] = []
        rows = np.array([window.row for window in run.windows], int)
        unfinished = len(run.sweeps) - 1 if run.pending() else -1
        for windows in members(counts.sweep):
            number = int(counts.sweep[windows[0]])
            plan = run.plan_of(number)
            if plan.design is None or number == unfinished:
                continue
            size = len(plan.settings)
            tally = Tally.of(rows[windows], counts.seconds[windows], counts.clicks[windows], size)
            if tally.exposure.all():
                verify_design(plan, counts.dimension, ports=counts.has_ports)
                unit = plan.unit(ports=counts.has_ports)
                self._sweeps.append(_Sweep(number, plan, plan.design, unit, tally))

    def history(self, rank: int, allowance: Allowance) -> dict[int, float]:
        """The log evidence against `rank` after each sweep that tested it, in the worst outage."""
        factors = {}
        for sweep in (s for s in self._sweeps if s.design.rank >= rank):
            projectors = sweep.plan.projectors(self._counts.dimension)
            weighting = Weighting(projectors, sweep.design.weights_against(rank), sweep.unit, rank)
            bets = allowance.bets(weighting, sweep.tally.exposure)
            thetas = _THETAS * _LARGEST_BET / max(bets.max(), _LARGEST_BET)
            factors[sweep.number] = allowance.log_factors(bets, sweep.tally, thetas)
        histories = (_accumulated(factors, left_out) for left_out in allowance.outages)
        return min(histories, key=lambda history: _decisive(history, allowance.needed))

    def evidence(self, rank: int, allowance: Allowance) -> float:
        return _decisive(self.history(rank, allowance), allowance.needed)

    def describe(self, rank: int, allowance: Allowance) -> WitnessValue:
        """The witnesses of the sweeps that tested `rank`, averaged, with the threshold at 0."""
        sweeps = [sweep for sweep in self._sweeps if sweep.design.rank >= rank]
        brightness = Sample(self._counts).brightness if sweeps else 0.0
        if brightness <= 0:
            return WitnessValue("tailored")
        total = variance = size = 0.0
        for sweep in sweeps:
            weights = sweep.design.weights_against(rank)
            rows = weights @ self._counts.response / sweep.tally.exposure[:, None]
            total += (rows * sweep.tally.clicks).sum()
            variance += (rows**2 * sweep.tally.clicks).sum()
            size += abs(sweep.plan.operator(weights, self._counts.dimension).values).max()
        found = Estimate(float(total / size / brightness), float(variance**0.5 / size / brightness))
        return WitnessValue.of("tailored", found, ((rank, 0.0),))


def _accumulated(factors: dict[int, Array], left_out: frozenset[int]) -> dict[int, float]:
    stakes, history = np.full(len(_THETAS), -np.inf), {}
    for turn, (number, logs) in enumerate(factors.items()):
        joining = _RESERVE / (turn * (turn + 1)) if turn else 1 - _RESERVE
        stakes = np.logaddexp(stakes, np.log(joining) + _LOG_PRIOR)
        stakes += np.minimum(logs, 0) if number in left_out else logs
        history[number] = float(np.logaddexp.reduce(stakes))
    return history


def _decisive(history: dict[int, float], needed: float) -> float:
    """The highest value if that rules out the rank, and otherwise the last."""
    values = [*history.values()] or [0.0]
    return max(values) if max(values) >= needed else values[-1]


def verify_design(plan: Plan, dimension: int, *, ports: bool) -> None:
    """Rebuild the operator from the settings as they were measured, and check its certificate."""
    design = plan.design
    if design is None or plan in _verified:
        return
    checks = (
        (design.rank, design.weights, design.certificate),
        (1, design.product_weights, design.certificate.scaled(1 / max(design.rank, 1))),
    )
    for rank, weights, certificate in checks:
        # Light outside the d modes sees only the trace weights, so their sum must not be negative.
        trace_is_safe = weights[:, 1].sum() >= 0 if ports else not weights[:, 1].any()
        operator = plan.operator(weights, dimension)
        if not (trace_is_safe and proven_threshold(operator, rank, certificate) >= 0):
            raise CertificateError(f"A sweep's witness is not proven for rank {rank}.")
    _verified.add(plan)
