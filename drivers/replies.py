"""The reply to `MEASure:COUNts?`, as the server writes it and the driver checks it."""

import math
import zlib
from typing import NamedTuple

from qpg_plugin.errors import InstrumentError
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.records.instrument import Reading
from qpg_plugin.records.limits import MAX_COUNT


class CountReply(NamedTuple):
    """One window. It repeats the query's tag and the setting, so it cannot be misfiled."""

    tag: int
    setting: Setting
    clock_s: float
    reading: Reading

    def encode(self) -> str:
        """Eighteen numbers; the last is the CRC-32 of the text before its comma."""
        reading = self.reading
        numbers = (self.tag, *self.setting.a, *self.setting.b, reading.seconds, self.clock_s)
        body = number_list((*numbers, *reading.clicks, *reading.singles))
        return f"{body},{zlib.crc32(body.encode())}"

    @classmethod
    def decode(cls, text: str) -> "CountReply":
        """Read a reply, or raise `InstrumentError` if it is garbled or holds no possible count."""
        body, _, checksum = text.rpartition(",")
        try:
            if int(checksum) != zlib.crc32(body.encode()):
                raise ValueError
            tag, m, n, c_a, phi_a, p, q, c_b, phi_b, seconds, clock_s, *counted = map(
                float, body.split(",")
            )
            a, b = Gate(int(m), int(n), c_a, phi_a), Gate(int(p), int(q), c_b, phi_b)
            cc, ct, tc, tt, singles_a, singles_b = counted
            if not (0 < seconds < math.inf and math.isfinite(clock_s) and cc >= 0):
                raise ValueError
            if not all(-1 <= x <= 10 * MAX_COUNT and x.is_integer() for x in counted):
                raise ValueError
            clicks = int(cc), int(ct), int(tc), int(tt)
            reading = Reading(seconds, clicks, (int(singles_a), int(singles_b)))
            return cls(int(tag), Setting.of(a, b), clock_s, reading)
        except (ValueError, OverflowError):
            raise InstrumentError(f"The reply {text[:60]!a} is garbled or overflowed.") from None


def number_list(numbers: tuple[float, ...] | list[float]) -> str:
    """Numbers with all their digits, separated by commas."""
    return ",".join(map(str, numbers))
