"""Break a run, and judge what is left against the simulator's own log."""

import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress

import numpy as np

from qpg_plugin.drivers.server.launch import serve_backend
from qpg_plugin.files.journal import journal_path
from qpg_plugin.files.store import load_run
from qpg_plugin.procedures.link import TAGS_PER_WINDOW
from qpg_plugin.simulation.simulator import Simulator

QPG = [sys.executable, "-m", "qpg_plugin"]


class LoggedInstrument:
    def __init__(self, apparatus):
        self.apparatus, self.log = apparatus, []
        self.server = serve_backend(Simulator(apparatus), log=self.log.append)
        self.resource = self.server.resource
        self.port = int(self.resource.split("::")[2])

    def restart(self, apparatus=None):
        self.server.close()
        simulator = Simulator(apparatus or self.apparatus)
        self.server = serve_backend(simulator, port=self.port, log=self.log.append)

    def close(self):
        self.server.close()

    def wait_until_idle(self):
        """The server attends to a new client only when it is done with the last."""
        with socket.create_connection(("127.0.0.1", self.port)) as client:
            client.sendall(b"*OPC?\n")
            reply = client.recv(999)
            assert reply == b"1\n", reply

    def lost(self, path):
        """How many counted windows the run lacks. Each that it has must be right, once."""
        run = load_run(path)
        last = {reply.tag // TAGS_PER_WINDOW: reply for reply in self.log}
        for number, window in enumerate(run.windows):
            setting, counted = run.setting_of(window), last[number]
            assert np.allclose(_numbers(setting), _numbers(counted.setting), rtol=0, atol=1e-8)
            clicks = counted.reading.clicks
            if run.header.has_outputs:  # such a run has no use for the transmitted ports
                clicks = clicks[: len(setting.a) * len(setting.b)]
            assert _counted(window.clicks) == _counted(clicks)
        return len(self.log) - len(run.windows)


def _numbers(setting):
    """Kets go over the wire with nine digits."""
    return [k.amplitudes for k in setting.a + setting.b] if len(setting) == 2 else setting


def _counted(clicks):
    return [x for x in clicks if x >= 0]


class Proxy:
    """Passes lines on. `tamper[n]` gets the n-th count's reply and returns what to send instead."""

    def __init__(self, port, tamper):
        self._port, self._tamper, self._counted = port, tamper, 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.resource = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(
                    target=self._relay, args=self._listener.accept()[:1], daemon=True
                ).start()

    def _relay(self, client):
        with (
            suppress(OSError),
            client,
            socket.create_connection(("127.0.0.1", self._port)) as server,
            client.makefile("rb") as questions,
            server.makefile("rb") as answers,
        ):
            for line in questions:
                server.sendall(line)
                reply = answers.readline()
                if b"MEAS" in line:
                    self._counted += 1
                    reply = self._tamper.get(self._counted, bytes)(reply)
                client.sendall(reply)


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)


def kill_once(instrument, path, options, rng):
    """Kill a run, or its resumption, at a random moment. Returns the windows that this cost."""
    journal = journal_path(path)

    def journal_state():
        with suppress(FileNotFoundError):
            return journal.stat().st_ino, journal.stat().st_size

    begun = path.exists() or journal.exists()
    command = ["run", *options, "--resource", instrument.resource, "--out", path]
    lost, counted, state = (
        instrument.lost(path) if begun else 0,
        len(instrument.log),
        journal_state(),
    )
    early = rng.random() < 0.3  # while it sets up its files

    def due():
        started = journal_state() != state if early else len(instrument.log) > counted
        return started or process.poll() is not None

    quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([*QPG, *(["resume", path] if begun else command)], **quiet) as process:
        wait_until(due)
        time.sleep(rng.uniform(0, 0.02 if early else 0.1))
        assert process.poll() is None, f"it ended before the kill: {process.stdout.read()}"
        process.kill()
    instrument.wait_until_idle()
    return instrument.lost(path) - lost
