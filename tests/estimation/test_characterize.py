"""A gate's linear map, from the counts of a probe laser."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from labs import lab
from oracles import random_matrix, read_rows, write_table
from standins import hermite_gauss

import qpg_plugin as api
from qpg_plugin.simulation.optics import Optics, source_state


@cache
def physical_gate(d):
    """Kraus operators: the modes are shifted at random, 10% too wide, and chirped."""
    axis, shifts = np.linspace(-3, 3, 601), np.linspace(-0.15, 0.15, 31)

    def modes(x):
        values = np.array([hermite_gauss(n, x) for n in range(d)])
        return values / np.linalg.norm(values, axis=1, keepdims=True)

    weights = np.exp(-((shifts / 0.036) ** 2) / 4)
    return np.array(
        [
            w * (modes((axis - x) / 1.1) * np.exp(2j * axis**2)).conj() @ modes(axis).T
            for x, w in zip(shifts, weights / np.linalg.norm(weights), strict=True)
        ]
    )


def measure(qpg, d, infidelity=0.0, spread=0.0, counts=1e6):
    assert qpg(f"characterize --dim {d} --plan plan.csv --seed 1").status == 0
    rng, rows = np.random.default_rng(d), read_rows("plan.csv")

    @cache
    def made(text):
        ket = np.array(text.strip("[]").split(), complex)
        away = random_matrix(rng, d, 1)[:, 0]
        away -= ket * np.vdot(ket, away)
        tilted = (1 - infidelity) ** 0.5 * ket + infidelity**0.5 * away / np.linalg.norm(away)
        return tilted * (1 + spread * rng.normal()) ** 0.5

    for row in rows:
        probe = np.array(row["probe"].strip("[]").split(), complex)
        chance = (abs(made(row["gate"]).conj() @ physical_gate(d) @ probe) ** 2).sum()
        row["counts"] = rng.poisson(counts * chance)
    return write_table("gate.csv", rows)


@pytest.mark.slow
@pytest.mark.parametrize("infidelity", [0, 3e-4, 3e-3])
def test_a_physical_gate_and_an_added_mode_error_are_recovered(qpg, infidelity):
    found = qpg("characterize --json", measure(qpg, 5, infidelity)).json
    table = (abs(physical_gate(5)) ** 2).sum(axis=0)
    assert found["fidelities"] == pytest.approx(table.diagonal() / table.sum(axis=1), abs=0.01)
    assert found["efficiencies"] == pytest.approx(
        table.sum(axis=1) / table.sum(axis=1).max(), abs=0.02
    )
    assert infidelity / 2 <= found["mode_error"] <= found["tolerances"]["mode"] <= 2 * infidelity


def test_unequal_efficiencies_are_told_from_mode_errors(qpg):
    found = api.characterize(measure(qpg, 3, spread=0.02))
    assert 0.01 < found.efficiency_error < 0.04
    assert found.mode_error < 1e-4


@pytest.mark.slow
def test_the_simulator_takes_the_response(qpg):
    assert qpg("characterize --out r.npy", measure(qpg, 3, counts=1e8)).status == 0
    apparatus = lab(response="r.npy")
    optics, kraus = Optics(apparatus, source_state(apparatus, 3)), physical_gate(3)
    kets = random_matrix(np.random.default_rng(0), 4, 3)
    kets /= np.linalg.norm(kets, axis=1, keepdims=True)
    bras = kets.conj() @ kraus
    wanted = (abs(np.einsum("sai,tbi->stab", bras, bras)) ** 2).sum(axis=(0, 1))
    found = optics.table([*map(api.Ket, kets)], [*map(api.Ket, kets)])[0]
    assert found / found.sum() == pytest.approx(wanted / wanted.sum(), abs=2e-4)


def test_tables_that_cannot_serve(qpg):
    table = measure(qpg, 2)
    assert "qpg characterize reads it" in qpg("analyze", table).err
    assert (
        "do not determine" in qpg("characterize", write_table("few.csv", read_rows(table)[:20])).err
    )
    Path("pairs.csv").write_text("setting,counts\nHH,5\n")
    assert "probe, gate and counts" in qpg("characterize pairs.csv").err


def crosstalk_table(d, bases):
    """Return the file, and the rates as [basis, probe, setting]. Its times are unequal."""
    rng = np.random.default_rng(d)
    rates = rng.integers(10, 40, (len(bases), d, d)) + 900 * np.eye(d, dtype=int)
    rows = [
        {
            "probe": " ".join(f"{x:.3f}" for x in bases[n][i] + 0j),
            "gate": " ".join(f"{x:.4f}" for x in bases[n][j] * 1j),
            "seconds": 1 + j,
            "counts": rates[n, i, j] * (1 + j),
        }
        for n, i, j in np.ndindex(rates.shape)
    ]
    return write_table("crosstalk.csv", rows), rates


@pytest.mark.parametrize("d", [2, 3, 20])
def test_crosstalk_matrices_give_fidelities_and_no_map(qpg, d):
    table, rates = crosstalk_table(d, [np.fft.fft(np.eye(d)) / d**0.5, np.eye(d)[::-1]])
    found = qpg("characterize --json", table).json
    shares = rates.diagonal(axis1=1, axis2=2) / rates.sum(axis=2)
    assert found["probe_fidelities"] == pytest.approx(np.array([shares[0], shares[1, ::-1]]))
    assert found["fidelities"] == pytest.approx((rates[1].diagonal() / rates[1].sum(axis=0))[::-1])
    assert found["tolerances"] is found["mode_error"] is found["efficiency_error"] is None
    text = qpg("characterize", table).out
    assert f"{shares[0].mean():.3f}" in text
    assert "linear" not in text
    assert "do not determine" in qpg("characterize --out r.npy", table).err
    assert not Path("r.npy").exists()


def test_a_basis_of_superpositions_says_nothing_of_the_modes():
    found = api.characterize(crosstalk_table(3, [np.fft.fft(np.eye(3)) / 3**0.5])[0])
    assert (found.fidelities, found.crosstalk, len(found.probe_fidelities)) == ((), None, 1)
