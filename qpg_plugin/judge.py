"""Put a verdict together: a test from `certify`, under the `safeguards`, with the estimates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpg_plugin import remarks
from qpg_plugin.certify.evalue import ErrorBudget, RankTest, certified
from qpg_plugin.certify.fidelity import FidelityTest, SequentialFidelity, ebits
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.mixture import MixtureTest
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.certify.sequential import SequentialTest
from qpg_plugin.certify.witness import CATALOG, Witness
from qpg_plugin.errors import InputError, UndeterminedError
from qpg_plugin.estimation.elements import reconstruct_elements
from qpg_plugin.estimation.fidelities import fidelity_in_all_bases, fidelity_to, nearest_fidelity
from qpg_plugin.estimation.linear import estimate
from qpg_plugin.estimation.relabeling import relabeling_hint
from qpg_plugin.estimation.schmidt import fit_source
from qpg_plugin.estimation.witness_values import describe
from qpg_plugin.physics.states import State
from qpg_plugin.records.counts import ADAPTIVE_TIMES, Counts
from qpg_plugin.records.limits import MAX_DENSE_DIMENSION, check_confidence
from qpg_plugin.records.plans import BasesWitness
from qpg_plugin.records.runs import Run
from qpg_plugin.records.tolerances import DEFAULTS, Tolerances
from qpg_plugin.records.verdict import Estimate, Verdict, WitnessValue
from qpg_plugin.safeguards.combined import Safeguards
from qpg_plugin.safeguards.drift import measure_trend
from qpg_plugin.screening.brightness import grouped_by_windows
from qpg_plugin.screening.groups import normalizable_part, settle_groups
from qpg_plugin.screening.outages import dead_windows, without
from qpg_plugin.screening.scatter import measure_scatter
from qpg_plugin.search.candidates import candidates, fidelity_candidates

_GROWING = 1.0  # nats; with more evidence than this, more counts would probably finish the job
_AMPLE = 10  # times the needed evidence, on an exact apparatus; fewer counts cannot rule that out
_MOST_ROWS_TO_INVERT = 1300  # of a run in bases, for the matrix elements

BuiltIn = dict[str, FixedTest | None]
"""The tests of the built-in witnesses by name, or None where the rows do not determine one."""


class Detail(NamedTuple):
    """`brief` leaves out all that the bound does not need. The fidelity refers to `target`.

    `scan` is called with the bound as a function of the stated tolerances.
    """

    brief: bool = False
    target: State | None = None
    scan: Callable[[Callable[[Tolerances], int]], None] | None = None


BRIEF = Detail(brief=True)


def judge(
    counts: Counts, witness: Witness | None, confidence: float, detail: Detail = Detail()
) -> Verdict:
    """Test a witness that was chosen beforehand or, with None, find the best valid one."""
    check_confidence(confidence)
    if witness and witness.dimension != counts.dimension:
        raise InputError(
            f"The witness is for {witness.dimension} modes, the counts for {counts.dimension}."
        )
    alive = grouped_by_windows(without(counts, dead_windows(counts)), is_fitted=witness is None)
    settled = settle_groups(alive)
    if not settled.cautious and measure_scatter(settled, settled.blocks).significant:
        settled = replace(settled, cautious=True)
    pooled = PooledCounts(settled)
    try:
        pooled.unit  # noqa: B018
    except UndeterminedError as error:
        if witness is None and (part := normalizable_part(alive)):
            verdict = replace(judge(part, None, confidence, BRIEF), dimension=counts.dimension)
            return verdict.warn(remarks.some_modes(part.dimension, counts.dimension))
        raise UndeterminedError(" ".join([str(error), *pooled.counts.warnings])) from None

    if witness and pooled.is_large and counts.dimension > MAX_DENSE_DIMENSION:
        raise InputError(
            f"Above {MAX_DENSE_DIMENSION} modes, a table of bases takes --witness auto."
        )
    fixed = FixedTest.attempt(pooled, witness) if witness else None
    if witness and not fixed:
        raise UndeterminedError(remarks.missing_settings(pooled.counts, witness))
    built_in = {} if fixed and detail.brief else _built_in(pooled, fixed)
    safeguards = replace(Safeguards.about(pooled.counts).fitted(), trend=measure_trend(alive))

    def test_for(stated: Tolerances) -> RankTest:
        return fixed or MixtureTest(
            candidates(pooled, built_in["standard"], built_in["sparse"], stated)
        )

    verdict = _bound(counts, safeguards, test_for, confidence, detail)
    if witness is None and verdict.schmidt_number == 1 and not safeguards.misfit.mistake:
        is_complete = not pooled.is_large and pooled.span.is_complete
        verdict = verdict.warn(remarks.advice(verdict, counts, pooled.counts, complete=is_complete))
    if detail.brief:
        return verdict
    verdict = _with_estimates(verdict, pooled, built_in, fixed, detail.target)
    if witness and witness.is_built_in and not safeguards.misfit.mistake:
        verdict = verdict.warn(*relabeling_hint(verdict, pooled.counts))
    # Times that were chosen from the counts would spoil the confidence.
    tests = (
        []
        if ADAPTIVE_TIMES in counts.warnings
        else fidelity_candidates(pooled, built_in["standard"])
    )
    return _with_fidelity_bound(verdict, safeguards, tests)


def judge_run(
    run: Run, confidence: float, detail: Detail = Detail(), counts: Counts | None = None
) -> Verdict:
    """The verdict that the run was planned for, on its `counts`, whatever it has measured."""
    check_confidence(confidence)
    counts, header, verdict = counts or run.counts(), run.header, None
    with suppress(UndeterminedError):
        if run.windows and header.is_adaptive:
            verdict = _judge_adaptive(run, counts, confidence, detail)
        elif run.windows:
            verdict = judge(counts, run.witness, confidence, detail)
    verdict = verdict or _nothing(run, counts, confidence, remarks.TOO_FEW)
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
        tolerances=counts.tolerances,
    )  # fmt: skip


def _judge_adaptive(run: Run, counts: Counts, confidence: float, detail: Detail) -> Verdict:
    test, safeguards = SequentialTest(run, counts), Safeguards.sequential(counts).fitted()
    verdict = _bound(counts, safeguards, lambda _: test, confidence, detail)
    brief = detail.brief
    if run.header.kind == "bases":
        verdict = _with_schmidt_modes(verdict, run, safeguards.counts)
        if not brief:
            verdict = _with_fidelity_bound(verdict, safeguards, [(1.0, SequentialFidelity(test))])
        brief |= len(counts.projectors) > _MOST_ROWS_TO_INVERT
    with suppress(UndeterminedError):
        if not brief:
            pooled = PooledCounts(safeguards.counts)
            return _with_estimates(verdict, pooled, _built_in(pooled, None), None, detail.target)
    return verdict


def _with_schmidt_modes(verdict: Verdict, run: Run, counts: Counts) -> Verdict:
    """Those of the last test or, if it never came to one, of a fit."""
    designs = [plan.design for plan in run.plans if isinstance(plan.design, BasesWitness)]
    if designs:
        spectrum, modes = designs[-1].spectrum, (designs[-1].filter_a, designs[-1].filter_b)
    elif len(counts.projectors) >= 4 * counts.dimension**2 and counts.clicks.any():
        fit = fit_source(counts)
        spectrum, modes = fit.spectrum, (fit.modes_a, fit.modes_b)
    else:
        return verdict
    kept = min((design.size for design in designs), default=counts.dimension)
    return replace(
        verdict,
        schmidt_spectrum=tuple(spectrum.tolist()),
        schmidt_modes=tuple((own / np.linalg.norm(own, axis=0)).T.tolist() for own in modes),
        assumptions=verdict.assumptions + (remarks.MODES_LEFT_OUT,) * (kept < counts.dimension),
    )


def _bound(
    counts: Counts,
    safeguards: Safeguards,
    test_for: Callable[[Tolerances], RankTest],
    confidence: float,
    detail: Detail,
) -> Verdict:
    stated, budget = safeguards.counts.tolerances, safeguards.budget(confidence)
    test = test_for(stated)
    evidence = safeguards.ladder(test, confidence)
    bound, margin = certified(evidence, budget.needed), None
    warnings = [*remarks.data_warnings(safeguards.counts), *remarks.findings(safeguards, bound)]
    if not (detail.brief or safeguards.misfit.mistake):
        if bound > 1 and stated.widest(DEFAULTS).model_dump() != stated.model_dump():
            sturdy = safeguards.stating(stated.widest(DEFAULTS))
            rungs = sturdy.ladder(test_for(sturdy.counts.tolerances), confidence)
            warnings += remarks.fragility(bound, certified(rungs, budget.needed))
        if isinstance(test, MixtureTest):
            test.settled = True
        exact = replace(budget, efficiency=0.0, crosstalk=0.0, padding=None)
        if bound < counts.dimension and (if_exact := test.evidence(bound, exact)) >= budget.needed:
            may_grow = evidence[bound - 1] > _GROWING or if_exact < _AMPLE * budget.needed
            warnings.append(remarks.limited_by_tolerances(bound, safeguards.tolerances, may_grow))
        margin = safeguards.efficiency_margin(test, bound, confidence)
        if detail.scan:
            detail.scan(
                lambda other: certified(
                    safeguards.stating(other).ladder(test, confidence), budget.needed
                )
            )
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
        evidence=tuple(evidence),
        evidence_needed=budget.needed,
        efficiency_margin=margin,
        assumptions=remarks.assumptions(safeguards.counts, safeguards.tolerances),
        warnings=tuple(warnings),
        tolerances=safeguards.tolerances,
        coincidences=round(float(counts.clicks[:, 0].sum())),
    )


def _built_in(pooled: PooledCounts, fixed: FixedTest | None) -> BuiltIn:
    known = {fixed.witness.name: fixed} if fixed and fixed.witness.is_built_in else {}
    if pooled.is_large:
        return {name: known.get(name) for name in CATALOG}
    return {
        name: known.get(name) or FixedTest.attempt(pooled, make(pooled.counts.dimension))
        for name, make in CATALOG.items()
    }


def _with_estimates(
    verdict: Verdict,
    pooled: PooledCounts,
    built_in: BuiltIn,
    fixed: FixedTest | None,
    target: State | None,
) -> Verdict:
    values = {name: estimate(pooled, t.weights) if t else None for name, t in built_in.items()}
    wanted = (fixed.witness if fixed else CATALOG["standard"](verdict.dimension)).operator
    if target:
        fidelity = fidelity_to(pooled, target)
    elif found := values["standard"]:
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
        paper_witness=values["sparse"],
        elements=tuple(reconstruct_elements(pooled, wanted)),
    )
    return verdict.warn(*remarks.result_warnings(verdict, fixed.lowest if fixed else None))


def _with_fidelity_bound(
    verdict: Verdict, safeguards: Safeguards, tests: list[tuple[float, FidelityTest]]
) -> Verdict:
    """Any state has the fidelity 1/d^2 to some maximally entangled one, so less says nothing."""
    if not tests or safeguards.misfit.mistake:
        return verdict
    limit, d = safeguards.fidelity_limit(tests, verdict.confidence), verdict.dimension
    if limit <= 1 / d**2 and not (verdict.fidelity or verdict.nearest_fidelity):
        return verdict
    limit = min(limit, verdict.schmidt_number / d)  # more would be a second bound on the rank
    assumptions = (*verdict.assumptions, remarks.AS_SEEN)
    return replace(verdict, fidelity_bound=limit, ebits=ebits(limit, d), assumptions=assumptions)
