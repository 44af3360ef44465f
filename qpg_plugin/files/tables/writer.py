"""Write plans and counts tables. They hold numbers only, so no cell can become a formula."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.physics.bases import complete_bases, random_bases
from qpg_plugin.physics.calibration import CALIBRATION_FIELDS
from qpg_plugin.physics.kets import AnySetting, Ket
from qpg_plugin.physics.settings import Setting
from qpg_plugin.records.header import Header
from qpg_plugin.records.limits import MAX_WINDOWS
from qpg_plugin.records.plans import Plan
from qpg_plugin.records.runs import Run
from qpg_plugin.records.windows import COUNTED, STAMPS

Cell = float | Ket | None


def plan_csv(plan: Plan, sweeps: int | None = None, seed: int | None = None) -> str:
    """The settings and their seconds; with `sweeps`, so many times, each in a new order."""
    names, cells = _setting_names(plan.settings[0]), [_cells(s)[0][2] for s in plan.settings]
    if sweeps is None:
        rows = ((*own, t) for own, t in zip(cells, plan.seconds.tolist(), strict=True))
        return csv_text((*names, "seconds"), rows)
    if sweeps * len(plan.settings) > MAX_WINDOWS:
        raise InputError(f"A table holds at most {MAX_WINDOWS} rows; use fewer sweeps.")
    generator, seconds = np.random.default_rng(seed), (plan.seconds / sweeps).tolist()
    passes = (
        (*cells[row], seconds[row], sweep, 1)
        for sweep in range(sweeps)
        for row in generator.permutation(len(seconds))
    )
    return csv_text((*names, "seconds", "sweep", "shuffled"), passes)


def probes_csv(dimension: int, seed: int | None) -> str:
    """The probes and settings that characterize a gate: many more settings than a linear map has
    room for."""
    generator = np.random.default_rng(seed)
    probes = complete_bases(dimension).reshape(-1, dimension)
    more = random_bases(dimension, len(probes) // dimension, generator).reshape(-1, dimension)
    rows = [
        (Ket(x), Ket(a), None) for x in probes for a in generator.permutation(np.r_[probes, more])
    ]
    return csv_text(("probe", "gate", "counts"), rows)


def caveats(header: Header) -> dict[str, float]:
    """What a table of a run's windows has to repeat in each row, to be analyzed fairly."""
    return {
        "simulated": int(header.instrument.simulated),
        "shuffled": 1,
        "tailored": int(header.is_adaptive),
        **{f"{name}_tolerance": value for name, value in header.tolerances},
    }


def counts_csv(run: Run) -> str:
    """A row for each window and pair of outputs, with the calibration and the tolerances."""
    header = run.header
    constants = {name: x for name, x in caveats(header).items() if x or name == "simulated"}
    if header.normalization == "ports" and header.calibration:
        constants |= dict(zip(CALIBRATION_FIELDS, header.calibration.numbers(), strict=True))
        if header.calibration.dimension:
            constants["calibration_dimension"] = header.calibration.dimension
    on_a, on_b = header.outputs
    least = run.table()[:, len(STAMPS) :].min(axis=0, initial=0)
    counted = dict(zip(COUNTED, least >= 0, strict=False))
    if header.has_outputs:
        counted = dict.fromkeys(("counts", "singles_a", "singles_b"), True)
    places = ("window", "output_a", "output_b") if header.has_outputs else ()

    def rows() -> Iterator[tuple[Cell, ...]]:
        for number, window in enumerate(run.windows):
            for a, b, cells in _cells(run.setting_of(window)):
                clicks = window.clicks[a * on_b + b :][: len(counted) - 2]
                numbers = *clicks, window.singles[a], window.singles[on_a + b]
                yield (
                    *cells, window.seconds, *compress(numbers, counted.values()), window.sweep,
                    window.clock_s, *(number, a, b)[: len(places)], *constants.values(),
                )  # fmt: skip

    settings = ("ket_a", "ket_b") if header.has_kets else Setting._fields
    names = *settings, "seconds", *compress(counted, counted.values()), "sweep", "clock_s", *places
    return csv_text((*names, *constants), rows())


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """A header and rows of numbers, each with all its digits. None leaves the cell empty."""
    lines = (",".join(map(_text, row)) for row in rows)
    return "\n".join([",".join(header), *lines, ""])


@lru_cache(4096)
def spelled(ket: Ket) -> str:
    """Its amplitudes in brackets, so that no spreadsheet takes a minus sign for a formula."""
    parts = (f"{x.real + 0:.15g}{x.imag + 0:+.15g}j" for x in ket.amplitudes.round(15).tolist())
    return f"[{' '.join(parts)}]"


def _text(cell: Cell) -> str:
    if isinstance(cell, Ket):
        return spelled(cell)
    return "" if cell is None else repr(cell + 0)


def _setting_names(setting: AnySetting) -> tuple[str, ...]:
    return Setting._fields if isinstance(setting, Setting) else ("ket_a", "ket_b")


def _cells(setting: AnySetting) -> list[tuple[int, int, Sequence[Cell]]]:
    """Each pair of outputs in use, with the cells that say what it selects."""
    if isinstance(setting, Setting):
        return [(0, 0, setting)]
    return [(i, j, (a, b)) for i, a in enumerate(setting.a) for j, b in enumerate(setting.b)]
