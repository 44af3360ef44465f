"""Results as plain ASCII text."""

import math
from typing import TYPE_CHECKING

from qpg_plugin.records.summary import aligned, listed
from qpg_plugin.records.verdict import Estimate, Verdict, WitnessValue

if TYPE_CHECKING:
    from qpg_plugin.physics.calibration import Calibration

_SPARE_TIME = 2.0  # times `more_seconds` is offered, since the evidence grows unevenly


def percent(fraction: float) -> str:
    """A confidence with all its nines."""
    return f"{100 * fraction:.12g}%"


def duration(seconds: float) -> str:
    """A time in the unit that suits it."""
    for unit, size, start in (("h", 3600, 5400), ("min", 60, 120), ("s", 1, 0.1)):
        if seconds >= start:
            return (
                f"{seconds / size:.3g} {unit}"
                if seconds < 999 * size
                else f"{seconds / size:.0f} {unit}"
            )
    return f"{seconds * 1000:.3g} ms"


def with_error(found: Estimate | WitnessValue | None) -> str:
    """A value to two digits of its error."""
    if found is None or found.value is None or found.error is None:
        return "undetermined"
    digits = min(max(1 - math.floor(math.log10(found.error or 1e-4)), 1), 12)
    return f"{found.value:.{digits}f} +/- {found.error:.{digits}f}"


def sentence(verdict: Verdict) -> str:
    """The verdict in one sentence."""
    confidence = percent(verdict.confidence)
    text = f"Schmidt number at least {verdict.schmidt_number}, at {confidence} confidence"
    remarks = ["no entanglement certified"] * (verdict.schmidt_number == 1)
    remarks += ["simulated"] * bool(verdict.simulated)
    return f"{text} ({'; '.join(remarks)})." if remarks else f"{text}."


def maximal_name(dimension: int) -> str:
    """The state that a fidelity refers to unless another is named."""
    return " + ".join(["|00>", "|11>", "|22>" if dimension == 3 else "..."][:dimension])


def facts(verdict: Verdict, run_file: object = None) -> list[tuple[str, str]]:
    """The figures behind the verdict, each with its label."""
    witness, rank = verdict.witness, max(verdict.schmidt_number - 1, 1)
    value = f"{witness.name}, {with_error(witness)}"
    floors = [proven for k, proven in witness.thresholds if k >= rank]
    if floors and witness.value is not None:
        floor = math.floor(max(floors) * 1e4 + 1e-6) / 1e4 + 0
        value += f"; Schmidt number {rank} cannot give less than {floor:g}"
    measured = f"{verdict.settings} settings"
    if verdict.coincidences is not None:
        measured += f", {verdict.coincidences:,} coincidences"
    if verdict.seconds is not None:
        measured += f", {duration(verdict.seconds)} of counting"
    found = [("Modes", f"{verdict.dimension} per photon"), ("Witness", value)]
    if verdict.scaled_fidelity:
        found.append(("Scaled fidelity", _scaled_fidelity(verdict)))
    if verdict.schmidt_spectrum:
        origin = " (given, not measured)" if verdict.schmidt_spectrum_given else ""
        found.append(("Schmidt spectrum", listed(verdict.schmidt_spectrum) + origin))
        meaning = "also called the Schmidt number in this field, but not certified"
        found.append(("Cooperativity", f"K = {verdict.cooperativity:.2f}; {meaning}"))
    if verdict.paper_witness and witness.name != "sparse":
        found.append(("Sparse witness", with_error(verdict.paper_witness)))
    if verdict.fidelity:
        target = (
            "the target" if verdict.fidelity_target == "target" else maximal_name(verdict.dimension)
        )
        found.append(("Fidelity", f"{with_error(verdict.fidelity)} to {target}"))
    if verdict.nearest_fidelity:
        nearest = f"{with_error(verdict.nearest_fidelity)} to the nearest maximally entangled state"
        found.append(("" if verdict.fidelity else "Fidelity", nearest))
    if verdict.fidelity_bound and verdict.ebits:
        limits = (math.floor(x * 1000) / 1000 for x in (verdict.ebits, verdict.fidelity_bound))
        text = "at least {:.3f} ebits, from a fidelity of at least {:.3f}".format(*limits)
        found.append(("Entanglement", text))
    elif verdict.ebits == 0:
        reason = f"the counts and tolerances certify no fidelity above 1/{verdict.dimension}"
        found.append(("Entanglement", f"no ebits, since {reason}"))
    elif verdict.why_no_ebits:
        found.append(("Entanglement", f"no ebits, since {verdict.why_no_ebits}"))
    found.append(("Measured", f"{measured}, {verdict.normalization} normalization"))
    if verdict.lab_seconds:
        found.append(("Lab time", f"{duration(verdict.lab_seconds)}, with the switching"))
    if verdict.efficiency_margin is not None:
        margin = math.floor(verdict.efficiency_margin * 1e4) / 1e4
        mode = verdict.tolerances.mode if verdict.tolerances else 0.0
        tilt = f", and a mode error of {mode:.2%}" * (mode >= 5e-5)
        found.append(("Survives", f"an efficiency error of {margin:.2%} in every setting{tilt}"))
    if verdict.more_seconds is not None:
        advice = _more_time(verdict.more_seconds, verdict.schmidt_number + 1, run_file)
        found.append(("More time", advice))
    return found


def _scaled_fidelity(verdict: Verdict) -> str:
    value = f"{with_error(verdict.scaled_fidelity)} on {verdict.scaled_fidelity_modes} modes"
    if verdict.scaled_fidelity_is_limit:
        value += ", as a lower limit"
    return f"{value}; Schmidt number k gives at most k"


def time_to_offer(more_seconds: float) -> int:
    """The whole seconds to extend a run by, if it should need `more_seconds`."""
    return max(math.ceil(_SPARE_TIME * more_seconds), 1)


def _more_time(more_seconds: float, schmidt_number: int, run_file: object) -> str:
    name = f'"{run_file}"' if run_file else "RUN.h5"
    return (
        f"about {duration(more_seconds)} of counting should certify {schmidt_number}; "
        f"allow for chance with qpg resume {name} --time {time_to_offer(more_seconds)}"
    )


def verdict_text(verdict: Verdict, run_file: object = None) -> str:
    """The sentence, the facts and the assumptions. A command in it names the `run_file`."""
    assumed = "".join(f"\n  - {assumption}" for assumption in verdict.assumptions)
    return f"{sentence(verdict)}\n{aligned(facts(verdict, run_file))}\nIt assumes:{assumed}"


def calibration_facts(known: "Calibration") -> list[tuple[str, str]]:
    """Each value of a calibration, with its label."""
    labels = ("Conversion A", "Conversion B", "Port ratio A", "Port ratio B")
    numbers = known.numbers()
    return [(label, with_error(Estimate(*numbers[n::4]))) for n, label in enumerate(labels)]


def time_left(seconds: float | None) -> str:
    """The end of a progress line."""
    if seconds is None:
        return ""
    return f", about {duration(math.ceil(seconds) or 1)} of lab time left"
