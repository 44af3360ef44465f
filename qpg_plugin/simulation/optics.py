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
_CACHE_BYTES = 2**26  # for each cache of matrices
_CACHE_ENTRIES = 2**16  # for each cache of small things


class _Effect(NamedTuple):
    """The operator that one output clicks for, on the few `modes` that it touches.

    `alone` is the chance of that click, whatever the other photon does.
    """

    modes: Array
    matrix: Array
    diagonal: Array
    alone: float


def source_state(apparatus: Apparatus, dimension: int) -> State:
    """Return the source's state within the d modes, before any noise.

    Keys that do not apply to the way in which the source is given are refused.
    """
    source = apparatus.source
    shaping = ("schmidt_decay", "phases_rad", "phase_step_rad", "anticorrelated")
    changed = source.model_dump(exclude_defaults=True)
    if source.is_spectral:
        if used := [key for key in ("state", *shaping) if key in changed]:
            raise InputError(f"source.{used[0]} cannot go with a joint spectral amplitude.")
        spectra = spectral(apparatus, check_dimension(dimension, MAX_BASES_DIMENSION, "spectra"))
        assert spectra is not None and spectra.ket is not None
        return State.from_array(spectra.ket[:dimension, :dimension].ravel())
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
    """Gives the probabilities per emitted pair that photons are converted.

    They hold to first order in the pump. The state is a mixture of coherent kets, each a matrix of
    amplitudes `[mode of A, mode of B]`, and of an incoherent table of populations from dephasing
    and white noise. With spectra, the photons' space has more modes than the gates' d.
    """

    def __init__(self, apparatus: Apparatus, state: State) -> None:
        source, d = apparatus.source, state.dimension
        self.state, self._gates = state, apparatus.gates
        spectra = spectral(apparatus, d)
        self._kets = state.kets if spectra is None or spectra.ket is None else spectra.ket[None]
        self._maps = _linear_maps(apparatus, spectra, d)
        kets, inside, size = self._kets, 1 - source.outside_fraction, self._kets.shape[1]
        self._coherent = inside * (1 - source.white_noise) * (1 - source.dephasing)
        dephased = (1 - source.white_noise) * source.dephasing * (abs(kets) ** 2).sum(axis=0)
        white = source.white_noise * np.linalg.norm(kets[:, :d, :d]) ** 2 / d**2
        self._incoherent = inside * (dephased + np.pad(np.full((d, d), white), (0, size - d)))
        if spectra and spectra.reduced:
            partial_traces = list(spectra.reduced)
        else:  # the partial traces over B and over A
            partial_traces = [
                np.einsum(path, kets, kets.conj(), optimize=True)
                for path in ("rij,rkj->ik", "rij,ril->jl")
            ]
        self._reduced = [
            self._coherent * partial_traces[arm] + np.diag(self._incoherent.sum(axis=1 - arm))
            for arm in (0, 1)
        ]
        self._conversion = self._gates.conversion * self._gates.conversion_decay ** np.arange(d)
        matrices = _CACHE_BYTES // (16 * size**2)
        effects = _CACHE_ENTRIES if d > MAX_BASES_DIMENSION else matrices
        self._effect = lru_cache(effects)(self._build_effect)
        self._flat = lru_cache(matrices)(self._build_flat)
        self.probabilities = lru_cache(_CACHE_ENTRIES)(self._probabilities)

    def both_converted(self, setting: Setting) -> float:
        """Return the paper's quantity A, times the conversion of both gates."""
        return self.probabilities(setting.a, setting.b)[0]

    def most_converted(self, arm: int) -> float:
        """Return an upper limit on the chance that this arm's photon is converted."""
        return float(np.linalg.eigvalsh(self._reduced[arm])[-1] * self._gates.conversion)

    def table(self, a: Sequence[Gate | Ket], b: Sequence[Gate | Ket]) -> tuple[Array, Array, Array]:
        """Return the probabilities for gates with one ket on each output.

        They are the table of coincidences between A's outputs and B's, then the chance of a click
        at each of A's outputs, and at each of B's.
        """
        vectors_a, gains_a, on_a = self._outputs(a, arm=0)
        vectors_b, gains_b, on_b = self._outputs(b, arm=1)
        return np.maximum(vectors_a @ vectors_b.T, 0) * np.outer(gains_a, gains_b), on_a, on_b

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

    def _outputs(self, kets: Sequence[Gate | Ket], arm: int) -> tuple[Array, Array, Array]:
        """Return each output's vector from `_build_flat`, its efficiency and its click chance."""
        gates = self._gates
        gains = np.take(gates.output_efficiencies, np.arange(len(kets)), mode="wrap")
        if gates.shared_pump:
            gains = gains / len(kets)
        flats = [self._flat(ket, arm, gates.phase_matching_of(n)) for n, ket in enumerate(kets)]
        vectors, alone = zip(*flats, strict=True)
        return np.array(vectors), gains, gains * alone

    def _probabilities(self, a: Gate | Ket | None, b: Gate | Ket | None) -> tuple[float, ...]:
        """Return the chances that both photons, A's, and B's leave by the first outputs.

        None stands for a gate whose pump is blocked.
        """
        width, gain = self._gates.phase_matching_of(0), self._gates.output_efficiencies[0]
        on_a = self._effect(a, 0, width) if a else None
        on_b = self._effect(b, 1, width) if b else None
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
        """Return a real vector for this output, and the chance that it clicks.

        The dot product of a vector of A with one of B is the chance of their coincidence. A's is
        the unnormalized state in which its click leaves B's photon, and B's is its effect. Each
        Hermitian matrix is flattened as Re + Im, which keeps the trace of a product.
        """
        gates, size = self._gates, self._kets.shape[1]
        if not (self._maps or gates.crosstalk):  # the effect is one ket, which saves time
            ket, gain = self._as_made(asked.ket(size), arm)
            ket = ket * np.sqrt(np.minimum(gain * self._conversion, 1))
            if arm == 0:
                partners = math.sqrt(self._coherent) * ket.conj() @ self._kets
                matrix = partners.T @ partners.conj()
                matrix.flat[:: size + 1] += abs(ket) ** 2 @ self._incoherent
            else:
                matrix = ket[:, None] @ ket[None].conj()
            return (matrix.real + matrix.imag).ravel(), np.vdot(ket, self._reduced[arm] @ ket).real
        effect = self._effect(asked, arm, width)
        if arm == 1:
            matrix = np.zeros((size, size), complex)
            matrix[effect.modes[:, None], effect.modes] = effect.matrix
        else:  # B's state, given this click
            kets = self._kets[:, effect.modes]
            matrix = self._coherent * (kets.mT @ effect.matrix.T @ kets.conj()).sum(axis=0)
            matrix += np.diag(effect.diagonal @ self._incoherent[effect.modes])
        return (matrix.real + matrix.imag).ravel(), effect.alone

    def _as_made(self, ket: Array, arm: int) -> tuple[Array, float]:
        """Return the ket that the gate really selects for this request, and its relative gain.

        The errors are drawn with the ket as the seed, so that they are the same in every run.
        """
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
        """Return the operator that an output clicks for when it is asked for this ket.

        It is the projector on the ket, with crosstalk to neighboring modes and each mode's
        conversion, seen through the gate's linear map for this `width` of the phase matching.
        """
        d, leak = self.state.dimension, self._gates.crosstalk
        ket, gain = self._as_made(asked.ket(d), arm)
        weights = np.pad(abs(ket) ** 2, 1, mode="edge")
        neighbors = leak * (weights[:-2] + weights[2:]) / 2
        modes = np.flatnonzero(weights[1:-1] + neighbors)
        ket = ket[modes] * math.sqrt(1 - leak)
        gains = np.sqrt(np.minimum(gain * self._conversion[modes], 1))
        matrix = (np.outer(ket, ket.conj()) + np.diag(neighbors[modes])) * np.outer(gains, gains)
        if width in self._maps:
            kraus = self._maps[width][:, modes]
            flat = kraus.reshape(-1, kraus.shape[2])
            matrix = flat.conj().T @ (matrix @ kraus).reshape(flat.shape)
            modes = np.arange(len(matrix))
        alone = np.vdot(matrix, self._reduced[arm][modes[:, None], modes]).real
        return _Effect(modes, matrix, matrix.diagonal().real, float(alone))


def _linear_maps(apparatus: Apparatus, spectra: Spectral | None, d: int) -> dict[float, Array]:
    """Return the Kraus operators of a gate for each width of its phase matching.

    They hold the blur and any measured response. An ideal gate has none.
    """
    if not apparatus.gates.response:
        return spectra.blur if spectra else {}
    measured = read_response(apparatus.gates.response, d)
    blur = spectra.blur if spectra else {0.0: np.eye(d)[None]}
    return {
        width: fewest_kraus((measured[:, None] @ kraus).reshape(-1, *kraus.shape[1:]))
        for width, kraus in blur.items()
    }
