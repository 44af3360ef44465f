"""Try every connection, and say what to fix."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from qpg_plugin.drivers.bench import Bench
from qpg_plugin.drivers.bench_file import BenchFile
from qpg_plugin.errors import InputError, InstrumentError, QpgError
from qpg_plugin.physics.bases import unbiased_bases
from qpg_plugin.physics.kets import Ket, KetSetting
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.procedures.destination import Destination
from qpg_plugin.procedures.link import Link
from qpg_plugin.procedures.timing import check_timing
from qpg_plugin.records.counts import choose_normalization
from qpg_plugin.records.instrument import Profile, Reading

_WINDOW_S = 0.2  # for the rates that are reported
_ODD_WINDOW_S = 0.0123457  # short and with many digits, as a plan may ask for
_LARGE_TAG = 123_456_700  # as late in a long run


class Check(NamedTuple):
    """One thing that was tried. `detail` says what was found, or what to fix."""

    name: str
    ok: bool
    detail: str


def run_checks(destination: Destination, dimension: int) -> Iterator[Check]:
    """Yield the result of each check.

    A bench's devices are first tried one by one and, if all work, their timing. The last check
    counts along the whole path that a run takes.
    """
    if isinstance(destination.target, BenchFile):
        devices = list(_check_devices(Bench(destination.target), dimension))
        yield from devices
        if not all(check.ok for check in devices):
            return
        yield _run_check("timing", partial(check_timing, destination.target, dimension))
    yield _run_check("instrument", lambda: _check_instrument(destination, dimension))


def _check_devices(bench: Bench, dimension: int) -> Iterator[Check]:
    """Open each shaper and the counter by itself, and use it once."""

    def shaper(place: int) -> str:
        identity = bench.prepare(place, dimension)
        time.sleep(bench.show(place, Gate.mode(0)))
        return f"{identity}; it can hold {dimension} modes"

    try:
        yield _run_check("shaper A", lambda: shaper(0))
        yield _run_check("shaper B", lambda: shaper(1))
        yield _run_check(
            "counter", lambda: f"{bench.prepare(2, dimension)}; {_rates(bench.count(_WINDOW_S))}"
        )
    finally:
        bench.close()


def _check_instrument(destination: Destination, dimension: int) -> str:
    """Count every kind of window that a run would ask for, and describe the instrument."""
    with destination.opened() as address:
        link = Link(*address, dimension)
        try:
            profile, tick = link.profile, link.profile.resolution_s
            reading = link.count_once(Setting.population(0, 0), max(_WINDOW_S, tick)).reading
            last, shortest = dimension - 1, max(round(_ODD_WINDOW_S / tick), 1) * tick
            awkward = Setting.of(  # the highest mode, and numbers with many digits
                Gate.balanced(0, last, 1.234567891), Gate(last, 0, 0.123456789, 6.2831)
            )
            link.count_once(awkward, round(shortest, 12), _LARGE_TAG)
            link.pause()
            kets = _try_kets(link, dimension, round(shortest, 12))
        finally:
            is_blocked = link.close()
    if not is_blocked:
        raise InstrumentError("It did not confirm blocking the pumps. THEY MAY STILL BE ON.")
    return f"{profile.identity}; {_rates(reading)}; {_normalization(profile, dimension)}; {kets}"


def _try_kets(link: Link, dimension: int, seconds: float) -> str:
    """Count one window in an unbiased basis if the instrument can, and say what it offers."""
    if not link.profile.any_ket:
        return "it selects two modes at a time, so --witness bases is not available"
    try:
        link.allow_kets()
    except InputError as error:
        return f"--witness bases is not available: {error}"
    kets = tuple(map(Ket, unbiased_bases(dimension, 2)[1]))
    on_a, on_b = link.profile.outputs
    link.count_once(KetSetting(kets[:on_a], kets[:on_b]), seconds, _LARGE_TAG + 1)
    return f"any ket, on {on_a} and {on_b} outputs" if on_a * on_b > 1 else "any ket"


def _run_check(name: str, attempt: Callable[[], str]) -> Check:
    """Call `attempt`, and make a `Check` of the text that it returns or of its error."""
    try:
        return Check(name, True, attempt())
    except QpgError as error:
        return Check(name, False, str(error))


def _rates(reading: Reading) -> str:
    """Describe the coincidence rate, and name any arm whose converted port saw no click."""
    text = f"{reading.clicks[0] / reading.seconds:.0f} coincidences/s with both gates on mode 0"
    if dark := [arm for arm, singles in zip("AB", reading.singles, strict=True) if singles == 0]:
        text += f", but no click at the converted port of {' and '.join(dark)} (check the light)"
    return text


def _normalization(profile: Profile, dimension: int) -> str:
    """Say which normalization runs on this instrument will use by default."""
    chosen = choose_normalization("auto", profile.ports, profile.calibration, dimension)
    hint = " until qpg calibrate is done" if chosen == "diagonal" and profile.ports == 4 else ""
    return f"runs use {chosen} normalization{hint}"
