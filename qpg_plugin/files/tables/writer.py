"""Write plans and counts tables. They hold numbers only, so no cell can become a formula."""

from collections.abc import Iterable, Sequence

from qpg_plugin.calibration import CALIBRATION_FIELDS
from qpg_plugin.plans import Plan
from qpg_plugin.runs import Run
from qpg_plugin.settings import Setting


def plan_csv(plan: Plan) -> str:
    """The settings and their seconds."""
    rows = ((*s, seconds) for s, seconds in zip(plan.settings, plan.seconds.tolist(), strict=True))
    return csv_text((*Setting._fields, "seconds"), rows)


def counts_csv(run: Run) -> str:
    """Every window, with the calibration and the tolerances that the run's verdict used."""
    header = run.header
    optional = ("ct", "tc", "tt", "singles_a", "singles_b")
    names = ["seconds", "counts"]
    names += [name for name in optional if all(getattr(w, name) >= 0 for w in run.windows)]
    names += ["sweep", "clock_s"]
    constants: dict[str, float] = {"simulated": int(header.instrument.simulated), "shuffled": 1}
    if header.kind == "tailored":
        constants["tailored"] = 1
    if header.normalization == "ports" and header.calibration:
        constants |= dict(zip(CALIBRATION_FIELDS, header.calibration.numbers(), strict=True))
        if header.calibration.dimension:
            constants["calibration_dimension"] = header.calibration.dimension
    constants |= {f"{name}_tolerance": value for name, value in header.tolerances if value}
    rows = (
        (*run.setting_of(window), *(getattr(window, name) for name in names), *constants.values())
        for window in run.windows
    )
    return csv_text((*Setting._fields, *names, *constants), rows)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[float | None]]) -> str:
    """A header and rows of numbers, each with all its digits. None leaves the cell empty."""
    lines = (",".join("" if x is None else repr(x + 0) for x in row) for row in rows)
    return "\n".join([",".join(header), *lines, ""])
