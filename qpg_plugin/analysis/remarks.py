"""The sentences that go with a bound: what it assumes, and what to beware of."""

import numpy as np

from qpg_plugin.analysis.groups import is_grouped
from qpg_plugin.analysis.misfit import Misfit
from qpg_plugin.analysis.scatter import Scatter
from qpg_plugin.counts import Counts
from qpg_plugin.runs import Run
from qpg_plugin.verdict import Verdict

SIMULATED = "These counts come from a simulator, not from a measurement."
_UNFINISHED = {"running": "has not ended, or was killed", "aborted": "was aborted"}


def assumptions(counts: Counts) -> tuple[str, ...]:
    """What has to be true of the apparatus for the bound to hold."""
    stated, known = counts.tolerances, counts.calibration
    leak = f", up to a crosstalk of {stated.crosstalk:.2%}" if stated.crosstalk else ""
    slack = f", to within {stated.efficiency:.2%}" if stated.efficiency >= 5e-5 else ""
    found = [
        f"Each setting projects on the modes that it names{leak}.",
        "The counts are raw coincidences with Poisson statistics; nothing was subtracted.",
        f"The efficiency is the same for every setting{slack}.",
    ]
    if not counts.timed:
        found.append("Every row was counted for the same time.")
    if is_grouped(counts):
        found.append("The state is steady, and so is the brightness within each group.")
    elif counts.sweep.any():
        found.append("Within a sweep, the state and brightness vary no more than the repeats show.")
    else:
        found.append("The state and the brightness are the same for every setting.")
    if counts.has_ports and known:
        how = "exactly" if known.is_exact else "within its errors"
        found.append(f"The calibration of conversion and port efficiencies holds {how}.")
        if known.dimension:
            found.append("The shares of light in the modes and of background are as calibrated.")
        else:
            found.append("Background clicks in the converted ports are negligible.")
    return tuple(found)


def data_warnings(counts: Counts, scatter: Scatter, misfit: Misfit) -> tuple[str, ...]:
    """What the counts themselves give reason to doubt."""
    found = [SIMULATED] if counts.simulated else []
    found += counts.warnings
    if not counts.clicks.any():
        found.append("Not one coincidence was counted.")
    if (counts.clicks != np.floor(counts.clicks)).any():
        found.append("Some counts are not whole numbers; the confidence holds only for raw counts.")
    if scatter.significant:
        found.append(
            f"Repeated windows scatter by up to {scatter.size:.1%} beyond shot noise, as under "
            "drift. The bound was widened for it; the error bars show shot noise only."
        )
    causes = (
        "No state fits the rows within shot noise.",
        "The brightness has a trend, and the order of the rows may have been the same each time.",
        "The gates convert more than the calibration allows, as with a stronger pump or background "
        "in the converted ports; calibrate again, or use --normalization diagonal.",
    )
    found += [
        f"{cause} The bound was widened to survive an efficiency error of {min(error, 1):.2%}."
        for cause, error in zip(causes, misfit, strict=True)
        if error
    ]
    if counts.rounding > 1e-3:
        found.append("The settings have few digits. The bound was widened for their rounding.")
    return tuple(found)


def result_warnings(verdict: Verdict, lowest: float | None) -> tuple[str, ...]:
    """What a reader could get wrong about the estimates. `lowest` bounds the witness from below."""
    found = []
    fidelity, value = verdict.fidelity, verdict.witness.value
    if fidelity and fidelity.value > 1 + 1e-9:
        found.append(
            f"The linear estimate of the fidelity, {fidelity.value:.4f} +/- {fidelity.error:.4f}, "
            "is unphysical: no state exceeds 1. qpg reconstruct fits a physical state."
        )
    elif value is not None and lowest is not None and value < lowest - 1e-9:
        found.append(
            f"The witness value {value:.4f} is unphysical: no state is below {lowest:.4f}."
        )
    passed = [k for k, proven in verdict.witness.thresholds if value is not None and value < proven]
    suggested = min(max(passed, default=0) + 1, verdict.dimension)
    if suggested > verdict.schmidt_number:
        found.append(
            f"The point estimate suggests {suggested}, but the evidence supports only "
            f"{verdict.schmidt_number}."
        )
    return tuple(found)


def run_warnings(run: Run, confidence: float) -> tuple[str, ...]:
    """How a run's state bears on its verdict."""
    found, header = [run.outcome] if run.outcome else [], run.header
    if confidence != header.confidence:
        found.append(f"To repeat the run's own verdict, give --confidence {header.confidence}.")
    if len(run.sweeps) - bool(run.pending()) < 2 and run.windows:
        found.append("With fewer than two whole sweeps, drift cannot show and is not allowed for.")
    if run.status != "finished":
        found.append(f"The run {_UNFINISHED.get(run.status, run.status)}; qpg resume finishes it.")
        if header.kind != "tailored":
            found.append(
                "The confidence does not hold if the run is ended because of what its counts "
                "show. Only a tailored run may stop at will."
            )
    return tuple(found)


def advice(counts: Counts, *, complete: bool) -> str:
    """Which measurement would help when nothing was certified."""
    if complete:
        return "Nothing was certified although the rows determine the state; only counts can help."
    if not (counts.projectors.widths > 1).all(axis=1).any():
        return (
            "These rows cannot show entanglement: none has a superposition on both photons. "
            "Measure a second, unbiased basis, or the settings of qpg plan."
        )
    return (
        "Nothing was certified. Measure two-mode superpositions on both photons at four phases, "
        "as qpg plan --witness standard lists them, or let qpg run find the phases."
    )
