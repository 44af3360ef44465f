"""From spectra to modes: the source's joint amplitude, and the blur of a gate's phase matching.

A gate whose signal and pump share one group velocity is the ideal projector, averaged over a shift
of frequency with the weight of the phase matching's power spectrum. The shifted modes reach beyond
the first d, so the photons are followed in a space that holds them too.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.jsa import MAX_POINTS, Jsa, read_jsa
from qpg_plugin.files.spectra import read_columns
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.modes import FWHM_PER_SIGMA
from qpg_plugin.simulation.apparatus import Apparatus, Source

_SHIFT_SIGMAS = 5.0  # how far the shifts reach, in rms widths of the phase matching
_MOST_SHIFTS = 100  # to either side
_POINTS = 1500  # of the grid of detunings on which the modes are sampled
_NEGLIGIBLE = 1e-9  # of the light
_LEAST_INSIDE = 1e-6  # the share of the pairs that must lie within the gates' modes
_LEAST_INDEPENDENCE = 0.5  # the lowest eigenvalue of the modes' overlaps; 1 if they are orthogonal
_LARGEST_SAMPLED_NORM = 1.01  # orthonormal modes have 1, if an axis resolves them
_SOURCE_SIGMAS = 4.5  # how far the axes of a Gaussian source reach, in widths of its amplitude


class Spectral(NamedTuple):
    """The gates' blur and the source, in a space whose first d states are the gates' modes.

    `blur[width]` are the Kraus operators from that space to the modes. `ket` is the source's part
    in that space, and `reduced` has each photon's state there, whatever its partner does.
    """

    blur: dict[float, Array]
    ket: Array | None = None
    reduced: tuple[Array, Array] | None = None


def spectral(apparatus: Apparatus, dimension: int) -> Spectral | None:
    """Express the apparatus's spectra in modes, or return None if it has no spectra."""
    gates, source = apparatus.gates, apparatus.source
    widths = {gates.phase_matching_of(n) for n in range(max(gates.output_counts))}
    if not (source.is_spectral or any(widths)):
        return None
    if apparatus.modes is None:
        raise InputError("Spectra need the gates' modes: add a section [modes] with fwhm_thz.")
    space = _Space(apparatus, dimension, sorted(widths))
    if not source.is_spectral:
        return Spectral({width: kraus[..., :dimension] for width, kraus in space.blur.items()})
    jsa = _shaped(source, space.step)
    on_a, on_b = space.sampled(jsa.axis_a), space.sampled(jsa.axis_b)
    # The joint amplitude with one photon in modes, and its partner still in frequencies.
    a_in_modes = on_a.conj() @ jsa.amplitude
    b_in_modes = on_b.conj() @ jsa.amplitude.T
    ket = a_in_modes @ on_b.conj().T
    if np.linalg.norm(ket[:dimension, :dimension]) ** 2 < _LEAST_INSIDE:
        raise InputError(
            "The source has next to no light in the gates' modes. The likely causes are a delay "
            "(source.delay_ps), a detuning (source.detuning_thz) or a chirp (source.chirp_ps2) "
            "that is large for modes of this width (modes.fwhm_thz). A joint spectrum from a file "
            "may hold these itself, or have its axes in another unit (source.jsa_unit)."
        )
    reduced = a_in_modes @ a_in_modes.conj().T, b_in_modes @ b_in_modes.conj().T
    return Spectral(space.blur, ket, reduced)


class _Space:
    """Orthonormal functions of frequency that span the modes and all their shifts.

    The first d are the modes. `blur` has the gate's Kraus operators for each width of its phase
    matching, and `step` is a spacing in THz that resolves the modes.
    """

    def __init__(self, apparatus: Apparatus, d: int, widths: list[float]) -> None:
        assert apparatus.modes is not None
        table = read_columns(apparatus.modes.file) if apparatus.modes.file else None
        self._modes, reach = apparatus.modes.family(d, table)
        spreads = [width / FWHM_PER_SIGMA / math.sqrt(2) for width in widths]
        grid, step = np.linspace(-1, 1, _POINTS, retstep=True)
        extent = reach + _SHIFT_SIGMAS * spreads[-1]
        grid, sqrt_step = grid * extent, math.sqrt(step * extent)

        # Normalize the modes on the grid, and make them exactly orthogonal by Loewdin's method.
        raw = self._modes(grid) * sqrt_step
        self._norms = np.linalg.norm(raw, axis=1, keepdims=True)
        raw = raw / self._norms
        self.step = float(0.5 * step * extent / np.linalg.norm(np.diff(raw), axis=1).max())
        if self.step < step * extent:
            raise InputError("The gates' phase matching is too wide for modes this narrow.")
        values, vectors = np.linalg.eigh(raw @ raw.conj().T)
        if values[0] < _LEAST_INDEPENDENCE:
            raise InputError("The gates' modes overlap; they must be orthogonal.")
        self._mixing = vectors / np.sqrt(values) @ vectors.conj().T

        # What the shifted modes have outside the first d gives the further functions. A row of
        # `_recipes` says how one function is made from the shifted modes.
        shifts = [_shifts(spread, self.step) for spread in spreads]
        self._shifts = np.concatenate([[0.0], *(offsets for offsets, _ in shifts)])
        weights = np.concatenate([[1.0], *(shares for _, shares in shifts)])
        shifted = self._shifted(grid) * sqrt_step
        inside = shifted @ shifted[:d].conj().T
        sqrt_weights = np.repeat(np.sqrt(weights), d)[:, None]
        left, singular_values, _ = np.linalg.svd(
            sqrt_weights * (shifted - inside @ shifted[:d]), full_matrices=False
        )
        kept = singular_values**2 > _NEGLIGIBLE
        further = left[:, kept].conj().T / singular_values[kept, None] * sqrt_weights.T
        further[:, :d] -= further @ inside
        self._recipes = np.r_[np.eye(d, len(shifted)), further]

        # Each shift gives one Kraus operator: the overlaps of its modes with the functions.
        kraus = (sqrt_weights * shifted.conj() @ (self._recipes @ shifted).T).reshape(
            len(weights), d, -1
        )
        ends = np.cumsum([1, *(len(offsets) for offsets, _ in shifts)])
        self.blur = {
            width: fewest_kraus(kraus[start:end])
            for width, start, end in zip(widths, ends, ends[1:], strict=False)
        }

    def sampled(self, axis: Array) -> Array:
        """Return the functions on an axis, times the square roots of its steps."""
        values = self._recipes @ self._shifted(axis) * np.sqrt(abs(np.gradient(axis)))
        if np.linalg.norm(values[: len(self._norms)], 2) > _LARGEST_SAMPLED_NORM:
            raise InputError(
                f"The source's axes are too coarse for these modes; use steps of {self.step:.2g} "
                "THz or less. Also check their unit."
            )
        return np.asarray(values)

    def _shifted(self, axis: Array) -> Array:
        """Return the orthogonal modes on an axis, with d rows for each shift."""
        return np.concatenate(
            [self._mixing @ (self._modes(axis - shift) / self._norms) for shift in self._shifts]
        )


def fewest_kraus(kraus: Array) -> Array:
    """Return Kraus operators of the same map, but as few as it needs."""
    _, singular_values, vectors = np.linalg.svd(kraus.reshape(len(kraus), -1), full_matrices=False)
    kept = singular_values**2 > _NEGLIGIBLE * singular_values[0] ** 2
    return np.asarray((singular_values[kept, None] * vectors[kept]).reshape(-1, *kraus.shape[1:]))


def _shifts(spread: float, step: float) -> tuple[Array, Array]:
    """Return shifts of frequency and their weights, which sample a Gaussian of this rms width."""
    if not spread:
        return np.zeros(1), np.ones(1)
    steps = min(math.ceil(_SHIFT_SIGMAS * max(1.2, spread / step / 1.5)), _MOST_SHIFTS)
    sigmas = np.linspace(-_SHIFT_SIGMAS, _SHIFT_SIGMAS, 2 * steps + 1)
    weights = np.exp(-(sigmas**2) / 2)
    return sigmas * spread, weights / weights.sum()


def _shaped(source: Source, step: float) -> Jsa:
    """Return the source's joint amplitude with its chirp, delays and detunings.

    A delay or detuning that is a single number is photon A's.
    """
    delays, detunings = (
        value if isinstance(value, tuple) else (value, 0.0)
        for value in (source.delay_ps, source.detuning_thz)
    )
    widths = source.pump_fwhm_thz, source.phase_matching_fwhm_thz
    is_given_once = not any(widths) if source.jsa else all(widths)
    if not is_given_once:
        raise InputError(
            "A source takes either jsa, or both pump_fwhm_thz and phase_matching_fwhm_thz."
        )
    if source.jsa:
        amplitude, a, b = read_jsa(source.jsa, source.jsa_unit or None)
    else:
        # A delay or a chirp winds the phase, which needs finer steps.
        duration = max(map(abs, delays)) + 20 * abs(source.chirp_ps2) * source.pump_fwhm_thz
        step = 1 / (1 / step + 2 * duration)
        amplitude, a, b = _gaussian(*widths, source.phase_matching_angle_deg, step)
    phase = source.chirp_ps2 / 2 * (math.tau * np.add.outer(a, b)) ** 2
    phase += math.tau * np.add.outer(delays[0] * a, delays[1] * b)
    return Jsa(amplitude * np.exp(1j * phase), a + detunings[0], b + detunings[1])


@lru_cache(2)
def _gaussian(pump_thz: float, matching_thz: float, angle_deg: float, step: float) -> Jsa:
    """Return the joint amplitude of a Gaussian pump and a Gaussian phase matching.

    The pump depends on the sum of the detunings. At 45 degrees, the phase matching depends on their
    difference. The axes are spaced by no more than `step`.
    """
    angle = math.radians(angle_deg)
    across = math.sqrt(2) * np.array([math.sin(angle), -math.cos(angle)])
    forms = np.array([np.ones(2) / pump_thz, across / matching_thz]) * FWHM_PER_SIGMA
    reach = _SOURCE_SIGMAS * np.sqrt(np.linalg.inv(forms.T @ forms).diagonal())
    points = 2 * reach / np.minimum(step, 0.7 / np.linalg.norm(forms, axis=0))
    if points.max() > MAX_POINTS:
        raise InputError(
            "The source's widths, chirp or delay are too far from the modes' width to simulate."
        )
    a, b = (np.linspace(-end, end, int(n) + 2) for end, n in zip(reach, points, strict=True))
    amplitude = np.exp(-sum(np.add.outer(on_a * a, on_b * b) ** 2 for on_a, on_b in forms) / 2)
    return Jsa(amplitude / np.linalg.norm(amplitude), a, b)
