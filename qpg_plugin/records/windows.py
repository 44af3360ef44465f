"""One counting window of a run, and its layout as a flat row of numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from qpg_plugin.records.header import Header


class Window(NamedTuple):
    """One finished counting window: row `row` of sweep `sweep`'s plan.

    `clicks` is its table of coincidences, row by row, and `singles` holds the clicks of A's
    converted outputs and then of B's. -1 means not counted.
    """

    sweep: int
    row: int
    seconds: float
    clock_s: float
    unix_time_s: float
    clicks: tuple[int, ...]
    singles: tuple[int, ...]

    @classmethod
    def from_numbers(cls, numbers: Sequence[Any], header: Header) -> "Window":
        """The inverse of `numbers`."""
        cells, singles = header.table_size
        if len(numbers) != len(STAMPS) + cells + singles:
            raise ValueError("a window has the wrong number of counts")
        sweep, row, seconds, clock_s, unix_s, *counted = numbers
        return cls(
            sweep, row, seconds, clock_s, unix_s, tuple(counted[:cells]), tuple(counted[cells:])
        )

    @property
    def counts(self) -> int:
        """The coincidences between converted outputs."""
        return self.clicks[0] if len(self.singles) == 2 else sum(x for x in self.clicks if x > 0)

    @property
    def numbers(self) -> tuple[float, ...]:
        """All of it in one flat row."""
        return self[:5] + self.clicks + self.singles


STAMPS = Window._fields[:5]
COUNTED = ("counts", "ct", "tc", "tt", "singles_a", "singles_b")
"""The names of a window's numbers after its `STAMPS`, where each gate has one converted output."""
