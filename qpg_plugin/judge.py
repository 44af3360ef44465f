"""Reach a verdict: screen the counts, and run a test from `certify` under the `safeguards`.

`judge` does so for counts whose times were fixed in advance, and `judge_run` for any run. The
numbers that come without a confidence are added by `estimates.py`, and the words by `remarks.py`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from qpg_plugin import remarks
from qpg_plugin.certify.bound import Bound, certify, certify_fidelity, choose_test
from qpg_plugin.certify.evalue import ErrorBudget, RankTest
from qpg_plugin.certify.fidelity import FidelityTest, SequentialFidelity, ebits
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.mixture import MixtureTest
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.sequential import SequentialTest
from qpg_plugin.certify.table import Table
from qpg_plugin.certify.witness import Witness
from qpg_plugin.errors import InputError, UndeterminedError
from qpg_plugin.estimates import with_estimates, with_scaled_fidelity, with_schmidt_modes
from qpg_plugin.estimation.relabeling import relabeling_hint
from qpg_plugin.estimation.scaled_fidelity import in_bases, in_table
from qpg_plugin.estimation.tailored_fidelity import in_tailored_sweeps
from qpg_plugin.estimation.witness_values import allowance, describe
from qpg_plugin.physics.pacing import stage
from qpg_plugin.physics.states import State
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.limits import MAX_DENSE_DIMENSION
from qpg_plugin.records.options import CONFIDENCE
from qpg_plugin.records.runs import Run
from qpg_plugin.records.tolerances import DEFAULTS, Tolerances
from qpg_plugin.records.verdict import Verdict, WitnessValue
from qpg_plugin.safeguards.combined import Safeguards
from qpg_plugin.safeguards.drift import measure_trend
from qpg_plugin.safeguards.floor import find_floor
from qpg_plugin.safeguards.misfit import Misfit
from qpg_plugin.safeguards.populations import above_cap_warning, fidelity_cap
from qpg_plugin.screening.screen import Screened, screen
from qpg_plugin.search.fitters import FITTERS
from qpg_plugin.search.matching import brightest_pairs

_GROWING = 1.0  # nats; with more evidence than this, more counts would probably finish the job
_AMPLE = 10  # times the needed evidence, on an exact apparatus; fewer counts cannot rule that out
_MOST_ROWS_TO_INVERT = 1300  # of a run in bases, for the matrix elements


class Detail(NamedTuple):
    """How much a verdict is to hold beside its bound.

    `brief` leaves out all that the bound does not need. The fidelity refers to `target`.

    The two callbacks let a report ask further questions of the same test. `scan` is handed a
    function from the applied tolerances to the bound. `ladder` is handed a function from a rank to
    how far the tolerances lower its threshold.
    """

    brief: bool = False
    target: State | None = None
    scan: Callable[[Callable[[Tolerances], int]], None] | None = None
    ladder: Callable[[Callable[[int], float | None]], None] | None = None


BRIEF = Detail(brief=True)


def judge(
    counts: Counts, witness: Witness | None, confidence: float, detail: Detail = Detail()
) -> Verdict:
    """Test a witness that was chosen beforehand or, with None, find the best valid one."""
    CONFIDENCE.check(confidence)
    if witness and witness.dimension != counts.dimension:
        raise InputError(
            f"The witness is for {witness.dimension} modes, the counts for {counts.dimension}."
        )
    screened = screen(counts, is_fitted=witness is None)
    pooled = screened.pooled
    if witness and pooled.is_large and counts.dimension > MAX_DENSE_DIMENSION:
        raise InputError(
            f"Above {MAX_DENSE_DIMENSION} modes, a table of bases takes --witness auto."
        )

    safeguards = Safeguards.about(pooled.counts).fitted()
    safeguards = replace(
        safeguards, trend=measure_trend(screened.labeled), floor=find_floor(counts)
    )
    table = Table(pooled, FITTERS, stated=pooled.counts.tolerances, widened=safeguards.tolerances)
    test = choose_test(table, witness)
    if test is None:
        assert witness is not None
        raise UndeterminedError(remarks.missing_settings(pooled.counts, witness))

    def test_under(other: Safeguards) -> RankTest:
        """Return the test for other tolerances, to which a fitted witness has to be fitted anew."""
        if witness:
            return test
        return replace(table, stated=other.counts.tolerances, widened=other.tolerances).mixture()

    detail = BRIEF if screened.is_part else detail
    verdict = _verdict(counts, pooled.counts, test, safeguards, confidence, detail, test_under)
    if counts.adaptive_times:
        verdict = verdict.warn(remarks.ADAPTIVE_TIMES)
    if witness is None and verdict.schmidt_number == 1 and not safeguards.forbids_any_claim:
        verdict = _with_advice(verdict, counts, screened)
    if screened.is_part:
        verdict = _for_some_modes(verdict, counts, screened)
    if detail.brief:
        return verdict

    fixed = test if isinstance(test, FixedTest) else None
    verdict = with_estimates(verdict, table, fixed=fixed, target=detail.target)
    if not safeguards.forbids_any_claim:
        if witness and witness.is_built_in:
            verdict = verdict.warn(*relabeling_hint(verdict, pooled.counts))
        verdict = with_scaled_fidelity(verdict, in_table(table, brightest_pairs))
    return _with_fidelity_bound(
        verdict, safeguards, table.fidelity_tests(), why_none=_why_no_ebits(counts, pooled)
    )


def _with_advice(verdict: Verdict, counts: Counts, screened: Screened) -> Verdict:
    """Add which measurement would help, to a verdict that certifies nothing."""
    pooled = screened.pooled
    is_complete = not pooled.is_large and pooled.span.is_complete
    given = screened.labeled if screened.is_part else counts
    return verdict.warn(remarks.advice(verdict, given, pooled.counts, complete=is_complete))


def _for_some_modes(verdict: Verdict, counts: Counts, screened: Screened) -> Verdict:
    """Say that the bound rests on only some of the modes, and what that assumes."""
    verdict = replace(
        verdict,
        assumptions=(*verdict.assumptions, remarks.UNMEASURED_MODES),
        why_no_ebits=remarks.EBITS_SOME_MODES,
    )
    return verdict.warn(remarks.some_modes(screened.labeled, counts))


def _why_no_ebits(counts: Counts, pooled: PooledCounts) -> str:
    """Return the reason to give if a table turns out not to limit the fidelity."""
    if counts.adaptive_times:
        return remarks.EBITS_ADAPTIVE
    if not pooled.counts.readout.transmitted and pooled.blocks and pooled.blocks.is_tilted:
        return remarks.EBITS_FILTERED
    return remarks.EBITS_UNDETERMINED


def judge_run(run: Run, confidence: float, detail: Detail = Detail()) -> Verdict:
    """Give the verdict that the run was planned for, on whatever it has measured so far."""
    CONFIDENCE.check(confidence)
    verdict = None
    with suppress(UndeterminedError):
        if run.windows and run.header.is_adaptive:
            verdict = _judge_adaptive(run, confidence, detail)
        elif run.windows:
            verdict = judge(run.counts(), run.witness, confidence, detail)
    if verdict is None:
        verdict = _empty_verdict(run, confidence, cause=remarks.TOO_FEW)
    is_as_planned = run.status == "finished" and confidence == run.header.confidence
    if is_as_planned and verdict.schmidt_number < run.goal:
        verdict = replace(verdict, more_seconds=run.more_seconds)
    return replace(verdict, lab_seconds=run.lab_seconds).warn(
        *remarks.run_warnings(run, confidence)
    )


def unjudged(run: Run) -> Verdict:
    """Return a verdict that certifies nothing, for a run whose analysis was stopped or failed."""
    return _empty_verdict(run, run.header.confidence, cause=remarks.NOT_ANALYZED)


def _empty_verdict(run: Run, confidence: float, *, cause: str) -> Verdict:
    """Return the Schmidt number 1, which any state has, with the `cause` as a warning."""
    header, counts = run.header, run.counts()
    return Verdict(
        dimension=header.dimension,
        confidence=confidence,
        schmidt_number=1,
        witness=WitnessValue(run.witness.name if run.witness else header.kind),
        settings=len(counts.projectors),
        seconds=run.seconds,
        simulated=counts.simulated,
        normalization=header.normalization,
        assumptions=remarks.assumptions(counts, counts.tolerances),
        warnings=(remarks.SIMULATED, cause) if counts.simulated else (cause,),
        tolerances=counts.tolerances,
        why_no_ebits=remarks.EBITS_UNDETERMINED,
    )


def _judge_adaptive(run: Run, confidence: float, detail: Detail) -> Verdict:
    """Return the verdict of a run that stops by itself, from its sequential test."""
    test = choose_test(run)
    assert isinstance(test, SequentialTest)
    counts = test.counts
    safeguards = Safeguards.sequential(counts).fitted()
    verdict = _verdict(counts, counts, test, safeguards, confidence, detail, lambda _: test)
    is_in_bases = run.header.kind == "bases"
    if is_in_bases:
        verdict = with_schmidt_modes(verdict, run, safeguards.counts)
    if detail.brief:
        return verdict

    if is_in_bases:
        scaled = in_bases(test.sweeps)
        why_none = remarks.EBITS_FILTERED if test.sweeps else remarks.EBITS_UNDETERMINED
        tests: list[tuple[float, FidelityTest]] = [(1.0, SequentialFidelity(test))]
        verdict = _with_fidelity_bound(verdict, safeguards, tests, why_none=why_none)
    else:
        scaled = in_tailored_sweeps(test.sweeps, counts.readout)
        verdict = replace(verdict, why_no_ebits=remarks.EBITS_TAILORED)
    with suppress(UndeterminedError):
        if not is_in_bases or len(counts.projectors) <= _MOST_ROWS_TO_INVERT:
            stated = counts.tolerances
            table = Table(PooledCounts(safeguards.counts), FITTERS, stated=stated, widened=stated)
            verdict = with_estimates(verdict, table, fixed=None, target=detail.target)
            scaled = scaled or in_table(table, brightest_pairs)
    return verdict if safeguards.forbids_any_claim else with_scaled_fidelity(verdict, scaled)


def _verdict(
    counts: Counts,
    tested: Counts,
    test: RankTest,
    safeguards: Safeguards,
    confidence: float,
    detail: Detail,
    test_under: Callable[[Safeguards], RankTest],
) -> Verdict:
    """Certify on the `tested` counts, and word the result.

    `counts` are those that were given, and `test_under` gives the test for other tolerances.
    """
    budget = safeguards.budget(confidence)
    certified = certify(test, tested, confidence, safeguards)
    bound, evidence, needed = certified
    margin = None
    warnings = [*remarks.data_warnings(safeguards.counts), *remarks.findings(safeguards, bound)]
    if not (detail.brief or safeguards.forbids_any_claim):
        warnings += _fragility(bound, safeguards, confidence, test_under)
        if isinstance(test, MixtureTest):
            test.settled = True  # the questions below get no more tests than the bound had
        if bound < counts.dimension:
            warnings += _limit_by_tolerances(certified, test, safeguards, budget)
        margin = safeguards.efficiency_margin(test, bound, confidence)
        if detail.scan:
            detail.scan(
                lambda applied: (
                    _applying(safeguards, applied).bound(test, confidence).schmidt_number
                )
            )
        if detail.ladder:
            detail.ladder(lambda rank: allowance(test, max(bound - 1, 1), rank, budget))
    described = budget if bound > 1 else ErrorBudget.stated(safeguards.counts, confidence)
    return Verdict(
        dimension=counts.dimension,
        confidence=confidence,
        schmidt_number=bound,
        witness=describe(test, max(bound - 1, 1), described),
        settings=len(counts.projectors),
        seconds=counts.duration_s if counts.timed else None,
        simulated=counts.simulated,
        normalization=counts.readout.normalization,
        evidence=evidence,
        evidence_needed=needed,
        efficiency_margin=margin,
        assumptions=remarks.assumptions(safeguards.counts, safeguards.tolerances),
        warnings=tuple(warnings),
        tolerances=safeguards.tolerances,
        coincidences=round(float(counts.clicks[:, 0].sum())),
    )


def _fragility(
    bound: int,
    safeguards: Safeguards,
    confidence: float,
    test_under: Callable[[Safeguards], RankTest],
) -> list[str]:
    """Return a warning if the bound rests on tolerances that are below the defaults."""
    stated = safeguards.counts.tolerances
    at_least_defaults = stated.widest(DEFAULTS)
    if bound == 1 or at_least_defaults.model_dump() == stated.model_dump():
        return []
    usual = safeguards.stating(at_least_defaults)
    return remarks.fragility(bound, usual.bound(test_under(usual), confidence).schmidt_number)


def _limit_by_tolerances(
    certified: Bound, test: RankTest, safeguards: Safeguards, budget: ErrorBudget
) -> list[str]:
    """Return a warning if the counts would rule out one more rank on an exact apparatus."""
    bound, evidence, needed = certified
    exact = replace(budget, efficiency=0.0, crosstalk=0.0, padding=None)
    if_exact = test.evidence(bound, exact)
    if if_exact >= needed:
        may_grow = evidence[bound - 1] > _GROWING or if_exact < _AMPLE * needed
        return [remarks.limited_by_tolerances(bound, safeguards, may_grow=may_grow)]
    return []


def _applying(safeguards: Safeguards, tolerances: Tolerances) -> Safeguards:
    """Return the safeguards with just these tolerances, which nothing widens any further."""
    counts = replace(safeguards.counts, tolerances=tolerances, rounding=0.0)
    return replace(safeguards, counts=counts, misfit=Misfit(), trend=0.0)


@stage("Bounding the fidelity")
def _with_fidelity_bound(
    verdict: Verdict,
    safeguards: Safeguards,
    tests: list[tuple[float, FidelityTest]],
    *,
    why_none: str,
) -> Verdict:
    """Add the limits on the fidelity and the ebits. If the tests give none, say `why_none`.

    Any state has the fidelity 1/d^2 to some maximally entangled one, so less says nothing.
    """
    if safeguards.forbids_any_claim or safeguards.floor:
        return replace(verdict, why_no_ebits=remarks.EBITS_DOUBTFUL)
    if not tests:
        return replace(verdict, why_no_ebits=why_none)
    limit, suggested = certify_fidelity(tests, safeguards.counts, verdict.confidence, safeguards)
    d = verdict.dimension
    if limit <= 1 / d**2 and not (verdict.fidelity or verdict.nearest_fidelity):
        return replace(verdict, why_no_ebits=why_none)
    limit = min(limit, verdict.schmidt_number / d)  # more would be a second bound on the rank
    cap = fidelity_cap(safeguards.counts)
    if suggested > cap.highest:  # the allowance for tilts must not hide a contradiction
        verdict = replace(verdict, why_no_ebits=remarks.EBITS_DOUBTFUL)
        return verdict.warn(above_cap_warning(suggested, cap.measured))
    limit = min(limit, cap.measured)
    assumptions = (*verdict.assumptions, remarks.AS_SEEN)
    return replace(verdict, fidelity_bound=limit, ebits=ebits(limit, d), assumptions=assumptions)
