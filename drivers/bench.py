"""Two pump shapers and a counter, as one backend."""

import hashlib
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from qpg_plugin.drivers.bench_file import BenchFile
from qpg_plugin.errors import InputError, InstrumentError
from qpg_plugin.files.disk import reason
from qpg_plugin.physics.modes import PumpShapes
from qpg_plugin.physics.settings import Gate
from qpg_plugin.records.instrument import Profile, Reading

_WIRING = ("host", "http_port", "resource", "timeout_s")  # may change without changing a count


class _Device:
    """Opens on first use, and again after any failure, so that no stale reply survives."""

    def __init__(self, name: str, opener: Callable[[], Any]) -> None:
        self.name, self._opener = name, opener
        self.handle: Any = None

    @contextmanager
    def used(self) -> Iterator[Any]:
        try:
            if self.handle is None:
                self.handle = self._opener()
            yield self.handle
        except InputError as error:
            raise InputError(f"[{self.name}]: {error}") from None
        except Exception as error:  # vendors' libraries raise whatever they like
            self.close()
            advice = (
                "" if isinstance(error, InstrumentError) else " Check its power, cable and address."
            )
            raise InstrumentError(f"[{self.name}]: {reason(error)}.{advice}") from error

    def close(self) -> None:
        handle, self.handle = self.handle, None
        with suppress(Exception):
            handle.close()


class Bench:
    """A `Backend` of real devices. `configure` opens them."""

    def __init__(self, file: BenchFile) -> None:
        self._file = file
        self._devices = [_Device(name, opener) for name, opener in file.openers.items()]
        self._shapes: dict[int, PumpShapes] = {}
        self._shown: dict[int, Gate | None] = {}
        self._began = time.monotonic()
        self._profile = self._describe([], ports=1, switch_s=0.0, resolution_s=1e-9)
        self.simulated = False

    def profile(self) -> Profile:
        """The bench as it was last configured."""
        return self._profile

    def configure(self, dimension: int) -> None:
        """Open every device, and work out the pumps."""
        found = [self.prepare(place, dimension) for place in range(3)]
        a, b, counter = (device.handle for device in self._devices)
        self.simulated = any(getattr(device, "simulated", False) for device in (a, b, counter))
        if self._file.calibration:
            self._file.calibration.check_origin(simulated=self.simulated)
        with self._devices[2].used():
            self._profile = self._describe(
                found, counter.ports, max(a.settle_s, b.settle_s), counter.resolution_s
            )

    def prepare(self, place: int, dimension: int) -> str:
        """Open A's shaper (0), B's (1) or the counter (2), and return its identity."""
        with self._devices[place].used() as device:
            if place < 2:
                arm, frequencies = self._file.arms[place], np.asarray(device.frequencies_thz, float)
                if not (np.diff(frequencies) * (frequencies[-1] - frequencies[0]) > 0).all():
                    raise InputError("Its frequencies must rise or fall steadily.")
                self._shown.pop(place, None)
                self._shapes[place] = PumpShapes(
                    arm.family(dimension),
                    frequencies - arm.settings.pump.center_thz,
                    arm.laser_power(frequencies),
                    resolution_thz=device.resolution_thz,
                    least_amplitude=getattr(device, "least_amplitude", 0.0),
                )
            return str(device.identity)

    def select(self, a: Gate | None, b: Gate | None) -> None:
        """Change the arms that differ, and wait once for both. A failure spares the other arm."""
        waits, failures = [0.0], []
        for place, gate in enumerate((a, b)):
            try:
                waits.append(self.show(place, gate))
            except InstrumentError as error:
                failures.append(error)
        if failures:
            raise failures[0]
        time.sleep(max(waits))

    def show(self, place: int, gate: Gate | None) -> float:
        """Send one arm its pump, and return the time that it needs to settle."""
        if place not in self._shapes or self._shown.get(place, ()) == gate:
            return 0.0
        self._shown.pop(place, None)
        transmission = self._shapes[place].transmission(gate)
        flipped = self._file.arms[place].settings.pump.phase_sign < 0
        with self._devices[place].used() as shaper:
            shaper.show(transmission.conj() if flipped else transmission)
            self._shown[place] = gate
            return float(shaper.settle_s)

    def count(self, seconds: float) -> Reading:
        """Count for the nearest time that the counter can do."""
        with self._devices[2].used() as counter:
            tick = counter.resolution_s
            counted_s, clicks, singles = counter.count(
                round(max(round(seconds / tick), 1) * tick, 12)
            )
            if (
                not all(float(x).is_integer() for x in (*clicks, *singles))
                or min(clicks[: counter.ports]) < 0
            ):
                raise InstrumentError(f"{clicks} are not raw counts")
            cc, ct, tc, tt = map(int, clicks)
            return Reading(float(counted_s), (cc, ct, tc, tt), (int(singles[0]), int(singles[1])))

    def clock(self) -> float:
        """Seconds since the bench was set up."""
        return time.monotonic() - self._began

    def close(self) -> None:
        """Block the pumps and release the devices."""
        for place in (0, 1):
            if self._devices[place].handle is not None:
                with suppress(InstrumentError):
                    self.show(place, None)
        for device in self._devices:
            device.close()

    def _describe(
        self, found: list[str], ports: int, switch_s: float, resolution_s: float
    ) -> Profile:
        content = self._file.content.model_dump(
            exclude={"format_version", "calibration", "tolerances", "name"}, exclude_defaults=True
        )
        for keys in (content["a"]["shaper"], content["b"]["shaper"], content["counter"]):
            for name in _WIRING:
                keys.pop(name, None)
        data = b"".join(array.tobytes() for arm in self._file.arms for array in arm.data.values())
        content |= {
            "devices": found,
            "files": hashlib.sha256(data).hexdigest()[:16] if data else None,
        }
        return Profile(
            identity=f"qpg-plugin,Bench,{self._file.content.name.replace(',', ' ')},1",
            simulated=bool(found) and self.simulated,
            ports=ports,
            switch_s=switch_s,
            resolution_s=resolution_s,
            calibration=self._file.calibration,
            tolerances=self._file.content.tolerances,
            configuration=json.dumps(content, default=str),
        )
