"""Fit a Gaussian joint spectral amplitude to counts in Hermite-Gauss modes.

With so few parameters, every Schmidt mode helps to locate a photon, and neither the gates' blur
nor the light beyond the last mode biases the result. Frequencies x are in units of the modes'
sigma, so that mode 0 is `exp(-x^2 / 2)`.

The amplitude on the modes m and n is the coefficient of `y^m z^n / sqrt(m! n!)` in
`exp(v.square.v / 2 + linear.v)`, with `v = (y, z)`. The parameters are `square` and `linear`, the
variance of each gate's blur, and the shares of white noise and of accidentals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import least_squares

from qpg_plugin.estimation.schmidt import SchmidtModel
from qpg_plugin.physics.amplitudes import AmplitudeMap
from qpg_plugin.physics.arrays import Array, one_thread
from qpg_plugin.physics.pacing import checkpoint, stage
from qpg_plugin.physics.poisson import deviances, log_likelihood
from qpg_plugin.records.counts import Counts

_SHAPE = 10  # the real parameters of `square` and `linear`; the two blurs and floors follow
_FIRST_BLUR = 0.01  # the variance of each gate's blur that the fit starts from
_MOST_BLUR = 1.0
_MOST_FIRST_NOISE = 0.5  # the share that both floors start from, at most
_MOST_FLOOR = 100.0  # relative to the light of the Gaussian itself
_FIRST_SQUEEZING = 0.9  # at most; an amplitude with 1 could not be normalized
_SHIFTS = 4  # the fewest nodes of the average over a gate's blur
_MODES_PER_SHIFT = 5  # so many modes add one more node
_STEP = 1e-6  # of a finite difference
_MOST_SQUEEZING = 1 - 10 * _STEP  # leaves room for those differences below 1
_MOST_STEPS = 60  # of the fit
_CLOSE_NATS = 0.005  # the fit ends when a step gains about this little log-likelihood
_LEAST_FLOOR = 1e-6  # white noise that keeps every expected count positive
_PRIOR = 1.0  # no parameter is of more than this order, so none can have a larger variance
_MISFIT_SIGMAS = 4.0  # by which a free fit has to beat the Gaussian before that counts as a miss


class GaussianFit(NamedTuple):
    """Each photon's mean time, mean frequency, and the logarithm of its Schmidt modes' width.

    `values[q, arm]` are those three in turn, and `covariances[q]` are between the two arms.
    `unexplained` is the share of the structure in the counts that a Gaussian clearly misses.
    """

    values: Array
    covariances: Array
    unexplained: float


@one_thread()
@stage("Fitting the joint spectrum")
def fit_gaussian(counts: Counts, free: SchmidtModel, labels: Array) -> GaussianFit | None:
    """Return the likeliest Gaussian, or None if it has no finite size.

    `free` is a fit of any shape, to start from and to compare with. Row m of `labels[arm]` is
    that gate's mode m in the Hermite-Gauss functions. The errors follow from the Fisher
    information, and grow if the counts scatter by more than their shot noise.
    """
    cells = _Cells(counts, labels)
    first = _first_shape(labels[0].T @ free.kets[0] @ labels[1])
    floor = min(free.impurity, _MOST_FIRST_NOISE) / 2
    parameters = least_squares(
        cells.residuals,
        np.r_[first, _FIRST_BLUR, _FIRST_BLUR, floor, floor],
        bounds=(
            np.r_[np.full(_SHAPE, -np.inf), np.zeros(4)],
            np.r_[np.full(_SHAPE, np.inf), _MOST_BLUR, _MOST_BLUR, _MOST_FLOOR, _MOST_FLOOR],
        ),
        ftol=2 * _CLOSE_NATS / len(cells.clicks),
        max_nfev=_MOST_STEPS,
    ).x
    if np.linalg.norm(_unpacked(parameters)[0], 2) >= _MOST_SQUEEZING:
        return None
    expected = cells.expected(parameters)
    slopes = _slopes(cells.expected, parameters) / np.sqrt(expected)
    # Cells that expect less than one count say little about the scatter, and are weighted so.
    weights = np.minimum(expected, 1)
    scatter = max(weights @ ((cells.clicks - expected) ** 2 / expected) / weights.sum(), 1.0)
    covariance = np.linalg.inv(slopes @ slopes.T / scatter + np.eye(len(parameters)) / _PRIOR)
    changes = _slopes(_moments, parameters)
    covariances = np.einsum("iqa,ij,jqb->qab", changes, covariance, changes)
    return GaussianFit(_moments(parameters), covariances, cells.unexplained(expected, free))


class _Cells:
    """The counts to be fitted, added up in cells of one projector in one sweep.

    Each sweep has a brightness of its own. Sweeps without any count are left out.
    """

    def __init__(self, counts: Counts, labels: Array) -> None:
        self._projectors, self._labels = counts.projectors, labels
        self._rows, size = AmplitudeMap(counts.projectors), len(counts.projectors)
        is_lit = np.bincount(counts.sweep, counts.clicks[:, 0])[counts.sweep] > 0
        cells, place = np.unique((counts.sweep * size + counts.which)[is_lit], return_inverse=True)
        self._sweep, self._which = np.divmod(cells, size)
        self._seconds = np.bincount(place, counts.seconds[is_lit])
        self.clicks = np.bincount(place, counts.clicks[is_lit, 0])
        self._totals = np.bincount(self._sweep, self.clicks)[self._sweep]

    def expected(self, parameters: Array) -> Array:
        """Return the mean counts for these parameters."""
        checkpoint()
        p, d = self._projectors, self._projectors.dimension
        kets = self._labels[0] @ _blurred_kets(parameters, d) @ self._labels[1].T
        kets /= np.linalg.norm(kets)
        state_a, state_b = ((x @ x.conj().mT).sum(axis=0) for x in (kets, kets.mT))
        on_a = (p.kets_a.conj() @ state_a * p.kets_a).sum(axis=1).real
        on_b = (p.kets_b.conj() @ state_b * p.kets_b).sum(axis=1).real
        white, accidentals = parameters[-2:]
        chances = (abs(self._rows.amplitudes(kets)) ** 2).sum(axis=0)
        chances += (white + _LEAST_FLOOR) / d**2 + accidentals * on_a[p.a] * on_b[p.b]
        return self._scaled(chances)

    def residuals(self, parameters: Array) -> Array:
        """Return numbers whose squares add up to the deviance."""
        expected = self.expected(parameters)
        sizes = np.sqrt(np.maximum(deviances(self.clicks, expected), 0))
        return np.asarray(np.sign(expected - self.clicks) * sizes)

    def unexplained(self, expected: Array, free: SchmidtModel) -> float:
        """Return the share of the structure in the counts that the Gaussian clearly misses.

        The structure is the log-likelihood that the better of the two fits gains over white noise.
        The miss is what the free fit gains over the Gaussian, beyond what its many parameters gain
        by chance. If the Gaussian hardly beats white noise, the share is 1.
        """
        leading, rest = free.probabilities(free.in_own_modes(self._projectors))
        white, gaussian, best = (
            float(log_likelihood(self.clicks, means))
            for means in (self._scaled(np.ones(len(rest))), expected, self._scaled(leading + rest))
        )
        by_chance = free.own_kets.size  # half a nat for each real parameter
        missed = best - gaussian - by_chance - _MISFIT_SIGMAS * by_chance**0.5
        if gaussian - white < _SHAPE * _MISFIT_SIGMAS:
            return 1.0
        return max(missed, 0.0) / (max(best, gaussian) - white)

    def _scaled(self, chances: Array) -> Array:
        """Turn the projectors' probabilities into mean counts that have each sweep's total."""
        light = self._seconds * chances[self._which]
        return np.asarray(self._totals * light / np.bincount(self._sweep, light)[self._sweep])


def _unpacked(parameters: Array) -> tuple[Array, Array]:
    """Return `square` and `linear`, whose real and imaginary parts the parameters hold."""
    aa, ab, bb, a, b = parameters[:_SHAPE:2] + 1j * parameters[1:_SHAPE:2]
    return np.array([[aa, ab], [ab, bb]]), np.array([a, b])


def _blurred_kets(parameters: Array, d: int) -> Array:
    """Return the mixture of kets that the gates see through their blur, as `[ket, m, n]`.

    The blur is an average over shifts of each gate's frequency, by Gauss-Hermite quadrature. There
    is a ket for each pair of shifts, times the root of its weight. Its amplitudes follow by
    recursion from the generating function in the module's description.
    """
    square, linear = _unpacked(parameters)
    nodes, weights = hermegauss(_SHIFTS + d // _MODES_PER_SHIFT)
    shifts = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    shifts = shifts * np.sqrt(parameters[_SHAPE : _SHAPE + 2] / 2)
    moved = shifts @ (np.eye(2) - square)
    exponents = -(moved * shifts).sum(axis=1) / 2 - shifts @ linear
    on_a, on_b = (linear + moved).T
    # Index 0 stands for the mode -1, which is empty.
    kets, roots = np.zeros((len(shifts), d + 1, d + 1), complex), np.sqrt(np.arange(d))
    kets[:, 1, 1] = np.sqrt(np.outer(weights, weights).ravel()) * np.exp(exponents)
    for n in range(1, d):
        kets[:, 1, n + 1] = on_b * kets[:, 1, n] + square[1, 1] * roots[n - 1] * kets[:, 1, n - 1]
        kets[:, 1, n + 1] /= roots[n]
    for m in range(1, d):
        kets[:, m + 1, 1:] = (
            on_a[:, None] * kets[:, m, 1:]
            + square[0, 0] * roots[m - 1] * kets[:, m - 1, 1:]
            + square[0, 1] * roots * kets[:, m, :-1]
        ) / roots[m]
    return kets[:, 1:, 1:]


def _first_shape(ket: Array) -> Array:
    """Return the shape parameters that the fit starts from, for a d x d ket.

    They are those whose recursion, as in `_blurred_kets`, the ket obeys best by least squares.
    """
    rows = []
    for table in (ket, ket.T):
        roots, padded = np.sqrt(np.arange(len(table))), np.pad(table, (1, 0))
        terms = roots[:-1, None] * padded[:-2, 1:], roots * padded[1:-1, :-1], table[:-1]
        raised = roots[1:, None] * table[1:]
        rows.append(np.linalg.lstsq(np.reshape(terms, (3, -1)).T, raised.ravel())[0])
    (aa, ab, a), (bb, ba, b) = rows
    ab = (ab + ba) / 2
    squeezing = float(np.linalg.norm([[aa, ab], [ab, bb]], 2))
    shrink = _FIRST_SQUEEZING / max(squeezing, _FIRST_SQUEEZING)
    return np.array([shrink * aa, shrink * ab, shrink * bb, a, b], complex).view(float)


def _moments(parameters: Array) -> Array:
    """Return the `values` of a `GaussianFit` with these parameters.

    As a function of both frequencies x, the amplitude is `exp(-x.curvature.x / 2 + slope.x)`.
    """
    square, linear = _unpacked(parameters)
    inverse = np.linalg.inv(np.eye(2) + square)
    curvature, slope = 2 * inverse - np.eye(2), np.sqrt(2) * inverse @ linear
    spread, chirp = np.linalg.inv(2 * curvature.real), curvature.imag
    centers = 2 * spread @ slope.real
    durations = (curvature.real / 2 + chirp @ spread @ chirp).diagonal()
    # A photon's state is thermal in its Schmidt modes, which widens it by this factor.
    mixedness = np.sqrt(spread.diagonal() * durations - (spread @ chirp).diagonal() ** 2)
    widths = np.log(spread.diagonal() / mixedness) / 2
    return np.array([slope.imag - chirp @ centers, centers, widths])


def _slopes(function: Callable[[Array], Array], parameters: Array) -> Array:
    """Return the derivatives by forward differences, with the parameter as the first axis."""
    here = function(parameters)
    steps = _STEP * np.eye(len(parameters))
    return np.array([function(parameters + step) - here for step in steps]) / _STEP
