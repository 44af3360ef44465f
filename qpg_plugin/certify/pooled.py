"""Counts added up by projector, and the weights that stand for the trace.

A threshold C says `Tr(W rho) >= C Tr(rho)`. The test needs weights for `W - C`, so it needs weights
for the identity. The matched populations alone are no substitute: divided by them, a product state
scores as well as the maximally entangled one.
"""

from functools import cached_property

import numpy as np

from qpg_plugin.certify.evalue import RowTotals, RowWitness
from qpg_plugin.certify.groups import exposures
from qpg_plugin.errors import UndeterminedError
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.physics.blocks import COMPLETE_WITHIN, Blocks, incompleteness
from qpg_plugin.physics.span import Expansion, Span
from qpg_plugin.records.counts import Counts

_LARGEST_DENSE_BLOCKS = 17  # modes


class PooledCounts:
    """Settled counts. Weights have shape `(projectors, 2)`: on each projector, and on the trace.

    A part of the counts shares the work on its projectors with the `whole`.
    """

    def __init__(self, counts: Counts, whole: "PooledCounts | None" = None) -> None:
        self.counts = counts
        self._exposures = exposures(counts)
        size = len(counts.projectors)
        # A group without a click has no exposure; a least one makes its rows useless, not infinite.
        least = 1e-9 * (self._exposures.max() or 1.0)
        rows, exposure = np.arange(len(counts.which)), np.maximum(self._exposures, least)
        self.totals = RowTotals.of(counts, rows, counts.which, exposure, size)
        self._whole = whole
        self.rates = self.totals.clicks / self.totals.exposure[:, None] @ counts.readout.response.T

    @cached_property
    def span(self) -> Span:
        """What the projectors determine."""
        return (
            self._whole.span if self._whole else Span(self.counts.projectors, self.totals.exposure)
        )

    @cached_property
    def blocks(self) -> Blocks | None:
        """The table's structure, if it has one matrix for each basis."""
        return self._whole.blocks if self._whole else Blocks.of(self.counts.projectors)

    @property
    def is_large(self) -> bool:
        """Whether to make do with the `blocks`, and never form a `d^2 x d^2` matrix."""
        is_plain = self.counts.dimension > _LARGEST_DENSE_BLOCKS and self.blocks is not None
        return is_plain and not self.counts.readout.transmitted

    @cached_property
    def inner_unit(self) -> Expansion | None:
        """Weights for the identity on the photons' modes, from the converted ports alone."""
        if self.is_large and self.blocks:
            p, rows = self.counts.projectors, self.blocks.rows
            errors = np.array(
                [incompleteness(p.kets_a[p.a[x[:, 0]]], p.kets_b[p.b[x[0]]]) for x in rows]
            )
            chosen = errors <= COMPLETE_WITHIN
            if not chosen.any():
                return None
            weights = self.blocks.spread(np.ones(self.blocks.rows.shape) * chosen[:, None, None])
            error = float(errors[chosen].max())
            return Expansion(on_projectors(weights / chosen.sum() / (1 - error)), error)
        found = self.span.expand(self.counts.projectors.identity())
        if found is None:
            return None
        return Expansion(on_projectors(found.weights) / (1 - found.residual), found.residual)

    @cached_property
    def unit(self) -> Expansion:
        """Weights for an operator between `1` and `(1 + r) / (1 - r)`, with r the residual."""
        if self.counts.readout.transmitted:
            share = self.totals.exposure / self.totals.exposure.sum()
            return Expansion(np.stack([np.zeros_like(share), share], axis=1), 0.0)
        if self.inner_unit is None:
            on_a, on_b = self.counts.projectors.modes
            missing = np.argwhere(self.counts.projectors.populations[:on_a, :on_b] < 0)
            i, j = missing[0]
            raise UndeterminedError(
                "The rows do not determine the trace, so the counts cannot be normalized. Measure "
                f"the {len(missing)} missing populations (first: mode {i} on A with mode {j} on B),"
                " or all four port pairs with a calibration."
            )
        return self.inner_unit

    @cached_property
    def brightness(self) -> float:
        """The estimated trace, in counts per unit of exposure."""
        return float((self.unit.weights * self.rates).sum() * (1 - self.unit.residual))

    def shifted(self, found: Expansion, threshold: float) -> Array:
        """Weights for `W - threshold`, with every residual charged to the threshold.

        The weights miss W by at most the residual in norm, so `floor` is a threshold for them.
        Adding the trace is safe with the `unit`, which is at least 1. Subtracting it is safe only
        with weights that are at most 1, which `slack` sees to.

        Four ports also count the light outside the d modes. That is safe only while the trace
        has a positive weight, so a positive threshold takes the inner trace or counts as zero.
        """
        weights, floor = found.weights, threshold - found.residual
        if floor <= 0:
            return np.asarray(weights - floor * self.unit.weights)
        inner = self.inner_unit
        if inner is None:
            return weights
        slack = (1 - inner.residual) / (1 + inner.residual)
        return np.asarray(weights - floor * slack * inner.weights)

    def row_witness(self, weights: Array, rank: int) -> RowWitness:
        """Weights that are proven for `rank`, with what a test needs beside them."""
        projectors, unit = self.counts.projectors, self.unit.weights
        return RowWitness(projectors, weights, unit, rank, groups=self._groups)

    @cached_property
    def _groups(self) -> Blocks | None:
        """The blocks, if every group of the counts is exactly one of them."""
        counts, blocks = self.counts, self.blocks
        if not counts.is_grouped or counts.readout.transmitted or not blocks or blocks.is_tilted:
            return None
        block = np.argsort(blocks.rows.ravel())[counts.which] // counts.dimension**2
        is_one_block = all(np.ptp(block[rows]) == 0 for rows in members(counts.group))
        return blocks if is_one_block else None

    def centered(self, weights: Array, expected: Array) -> Array:
        """Add trace weights that sum to zero and cancel each row's `expected` contribution.

        With four ports, a change of brightness between rows then matters only in second order.
        """
        if not self.counts.readout.transmitted:
            return on_projectors(weights)
        mean = weights * expected
        return np.stack([weights, mean.sum() * self.unit.weights[:, 1] - mean], axis=1)


def on_projectors(weights: Array) -> Array:
    """Projector weights, with none on the trace."""
    return np.stack([weights, np.zeros_like(weights)], axis=1)
