"""SCPI grammar, the error queue, and the common commands of IEEE 488.2."""

import math
import re
from collections import deque
from collections.abc import Callable
from itertools import product
from typing import Any

from qpg_plugin.errors import InputError, QpgError

Handler = Callable[..., object]

_QUEUE_DEPTH = 20
_MESSAGES = {
    -101: "Invalid character",
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -200: "Execution error",
    -221: "Settings conflict",
    -222: "Data out of range",
    -240: "Hardware error",
    -350: "Queue overflow",
    -363: "Input buffer overrun",
}
_EVENT_BITS = {1: 32, 2: 16, 3: 8}  # by the error code's hundreds
_OPERATION_COMPLETE, _POWER_ON = 1, 128
_KEYWORD = re.compile(r"(\[?):?(\*?[A-Z]+)([a-z]*)(\d*)")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")


class ScpiError(Exception):
    """An entry of the error queue."""

    def __init__(self, code: int, detail: str = "") -> None:
        message = f"{_MESSAGES[code]};{detail}" if detail else _MESSAGES[code]
        super().__init__(f"{code},{quoted(message[:255])}")
        self.code = code


def quoted(text: str) -> str:
    """A string reply: one line of ASCII in double quotes."""
    plain = re.sub(r"[^ -~]", " ", text.encode("ascii", "backslashreplace").decode())
    return '"' + plain.replace('"', '""') + '"'


def real(text: str) -> float:
    """A numeric parameter."""
    if not _NUMBER.fullmatch(text):
        raise ScpiError(-104, "expected a number")
    if not math.isfinite(value := float(text)):
        raise ScpiError(-222)
    return value


def reals(text: str) -> list[float]:
    """A list of numbers."""
    try:
        values = list(map(float, text.split(",")))
    except ValueError:
        raise ScpiError(-104, "expected numbers") from None
    if not math.isfinite(sum(values)):
        raise ScpiError(-222)
    return values


def integers(text: str) -> tuple[int, ...]:
    """A list of whole numbers."""
    return tuple(integer(part.strip()) for part in text.split(","))


def integer(text: str) -> int:
    """A whole number, with all its digits."""
    if text.isdigit() and len(text) < 20:
        return int(text)
    if not (value := real(text)).is_integer():
        raise ScpiError(-104, "expected a whole number")
    return int(value)


def boolean(text: str) -> bool:
    """ON, OFF, 1 or 0."""
    if text.upper() not in ("ON", "OFF", "1", "0"):
        raise ScpiError(-104, "expected ON, OFF, 1 or 0")
    return text.upper() in ("ON", "1")


class Interpreter:
    """Runs lines of commands. `failed` says whether one on the present line has gone wrong."""

    def __init__(self) -> None:
        self.failed = False
        self._commands: dict[str, tuple[Handler, tuple[Any, ...]]] = {}
        self._errors: deque[str] = deque()
        self._events = _POWER_ON
        self._masks = {"*ESE": 0, "*SRE": 0}
        self.add("SYSTem:ERRor[:NEXT]?", self._next_error)
        self.add("SYSTem:VERSion?", lambda: "1999.0")
        self.add("*CLS", self._clear)
        self.add("*ESR?", self._read_events)
        self.add("*STB?", self._status_byte)
        self.add("*OPC", lambda: self._raise_event(_OPERATION_COMPLETE))
        for name in self._masks:
            self.add(name, lambda mask, name=name: self._set_mask(name, mask), integer)
            self.add(f"{name}?", lambda name=name: self._masks[name])

    def add(self, header: str, handler: Handler, *parameters: Any) -> None:
        """Register a header, written as in a manual: capitals are the short form, [] optional.

        After a last parameter of `...`, the one before it gets all remaining values.
        """
        choices = []
        for optional, short, rest, suffix in _KEYWORD.findall(header):
            suffixes = {suffix, ""} if suffix == "1" else {suffix}
            forms = {form + end for form in (short, short + rest.upper()) for end in suffixes}
            choices.append(forms | {""} if optional else forms)
        for keywords in product(*choices):
            spelling = ":".join(filter(None, keywords)) + "?" * header.endswith("?")
            self._commands[spelling] = handler, parameters

    def execute(self, line: bytes) -> str | None:
        """The replies to the line's queries, or None if there are none. A failed query has none."""
        self.failed = False
        if not line.isascii():
            self.report(ScpiError(-101))
            return None
        replies, path = [], ""
        for unit in line.decode().split(";"):
            if not (words := unit.split(None, 1)):
                continue
            header = words[0].upper()
            if not header.startswith("*"):
                header = header[1:] if header.startswith(":") else path + header
                path = header[: header.rfind(":") + 1]
            reply = self.attempt(self._dispatch, header, words[1].split(",") if words[1:] else [])
            if reply is not None and header.endswith("?"):
                replies.append(str(reply))
        return ";".join(replies) if replies else None

    def attempt(self, action: Handler, *arguments: object) -> object:
        """Call `action`, and queue whatever goes wrong."""
        try:
            return action(*arguments)
        except ScpiError as error:
            self.report(error)
        except QpgError as error:
            self.report(ScpiError(-222 if isinstance(error, InputError) else -240, str(error)))
        except Exception as error:  # the server must outlive a mistake in any command
            self.report(ScpiError(-200, repr(error)))
        return None

    def report(self, error: ScpiError) -> None:
        """Queue an error."""
        self.failed = True
        self._raise_event(_EVENT_BITS[-error.code // 100])
        if len(self._errors) < _QUEUE_DEPTH:
            self._errors.append(str(error))
        else:
            self._errors[-1] = str(ScpiError(-350))

    def _dispatch(self, header: str, texts: list[str]) -> object:
        if header not in self._commands:
            raise ScpiError(-113 if re.fullmatch(r"[*\w:]+\??", header) else -102, header[:40])
        handler, parameters = self._commands[header]
        if parameters[-1:] == (...,):  # the rest, as one list
            parameters, rest = parameters[:-1], ",".join(texts[len(parameters) - 2 :])
            texts = texts[: len(parameters) - 1] + [rest] * bool(rest)
        if len(texts) != len(parameters):
            raise ScpiError(-109 if len(texts) < len(parameters) else -108, header)
        return handler(*(read(text.strip()) for read, text in zip(parameters, texts, strict=True)))

    def _next_error(self) -> str:
        return self._errors.popleft() if self._errors else '0,"No error"'

    def _clear(self) -> None:
        self._errors.clear()
        self._events = 0

    def _raise_event(self, bit: int) -> None:
        self._events |= bit

    def _read_events(self) -> int:
        events, self._events = self._events, 0
        return events

    def _set_mask(self, name: str, mask: int) -> None:
        if not 0 <= mask <= 255:
            raise ScpiError(-222)
        self._masks[name] = mask

    def _status_byte(self) -> int:
        status = 4 * bool(self._errors) | 32 * bool(self._events & self._masks["*ESE"])
        return status | 64 * bool(status & self._masks["*SRE"])
