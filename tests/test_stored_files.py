"""Files as each release wrote them. They are never regenerated; a new release adds a folder."""

import shutil
from pathlib import Path

import h5py
import pytest
from conftest import ROOT

from qpg_plugin.drivers.bench_file import BenchFile
from qpg_plugin.files.store import load_run


@pytest.fixture(
    autouse=True, params=sorted((ROOT / "tests" / "stored").iterdir()), ids=lambda p: p.name
)
def _release(request, tmp_path):
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)


def test_a_tailored_run_gives_its_stored_verdict(qpg):
    stored, again = load_run("tailored.h5").verdict, qpg("analyze tailored.h5 --json").json
    assert again["schmidt_number"] == stored["schmidt_number"] == 3
    assert again["evidence"] == pytest.approx(stored["evidence"])


def test_a_killed_run_is_finished_from_its_journal(qpg):
    before = load_run("killed.h5").windows
    assert qpg("resume killed.h5 --json").json["schmidt_number"] == 2
    assert load_run("killed.h5").windows[:5] == before


def test_the_other_files_serve_a_run(qpg):
    assert qpg("run --witness witness.json --apparatus apparatus.toml --seed 1").status == 0
    verdict = qpg("run --dim 2 --witness sparse --calibration calibration.json --json").json
    assert "within its errors" in " ".join(verdict["assumptions"])
    assert BenchFile.load("bench-slm.toml").content.tolerances.efficiency == 0.005


def test_every_run_keeps_all_its_windows():
    for path in Path().glob("*.h5"):
        with h5py.File(path) as file:
            stored = len(file["counts"]), len(file.get("rejected/counts", []))
        run = load_run(path)
        assert (len(run.windows) >= stored[0], len(run.rejected)) == (True, stored[1])
