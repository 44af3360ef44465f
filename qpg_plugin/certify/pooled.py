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

_LARGEST_DENSE_BLOCKS = 17  # modes; a table of bases with more is analyzed block by block
_LEAST_EXPOSURE = 1e-9  # of the largest one


class PooledCounts:
    """Screened counts, added up by projector.

    Weights have the shape `(projectors, 2)`: one on each projector, and one on the trace that four
    ports measure along with it. `rates` holds those two quantities per unit of exposure. A part of
    the counts shares the work on its projectors with the `whole`.
    """

    def __init__(self, counts: Counts, whole: "PooledCounts | None" = None) -> None:
        self.counts = counts
        self._exposures = exposures(counts)
        size = len(counts.projectors)
        # A group without a click has no exposure; a least one makes its rows useless, not infinite.
        least = _LEAST_EXPOSURE * (self._exposures.max() or 1.0)
        exposure = np.maximum(self._exposures, least)
        rows = np.arange(len(counts.which))
        self.totals = RowTotals.of(counts, rows, counts.which, exposure, size)
        self._whole = whole
        self.rates = self.totals.clicks / self.totals.exposure[:, None] @ counts.readout.response.T

    @cached_property
    def span(self) -> Span:
        """The operators whose expectation values the projectors determine."""
        if self._whole:
            return self._whole.span
        return Span(self.counts.projectors, self.totals.exposure)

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
            return self._unit_from_blocks(self.blocks)
        identity = self.span.expand(self.counts.projectors.identity())
        if identity is None:
            return None
        weights = on_projectors(identity.weights) / (1 - identity.residual)
        return Expansion(weights, identity.residual)

    def _unit_from_blocks(self, blocks: Blocks) -> Expansion | None:
        """Return the identity as the mean of the blocks that are complete, or None if none is."""
        p = self.counts.projectors
        errors = np.array(
            [
                incompleteness(p.kets_a[p.a[rows[:, 0]]], p.kets_b[p.b[rows[0]]])
                for rows in blocks.rows
            ]
        )
        is_complete = errors <= COMPLETE_WITHIN
        if not is_complete.any():
            return None
        weights = blocks.spread(np.ones(blocks.rows.shape) * is_complete[:, None, None])
        error = float(errors[is_complete].max())
        return Expansion(on_projectors(weights / is_complete.sum() / (1 - error)), error)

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

    def shifted(self, expansion: Expansion, threshold: float) -> Array:
        """Return weights for `W - threshold`, with every residual charged to the threshold.

        The weights miss W by at most the residual in norm, so `floor` is a threshold for them.
        Adding the trace is safe with the `unit`, which is at least 1. Subtracting it is safe only
        with weights that are at most 1, which `slack` sees to.

        Four ports also count the light outside the d modes. That is safe only while the trace
        has a positive weight, so a positive threshold takes the inner trace or counts as zero.
        """
        weights, floor = expansion.weights, threshold - expansion.residual
        if floor <= 0:
            return np.asarray(weights - floor * self.unit.weights)
        inner = self.inner_unit
        if inner is None:
            return weights
        slack = (1 - inner.residual) / (1 + inner.residual)
        return np.asarray(weights - floor * slack * inner.weights)

    def row_witness(self, weights: Array, rank: int) -> RowWitness:
        """Bundle weights that are proven for `rank` with what a test needs beside them."""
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
    """Return these weights on the projectors, with a second column of zeros for the trace."""
    return np.stack([weights, np.zeros_like(weights)], axis=1)
