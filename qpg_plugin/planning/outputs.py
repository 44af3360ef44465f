"""Share out the kets of bases among the outputs of the gates, at random.

Every ket then has the same chance to be on each output. So on average the gates act as if all
outputs had one efficiency and one linear map, and what is left is scatter between windows.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.bases import complete_bases
from qpg_plugin.physics.kets import Ket, KetSetting
from qpg_plugin.records.header import Header


class Layout(NamedTuple):
    """Window w has the kets `a[w]` and `b[w]` of basis `basis[w]` on its outputs; -1 is none."""

    basis: Array
    a: Array
    b: Array

    @classmethod
    def draw(
        cls, count: int, size: int, outputs: tuple[int, int], generator: np.random.Generator
    ) -> "Layout":
        """The fewest windows that pair each ket of A with each of B, in `count` bases."""
        on_a, on_b = (_groups(count, size, own, generator) for own in outputs)
        basis, i, j = np.indices((count, on_a.shape[1], on_b.shape[1])).reshape(3, -1)
        return cls(
            basis, _shuffled(on_a[basis, i], generator), _shuffled(on_b[basis, j], generator)
        )

    def cells(self, values: Array) -> Array:
        """From `values[basis, i, j]` to a row for each window, with 0 where there is no ket."""
        padded = np.pad(values, ((0, 0), (0, 1), (0, 1)))
        found = padded[self.basis[:, None, None], self.a[:, :, None], self.b[:, None, :]]
        return np.asarray(found.reshape(len(found), -1))

    def settings(self, kets_a: Iterable[Array], kets_b: Iterable[Array]) -> tuple[KetSetting, ...]:
        """For bases that are given as `[basis][ket, mode]`."""
        sides = []
        for bases, numbers in ((kets_a, self.a), (kets_b, self.b)):
            kets = [[Ket(ket) for ket in basis] for basis in bases]
            sides.append(
                [
                    tuple(kets[basis][n] for n in row if n >= 0)
                    for basis, row in zip(self.basis.tolist(), numbers.tolist(), strict=True)
                ]
            )
        return tuple(map(KetSetting, *sides))


def windows_for(count: int, size: int, outputs: tuple[int, int]) -> int:
    """The length of a `Layout`."""
    return count * -(-size // outputs[0]) * -(-size // outputs[1])


def sweep_generator(header: Header, sweep: int) -> np.random.Generator:
    """The random numbers behind one sweep's plan."""
    return np.random.default_rng([header.seed, 2, sweep])


def tomography_in_bases(header: Header, sweep: int) -> tuple[KetSetting, ...]:
    """Every pair of `complete_bases`."""
    bases = complete_bases(header.dimension)
    a, b = np.indices((len(bases),) * 2).reshape(2, -1)
    layout = Layout.draw(len(a), header.dimension, header.outputs, sweep_generator(header, sweep))
    return layout.settings(bases[a], bases[b].conj())


def _groups(count: int, size: int, outputs: int, generator: np.random.Generator) -> Array:
    """`[basis, group, output]`, in groups of about equal size."""
    groups = -(-size // outputs)
    order = np.full((count, groups * -(-size // groups)), -1)
    order[:, :size] = generator.permuted(np.tile(np.arange(size), (count, 1)), axis=1)
    return order.reshape(count, -1, groups).mT


def _shuffled(kets: Array, generator: np.random.Generator) -> Array:
    """Each row in a new order, with the -1 last."""
    return np.take_along_axis(kets, np.argsort(generator.random(kets.shape) + (kets < 0)), axis=1)
