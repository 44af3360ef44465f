"""Settings that name any ket, and one for each output of a gate."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.settings import Gate, Setting


class Ket:
    """Any superposition of modes for one output of a gate to convert.

    Args:
        amplitudes: One complex number for each mode. They need not be normalized.

    >>> Ket([3, 0, 4j]).amplitudes
    array([0.6+0.j , 0. +0.j , 0. +0.8j])
    """

    __slots__ = ("_name", "amplitudes")

    def __init__(self, amplitudes: Sequence[complex] | Array) -> None:
        values = np.array(amplitudes, complex)
        if values.ndim != 1 or not 1e-100 < abs(values).max(initial=0) < 1e100:
            raise InputError("A ket is a list of finite amplitudes, not all of them zero.")
        norm = np.linalg.norm(values)
        self._name: bytes = (values if abs(norm - 1) < 1e-12 else values / norm).tobytes()
        self.amplitudes = np.frombuffer(self._name, complex)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ket) and self._name == other._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        return f"Ket({self.amplitudes.round(4).tolist()})"

    def check(self, dimension: int) -> None:
        """Refuse a ket that has another number of modes."""
        if len(self.amplitudes) != dimension:
            raise InputError(f"A ket needs {dimension} amplitudes, not {len(self.amplitudes)}.")

    def ket(self, dimension: int) -> Array:
        """The unit vector, as `Gate.ket` gives it."""
        return self.amplitudes


Selection: TypeAlias = Gate | tuple[Ket, ...]
"""What one gate is set to. Outputs beyond the last ket get no pump."""


class KetSetting(NamedTuple):
    """Both gates, with a ket for each output that is in use.

    Args:
        a, b: The kets of photon A's and of photon B's outputs, from the first on.

    >>> KetSetting(a=(Ket([1, 1]), Ket([1, -1])), b=(Ket([1, 1j]),)).shape
    (2, 1)
    """

    a: tuple[Ket, ...]
    b: tuple[Ket, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """That of its table of coincidences."""
        return len(self.a), len(self.b)

    def check(self, dimension: int) -> None:
        """Refuse a setting that `dimension` modes per photon cannot have."""
        if not (self.a and self.b):
            raise InputError("Each gate needs at least one ket.")
        for ket in self.a + self.b:
            ket.check(dimension)


AnySetting: TypeAlias = Setting | KetSetting


def kets_of(selection: Selection) -> tuple[Gate | Ket, ...]:
    """The ket of each output in use. A two-mode `Gate` is one way to spell a ket."""
    return (selection,) if isinstance(selection, Gate) else selection


class KetTable(NamedTuple):
    """Settings as arrays. Setting s has `kets[a[s, o]]` on A's output o, or nothing for -1."""

    kets: Array
    a: Array
    b: Array

    @classmethod
    def of(
        cls, settings: Sequence[AnySetting], dimension: int, outputs: tuple[int, int] = (1, 1)
    ) -> "KetTable":
        """With each distinct ket listed once."""
        numbers: dict[Any, int] = {}

        def listed(selection: Selection, size: int) -> list[int]:
            own = [numbers.setdefault(ket, len(numbers)) for ket in kets_of(selection)]
            return own + [-1] * (size - len(own))

        a = np.array([listed(s.a, outputs[0]) for s in settings], int).reshape(-1, outputs[0])
        b = np.array([listed(s.b, outputs[1]) for s in settings], int).reshape(-1, outputs[1])
        kets = np.array([ket.ket(dimension) for ket in numbers], complex)
        return cls(kets.reshape(-1, dimension), a, b)

    def settings(self) -> tuple[KetSetting, ...]:
        """The inverse of `of`."""
        kets = [Ket(ket) for ket in self.kets]
        a, b = (
            [tuple(kets[number] for number in row if number >= 0) for row in side.tolist()]
            for side in (self.a, self.b)
        )
        return tuple(map(KetSetting, a, b))

    def cells(self, which: Array) -> tuple[Array, Array, Array]:
        """Each pair of outputs in use in the settings `which`: its place there, and the outputs."""
        used = (self.a[which, :, None] >= 0) & (self.b[which, None, :] >= 0)
        place, output_a, output_b = np.nonzero(used)
        return place, output_a, output_b
