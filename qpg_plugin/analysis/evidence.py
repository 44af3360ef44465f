"""The finite-count test.

Take row weights `w` whose operator is non-negative at Schmidt number k. For Poisson counts N with
exposures t and any brightness, `E = prod (1 - theta w / t)^N` has a mean of at most 1 on every such
state. So `E >= 1/alpha` rules out rank k at confidence `1 - alpha`, however few the counts.
Everything here returns `log E`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qpg_plugin.analysis.scatter import Scatter
from qpg_plugin.arrays import Array, sum_by
from qpg_plugin.counts import Counts

LARGEST_BET = 0.98
LARGEST_ERROR = 0.9  # of the efficiency; with more, nothing is certified
# Fractions of the largest possible theta, for tens of counts up to about 1e14. The prior favors
# the large ones, where a nat of evidence costs the most photons.
_FRACTIONS = 0.95 * 0.6 ** np.arange(32)
_LOG_PRIOR = np.log((_prior := 1 / (4 + np.arange(32))) / _prior.sum())
_CALIBRATION_SHARE = 0.1  # of alpha, spent on the calibration lying outside its box

Test = Callable[[int, float], float]
"""The log evidence against a rank, if each row's efficiency may be off by the given fraction."""


@dataclass(frozen=True, eq=False)
class Tally:
    """Per row: the exposure, the clicks of each port, and their products summed over windows."""

    exposure: Array
    clicks: Array
    products: Array

    @classmethod
    def of(cls, rows: Array, exposure: Array, clicks: Array, size: int) -> "Tally":
        """Add up windows by row."""
        products = clicks[:, :, None] * clicks[:, None, :]
        return cls(*(sum_by(rows, values, size) for values in (exposure, clicks, products)))


@dataclass(frozen=True, eq=False)
class Referee:
    """Turns weights into evidence, charging for everything that is known to be uncertain.

    Weights have shape `(rows, 2)`: one on the row's projector and one on the trace.
    """

    responses: Array
    crosstalk: float
    rounding: Array | None
    scatter: Scatter
    needed: float

    @classmethod
    def of(cls, counts: Counts, scatter: Scatter, confidence: float) -> "Referee":
        """The referee for these counts. `needed` is the log evidence that rules out a rank."""
        alpha, sigmas = 1 - confidence, 0.0
        if counts.has_ports and counts.calibration and not counts.calibration.is_exact:
            sigmas = -ndtri(alpha * _CALIBRATION_SHARE / 8)  # four values, two sides each
            alpha *= 1 - _CALIBRATION_SHARE
        superposed = (counts.projectors.widths > 1).any(axis=1)
        rounding = np.where(superposed, counts.rounding, 0.0) if counts.rounding else None
        crosstalk = counts.tolerances.crosstalk
        return cls(counts.responses(sigmas), crosstalk, rounding, scatter, -np.log(alpha))

    def bets(self, weights: Array, unit: Array, exposure: Array, efficiency: float) -> Array:
        """`w / t` for each calibration corner, row and port. `unit` holds the trace's weights."""
        if self.crosstalk or self.rounding is not None:
            owed, feedback = self._owed(weights), self._owed(unit)
            if feedback >= 1:
                return np.zeros((1, len(weights), self.responses.shape[2]))
            weights = weights + unit * owed / (1 - feedback)
            weights[weights[:, 0] > 0, 0] /= (1 - self.crosstalk) ** 2
        rows = weights @ self.responses
        rows /= np.where(rows > 0, 1 - efficiency, 1 + efficiency)
        return np.asarray(rows / exposure[:, None])

    def _owed(self, weights: Array) -> float:
        """By how much of the trace leaking gates and rounded kets could lower the weighted sum."""
        leaked = 2 * self.crosstalk * np.maximum(-weights[:, 0], 0).sum()
        return float(leaked + (0 if self.rounding is None else self.rounding @ abs(weights[:, 0])))

    def log_factors(self, bets: Array, tally: Tally, thetas: Array) -> Array:
        """`log E` at each theta, for the least favorable calibration.

        Scatter of relative variance v can raise the mean of E by `exp(v/2 sum (theta b N)^2)`,
        with the sum over windows, so that is taken off.
        """
        logs = []
        for corner in bets:
            hit = tally.clicks > 0
            gain = np.log1p(-thetas[:, None] * corner[hit]) @ tally.clicks[hit]
            together = np.einsum("ri,rij,rj->", corner, tally.products, corner)
            alone = np.einsum("ri,rii,ri->", corner, tally.products, corner)
            spread = self.scatter.brightness * together + self.scatter.port * alone
            logs.append(gain - thetas**2 * spread / 2)
        return np.asarray(np.min(logs, axis=0))

    def evidence(self, weights: Array, unit: Array, tally: Tally, efficiency: float) -> float:
        """`log E` averaged over a grid of theta that depends on no count."""
        bets = self.bets(weights, unit, tally.exposure, efficiency)
        if bets.max() <= 0:
            return 0.0  # a witness with no positive weight would have to vanish
        factors = self.log_factors(bets, tally, _FRACTIONS / bets.max())
        return float(np.logaddexp.reduce(factors + _LOG_PRIOR))


def ladder(test: Test, dimension: int, efficiency: float, needed: float) -> list[float]:
    """The evidence against ranks 1, 2, ..., up to the first that is not ruled out.

    A false claim has to rule out the true rank on its way up, so no correction for multiple
    tests is needed.
    """
    evidence: list[float] = []
    for rank in range(1, dimension):
        evidence.append(test(rank, efficiency))
        if not evidence[-1] >= needed:
            break
    return evidence


def certified(evidence: list[float], needed: float) -> int:
    """The bound on the Schmidt number that a `ladder` supports."""
    return 1 + sum(bool(value >= needed) for value in evidence)


def efficiency_margin(test: Test, bound: int, efficiency: float, needed: float) -> float | None:
    """The largest error of each row's efficiency that the bound would survive."""
    if bound < 2:
        return None
    margin = LARGEST_ERROR
    for rank in range(bound - 1, 0, -1):
        if test(rank, margin) >= needed:
            continue
        low, high = efficiency, margin
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if test(rank, middle) >= needed else (low, middle)
        margin = low
    return margin
