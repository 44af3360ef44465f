import base64
import re
from pathlib import Path

import numpy as np
from conftest import ROOT

import qpg_plugin as api


def test_a_report_is_self_contained_and_keeps_a_note_as_text(qpg):
    qpg("run --dim 3 --seed 1 --out run.h5 --note <script>alert(1)</script>{{7*7}}")
    assert qpg("report run.h5 --out r.html --figures figures").status == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert "Schmidt number at least 3" in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt;{{7*7}}" in page
    assert not re.search(r'<script|<link|(src|href)="(?!data:)', page)
    pictures = [base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)]
    assert [b"SIMULATED" in picture for picture in pictures] == [True] * 4
    assert Path("figures/ladder.pdf").read_bytes().startswith(b"%PDF")


def test_a_table_is_not_called_simulated():
    verdict = api.write_report(ROOT / "examples" / "james2001.csv", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert (verdict.schmidt_number, "unphysical" in page, "simulated" in page.lower()) == (
        2,
        True,
        False,
    )


def test_the_figures_show_the_data(qpg):
    Path("lab.toml").write_text("[source]\ndrift = 0.1\ndrift_period_s = 30\npair_rate_hz = 1e6")
    verdict = qpg("run --witness sparse --apparatus lab.toml --seed 1 --out run.h5 --json").json
    figures = api.figures("run.h5")
    real = figures["elements"].axes[0].images[0].get_array()
    assert (round(real[0, 5], 2), real[5, 10] is np.ma.masked) == (0.25, True)
    assert figures["evidence"].axes[1].lines[2].get_ydata()[-1] == verdict["evidence"][-1]
    assert 0.15 < np.ptp(figures["drift"].axes[0].lines[1].get_ydata()) < 0.25


def test_a_witness_name_is_not_read_as_mathematics(qpg):
    qpg("thresholds --dim 2 --out w.json")
    Path("w.json").write_text(Path("w.json").read_text().replace('"sparse"', r'"$\\bad{$ <i>"'))
    qpg("run --witness w.json --out run.h5")
    assert qpg("report run.h5").status == 0
    assert "<i>" not in Path("run.html").read_text(encoding="utf-8")
