"""Write plans and counts tables. They hold numbers only, so no cell can become a formula."""

from collections.abc import Iterable, Sequence
from operator import itemgetter

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.physics.calibration import CALIBRATION_FIELDS
from qpg_plugin.physics.settings import Setting
from qpg_plugin.records.limits import MAX_WINDOWS
from qpg_plugin.records.plans import Plan
from qpg_plugin.records.runs import COUNTED, STAMPS, Header, Run


def plan_csv(plan: Plan, sweeps: int | None = None, seed: int | None = None) -> str:
    """The settings and their seconds; with `sweeps`, so many times, each in a new order."""
    if sweeps is None:
        rows = ((*s, t) for s, t in zip(plan.settings, plan.seconds.tolist(), strict=True))
        return csv_text((*Setting._fields, "seconds"), rows)
    if sweeps * len(plan.settings) > MAX_WINDOWS:
        raise InputError(f"A table holds at most {MAX_WINDOWS} rows; use fewer sweeps.")
    generator, seconds = np.random.default_rng(seed), (plan.seconds / sweeps).tolist()
    passes = (
        (*plan.settings[row], seconds[row], sweep, 1)
        for sweep in range(sweeps)
        for row in generator.permutation(len(seconds))
    )
    return csv_text((*Setting._fields, "seconds", "sweep", "shuffled"), passes)


def caveats(header: Header) -> dict[str, float]:
    """What a table of a run's windows has to repeat in each row, to be analyzed fairly."""
    return {
        "simulated": int(header.instrument.simulated),
        "shuffled": 1,
        "tailored": int(header.is_adaptive),
        **{f"{name}_tolerance": value for name, value in header.tolerances},
    }


def counts_csv(run: Run) -> str:
    """Every window, with the calibration and the tolerances that the run's verdict used."""
    header = run.header
    places = {name: place for place, name in enumerate(STAMPS + COUNTED)}
    counted = np.asarray((run.table() >= 0).all(axis=0))
    names = ["seconds", *(name for name in COUNTED if counted[places[name]]), "sweep", "clock_s"]
    chosen = itemgetter(*(places[name] for name in names))
    constants = {name: x for name, x in caveats(header).items() if x or name == "simulated"}
    if header.normalization == "ports" and header.calibration:
        constants |= dict(zip(CALIBRATION_FIELDS, header.calibration.numbers(), strict=True))
        if header.calibration.dimension:
            constants["calibration_dimension"] = header.calibration.dimension
    rows = (
        (*run.setting_of(window), *chosen(window.numbers), *constants.values())
        for window in run.windows
    )
    return csv_text((*Setting._fields, *names, *constants), rows)


def csv_text(header: Sequence[str], rows: Iterable[Sequence[float | None]]) -> str:
    """A header and rows of numbers, each with all its digits. None leaves the cell empty."""
    lines = (",".join("" if x is None else repr(x + 0) for x in row) for row in rows)
    return "\n".join([",".join(header), *lines, ""])
