"""Counts and settings that were corrected, rounded or multiplied before they reached us."""

import numpy as np
import pytest
from oracles import (
    isotropic,
    setting_rows,
    with_noise,
    write_table,
)
from real_lab import (
    said,
)

import qpg_plugin as api
from qpg_plugin.files.tables.reader import read_table
from qpg_plugin.planning.compiler import tomography_settings

EXACT = api.Tolerances(efficiency=0, mode=0)


@pytest.mark.parametrize(
    "title",
    ["counts (accidentals subtracted)", "net counts", "Coincidences [corrected]", "counts_net"],
)
def test_counts_that_say_they_are_not_raw_are_refused(title):
    rows = [{"setting": a + b, title: 9} for a in "HV" for b in "HV"]
    with pytest.raises(api.InputError, match="raw coincidences"):
        api.analyze(write_table("t.csv", rows))
    assert (
        read_table(
            write_table("u.csv", [r | {"counts (uncorrected)": 1} for r in rows])
        ).clicks.sum()
        == 4
    )


def test_one_decimal_is_rounded_too():
    rho = with_noise(np.ones(4), 0.001)
    rows = setting_rows(
        np.random.default_rng(0), rho, tomography_settings(2, overcomplete=False), 1e7
    )
    rounded = [{name: round(value, 1) for name, value in row.items()} for row in rows]
    verdict = api.analyze(write_table("t.csv", rounded), tolerances=EXACT)
    assert (verdict.schmidt_number, said(verdict, "few digits")) == (1, True)


@pytest.mark.parametrize("factor", [10, 2.5, 1000])
def test_counts_that_were_all_multiplied_are_divided_again(factor):
    rows = setting_rows(
        np.random.default_rng(1), isotropic(2, 1), tomography_settings(2, overcomplete=True), 30
    )
    raw = api.analyze(write_table("raw.csv", rows), witness="standard")
    scaled = [{**row, "counts": row["counts"] * factor} for row in rows]
    verdict = api.analyze(write_table("t.csv", scaled), witness="standard")
    assert (verdict.evidence, said(verdict, f"multiple of {factor:g}")) == (raw.evidence, True)
    assert not said(raw, "multiple of")
