"""Estimates that are linear in the counts, with their errors from shot noise.

Each estimate is a weighted sum of rates, divided by the measured trace (`pooled.brightness`). A
cell is one projector at one of its port pairs, of which there are one or four. A cell's rate is its
clicks over its exposure, which is the counting time or what stands in for that. The readout's
`response` turns weights on a projector and on the trace into weights on that projector's cells.
"""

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
    cell_weights = sparse.csr_array((weights @ pooled.counts.readout.response).reshape(1, -1))
    values, errors = _ratios(pooled, cell_weights)
    return Estimate(float(values[0]), float(errors[0]))


def estimate_many(pooled: PooledCounts, weights: sparse.csr_array) -> tuple[Array, Array]:
    """Return the values and errors of many estimates, one for each row of projector weights."""
    to_probability = pooled.counts.readout.response[:1]  # shape (1, port pairs)
    return _ratios(pooled, sparse.kron(weights, to_probability, format="csr"))


def _ratios(pooled: PooledCounts, cell_weights: sparse.csr_array) -> tuple[Array, Array]:
    """Return `(cell_weights @ rates) / trace` for each estimate, and its error from shot noise.

    `cell_weights` has the axes `[estimate, cell]`. The trace t is measured with the same counts as
    the numerator x. So to first order, the ratio v has the variance

        (Var(x) - 2 v Cov(x, t) + v^2 Var(t)) / t^2.

    Of the cells without any count, the one with the largest weight adds the variance of one click.
    """
    ports = pooled.totals.clicks.shape[1]
    exposure = np.repeat(pooled.totals.exposure, ports)
    unit = (pooled.unit.weights @ pooled.counts.readout.response).ravel()  # measures the trace
    unit = unit * (1 - pooled.unit.residual)  # takes out the margin that only the proofs need
    rates = pooled.totals.clicks.ravel() / exposure
    rate_variances = rates / exposure
    values = cell_weights @ rates / pooled.brightness
    covariance = cell_weights @ (unit * rate_variances)
    variance = cell_weights.power(2) @ rate_variances - 2 * values * covariance
    variance += values**2 * (unit**2 @ rate_variances)
    if pooled.counts.is_grouped:
        variance -= _fixed_by_totals(pooled, cell_weights, unit, values, exposure)
    empty = cell_weights.power(2).multiply((rates == 0) / exposure**2).max(axis=1).toarray().ravel()
    return values, np.sqrt(np.maximum(variance, 0) + empty) / pooled.brightness


def _fixed_by_totals(
    pooled: PooledCounts,
    cell_weights: sparse.csr_array,
    unit: Array,
    values: Array,
    exposure: Array,
) -> Array:
    """Return the part of the Poisson variance that fixing each group's total count removes.

    Given its total N, a group's clicks n are multinomial. A sum with the weights w then has the
    variance `sum w^2 n - (sum w n)^2 / N`. This returns the second term, added over the groups, for
    `w = (cell_weights - value * unit) / exposure`. The square is multiplied out to stay sparse.
    """
    counts, ports = pooled.counts, pooled.totals.clicks.shape[1]
    cells = (counts.which[:, None] * ports + np.arange(ports)).ravel()
    totals = np.maximum(np.bincount(counts.group, counts.clicks.sum(axis=1)), 1)
    group = np.repeat(counts.group, ports)
    shares = counts.clicks.ravel() / exposure[cells] / np.sqrt(totals[group])
    by_group = sparse.csr_array((shares, (cells, group)), shape=(len(unit), len(totals)))
    numerators, trace = cell_weights @ by_group, unit @ by_group
    squares = np.asarray(numerators.power(2).sum(axis=1)).ravel()
    return np.asarray(squares - 2 * values * (numerators @ trace) + values**2 * (trace @ trace))
