"""The source and the gates: the Born rule, on only the modes that a setting touches."""

import math
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.npy import read_state
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.physics.states import State
from qpg_plugin.simulation.apparatus import Apparatus, Source


class _Effect(NamedTuple):
    modes: Array
    matrix: Array
    diagonal: Array
    alone: float


def source_state(source: Source, dimension: int) -> State:
    """The state within the d modes, before any noise."""
    if source.state != "maximal":
        shaping = ("schmidt_decay", "phases_rad", "phase_step_rad", "anticorrelated")
        if used := [key for key in shaping if getattr(source, key) != getattr(Source(), key)]:
            raise InputError(f'source.{used[0]} applies only to state = "maximal".')
        return read_state(source.state, dimension)
    modes = np.arange(dimension)
    phases = source.phase_step_rad * modes
    phases[: len(source.phases_rad)] += source.phases_rad[:dimension]
    amplitudes = np.diag(source.schmidt_decay**modes * np.exp(1j * phases))
    return State.from_array(amplitudes[:, ::-1] if source.anticorrelated else amplitudes, dimension)


class Optics:
    """Probabilities, per emitted pair, that photons are converted."""

    def __init__(self, apparatus: Apparatus, state: State) -> None:
        source, d = apparatus.source, state.dimension
        self.state, self._gates = state, apparatus.gates
        inside = 1 - source.outside_fraction
        self._coherent = inside * (1 - source.white_noise) * (1 - source.dephasing)
        kets = state.kets
        dephased = (1 - source.white_noise) * source.dephasing * (abs(kets) ** 2).sum(axis=0)
        self._incoherent = inside * (dephased + source.white_noise / d**2)
        self._reduced = [
            self._coherent * np.einsum(path, kets, kets.conj(), optimize=True)
            + np.diag(self._incoherent.sum(axis=1 - arm))
            for arm, path in enumerate(("rij,rkj->ik", "rij,ril->jl"))
        ]
        self._conversion = self._gates.conversion * self._gates.conversion_decay ** np.arange(d)
        self._effect = lru_cache(2**16)(self._build_effect)
        self.probabilities = lru_cache(2**16)(self._probabilities)

    def both_converted(self, setting: Setting) -> float:
        """The paper's quantity A, times the conversion of both gates."""
        return self.probabilities(setting.a, setting.b)[0]

    def most_converted(self, arm: int) -> float:
        """An upper limit on the chance that this arm's photon is converted."""
        return float(np.linalg.eigvalsh(self._reduced[arm])[-1] * self._gates.conversion)

    def _probabilities(self, a: Gate | None, b: Gate | None) -> tuple[float, float, float]:
        """That both photons are converted, that A's is, and that B's is."""
        on_a, on_b = a and self._effect(a, 0), b and self._effect(b, 1)
        if not (on_a and on_b):
            return 0.0, on_a.alone if on_a else 0.0, on_b.alone if on_b else 0.0
        cells = on_a.modes[:, None], on_b.modes
        block = self.state.kets[:, *cells]
        both = self._coherent * np.vdot(block, on_a.matrix @ block @ on_b.matrix.T).real
        both += on_a.diagonal @ self._incoherent[cells] @ on_b.diagonal
        return max(float(both), 0.0), on_a.alone, on_b.alone

    def _as_made(self, ket: Array, arm: int) -> tuple[Array, float]:
        """The ket that the gate really selects for this request, and its relative efficiency."""
        error, spread = self._gates.mode_error, self._gates.efficiency_spread
        if not (error or spread):
            return ket, 1.0
        ket = ket / np.exp(1j * np.angle(ket[np.argmax(abs(ket) > 1e-3)]))
        generator = np.random.default_rng([arm, zlib.crc32((ket.round(6) + 0).tobytes())])
        away = generator.normal(size=2 * len(ket)).view(complex)
        away -= ket * np.vdot(ket, away)
        tilted = math.sqrt(1 - error) * ket + math.sqrt(error) * away / np.linalg.norm(away)
        return tilted, math.sqrt(1 + spread * generator.uniform(-1, 1))

    def _build_effect(self, gate: Gate, arm: int) -> _Effect:
        """The selected mode, with crosstalk to its neighbors and each mode's own conversion."""
        d, leak = self.state.dimension, self._gates.crosstalk
        ket, gain = self._as_made(gate.ket(d), arm)
        weights = np.pad(abs(ket) ** 2, 1, mode="edge")
        neighbors = leak * (weights[:-2] + weights[2:]) / 2
        modes = np.flatnonzero(weights[1:-1] + neighbors)
        ket, gains = (
            ket[modes] * math.sqrt(1 - leak),
            np.sqrt(np.minimum(gain * self._conversion[modes], 1)),
        )
        matrix = (np.outer(ket, ket.conj()) + np.diag(neighbors[modes])) * np.outer(gains, gains)
        alone = np.vdot(matrix, self._reduced[arm][modes[:, None], modes]).real
        return _Effect(modes, matrix, matrix.diagonal().real, float(alone))
