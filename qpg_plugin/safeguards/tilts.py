"""Search for the errors of the gates' modes that would mislead a witness most.

A gate that is asked for the ket a selects one whose infidelity to a is at most the mode tolerance.
That moves a probability by up to the square root of the tolerance, and a proof that covers every
such tilt costs over ten times the photons. So this module searches the states of a Schmidt rank and
the tilts of every distinct ket together, and pads the weights until the worst that it finds is
harmless. Padding only adds to proven weights, so a poor search leaves the proof itself intact.
"""

import hashlib
import math
from collections import OrderedDict
from collections.abc import Callable
from functools import cached_property
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from qpg_plugin.certify.evalue import RowWitness
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.pacing import checkpoint
from qpg_plugin.physics.projectors import Projectors

_SAFETY = 1.1  # on the padding that the search calls for, since it may end short of the worst case
_TRACE_SHARE = 4.0  # times the tilt; for states that leave every weighted row dark
_NEGLIGIBLE = 1e-4  # of the weights: a padding this small is taken from a proof, with no search
_MOST_STEPS, _FEWEST_STEPS = 150, 20
_MOST_STARTS = 10
_WORK = 6e7  # amplitudes times modes that one search may spend, which is about a second
_REMEMBERED = 512
_PROJECTIONS = 3
_CHANCE_SIGMAS = 3.5

_found: OrderedDict[bytes, float] = OrderedDict()
_lock = Lock()


class _Limit(NamedTuple):
    """The states to search: those of a Schmidt `rank`, or else up to an `overlap` with one ket."""

    rank: int
    overlap: float | None

    def nearest(self, favorite: Array, states: Array) -> Array:
        if self.overlap is None:
            return _truncated(states, self.rank)
        states = states / np.linalg.norm(states, axis=(1, 2), keepdims=True)
        along = (favorite.conj() * states).sum(axis=(1, 2), keepdims=True)
        rest, size = states - along * favorite, np.minimum(abs(along), math.sqrt(self.overlap))
        rest /= np.linalg.norm(rest, axis=(1, 2), keepdims=True) + 1e-300
        return np.asarray(
            size * np.exp(1j * np.angle(along)) * favorite + np.sqrt(1 - size**2) * rest
        )


def padding(
    row_witness: RowWitness, *, infidelity: float, search: Callable[..., float] | None = None
) -> Array:
    """Non-negative weights to add, so that tilted kets cannot take the weighted sum below 0."""
    projectors, weights, unit, rank, overlap = row_witness
    size, tilt = -weights[:, 0].min(initial=0), math.sqrt(infidelity)
    if not (tilt and size > 0):
        return np.zeros_like(weights)
    # Each photon's projector moves by at most `tilt` in norm.
    slip = 2 * tilt * abs(weights[:, 0]).sum()
    if slip <= _NEGLIGIBLE * size:
        return np.asarray(abs(unit) * slip / (1 - 2 * tilt * abs(unit[:, 0]).sum()))

    # Single precision makes the sweeps that repeat one design, at any length, share one search.
    own, trace = _single(weights[:, 0] / size), _single(weights[:, 1].sum() / size)
    negative = np.bincount(projectors.a, np.maximum(-own, 0), len(projectors.kets_a))
    leaking = _single(negative @ abs(projectors.kets_a) ** 2).max()
    direction = _TRACE_SHARE * tilt * leaking * abs(unit)
    direction[:, 0] += abs(own)
    used = np.flatnonzero(direction[:, 0])
    rows, traces = np.stack([own, direction[:, 0]]), np.r_[trace, _single(direction[:, 1].sum())]
    share = (search or _remembered)(
        projectors.take(used), rows[:, used], traces, _Limit(math.ceil(rank), overlap), tilt
    )
    return np.asarray(direction * size * _SAFETY * share)


class HeldPadding:
    """Searches only for the first weights that it pads. It guides, and never decides."""

    def __init__(self, infidelity: float) -> None:
        self._infidelity, self._share = infidelity, -1.0

    def __call__(self, row_witness: RowWitness) -> Array:
        return padding(row_witness, infidelity=self._infidelity, search=self._search)

    def _search(self, *problem: Any) -> float:
        if self._share < 0:
            self._share = _remembered(*problem)
        return self._share


def _single(values: Array) -> Array:
    return np.asarray(values, np.float32).astype(float)


def _remembered(p: Projectors, weights: Array, traces: Array, limit: _Limit, tilt: float) -> float:
    kets = ((kets.round(9) + 0) for kets in (p.kets_a, p.kets_b))
    parts = (
        *kets,
        p.a,
        p.b,
        p.joint_modes,
        weights,
        np.r_[traces, limit.rank, limit.overlap or -1, tilt],
    )
    key = hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()
    with _lock:
        if key in _found:
            return _found[key]
    share = _Search(p, weights, traces).loss(limit, tilt)
    with _lock:
        _found[key] = share
        if len(_found) > _REMEMBERED:
            _found.popitem(last=False)
    return share


class _Search:
    """Projected gradient steps with momentum, from several starts at once.

    It minimizes `(weights[0] . p + traces[0]) / (weights[1] . p + traces[1])`, where p are the
    probabilities of the tilted projectors. Arrays have the start as their first axis.
    """

    def __init__(self, p: Projectors, weights: Array, traces: Array) -> None:
        order = np.lexsort((p.b, p.a))
        self._a, self._b = p.a[order], p.b[order]
        self._weights, self._traces = weights[:, order], traces
        self._bras = p.kets_a.conj(), p.kets_b.conj()
        self._is_mode = np.outer(*(np.arange(p.dimension) < modes for modes in p.modes))
        n_a, n_b, d = len(p.kets_a), len(p.kets_b), p.dimension
        cost = (len(p) + (n_a + n_b) * (2 + d / 16)) * d
        self._starts = starts = int(np.clip(_WORK / _MOST_STEPS / cost / 2, 1, _MOST_STARTS))
        self._steps = int(np.clip(_WORK / starts / cost, _FEWEST_STEPS, _MOST_STEPS))
        shift = np.arange(starts)[:, None]
        rows, columns = (self._a + shift * n_a).ravel(), (self._b + shift * n_b).ravel()
        pointers = np.searchsorted(rows, np.arange(starts * n_a + 1))
        shape = starts * n_a, starts * n_b
        self._table = sparse.csr_array((np.ones(len(rows), complex), columns, pointers), shape)
        self._transposed = self._table.T  # a view of the same numbers
        self._is_grid, self._is_dense = (n_a * n_b <= emptiest * len(p) for emptiest in (32, 4))

    def loss(self, limit: _Limit, tilt: float) -> float:
        """By how much tilts lower the least ratio that is found."""
        steepest, favorite, state = self._first_states(limit)

        def allowed(states: Array) -> Array:
            """No light is in the modes that merely pad the smaller photon."""
            return limit.nearest(favorite, states * self._is_mode)

        state = allowed(state)
        tilts = [np.zeros((self._starts, *bras.shape), complex) for bras in self._bras]
        previous, speed = state, np.zeros(self._starts)
        last, lowest = np.full(self._starts, np.inf), [np.inf, np.inf]
        for step in range(self._steps):
            checkpoint()
            tilting = step >= self._steps // 4
            a, b = map(_tilted, self._bras, tilts)
            halves = a @ state
            amplitudes = self._amplitudes(halves, b)
            value, norm = (abs(amplitudes) ** 2 @ self._weights.T + self._traces).T
            ratio = value / norm
            lowest[tilting] = min(lowest[tilting], ratio.min())
            shift = np.minimum(ratio, 0)
            weights = self._weights[0] - shift[:, None] * self._weights[1]
            on_a, on_b = self._spread(weights * amplitudes, b.conj(), halves.conj())
            slope = _adjoint(a) @ on_a
            slope += (self._traces[0] - shift * self._traces[1])[:, None, None] * state
            slope -= (value - shift * norm)[:, None, None] * state
            if tilting:
                lengths = ((abs(x) ** 2).sum(axis=2)[..., None] for x in (b @ state.mT, halves))
                stiffness = self._spread(abs(weights), *lengths)
                parts = zip(
                    self._bras, tilts, (on_a @ _adjoint(state), on_b), stiffness, strict=True
                )
                tilts = [_stepped(*part, tilt) for part in parts]
                if limit.overlap is not None:
                    tilts = [self._mostly_not_linear(arm, tilts[arm], tilt) for arm in (0, 1)]
            speed, last = np.where(ratio > last, 0, speed + 1), ratio
            moved = allowed(state - slope / steepest / (1 - shift[:, None, None]))
            momentum = (speed / (speed + 3))[:, None, None]
            state, previous = allowed(moved + momentum * (moved - previous)), moved
        return float(max(lowest[0], 0) - min(lowest))

    def _mostly_not_linear(self, arm: int, tilts: Array, reach: float) -> Array:
        """Tilts that one linear map explains are part of the state as the gates see it.

        They cannot raise a rank, but they can raise a fidelity. So they are allowed as far as
        random tilts would reach by chance in any one direction.
        """
        bras, rest = self._bras[arm], tilts
        for _ in range(_PROJECTIONS):
            fitted = bras @ (self._inverses[arm] @ rest)
            rest = rest - fitted + (fitted * bras.conj()).sum(axis=2, keepdims=True) * bras
        freedom = 2 * sum(own.size - len(own) for own in self._bras)
        size = np.linalg.norm(tilts - rest, axis=(1, 2), keepdims=True) / math.sqrt(len(bras))
        kept = np.minimum(_CHANCE_SIGMAS * reach / math.sqrt(freedom) / (size + 1e-300), 1)
        return np.asarray(rest + kept * (tilts - rest))

    @cached_property
    def _inverses(self) -> list[Array]:
        return [np.linalg.pinv(bras) for bras in self._bras]

    def _amplitudes(self, halves: Array, b: Array) -> Array:
        if self._is_grid:
            return np.asarray((halves @ b.mT)[:, self._a, self._b])
        return np.asarray(np.einsum("sri,sri->sr", halves[:, self._a], b[:, self._b]))

    def _spread(self, factors: Array, by_b: Array, by_a: Array) -> tuple[Array, Array]:
        """For each ket, the sum over its rows of the row's factor times its partner's vector."""
        if self._is_dense and by_a.shape[2] > 1:
            dense = np.zeros((self._starts, by_a.shape[1], by_b.shape[1]), factors.dtype)
            dense[:, self._a, self._b] = factors
            return dense @ by_b, dense.mT @ by_a
        self._table.data[:] = factors.ravel()
        on_a, on_b = (
            (table @ vectors.reshape(-1, vectors.shape[2])).reshape(self._starts, -1, by_a.shape[2])
            for table, vectors in ((self._table, by_b), (self._transposed, by_a))
        )
        return on_a, on_b

    def _first_states(self, limit: _Limit) -> tuple[float, Array, Array]:
        """The inverse of a safe step, the state that the witness favors, and the starts.

        Most are that state with modes left out: the least weighted ones,
        the most weighted ones, or random ones. Every third is random altogether.
        """
        bras, d = self._bras[0], self._bras[0].shape[1]
        rank, tolerance = (limit.rank, 1e-2) if limit.overlap is None else (d - 1, 1e-7)
        generator = np.random.default_rng(rank)
        noise = generator.normal(size=(self._starts, d, 2 * d)).view(complex)
        operator, start = self._operator(), noise[0].ravel()
        try:
            ends = [eigsh(operator, 1, which=end, v0=start, tol=tolerance) for end in ("SA", "LA")]
            steepest, favorite = 1.2 * (ends[1][0][0] - ends[0][0][0]), ends[0][1].reshape(d, d)
        except ArpackError:
            steepest, favorite = 2 * abs(self._weights[0]).sum(), noise[0]
        load = bras.conj().T * np.bincount(self._a, abs(self._weights[0])) @ bras
        filters = noise * np.eye(d) + noise * (np.arange(self._starts) % 3 == 1)[:, None, None]
        for start, sign in zip(filters, (1, -1), strict=False):
            start[:] = np.eye(d) + 1e-3 * start + 0.5 * sign * load / np.linalg.norm(load, 2)
        frames = np.linalg.svd(filters @ favorite)[0][..., :rank]
        states = frames @ _adjoint(frames) @ favorite + 1e-3 / d * noise
        states[2::3] = noise[2::3]
        return float(steepest) + 1e-9, favorite / np.linalg.norm(favorite), _truncated(states, rank)

    def _operator(self) -> LinearOperator:
        """The untilted witness."""
        (a, b), d = self._bras, self._bras[0].shape[1]
        pattern = np.ones(len(self._a)), self._b, self._table.indptr[: len(a) + 1]
        table = sparse.csr_array(pattern, (len(a), len(b)))

        def applied(flat: Array) -> Array:
            state = flat.reshape(1, d, d)
            table.data = self._weights[0] * self._amplitudes(a @ state, b[None])[0]
            return np.asarray(_adjoint(a) @ (table @ b.conj()) + self._traces[0] * state).ravel()

        return LinearOperator((d * d, d * d), applied, dtype=complex)


def _stepped(bras: Array, tilts: Array, slope: Array, stiffness: Array, reach: float) -> Array:
    """Tilts one step downhill, at right angles to their kets and no longer than `reach`."""
    along = (slope * bras.conj()).sum(axis=2, keepdims=True)
    tilts = tilts - (slope - along * bras - along.real * tilts) / (stiffness.real + 1e-30)
    tilts -= (tilts * bras.conj()).sum(axis=2, keepdims=True) * bras
    lengths = np.linalg.norm(tilts, axis=2, keepdims=True)
    return np.asarray(tilts * (reach / np.maximum(lengths, reach)))


def _adjoint(matrices: Array) -> Array:
    return np.asarray(matrices.conj().mT)


def _tilted(bras: Array, tilts: Array) -> Array:
    return np.asarray(np.sqrt(1 - (abs(tilts) ** 2).sum(axis=2, keepdims=True)) * bras + tilts)


def _truncated(states: Array, rank: int) -> Array:
    """The nearest unit kets of this Schmidt rank."""
    frame = np.linalg.eigh(states @ _adjoint(states))[1][..., -rank:]
    states = frame @ (_adjoint(frame) @ states)
    return np.asarray(states / np.linalg.norm(states, axis=(1, 2), keepdims=True))
