"""An upper limit on the conversion of both gates, from a run's own four port pairs.

Gates that convert more than was calibrated make every probability look larger. Two sums show
that: each arm's converted share, over a basis of its modes, and the converted coincidences of all
the populations that were measured. Neither can exceed the true conversion.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack
from scipy.sparse.linalg import lsqr

from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.physics.maps import SparseMap
from qpg_plugin.physics.operators import Operator
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.counts import Counts

_CONTRADICTION = 3.0  # standard errors above the calibration
_UPPER_LIMIT = 2.0  # standard errors; the test's own margin comes on top
_UNSEEN = 0.05  # the rise since the calibration that is allowed for until the counts rule it out
_COVERED = 2.5  # times an efficiency tolerance is the rise that it already covers
_COMPLETE_WITHIN = 1e-3  # by which one photon's weighted projectors may miss the identity
# Columns of the four port pairs: those in which both photons were converted, or A's, or B's.
_BOTH_CONVERTED = [0]
_A_CONVERTED = [0, 1]
_B_CONVERTED = [0, 2]


class Conversion(NamedTuple):
    """A limit on the product of both gates' conversions, and whether the calibration is wrong."""

    limit: float
    contradicted: bool = False


def conversion_limit(counts: Counts) -> Conversion | None:
    """Return an upper limit on the conversion of both gates, or None without a calibration."""
    calibration = counts.readout.calibration
    if not calibration:
        return None
    values, errors = np.reshape(calibration.numbers(), (2, 4))
    calibrated = values[0] * values[1]
    relative_error = np.linalg.norm(errors / values)
    if not len(counts.projectors):
        return Conversion(float(calibrated))

    estimates = _estimates(counts)
    limit = max(value + _UPPER_LIMIT * error for value, error in estimates)
    for value, error in estimates:
        if value - calibrated > _CONTRADICTION * np.hypot(error, relative_error * value):
            return Conversion(float(limit), contradicted=True)
    unseen = 0.0
    if counts.cautious:
        unseen = max(_UNSEEN - _COVERED * counts.tolerances.efficiency, 0)
    return Conversion(float(np.clip(limit, calibrated, min(calibrated * (1 + unseen), 1))))


def _estimates(counts: Counts) -> list[tuple[float, float]]:
    """Return the conversion as the populations show it and as the arms do, each with its error."""
    p = counts.projectors
    weighted = counts.clicks * counts.readout.response[1]
    totals = weighted.sum(axis=1)
    one_click = counts.readout.response[1].max()

    def summed(labels: Array, ports: list[int], weights: Array) -> tuple[float, float]:
        """Return a weighted sum of each label's share in these ports, and its standard error."""
        converted = sum_by(labels, weighted[:, ports].sum(axis=1), len(weights))
        total = np.maximum(sum_by(labels, totals, len(weights)), one_click)
        shares = converted / total
        variances = one_click * (shares + one_click / total) / total
        return weights @ shares, np.sqrt(weights**2 @ variances)

    def of_arm(kets: Array, ket_of_row: Array, ports: list[int]) -> tuple[float, float]:
        light = sum_by(ket_of_row, totals, len(kets))
        return summed(ket_of_row, ports, _identity_weights(kets, light))

    is_population = (p.widths == 1).all(axis=1)
    from_populations = summed(counts.which, _BOTH_CONVERTED, is_population.astype(float))
    on_a, error_a = of_arm(p.kets_a, p.a[counts.which], _A_CONVERTED)
    on_b, error_b = of_arm(p.kets_b, p.b[counts.which], _B_CONVERTED)
    return [from_populations, (on_a * on_b, np.hypot(on_a * error_b, on_b * error_a))]


def _identity_weights(kets: Array, light: Array) -> Array:
    """Return the least noisy weights with which one photon's projectors add up to the identity.

    `light` is what was counted with each ket. If there are no such weights, the single modes among
    the kets give a part of the identity.
    """
    size, d = kets.shape
    # Pairing every ket with mode 0 of the other photon lets the maps of two photons serve for one.
    rows = SparseMap(Projectors(kets, np.eye(1, d), np.arange(size), np.zeros(size, int)))
    modes = np.arange(d) * d
    wanted = Operator.from_entries(d, modes, modes, np.ones(1)).at(rows.keys).real
    scale = np.sqrt(light / max(light.max(), 1e-300) + 1e-6)
    matrix = vstack([rows.matrix.real.T, rows.matrix.imag.T]) * scale
    weights, _, _, residual, *_ = lsqr(matrix, np.r_[wanted, 0 * wanted], atol=1e-9, btol=1e-9)
    if residual < _COMPLETE_WITHIN:
        return np.asarray(weights * scale)
    return np.asarray(np.count_nonzero(kets, axis=1) == 1, float)
