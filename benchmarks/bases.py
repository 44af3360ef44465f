"""Photon pairs and lab time of runs in unbiased bases, at 99.9% and the default tolerances.

Arguments pick the cases whose names contain one of them.
"""

import sys

import numpy as np
from common import in_parallel, timed
from labs import lab, simulate
from oracles import random_unitary

from qpg_plugin import Tolerances
from qpg_plugin.simulation.optics import source_state

RUNS = 21
SLOW = {"pair_rate_hz": 1e3, "switch_s": 0.3}
EXACT = {"tolerances": Tolerances(efficiency=0, mode=0), "goal": 30}


def maximal(d):
    return lambda rng: np.eye(d)


def misaligned(rng):
    """A Gaussian pair source, 10% wider than the gates' modes, with chirp, delay and detuning."""
    keys = {"pump_fwhm_thz": 0.107, "source.phase_matching_fwhm_thz": 2.03, "chirp_ps2": 3.0}
    keys |= {"delay_ps": 0.2, "detuning_thz": 0.03}
    return source_state(lab(**{"modes.fwhm_thz": 0.3}, **keys), 7).kets[0]


CASES = {  # the ket, whether it is given, the lab, the request
    "misaligned, 0.5%, learned": (misaligned, False, {"white_noise": 0.005}, {}),
    "random bases, 2%, learned": (lambda rng: random_unitary(rng, 7), False, {}, {}),
    "(-0.8)^i, 0.2%, given": (
        lambda _: np.diag((-0.8) ** np.arange(7)),
        True,
        {"white_noise": 0.002},
        {},
    ),
    "maximal, 2%, given": (maximal(7), True, {}, {}),
    "slow, given": (maximal(7), True, SLOW, {}),
    "slow, given, 5 outputs": (maximal(7), True, SLOW | {"outputs": 5}, {}),
    "slow, given, 7 outputs": (maximal(7), True, SLOW | {"outputs": 7}, {}),
    "given, 5 outputs": (maximal(7), True, {"outputs": 5}, {}),
    "given, 7 outputs": (maximal(7), True, {"outputs": 7}, {}),
    "given, 7 outputs on one pump": (maximal(7), True, {"outputs": 7, "shared_pump": True}, {}),
    "random bases, learned, 7 outputs": (
        lambda rng: random_unitary(rng, 7),
        False,
        {"outputs": 7},
        {},
    ),
    "d = 31, 5%, 31 outputs, exact, goal 30": (
        maximal(31),
        True,
        {"white_noise": 0.05, "outputs": 31},
        EXACT,
    ),
}


def one_run(job):
    name, seed = job
    make, given, keys, request = CASES[name]
    ket, apparatus = make(np.random.default_rng(seed)).ravel(), lab(**{"white_noise": 0.02} | keys)
    options = {"bases": True, "expect": ket if given else None, "time_s": 1e3, "seed": seed}
    seconds, (run, verdict) = timed(lambda: simulate(ket, apparatus, **options, **request))
    pairs = run.seconds * apparatus.source.pair_rate_hz
    reached = verdict.schmidt_number >= run.header.goal
    return pairs if reached else np.inf, run.windows[-1].clock_s, len(run.windows), seconds, reached


if __name__ == "__main__":
    print("case | pairs | lab time (s) | windows | computing (s) | runs that reach the goal")
    for name in CASES:
        if any(word in name for word in sys.argv[1:] or [""]):
            found = np.array(in_parallel(one_run, [(name, seed) for seed in range(RUNS)]))
            pairs, lab_s, windows, seconds, _ = np.median(found, axis=0)
            figures = f"{pairs:,.0f} | {lab_s:.3g} | {windows:.0f} | {seconds:.2g}"
            print(f"{name} | {figures} | {found[:, 4].sum():.0f} of {RUNS}", flush=True)
