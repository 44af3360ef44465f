"""A plan: which settings to measure, for how long, and what is staked on them."""

import math
from dataclasses import dataclass

import numpy as np

from qpg_plugin.arrays import Array, sum_by
from qpg_plugin.operators import Operator
from qpg_plugin.projectors import Projectors
from qpg_plugin.settings import Setting
from qpg_plugin.witness.certificate import Certificate

LONGEST_WINDOW_S = 10.0  # an abort or a fault never waits for, or costs, more than this


@dataclass(frozen=True, eq=False)
class Design:
    """A tailored witness for one sweep, fixed before that sweep's counts are seen.

    `weights[s]` holds setting s's weight on its projector and, with four ports, on the trace.
    Their operator is non-negative at Schmidt number `rank`, as `certificate` proves. That of
    `product_weights` is non-negative on product states, by the same certificate divided by `rank`.
    """

    rank: int
    weights: Array
    product_weights: Array
    certificate: Certificate

    def weights_against(self, rank: int) -> Array:
        """Weights for a rank up to the design's. The proof is linear in the rank."""
        share = (self.rank - rank) / max(self.rank - 1, 1)
        return (1 - share) * self.weights + share * self.product_weights


@dataclass(frozen=True, eq=False)
class Plan:
    """Distinct settings and the seconds to count at each."""

    settings: tuple[Setting, ...]
    seconds: Array
    design: Design | None = None

    @classmethod
    def even(cls, settings: tuple[Setting, ...], seconds: float) -> "Plan":
        """Share `seconds` equally."""
        return cls(settings, np.full(len(settings), seconds / len(settings)))

    def unit(self, *, ports: bool) -> Array:
        """Weights that give the trace. Without ports, the plan must hold every population."""
        weights = np.zeros((len(self.settings), 2))
        if ports:
            weights[:, 1] = self.seconds / self.seconds.sum()
        else:
            weights[:, 0] = [setting.is_population for setting in self.settings]
        return weights

    def operator(self, weights: Array, dimension: int) -> Operator:
        """The operator that weights on this plan's settings stand for."""
        projectors, which = Projectors.from_settings(self.settings, dimension)
        measured = projectors.combine(sum_by(which, weights[:, 0], len(projectors)))
        return measured + Operator.identity(dimension) * weights[:, 1].sum()

    def windows(self, resolution_s: float) -> list[tuple[int, float]]:
        """One sweep as (row, seconds), with long rows cut into whole numbers of `resolution_s`."""
        windows = []
        for row, seconds in enumerate(self.seconds.tolist()):
            pieces = math.ceil(seconds / LONGEST_WINDOW_S)
            ticks = max(1, math.floor(seconds / pieces / resolution_s + 1e-6))
            windows += [(row, round(ticks * resolution_s, 12))] * pieces
        return windows
