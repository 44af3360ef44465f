"""An SLM's flatness file, in radians or in the maker's levels."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from rig import SLM_THZ, edit_bench
from santec_dll import HEIGHT, WIDTH, santec_bench

from qpg_plugin import Gate, InputError

GATE = Gate(0, 2, 0.6, 1.0)
SURFACE = 5 * np.sin(np.arange(WIDTH) / 30) * np.cos(np.arange(HEIGHT) / 9)[:, None]
LEVELS = np.rint(SURFACE * 1024 / (2 * np.pi)).astype(int) % 1024  # added levels lower the phase


def table(values, corner="Y/X", first=0, separator=",", header=True, index=True):
    rows = [[first + y, *row] for y, row in enumerate(values.tolist())]
    if header:
        rows.insert(0, [corner, *range(first, first + values.shape[1])])
    text = "".join(separator.join(map(str, row if index else row[1:])) + "\n" for row in rows)
    Path("flat.csv").write_text(text, encoding="utf-8")
    return "flat.csv"


def bare(values):
    return table(values, header=False, index=False)


def array(values):
    np.save("flat.npy", values)
    return "flat.npy"


def image(values):
    Image.fromarray(values).save("flat.png")
    return "flat.png"


def fidelity_with(rig, name, unit=None):
    dll = santec_bench(rig)
    rig.optics.arms = None, lambda: (SLM_THZ, dll.first_order(32, SURFACE))
    keys = f'flatness = "{name}", ' + (f'flatness_unit = "{unit}", ' if unit else "")
    edit_bench("rows =", f"{keys}rows =")
    [(mode, _)] = rig.selected([GATE], 3)
    return abs(np.vdot(mode, GATE.ket(3))) ** 2


FILES = {
    "Santec's own": lambda: table(LEVELS),
    "no indices": lambda: bare(LEVELS),
    "only the row of indices": lambda: table(LEVELS, index=False),
    "only the column of indices": lambda: table(LEVELS, header=False),
    "from pandas": lambda: table(LEVELS, corner=""),
    "from MATLAB": lambda: table(LEVELS, corner="NaN", first=1, separator="\t"),
    "a zero in the corner": lambda: table(LEVELS * 1.0, corner=0, separator=";"),
    "an array of levels": lambda: array(LEVELS.astype(np.uint16)),
    "a 16-bit image": lambda: image(LEVELS.astype(np.uint16)),
    "an 8-bit image": lambda: image((LEVELS // 4).astype(np.uint8)),
    "radians": lambda: bare(-SURFACE),
    "radians with indices": lambda: table(-SURFACE),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FILES)
def test_the_file_flattens_the_panel(rig, form):
    assert fidelity_with(rig, FILES[form]()) > 0.9995


@pytest.mark.parametrize(
    "values", [LEVELS // 4, LEVELS // 200, LEVELS * 0.56, LEVELS - 512, LEVELS * 4]
)
def test_numbers_that_may_be_levels_are_asked_about(rig, values):
    with pytest.raises(InputError, match="flatness_unit"):
        fidelity_with(rig, bare(values))


def test_a_stated_unit_is_believed(rig):
    many_turns = 2 * np.pi * (np.arange(WIDTH) // 10)
    assert fidelity_with(rig, bare(many_turns - SURFACE), "radians") > 0.9995


@pytest.mark.parametrize(
    ("values", "unit", "complaint"),
    [
        (LEVELS[1:], None, "63 rows"),
        (LEVELS[:, 1:], None, "419 columns"),
        (
            np.where(np.outer(range(HEIGHT), range(WIDTH)) == 1, np.nan, LEVELS),
            None,
            "line 3",
        ),
        (LEVELS * 4, "levels", "0 to 1023"),
        (SURFACE, "levels", "0 to 1023"),
    ],
)
def test_files_that_cannot_be_right(rig, values, unit, complaint):
    with pytest.raises(InputError, match=complaint):
        fidelity_with(rig, table(values, corner=0), unit)
