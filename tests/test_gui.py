from pathlib import Path

import pytest
from labs import lab_file
from pymeasure.display.windows import ManagedWindow
from pymeasure.experiment import Results
from PySide6 import QtGui

import qpg_plugin as api
from qpg_plugin.files.store import load_run
from qpg_plugin.procedures import WitnessProcedure
from qpg_plugin.procedures.gui.extending import ExtensionDialog
from qpg_plugin.procedures.gui.window import Window

PATIENCE = {"timeout": 60_000}


@pytest.fixture
def window(qtbot):
    shown = Window()
    qtbot.addWidget(shown)
    shown.show()
    return shown


def fill(window, **values):
    for name, value in values.items():
        getattr(window.inputs, name).setValue(value)


def start_slow_run(qtbot, window):
    lab_file(real_time=True, pair_rate_hz=1e6)
    fill(window, apparatus="lab.toml", witness="sparse", dimension=3, time_s=3.0, out="slow.h5")
    window.queue_button.click()
    qtbot.waitUntil(lambda: "left" in window.panel.state.text(), **PATIENCE)


def wait_for(qtbot, window, state, bound):
    panel = window.panel
    qtbot.waitUntil(
        lambda: (
            panel.state.text().startswith(state)
            and panel.bound.text().endswith(bound)
            and "provisional" not in panel.remark.text()
        ),
        **PATIENCE,
    )


def test_queue_abort_resume_and_reopen(qtbot, window):
    start_slow_run(qtbot, window)
    assert window.manager.port is None
    window.abort_button.click()
    qtbot.waitUntil(window.resume_button.isEnabled, **PATIENCE)
    stopped = load_run("slow.h5")
    assert (stopped.status, 0 < len(stopped.windows) < 150) == ("aborted", True)

    window.resume_button.click()
    wait_for(qtbot, window, "Finished", "≥ 3")
    assert load_run("slow.h5").windows[: len(stopped.windows)] == stopped.windows
    assert "SIMULATED" in window.panel.remark.text()

    window.browser_widget.clear_button.click()
    wait_for(qtbot, window, "", "No result yet")
    window.open_run("slow.h5")
    wait_for(qtbot, window, "Finished, 150 windows", "≥ 3")
    assert {path.suffix for path in Path().iterdir()} == {".h5", ".toml"}


def test_resume_extends_a_finished_run_by_the_time_that_is_given(qtbot, window):
    lab_file(pair_rate_hz=100.0)
    fill(window, apparatus="lab.toml", dimension=3, time_s=0.05, seed="1", out="run.h5")
    window.queue_button.click()
    wait_for(qtbot, window, "Finished", "≥ 1")
    before = load_run("run.h5")
    qtbot.waitUntil(window.resume_button.isEnabled, **PATIENCE)
    window.resume_button.click()
    dialog = window.findChild(ExtensionDialog)
    dialog.time_s.setValue(500)
    dialog.accept()
    wait_for(qtbot, window, "Finished", "≥ 3")
    after = load_run("run.h5")
    assert after.time_s == pytest.approx(before.seconds + 500)
    assert after.windows[: len(before.windows)] == before.windows


def test_resume_says_why_a_fixed_witness_is_not_extended(qtbot, window):
    fill(window, witness="sparse", dimension=2, out="run.h5")
    window.queue_button.click()
    wait_for(qtbot, window, "Finished", "≥ 2")
    qtbot.waitUntil(window.resume_button.isEnabled, **PATIENCE)
    window.resume_button.click()
    assert "cannot be extended" in window.panel.state.text()


def test_a_tailored_run_and_tomography_in_one_queue(qtbot, window):
    fill(window, dimension=3, out="a.h5", confidence=0.9999999)
    window.queue_button.click()
    fill(window, job="tomography", dimension=2, out="b.h5")
    window.queue_button.click()
    wait_for(qtbot, window, "Finished, 360 windows", "≥ 2")
    assert load_run("a.h5").verdict["schmidt_number"] == 3
    assert load_run("a.h5").header.confidence == 0.9999999


def test_closing_mid_run_stops_it_safely(qtbot, window):
    start_slow_run(qtbot, window)
    window.close()
    qtbot.waitUntil(lambda: not window.isVisible(), **PATIENCE)
    assert load_run("slow.h5").status == "aborted"
    assert not list(Path().glob("slow.h5.*"))


def test_errors_are_shown_and_the_window_goes_on(qtbot, window):
    Path("other.h5").write_text("#Procedure: <os.abort>")
    window.open_run("other.h5")
    qtbot.waitUntil(lambda: "not a readable run file" in window.panel.state.text(), **PATIENCE)
    fill(window, apparatus="missing.toml")
    window.queue_button.click()
    wait_for(qtbot, window, "Failed: Cannot read missing.toml", "No result yet")
    fill(window, apparatus="", witness="standard", dimension=2)
    window.queue_button.click()
    wait_for(qtbot, window, "Finished", "≥ 2")


def test_the_monitor_the_report_and_a_small_screen(qtbot, window, monkeypatch):
    opened = []
    monkeypatch.setattr(QtGui.QDesktopServices, "openUrl", opened.append)
    assert window.frameGeometry().width() <= 1366 and window.frameGeometry().height() <= 730
    fill(window, apparatus=str(lab_file(outputs=3)), dimension=3, witness="bases", out="run.h5")
    window.monitor_button.click()
    qtbot.waitUntil(lambda: "contrast 1.000" in window.panel.bound.text(), **PATIENCE)
    window.queue_button.click()
    assert "Stop the monitor" in window.panel.state.text()
    window.monitor_button.click()
    qtbot.waitUntil(lambda: "pumps are blocked" in window.panel.state.text(), **PATIENCE)

    window.queue_button.click()
    wait_for(qtbot, window, "Finished", "≥ 3")
    assert "coincidences/s" in window.panel.state.text()
    window.report_button.click()
    qtbot.waitUntil(lambda: bool(opened), **PATIENCE)
    assert "Schmidt number at least 3" in Path(opened[0].toLocalFile()).read_text(encoding="utf-8")


def test_a_labs_own_window_gets_the_verdict_and_the_run_file(qtbot, caplog):
    caplog.set_level("INFO")
    own = ManagedWindow(WitnessProcedure, inputs=["dimension"], x_axis="window", y_axis="counts")
    qtbot.addWidget(own)
    own.manager.port, own.directory = None, str(Path("chosen").resolve())
    own.inputs.dimension.setValue(2)
    with qtbot.waitSignal(own.manager.finished, **PATIENCE):
        own.queue()
    [results], [run_file] = Path("chosen").glob("*.csv"), Path("chosen").glob("*.h5")
    qtbot.waitUntil(lambda: "# Schmidt number at least 2" in results.read_text(), **PATIENCE)
    assert "Schmidt number at least 2" in caplog.text
    assert len(Results.load(str(results)).data) == len(load_run(run_file).windows)
    assert api.analyze(results).simulated
