"""No fidelity bound may exceed what each photon's own outcomes allow."""

import numpy as np
import pytest
from oracles import basis_rows, density, random_unitary, unbiased_bases, write_table

import qpg_plugin as qpg
from qpg_plugin.files.tables.reader import read_table
from qpg_plugin.safeguards.populations import fidelity_cap

FOURIER = {"bases": "fourier", "partner": "conjugate"}
ABOVE_CAP = "the populations allow at most"
AMPLITUDES = np.array([1, 2, 4, 5, 4, 2, 1]) / np.sqrt(67)
TRUTH = AMPLITUDES.sum() ** 2 / 7


@pytest.mark.slow
@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_tilted_kets_entered_as_a_plain_basis_get_no_fidelity_bound(order):
    """Kets that undo the Schmidt amplitudes see perfect correlations in the second basis."""
    populations = np.exp(-(np.linspace(-1.8, 1.8, 19) ** 2))
    means = np.array([200 * np.diag(populations), 100 * np.eye(19)])[order] + 0.1
    verdict = qpg.analyze(np.random.default_rng(0).poisson(means), **FOURIER)
    assert verdict.fidelity_bound is None
    assert verdict.ebits is None
    assert any(ABOVE_CAP in text and "tilted or filtered" in text for text in verdict.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("pairs", [(30, 30), (100, 1e5), (1e5, 100), (1e4, 1e4), (1e7, 1e7)])
def test_honest_counts_of_a_state_at_its_cap_keep_their_bound(pairs):
    rng, fourier = np.random.default_rng(1), unbiased_bases(7)[1]
    in_fourier = abs(fourier.conj().T @ np.diag(AMPLITUDES) @ fourier) ** 2
    means = np.array([pairs[0] * np.diag(AMPLITUDES**2), pairs[1] * in_fourier])
    exact = qpg.Tolerances(efficiency=0, mode=0)
    for _ in range(2):
        verdict = qpg.analyze(rng.poisson(means), tolerances=exact, **FOURIER)
        assert 0 < verdict.fidelity_bound <= TRUTH


def test_the_cap_is_that_of_the_most_uneven_basis(tmp_path):
    rng = np.random.default_rng(2)
    schmidt = random_unitary(rng, 7)
    rho = density(schmidt @ np.diag(AMPLITUDES) @ schmidt.conj().T)
    rows = basis_rows(rng, rho, [np.eye(7), schmidt, random_unitary(rng, 7)], [1e6, 1e8, 1e7])
    cap = fidelity_cap(read_table(write_table(tmp_path / "bases.csv", rows)))
    assert cap.measured <= cap.highest == pytest.approx(TRUTH, abs=3e-4)


def test_rows_that_were_counted_for_longer_do_not_lower_the_cap(tmp_path):
    rng = np.random.default_rng(3)
    rows = basis_rows(rng, density(np.eye(3)), [np.eye(3)], [1e4])
    rows = [{**row, "seconds": 1} for row in rows]
    rows[0].update(seconds=20, counts=rng.poisson(20 * 1e4 / 3))
    assert fidelity_cap(read_table(write_table(tmp_path / "times.csv", rows))).highest > 0.999


def test_an_excess_within_shot_noise_is_cut_off():
    populations = np.exp(-(np.linspace(-1.35, 1.35, 19) ** 2))
    means = np.array([200 * np.diag(populations), 100 * np.eye(19)]) + 0.1
    clicks = np.random.default_rng(0).poisson(means)
    cap = min(np.sqrt(clicks[0].sum(axis) / clicks[0].sum()).sum() ** 2 / 19 for axis in (0, 1))
    verdict = qpg.analyze(clicks, tolerances=qpg.Tolerances(mode=0), **FOURIER)
    assert verdict.fidelity_bound == pytest.approx(cap, abs=0.004)
