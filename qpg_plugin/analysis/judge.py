"""From counts, or a run, to a verdict."""

from dataclasses import replace

from qpg_plugin.analysis import remarks
from qpg_plugin.analysis.elements import reconstruct_elements
from qpg_plugin.analysis.evidence import (
    LARGEST_ERROR,
    Referee,
    certified,
    efficiency_margin,
    ladder,
)
from qpg_plugin.analysis.fixed import BuiltIn, FixedTrial, Trial, missing_settings
from qpg_plugin.analysis.groups import is_grouped, settle_groups
from qpg_plugin.analysis.misfit import Misfit, calibration_misfit, linear_misfit, trend_misfit
from qpg_plugin.analysis.sample import Sample
from qpg_plugin.analysis.scatter import measure_scatter
from qpg_plugin.analysis.sequential import SequentialTrial
from qpg_plugin.analysis.unplanned import UnplannedTrial, normalizable_part
from qpg_plugin.counts import Counts
from qpg_plugin.errors import InputError, UndeterminedError
from qpg_plugin.limits import check_confidence
from qpg_plugin.runs import Run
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
    settled = settle_groups(counts)
    sample = Sample(settled)
    lacks_trace = witness is None and not settled.has_ports and sample.inner_unit is None
    if lacks_trace and (part := normalizable_part(counts)):
        return _of_part(judge(part, None, confidence, brief=True), counts)
    try:
        sample.unit  # noqa: B018
    except UndeterminedError as error:
        raise UndeterminedError(" ".join([str(error), *settled.warnings])) from None

    scatter = measure_scatter(settled, settled.group if is_grouped(settled) else settled.sweep)
    referee = Referee.of(settled, scatter, confidence)
    built_in = BuiltIn.on(sample, referee)
    fixed = FixedTrial.attempt(sample, referee, witness) if witness else None
    if witness and not fixed:
        raise missing_settings(sample, witness)
    rows = max([linear_misfit(sample, scatter), *(t.misfit() for t in (fixed, *built_in) if t)])
    misfit = Misfit(rows, trend_misfit(counts), calibration_misfit(counts))
    efficiency = min(LARGEST_ERROR, settled.tolerances.efficiency + sum(misfit))
    trial: Trial = fixed or UnplannedTrial(sample, referee, efficiency, built_in)

    verdict = _bound(settled, trial, referee, confidence, misfit, brief=brief)
    verdict = replace(verdict, settings=len(counts.projectors), seconds=_seconds(counts))
    if witness is None and verdict.schmidt_number == 1:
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
            assumptions=remarks.assumptions(counts),
            warnings=(
                *([remarks.SIMULATED] if counts.simulated else []),
                "Too few settings were measured to determine the witness.",
            ),
        )  # fmt: skip
    return _warned(verdict, *remarks.run_warnings(run, confidence))


def sequential_trial(
    run: Run, counts: Counts, confidence: float
) -> tuple[SequentialTrial, Referee]:
    """The test of a tailored run. It reads the stored designs and calls no solver."""
    referee = Referee.of(counts, measure_scatter(counts, counts.sweep, wary=True), confidence)
    return SequentialTrial(run, counts, referee), referee


def _judge_tailored(run: Run, counts: Counts, confidence: float, *, brief: bool) -> Verdict:
    trial, referee = sequential_trial(run, counts, confidence)
    misfit = Misfit(calibration=calibration_misfit(counts))
    verdict = _bound(counts, trial, referee, confidence, misfit, brief=brief)
    if brief:
        return verdict
    sample = Sample(counts)
    verdict = _with_estimates(verdict, sample, BuiltIn.on(sample, referee), None)
    return _warned(verdict, *remarks.result_warnings(verdict, None))


def _bound(
    counts: Counts,
    trial: Trial,
    referee: Referee,
    confidence: float,
    misfit: Misfit,
    *,
    brief: bool,
) -> Verdict:
    efficiency, evidence = counts.tolerances.efficiency + sum(misfit), [0.0]
    if efficiency <= LARGEST_ERROR:
        evidence = ladder(trial.evidence, counts.dimension, efficiency, referee.needed)
    bound = certified(evidence, referee.needed)
    margin = None if brief else efficiency_margin(trial.evidence, bound, efficiency, referee.needed)
    return Verdict(
        dimension=counts.dimension,
        confidence=confidence,
        schmidt_number=bound,
        witness=trial.describe(max(bound - 1, 1)),
        settings=len(counts.projectors),
        seconds=_seconds(counts),
        simulated=counts.simulated,
        normalization="ports" if counts.has_ports else "diagonal",
        evidence=tuple(evidence),
        evidence_needed=float(referee.needed),
        efficiency_margin=margin,
        assumptions=remarks.assumptions(counts),
        warnings=remarks.data_warnings(counts, referee.scatter, misfit),
    )


def _with_estimates(
    verdict: Verdict, sample: Sample, built_in: BuiltIn, witness: Witness | None
) -> Verdict:
    minus_fidelity, paper_witness = (trial.estimate if trial else None for trial in built_in)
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


def _seconds(counts: Counts) -> float | None:
    return float(counts.seconds.sum()) if counts.timed else None


def _warned(verdict: Verdict, *warnings: str) -> Verdict:
    return replace(verdict, warnings=(*verdict.warnings, *warnings))
