"""Where a run is measured: on a simulator, at a VISA address, or on a bench."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyvisa.constants import ControlFlow, Parity, StopBits
from pyvisa.rname import InvalidResourceName, parse_resource_name

from qpg_plugin.drivers.bench import Bench
from qpg_plugin.drivers.bench_file import BenchFile
from qpg_plugin.drivers.server.launch import serve_backend
from qpg_plugin.errors import InputError
from qpg_plugin.files.config import validated
from qpg_plugin.records.tolerances import Tolerances
from qpg_plugin.simulation.apparatus import Apparatus
from qpg_plugin.simulation.simulator import Simulator, fixed_dimension

_SERIAL = re.compile(r"(\d{2,8})(?:,([5-8])([neo])([12]))?(?:,(rtscts|xonxoff))?(?:,(cr|lf|crlf))?")


@dataclass(frozen=True)
class Destination:
    """`target` is an apparatus, a bench or an address. A run file keeps `record`, for resuming."""

    target: Apparatus | BenchFile | str
    record: dict[str, str]

    @classmethod
    def of(
        cls,
        apparatus: str | Path | None,
        resource: str | None,
        bench: str | Path | None,
        serial: str | None = None,
    ) -> "Destination":
        """From at most one of the three options. With none, the built-in simulator."""
        if sum(map(bool, (apparatus, resource, bench))) > 1:
            raise InputError("Give only one of --apparatus, --resource and --bench.")
        if serial and not str(resource).upper().startswith("ASRL"):
            raise InputError(
                "--serial needs the --resource of a serial port, such as ASRL3::INSTR."
            )
        if resource:
            _serial_options(serial)
            record = {"resource": resource} | ({"serial": serial} if serial else {})
            return cls(_checked_address(resource), record)
        if bench:
            return cls(BenchFile.load(bench), {"bench": os.path.abspath(bench)})
        lab = Apparatus.load(apparatus or None)
        return cls(lab, {"apparatus": lab.model_dump_json()})

    @classmethod
    def recorded(cls, record: dict[str, str]) -> "Destination":
        """The destination that a run file names. It can never make this program load code."""
        if "apparatus" in record:
            return cls(
                validated(Apparatus, json.loads(record["apparatus"]), "The run file"), record
            )
        if not record.get("resource") and not record.get("bench"):
            raise InputError("The run does not name its instrument; give --resource or --bench.")
        found = cls.of(None, record.get("resource"), record.get("bench"), record.get("serial"))
        if isinstance(found.target, BenchFile) and found.target.names_code:
            raise InputError(
                f"The bench file {record['bench']} loads code. To resume, name it with --bench."
            )
        return found

    @property
    def dimension(self) -> int | None:
        """The number of modes, if a simulator's state file sets it."""
        return fixed_dimension(self.target) if isinstance(self.target, Apparatus) else None

    @property
    def tolerances(self) -> Tolerances:
        """Those that a bench file states. They take the place of the defaults."""
        return (
            self.target.content.tolerances if isinstance(self.target, BenchFile) else Tolerances()
        )

    @contextmanager
    def opened(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """The VISA address and options. A simulator or a bench is served on loopback meanwhile."""
        target = self.target
        if isinstance(target, str):
            yield target, _serial_options(self.record.get("serial"))
            return
        with serve_backend(
            Simulator(target) if isinstance(target, Apparatus) else Bench(target)
        ) as server:
            yield server.resource, {"visa_library": "@py"}


def _serial_options(text: str | None) -> dict[str, Any]:
    """PyVISA's form of settings such as `115200` or `9600,7E2,rtscts,cr`."""
    if not text:
        return {}
    found = _SERIAL.fullmatch(re.sub(r"\s", "", str(text).lower()))
    if not found:
        raise InputError(
            "--serial takes a baud rate and, if needed, a frame, a flow control and a line end, "
            "as "
            f"in 115200,8N1,rtscts,crlf; not {text!r}."
        )
    baud, bits, parity, stops, flow, end = found.groups()
    return {
        "baud_rate": int(baud),
        "data_bits": int(bits or 8),
        "parity": {"e": Parity.even, "o": Parity.odd}.get(parity, Parity.none),
        "stop_bits": StopBits.two if stops == "2" else StopBits.one,
        "flow_control": {"rtscts": ControlFlow.rts_cts, "xonxoff": ControlFlow.xon_xoff}.get(
            flow, ControlFlow.none
        ),
        "write_termination": {"cr": "\r", "crlf": "\r\n"}.get(end, "\n"),
        "read_termination": "\r" if end == "cr" else "\n",
    }


def _checked_address(resource: str) -> str:
    try:
        port = getattr(parse_resource_name(resource), "port", "0")
    except (InvalidResourceName, ValueError, LookupError):
        port = ""
    if not (port.isdecimal() and int(port) <= 65535):
        raise InputError(f"{resource!r} is not a VISA address like TCPIP::127.0.0.1::5025::SOCKET.")
    return resource
