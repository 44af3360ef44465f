"""Search the states of Schmidt rank k for the lowest value of an operator."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.operators import Operator

_EXACT_STEPS_UP_TO = 100  # rank times dimension; beyond it, gradient steps are cheaper
_ROUNDS = 12


def search(
    operator: Operator, rank: int, generator: np.random.Generator, *, starts: int = 6
) -> list[tuple[float, Array]]:
    """Local minima as (value, d x d amplitudes), lowest first. Each value is attained, not proven.

    One start is the lowest eigenvector cut down to `rank`; the others are random.
    """
    d = operator.dimension
    shape = d * d, d * d
    matrix = sparse.csr_array((operator.values, (operator.rows, operator.columns)), shape=shape)
    real, imaginary = generator.normal(size=(2, starts, d, d))
    kets = real + 1j * imaginary
    kets[0] = operator.lowest()[1] + 1e-3 * kets[0]
    found = []
    for start in kets:
        near = _see_saw(matrix, start, rank) if rank * d <= _EXACT_STEPS_UP_TO else start
        ket = _descend(matrix, near, rank)
        found.append((operator.expectation(ket), ket))
    return sorted(found, key=lambda pair: pair[0])


def _see_saw(matrix: sparse.csr_array, ket: Array, rank: int) -> Array:
    """Fix one photon's k-dimensional subspace, and take the lowest eigenvector on the rest."""
    d, previous = len(ket), np.inf
    for turn in range(_ROUNDS):
        left, _, right = np.linalg.svd(ket)
        frame = (
            np.kron(left[:, :rank], np.eye(d)) if turn % 2 else np.kron(np.eye(d), right[:rank].T)
        )
        values, vectors = np.linalg.eigh(frame.conj().T @ (matrix @ frame))
        ket = (frame @ vectors[:, 0]).reshape(d, d)
        if previous - values[0] < 1e-9:
            break
        previous = values[0]
    return ket


def _descend(matrix: sparse.csr_array, ket: Array, rank: int) -> Array:
    """Finish with quasi-Newton steps on the two factors, where the see-saw would crawl."""
    left, schmidt, right = np.linalg.svd(ket / np.linalg.norm(ket))
    roots = np.sqrt(schmidt[:rank] + 1e-6)
    start = np.ascontiguousarray([left[:, :rank] * roots, right[:rank].T * roots], complex)

    def value_and_gradient(flat: Array) -> tuple[float, Array]:
        a, b = flat.view(complex).reshape(start.shape)
        state = (a @ b.T).ravel()
        image, norm = matrix @ state, np.vdot(state, state).real
        value = np.vdot(state, image).real / norm
        slope = (2 * (image - value * state) / norm).reshape(ket.shape)
        return value, np.array([slope @ b.conj(), slope.T @ a.conj()]).ravel().view(float)

    options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 400}
    best = minimize(
        value_and_gradient, start.ravel().view(float), jac=True, method="L-BFGS-B", options=options
    )
    a, b = best.x.view(complex).reshape(start.shape)
    return np.asarray(a @ b.T / np.linalg.norm(a @ b.T))
