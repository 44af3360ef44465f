"""The finite-count test.

Take row weights `w` whose operator is non-negative at Schmidt number k. For Poisson counts N with
exposures t and any brightness, `E = prod (1 - theta w / t)^N` has a mean of at most 1 on every such
state. So `E >= 1/alpha` rules out rank k at confidence `1 - alpha`, however few the counts.
Everything here returns `log E`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, ndtri

from qpg_plugin.arrays import Array, sum_by
from qpg_plugin.counts import Counts
from qpg_plugin.projectors import Projectors
from qpg_plugin.verdict import WitnessValue

# Fractions of the largest possible theta, for tens of counts up to about 1e14. The prior favors
# the large ones, where a nat of evidence costs the most photons.
_FRACTIONS = 0.95 * 0.6 ** np.arange(32)
_LOG_PRIOR = np.log((_prior := 1 / (4 + np.arange(32))) / _prior.sum())
_CALIBRATION_SHARE = 0.1  # of alpha, spent on the calibration lying outside its error range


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


class Weighting(NamedTuple):
    """Weights whose operator is non-negative at Schmidt number `rank`, and those of the trace.

    Both have the shape `(projectors, 2)`: a weight on the projector, and one on the window's total.
    """

    projectors: Projectors
    weights: Array
    unit: Array
    rank: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Allowance:
    """The errors of the apparatus that a test allows for.

    The first three are covered by proofs. `responses` holds the extreme calibrations, and `needed`
    is the log evidence that rules out a rank. The rest is for safeguards: `padding` adds to the
    weights, `penalty` times `theta^2` is taken off the log evidence, and a sequential test has to
    pass without any one of the sets of sweeps in `outages`.
    """

    efficiency: float
    crosstalk: float
    responses: Array
    needed: float
    padding: Callable[[Weighting], Array] | None = None
    penalty: Callable[[Array, Tally], float] | None = None
    outages: tuple[frozenset[int], ...] = (frozenset(),)
    conditioned: bool = False

    @classmethod
    def stated(cls, counts: Counts, confidence: float) -> "Allowance":
        """For the tolerances and the calibration that come with the counts."""
        alpha, sigmas = 1 - confidence, 0.0
        if counts.has_ports and counts.calibration and not counts.calibration.is_exact:
            sigmas = -ndtri(alpha * _CALIBRATION_SHARE / 8)  # four values, two sides each
            alpha *= 1 - _CALIBRATION_SHARE
        return cls(
            efficiency=counts.tolerances.efficiency,
            crosstalk=counts.tolerances.crosstalk,
            responses=counts.responses(sigmas),
            needed=float(-np.log(alpha)),
            conditioned=counts.is_grouped,
        )

    def bets(self, weighting: Weighting, exposure: Array) -> Array:
        """`w / t` for each extreme calibration, row and port."""
        weights, unit = weighting.weights, weighting.unit
        if self.padding:
            weights = weights + self.padding(weighting)
        if self.crosstalk:
            leaked, feedback = (
                2 * self.crosstalk * np.maximum(-w[:, 0], 0).sum() for w in (weights, unit)
            )
            if feedback >= 1:
                return np.zeros((1, len(weights), self.responses.shape[2]))
            weights = weights + unit * leaked / (1 - feedback)
            weights[weights[:, 0] > 0, 0] /= (1 - self.crosstalk) ** 2
        dimmest, brightest = 1 - self.efficiency, 1 + self.efficiency
        if self.conditioned:  # the total that stands in for the exposure is off as well
            dimmest, brightest = dimmest / brightest, brightest / dimmest
        rows = weights @ self.responses
        return np.asarray(rows / np.where(rows > 0, dimmest, brightest) / exposure[:, None])

    def log_factors(self, bets: Array, tally: Tally, thetas: Array) -> Array:
        """`log E` at each theta, for the least favorable calibration."""
        hit = tally.clicks > 0
        logs = [
            np.log1p(-thetas[:, None] * extreme[hit]) @ tally.clicks[hit]
            - (thetas**2 * self.penalty(extreme, tally) if self.penalty else 0.0)
            for extreme in bets
        ]
        return np.asarray(np.min(logs, axis=0))

    def evidence(self, weighting: Weighting, tally: Tally) -> float:
        """`log E` averaged over a grid of theta that depends on no count."""
        bets = self.bets(weighting, tally.exposure)
        if bets.max() <= 0:
            return 0.0  # a witness with no positive weight would have to vanish
        return float(logsumexp(self.log_factors(bets, tally, _FRACTIONS / bets.max()) + _LOG_PRIOR))


class RankTest(Protocol):
    """A way to gather evidence against each rank."""

    def evidence(self, rank: int, allowance: Allowance) -> float:
        """The log of an e-value against Schmidt number `rank`."""

    def describe(self, rank: int, allowance: Allowance) -> WitnessValue:
        """The measured witness behind that evidence."""


def ladder(evidence: Callable[[int], float], dimension: int, needed: float) -> list[float]:
    """The evidence against ranks 1, 2, ..., up to the first that is not ruled out.

    A false claim has to rule out the true rank on its way up, so no correction for multiple
    tests is needed.
    """
    rungs: list[float] = []
    for rank in range(1, dimension):
        rungs.append(evidence(rank))
        if not rungs[-1] >= needed:
            break
    return rungs


def certified(rungs: list[float], needed: float) -> int:
    """The bound on the Schmidt number that a `ladder` supports."""
    return 1 + sum(bool(value >= needed) for value in rungs)
