"""Counts added up by projector, and the estimates that are linear in them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from qpg_plugin.analysis.evidence import Tally, Weighting
from qpg_plugin.analysis.groups import exposures
from qpg_plugin.analysis.span import Expansion, Span
from qpg_plugin.arrays import Array
from qpg_plugin.counts import Counts
from qpg_plugin.errors import UndeterminedError
from qpg_plugin.operators import Operator
from qpg_plugin.verdict import Estimate


class Sample:
    """Settled counts. Weights have shape `(projectors, 2)`: on each projector, and on the trace."""

    def __init__(self, counts: Counts, span: Span | None = None) -> None:
        self.counts = counts
        self._exposures = exposures(counts)
        size = len(counts.projectors)
        # A group without a click has no exposure; the floor makes its rows useless, not infinite.
        floor = 1e-9 * (self._exposures.max() or 1.0)
        self.tally = Tally.of(counts.which, np.maximum(self._exposures, floor), counts.clicks, size)
        self.span = span or Span(counts.projectors, self.tally.exposure)
        self.rates = self.tally.clicks / self.tally.exposure[:, None] @ counts.response.T

    @cached_property
    def inner_unit(self) -> Expansion | None:
        """Weights for the identity on the d modes, from the converted ports alone."""
        found = self.span.expand(Operator.identity(self.counts.dimension))
        if found is None:
            return None
        return Expansion(on_projectors(found.weights) / (1 - found.residual), found.residual)

    @cached_property
    def unit(self) -> Expansion:
        """Weights for an operator between `1` and `(1 + r) / (1 - r)`, with r the residual."""
        if self.counts.has_ports:
            share = self.tally.exposure / self.tally.exposure.sum()
            return Expansion(np.stack([np.zeros_like(share), share], axis=1), 0.0)
        if self.inner_unit is None:
            missing = np.argwhere(self.counts.projectors.populations < 0)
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

    def weighting(self, weights: Array, rank: int) -> Weighting:
        """Weights that are proven for `rank`, with what a test needs beside them."""
        return Weighting(self.counts.projectors, weights, self.unit.weights, rank)

    def centered(self, weights: Array, expected: Array) -> Array:
        """Add trace weights that sum to zero and cancel each row's `expected` contribution.

        With four ports, a change of brightness between rows then matters only in second order.
        """
        if not self.counts.has_ports:
            return on_projectors(weights)
        mean = weights * expected
        return np.stack([weights, mean.sum() * self.unit.weights[:, 1] - mean], axis=1)

    def measure(self, operator: Operator) -> Estimate | None:
        """`Tr(operator rho)`, or None if the rows do not determine it."""
        found = self.span.expand(operator)
        return None if found is None else self.estimate(on_projectors(found.weights))

    def estimate(self, weights: Array) -> Estimate | None:
        """The expectation value that `weights` stand for, or None without any light."""
        if self.brightness <= 0:
            return None
        rows = sparse.csr_array((weights @ self.counts.response).reshape(1, -1))
        values, errors = self._ratios(rows)
        return Estimate(float(values[0]), float(errors[0]))

    def estimate_many(self, weights: sparse.csr_array) -> tuple[Array, Array]:
        """Values and errors for a sparse matrix of projector weights, one estimate per row."""
        return self._ratios(sparse.kron(weights, self.counts.response[:1], format="csr"))

    def _ratios(self, rows: sparse.csr_array) -> tuple[Array, Array]:
        """Propagate shot noise through `(rows . rates) / trace`. An empty row counts one click."""
        ports = self.tally.clicks.shape[1]
        exposure = np.repeat(self.tally.exposure, ports)
        unit = (self.unit.weights @ self.counts.response).ravel() * (1 - self.unit.residual)
        rates = self.tally.clicks.ravel() / exposure
        noise = rates / exposure
        values = rows @ rates / self.brightness
        variance = rows.power(2) @ noise - 2 * values * (rows @ (unit * noise))
        variance += values**2 * (unit**2 @ noise)
        if self.counts.is_grouped:
            variance -= self._fixed_by_totals(rows, unit, values, exposure)
        empty = rows.power(2).multiply((rates == 0) / exposure**2).max(axis=1).toarray().ravel()
        return values, np.sqrt(np.maximum(variance, 0) + empty) / self.brightness

    def _fixed_by_totals(
        self, rows: sparse.csr_array, unit: Array, values: Array, exposure: Array
    ) -> Array:
        """The part of the Poisson variance that conditioning on the groups' totals removes."""
        counts, ports = self.counts, self.tally.clicks.shape[1]
        cells = (counts.which[:, None] * ports + np.arange(ports)).ravel()
        totals = np.maximum(np.bincount(counts.group, counts.clicks.sum(axis=1)), 1)
        group = np.repeat(counts.group, ports)
        shares = counts.clicks.ravel() / exposure[cells] / np.sqrt(totals[group])
        by_group = sparse.csr_array((shares, (cells, group)), shape=(len(unit), len(totals)))
        own, trace = rows @ by_group, unit @ by_group
        squares = np.asarray(own.power(2).sum(axis=1)).ravel()
        return np.asarray(squares - 2 * values * (own @ trace) + values**2 * (trace @ trace))


def on_projectors(weights: Array) -> Array:
    """Projector weights, with none on the trace."""
    return np.stack([weights, np.zeros_like(weights)], axis=1)
