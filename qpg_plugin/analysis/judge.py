"""From counts, or a run, to a verdict."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpg_plugin.analysis import remarks
from qpg_plugin.analysis.elements import reconstruct_elements
from qpg_plugin.analysis.evidence import Allowance, RankTest, certified
from qpg_plugin.analysis.fixed import BuiltIn, FixedTest, missing_settings
from qpg_plugin.analysis.groups import settle_groups
from qpg_plugin.analysis.outages import dead_windows, doubtful_sweeps
from qpg_plugin.analysis.safeguards import Doubts
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.scatter import measure_trend
from qpg_plugin.analysis.sequential import SequentialTest
from qpg_plugin.analysis.unplanned import AutoTest, normalizable_part
from qpg_plugin.arrays import Array
from qpg_plugin.counts import Counts
from qpg_plugin.errors import InputError, UndeterminedError
from qpg_plugin.limits import check_confidence
from qpg_plugin.runs import Run
from qpg_plugin.tolerances import DEFAULTS, Tolerances
from qpg_plugin.verdict import Estimate, Verdict, WitnessValue
from qpg_plugin.witness import catalog
from qpg_plugin.witness.model import Witness


def judge(
    counts: Counts, witness: Witness | None, confidence: float, *, brief: bool = False
) -> Verdict:
    """Test a witness that was chosen beforehand or, with None, find the best valid one.

    `brief` leaves out everything that the bound does not need.
    """
    check_confidence(confidence)
    if witness and witness.dimension != counts.dimension:
        raise InputError(
            f"The witness is for {witness.dimension} modes, the counts for {counts.dimension}."
        )
    alive = _without(counts, dead_windows(counts))
    settled = settle_groups(alive)
    sample = Sample(settled)
    lacks_trace = witness is None and not settled.has_ports and sample.inner_unit is None
    if lacks_trace and (part := normalizable_part(alive)):
        return _of_part(judge(part, None, confidence, brief=True), counts)
    try:
        sample.unit  # noqa: B018
    except UndeterminedError as error:
        raise UndeterminedError(" ".join([str(error), *settled.warnings])) from None

    built_in = BuiltIn.on(sample)
    fixed = FixedTest.attempt(sample, witness) if witness else None
    if witness and not fixed:
        raise missing_settings(sample, witness)
    doubts = replace(Doubts.about(settled).fitted(), trend=measure_trend(alive))

    def test_for(tolerances: Tolerances) -> RankTest:
        return fixed or AutoTest(sample, built_in, tolerances)

    verdict = _bound(counts, doubts, test_for, confidence, brief=brief)
    if witness is None and verdict.schmidt_number == 1 and not doubts.misfit.mistake:
        verdict = _warned(verdict, remarks.advice(settled, complete=sample.span.is_complete))
    if brief:
        return verdict
    verdict = _with_estimates(verdict, sample, built_in, witness)
    return _warned(verdict, *remarks.result_warnings(verdict, fixed.lowest if fixed else None))


def judge_run(run: Run, confidence: float, *, brief: bool = False) -> Verdict:
    """The verdict that the run was planned for, on whatever it has measured."""
    check_confidence(confidence)
    counts, header = run.counts(), run.header
    name = run.witness.name if run.witness else header.kind
    try:
        if not run.windows:
            raise UndeterminedError
        if header.kind == "tailored":
            verdict = _judge_tailored(run, counts, confidence, brief=brief)
        else:
            verdict = judge(counts, run.witness, confidence, brief=brief)
    except UndeterminedError:
        verdict = Verdict(
            header.dimension, confidence, 1, WitnessValue(name), len(counts.projectors),
            run.seconds, counts.simulated, header.normalization,
            assumptions=remarks.assumptions(counts, counts.tolerances),
            warnings=(
                *([remarks.SIMULATED] if counts.simulated else []),
                "Too few settings were measured to determine the witness.",
            ),
            tolerances=counts.tolerances,
        )  # fmt: skip
    return _warned(verdict, *remarks.run_warnings(run, confidence))


def sequential_doubts(counts: Counts) -> Doubts:
    """The doubts about a run that stops by itself, short of the misfit."""
    dead = dead_windows(counts)
    doubts = Doubts.about(_without(counts, dead), sequential=True)
    return replace(doubts, outages=doubtful_sweeps(counts, dead))


def _judge_tailored(run: Run, counts: Counts, confidence: float, *, brief: bool) -> Verdict:
    test, doubts = SequentialTest(run, counts), sequential_doubts(counts).fitted()
    verdict = _bound(counts, doubts, lambda _: test, confidence, brief=brief)
    if brief:
        return verdict
    sample = Sample(doubts.counts)
    verdict = _with_estimates(verdict, sample, BuiltIn.on(sample), None)
    return _warned(verdict, *remarks.result_warnings(verdict, None))


def _bound(
    counts: Counts,
    doubts: Doubts,
    test_for: Callable[[Tolerances], RankTest],
    confidence: float,
    *,
    brief: bool,
) -> Verdict:
    stated, allowance = doubts.counts.tolerances, doubts.allowance(confidence)
    test = test_for(stated)
    evidence = doubts.ladder(test, confidence)
    bound, margin = certified(evidence, allowance.needed), None
    warnings = [*remarks.data_warnings(doubts.counts), *remarks.doubt_warnings(doubts, bound)]
    if not (brief or doubts.misfit.mistake):
        if bound > 1 and stated.widest(DEFAULTS).model_dump() != stated.model_dump():
            sturdy = doubts.stating(stated.widest(DEFAULTS))
            rungs = sturdy.ladder(test_for(sturdy.counts.tolerances), confidence)
            warnings += remarks.fragility(bound, certified(rungs, allowance.needed))
        if isinstance(test, AutoTest):
            test.settled = True
        exact = replace(allowance, efficiency=0.0, crosstalk=0.0, padding=None)
        if bound < counts.dimension and test.evidence(bound, exact) >= allowance.needed:
            warnings.append(remarks.limited_by_tolerances(bound, doubts.tolerances))
        margin = doubts.efficiency_margin(test, bound, confidence)
    described = allowance if bound > 1 else Allowance.stated(doubts.counts, confidence)
    return Verdict(
        dimension=counts.dimension,
        confidence=confidence,
        schmidt_number=bound,
        witness=test.describe(max(bound - 1, 1), described),
        settings=len(counts.projectors),
        seconds=float(counts.seconds.sum()) if counts.timed else None,
        simulated=counts.simulated,
        normalization="ports" if counts.has_ports else "diagonal",
        evidence=tuple(evidence),
        evidence_needed=allowance.needed,
        efficiency_margin=margin,
        assumptions=remarks.assumptions(doubts.counts, doubts.tolerances),
        warnings=tuple(warnings),
        tolerances=doubts.tolerances,
    )


def _without(counts: Counts, dead: Array) -> Counts:
    if not dead.any():
        return counts
    if dead.all():
        raise UndeterminedError("Every row has more coincidences than singles.")
    return counts.take(np.flatnonzero(~dead)).warn(remarks.left_out(int(dead.sum())))


def _with_estimates(
    verdict: Verdict, sample: Sample, built_in: BuiltIn, witness: Witness | None
) -> Verdict:
    minus_fidelity, paper_witness = (test.estimate if test else None for test in built_in)
    wanted = (witness or catalog.standard_witness(verdict.dimension)).operator
    return replace(
        verdict,
        fidelity=minus_fidelity and Estimate(-minus_fidelity.value, minus_fidelity.error),
        paper_witness=paper_witness,
        elements=tuple(reconstruct_elements(sample, wanted)),
    )


def _of_part(verdict: Verdict, counts: Counts) -> Verdict:
    whole = replace(verdict, dimension=counts.dimension)
    return _warned(
        whole,
        f"Only {verdict.dimension} of {counts.dimension} modes have all their populations "
        "measured. The bound rests on those; measure the other populations to use every row.",
    )


def _warned(verdict: Verdict, *warnings: str) -> Verdict:
    return replace(verdict, warnings=(*verdict.warnings, *warnings))
