"""Temporal modes, and the pump spectra that select them.

A gate with the pump `a(x)` converts the mode `f(x) = conj(a(-x))`, where x is the detuning from
each field's own carrier. So the pump is the selected mode, conjugated and mirrored in frequency.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import eval_hermite

from qpg_plugin.errors import InputError
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.settings import Gate

Modes = Callable[[Array], Array]
"""From detunings in THz to each mode's amplitudes there, shape `(modes, detunings)`."""

_FWHM_PER_SIGMA = 2 * np.sqrt(np.log(2))  # of the intensity, for the amplitude exp(-x^2 / 2)
_LARGEST_LOSS = 1e-3  # of a mode's energy, outside the band or below the shaper's range
_LEAST_OVERLAP = 0.99
_DIMMEST_LASER = 1e-3  # of its peak power
_SURVEY_POINTS = 20_001


def hermite_gauss(dimension: int, fwhm_thz: float) -> tuple[Modes, float]:
    """The modes, and a detuning beyond which they vanish. The width is that of mode 0's power."""
    orders, sigma = np.arange(dimension)[:, None], fwhm_thz / _FWHM_PER_SIGMA
    reach = np.sqrt(2 * dimension) + 6

    def modes(detunings: Array) -> Array:
        x = np.clip(detunings / sigma, -reach, reach)
        return np.asarray(eval_hermite(orders, x) * np.exp(-(x**2) / 2))

    return modes, reach * sigma


def frequency_bins(dimension: int, fwhm_thz: float, spacing_thz: float) -> tuple[Modes, float]:
    """Gaussian bins around the carrier, with mode 0 at the lowest frequency."""
    centers = (np.arange(dimension)[:, None] - (dimension - 1) / 2) * spacing_thz
    sigma = fwhm_thz / _FWHM_PER_SIGMA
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


class PumpShapes:
    """The transmission that a shaper needs for each gate setting.

    The modes are made orthonormal on the shaper's own grid, and all share one scale. So the pump
    is linear in the selected mode and has the same energy at every setting.
    """

    def __init__(
        self,
        family: tuple[Modes, float],
        detunings_thz: Array,
        laser_power: Array,
        *,
        resolution_thz: float,
        least_amplitude: float = 0.0,
    ) -> None:
        modes, reach = family
        lit = laser_power > _DIMMEST_LASER * laser_power.max()
        if lit.sum() < 2:
            raise InputError("The laser has no light in the shaper's band; check center_thz.")
        steps = abs(np.gradient(detunings_thz))
        survey = np.linspace(-reach, reach, _SURVEY_POINTS)
        wanted = _normalized(modes(-survey).conj(), 1.0)
        order = np.argsort(detunings_thz)
        inside = np.interp(survey, detunings_thz[order], lit[order], 0, 0)
        _require(
            1 - abs(wanted) ** 2 @ inside <= _LARGEST_LOSS,
            "does not fit in the band of the shaper and the laser; use fewer or narrower modes",
        )
        _require(
            _blurred_overlap(wanted, survey, max(resolution_thz, steps[lit].max()))
            >= _LEAST_OVERLAP,
            "is too fine for the shaper's resolution; use fewer or wider modes",
        )
        pumps = _orthonormal(_normalized(modes(-detunings_thz).conj() * lit, steps), steps)
        shapes = pumps / np.sqrt(np.where(lit, laser_power, 1))
        largest = np.sqrt(np.sort(abs(shapes) ** 2, axis=0)[-2:].sum(axis=0)).max()
        self._shapes = shapes / largest  # no superposition of two modes can ask for more than 1
        _require(
            (abs(pumps) ** 2 * (abs(self._shapes) < least_amplitude)) @ steps <= 5 * _LARGEST_LOSS,
            "needs more attenuation than the shaper has; use fewer modes or a wider laser",
        )

    def transmission(self, gate: Gate | None) -> Array:
        """The complex transmission at each of the shaper's frequencies; zero for None."""
        if gate is None:
            return np.zeros(self._shapes.shape[1], complex)
        return np.asarray(gate.ket(len(self._shapes)).conj() @ self._shapes)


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
