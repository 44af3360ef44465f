"""Put a verdict together: a test from `certify`, under the `safeguards`, with the estimates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from qpg_plugin import remarks
from qpg_plugin.certify.bound import certify, certify_fidelity, choose_test
from qpg_plugin.certify.evalue import ErrorBudget, RankTest
from qpg_plugin.certify.fidelity import FidelityTest, SequentialFidelity, ebits
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.mixture import MixtureTest
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.sequential import SequentialTest
from qpg_plugin.certify.table import Table
from qpg_plugin.certify.witness import CATALOG, Witness
from qpg_plugin.errors import InputError, UndeterminedError
from qpg_plugin.estimation.elements import reconstruct_elements
from qpg_plugin.estimation.fidelities import fidelity_in_all_bases, fidelity_to, nearest_fidelity
from qpg_plugin.estimation.linear import estimate
from qpg_plugin.estimation.meaningful import is_meaningful_for, without_noise
from qpg_plugin.estimation.relabeling import relabeling_hint
from qpg_plugin.estimation.scaled_fidelity import ScaledFidelity, in_bases, in_table
from qpg_plugin.estimation.source_fit import fit_source
from qpg_plugin.estimation.tailored_fidelity import in_tailored_sweeps
from qpg_plugin.estimation.witness_values import allowance, describe
from qpg_plugin.physics.pacing import stage
from qpg_plugin.physics.states import State
from qpg_plugin.planning.bases.method import planned_model
from qpg_plugin.planning.method import SURVEY, purpose_of
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.limits import MAX_DENSE_DIMENSION
from qpg_plugin.records.options import CONFIDENCE
from qpg_plugin.records.plans import BasesWitness
from qpg_plugin.records.runs import Run
from qpg_plugin.records.tolerances import DEFAULTS, Tolerances
from qpg_plugin.records.verdict import Estimate, Verdict, WitnessValue
from qpg_plugin.safeguards.combined import Safeguards
from qpg_plugin.safeguards.drift import measure_trend
from qpg_plugin.safeguards.floor import find_floor
from qpg_plugin.safeguards.misfit import Misfit
from qpg_plugin.safeguards.populations import above_cap_warning, fidelity_cap
from qpg_plugin.screening.screen import screen
from qpg_plugin.search.fitters import FITTERS
from qpg_plugin.search.matching import brightest_pairs

_GROWING = 1.0  # nats; with more evidence than this, more counts would probably finish the job
_AMPLE = 10  # times the needed evidence, on an exact apparatus; fewer counts cannot rule that out
_MOST_ROWS_TO_INVERT = 1300  # of a run in bases, for the matrix elements


class Detail(NamedTuple):
    """`brief` leaves out all that the bound does not need. The fidelity refers to `target`.

    `scan` is called with the bound as a function of the applied tolerances, and `ladder` with how
    far they lower the threshold of a rank.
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
        if witness:
            return test
        return replace(table, stated=other.counts.tolerances, widened=other.tolerances).mixture()

    detail = BRIEF if screened.is_part else detail
    verdict = _verdict(counts, pooled.counts, test, safeguards, confidence, detail, test_under)
    if counts.adaptive_times:
        verdict = verdict.warn(remarks.ADAPTIVE_TIMES)
    if witness is None and verdict.schmidt_number == 1 and not safeguards.forbids_any_claim:
        is_complete = not pooled.is_large and pooled.span.is_complete
        given = screened.labeled if screened.is_part else counts
        verdict = verdict.warn(remarks.advice(verdict, given, pooled.counts, complete=is_complete))
    if screened.is_part:
        verdict = replace(verdict, assumptions=(*verdict.assumptions, remarks.UNMEASURED_MODES))
        verdict = verdict.warn(remarks.some_modes(screened.labeled, counts))
        verdict = replace(verdict, why_no_ebits=remarks.EBITS_SOME_MODES)
    if detail.brief:
        return verdict
    fixed = test if isinstance(test, FixedTest) else None
    verdict = _with_estimates(verdict, table, fixed, detail.target)
    if witness and witness.is_built_in and not safeguards.forbids_any_claim:
        verdict = verdict.warn(*relabeling_hint(verdict, pooled.counts))
    if not safeguards.forbids_any_claim:
        verdict = _with_scaled_fidelity(verdict, in_table(table, brightest_pairs))
    otherwise = remarks.EBITS_UNDETERMINED
    if counts.adaptive_times:
        otherwise = remarks.EBITS_ADAPTIVE
    elif not pooled.counts.readout.transmitted and pooled.blocks and pooled.blocks.is_tilted:
        otherwise = remarks.EBITS_FILTERED
    return _with_fidelity_bound(verdict, safeguards, table.fidelity_tests(), otherwise)


def judge_run(run: Run, confidence: float, detail: Detail = Detail()) -> Verdict:
    """Give the verdict that the run was planned for, on whatever it has measured so far."""
    CONFIDENCE.check(confidence)
    verdict = None
    with suppress(UndeterminedError):
        if run.windows and run.header.is_adaptive:
            verdict = _judge_adaptive(run, confidence, detail)
        elif run.windows:
            verdict = judge(run.counts(), run.witness, confidence, detail)
    verdict = verdict or _nothing(run, run.counts(), confidence, remarks.TOO_FEW)
    is_as_planned = run.status == "finished" and confidence == run.header.confidence
    if is_as_planned and verdict.schmidt_number < run.goal:
        verdict = replace(verdict, more_seconds=run.more_seconds)
    return replace(verdict, lab_seconds=run.lab_seconds).warn(
        *remarks.run_warnings(run, confidence)
    )


def unjudged(run: Run) -> Verdict:
    """What can be said of a run whose analysis was stopped, or failed."""
    return _nothing(run, run.counts(), run.header.confidence, remarks.NOT_ANALYZED)


def _nothing(run: Run, counts: Counts, confidence: float, cause: str) -> Verdict:
    header, name = run.header, run.witness.name if run.witness else run.header.kind
    return Verdict(
        header.dimension, confidence, 1, WitnessValue(name),
        len(counts.projectors), run.seconds, counts.simulated, header.normalization,
        assumptions=remarks.assumptions(counts, counts.tolerances),
        warnings=(*[remarks.SIMULATED] * bool(counts.simulated), cause),
        tolerances=counts.tolerances, why_no_ebits=remarks.EBITS_UNDETERMINED,
    )  # fmt: skip


def _judge_adaptive(run: Run, confidence: float, detail: Detail) -> Verdict:
    test = choose_test(run)
    assert isinstance(test, SequentialTest)
    counts, safeguards = test.counts, Safeguards.sequential(test.counts).fitted()
    verdict = _verdict(counts, counts, test, safeguards, confidence, detail, lambda _: test)
    is_in_bases = run.header.kind == "bases"
    if is_in_bases:
        verdict = _with_schmidt_modes(verdict, run, safeguards.counts)
    if detail.brief:
        return verdict
    if is_in_bases:
        scaled = in_bases(test.sweeps)
        otherwise = remarks.EBITS_FILTERED if test.sweeps else remarks.EBITS_UNDETERMINED
        tests: list[tuple[float, FidelityTest]] = [(1.0, SequentialFidelity(test))]
        verdict = _with_fidelity_bound(verdict, safeguards, tests, otherwise)
    else:
        scaled = in_tailored_sweeps(test.sweeps, counts.readout)
        verdict = replace(verdict, why_no_ebits=remarks.EBITS_TAILORED)
    with suppress(UndeterminedError):
        if not is_in_bases or len(counts.projectors) <= _MOST_ROWS_TO_INVERT:
            stated = counts.tolerances
            table = Table(PooledCounts(safeguards.counts), FITTERS, stated=stated, widened=stated)
            verdict = _with_estimates(verdict, table, None, detail.target)
            scaled = scaled or in_table(table, brightest_pairs)
    return verdict if safeguards.forbids_any_claim else _with_scaled_fidelity(verdict, scaled)


def _with_scaled_fidelity(verdict: Verdict, found: ScaledFidelity | None) -> Verdict:
    if found is None or not is_meaningful_for(found.modes, found.estimate):
        return verdict
    return replace(
        verdict,
        scaled_fidelity=found.estimate,
        scaled_fidelity_modes=found.modes,
        scaled_fidelity_is_limit=found.is_limit,
    )


def _with_schmidt_modes(verdict: Verdict, run: Run, counts: Counts) -> Verdict:
    """Add the Schmidt modes that the run last planned with or, failing that, those of a fit."""
    d, model = counts.dimension, planned_model(run)
    if model is None and len(counts.projectors) >= 4 * d**2 and counts.clicks.any():
        model = fit_source(counts)
    if model is None:
        return verdict
    designs = [plan.design for plan in run.plans if isinstance(plan.design, BasesWitness)]
    kept = designs[-1].size if designs else d
    spectrum = designs[-1].spectrum if designs and not run.plans[-1].notes else model.spectrum
    assumed = {
        remarks.LIGHT_LEFT_OUT if design.total_rate_hz else remarks.MODES_LEFT_OUT
        for design in designs
        if design.size < d
    }
    has_learned = any(purpose_of(plan) == SURVEY for plan in run.plans)
    return replace(
        verdict,
        schmidt_spectrum=tuple(spectrum.tolist()),
        schmidt_spectrum_given=bool(run.header.expected) and not has_learned,
        schmidt_modes=(model.modes_a.T[:kept].tolist(), model.modes_b.T[:kept].tolist()),
        assumptions=(*verdict.assumptions, *sorted(assumed)),
    )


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
    stated, budget = safeguards.counts.tolerances, safeguards.budget(confidence)
    bound, evidence, needed = certify(test, tested, confidence, safeguards)
    margin = None
    warnings = [*remarks.data_warnings(safeguards.counts), *remarks.findings(safeguards, bound)]
    if not (detail.brief or safeguards.forbids_any_claim):
        if bound > 1 and stated.widest(DEFAULTS).model_dump() != stated.model_dump():
            usual = safeguards.stating(stated.widest(DEFAULTS))
            sturdy = usual.bound(test_under(usual), confidence).schmidt_number
            warnings += remarks.fragility(bound, sturdy)
        if isinstance(test, MixtureTest):
            test.settled = True
        exact = replace(budget, efficiency=0.0, crosstalk=0.0, padding=None)
        if bound < counts.dimension and (if_exact := test.evidence(bound, exact)) >= needed:
            may_grow = evidence[bound - 1] > _GROWING or if_exact < _AMPLE * needed
            warnings.append(remarks.limited_by_tolerances(bound, safeguards, may_grow=may_grow))
        margin = safeguards.efficiency_margin(test, bound, confidence)
        if detail.scan:
            detail.scan(lambda x: _applying(safeguards, x).bound(test, confidence).schmidt_number)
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


def _applying(safeguards: Safeguards, tolerances: Tolerances) -> Safeguards:
    """Return the safeguards with just these tolerances, which nothing widens any further."""
    counts = replace(safeguards.counts, tolerances=tolerances, rounding=0.0)
    return replace(safeguards, counts=counts, misfit=Misfit(), trend=0.0)


@stage("Estimating the fidelity and the matrix elements")
def _with_estimates(
    verdict: Verdict, table: Table, fixed: FixedTest | None, target: State | None
) -> Verdict:
    pooled = table.pooled
    values = {name: estimate(pooled, test.weights) for name, test in table.built_in.items()}
    if fixed and fixed.witness.is_built_in:
        values[fixed.witness.name] = estimate(pooled, fixed.weights)
    wanted = (fixed.witness if fixed else CATALOG["standard"](verdict.dimension)).operator
    if target:
        fidelity = fidelity_to(pooled, target)
    elif found := values.get("standard"):
        fidelity = Estimate(-found.value, found.error)
    else:
        fidelity = fidelity_in_all_bases(pooled)
    nearest = nearest_fidelity(pooled)
    if nearest and fidelity and not target:  # four ports estimate the two a little differently
        nearest = max(nearest, fidelity, key=lambda own: own.value)
    verdict = replace(
        verdict,
        fidelity=fidelity,
        fidelity_target="target" if target else "maximal",
        nearest_fidelity=nearest,
        paper_witness=values.get("sparse"),
        elements=tuple(reconstruct_elements(pooled, wanted)),
    )
    verdict = without_noise(verdict)
    return verdict.warn(*remarks.result_warnings(verdict, fixed.lowest if fixed else None))


@stage("Bounding the fidelity")
def _with_fidelity_bound(
    verdict: Verdict,
    safeguards: Safeguards,
    tests: list[tuple[float, FidelityTest]],
    otherwise: str,
) -> Verdict:
    """Add the limits on the fidelity and the ebits, or the reason why there are none `otherwise`.

    Any state has the fidelity 1/d^2 to some maximally entangled one, so less says nothing.
    """
    if safeguards.forbids_any_claim or safeguards.floor:
        return replace(verdict, why_no_ebits=remarks.EBITS_DOUBTFUL)
    if not tests:
        return replace(verdict, why_no_ebits=otherwise)
    limit, suggested = certify_fidelity(tests, safeguards.counts, verdict.confidence, safeguards)
    d = verdict.dimension
    if limit <= 1 / d**2 and not (verdict.fidelity or verdict.nearest_fidelity):
        return replace(verdict, why_no_ebits=otherwise)
    limit = min(limit, verdict.schmidt_number / d)  # more would be a second bound on the rank
    cap = fidelity_cap(safeguards.counts)
    if suggested > cap.highest:  # the allowance for tilts must not hide a contradiction
        verdict = replace(verdict, why_no_ebits=remarks.EBITS_DOUBTFUL)
        return verdict.warn(above_cap_warning(suggested, cap.measured))
    limit = min(limit, cap.measured)
    assumptions = (*verdict.assumptions, remarks.AS_SEEN)
    return replace(verdict, fidelity_bound=limit, ebits=ebits(limit, d), assumptions=assumptions)
