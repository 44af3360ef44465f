"""Temporal modes, and the pump spectra that select them.

A gate with the pump `a(x)` converts the mode `f(x) = conj(a(-x))`, where x is the detuning from
each field's own carrier. So the pump is the selected mode, conjugated and mirrored in frequency.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import eval_hermite

from qpg_plugin.errors import InputError
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.kets import Selection, kets_of

Modes = Callable[[Array], Array]
"""From detunings in THz to each mode's amplitudes there, shape `(modes, detunings)`."""

FWHM_PER_SIGMA = 2 * np.sqrt(np.log(2))  # of the intensity, for the amplitude exp(-x^2 / 2)
_LARGEST_LOSS = 1e-3  # of a mode's energy, outside the band or below the shaper's range
_LEAST_OVERLAP = 0.99
_DIMMEST_LASER = 1e-3  # of its peak power
_SURVEY_POINTS = 20_001


def hermite_gauss(dimension: int, fwhm_thz: float) -> tuple[Modes, float]:
    """The modes, and a detuning beyond which they vanish. The width is that of mode 0's power."""
    orders, sigma = np.arange(dimension)[:, None], fwhm_thz / FWHM_PER_SIGMA
    reach = np.sqrt(2 * dimension) + 6

    def modes(detunings: Array) -> Array:
        x = np.clip(detunings / sigma, -reach, reach)
        return np.asarray(eval_hermite(orders, x) * np.exp(-(x**2) / 2))

    return modes, reach * sigma


def frequency_bins(dimension: int, fwhm_thz: float, spacing_thz: float) -> tuple[Modes, float]:
    """Gaussian bins around the carrier, with mode 0 at the lowest frequency."""
    centers = (np.arange(dimension)[:, None] - (dimension - 1) / 2) * spacing_thz
    sigma = fwhm_thz / FWHM_PER_SIGMA
    return lambda x: np.exp(-(((x - centers) / sigma) ** 2) / 2), centers.max() + 7 * sigma


def sampled_modes(dimension: int, table: Array) -> tuple[Modes, float]:
    """Modes from a table with the detuning in its first column and one further column each."""
    if table.shape[1] <= dimension:
        raise InputError(f"The file of modes holds {table.shape[1] - 1} of them, not {dimension}.")
    grid, *columns = table[np.argsort(table[:, 0].real), : dimension + 1].T
    return (
        lambda x: np.array([np.interp(x, grid.real, mode, 0, 0) for mode in columns]),
        float(abs(grid).max()),
    )


def relabeled(
    family: tuple[Modes, float], *, reverse: bool, alternate: bool
) -> tuple[Modes, float]:
    """The same modes in the opposite order, or with the sign of every second one changed."""

    def modes(detunings: Array) -> Array:
        values = family[0](detunings)[:: -1 if reverse else 1]
        return np.asarray(values * (-1 if alternate else 1) ** np.arange(len(values))[:, None])

    return modes, family[1]


class PumpShapes:
    """The transmission that a shaper needs for each setting of a gate.

    Each output has a band of the pump, around one of the `centers_thz`. The modes are made
    orthonormal on the shaper's own grid, and all share one scale. So the pump is linear in the
    selected ket, and has the same energy for each. `laser` is the complex field before the shaper.
    """

    def __init__(
        self,
        family: tuple[Modes, float],
        frequencies_thz: Array,
        centers_thz: Sequence[float],
        laser: Array,
        *,
        resolution_thz: float,
        least_amplitude: float = 0.0,
        any_ket: bool = False,
    ) -> None:
        lit = abs(laser) ** 2 > _DIMMEST_LASER * abs(laser).max() ** 2
        if lit.sum() < 2:
            raise InputError("The laser has no light in the shaper's band; check center_thz.")
        centers = np.array(centers_thz)
        nearest = abs(frequencies_thz[:, None] - centers).argmin(axis=1)
        bands = []
        for output, center in enumerate(centers):
            try:
                detunings = frequencies_thz - center
                _check_fit(
                    family, detunings, lit, resolution_thz, np.delete(centers, output) - center
                )
                bands.append(_pumps(family[0], detunings, lit & (nearest == output)))
            except InputError as error:
                where = f"On output {output}, at {center:g} THz: " if len(centers) > 1 else ""
                raise InputError(f"{where}{error}") from None
        pumps = np.array(bands)
        shapes = pumps / np.where(lit, laser, 1)
        # No ket of so many modes can ask for more than the root of their summed squares.
        strongest = np.sort(abs(shapes) ** 2, axis=1)[:, 0 if any_ket else -2 :]
        self._shapes = shapes / np.sqrt(strongest.sum(axis=1).max())
        lost = (abs(pumps) ** 2 * (abs(self._shapes) < least_amplitude)) @ abs(
            np.gradient(frequencies_thz)
        )
        _require(
            lost.max(axis=0) <= 5 * _LARGEST_LOSS,
            f"needs more attenuation than the shaper has{' for any ket' * any_ket}; use fewer "
            "modes "
            "or a wider laser",
        )

    def transmission(self, gate: Selection | None) -> Array:
        """The complex transmission at each of the shaper's frequencies; zero for None."""
        total = np.zeros(self._shapes.shape[2], complex)
        for output, ket in enumerate(kets_of(gate) if gate else ()):
            total += ket.ket(self._shapes.shape[1]).conj() @ self._shapes[output]
        return total


def _check_fit(
    family: tuple[Modes, float], detunings: Array, lit: Array, resolution_thz: float, others: Array
) -> None:
    """`others` are the detunings of the other outputs' centers."""
    survey, order = np.linspace(-family[1], family[1], _SURVEY_POINTS), np.argsort(detunings)
    wanted = _normalized(family[0](-survey).conj(), 1.0)
    _require(
        1 - abs(wanted) ** 2 @ np.interp(survey, detunings[order], lit[order], 0, 0)
        <= _LARGEST_LOSS,
        "does not fit in the band of the shaper and the laser; use fewer or narrower modes",
    )
    _require(
        abs(wanted) ** 2 @ (abs(survey[:, None] - others) <= abs(survey[:, None])).any(axis=1)
        <= _LARGEST_LOSS,
        "overlaps the band of another output; use fewer or narrower modes, or move the bands apart",
    )
    finest = max(resolution_thz, abs(np.gradient(detunings))[lit].max())
    _require(
        _blurred_overlap(wanted, survey, finest) >= _LEAST_OVERLAP,
        "is too fine for the shaper's resolution; use fewer or wider modes",
    )


def _pumps(modes: Modes, detunings: Array, usable: Array) -> Array:
    steps = abs(np.gradient(detunings))
    return _orthonormal(_normalized(modes(-detunings).conj() * usable, steps), steps) * usable


def _normalized(modes: Array, steps: Array | float) -> Array:
    peaks = abs(modes).max(axis=1, keepdims=True)
    _require(peaks[:, 0] > 0, "is zero everywhere")
    modes = modes / peaks
    return np.asarray(modes / np.sqrt((abs(modes) ** 2 * steps).sum(axis=1, keepdims=True)))


def _orthonormal(modes: Array, steps: Array) -> Array:
    """Loewdin's choice: the orthonormal modes that are nearest to the given ones."""
    left, sizes, right = np.linalg.svd(modes * np.sqrt(steps), full_matrices=False)
    _require(
        (abs(left) ** 2 @ sizes) ** 2 >= _LEAST_OVERLAP,
        "overlaps the others; the modes must be orthogonal",
    )
    return np.asarray(left @ right / np.sqrt(steps))


def _blurred_overlap(modes: Array, grid: Array, fwhm: float) -> Array:
    """How much of each mode survives a Gaussian blur. In time, the blur is a soft window."""
    times = np.fft.fftfreq(len(grid), grid[1] - grid[0])
    window = np.exp(-((np.pi * fwhm * times) ** 2) / (4 * np.log(2)))
    power = abs(np.fft.fft(modes)) ** 2
    return np.asarray((power @ window) ** 2 / (power.sum(axis=1) * (power @ window**2) + 1e-300))


def _require(good: Array, complaint: str) -> None:
    if not good.all():
        raise InputError(f"Mode {np.argmin(good)} {complaint}.")
