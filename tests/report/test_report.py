"""The HTML report and its figures."""

import base64
import re
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from labs import lab_file
from oracles import with_noise

import qpg_plugin as api


@pytest.mark.slow
def test_a_report_is_self_contained_and_keeps_a_note_as_text(qpg):
    qpg("run --dim 3 --seed 1 --out run.h5 --note <script>alert(1)</script>{{7*7}}")
    assert qpg("report run.h5 --out r.html --figures figures").status == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Schmidt number at least 3" in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt;{{7*7}}" in page
    assert not re.search(r'<script|<link|(src|href)="(?!data:)', page)
    pictures = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)]
    assert [b"SIMULATED" in picture for picture in pictures] == [True] * len(pictures)
    assert len(pictures) >= 5
    saved = Path("figures/correlations.pdf").read_bytes()
    assert b"/FontFile2" in saved and b"/Type3" not in saved
    assert float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", saved)[1]) <= 3.4 * 72
    assert "2.00% in efficiency and 0.10% in mode" in page.partition("Methods")[2]
    assert "<th>[gates]</th><td>conversion = 0.8, crosstalk = 0.001</td>" in page


@pytest.mark.slow
def test_a_table_is_not_called_simulated():
    verdict = api.write_report(ROOT / "examples" / "james2001.csv", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert (verdict.schmidt_number, "unphysical" in page, "simulated" in page.lower()) == (
        2,
        True,
        False,
    )


@pytest.mark.slow
def test_the_figures_show_the_data(qpg):
    Path("lab.toml").write_text("[source]\ndrift = 0.1\ndrift_period_s = 30\npair_rate_hz = 1e6")
    verdict = qpg("run --witness sparse --apparatus lab.toml --seed 1 --out run.h5 --json").json
    figures = api.figures("run.h5")
    real = figures["elements"].axes[0].images[0].get_array()
    assert (round(real[0, 5], 2), real[5, 10] is np.ma.masked) == (0.25, True)
    assert "elements" not in figures  # it is mostly hatching
    assert figures["evidence"].axes[1].lines[2].get_ydata()[-1] == verdict["evidence"][-1]
    assert 0.15 < np.ptp(figures["drift"].axes[0].lines[1].get_ydata()) < 0.25


@pytest.mark.slow
def test_a_witness_name_is_not_read_as_mathematics(qpg):
    qpg("thresholds --dim 2 --out w.json")
    Path("w.json").write_text(Path("w.json").read_text().replace('"sparse"', r'"$\\bad{$ <i>"'))
    qpg("run --witness w.json --out run.h5")
    assert qpg("report run.h5").status == 0
    assert "<i>" not in Path("run.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_pictures_that_this_field_publishes(qpg):
    ket = np.array([[0.8, 0], [0, 0.6j]])
    apparatus = lab_file(state=with_noise(ket, 0.1), pair_rate_hz=1e6)
    qpg("tomography --seed 1 --out run.h5 --apparatus", apparatus)
    figures = api.figures("run.h5")
    assert sum(bool(axes.images) for axes in figures["correlations"].axes) == 9
    assert [bar.get_height() for bar in figures["spectrum"].axes[0].patches] == pytest.approx(
        [0.64, 0.36], abs=0.01
    )
    assert float(figures["state"].get_supxlabel().split()[-1]) == pytest.approx(0.8575, abs=0.005)
    angles, rates = figures["fringes"].axes[0].lines[0].get_data()
    assert angles[rates.argmax()] == pytest.approx(90)
    tolerances, bounds = figures["tolerance"].axes[0].lines[0].get_data()
    assert (bounds[tolerances == 2], bounds[tolerances == 40]) == (2, 2)
    assert (
        api.figures(ROOT / "examples" / "james2001.csv")["tolerance"]
        .axes[0]
        .lines[0]
        .get_ydata()[-1]
        == 1
    )


def test_a_figure_of_one_point_is_left_out():
    assert "evidence" not in api.figures(ROOT / "examples" / "james2001.csv")


def test_a_run_in_bases_explains_itself(qpg):
    lab = ROOT / "examples" / "published-gate.toml"
    command = "run --witness bases --dim 3 --time 600 --seed 1 --out run.h5 --json --apparatus"
    verdict = qpg(command, lab, "--expect", lab).json
    figures = api.figures("run.h5")
    assert "given and not measured" in figures["spectrum"].axes[0].get_title()
    assert "THz" in figures["modes"].axes[0].get_xlabel()
    tolerances, bounds = figures["tolerance"].axes[0].lines[0].get_data()
    survived = tolerances[bounds == verdict["schmidt_number"]].max()
    assert survived == pytest.approx(100 * verdict["efficiency_margin"], abs=0.03)
    band = figures["ladder"].axes[0].patches[0]
    assert band.get_width() > 0 and verdict["witness"]["value"] < band.get_x()
