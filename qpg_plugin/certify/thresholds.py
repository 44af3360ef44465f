"""The built-in witnesses. Their thresholds are closed forms; docs/theory.md has the proofs."""

import math

import numpy as np

from qpg_plugin.certify.witness import Threshold, Witness
from qpg_plugin.physics.operators import Operator
from qpg_plugin.records.limits import check_dimension

_ROUNDING = 1e-14  # the stored operator and square roots are exact only to the last digit


def sparse_witness(dimension: int) -> Witness:
    """The witness of Wyderka et al. (arXiv:2210.05272), whose elements number O(d).

    `W = a |00><00| - b sum_i (|00><ii| + |ii><00|) - a sum_i |ii><ii|` with `b = 2/d`, `a = 1 - b`.
    Schmidt number k has `Tr(W rho) >= -sqrt(d^2 - 4d + 4k) / d`, except that a product state
    reaches -1/2 at d = 2. At d = 3, W also holds `|0j><0j| + |j0><j0|` for j = 1 and 2. The paper
    leaves k = 2 open; docs/theory.md proves it.

    Args:
        dimension: Modes per photon, d.

    >>> round(sparse_witness(4).threshold(3), 4)
    -0.866
    """
    d = check_dimension(dimension)
    b = 2 / d
    pairs, zero = np.arange(1, d) * (d + 1), np.zeros(1, int)
    terms = [(zero, zero, 1 - b), (zero, pairs, -b), (pairs, zero, -b), (pairs, pairs, b - 1)]
    if d == 3:
        crossed = np.array([1, 2, 3, 6])  # |01>, |02>, |10>, |20>
        terms.append((crossed, crossed, 1.0))
    parts = [Operator.from_entries(d, rows, columns, np.array(v)) for rows, columns, v in terms]
    reach = [0.5] if d == 2 else [math.sqrt(d * d - 4 * d + 4 * k) / d for k in range(1, d)]
    return _tight("sparse", sum(parts[1:], parts[0]), reach)


def standard_witness(dimension: int) -> Witness:
    """Minus the projector on the maximally entangled state.

    Schmidt number k has `Tr(W rho) = -F >= -k/d` (Terhal and Horodecki, PRA 61, 040301).

    Args:
        dimension: Modes per photon, d.

    >>> round(standard_witness(4).threshold(3), 4)
    -0.75
    """
    d = check_dimension(dimension)
    pairs = np.arange(d) * (d + 1)
    operator = Operator.from_entries(d, pairs[:, None], pairs, np.array(-1 / d))
    return _tight("standard", operator, [k / d for k in range(1, d)])


def _tight(name: str, operator: Operator, reach: list[float]) -> Witness:
    thresholds = (
        Threshold(k, -c - _ROUNDING, -c, is_theorem=True)
        for k, c in enumerate([*reach, 1.0], start=1)
    )
    return Witness(name, operator, tuple(thresholds), target_value=-1.0)


CATALOG = {"sparse": sparse_witness, "standard": standard_witness}
