"""The SCPI server and its driver."""

import socket
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from labs import lab, lab_file
from pymeasure.test import expected_protocol

from qpg_plugin import Gate, InstrumentError, Setting
from qpg_plugin.drivers import QuantumPulseGate, serve
from qpg_plugin.drivers.server.commands import CommandSet
from qpg_plugin.simulation.simulator import Simulator


@pytest.fixture
def ask():
    commands = CommandSet(Simulator(lab()))
    return lambda line: commands.execute(line.encode())


@pytest.fixture
def server():
    with serve(apparatus=lab_file()) as running:
        yield running


def connect(server):
    return socket.create_connection(("127.0.0.1", int(server.resource.split("::")[2])), timeout=20)


def exchange(client, data):
    client.sendall(data)
    return client.makefile("rb").readline()


def test_short_and_long_forms_paths_and_case(ask):
    assert (
        ask("configure:dimension 3;:GATE2:MODE 2,0,0.6,-1.5;MODE?;:Gate:Mode?")
        == "2,0,0.6,-1.5;0,0,1.0,0.0"
    )
    assert ask("OUTPut:STATe ON;:OUTP?;:COUNT:TIME 2E-1;TIME?;*OPC?;TIME?") == "1;0.2;1;0.2"
    assert ask("*RST;OUTP?;SYSTEM:ERROR:NEXT?") == '0;0,"No error"'


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("CONFI:DIM 3", -113),
        ("GATE3:MODE?", -113),
        ("CONF:DIM", -109),
        ("CONF:DIM 3,4", -108),
        ("CONF:DIM 2.5", -104),
        ("CONF:DIM 1000000", -222),
        ("GATE1:MODE 0,1,1.1,0", -222),
        ("GATE1:MODE 0,4,0.5,0", -222),
        ("GATE1:MODE 0,1,nan,0", -104),
        ("COUN:TIME 61", -222),
        ("MEAS:COUN? 1", -221),
        ("é", -101),
    ],
)
def test_errors_are_queued_and_a_failed_query_sends_nothing(ask, line, code):
    ask("CONF:DIM 4")
    assert ask(line) is None
    assert ask("SYST:ERR?").startswith(f"{code},")
    assert ask("SYST:ERR?") == '0,"No error"'


def test_nothing_is_counted_after_a_refused_setting(ask):
    assert ask("CONF:DIM 2;:OUTP 1;:GATE1:MODE 5,5,1,0;:MEAS:COUN? 1") is None


def test_status_registers_and_the_overflow_of_the_queue(ask):
    assert ask("*ESR?;*ESR?;*ESE 32;*SRE 32;*STB?") == "128;0;0"
    ask("X;" * 30 + "*RST")
    assert ask("*STB?;*ESR?") == "100;32"
    assert [ask("SYST:ERR?")[:4] for _ in range(21)] == ["-113"] * 19 + ["-350", '0,"N']


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.lists(
        st.binary(max_size=4)
        | st.sampled_from(
            [
                b";",
                b":",
                b" ",
                b",",
                b"?",
                b"CONF:DIM 2",
                b"OUTP 1",
                b"MEAS:COUN? ",
                b"COUN:TIME ",
                b"SIM:SEED ",
                b"GATE1:MODE ",
                b"1",
                b"1e308",
                b"-1",
                b"9" * 30,
            ]
        ),
        max_size=14,
    )
)
def test_no_line_reaches_an_unforeseen_error(parts):
    commands = CommandSet(Simulator(lab()))
    commands.execute(b"".join(parts))
    assert "-200" not in commands.execute(b":SYST:ERR?;" * 20)


def test_the_server_survives_noise_and_endless_lines(server):
    with closing(connect(server)) as client:
        client.sendall(np.random.default_rng(0).bytes(200_000) + b"\n*CLS\n" + b"x" * 5_000_000)
        assert exchange(client, b"\nSYST:ERR?\n").startswith(b"-363")
    with closing(connect(server)) as client:
        assert exchange(client, b"*IDN?\r\n").startswith(b"qpg-plugin,Simulator")


@pytest.mark.slow
def test_one_client_controls_and_its_leaving_blocks_the_pumps(qpg, server):
    with closing(connect(server)) as first:
        assert exchange(first, b"CONF:DIM 2;:OUTP 1;:OUTP?\n") == b"1\n"
        second = qpg("run --resource", server.resource)
        assert (second.status, "another client" in second.err) == (1, True)
        assert exchange(first, b"CONF:DIM?;:OUTP?\n") == b"2;1\n"
    with closing(connect(server)) as client:
        assert exchange(client, b"OUTP?\n") == b"0\n"


def test_the_driver_over_visa(server):
    gate = QuantumPulseGate(server.resource, visa_library="@py")
    with closing(gate.adapter), gate:
        gate.dimension, gate.a.gate, gate.counting_time = 3, Gate(2, 1, 0.6, 1 / 3), 0.25
        assert (gate.dimension, gate.a.gate, gate.counting_time) == (3, (2, 1, 0.6, 1 / 3), 0.25)
        assert (gate.simulated, gate.output_enabled, gate.check_errors()) == (True, False, [])
        with pytest.raises(InstrumentError, match="Modes run from 0 to 2"):
            gate.count(Setting.population(3, 0), 1.0)
        reading = gate.count(Setting.population(1, 1), 30.0, tag=5).reading
        assert reading.clicks == pytest.approx((100_000, 0, 0, 200_000), rel=0.02)
        assert gate.output_enabled


def test_the_drivers_transcript():
    transcript = [
        ("GATE2:MODE 0,1,0.5,0.25;*WAI;:SYST:ERR?", '0,"No error"'),
        ("OUTP?;*WAI;:SYST:ERR?", '1;0,"No error"'),
    ]
    with expected_protocol(QuantumPulseGate, transcript) as gate:
        gate.b.gate = (0, 1, 0.5, 0.25)
        assert gate.output_enabled is True
