"""How closely a density matrix can reproduce the counts.

The state is `T T^dagger` plus a diagonal, so it is positive. T starts with few columns and gains
more only while the counts are not met. The search stops as soon as they are, so it is quick at
any dimension where a state fits.
"""

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import chdtri

from qpg_plugin.physics.arrays import Array, one_thread, sum_by
from qpg_plugin.physics.pacing import checkpoint
from qpg_plugin.physics.poisson import deviances, log_probabilities
from qpg_plugin.records.counts import Counts
from qpg_plugin.safeguards.factored import FactoredRows
from qpg_plugin.screening.scatter import Scatter

_FALSE_ALARMS = 1e-3  # at most; the fit itself absorbs much of the noise
_FIRST_COLUMNS, _MOST_ENTRIES = 4, 2**17  # of T
_FULL_RANK_UP_TO = 16  # basis states
_MOST_STEPS = 2000
_STALLED = 0.01, 25  # the search ends if it gains less than this share in so many steps


@one_thread()
def excess_deviance(
    counts: Counts, scatter: Scatter, conversion: float | None, negligible: float
) -> float:
    """The least deviance beyond what noise explains, per count. 0 if it is `negligible`.

    With four ports, the windows' totals are the exposures, and the state's trace is at most the
    `conversion` of both gates. Otherwise each sweep or group has a brightness of its own.
    """
    if not counts.clicks[:, 0].any():
        return 0.0
    fit, size = _Fit(counts, scatter, conversion), counts.dimension**2
    enough = min(size, int(np.sqrt(2 * len(counts.projectors))) + 1, _MOST_ENTRIES // size)
    columns = size if size <= _FULL_RANK_UP_TO else _FIRST_COLUMNS
    factor, excess = fit.start(columns), np.inf
    while True:
        before, (factor, excess) = excess, fit.descend(factor, negligible)
        if excess <= negligible:
            return 0.0
        if columns >= enough or excess > 0.95 * before:
            return min(excess, before)
        more = min(3 * columns, enough - columns)
        factor, columns = np.c_[factor, 0.1 * fit.start(more)[:, 1:]], columns + more


class _Fit:
    """A factor's first column holds the square root of the diagonal, and the others are T."""

    def __init__(self, counts: Counts, scatter: Scatter, conversion: float | None) -> None:
        size, self._size = len(counts.projectors), counts.dimension**2
        self._rows, clicks = FactoredRows(counts.projectors), counts.clicks[:, 0]
        self._generator, self._is_bounded = np.random.default_rng(0), conversion is not None
        if conversion is None:
            exposure, drift = counts.seconds, scatter.brightness + scatter.port
            block = np.unique(counts.blocks, return_inverse=True)[1]
        else:
            exposure, drift = counts.clicks @ counts.readout.response[1] * conversion, scatter.port
            block = np.zeros_like(counts.which)
        cells, where = np.unique(block * size + counts.which, return_inverse=True)
        self._block, self._which = np.divmod(cells, size)
        self._exposure = sum_by(where, exposure, len(cells))
        self._clicks = counts.total(clicks)
        # Scatter widens a row's variance; counting its clicks for less has the same effect.
        self._steady = 1 / (1 + drift * counts.total(clicks**2) / np.maximum(self._clicks, 1))
        # Dim rows that were counted for long count no more than if they had the bright ones' time.
        times = np.maximum(counts.total(exposure), 1e-300)
        usual = self._clicks.sum() / (self._clicks / (times + 0.01 * np.median(times))).sum()
        self._share = np.minimum(usual / times, 1)
        self._cell_worth = (self._steady * self._share)[self._which]
        self._cell_clicks = sum_by(where, clicks, len(cells)) * self._cell_worth
        self._totals = np.bincount(self._block, self._cell_clicks)
        self._exposure *= self._cell_worth
        # Basis states that are counted longer take smaller steps.
        seen = self._rows.diagonal(np.bincount(self._which, self._exposure, size))
        self._scale = np.where(seen > 0, 1 / np.sqrt(seen / seen.max() + 1e-3), 0)[:, None]
        self._scale /= np.sqrt(np.mean(self._scale**2))

    def start(self, columns: int) -> Array:
        """A random factor of a norm near 1."""
        noise = self._generator.normal(size=(self._size, 2 * columns + 2)).view(complex)
        noise[:, 0] = 1
        return np.asarray(noise / np.linalg.norm(noise))

    def descend(self, factor: Array, negligible: float) -> tuple[Array, float]:
        """The best factor with this many columns, and its excess deviance per count."""
        history: list[float] = []
        share, span = _STALLED

        def watch(intermediate_result: OptimizeResult) -> None:
            checkpoint()
            history.append(self._excess())
            stalled = len(history) > span and history[-1] > (1 - share) * history[-span]
            if history[-1] <= negligible or stalled:
                raise StopIteration

        options = {"maxiter": _MOST_STEPS, "ftol": 0, "gtol": 0, "maxcor": 8}
        found = minimize(
            self._objective, np.ascontiguousarray(factor).ravel().view(float), jac=True,
            method="L-BFGS-B", callback=watch, options=options,
        )  # fmt: skip
        self._objective(found.x)
        return found.x.view(complex).reshape(factor.shape), min([self._excess(), *history])

    def _objective(self, flat: Array) -> tuple[float, Array]:
        """Half the deviance per count, and its gradient."""
        factor = flat.view(complex).reshape(self._size, -1) * self._scale
        chances, slope_for = self._rows.probabilities(factor)
        trace = np.vdot(factor, factor).real
        probabilities = np.maximum(chances, 1e-30 * trace)[self._which]
        brightness = self._totals / np.bincount(self._block, self._exposure * probabilities)
        is_capped = self._is_bounded and brightness[0] * trace > 1
        gains = self._exposure * (1 / trace if is_capped else brightness[self._block])
        self._expected = expected = gains * probabilities
        clicks, total = self._cell_clicks, self._totals.sum()
        pulls = np.bincount(self._which, gains - clicks / probabilities, len(self._clicks))
        slope = slope_for(pulls)
        if is_capped:
            slope -= (expected.sum() - total) / trace * factor
        value = deviances(clicks, expected).sum() / 2
        return value / total, (2 / total * slope * self._scale).ravel().view(float)

    def _excess(self) -> float:
        """That of the factor which was tried last, with each projector's cells added up."""
        expected = np.bincount(self._which, self._expected, len(self._clicks)) / self._share
        deviance = self._share @ deviances(self._clicks * self._steady, expected)
        typical = np.interp(expected, _MEANS, _TYPICAL_DEVIANCES)
        mean, square = self._share @ typical + 1, self._share**2 @ typical + 1
        allowed = square / mean * chdtri(mean**2 / square, _FALSE_ALARMS)
        return float((deviance - allowed) / self._totals.sum())


# The mean deviance of one row is 1 only if it expects many counts.
_MEANS, _COUNTS = np.r_[0, np.geomspace(0.01, 100, 40)], np.arange(200.0)[:, None]
_CHANCES = np.exp(log_probabilities(_COUNTS, _MEANS))
_TYPICAL_DEVIANCES = (_CHANCES * deviances(_COUNTS, _MEANS)).sum(axis=0)
