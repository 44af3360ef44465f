"""Median photon pairs to certify d at 99.9%, with diagonal normalization and ideal gates."""

import math
from functools import partial

import numpy as np
from common import in_parallel, timed
from labs import lab, simulate
from oracles import paper_witness

from qpg_plugin import Witness, prove, sparse_witness, standard_witness
from qpg_plugin.physics.states import State
from qpg_plugin.planning.tailored.design import Conditions, tailor
from qpg_plugin.planning.tailored.source_model import SourceModel
from qpg_plugin.simulation.expectation import model_of

RATE_HZ, RUNS = 1e4, 21
CASES = {
    "d = 7, 2%, given": (np.ones(7), 0.02, True, "auto"),
    "d = 7, 2%, random phases learned": (np.ones(7), 0.02, False, "auto"),
    "d = 11, 1%, given": (np.ones(11), 0.01, True, "auto"),
    "d = 11, 7%, given, the paper's settings": (np.ones(11), 0.07, True, "star"),
    "d = 7, (-0.8)^i, 0.2%, given": ((-0.8) ** np.arange(7), 0.002, True, "auto"),
    "d = 7, (-0.8)^i, 0.2%, learned": ((-0.8) ** np.arange(7), 0.002, False, "auto"),
}


def run(amplitudes, noise, pairs, seed, **request):
    """The bound, and the pairs that the source emitted while the counter was open."""
    options = {"normalization": "diagonal", "time_s": pairs / RATE_HZ, "seed": seed}
    found, verdict = simulate(
        np.diag(amplitudes).ravel(), lab(white_noise=noise), **options, **request
    )
    return verdict.schmidt_number, found.seconds * RATE_HZ


def tailored(amplitudes, noise, given, mode_pairs, seed):
    phases = (
        1 if given else np.exp(2j * np.pi * np.random.default_rng(seed).random(len(amplitudes)))
    )
    expect = np.diag(amplitudes).ravel() if given else None
    bound, pairs = run(amplitudes * phases, noise, 1e9, seed, expect=expect, mode_pairs=mode_pairs)
    return pairs if bound == len(amplitudes) else math.inf


def fixed(amplitudes, noise, make):
    """The number of pairs at which half of the runs succeed."""
    d, low, high = len(amplitudes), 1e3, 1e10
    while high > 1.1 * low:
        middle = math.sqrt(low * high)
        wins = sum(
            run(amplitudes, noise, middle, seed, witness=make(d), sweeps=3)[0] == d
            for seed in range(RUNS)
        )
        low, high = (low, middle) if wins > RUNS / 2 else (middle, high)
    return f"{high:,.0f}" if high < 1e10 else "never"


def large(pairs):
    return timed(lambda: run(np.ones(32), 0.05, pairs, 0))


def model(amplitudes, noise):
    return SourceModel.from_dict(
        model_of(lab(white_noise=noise), State.from_array(np.diag(amplitudes).ravel()))
    )


if __name__ == "__main__":
    print("case | tailored | runs that certify d | limit | sparse | standard")
    for name, (amplitudes, noise, given, mode_pairs) in CASES.items():
        pairs = in_parallel(partial(tailored, amplitudes, noise, given, mode_pairs), range(RUNS))
        edges = mode_pairs.replace("auto", "all")
        growth = tailor(model(amplitudes, noise), len(amplitudes) - 1, edges, Conditions()).growth
        others = (
            in_parallel(partial(fixed, amplitudes, noise), (sparse_witness, standard_witness))
            if given
            else ()
        )
        figures = (
            f"{np.median(pairs):,.0f}",
            f"{np.isfinite(pairs).sum()}/{RUNS}",
            f"{math.log(1000) / growth:,.0f}",
        )
        print(name, *figures, *others, sep=" | ", flush=True)

    budgets = 2e6, 1e8
    for budget, (seconds, (bound, pairs)) in zip(budgets, in_parallel(large, budgets), strict=True):
        print(
            f"d = 32, 5%, {budget:.0e} allowed: {bound}, {pairs:,.0f} pairs, {seconds:.0f} s of CPU"
        )
    source = model(np.ones(32), 0.05)
    design_s, _ = timed(lambda: tailor(source, 28, "all", Conditions()), 3)
    turn = np.kron(*np.linalg.qr(np.random.default_rng(0).normal(size=(2, 11, 11)))[0])
    dense = Witness.from_matrix(turn @ paper_witness(11) @ turn.T)  # no symmetry is left
    dense_s, _ = timed(lambda: prove(dense, ranks=[2], two_sided=False))
    print(
        f"design at d = 32: {design_s:.1f} s; dense one-sided threshold at d = 11: {dense_s:.1f} s"
    )
