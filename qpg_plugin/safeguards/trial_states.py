"""The two families of states over which `worst_tilts.py` searches.

Each turns a complex vector of free parameters into the amplitudes `<ij|psi>` of a state, and
carries a gradient back from the amplitudes to the parameters.
"""

import math

import numpy as np

from qpg_plugin.physics.arrays import Array


class StatesOfRank:
    """The states of a Schmidt rank, by their d x d amplitudes `F L R^T G^T`.

    The parameters are L and R, which have `rank` columns. The filters F and G are fixed.
    """

    def __init__(self, filters: tuple[Array, Array], lowest_state: Array, rank: int) -> None:
        self._filters, self._lowest_state = filters, lowest_state
        self._shape = 2, len(lowest_state), rank
        self.size = math.prod(self._shape)

    def start(self, number: int, generator: np.random.Generator) -> Array:
        """Return the parameters of the witness's lowest state, cut down to `rank` of A's modes.

        Starts 1 and 2 keep about the modes that the rows weigh least and most, and 0 and 3
        keep random ones. Any further start is random altogether.
        """
        _, d, rank = self._shape
        modes = complex_normal(generator, (d, rank))
        if number in (1, 2):
            first_or_last = np.eye(d, rank, k=0 if number == 1 else rank - d)
            modes = first_or_last + modes * 0.1 / math.sqrt(d)
        left = np.linalg.qr(modes)[0]
        right = (
            self._lowest_state.T @ left.conj()
            if number < 4
            else complex_normal(generator, (d, rank))
        )
        return np.concatenate([left / np.linalg.norm(left), right / np.linalg.norm(right)]).ravel()

    def amplitudes(self, parameters: Array) -> Array:
        """Return the state's d x d amplitudes, which are not normalized."""
        (left, right), (f, g) = parameters.reshape(self._shape), self._filters
        return np.asarray(f @ left @ (g @ right).T)

    def pull_back(self, parameters: Array, slope: Array) -> Array:
        """Turn a gradient by the amplitudes into one by the parameters."""
        (left, right), (f, g) = parameters.reshape(self._shape), self._filters
        slope = f.conj().T @ slope @ g.conj()
        return np.concatenate([slope @ right.conj(), slope.T @ left.conj()]).ravel()


class StatesOfOverlap:
    """The unit kets whose squared overlap with `lowest_state` is `overlap`.

    The parameters give the direction of the part that is orthogonal to it.
    """

    def __init__(self, lowest_state: Array, overlap: float) -> None:
        self._lowest_state, self.size = lowest_state, lowest_state.size
        self._along, self._across = math.sqrt(overlap), math.sqrt(max(1 - overlap, 0))

    def start(self, number: int, generator: np.random.Generator) -> Array:
        """Return random parameters, whatever the number of the start."""
        return complex_normal(generator, (self.size,)) / math.sqrt(2 * self.size)

    def amplitudes(self, parameters: Array) -> Array:
        """Return the state's d x d amplitudes."""
        rest = self._orthogonal(parameters)
        return np.asarray(
            self._along * self._lowest_state + self._across * rest / np.linalg.norm(rest)
        )

    def pull_back(self, parameters: Array, slope: Array) -> Array:
        """Turn a gradient by the amplitudes into one by the parameters."""
        rest, slope = self._orthogonal(parameters), self._orthogonal(slope)
        length = np.linalg.norm(rest)
        slope = slope - np.vdot(rest, slope).real * rest / length**2
        return np.asarray(self._across / length * slope).ravel()

    def _orthogonal(self, values: Array) -> Array:
        """Return the part of these amplitudes that is orthogonal to the lowest state."""
        values = values.reshape(self._lowest_state.shape)
        return np.asarray(values - np.vdot(self._lowest_state, values) * self._lowest_state)


def complex_normal(generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return complex numbers whose two parts are standard normal."""
    return generator.normal(size=shape) + 1j * generator.normal(size=shape)
