"""Try every connection, and say what to fix."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qpg_plugin.drivers.bench import Bench
from qpg_plugin.drivers.bench_file import BenchFile
from qpg_plugin.errors import QpgError
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.procedures.destination import Destination
from qpg_plugin.procedures.link import Link
from qpg_plugin.records.counts import choose_normalization
from qpg_plugin.records.instrument import Profile, Reading

_WINDOW_S = 0.2


class Check(NamedTuple):
    """One thing that was tried. `detail` says what was found, or what to fix."""

    name: str
    ok: bool
    detail: str


def run_checks(destination: Destination, dimension: int) -> Iterator[Check]:
    """Each device of a bench on its own and, if all work, the whole path of a run."""
    if isinstance(destination.target, BenchFile):
        devices = list(_check_devices(Bench(destination.target), dimension))
        yield from devices
        if not all(check.ok for check in devices):
            return
    yield _tried("instrument", lambda: _count_once(destination, dimension))


def _check_devices(bench: Bench, dimension: int) -> Iterator[Check]:
    def shaper(place: int) -> str:
        identity = bench.prepare(place, dimension)
        time.sleep(bench.show(place, Gate.mode(0)))
        return f"{identity}; it can hold {dimension} modes"

    try:
        yield _tried("shaper A", lambda: shaper(0))
        yield _tried("shaper B", lambda: shaper(1))
        yield _tried(
            "counter", lambda: f"{bench.prepare(2, dimension)}; {_rates(bench.count(_WINDOW_S))}"
        )
    finally:
        bench.close()


def _count_once(destination: Destination, dimension: int) -> str:
    with destination.opened() as address:
        link = Link(*address, dimension)
        try:
            seconds = max(_WINDOW_S, link.profile.resolution_s)
            reading = link.count_once(Setting.population(0, 0), seconds).reading
        finally:
            link.close()
    return f"{link.profile.identity}; {_rates(reading)}; {_normalization(link.profile, dimension)}"


def _tried(name: str, attempt: Callable[[], str]) -> Check:
    try:
        return Check(name, True, attempt())
    except QpgError as error:
        return Check(name, False, str(error))


def _rates(reading: Reading) -> str:
    text = f"{reading.clicks[0] / reading.seconds:.0f} coincidences/s with both gates on mode 0"
    if dark := [arm for arm, singles in zip("AB", reading.singles, strict=True) if singles == 0]:
        text += f", but no click at the converted port of {' and '.join(dark)} (check the light)"
    return text


def _normalization(profile: Profile, dimension: int) -> str:
    chosen = choose_normalization("auto", profile.ports, profile.calibration, dimension)
    hint = " until qpg calibrate is done" if chosen == "diagonal" and profile.ports == 4 else ""
    return f"runs use {chosen} normalization{hint}"
