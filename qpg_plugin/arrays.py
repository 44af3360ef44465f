"""The array type used in annotations, and two grouping helpers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def sum_by(labels: Array, values: Array, size: int) -> Array:
    """Add up the rows of `values` that share a label. Shape `(size, *values.shape[1:])`."""
    total = np.zeros((size, *values.shape[1:]), np.result_type(values, float))
    np.add.at(total, labels, values)
    return total


def members(labels: Array) -> list[Array]:
    """The positions of each distinct label, in the order of the labels."""
    if not len(labels):
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
