"""What a first day in a lab brings: signals, broken streams, damaged files and odd controllers."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import h5py
import pytest
import xarray
from controller import Controller
from faults import QPG, wait_until
from labs import lab_file

import qpg_plugin as api
from qpg_plugin.drivers import serve
from qpg_plugin.files.store import load_run
from qpg_plugin.procedures import WitnessProcedure, progress, signals

POSIX = pytest.mark.skipif(os.name != "posix", reason="Windows cannot send a process these signals")
DEV_FULL = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /dev/full")


def is_lit(rig):
    return [bool(shaper.transmission.any()) for shaper in rig.devices[:2]]


def slow_counts(rig, seconds):
    counts = rig.optics.counts
    rig.optics.counts = lambda gate: time.sleep(seconds) or counts(gate)


@POSIX
@pytest.mark.parametrize(
    ("command", "names"),
    [
        ("run --witness sparse", ["SIGHUP"]),
        ("run --witness sparse", ["SIGINT"] * 4),
        ("monitor", ["SIGINT"] * 4),
    ],
)
def test_the_pumps_go_dark_whatever_ends_a_run(rig, command, names):
    rig.build()
    slow_counts(rig, 0.3)
    for shaper in rig.devices[:2]:
        shaper.transmission *= 0
    with subprocess.Popen(
        [*QPG, *command.split(), "--bench", "bench.toml"], stdout=subprocess.DEVNULL
    ) as process:
        wait_until(lambda: all(is_lit(rig)))
        for name in names:
            process.send_signal(getattr(signal, name))
            time.sleep(0.02)
    assert (process.returncode, is_lit(rig)) == (130, [False, False])
    assert [load_run(path).status for path in Path().glob("*.h5")] == ["aborted"] * (
        "run" in command
    )


@POSIX
@pytest.mark.parametrize("names", [["SIGHUP"], ["SIGINT"] * 4])
def test_the_pumps_go_dark_whatever_ends_a_server(rig, names):
    from qpg_plugin.drivers import QuantumPulseGate

    rig.build()
    with subprocess.Popen(
        [*QPG, *["serve", "--port", "0", "--json", "--bench", "bench.toml"]], stdout=subprocess.PIPE
    ) as process:
        gates = QuantumPulseGate(json.loads(process.stdout.readline())["resource"])
        gates.dimension, gates.output_enabled = 3, True
        assert all(is_lit(rig))
        for name in names:
            process.send_signal(getattr(signal, name))
            time.sleep(0.02)
    gates.adapter.close()
    assert is_lit(rig) == [False, False]


def test_closing_a_windows_console_blocks_the_pumps_at_once(rig, qpg, monkeypatch, impatient):
    from contextlib import nullcontext

    handlers, seen = [], []
    monkeypatch.setattr(
        signals, "console_events", lambda handler: nullcontext(handlers.append(handler))
    )
    monkeypatch.setattr(signals, "_GRACE_S", 0)
    rig.build()
    counts = rig.optics.counts

    def closed_during_the_third(seconds):
        found = counts(seconds)
        seen.append(handlers[0](2) and is_lit(rig) if len(seen) == 2 else None)
        return found

    rig.optics.counts = closed_during_the_third
    assert qpg("run --witness sparse --bench bench.toml --out run.h5").status == 130
    assert (seen[2], len(load_run("run.h5").windows)) == ([False, False], 2)


def test_pumps_that_cannot_be_blocked_are_announced(rig, qpg):
    rig.build()
    shaper = rig.devices[1]
    load, shaper.transmission = shaper.load, 0 * shaper.transmission
    shaper.load = lambda body: (
        {"rc": -1, "msg": "stuck"} if body["type"] == "blockall" and is_lit(rig)[1] else load(body)
    )
    outcome = qpg("run --witness sparse --dim 2 --sweeps 1 --bench bench.toml")
    assert (outcome.status, "ARM B MAY STILL BE ON" in outcome.err) == (1, True)
    assert "Schmidt number" in outcome.out


def test_long_computing_shows_progress_blocks_the_pumps_and_stops(monkeypatch):
    from qpg_plugin.drivers.server.launch import serve_backend
    from qpg_plugin.simulation.apparatus import Apparatus
    from qpg_plugin.simulation.simulator import Simulator

    monkeypatch.setattr(progress, "_LONG_COMPUTING_S", 0.0)
    simulator, seen = Simulator(Apparatus()), []
    with serve_backend(simulator) as server:
        procedure = WitnessProcedure(dimension=5, resource=server.resource, seed=1)

        def should_stop():
            if procedure.progress.computing_s:
                seen.append((procedure.progress.words(), simulator._gates))
            return bool(seen)

        procedure.perform(should_stop)
    assert ("computing for" in seen[0][0], seen[0][1], procedure.run.status) == (
        True,
        (None, None),
        "aborted",
    )


def test_computing_that_is_overdue_settles_for_less(monkeypatch):
    monkeypatch.setattr(progress, "_COMPUTING_LIMIT_S", -1e9)
    procedure = WitnessProcedure(dimension=4, seed=1)
    procedure.perform()
    assert next(plan.design.rank for plan in procedure.run.plans if plan.design) == 1


@pytest.mark.parametrize("stream", ["closed", pytest.param("full", marks=DEV_FULL)])
def test_a_broken_standard_output_ends_no_measurement(stream):
    reading, writing = os.pipe()
    os.close(reading)
    with open("/dev/full" if stream == "full" else writing, "wb") as out:
        command = [*QPG, *["run", "--witness", "sparse", "--dim", "2", "--out", "run.h5"]]
        done = subprocess.run(command, stdout=out, stderr=subprocess.PIPE, check=False)
    assert (load_run("run.h5").status, b"Traceback" in done.stderr) == ("finished", False)
    assert done.returncode == (stream == "full")


@pytest.fixture
def run_file(qpg):
    qpg("run --witness sparse --dim 3 --sweeps 3 --seed 1 --out run.h5")
    return Path("run.h5")


def test_a_flipped_bit_is_named(qpg, run_file):
    with h5py.File(run_file) as file:
        place = file["counts"].id.get_offset()
    content = bytearray(run_file.read_bytes())
    content[place + 2] ^= 0x10
    run_file.write_bytes(content)
    assert "counts no longer matches its checksum" in qpg("analyze run.h5").err
    assert "checksum" in qpg("export run.h5").err


def test_a_stored_verdict_that_no_longer_follows(qpg, run_file):
    with h5py.File(run_file, "r+") as file:
        del file.attrs["checksums"]  # as in a file of the first release
        file["counts"][:] = 1000
    assert "stored in the file was 3" in qpg("analyze run.h5").err


def test_any_zeroed_sector_is_refused_or_harmless(run_file):
    whole, wanted = run_file.read_bytes(), load_run(run_file).windows
    for start in range(0, len(whole), 1024):
        Path("hurt.h5").write_bytes(whole[:start] + bytes(512) + whole[start + 512 :])
        try:
            run = load_run("hurt.h5")
        except api.QpgError:
            continue
        assert run.damaged or run.windows == wanted


def test_every_variable_explains_itself(run_file):
    with xarray.open_dataset(run_file, engine="h5netcdf") as stored:
        assert "-1 means not counted" in stored["ct"].long_name
    with h5py.File(run_file) as file:
        names = []
        file.visit(names.append)
        assert all("long_name" in file[n].attrs for n in names if isinstance(file[n], h5py.Dataset))


@pytest.mark.parametrize("journal", [b"", b'{"format": "qpg-jou', b"\0" * 99 + b"\n"])
def test_a_broken_journal_spoils_no_intact_run_file(qpg, run_file, journal):
    Path("run.h5.journal").write_bytes(journal)
    assert qpg("analyze run.h5 --json").json["schmidt_number"] == 3


def test_a_killed_run_without_its_journal_or_its_first_line(qpg):
    procedure = WitnessProcedure(witness="sparse", out="run.h5")

    def copy_midway():
        if len(procedure.run.windows) == 5:
            for name in ("h5", "h5.journal"):
                Path(f"moved.{name}").write_bytes(Path(f"run.{name}").read_bytes())
            return True

    procedure.perform(copy_midway)
    journal = Path("moved.h5.journal")
    journal.write_bytes(journal.read_bytes()[40:])
    assert qpg("export moved.h5 --json").json["windows"] == 5
    journal.unlink()
    refused = qpg("export moved.h5 --out other.csv")
    assert (refused.status, ".journal" in refused.err) == (2, True)


def test_two_unnamed_runs_in_one_second(monkeypatch):
    from qpg_plugin.procedures import new_run

    monkeypatch.setattr(time, "strftime", lambda *_: "now")
    first, second = (WitnessProcedure(witness="sparse", dimension=2, sweeps=1) for _ in "ab")
    stale, free_name = [Path("run-now.h5")], new_run.free_name
    first.perform()
    monkeypatch.setattr(
        new_run, "free_name", lambda *given: stale.pop() if stale else free_name(*given)
    )
    second.perform()
    assert (first.path.name, second.path.name) == ("run-now.h5", "run-now-2.h5")


def test_a_table_past_the_row_limit_is_refused_before_it_is_read(monkeypatch):
    from qpg_plugin.files.tables import sheets

    monkeypatch.setattr(sheets, "MAX_WINDOWS", 100)
    monkeypatch.setattr(sheets, "_gather", None)
    Path("t.csv").write_text("setting,counts\n" + "HH,5\n" * 101)
    with pytest.raises(api.InputError, match="past the limit"):
        api.analyze("t.csv")


HABITS = {
    "six digits": {"style": "{:.6g}".format},
    "exponents": {"style": "{:+.6E}".format, "checksum": "styled"},
    "floats and a signed CRC": {"style": lambda x: str(float(x)), "checksum": "signed"},
    "no CRC": {"checksum": None},
    "one command per line": {"lines": "single"},
    "drops a line after an error": {"lines": "strict"},
    "a µ": {"identity": "Universität,QPG 1.5 µm,1,1"},
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_labs_own_controller(qpg, habit):
    with closing(Controller(**HABITS[habit])) as controller:
        controller.encoding = "latin-1" if "CRC" in habit else "utf-8"
        address = f"--dim 2 --resource TCPIP::127.0.0.1::{controller.port}::SOCKET"
        assert qpg(f"check {address}").status == 0
        verdict = qpg(f"run {address} --witness standard --sweeps 2 --out run.h5 --json").json
    assert (verdict["schmidt_number"], controller.values["OUTP"]) == (2, [0])
    run = load_run("run.h5")
    assert (run.events, run.header.instrument.identity) == ([], controller.identity)


def test_check_finds_what_a_run_would(qpg):
    with closing(Controller(style="{:.3g}".format)) as controller:
        failed = qpg(f"check --resource TCPIP::127.0.0.1::{controller.port}::SOCKET")
    assert failed.status == 1


def test_serial_settings(qpg, monkeypatch):
    from qpg_plugin.procedures import link

    seen, negotiate = [], link.QuantumPulseGate.negotiate
    monkeypatch.setattr(
        link.QuantumPulseGate,
        "negotiate",
        lambda gate: seen.append(gate.adapter.connection.baud_rate) or negotiate(gate),
    )
    with closing(Controller(lines="single")) as controller:
        address = f"--resource ASRLsocket://127.0.0.1:{controller.port}::INSTR"
        assert qpg(f"check {address} --serial 115200,8N1,crlf").status == 0
        assert qpg(f"check {address} --serial fast").status == 2
    assert seen == [115200]


def test_the_monitor_shows_rates_and_contrast(qpg):
    with serve(apparatus=lab_file(white_noise=0.1, pair_rate_hz=1e8)) as server:
        options = f"--dim 2 --window 0.01 --time 0.03 --resource {server.resource}"
        found = qpg(f"monitor {options} --setting fringe --json").json
        assert "singles A" in qpg(f"monitor {options} --setting 0,1,1,1,0.6,1,pi/2,0").out
        assert qpg(f"monitor {options} --setting 0,5").status == 2
    assert found["contrast"] == pytest.approx(0.9, abs=0.01)
    assert found["settings"][0]["singles_a_hz"] == pytest.approx(5e7, rel=0.01)
