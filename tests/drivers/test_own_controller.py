"""A lab's own SCPI controller, with the habits of real firmware."""

from contextlib import closing

import pytest
from controller import Controller

from qpg_plugin.files.store import load_run

HABITS = {
    "six digits": {"style": "{:.6g}".format},
    "exponents": {"style": "{:+.6E}".format, "checksum": "styled"},
    "floats and a signed CRC": {"style": lambda x: str(float(x)), "checksum": "signed"},
    "no CRC": {"checksum": None},
    "one command per line": {"lines": "single"},
    "drops a line after an error": {"lines": "strict"},
    "a µ": {"identity": "Universität,QPG 1.5 µm,1,1"},
}


@pytest.mark.slow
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
    assert "FAILED  instrument  The reply belongs to another counting window" in failed.out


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
