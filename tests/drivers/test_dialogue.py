"""What the gates hold after each command, and controllers with any line end."""

from contextlib import closing

import numpy as np
import pytest
from controller import Controller
from standins import converted_mode

from qpg_plugin import InputError, InstrumentError, Ket, KetSetting
from qpg_plugin.drivers import QuantumPulseGate, serve

ON_MODE_1 = KetSetting((Ket([0, 1]),), (Ket([0, 1]),))


@pytest.fixture
def gates(rig):
    """A bench with mode 1 on both gates, from slot 0."""
    rig.build(ket=np.eye(2))
    with serve(bench="bench.toml") as server:
        driver = QuantumPulseGate(server.resource, visa_library="@py")
        with closing(driver.adapter):
            driver.dimension = 2
            driver.allow_kets()
            driver.count(ON_MODE_1, 0.01)
            yield driver


def mode_on_a(rig):
    mode, energy = converted_mode(*rig.devices[0].arm(), 2)
    return (abs(mode) ** 2 / energy).round(2).tolist()


@pytest.mark.parametrize("command", ["CONF:KETS", "CONF:DIM 2", "*RST"])
def test_kets_leave_the_gates_with_the_memory(rig, gates, command):
    gates.write(command)
    assert not rig.devices[0].transmission.any()
    for query in ("GATE1:KETS?", "OUTP 1;:MEAS:TABL? 1"):
        with pytest.raises(InstrumentError, match="-221"):
            gates.ask(query)
    gates.output_enabled = True
    assert mode_on_a(rig) == [1, 0]


def test_a_gate_follows_its_slot(rig, gates):
    gates.write("KET:DATA 0,0.6,0,0.8,0")
    assert mode_on_a(rig) == [0.36, 0.64]


@pytest.mark.parametrize(
    "line", ["KET:DATA 0,1,0,0,0", "configure:kets", "*CLS;:CONF:KETS;:KET:DATA 0,1,0,0,0"]
)
def test_the_driver_stores_its_kets_again_after_a_script_changed_the_memory(rig, gates, line):
    gates.write(line)
    gates.count(ON_MODE_1, 0.01)
    assert mode_on_a(rig) == [0, 1]


def test_a_dimension_that_the_shapers_cannot_hold_still_blocks_the_pumps(rig, gates):
    with pytest.raises(InputError):
        gates.dimension = 100
    assert not gates.output_enabled
    assert not any(shaper.transmission.any() for shaper in rig.devices[:2])


@pytest.mark.slow
@pytest.mark.parametrize("end", ["\r", "\n", "\r\n", "\n\r"])
@pytest.mark.parametrize(
    "address", ["TCPIP::127.0.0.1::{}::SOCKET", "ASRLsocket://127.0.0.1:{}::INSTR"]
)
def test_replies_may_have_any_line_end(qpg, impatient, address, end):
    with closing(Controller()) as controller:
        controller.end = end
        options = f"--dim 2 --resource {address.format(controller.port)}"
        verdict = qpg(f"run {options} --witness sparse --sweeps 2 --json").json
    assert (verdict["schmidt_number"], controller.values["OUTP"]) == (2, [0])


@pytest.mark.slow
def test_a_reply_without_a_line_end_is_not_blamed_on_the_cable(qpg, impatient):
    with closing(Controller()) as controller:
        controller.end = ""
        said = qpg(f"check --resource TCPIP::127.0.0.1::{controller.port}::SOCKET").out
    assert "Lab,QPG,1,1" in said and "CR or LF" in said and "cable" not in said


@pytest.mark.slow
def test_a_silent_controller_is_told_how_commands_end(qpg, impatient):
    with closing(Controller()) as controller:
        controller.answer = lambda line: None
        said = qpg(f"check --resource TCPIP::127.0.0.1::{controller.port}::SOCKET").out
    assert "end in LF" in said
