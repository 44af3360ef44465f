"""What the built package holds."""

import shutil
import subprocess
import sys
import zipfile

from conftest import ROOT

FOLDERS = {"qpg_plugin": "", "drivers": "qpg_plugin/", "procedures": "qpg_plugin/"}


def test_the_wheel_holds_every_source_file_under_one_name(tmp_path):
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, name)
    sources = {
        prefix + path.relative_to(tmp_path).as_posix()
        for folder, prefix in FOLDERS.items()
        for path in (tmp_path / folder).rglob("*.*")
    }
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation"],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info" not in name} == sources
