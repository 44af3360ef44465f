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
_FIRST_COLUMNS = 4  # of T
_MOST_ENTRIES = 2**17  # of T
_FULL_RANK_UP_TO = 16  # basis states
_NEW_COLUMN_SIZE = 0.1  # of a fresh start, for the columns that are added
_NO_GAIN = 0.95  # no more columns are added if the last ones left more than this of the excess
_MOST_STEPS = 2000  # of one descent
_MEMORY = 8  # steps from which L-BFGS learns the curvature
# A descent ends if it gains less than this share in so many steps.
_STALLED_SHARE = 0.01
_STALLED_STEPS = 25

# The mean deviance of one row is 1 only if it expects many counts, so it is tabulated.
_MEANS = np.r_[0, np.geomspace(0.01, 100, 40)]
_COUNTS = np.arange(200.0)[:, None]
_CHANCES = np.exp(log_probabilities(_COUNTS, _MEANS))
_TYPICAL_DEVIANCES = (_CHANCES * deviances(_COUNTS, _MEANS)).sum(axis=0)


@one_thread()
def excess_deviance(
    counts: Counts, scatter: Scatter, conversion: float | None, negligible: float
) -> float:
    """Return the least deviance beyond what noise explains, per count, or 0 if `negligible`.

    With four ports, the windows' totals are the exposures, and the state's trace is at most the
    `conversion` of both gates. Otherwise each sweep or group has a brightness of its own.
    """
    if not counts.clicks[:, 0].any():
        return 0.0
    fit = _Fit(counts, scatter, conversion)
    size = counts.dimension**2
    # If any state fits n rows, so does one whose rank is about sqrt(2 n) or less.
    enough = min(size, int(np.sqrt(2 * len(counts.projectors))) + 1, _MOST_ENTRIES // size)
    columns = size if size <= _FULL_RANK_UP_TO else _FIRST_COLUMNS
    factor, excess = fit.start(columns), np.inf
    while True:
        before = excess
        factor, excess = fit.descend(factor, negligible)
        if excess <= negligible:
            return 0.0
        if columns >= enough or excess > _NO_GAIN * before:
            return min(excess, before)
        more = min(3 * columns, enough - columns)
        factor = np.c_[factor, _NEW_COLUMN_SIZE * fit.start(more)[:, 1:]]
        columns += more


class _Fit:
    """The Poisson fit of a state to the counts.

    The state is held as a factor, whose first column is the square root of the diagonal and whose
    other columns are T. A cell is one projector within one block of equal brightness.
    """

    def __init__(self, counts: Counts, scatter: Scatter, conversion: float | None) -> None:
        size, clicks = len(counts.projectors), counts.clicks[:, 0]
        self._states = counts.dimension**2
        self._rows = FactoredRows(counts.projectors)
        self._generator = np.random.default_rng(0)
        self._is_bounded = conversion is not None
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
        excess_variance = drift * counts.total(clicks**2) / np.maximum(self._clicks, 1)
        self._worth_under_scatter = 1 / (1 + excess_variance)
        # Dim rows that were counted for long count no more than if they had the bright ones' time.
        times = np.maximum(counts.total(exposure), 1e-300)
        usual = self._clicks.sum() / (self._clicks / (times + 0.01 * np.median(times))).sum()
        self._worth_by_time = np.minimum(usual / times, 1)
        self._cell_worth = (self._worth_under_scatter * self._worth_by_time)[self._which]
        self._cell_clicks = sum_by(where, clicks, len(cells)) * self._cell_worth
        self._totals = np.bincount(self._block, self._cell_clicks)
        self._exposure *= self._cell_worth

        # Basis states that are counted longer take smaller steps.
        seen = self._rows.diagonal(np.bincount(self._which, self._exposure, size))
        self._scale = np.where(seen > 0, 1 / np.sqrt(seen / seen.max() + 1e-3), 0)[:, None]
        self._scale /= np.sqrt(np.mean(self._scale**2))

    def start(self, columns: int) -> Array:
        """Return a random factor of norm 1, in which T has this many columns."""
        noise = self._generator.normal(size=(self._states, 2 * columns + 2)).view(complex)
        noise[:, 0] = 1
        return np.asarray(noise / np.linalg.norm(noise))

    def descend(self, factor: Array, negligible: float) -> tuple[Array, float]:
        """Improve a factor as far as it goes, and return it with its excess deviance per count."""
        history: list[float] = []

        def stop_when_done(intermediate_result: OptimizeResult) -> None:
            checkpoint()
            history.append(self._excess())
            has_stalled = (
                len(history) > _STALLED_STEPS
                and history[-1] > (1 - _STALLED_SHARE) * history[-_STALLED_STEPS]
            )
            if history[-1] <= negligible or has_stalled:
                raise StopIteration

        result = minimize(
            self._objective,
            np.ascontiguousarray(factor).ravel().view(float),
            jac=True,
            method="L-BFGS-B",
            callback=stop_when_done,
            options={"maxiter": _MOST_STEPS, "ftol": 0, "gtol": 0, "maxcor": _MEMORY},
        )
        self._objective(result.x)  # so that `_excess` is that of the result
        return result.x.view(complex).reshape(factor.shape), min([self._excess(), *history])

    def _objective(self, flat: Array) -> tuple[float, Array]:
        """Return half the deviance per count, and its gradient, for a factor as real numbers.

        Each block gets the brightness that fits it best, unless the conversion caps that.
        """
        factor = flat.view(complex).reshape(self._states, -1) * self._scale
        chances, slope_for = self._rows.probabilities(factor)
        trace = np.vdot(factor, factor).real
        probabilities = np.maximum(chances, 1e-30 * trace)[self._which]
        brightness = self._totals / np.bincount(self._block, self._exposure * probabilities)
        is_capped = self._is_bounded and brightness[0] * trace > 1
        gains = self._exposure * (1 / trace if is_capped else brightness[self._block])
        self._expected = expected = gains * probabilities
        clicks, total = self._cell_clicks, self._totals.sum()
        by_probability = np.bincount(self._which, gains - clicks / probabilities, len(self._clicks))
        slope = slope_for(by_probability)
        if is_capped:
            slope -= (expected.sum() - total) / trace * factor
        value = deviances(clicks, expected).sum() / 2
        return value / total, (2 / total * slope * self._scale).ravel().view(float)

    def _excess(self) -> float:
        """Return the excess deviance per count of the factor that was tried last.

        Each projector's cells are added up. What noise explains is a high quantile of the scaled
        chi-square distribution that has about the deviance's mean and variance.
        """
        worth = self._worth_by_time
        expected = np.bincount(self._which, self._expected, len(self._clicks)) / worth
        deviance = worth @ deviances(self._clicks * self._worth_under_scatter, expected)
        typical = np.interp(expected, _MEANS, _TYPICAL_DEVIANCES)
        mean, square = worth @ typical + 1, worth**2 @ typical + 1
        allowed = square / mean * chdtri(mean**2 / square, _FALSE_ALARMS)
        return float((deviance - allowed) / self._totals.sum())
