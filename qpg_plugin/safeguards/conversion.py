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


class Conversion(NamedTuple):
    """A limit on the product of both gates' conversions, and whether the calibration is wrong."""

    limit: float
    contradicted: bool = False


def conversion_limit(counts: Counts) -> Conversion | None:
    """None without four ports."""
    known, p = counts.readout.calibration, counts.projectors
    if not known:
        return None
    values, errors = np.reshape(known.numbers(), (2, 4))
    calibrated, doubt = values[0] * values[1], np.linalg.norm(errors / values)
    if not len(p):
        return Conversion(float(calibrated))
    weighted = counts.clicks * counts.readout.response[1]
    totals, step = weighted.sum(axis=1), counts.readout.response[1].max()

    def summed(rows: Array, ports: list[int], weights: Array) -> tuple[float, float]:
        """A weighted sum of the rows' converted shares, and its standard error."""
        converted, total = (
            sum_by(rows, x, len(weights)) for x in (weighted[:, ports].sum(axis=1), totals)
        )
        total = np.maximum(total, step)
        shares = converted / total
        return weights @ shares, np.sqrt(weights**2 @ (step * (shares + step / total) / total))

    estimates = [summed(counts.which, [0], 1.0 * (p.widths == 1).all(axis=1))]
    arms = [(p.kets_a, p.a[counts.which], [0, 1]), (p.kets_b, p.b[counts.which], [0, 2])]
    (on_a, error_a), (on_b, error_b) = (
        summed(rows, ports, _identity_weights(kets, sum_by(rows, totals, len(kets))))
        for kets, rows, ports in arms
    )
    estimates.append((on_a * on_b, np.hypot(on_a * error_b, on_b * error_a)))

    limit = max(value + _UPPER_LIMIT * error for value, error in estimates)
    if any(v - calibrated > _CONTRADICTION * np.hypot(e, doubt * v) for v, e in estimates):
        return Conversion(float(limit), contradicted=True)
    unseen = max(_UNSEEN - _COVERED * counts.tolerances.efficiency, 0) * counts.cautious
    return Conversion(float(np.clip(limit, calibrated, min(calibrated * (1 + unseen), 1))))


def _identity_weights(kets: Array, light: Array) -> Array:
    """The least noisy weights with which one photon's projectors add up to the identity.

    If there are none, the single modes among the kets give a part of it.
    """
    size, d = kets.shape
    rows = SparseMap(Projectors(kets, np.eye(1, d), np.arange(size), np.zeros(size, int)))
    modes = np.arange(d) * d
    wanted = Operator.from_entries(d, modes, modes, np.ones(1)).at(rows.keys).real
    scale = np.sqrt(light / max(light.max(), 1e-300) + 1e-6)
    matrix = vstack([rows.matrix.real.T, rows.matrix.imag.T]) * scale
    weights, _, _, residual, *_ = lsqr(matrix, np.r_[wanted, 0 * wanted], atol=1e-9, btol=1e-9)
    if residual < 1e-3:
        return np.asarray(weights * scale)
    return np.asarray(1.0 * (np.count_nonzero(kets, axis=1) == 1))
