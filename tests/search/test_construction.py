"""Constructing a witness for a target state."""

import math
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from labs import lab_file
from oracles import (
    density,
    paper_threshold,
    random_ket_of_rank,
    random_matrix,
    read_rows,
    with_noise,
)

import qpg_plugin as api
from qpg_plugin.search.blocks import solve


@pytest.mark.slow
@pytest.mark.parametrize("d", range(3, 9))
def test_the_star_gives_the_papers_thresholds(d):
    for rank in range(1, d):
        witness = api.construct(d, rank)
        assert witness.threshold(rank) == pytest.approx(paper_threshold(d, rank), abs=1e-4)


@pytest.mark.parametrize("method", ["cuts", "bisection"])
def test_the_iterative_methods_agree(method):
    assert api.construct(4, 3, method=method).threshold(3) == pytest.approx(
        -math.sqrt(12) / 4, abs=1e-4
    )


@pytest.mark.parametrize(("size", "solver"), [(6, "CLARABEL"), (24, "SCS")])
def test_each_solver_finds_a_least_eigenvalue(size, solver):
    matrix = np.random.default_rng(size).normal(size=(size, size))
    matrix += matrix.T
    state = cp.Variable((size, size), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(matrix @ state)), [cp.trace(state) == 1])
    assert (solve(problem, largest_block=size), problem.solver_stats.solver_name) == (
        "optimal",
        solver,
    )
    assert problem.value == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-5)


def test_the_construction_wastes_no_setting():
    settings = api.compile_witness(api.construct(5, 3))
    assert len(settings) == 5 * 5 - 4
    assert set(settings) == set(api.compile_witness(api.sparse_witness(5)))


@pytest.mark.parametrize(("d", "rank"), [(3, 1), (4, 3), (6, 2)])
def test_all_elements_tolerate_as_much_noise_as_the_standard_witness(d, rank):
    standard = (1 - rank / d) / (1 - 1 / d**2)
    assert api.construct(d, rank, elements="all").noise_tolerance(rank) > standard - 1e-5


@pytest.mark.slow
def test_a_complex_uneven_target_is_certified_in_a_run(qpg):
    rng = np.random.default_rng(3)
    left, right = (np.linalg.qr(random_matrix(rng, 3, 3))[0] for _ in "ab")
    ket = (left * [0.7, 0.55, 0.45]) @ right
    lab_file(state=ket.ravel(), white_noise=0.01, pair_rate_hz=1e6)
    assert qpg("construct --rank 2 --elements all --target lab.npy --out w.json").status == 0
    verdict = qpg("run --witness w.json --apparatus lab.toml --seed 1 --json").json
    assert verdict["schmidt_number"] == 3


def test_a_mixed_target_lies_below_the_threshold_and_no_low_rank_state_does():
    rng = np.random.default_rng(0)
    rho = with_noise(np.diag([1, 1j, -0.8]), 0.1)
    witness = api.construct(3, 2, target=rho, elements="all")
    matrix = witness.operator.dense()
    lowest = min(np.trace(matrix @ density(random_ket_of_rank(rng, 3, 2))).real for _ in range(300))
    assert np.trace(matrix @ rho).real < witness.threshold(2) - 0.01 < lowest


def test_a_list_of_settings_is_all_that_gets_measured(qpg):
    qpg("plan --dim 4 --out have.csv")
    found = qpg("construct --dim 4 --rank 3 --elements have.csv --out w.json --json").json
    assert found["thresholds"][2]["proven"] == pytest.approx(paper_threshold(4, 3), abs=1e-4)
    qpg("plan --witness w.json --out need.csv")
    have, need = (
        {tuple(row.values())[:8] for row in read_rows(f)} for f in ("have.csv", "need.csv")
    )
    assert need <= have


def test_a_file_of_elements(qpg):
    Path("m.txt").write_text("i,k,j,l\n0,1,0,1\n0 0 1 1 # crossed\n1;1;0;0;other\n")
    found = qpg("construct --dim 2 --rank 1 --elements m.txt --json").json
    assert {tuple(e["index"]) for e in found["elements"]} <= {
        (0, 0, 1, 1),
        (1, 1, 0, 0),
        (0, 1, 0, 1),
        (1, 0, 1, 0),
    }


def test_further_constraints_hold():
    def constraints(w):
        return [cp.real(cp.trace(w)) <= 0, w << 0.5 * np.eye(9)]

    matrix = api.construct(3, 2, elements="all", constraints=constraints).operator.dense()
    assert np.trace(matrix).real < 1e-5
    assert np.linalg.eigvalsh(matrix)[-1] < 0.5 + 1e-5


@pytest.mark.parametrize(
    "problem",
    [
        {"target": np.diag([1, 1, 0])},
        {"elements": [(i, j, i, j) for i in range(3) for j in range(3)]},
        {"target": with_noise(np.eye(3), 0.6), "elements": "all"},
    ],
)
def test_where_no_witness_exists_it_says_so(problem):
    with pytest.raises(api.NoWitnessError, match="witness exists"):
        api.construct(3, 2, **problem)


def test_a_problem_past_the_limit_is_refused():
    with pytest.raises(api.InputError, match="limit"):
        api.construct(13, 2, target=random_matrix(np.random.default_rng(0), 13, 13), elements="all")
