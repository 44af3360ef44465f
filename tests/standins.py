"""Stand-ins for real devices. Each enforces its documented protocol and records any breach.

The optics know nothing of settings: they work out the converted mode from what a shaper was sent.
"""

import inspect
import json
import re
import socketserver
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
from numpy.polynomial.hermite import hermval

CENTER_THZ, LASER_FWHM_THZ, MODE_FWHM_THZ = 193.5, 2.0, 0.3


def hermite_gauss(order, detunings):
    x = detunings * np.sqrt(4 * np.log(2)) / MODE_FWHM_THZ
    return hermval(x, [0] * order + [1]) * np.exp(-x * x / 2)


def converted_mode(frequencies, transmission, d, basis=hermite_gauss):
    """Sum-frequency generation converts the amplitude `integral pump(-x) psi(x) dx`.

    Returns the converted mode's coefficients, not normalized, and the pump's energy.
    """
    detunings, steps = frequencies - CENTER_THZ, abs(np.gradient(frequencies))
    pump = transmission * np.exp(-2 * np.log(2) * (detunings / LASER_FWHM_THZ) ** 2)
    modes = np.array([basis(order, -detunings) for order in range(d)])
    modes = modes / np.sqrt((abs(modes) ** 2 * steps).sum(axis=1, keepdims=True))
    return (modes @ (pump * steps)).conj(), (abs(pump) ** 2 * steps).sum()


def mode_in_band(frequencies, pump, center, d):
    """The same for the output whose phase matching goes with this band of the pump."""
    detunings, steps = frequencies - center, abs(np.gradient(frequencies))
    modes = np.array([hermite_gauss(order, -detunings) for order in range(d)])
    modes = modes / np.sqrt((modes**2 * steps).sum(axis=1, keepdims=True))
    return (modes @ (pump * steps)).conj()


def first_order(slm, rows, columns, period=16):
    """The field in a panel's first diffraction order, from the gray levels that it shows."""
    phase = -2 * np.pi * slm.display[rows, columns] / 256
    return np.exp(-2j * np.pi * np.arange(len(phase)) / period) @ np.exp(1j * phase) / len(phase)


class Optics:
    """`arms` return (frequencies, transmission). Conversion is proportional to pump energy."""

    def __init__(self, ket, *arms):
        self.ket, self.arms = ket / np.linalg.norm(ket), arms
        self.rng, self.conversion = np.random.default_rng(0), {}

    def counts(self, seconds):
        """cc, ct, tc, tt."""
        effects = []
        for place, arm in enumerate(self.arms):
            mode, energy = converted_mode(*arm(), len(self.ket))
            gain = self.conversion.setdefault(place, 0.7 / energy)
            converted = gain * np.outer(mode, mode.conj())
            effects.append([0.5 * converted, 0.8 * (np.eye(len(mode)) - converted)])
        chances = [
            np.vdot(self.ket, a @ self.ket @ b.T).real for a in effects[0] for b in effects[1]
        ]
        return self.rng.poisson(1e6 * seconds * np.maximum(chances, 0)).tolist()


class Served:
    def start(self, server):
        self.server, self.port, self.breaches = server, server.server_address[1], []
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.server.shutdown()
        self.server.server_close()


class WaveShaper(Served):
    def __init__(self, model="1000A"):
        self.frequencies = np.arange(192_000, 195_001) / 1000
        self.transmission, self.refusals = np.ones(3001, complex), 0
        info = {"model": model, "sno": "7", "startfreq": 192.0, "stopfreq": 195.0, "portcount": 1}
        device = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.answer(info if self.path == "/waveshaper/devinfo" else None)

            def do_POST(self):
                body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                self.answer(device.load(body) if self.path == "/waveshaper/loadprofile" else None)

            def answer(self, content):
                self.send_response(200 if content else 404)
                self.end_headers()
                self.wfile.write(json.dumps(content).encode())

            def log_message(self, *_):
                pass

        self.start(ThreadingHTTPServer(("127.0.0.1", 0), Handler))

    def load(self, body):
        if self.refusals:
            self.refusals -= 1
            return {"rc": -1, "msg": "total power >1"}
        if body == {"type": "blockall"}:
            self.transmission = np.zeros(3001, complex)
            return {"rc": 0, "msg": "OK"}
        table = np.array([line.split("\t") for line in body["wsp"].splitlines()], float)
        thz, decibels, phase, port = table.T
        if body["type"] != "wsp" or abs(thz - self.frequencies).max() > 1e-9 or (port != 1).any():
            self.breaches.append(body["wsp"][:80])
        self.transmission = 10 ** (-decibels.clip(0) / 20) * (decibels <= 40) * np.exp(1j * phase)
        return {"rc": 0, "msg": "OK"}

    def arm(self):
        return self.frequencies, self.transmission


class LineDevice(Served):
    """`faults` are replies that take the place of the next counts; None is silence."""

    encoding = "utf-8"

    def __init__(self, optics):
        self.optics, self.faults, device = optics, [], self

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self):
                for line in self.rfile:
                    if (reply := device.answer(line.decode())) is not None:
                        self.wfile.write(f"{reply}{device.end}".encode(device.encoding))

        self.start(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler))


class Keysight(LineDevice):
    end, gate, timeout, level = "\n", 0.1, 1.0, None

    def answer(self, line):
        reply, path = None, ""
        for part in line.strip().split(";"):
            unit = part.lstrip(":") if part[0] in ":*" else path + part
            header, _, value = unit.partition(" ")
            path = header[: header.rfind(":") + 1]
            if header == "CONF:TOT:TIM" and value.endswith(",(@1)"):
                self.gate, self.level = float(value.split(",")[0]), None  # auto-level is on again
                if self.gate < 1e-4 or abs(self.gate * 1e5 - round(self.gate * 1e5)) > 1e-6:
                    self.breaches.append(unit)
            elif header == "INP1:LEV":
                self.level = float(value)
            elif header == "SYST:TIM":
                self.timeout = float(value)
            elif header == "SYST:TIM?":
                reply = f"{self.timeout:+.8E}"
            elif header == "READ?":
                reply = self.read()
            elif header in ("*IDN?", "SYST:ERR?"):
                reply = "Keysight,53220A,MY1,3.0" if header == "*IDN?" else '+0,"No error"'
            elif unit not in (
                "*CLS",
                "INP1:IMP 50",
                "INP1:COUP DC",
                "INP1:RANG 5",
                "INP1:SLOP POS",
            ):
                self.breaches.append(unit)
        return reply

    def read(self):
        if self.level is None or self.timeout <= self.gate:
            self.breaches.append("auto-level is on, or the timeout is too short")
        return self.faults.pop() if self.faults else f"{self.optics.counts(self.gate)[0]:+.14E}"


class Tdc1(LineDevice):
    end, milliseconds, mode = "\r\n", 1000, 0

    def answer(self, line):
        if not line.endswith("\r\n"):
            self.breaches.append(line)
        reply = None
        for command in line.strip().split(";"):
            if re.fullmatch(r"time [1-9]\d{0,4}", command):
                self.milliseconds = int(command[5:])
            elif command == "pairs":
                self.mode = 1
            elif command in ("time?", "mode?"):
                reply = (
                    self.mode if command == "mode?" else (self.milliseconds + 2**15) % 2**16 - 2**15
                )
            elif command == "counts?" and self.mode == 1:
                cc, ct, tc, tt = pairs = self.optics.counts(self.milliseconds / 1000)
                numbers = [2 * (cc + ct), 2 * (tc + tt), 2 * (cc + tc), 2 * (ct + tt), *pairs]
                reply = self.faults.pop() if self.faults else " ".join(map(str, numbers))
            elif re.fullmatch(r"POS [\d.]+|NEG -[\d.]+", command):
                self.threshold = float(command[4:])
            elif command != "TTL":
                self.breaches.append(command)
        return reply


class Swabian:
    """Takes the place of the vendor's module. Every call must fit the vendor's own signature.

    Only signatures are read there: creating a tagger would contact the vendor's license server.
    """

    def __init__(self, optics):
        from Swabian import TimeTagger as vendor

        self.optics, self.faults, self.breaches, self.freed = optics, [], [], False
        self.groups, self.overflows = [], 0
        tagger = self.object(
            vendor.TimeTagger,
            setTriggerLevel=lambda channel, voltage: None,
            setInputDelay=lambda channel, delay: None,
            getOverflowsAndClear=self.take_overflows,
        )
        self.createTimeTagger = self.checked(vendor.createTimeTagger, lambda serial: tagger)
        self.freeTimeTagger = self.checked(
            vendor.freeTimeTagger, lambda _: setattr(self, "freed", True)
        )

        def coincidences(tagger, groups, coincidenceWindow):
            self.groups = groups
            return self.object(
                vendor.Coincidences, getChannels=lambda: range(100, 100 + len(groups))
            )

        def countrate(tagger, channels):
            return self.object(
                vendor.Countrate,
                startFor=self.start,
                waitUntilFinished=lambda timeout: timeout > self.picoseconds / 1e9,
                getCaptureDuration=lambda: self.picoseconds,
                getCountsTotal=lambda: np.array([self.totals[channel] for channel in channels]),
            )

        self.Coincidences = self.checked(vendor.Coincidences, coincidences)
        self.Countrate = self.checked(vendor.Countrate, countrate)

    def checked(self, real, fake, *own):
        signature = inspect.signature(real)

        def call(*arguments, **named):
            signature.bind(*own, *arguments, **named)
            return fake(*arguments, **named)

        return call

    def object(self, kind, **methods):
        return SimpleNamespace(
            **{
                name: self.checked(getattr(kind, name), fake, None)
                for name, fake in methods.items()
            }
        )

    def start(self, picoseconds, clear):
        if not isinstance(picoseconds, int) or not clear:
            self.breaches.append(picoseconds)
        self.picoseconds = picoseconds
        self.overflows += self.faults.pop() if self.faults else 0
        cc, ct, tc, tt = self.optics.counts(picoseconds / 1e12)
        pairs = {(1, 2): cc, (1, 4): ct, (3, 2): tc, (3, 4): tt}
        virtual = {100 + place: pairs[tuple(group)] for place, group in enumerate(self.groups)}
        self.totals = {1: 2 * (cc + ct), 2: 2 * (cc + tc), **virtual}

    def take_overflows(self):
        found, self.overflows = self.overflows, 0
        return found

    def close(self):
        pass


class SortingSwabian(Swabian):
    """For three outputs on each gate. It follows each output's tags through the virtual channels.

    A channel is a list of (arm, output, picoseconds after the clock).
    """

    def __init__(self, table, sorted_by):
        from Swabian import TimeTagger as vendor

        super().__init__(None)
        self.table, self.tags = table, {4 + n: [("b", n, 0)] for n in range(3)}
        if sorted_by == "channel":
            self.tags |= {1 + n: [("a", n, 0)] for n in range(3)}
        else:  # B's cables are as long as A's slowest output takes
            self.tags = {key: [("b", n, 4000)] for key, [(_, n, _)] in self.tags.items()}
            self.tags |= {1: [("a", n, 2000 + 1000 * n) for n in range(3)], 8: [("clock", 0, 0)]}

        def added(kind, tags):
            self.tags[number := 1000 + len(self.tags)] = tags
            return self.object(kind, getChannel=lambda: number)

        def delayed(tagger, channel, delay):
            return added(
                vendor.DelayedChannel, [(*tag[:2], tag[2] + delay) for tag in self.tags[channel]]
            )

        def gated(tagger, channel, start, stop):
            [(*_, opens)], [(*_, closes)] = self.tags[start], self.tags[stop]
            return added(
                vendor.GatedChannel, [tag for tag in self.tags[channel] if opens < tag[2] < closes]
            )

        self.DelayedChannel = self.checked(vendor.DelayedChannel, delayed)
        self.GatedChannel = self.checked(vendor.GatedChannel, gated)

    def start(self, picoseconds, clear):
        self.picoseconds, (table, on_a, on_b) = picoseconds, self.table(picoseconds / 1e12)
        singles = {"a": on_a, "b": on_b, "clock": [0]}
        self.totals = {
            key: sum(singles[arm][n] for arm, n, _ in tags) for key, tags in self.tags.items()
        }
        for place, (a, b) in enumerate(self.groups):
            pairs = [
                (i, j) for _, i, t in self.tags[a] for _, j, u in self.tags[b] if abs(t - u) < 300
            ]
            self.totals[100 + place] = sum(table[pair] for pair in pairs)
