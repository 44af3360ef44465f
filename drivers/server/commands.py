"""The pulse-gate command set of docs/scpi.md, carried out on a simulator or a bench."""

from collections.abc import Callable
from functools import partial

from qpg_plugin.drivers.replies import CountReply, number_list
from qpg_plugin.drivers.server.scpi import Interpreter, ScpiError, boolean, integer, quoted, real
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.records.instrument import MAX_WINDOW_S, Backend, Profile
from qpg_plugin.records.limits import MAX_SEED, check_dimension, whole, within
from qpg_plugin.simulation.simulator import Simulator

_UNKNOWN = (-1, -1, -1, -1)  # equal to no pair of gates


class CommandSet:
    """The instrument's state. `log` is told of every window that is counted."""

    def __init__(self, backend: Backend, log: Callable[[CountReply], None] | None = None) -> None:
        self._backend, self._log = backend, log
        self._dimension = 0
        self._applied: tuple[object, ...] = (None, None)
        self._reset()
        self._profile: Profile = backend.profile()
        self.interpreter = Interpreter()
        self._add_commands()

    def execute(self, line: bytes) -> str | None:
        """Run one line. Both gates move together, at its end or before a count on it."""
        reply = self.interpreter.execute(line)
        self._settle()
        return reply

    def make_safe(self) -> None:
        """Block both pumps."""
        self._output = False
        self._settle()

    def _add_commands(self) -> None:
        add = self.interpreter.add
        add("*IDN?", lambda: quoted(self._profile.identity)[1:-1].replace(";", " "))
        add("*RST", self._reset)
        add("*WAI", self._settle)
        add("*OPC?", self._settle)
        add("*TST?", lambda: 0)
        add("*OPT?", lambda: 0)
        add("SYSTem:SIMulated?", lambda: int(self._profile.simulated))
        add("SYSTem:PORTs?", lambda: self._profile.ports)
        add("SYSTem:SWITch?", lambda: self._profile.switch_s)
        add("SYSTem:TOLerances?", lambda: number_list([x for _, x in self._profile.tolerances][:2]))
        add("SYSTem:TOLerances:MODE?", lambda: self._profile.tolerances.mode)
        add("SYSTem:CONFiguration?", lambda: quoted(self._profile.configuration))
        add("CALibration:DATA?", self._calibration)
        add("CONFigure:DIMension", self._configure, integer)
        add("CONFigure:DIMension?", lambda: self._dimension)
        for arm in (0, 1):
            add(f"GATE{arm + 1}:MODE", partial(self._set_gate, arm), integer, integer, real, real)
            add(f"GATE{arm + 1}:MODE?", lambda arm=arm: number_list(self._gates[arm]))
        add("OUTPut[:STATe]", self._set_output, boolean)
        add("OUTPut[:STATe]?", lambda: int(self._output))
        add("COUNt:TIME", self._set_time, real)
        add("COUNt:TIME?", lambda: self._seconds)
        add("COUNt:RESolution?", lambda: self._profile.resolution_s)
        add("MEASure:COUNts?", self._count, integer)
        add("SIMulation:SEED", self._reseed, integer, integer, real)

    def _reset(self) -> None:
        self._gates = [Gate.mode(0), Gate.mode(0)]
        self._output, self._seconds = False, 1.0

    def _configure(self, dimension: int) -> None:
        check_dimension(dimension)
        self._reset()
        self._dimension, self._applied = 0, _UNKNOWN
        self._backend.configure(dimension)
        self._dimension, self._profile = dimension, self._backend.profile()

    def _calibration(self) -> str:
        known = self._profile.calibration
        return number_list([*known.numbers(), known.dimension or 0]) if known else "0"

    def _set_gate(self, arm: int, m: int, n: int, c: float, phi: float) -> None:
        self._require_modes()
        gate = Gate(m, n, c, phi)
        gate.check(self._dimension)
        self._gates[arm] = gate

    def _set_output(self, on: bool) -> None:
        if on:
            self._require_modes()
        self._output = on

    def _set_time(self, seconds: float) -> None:
        shortest = self._profile.resolution_s * (1 - 1e-9)
        self._seconds = within("The counting time", seconds, shortest, MAX_WINDOW_S)

    def _count(self, tag: int) -> str:
        if self.interpreter.failed:
            raise ScpiError(-221, "an earlier command on this line failed")
        if not self._output:
            raise ScpiError(-221, "the output is off")
        whole("The tag", tag, 0, 2**53)
        self._apply()
        reading = self._backend.count(self._seconds)
        reply = CountReply(tag, Setting.of(*self._gates), self._backend.clock(), reading)
        if self._log:
            self._log(reply)
        return reply.encode()

    def _reseed(self, seed: int, stream: int, clock_s: float) -> None:
        seed, stream = (whole("A seed", number, 0, MAX_SEED) for number in (seed, stream))
        if isinstance(self._backend, Simulator):
            self._backend.reseed(seed, stream, within("The clock", clock_s, 0, 1e12))

    def _settle(self) -> int:
        """After an error on the line, the gates stay as they are unless they are to be blocked."""
        if not self.interpreter.failed or not self._output:
            self.interpreter.attempt(self._apply)
        return 1

    def _apply(self) -> None:
        a, b = self._gates if self._output else (None, None)
        if (a, b) != self._applied and self._dimension:
            self._applied = _UNKNOWN
            self._backend.select(a, b)
            self._applied = a, b

    def _require_modes(self) -> None:
        if not self._dimension:
            raise ScpiError(-221, "send CONFigure:DIMension first")
