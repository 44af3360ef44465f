"""Construction and proofs against others. Needs: pip install "toqito>=1.3" sympy

The argument `toqito` or `paper` picks one comparison.
"""

import sys
import warnings

import cvxpy as cp
import numpy as np
from common import command_cost, timed
from oracles import paper_threshold, paper_witness, random_matrix
from toqito.matrix_props import sk_operator_norm

from qpg_plugin import construct, prove, sparse_witness


def see_saw(matrix, d, rank, rng):
    found = []
    for _ in range(5):
        ket = random_matrix(rng, d, d)
        for turn in range(30):
            left, _, right = np.linalg.svd(ket)
            frame = (
                np.kron(left[:, :rank], np.eye(d))
                if turn % 2
                else np.kron(np.eye(d), right[:rank].T)
            )
            values, vectors = np.linalg.eigh(frame.conj().T @ matrix @ frame)
            ket = (frame @ vectors[:, 0]).reshape(d, d)
        found.append((values[0], ket.ravel()))
    return min(found, key=lambda pair: pair[0])


def literal(d, rank):
    """The paper's algorithm as printed: a dense SDP, one cut at a time, and bisection to 1e-3."""
    rng, target, one = np.random.default_rng(0), np.eye(d).ravel() / np.sqrt(d), np.eye(d * d)
    hidden = np.ones((d,) * 4)
    for j in range(d):
        hidden[0, 0, j, j] = hidden[j, j, 0, 0] = hidden[0, j, 0, j] = hidden[j, 0, j, 0] = hidden[
            j, j, j, j
        ] = 0
    w = cp.Variable((d * d, d * d), hermitian=True)
    fixed = [
        w << one,
        w >> -one,
        cp.real(target @ w @ target) == -1,
        cp.multiply(hidden.reshape(w.shape), w) == 0,
    ]

    def feasible(threshold):
        cuts = []
        while True:
            problem = cp.Problem(
                cp.Minimize(0), fixed + [cp.real(ket.conj() @ w @ ket) >= threshold for ket in cuts]
            )
            try:
                problem.solve(cp.CLARABEL)
            except cp.SolverError:
                return False
            if not problem.status.startswith("optimal"):
                return False
            value, ket = see_saw(w.value, d, rank, rng)
            if value > threshold - 1e-4:
                return True
            cuts.append(ket)

    low, high = -1.0, 0.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (middle, high) if feasible(middle) else (low, middle)
    return low


def against_the_papers_algorithm():
    slow, value = timed(lambda: literal(5, 3))
    fast, witness = timed(lambda: construct(5, 3), 5)
    print(
        f"(5, 3): literal {slow:.1f} s ({value:.4f}), "
        f"construct {fast:.3f} s ({witness.threshold(3):.6f}), ratio {slow / fast:.0f}"
    )
    small, _ = timed(lambda: literal(4, 2))
    large, _ = timed(lambda: construct(16, 8), 3)
    _, memory = command_cost("construct", "--dim", 16, "--rank", 8)
    print(f"literal (4, 2) {small:.1f} s; construct (16, 8) {large:.2f} s, {memory:.0f} MB")


def against_toqito():
    operator = np.eye(121) - paper_witness(11)
    slow, (_, upper) = timed(lambda: sk_operator_norm(operator, 2, [11, 11]))
    fast, witness = timed(lambda: prove(sparse_witness(11), ranks=[2]), 5)
    print(
        f"(11, 2): toqito {slow:.1f} s ({1 - upper:.6f}), "
        f"prove {fast:.3f} s ({witness.threshold(2):.6f}), "
        f"ratio {slow / fast:.0f}; exact {paper_threshold(11, 2):.6f}"
    )


warnings.simplefilter("ignore")
construct(3, 1)  # the imports
for comparison in (against_toqito, against_the_papers_algorithm):
    if any(word in comparison.__name__ for word in sys.argv[1:] or [""]):
        comparison()
