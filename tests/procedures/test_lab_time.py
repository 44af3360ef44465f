"""Progress and the time left come true in lab time, switching included."""

import numpy as np
import pytest
from labs import lab_file
from real_lab import GOOD, RealLab

from qpg_plugin.drivers.server.launch import serve_backend
from qpg_plugin.procedures import ResumeProcedure, WitnessProcedure, progress


@pytest.fixture(autouse=True)
def _progress_after_every_window(monkeypatch):
    monkeypatch.setattr(progress, "_PROGRESS_EVERY_S", -1.0)


def followed(procedure, stop_at=None):
    """Each progress that the procedure showed, and the instrument's clock at that moment."""
    shown = {}

    def should_stop():
        if procedure.progress.seconds_left is not None:
            shown.setdefault(procedure.run.windows[-1].clock_s, procedure.progress)
        return len(procedure.run.windows) == stop_at

    procedure.perform(should_stop)
    return np.array(list(shown)), list(shown.values())


@pytest.mark.parametrize("stop_at", [None, 45])
def test_a_fixed_plan_knows_its_lab_time(stop_at):
    apparatus = lab_file(switch_s=2.0)
    procedure = WitnessProcedure(
        witness="sparse", dimension=3, sweeps=5, seed=1, apparatus=apparatus, out="run.h5"
    )
    if stop_at:
        followed(procedure, stop_at)
        procedure = ResumeProcedure(run_file="run.h5")
    clock, shown = followed(procedure)
    assert clock[-1] > 2 * procedure.run.seconds
    assert [x.fraction for x in shown] == pytest.approx(clock / clock[-1], abs=0.03)
    assert [x.seconds_left for x in shown] == pytest.approx(clock[-1] - clock, abs=4.1)
    assert {x.activity for x in shown} == {""}


def test_an_overhead_that_the_instrument_does_not_state_is_measured():
    class Slow(RealLab):
        def count(self, seconds):
            self.time += 3.0
            return super().count(seconds)

    with serve_backend(Slow(GOOD)) as server:
        procedure = WitnessProcedure(
            witness="sparse", dimension=3, sweeps=3, seed=1, resource=server.resource
        )
        clock, shown = followed(procedure)
    assert [x.seconds_left for x in shown[5:]] == pytest.approx(clock[-1] - clock[5:], abs=0.01)


@pytest.mark.parametrize("witness", ["tailored", "bases"])
def test_a_run_that_stops_by_itself_says_what_it_does_and_counts_its_switches(witness):
    apparatus = lab_file(switch_s=1.0)
    procedure = WitnessProcedure(witness=witness, dimension=3, seed=1, apparatus=apparatus)
    clock, shown = followed(procedure)
    run = procedure.run
    last_sweep = sum(window.sweep == run.windows[-1].sweep for window in run.windows)
    first = shown[-last_sweep]
    assert first.seconds_left >= 0.9 * (clock[-1] - clock[-last_sweep])
    assert first.words().startswith(", testing, about ")
    assert "of lab time left" in first.words()


def test_the_progress_of_an_extension_starts_again():
    apparatus = lab_file(pair_rate_hz=100.0, switch_s=1.0)
    options = {"dimension": 3, "time_s": 0.5, "seed": 1, "apparatus": apparatus, "out": "run.h5"}
    WitnessProcedure(witness="bases", **options).perform()
    clock, shown = followed(procedure := ResumeProcedure(run_file="run.h5", time_s=600))
    began = procedure.run.windows[procedure.run.extensions[0].windows - 1].clock_s
    done_s = clock[0] - began
    assert shown[0].fraction == pytest.approx(done_s / (done_s + shown[0].seconds_left))


@pytest.mark.parametrize(("computing_s", "shown"), [(0.3, "1 s"), (2.0, "2 s"), (11.6, "12 s")])
def test_computing_keeps_the_activity_and_never_takes_no_time(computing_s, shown):
    state = progress.Progress(bound=3, computing_s=computing_s, activity="testing")
    assert state.words() == f", testing, Schmidt number at least 3 so far, computing for {shown}"
