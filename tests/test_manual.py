"""The manual's commands and code run, and print what it says."""

import re
import runpy
import shutil
from pathlib import Path

import pytest
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def having(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@having("sh")
def test_commands(qpg, page):
    shutil.copytree(ROOT / "examples", "examples")
    commands = re.findall(r"(?m)^qpg ([^#\n]*)", "".join(blocks(page, "sh")))
    assert {qpg(command).status for command in commands} == {0}


@having("python")
def test_code(page):
    for block in blocks(page, "python"):
        names = {}
        exec(block, names)
        assert len(names) > 1


def test_the_readmes_output_is_real(qpg):
    def without_figures(text):  # those of a tailored run depend on the solver's last digits
        return re.sub(r"-?\d+(\.\d+)?", "N", text).splitlines()

    shown, printed = blocks(PAGES[0], "console")[0], qpg("run --seed 1 --out run.h5").out
    assert shown.splitlines()[1] == printed.splitlines()[0]
    assert set(without_figures(shown)[1:]) <= set(without_figures(printed))


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(
            r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                assert (
                    f"# {anchor.replace('-', ' ')}\n" in target.read_text(encoding="utf-8").lower()
                )


@pytest.mark.parametrize(
    ("script", "line"),
    [
        ("worker_script.py", "Schmidt number at least 5"),
        ("delay_scan.py", "certifies Schmidt number at least 3"),
        ("matrices.py", "Schmidt number at least 5"),
        ("paper_results.py", " 7  2  0.769309   0.772776   0.769309"),
    ],
)
def test_example_scripts(capsys, script, line):
    runpy.run_path(ROOT / "examples" / script)
    assert line in capsys.readouterr().out
    assert list(Path().iterdir())


def test_the_example_apparatus_files_name_every_key(qpg):
    from qpg_plugin.simulation.apparatus import Apparatus

    example, spectral = (ROOT / "examples" / f"{n}.toml" for n in ("apparatus", "published-gate"))
    first, second = map(Apparatus.load, (example, spectral))
    for name in ("source", "gates", "detectors", "timing"):
        named = getattr(first, name).model_fields_set | getattr(second, name).model_fields_set
        assert named == set(type(getattr(first, name)).model_fields)
    assert qpg("run --dim 5 --seed 1 --json --apparatus", example).json["schmidt_number"] == 5
