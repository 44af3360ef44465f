"""The PyMeasure driver of a two-arm quantum pulse gate. docs/scpi.md lists the commands."""

import re
from typing import Any

from pymeasure.instruments import Channel, Instrument, SCPIMixin

from qpg_plugin.drivers.replies import CountReply, number_list
from qpg_plugin.errors import InputError, InstrumentError
from qpg_plugin.physics.calibration import CALIBRATION_FIELDS, Calibration
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.records.instrument import MAX_WINDOW_S, Profile
from qpg_plugin.records.limits import check_dimension, within
from qpg_plugin.records.tolerances import Tolerances

_REPLY = re.compile(r'(?:(.*?);)??([+-]?\d+),"((?:[^"]|"")*)"')
_DATA_OUT_OF_RANGE = -222


class Arm(Channel):
    """One photon's gate."""

    gate = Channel.control(
        "GATE{ch}:MODE?",
        "GATE{ch}:MODE %s",
        """Control the selected mode, a `Gate` or the numbers (m, n, c, phi).""",
        set_process=number_list,
        get_process_list=lambda x: Gate(int(x[0]), int(x[1]), x[2], x[3]),
    )


class QuantumPulseGate(SCPIMixin, Instrument):
    """Two pulse gates, `a` and `b`, and the coincidence counter behind them.

    Every command goes out together with a look at the error queue, so a refusal raises
    `InstrumentError` at once. After an I/O error, close the adapter and connect again: a late
    reply would otherwise answer the next query.

    Args:
        adapter: A VISA address, or a PyMeasure adapter.
        name: What PyMeasure's log calls it.
        **kwargs: Go to PyVISA.

    >>> from qpg_plugin.drivers import serve
    >>> with serve() as server, QuantumPulseGate(server.resource) as gates:
    ...     gates.dimension = 3
    ...     gates.count(Setting.population(0, 0), seconds=0.5).reading.seconds
    0.5
    """

    a = Instrument.ChannelCreator(Arm, 1)
    b = Instrument.ChannelCreator(Arm, 2)

    dimension = Instrument.control(
        "CONF:DIM?",
        "CONF:DIM %d",
        """Control the number of modes per photon. Setting it blocks the pumps.""",
        validator=lambda value, _: check_dimension(value),
        cast=int,
    )
    output_enabled = Instrument.control(
        "OUTP?",
        "OUTP %d",
        """Control whether the pumps reach the gates (bool).""",
        values={True: 1, False: 0},
        map_values=True,
    )
    counting_time = Instrument.control(
        "COUN:TIME?",
        "COUN:TIME %r",
        """Control the length of a counting window in seconds.""",
        validator=lambda value, _: within("The counting time", value, 1e-9, MAX_WINDOW_S),
    )
    simulated = Instrument.measurement(
        "SYST:SIM?", """Get whether the counts are simulated.""", get_process=bool
    )

    def __init__(self, adapter: Any, name: str = "Quantum pulse gate", **kwargs: Any) -> None:
        defaults = {"read_termination": "\n", "write_termination": "\n", "timeout": 65_000}
        super().__init__(adapter, name, **defaults | kwargs)
        self._answer: str | None = None

    def write(self, command: str, **kwargs: Any) -> None:
        """Send a line and wait for its outcome. That also spares a write the wait for TCP's ACK."""
        self._answer = None
        asks_for_error = command.upper().lstrip(":").startswith(("SYST:ERR", "SYSTEM:ERR"))
        super().write(command if asks_for_error else f"{command};*WAI;:SYST:ERR?", **kwargs)
        line = super().read().strip()
        if asks_for_error:
            self._answer = line
            return
        if not (match := _REPLY.fullmatch(line)):
            raise InstrumentError(f"The reply {line[:60]!a} is garbled.")
        if code := int(match[2]):
            super().write("*CLS;*OPC?")  # the line may have queued further errors
            super().read()
            message = match[3].replace('""', '"').split(";", 1)[-1].rstrip(".")
            if code == _DATA_OUT_OF_RANGE and command.startswith("CONF:DIM "):
                raise InputError(f"{message}.")
            raise InstrumentError(f"The instrument reports error {code}: {message}.")
        self._answer = match[1]

    def read(self, **kwargs: Any) -> str:
        """The reply to the last line."""
        answer, self._answer = self._answer, None
        if answer is None:
            raise InstrumentError("The instrument sent no reply.")
        return answer

    def profile(self) -> Profile:
        """What the instrument says about itself, for the present number of modes."""
        queries = "SYST:SIM?;PORT?;SWIT?;TOL?;:COUN:RES?;:CAL:DATA?;:SYST:CONF?"
        identity, answer = self.ask("*IDN?"), self.ask(queries)
        try:
            simulated, ports, switch_s, stated, tick, known, text = answer.split(";", 6)
            efficiency, crosstalk = map(float, stated.split(","))
            mode = float(self._ask_optional("SYST:TOL:MODE?") or 0)
            return Profile(
                identity=identity,
                simulated=bool(int(simulated)),
                ports=int(ports),
                switch_s=float(switch_s),
                resolution_s=float(tick),
                calibration=_calibration([float(number) for number in known.split(",")]),
                tolerances=Tolerances(efficiency=efficiency, crosstalk=crosstalk, mode=mode),
                configuration=text[1:-1].replace('""', '"'),
            )
        except ValueError:
            raise InstrumentError(f"The description {answer[:60]!a} is garbled.") from None

    def _ask_optional(self, query: str) -> str | None:
        """The reply, or None from a controller that does not know the query."""
        try:
            return str(self.ask(query))
        except InstrumentError:
            return None

    def seed(self, seed: int, stream: int = 0, clock_s: float = 0.0) -> None:
        """Restart a simulator's random numbers and set its clock."""
        self.write(f"SIM:SEED {seed},{stream},{clock_s}")

    def count(self, setting: Setting, seconds: float, tag: int = 0) -> CountReply:
        """Set both gates, open the pumps and count, in one exchange."""
        reply = CountReply.decode(
            self.ask(
                f"GATE1:MODE {number_list(setting.a)};:GATE2:MODE {number_list(setting.b)};"
                f":OUTP 1;:COUN:TIME {seconds};:MEAS:COUN? {tag}"
            )
        )
        echoed = zip(reply.setting, setting, strict=True)
        if reply.tag != tag or not all(abs(got - sent) <= 1e-6 for got, sent in echoed):
            raise InstrumentError("The reply belongs to another counting window.")
        return reply

    def shutdown(self) -> None:
        """Block the pumps."""
        self.write("*CLS;OUTP 0")
        super().shutdown()


def _calibration(numbers: list[float]) -> Calibration | None:
    if numbers == [0]:
        return None
    *values, dimension = numbers
    named = dict(zip(CALIBRATION_FIELDS, values, strict=True))
    return Calibration.model_validate({**named, "dimension": int(dimension) or None})
