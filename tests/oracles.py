"""States and closed forms, written without the code under test."""

import csv
import math
from pathlib import Path

import numpy as np

PLAN_COLUMNS = ["m", "n", "p", "q", "c_a", "c_b", "phi_a", "phi_b"]


def random_matrix(rng, rows, columns):
    return rng.normal(size=(rows, columns)) + 1j * rng.normal(size=(rows, columns))


def random_unitary(rng, d):
    return np.linalg.qr(random_matrix(rng, d, d))[0]


def random_density(rng, d, rank=3):
    """Complex, mixed, and not symmetric between the photons."""
    root = random_matrix(rng, d * d, rank)
    return root @ root.conj().T / np.linalg.norm(root) ** 2


def random_hermitian(rng, d):
    matrix = random_matrix(rng, d * d, d * d)
    return matrix + matrix.conj().T


def random_ket_of_rank(rng, d, rank):
    ket = (random_matrix(rng, d, rank) @ random_matrix(rng, rank, d)).ravel()
    return ket / np.linalg.norm(ket)


def density(ket):
    ket = np.ravel(ket) / np.linalg.norm(ket)
    return np.outer(ket, ket.conj())


def with_noise(ket, noise):
    pure = density(ket)
    return (1 - noise) * pure + noise * np.eye(len(pure)) / len(pure)


def gate_ket(d, m, n, c, phi):
    return c * np.eye(d)[m] + math.sqrt(1 - c * c) * np.exp(1j * phi) * np.eye(d)[n]


def paper_a(rho, setting):
    """The paper's quantity A, term by term from the elements C_ijkl = <ij|rho|kl>."""
    m, n, p, q, c_a, c_b, phi_a, phi_b = setting
    c = rho.reshape((math.isqrt(len(rho)),) * 4)
    s_a, s_b = math.sqrt(1 - c_a**2), math.sqrt(1 - c_b**2)
    on_a, on_b = np.exp(1j * phi_a), np.exp(1j * phi_b)
    populations = (
        c_a**2 * c_b**2 * c[m, p, m, p]
        + c_a**2 * s_b**2 * c[m, q, m, q]
        + s_a**2 * c_b**2 * c[n, p, n, p]
        + s_a**2 * s_b**2 * c[n, q, n, q]
    )
    coherences = (
        on_a * c_a * s_a * (c_b**2 * c[m, p, n, p] + s_b**2 * c[m, q, n, q])
        + on_b * c_b * s_b * (c_a**2 * c[m, p, m, q] + s_a**2 * c[n, p, n, q])
        + c_a * s_a * c_b * s_b * (on_a * on_b * c[m, p, n, q] + on_a / on_b * c[m, q, n, p])
    )
    return float(populations.real + 2 * coherences.real)


def paper_threshold(d, rank):
    return -0.5 if (d, rank) == (2, 1) else -math.sqrt(d * d - 4 * d + 4 * rank) / d


def paper_witness(d):
    """For d >= 4."""
    matrix, pairs = np.zeros((d * d, d * d)), np.arange(1, d) * (d + 1)
    matrix[0, 0] = 1 - 2 / d
    matrix[pairs, pairs] = 2 / d - 1
    matrix[0, pairs] = matrix[pairs, 0] = -2 / d
    return matrix


def on_sparse_threshold(d, rank):
    """The ket of this Schmidt rank that attains the paper's threshold, for rank >= 2."""
    pairs = np.arange(rank) * (d + 1)
    ket = np.zeros(d * d)
    ket[pairs] = np.linalg.eigh(paper_witness(d)[np.ix_(pairs, pairs)])[1][:, 0]
    return ket


def isotropic(d, rank):
    """Fidelity rank/d: its Schmidt number is `rank`, and any less noise makes it higher."""
    return with_noise(np.eye(d), (1 - rank / d) / (1 - 1 / d**2))


def entangled_fraction(rho):
    """The highest fidelity to a maximally entangled state, for one ket with white noise."""
    d, (values, vectors) = math.isqrt(len(rho)), np.linalg.eigh(rho)
    sizes = np.linalg.svd(vectors[:, -1].reshape(d, d), compute_uv=False)
    return values[0] + (values[-1] - values[0]) * sizes.sum() ** 2 / d


def turned(rng, rho):
    """The same state in random bases."""
    d = math.isqrt(len(rho))
    turn = np.kron(random_unitary(rng, d), random_unitary(rng, d))
    return turn @ rho @ turn.conj().T


def uniform_product(d):
    """Scores -1 on the paper's witness if the matched populations are taken for the trace."""
    return np.full(d * d, 1 / d)


def unbiased_bases(d):
    """All d + 1 of an odd prime d, as columns."""
    n = np.arange(d)
    return [np.eye(d)] + [
        np.exp(2j * np.pi * (k * n[:, None] ** 2 + np.outer(n, n)) / d) / np.sqrt(d) for k in n
    ]


def basis_rows(rng, rho, bases, pairs):
    """Rows of a ket table, one group for each basis, with `pairs[group]` expected in it."""
    return [
        {
            "ket_a": " ".join(f"{x:.12f}" for x in a + 0j),
            "ket_b": " ".join(f"{x:.12f}" for x in b + 0j),
            "counts": rng.poisson(mean * max((np.kron(a, b).conj() @ rho @ np.kron(a, b)).real, 0)),
            "group": group,
        }
        for group, (basis, mean) in enumerate(zip(bases, pairs, strict=True))
        for a in basis.T
        for b in basis.conj().T
    ]


def setting_rows(rng, rho, settings, pairs):
    return [
        {
            **dict(zip(PLAN_COLUMNS, s, strict=True)),
            "counts": rng.poisson(pairs * max(paper_a(rho, s), 0)),
        }
        for s in settings
    ]


def write_table(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return Path(path)


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
