"""The source and the gates: the Born rule, on only the modes that a setting touches."""

import math
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qpg_plugin.errors import InputError
from qpg_plugin.files.npy import read_state
from qpg_plugin.files.response import read_response
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.kets import Ket
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.physics.states import State
from qpg_plugin.records.limits import MAX_BASES_DIMENSION, check_dimension
from qpg_plugin.simulation.apparatus import Apparatus
from qpg_plugin.simulation.spectral import Spectral, fewest_kraus, spectral

_FEW_MODES = 6  # two, with their neighbors
_CACHE_BYTES = 2**26


class _Effect(NamedTuple):
    """What one output clicks for, on the few `modes` of the photon's space that it touches."""

    modes: Array
    matrix: Array
    diagonal: Array
    alone: float


def source_state(apparatus: Apparatus, dimension: int) -> State:
    """The state within the d modes, before any noise."""
    source = apparatus.source
    shaping = ("schmidt_decay", "phases_rad", "phase_step_rad", "anticorrelated")
    changed = source.model_dump(exclude_defaults=True)
    if source.is_spectral:
        if used := [key for key in ("state", *shaping) if key in changed]:
            raise InputError(f"source.{used[0]} cannot go with a joint spectral amplitude.")
        found = spectral(apparatus, check_dimension(dimension, MAX_BASES_DIMENSION, "spectra"))
        assert found is not None and found.ket is not None
        return State.from_array(found.ket[:dimension, :dimension].ravel())
    if used := [key for key in ("chirp_ps2", "delay_ps", "detuning_thz") if key in changed]:
        raise InputError(f"source.{used[0]} needs a source that is given by jsa or by its widths.")
    if source.state != "maximal":
        if used := [key for key in shaping if key in changed]:
            raise InputError(f'source.{used[0]} applies only to state = "maximal".')
        return read_state(source.state, dimension)
    modes = np.arange(dimension)
    phases = source.phase_step_rad * modes
    phases[: len(source.phases_rad)] += source.phases_rad[:dimension]
    amplitudes = np.diag(source.schmidt_decay**modes * np.exp(1j * phases))
    return State.from_array(amplitudes[:, ::-1] if source.anticorrelated else amplitudes, dimension)


class Optics:
    """Probabilities, per emitted pair, that photons are converted, to first order in the pump."""

    def __init__(self, apparatus: Apparatus, state: State) -> None:
        source, d = apparatus.source, state.dimension
        self.state, self._gates = state, apparatus.gates
        found = spectral(apparatus, d)
        self._kets = state.kets if found is None or found.ket is None else found.ket[None]
        self._maps = _linear_maps(apparatus, found, d)
        kets, inside, size = self._kets, 1 - source.outside_fraction, self._kets.shape[1]
        self._coherent = inside * (1 - source.white_noise) * (1 - source.dephasing)
        dephased = (1 - source.white_noise) * source.dephasing * (abs(kets) ** 2).sum(axis=0)
        white = source.white_noise * np.linalg.norm(kets[:, :d, :d]) ** 2 / d**2
        self._incoherent = inside * (dephased + np.pad(np.full((d, d), white), (0, size - d)))
        alone = (found and found.reduced) or [
            np.einsum(path, kets, kets.conj(), optimize=True)
            for path in ("rij,rkj->ik", "rij,ril->jl")
        ]
        self._reduced = [
            self._coherent * alone[arm] + np.diag(self._incoherent.sum(axis=1 - arm))
            for arm in (0, 1)
        ]
        self._conversion = self._gates.conversion * self._gates.conversion_decay ** np.arange(d)
        matrices = _CACHE_BYTES // (16 * size**2)
        self._effect = lru_cache(2**16 if d > MAX_BASES_DIMENSION else matrices)(self._build_effect)
        self._flat = lru_cache(matrices)(self._build_flat)
        self.probabilities = lru_cache(2**16)(self._probabilities)

    def both_converted(self, setting: Setting) -> float:
        """The paper's quantity A, times the conversion of both gates."""
        return self.probabilities(setting.a, setting.b)[0]

    def most_converted(self, arm: int) -> float:
        """An upper limit on the chance that this arm's photon is converted."""
        return float(np.linalg.eigvalsh(self._reduced[arm])[-1] * self._gates.conversion)

    def table(self, a: Sequence[Gate | Ket], b: Sequence[Gate | Ket]) -> tuple[Array, Array, Array]:
        """That both photons leave by each pair of outputs, and that each does by its own."""
        sides = []
        for arm, kets in enumerate((a, b)):
            outputs = np.arange(len(kets))
            gains = np.take(self._gates.output_efficiencies, outputs, mode="wrap")
            gains = gains / (len(kets) if self._gates.shared_pump else 1)
            rows = [
                self._flat(ket, arm, self._gates.phase_matching_of(n)) for n, ket in enumerate(kets)
            ]
            sides.append((np.array([row for row, _ in rows]), gains, gains * [x for _, x in rows]))
        (left, gains_a, on_a), (right, gains_b, on_b) = sides
        return np.maximum(left @ right.T, 0) * np.outer(gains_a, gains_b), on_a, on_b

    def seen_kets(self) -> Array:
        """Return the d x d amplitudes of the coherent kets behind the gates' first outputs."""
        d, kraus = self.state.dimension, self._maps.get(self._gates.phase_matching_of(0))
        gains = self._conversion * self._gates.output_efficiencies[0] * (1 - self._gates.crosstalk)
        kraus = np.sqrt(gains)[:, None] * (np.eye(d)[None] if kraus is None else kraus)
        kets = kraus[:, None, None] @ self._kets[:, None] @ kraus.mT
        return np.asarray(math.sqrt(self._coherent) * kets.reshape(-1, d, d))

    def gate_fidelities(self) -> Array:
        """Return, for A's gate set to each mode, that mode's share of the d that it converts."""
        d, width = self.state.dimension, self._gates.phase_matching_of(0)
        table = np.zeros((d, self._kets.shape[1]))
        for row, mode in zip(table, np.eye(d), strict=True):
            effect = self._effect(Ket(mode), 0, width)
            row[effect.modes] = effect.diagonal
        return np.asarray(table.diagonal() / np.maximum(table[:, :d].sum(axis=1), 1e-300))

    def _probabilities(self, a: Gate | Ket | None, b: Gate | Ket | None) -> tuple[float, ...]:
        """For the first outputs: that both photons are converted, that A's is, and that B's is."""
        width, gain = self._gates.phase_matching_of(0), self._gates.output_efficiencies[0]
        on_a, on_b = a and self._effect(a, 0, width), b and self._effect(b, 1, width)
        if not (on_a and on_b):
            return 0.0, gain * on_a.alone if on_a else 0.0, gain * on_b.alone if on_b else 0.0
        if max(len(on_a.modes), len(on_b.modes)) > _FEW_MODES:
            both = self._flat(a, 0, width)[0] @ self._flat(b, 1, width)[0]
        else:
            cells = on_a.modes[:, None], on_b.modes
            block = self._kets[:, *cells]
            both = self._coherent * np.vdot(block, on_a.matrix @ block @ on_b.matrix.T).real
            both += on_a.diagonal @ self._incoherent[cells] @ on_b.diagonal
        return gain**2 * max(float(both), 0.0), gain * on_a.alone, gain * on_b.alone

    def _build_flat(self, asked: Gate | Ket, arm: int, width: float) -> tuple[Array, float]:
        """Real vectors whose dot products between the arms are the probabilities."""
        gates, size = self._gates, self._kets.shape[1]
        if not (self._maps or gates.crosstalk):  # the effect is one ket, which saves time
            ket, gain = self._as_made(asked.ket(size), arm)
            ket = ket * np.sqrt(np.minimum(gain * self._conversion, 1))
            halves = ket[None] if arm else math.sqrt(self._coherent) * ket.conj() @ self._kets
            matrix = halves.T @ halves.conj()
            matrix.flat[:: size + 1] += 0 if arm else abs(ket) ** 2 @ self._incoherent
            return (matrix.real + matrix.imag).ravel(), np.vdot(ket, self._reduced[arm] @ ket).real
        effect = self._effect(asked, arm, width)
        if arm:
            matrix = np.zeros((size, size), complex)
            matrix[effect.modes[:, None], effect.modes] = effect.matrix
        else:  # B's state, given this click
            kets = self._kets[:, effect.modes]
            matrix = self._coherent * (kets.mT @ effect.matrix.T @ kets.conj()).sum(axis=0)
            matrix += np.diag(effect.diagonal @ self._incoherent[effect.modes])
        return (matrix.real + matrix.imag).ravel(), effect.alone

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

    def _build_effect(self, asked: Gate | Ket, arm: int, width: float) -> _Effect:
        """The selected mode, with crosstalk, each mode's own conversion, and the gate's map."""
        d, leak = self.state.dimension, self._gates.crosstalk
        ket, gain = self._as_made(asked.ket(d), arm)
        weights = np.pad(abs(ket) ** 2, 1, mode="edge")
        neighbors = leak * (weights[:-2] + weights[2:]) / 2
        modes = np.flatnonzero(weights[1:-1] + neighbors)
        ket, gains = (
            ket[modes] * math.sqrt(1 - leak),
            np.sqrt(np.minimum(gain * self._conversion[modes], 1)),
        )
        matrix = (np.outer(ket, ket.conj()) + np.diag(neighbors[modes])) * np.outer(gains, gains)
        if width in self._maps:
            kraus = self._maps[width][:, modes]
            flat = kraus.reshape(-1, kraus.shape[2])
            matrix = flat.conj().T @ (matrix @ kraus).reshape(flat.shape)
            modes = np.arange(len(matrix))
        alone = np.vdot(matrix, self._reduced[arm][modes[:, None], modes]).real
        return _Effect(modes, matrix, matrix.diagonal().real, float(alone))


def _linear_maps(apparatus: Apparatus, found: Spectral | None, d: int) -> dict[float, Array]:
    """For each width of the phase matching, the Kraus operators of a gate that is not ideal."""
    if not apparatus.gates.response:
        return found.blur if found else {}
    measured = read_response(apparatus.gates.response, d)
    blur = found.blur if found else {0.0: np.eye(d)[None]}
    return {
        width: fewest_kraus((measured[:, None] @ kraus).reshape(-1, *kraus.shape[1:]))
        for width, kraus in blur.items()
    }
