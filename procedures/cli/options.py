"""Options that mean the same wherever they appear."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from qpg_plugin.records import limits


def option(name: str, metavar: str, text: str, check: Callable[[Any], Any] | None = None) -> Any:
    """An option whose value, if given, has to pass `check` before any work begins."""
    callback = (lambda value: value if value is None else check(value)) if check else None
    return typer.Option(name, metavar=metavar, help=text, callback=callback)


def choice(name: str, choices: str, text: str) -> Any:
    """An option with the values in `choices`, which are separated by bars."""
    return option(name, choices, text, lambda value: limits.one_of(name, value, choices.split("|")))


def _at_least(name: str, low: int, high: int) -> Callable[[int], int]:
    return lambda value: limits.whole(name, value, low, high)


Input = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="A run file, a counts table, or a file for each basis."),
]
RunFile = Annotated[Path, typer.Argument(metavar="RUN.h5", help="A run file.")]
Out = Annotated[Path | None, option("--out", "FILE", "The file to write.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

Dimension = Annotated[
    int | None,
    option(
        "--dim", "D", "Modes per photon; by default from the files, or 4.", limits.check_dimension
    ),
]
Witness = Annotated[
    str, option("--witness", "W", "tailored, bases, sparse, standard or a witness file.")
]
Normalization = Annotated[
    str, choice("--normalization", "auto|ports|diagonal", "Where the trace comes from.")
]
Time = Annotated[
    float,
    option(
        "--time",
        "S",
        "The most seconds to count for.",
        limits.check_seconds,
    ),
]
Goal = Annotated[
    int | None,
    option(
        "--goal", "K", "Schmidt number at which tailored or bases stops; by default D.",
        _at_least("The goal", 2, limits.MAX_DIMENSION),
    ),
]  # fmt: skip
Expect = Annotated[
    Path | None,
    option(
        "--expect", "FILE", "The source to tailor for: an apparatus file, a .npy state or a run."
    ),
]
BasisCount = Annotated[
    int | None,
    option(
        "--basis-count", "N", "Unbiased bases; by default whatever takes least lab time.",
        _at_least("The number of bases", 2, limits.MAX_DIMENSION + 1),
    ),
]  # fmt: skip
Confidence = Annotated[
    float, option("--confidence", "C", "Confidence of the bound.", limits.check_confidence)
]
Sweeps = Annotated[
    int | None,
    option(
        "--sweeps", "N", "Passes over a fixed plan, each in a new order.",
        _at_least("The number of sweeps", 1, limits.MAX_WINDOWS),
    ),
]  # fmt: skip
Seed = Annotated[
    int | None,
    option(
        "--seed",
        "N",
        "The same seed repeats a simulation, and the order of the settings.",
        _at_least("The seed", 0, limits.MAX_SEED),
    ),
]
Note = Annotated[str | None, option("--note", "TEXT", "A note to keep with the counts.")]

Apparatus = Annotated[Path | None, option("--apparatus", "FILE.toml", "A simulated lab.")]
Resource = Annotated[str | None, option("--resource", "VISA", "A running instrument.")]
Serial = Annotated[str | None, option("--serial", "BAUD[,8N1]", "Settings of a serial --resource.")]
Bench = Annotated[Path | None, option("--bench", "FILE.toml", "Real devices.")]

Calibration = Annotated[Path | None, option("--calibration", "FILE", "From qpg calibrate.")]


def _tolerance(name: str, largest: float, text: str) -> Any:
    what = f"The {name} tolerance"
    return option(f"--{name}-tolerance", "X", text, lambda x: limits.within(what, x, 0, largest))


_UNLESS_NAMED = "by default, or 0 for a witness that you name."
EfficiencyTolerance = Annotated[
    float | None,
    _tolerance("efficiency", 0.9, f"Error of each setting's efficiency; 0.02 {_UNLESS_NAMED}"),
]
ModeTolerance = Annotated[
    float | None, _tolerance("mode", 0.4, f"Infidelity of each mode; 0.001 {_UNLESS_NAMED}")
]
CrosstalkTolerance = Annotated[
    float | None, _tolerance("crosstalk", 0.4, "Chance that a gate acts on another mode.")
]

Decimal = Annotated[str | None, choice("--decimal", "point|comma", "A table's decimal mark.")]
Angles = Annotated[str | None, choice("--angles", "radians|degrees|pi", "A table's unit of angle.")]
FirstMode = Annotated[int | None, option("--first-mode", "0|1", "Where a table's modes start.")]
RightCircular = Annotated[str, choice("--right-circular", "H+iV|H-iV", "What a table's R means.")]
Sheet = Annotated[str | None, option("--sheet", "NAME", "The sheet of a workbook.")]
Columns = Annotated[
    list[str] | None,
    option("--column", "NAME=THEIRS", "A table's own title for a column; may be repeated."),
]
Seconds = Annotated[
    float | None, option("--seconds", "S", "One counting time for every row.", limits.check_seconds)
]
Bases = Annotated[
    str | None, option("--bases", "mub|fourier|FILE", "For one matrix of counts for each basis.")
]
Partner = Annotated[str | None, choice("--partner", "conjugate|same", "B's kets, with --bases.")]
Variable = Annotated[str | None, option("--variable", "NAME", "The array of a .npz or .mat file.")]
BasisAxis = Annotated[
    str | None, choice("--basis-axis", "first|last", "Where an array's shape leaves that open.")
]
Kets = Annotated[str | None, choice("--kets", "rows|columns", "Where --bases FILE has its kets.")]
Labels = Annotated[
    str | None, choice("--labels", "yes|no", "Whether matrices have numeric labels or totals.")
]
Target = Annotated[
    Path | None, option("--target", "FILE.npy", "The state that the fidelity refers to.")
]
