"""Software time per window against a bare query, and growth with the number of windows."""

import os
import tempfile
import time

import pyvisa
from common import command_cost, timed

from qpg_plugin.drivers import serve
from qpg_plugin.procedures import WitnessProcedure


def per_window(resource):
    """From the first window to the last, with the simulator's and the journal's share."""
    stamps = []
    procedure = WitnessProcedure(witness="sparse", dimension=7, sweeps=300, resource=resource)
    procedure.perform(lambda: stamps.append(time.perf_counter()))
    return (stamps[-1] - stamps[0]) / len(procedure.run.windows)


def per_query(resource):
    options = {"read_termination": "\n", "write_termination": "\n"}
    with pyvisa.ResourceManager("@py").open_resource(resource, **options) as instrument:
        return timed(lambda: [instrument.query("*OPC?") for _ in range(3000)], 5)[0] / 3000


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    with serve() as server:
        query, window = per_query(server.resource), per_window(server.resource)
    print(f"query {query * 1e6:.0f} us, window {window * 1e6:.0f} us, ratio {window / query:.1f}")

    seconds, memory = command_cost("run", "--witness", "sparse", "--dim", 101)
    print(f"sparse run at d = 101: {seconds:.1f} s, {memory:.0f} MB")

    costs = {
        n: command_cost("run", "--witness", "sparse", "--sweeps", n // 16)
        for n in (48, 10_000, 50_000, 100_000)
    }
    base = costs.pop(48)
    print(f"48 windows: {base[0]:.1f} s, {base[1]:.0f} MB")
    for n, (seconds, memory) in costs.items():
        more_s, more_mb = (seconds - base[0]) / n, (memory - base[1]) / n
        each = f"{more_s * 1e6:.0f} us and {more_mb * 1024:.2f} kB more each"
        print(f"{n} windows: {seconds:.1f} s, {memory:.0f} MB; {each}")
