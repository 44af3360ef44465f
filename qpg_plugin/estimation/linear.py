"""Estimates that are linear in the counts, with their errors from shot noise."""

import numpy as np
from scipy import sparse

from qpg_plugin.certify.pooled import PooledCounts, on_projectors
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator
from qpg_plugin.records.verdict import Estimate


def measure(pooled: PooledCounts, operator: Operator) -> Estimate | None:
    """Estimate `Tr(operator rho)`, or return None if the rows do not determine it."""
    expansion = pooled.span.expand(operator)
    return None if expansion is None else estimate(pooled, on_projectors(expansion.weights))


def estimate(pooled: PooledCounts, weights: Array) -> Estimate | None:
    """Estimate the expectation value that `weights` stand for, or return None without light.

    `weights[s]` holds the weight on projector s, and that on its windows' measure of the trace.
    """
    if pooled.brightness <= 0:
        return None
    rows = sparse.csr_array((weights @ pooled.counts.readout.response).reshape(1, -1))
    values, errors = _ratios(pooled, rows)
    return Estimate(float(values[0]), float(errors[0]))


def estimate_many(pooled: PooledCounts, weights: sparse.csr_array) -> tuple[Array, Array]:
    """Return the values and errors of many estimates, one for each row of projector weights."""
    return _ratios(pooled, sparse.kron(weights, pooled.counts.readout.response[:1], format="csr"))


def _ratios(pooled: PooledCounts, rows: sparse.csr_array) -> tuple[Array, Array]:
    """Return `(rows @ rates) / trace` for each row of weights, and its error from shot noise.

    The trace is measured with the same counts, so its variance and its covariance with the
    numerator both enter. Of the cells without any count, the one with the largest weight adds the
    variance of one click.
    """
    ports = pooled.totals.clicks.shape[1]
    exposure = np.repeat(pooled.totals.exposure, ports)
    unit = (pooled.unit.weights @ pooled.counts.readout.response).ravel()  # measures the trace
    unit = unit * (1 - pooled.unit.residual)
    rates = pooled.totals.clicks.ravel() / exposure
    rate_variances = rates / exposure
    values = rows @ rates / pooled.brightness
    variance = rows.power(2) @ rate_variances - 2 * values * (rows @ (unit * rate_variances))
    variance += values**2 * (unit**2 @ rate_variances)
    if pooled.counts.is_grouped:
        variance -= _fixed_by_totals(pooled, rows, unit, values, exposure)
    empty = rows.power(2).multiply((rates == 0) / exposure**2).max(axis=1).toarray().ravel()
    return values, np.sqrt(np.maximum(variance, 0) + empty) / pooled.brightness


def _fixed_by_totals(
    pooled: PooledCounts, rows: sparse.csr_array, unit: Array, values: Array, exposure: Array
) -> Array:
    """Return the part of the Poisson variance that fixing each group's total count removes."""
    counts, ports = pooled.counts, pooled.totals.clicks.shape[1]
    cells = (counts.which[:, None] * ports + np.arange(ports)).ravel()
    totals = np.maximum(np.bincount(counts.group, counts.clicks.sum(axis=1)), 1)
    group = np.repeat(counts.group, ports)
    shares = counts.clicks.ravel() / exposure[cells] / np.sqrt(totals[group])
    by_group = sparse.csr_array((shares, (cells, group)), shape=(len(unit), len(totals)))
    numerators, trace = rows @ by_group, unit @ by_group
    squares = np.asarray(numerators.power(2).sum(axis=1)).ravel()
    return np.asarray(squares - 2 * values * (numerators @ trace) + values**2 * (trace @ trace))
