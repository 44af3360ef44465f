"""A source as one ket in its Schmidt modes plus noise, and the fit of that to counts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from qpg_plugin.physics.amplitudes import AmplitudeMap
from qpg_plugin.physics.arrays import Array, one_thread
from qpg_plugin.physics.pacing import checkpoint, stage
from qpg_plugin.physics.poisson import log_likelihood
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.counts import Counts

LEAST_NOISE = 1e-3  # no source is trusted to be cleaner than this
_FIRST_NOISES = (0.3, 0.1)  # held fixed in turn, since noise smooths the likelihood's false peaks
_STEPS = 120
_POWER_STEPS = 30


@dataclass(frozen=True, eq=False)
class SchmidtModel:
    """The ket `sum_i amplitudes[i] |modes_a[:, i], modes_b[:, i]>`, strongest first.

    `noise[i, j]` is the further, incoherent population of A's Schmidt mode i with B's mode j.
    """

    modes_a: Array
    modes_b: Array
    amplitudes: Array
    noise: Array

    @classmethod
    def of(cls, ket: Array, white_noise: float) -> "SchmidtModel":
        """From the d x d amplitudes of a unit ket."""
        left, sizes, right = np.linalg.svd(ket)
        noise = np.full(ket.shape, white_noise / ket.size)
        return cls(left, right.T, sizes * np.sqrt(1 - white_noise), noise)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "SchmidtModel":
        """The inverse of `to_dict`."""
        modes = (np.array(stored[name]).view(complex) for name in ("modes_a", "modes_b"))
        return cls(
            next(modes), next(modes), np.array(stored["amplitudes"]), np.array(stored["noise"])
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain lists, with real and imaginary parts in turn."""
        arrays = vars(self) | {n: getattr(self, n) + 0j for n in ("modes_a", "modes_b")}
        return {name: np.ascontiguousarray(x).view(float).tolist() for name, x in arrays.items()}

    @property
    def dimension(self) -> int:
        """Modes per photon."""
        return len(self.amplitudes)

    @property
    def ket(self) -> Array:
        """The coherent part, as d x d amplitudes."""
        return np.asarray(self.modes_a * self.amplitudes @ self.modes_b.T)

    @property
    def spectrum(self) -> Array:
        """The squared Schmidt coefficients of that ket."""
        return np.asarray(self.amplitudes**2 / (self.amplitudes**2).sum())

    def with_white_noise(self, share: float) -> "SchmidtModel":
        """With so much more of it."""
        noise = (1 - share) * self.noise + share / self.noise.size
        return replace(self, amplitudes=self.amplitudes * np.sqrt(1 - share), noise=noise)

    def in_own_modes(self, p: Projectors) -> AmplitudeMap:
        """The projectors, with their kets written in the Schmidt modes."""
        kets_a, kets_b = p.kets_a @ self.modes_a.conj(), p.kets_b @ self.modes_b.conj()
        return AmplitudeMap(replace(p, kets_a=kets_a, kets_b=kets_b))

    def probabilities(self, rows: AmplitudeMap) -> tuple[Array, Array]:
        """The coherent and the incoherent part, for rows that are `in_own_modes`."""
        coherent = abs(rows.amplitudes(np.diag(self.amplitudes)[None])[0]) ** 2
        return coherent, rows.incoherent(self.noise)


@one_thread()
@stage("Fitting the Schmidt modes")
def fit_source(counts: Counts, start: SchmidtModel | None = None, tries: int = 1) -> SchmidtModel:
    """The likeliest ket with white noise, from `start` and from so many `tries` afresh."""
    fit, d = _Fit(counts), counts.dimension
    generator = np.random.default_rng(len(counts.which))
    found = [fit.climb(start.ket, float(start.noise.sum()))] if start else []
    for attempt in range(tries):
        ket = generator.normal(size=(d, 2 * d)).view(complex)
        ket = ket if attempt else fit.brightest(ket)
        for noise in _FIRST_NOISES:
            ket = fit.climb(ket, noise, held=True)[1]
        found.append(fit.climb(ket, _FIRST_NOISES[-1]))
    return SchmidtModel.of(*min(found, key=lambda one: one[0])[1:])


class _Fit:
    """Row r expects `exposure[r] (|<a b|ket>|^2 + floor)` counts, for a ket of any norm."""

    def __init__(self, counts: Counts) -> None:
        self._rows, self._d = AmplitudeMap(counts.projectors), counts.dimension
        self._clicks, seconds = counts.total(counts.clicks[:, 0]), counts.total(counts.seconds)
        self._total = max(self._clicks.sum(), 1.0)
        self._exposure = seconds / seconds.sum() * self._total * self._d**2

    def brightest(self, ket: Array) -> Array:
        """The ket that overlaps most with the rows that are brighter than the mean."""
        excess = self._clicks - self._exposure / self._d**2
        excess /= np.sqrt(self._clicks + 1)
        shift = 0.0
        for _ in range(_POWER_STEPS):
            ket = ket / (np.linalg.norm(ket) or 1)
            moved = self._rows.combine(excess * self._rows.amplitudes(ket[None]))[0]
            shift = max(shift, float(np.linalg.norm(moved)))
            ket = moved + (shift + 1e-9) * ket
        return ket

    def climb(self, ket: Array, noise: float, *, held: bool = False) -> tuple[float, Array, float]:
        """Minus the log-likelihood, the unit ket and the share of white noise."""
        checkpoint()
        d, noise = self._d, min(max(noise, LEAST_NOISE), 0.9)
        ket = np.ascontiguousarray(ket / np.linalg.norm(ket) * np.sqrt(1 - noise), complex)
        light = self._exposure @ (abs(self._rows.amplitudes(ket[None])[0]) ** 2 + noise / d**2)
        exposure = self._exposure * self._total / light

        def objective(flat: Array) -> tuple[float, Array]:
            amplitudes = self._rows.amplitudes(flat[:-1].view(complex).reshape(1, d, d))
            floor = (flat[-1] ** 2 + LEAST_NOISE) / d**2
            chances = amplitudes[0].real ** 2 + amplitudes[0].imag ** 2 + floor
            pulls = exposure - self._clicks / chances
            value = -float(log_likelihood(self._clicks, exposure * chances))
            slope = self._rows.combine(pulls * amplitudes).ravel().view(float)
            on_noise = 0.0 if held else pulls.sum() * flat[-1] / d**2
            return value / self._total, 2 / self._total * np.r_[slope, on_noise]

        first = np.r_[ket.ravel().view(float), np.sqrt(noise)]
        options = {
            "maxiter": _STEPS,
            "ftol": 0.01 / self._total / np.log(self._total + 9),
            "gtol": 0,
        }
        found = minimize(objective, first, jac=True, method="L-BFGS-B", options=options)
        ket, white = found.x[:-1].view(complex).reshape(d, d), found.x[-1] ** 2 + LEAST_NOISE
        norm = float(np.linalg.norm(ket)) + 1e-150
        return found.fun, ket / norm, min(white / (white + norm**2), 1 - 1e-9)
