"""Estimates that are linear in the counts, with their errors from shot noise."""

import numpy as np
from scipy import sparse

from qpg_plugin.certify.pooled import PooledCounts, on_projectors
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator
from qpg_plugin.records.verdict import Estimate


def measure(pooled: PooledCounts, operator: Operator) -> Estimate | None:
    """`Tr(operator rho)`, or None if the rows do not determine it."""
    found = pooled.span.expand(operator)
    return None if found is None else estimate(pooled, on_projectors(found.weights))


def estimate(pooled: PooledCounts, weights: Array) -> Estimate | None:
    """The expectation value that `weights` stand for, or None without any light."""
    if pooled.brightness <= 0:
        return None
    rows = sparse.csr_array((weights @ pooled.counts.readout.response).reshape(1, -1))
    values, errors = _ratios(pooled, rows)
    return Estimate(float(values[0]), float(errors[0]))


def estimate_many(pooled: PooledCounts, weights: sparse.csr_array) -> tuple[Array, Array]:
    """Values and errors for a sparse matrix of projector weights, one estimate per row."""
    return _ratios(pooled, sparse.kron(weights, pooled.counts.readout.response[:1], format="csr"))


def _ratios(pooled: PooledCounts, rows: sparse.csr_array) -> tuple[Array, Array]:
    """Propagate shot noise through `(rows . rates) / trace`. An empty row counts one click."""
    ports = pooled.totals.clicks.shape[1]
    exposure = np.repeat(pooled.totals.exposure, ports)
    unit = (pooled.unit.weights @ pooled.counts.readout.response).ravel() * (
        1 - pooled.unit.residual
    )
    rates = pooled.totals.clicks.ravel() / exposure
    noise = rates / exposure
    values = rows @ rates / pooled.brightness
    variance = rows.power(2) @ noise - 2 * values * (rows @ (unit * noise))
    variance += values**2 * (unit**2 @ noise)
    if pooled.counts.is_grouped:
        variance -= _fixed_by_totals(pooled, rows, unit, values, exposure)
    empty = rows.power(2).multiply((rates == 0) / exposure**2).max(axis=1).toarray().ravel()
    return values, np.sqrt(np.maximum(variance, 0) + empty) / pooled.brightness


def _fixed_by_totals(
    pooled: PooledCounts, rows: sparse.csr_array, unit: Array, values: Array, exposure: Array
) -> Array:
    """The part of the Poisson variance that conditioning on the groups' totals removes."""
    counts, ports = pooled.counts, pooled.totals.clicks.shape[1]
    cells = (counts.which[:, None] * ports + np.arange(ports)).ravel()
    totals = np.maximum(np.bincount(counts.group, counts.clicks.sum(axis=1)), 1)
    group = np.repeat(counts.group, ports)
    shares = counts.clicks.ravel() / exposure[cells] / np.sqrt(totals[group])
    by_group = sparse.csr_array((shares, (cells, group)), shape=(len(unit), len(totals)))
    own, trace = rows @ by_group, unit @ by_group
    squares = np.asarray(own.power(2).sum(axis=1)).ravel()
    return np.asarray(squares - 2 * values * (own @ trace) + values**2 * (trace @ trace))
