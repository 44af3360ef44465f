"""The replies to `MEASure`, as the server writes them and the driver checks them."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from qpg_plugin.errors import InputError, InstrumentError
from qpg_plugin.physics.kets import AnySetting
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.records.instrument import Reading
from qpg_plugin.records.limits import MAX_COUNT

_DIGITS = 2e-5  # six significant ones, relative to the largest phase


class CountReply(NamedTuple):
    """One window. On the wire it repeats the tag and an `echo` of the setting, so that it cannot
    be misfiled.
    """

    tag: int
    setting: AnySetting
    clock_s: float
    reading: Reading

    def encode(self, echo: tuple[float, ...] | None = None) -> str:
        """The last number is the CRC-32 of the text before its comma.

        A two-mode setting is its own `echo`. One of kets needs the numbers of their slots.
        """
        if echo is None:
            if not isinstance(self.setting, Setting):
                raise InputError("The reply for a setting of kets needs their slots as its echo.")
            echo = (*self.setting.a, *self.setting.b)
        reading = self.reading
        numbers = (
            self.tag,
            *echo,
            reading.seconds,
            self.clock_s,
            *reading.clicks,
            *reading.singles,
        )
        body = number_list(numbers)
        return f"{body},{zlib.crc32(body.encode())}"

    @classmethod
    def decode(cls, text: str) -> "CountReply":
        """Read the reply for any two-mode setting. Raises `InstrumentError` if it is garbled."""
        tag, *words = text.split(",")
        try:
            m, n, c_a, phi_a, p, q, c_b, phi_b = echo = tuple(map(float, words[:8]))
            a, b = Gate(int(m), int(n), c_a, phi_a), Gate(int(p), int(q), c_b, phi_b)
            expected = Expected(int(float(tag)), Setting.of(a, b), echo)
        except (ValueError, OverflowError):
            raise InstrumentError(f"The reply {text[:60]!a} is garbled or overflowed.") from None
        return expected.decode(text, needs_checksum=True)[0]


class Expected(NamedTuple):
    """What the reply to one query has to hold."""

    tag: int
    setting: AnySetting
    echo: tuple[float, ...]

    def decode(self, text: str, *, needs_checksum: bool) -> tuple[CountReply, bool]:
        """The reply, and whether it had a checksum. Raises `InstrumentError` if in any doubt."""
        on_a, on_b = (1, 1) if isinstance(self.setting, Setting) else self.setting.shape
        cells, start = on_a * on_b if on_a * on_b > 1 else 4, len(self.echo) + 3
        size, words = start + cells + on_a + on_b, text.split(",")
        if len(words) not in (size + needs_checksum, size + 1):
            raise InstrumentError(
                f"The reply {text[:60]!a} has {len(words)} numbers, but this setting needs {size} "
                "and a checksum."
            )
        try:
            numbers = list(map(float, words))
            if words[size:] and not _is_checksum(words[size], text.rpartition(",")[0]):
                raise ValueError
            _, *echo, seconds, clock_s = numbers[:start]
            counted = list(map(int, numbers[start:size]))
            if (
                not (0 < seconds < math.inf and math.isfinite(clock_s))
                or counted != numbers[start:size]
            ):
                raise ValueError
            if (
                min(counted) < -1
                or max(counted) > 10 * MAX_COUNT
                or min(counted[: on_a * on_b]) < 0
            ):
                raise ValueError
        except (ValueError, OverflowError):
            raise InstrumentError(f"The reply {text[:60]!a} is garbled or overflowed.") from None
        if not _is_written(self.tag, words[0]) or not self._is_echo(echo):
            raise InstrumentError("The reply belongs to another counting window.")
        reading = Reading(seconds, tuple(counted[:cells]), tuple(counted[cells:]))
        return CountReply(self.tag, self.setting, clock_s, reading), len(words) > size

    def _is_echo(self, echo: list[float]) -> bool:
        """A controller may round the gates' numbers, and turn a phase by whole circles."""
        if tuple(echo) == self.echo or not isinstance(self.setting, Setting):
            return tuple(echo) == self.echo
        errors = np.subtract(echo, self.echo)
        errors[3::4] = (errors[3::4] + math.pi) % math.tau - math.pi
        return bool((abs(errors) <= _DIGITS * max(*map(abs, self.echo[3::4]), 5)).all())


def number_list(numbers: tuple[float, ...] | list[float]) -> str:
    """Numbers with all their digits, separated by commas."""
    return ",".join(map(str, numbers))


def _is_checksum(word: str, body: str) -> bool:
    crc = zlib.crc32(body.encode("latin-1", "replace"))
    return _is_written(crc, word) or _is_written(crc - 2**32, word)


def _is_written(number: int, word: str) -> bool:
    """Whether `word` is this whole number, to the six or more digits that it is written with."""
    digits, _, exponent = word.lower().strip().partition("e")
    step = 10.0 ** (int(exponent) - max(len(digits.partition(".")[2]), 5)) if exponent else 0.0
    return abs(float(word) - number) <= step / 2
