"""Timing and memory. Importing this also makes the tests' labs and oracles importable."""

import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

# One thread for each contestant, whether its libraries are loaded already or not.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))


def timed(job, repeats=1):
    """The median seconds of `repeats` calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - began)
    return sorted(seconds)[repeats // 2], result


def command_cost(*arguments):
    """Wall seconds and peak memory in MB of one qpg command. Linux only."""
    began = time.perf_counter()
    # A small process in between, since a child starts out with its parent's peak.
    code = (
        "import resource, subprocess, sys\n"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", code, sys.executable, "-m", "qpg_plugin", *map(str, arguments)]
    kilobytes = int(subprocess.check_output(command))
    return time.perf_counter() - began, kilobytes / 1024


def in_parallel(job, *arguments):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(job, *arguments))
