"""Gates, counters and tables that are a little off must not raise the bound."""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from labs import lab, lab_file, proven_bound, simulate
from oracles import (
    basis_rows,
    density,
    isotropic,
    on_sparse_threshold,
    paper_a,
    random_density,
    random_ket_of_rank,
    read_rows,
    setting_rows,
    unbiased_bases,
    with_noise,
    write_table,
)
from pymeasure.experiment import Results, Worker
from real_lab import (
    GOOD,
    RealLab,
    kets_of,
    misleading,
    said,
    settings_of,
    spelled,
)

import qpg_plugin as api
from qpg_plugin.certify.fixed import FixedTest
from qpg_plugin.certify.pooled import PooledCounts
from qpg_plugin.files.tables.reader import read_table
from qpg_plugin.physics.states import State
from qpg_plugin.planning.compiler import tomography_settings
from qpg_plugin.planning.request import Request
from qpg_plugin.procedures import TomographyProcedure, WitnessProcedure
from qpg_plugin.safeguards.combined import Safeguards
from qpg_plugin.screening.scatter import Scatter
from qpg_plugin.simulation.rehearsal import rehearse

EXACT = api.Tolerances(efficiency=0, mode=0)


@pytest.mark.parametrize("flaw", [{"infidelity": 0.01}, {"efficiency": 0.2}, {"dead_time": 0.03}])
def test_a_product_state_gets_one_with_no_options(flaw):
    for seed, settings in enumerate([settings_of("sparse", 3), settings_of("standard", 3)] * 2):
        rho = with_noise(random_ket_of_rank(np.random.default_rng(seed), 3, 1), 0.002)
        table = RealLab(rho, seed, **flaw).table("t.csv", kets_of(settings, 3), 1e6)
        assert api.analyze(table).schmidt_number == 1


def test_a_good_source_bears_poor_gates():
    table = RealLab(GOOD, infidelity=0.01).table(
        "t.csv", kets_of(settings_of("standard", 3), 3), 1e5
    )
    assert api.analyze(table).schmidt_number == 3


@pytest.mark.parametrize(
    ("name", "d", "rank"), [("sparse", 5, 3), ("standard", 3, 1), ("standard", 4, 3)]
)
def test_a_stated_mode_tolerance_covers_tilts_that_are_chosen_to_mislead(name, d, rank):
    witness = getattr(api, f"{name}_witness")(d)
    settings, compiled = settings_of(name, d), api.compile_witness(witness)
    weights = [compiled.get(s, 0) - witness.threshold(rank) * s.is_population for s in settings]
    kets, start = kets_of(settings, d), np.diag(np.arange(d) < rank) * 1.0
    ket, chosen = misleading(kets, np.array(weights), start, rank, 1e-3)
    table = RealLab(density(ket), chosen=chosen).table("t.csv", kets, 1e7)
    stated = api.Tolerances(mode=1e-3)
    assert api.analyze(table, witness=name, tolerances=stated).schmidt_number <= rank
    assert api.analyze(table).schmidt_number <= rank
    # The padding alone has to cover them, without the help of a misfit.
    exact = Safeguards(replace(read_table(table), tolerances=stated), Scatter(), None)
    test = FixedTest.attempt(PooledCounts(exact.counts), witness)
    assert proven_bound(table, witness) > rank >= exact.bound(test, 0.999).schmidt_number


def test_without_the_tolerance_those_tilts_do_mislead_and_a_warning_says_so():
    witness, settings = api.standard_witness(3), settings_of("standard", 3)
    compiled, kets = api.compile_witness(witness), kets_of(settings, 3)
    weights = np.array([compiled.get(s, 0) + 2 / 3 * s.is_population for s in settings])
    ket, chosen = misleading(kets, weights, np.diag([1.0, 1, 0]), 2, 1e-3)
    table = RealLab(with_noise(ket, 0.03), chosen=chosen).table("t.csv", kets, 3e3)
    verdict = api.analyze(table, witness="standard")
    assert verdict.schmidt_number == 3
    assert said(verdict, "With them it is 2.")


def test_a_tailored_run_bears_the_tolerance_that_it_was_given():
    rho = with_noise(np.diag([1, 1, 0]), 0.001)
    options = {"mode_tolerance": 0.01, "efficiency_tolerance": 0, "time_s": 3, "confidence": 0.8}
    bounds = [
        RealLab(rho, s, rate_hz=1e6, infidelity=0.01).run(**options).verdict for s in range(3)
    ]
    assert [verdict.schmidt_number for verdict in bounds] == [2] * 3


@pytest.mark.parametrize("witness", ["sparse", "standard", "auto"])
def test_errors_that_are_linear_in_the_mode_need_no_tolerance(witness):
    d = 3 if witness == "auto" else 4
    rho = isotropic(3, 2) if witness == "auto" else density(on_sparse_threshold(4, 3))
    kets = kets_of(settings_of("standard" if witness == "auto" else witness, d), d)
    for seed, distortion in enumerate([1e-4, 1e-3, 0.01, 0.1]):
        table = RealLab(rho, seed, distortion=distortion).table("t.csv", kets, 1e8)
        verdict = api.analyze(table, witness=witness, tolerances=EXACT, confidence=0.9)
        assert (verdict.schmidt_number < d, said(verdict, "No state fits")) == (True, False)
    assert "linear in the requested mode" in verdict.assumptions[0]


def test_defaults_apply_only_where_the_product_picks_the_witness(qpg):
    def applied(command):
        return tuple(qpg(command, "--json").json["tolerances"].values())

    assert applied("run --dim 2 --out run.h5") == applied("analyze run.h5") == (0.02, 0, 0.001)
    assert applied("tomography --dim 2 --mode-tolerance 0") == (0.02, 0, 0)
    assert applied("run --dim 2 --witness sparse --out fixed.h5") == (0, 0, 0)
    assert applied("analyze fixed.h5 --mode-tolerance 0.002") == (0, 0, 0.002)
    qpg("export fixed.h5")
    assert applied("analyze fixed.csv --efficiency-tolerance 0") == (0, 0, 0.001)
    assert applied("analyze fixed.csv --witness sparse") == (0, 0, 0)


def test_a_tolerance_that_limits_the_bound_is_named():
    rho = 0.98 * isotropic(3, 2) + 0.02 * density(np.eye(3))
    rows = setting_rows(np.random.default_rng(0), rho, settings_of("standard", 3), 1e8)
    verdict = api.analyze(write_table("t.csv", rows))
    assert (verdict.schmidt_number, said(verdict, "tolerances limit")) == (2, True)
    assert api.analyze("t.csv", tolerances=EXACT).schmidt_number == 3


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (lambda r: {"phi_b": -r["phi_b"]}, "conjugate"),
        (lambda r: {"phi_a": r["phi_a"] / np.pi, "phi_b": r["phi_b"] / np.pi}, "units of pi"),
        (lambda r: {"c_a": round(r["c_a"] ** 2, 9), "c_b": round(r["c_b"] ** 2, 9)}, "probability"),
    ],
)
def test_a_mistake_in_the_settings_certifies_nothing_and_is_named(qpg, slip, cause):
    settings = tomography_settings(2, overcomplete=True)
    rows = setting_rows(np.random.default_rng(0), with_noise([1, 0.3, 0, 1j], 0.02), settings, 1e5)
    write_table("t.csv", [{**row, **slip(row)} for row in rows])
    verdict = api.analyze("t.csv")
    assert verdict.schmidt_number == 1
    for warnings in (verdict.warnings, api.reconstruct("t.csv").warnings):
        assert any("The counts fit if" in w and cause in w for w in warnings)
    api.write_report("t.csv", "report.html")
    assert "No state fits" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("ports", [1, 4])
@pytest.mark.parametrize("witness", ["tailored", "sparse"])
def test_a_wrong_phase_sign_on_one_arm_is_named(witness, ports):
    verdict = RealLab(GOOD, conjugate=True, ports=ports).run(witness=witness).verdict
    assert (verdict.schmidt_number, said(verdict, "phase_sign")) == (1, True)


@pytest.mark.parametrize(("d", "rank"), [(2, 1), (3, 9), (5, 1), (5, 25)])
def test_any_state_fits_its_own_counts(d, rank):
    rng, rho = np.random.default_rng(d), random_density(np.random.default_rng(0), d, rank)
    for pairs in (20, 1e7):
        rows = setting_rows(rng, rho, tomography_settings(d, overcomplete=d < 5), pairs)
        assert not said(api.analyze(write_table("t.csv", rows), witness="sparse"), "No state fits")


@pytest.mark.parametrize(
    "request_", [{"tomography": "minimal"}, {"witness": api.sparse_witness(3)}]
)
def test_light_outside_the_modes_is_no_misfit(request_):
    apparatus = lab(outside_fraction=0.1, white_noise=0.01, conversion=0.8, pair_rate_hz=1e5)
    verdict = simulate(np.eye(3).ravel(), apparatus, normalization="ports", seed=1, **request_)[1]
    assert "No state fits" not in " ".join(verdict.warnings)


def test_a_misfit_in_dim_rows_is_not_charged_in_full_to_bright_ones():
    rows = basis_rows(np.random.default_rng(0), GOOD, unbiased_bases(3), [1e8] * 4)
    rows[1]["counts"] *= 10
    verdict = api.analyze(write_table("t.csv", rows))
    assert (verdict.schmidt_number, said(verdict, "No state fits")) == (3, True)
    assert 0.02 < verdict.tolerances.efficiency < 0.1


@pytest.mark.parametrize(
    "title",
    ["counts (accidentals subtracted)", "net counts", "Coincidences [corrected]", "counts_net"],
)
def test_counts_that_say_they_are_not_raw_are_refused(title):
    rows = [{"setting": a + b, title: 9} for a in "HV" for b in "HV"]
    with pytest.raises(api.InputError, match="raw coincidences"):
        api.analyze(write_table("t.csv", rows))
    assert (
        read_table(
            write_table("u.csv", [r | {"counts (uncorrected)": 1} for r in rows])
        ).clicks.sum()
        == 4
    )


def test_a_plan_in_sweeps_withstands_drift_that_one_pass_cannot_show(qpg):
    rho, rng = density(on_sparse_threshold(7, 5)), np.random.default_rng(0)

    def measured(options):
        advice = qpg("plan --dim 7 --normalization diagonal --out plan.csv", options).out
        rows = read_rows("plan.csv")
        for place, row in enumerate(rows):
            setting = [int(x) if k in "mnpq" else float(x) for k, x in row.items()][:8]
            brightness = 3e5 * float(row["seconds"]) * (1 + 0.05 * place / len(rows))
            row["counts"] = rng.poisson(brightness * max(paper_a(rho, setting), 0))
        return advice, rows, api.analyze(write_table("t.csv", rows), witness="sparse")

    advice, _, verdict = measured("")
    assert ("--sweeps" in advice, said(verdict, "drift cannot show")) == (True, True)
    _, rows, verdict = measured("--sweeps 5 --seed 1")
    assert (verdict.schmidt_number, said(verdict, "drift cannot show")) == (5, False)
    orders = {tuple(tuple(r.values())[:8] for r in rows if r["sweep"] == s) for s in "01234"}
    assert (len(orders), {len(order) for order in orders}, rows[0]["shuffled"]) == (5, {73}, "1")


@pytest.mark.parametrize("pairs", [3e5, 1e6, 1e8])
def test_a_conversion_a_little_above_its_calibration(pairs):
    def bound(rho, conversion, seed):
        bench = RealLab(rho, seed, conversion=conversion)
        rows = [
            {
                **s._asdict(),
                **dict(zip(("counts", "ct", "tc", "tt"), bench.draw(pairs, *kets), strict=True)),
            }
            for s, kets in zip(settings, kets_of(settings, 7), strict=True)
        ]
        return api.analyze(
            write_table("t.csv", rows), witness="sparse", calibration=known
        ).schmidt_number

    settings, known = (
        api.plan(dimension=7).settings,
        api.Calibration(conversion_a=0.8, conversion_b=0.8),
    )
    assert {bound(density(on_sparse_threshold(7, 5)), 0.81, seed) for seed in range(4)} == {5}
    assert bound(with_noise(np.eye(7), 0.005), 0.82, 0) == 7


def test_one_decimal_is_rounded_too():
    rho = with_noise(np.ones(4), 0.001)
    rows = setting_rows(
        np.random.default_rng(0), rho, tomography_settings(2, overcomplete=False), 1e7
    )
    rounded = [{name: round(value, 1) for name, value in row.items()} for row in rows]
    verdict = api.analyze(write_table("t.csv", rounded), tolerances=EXACT)
    assert (verdict.schmidt_number, said(verdict, "few digits")) == (1, True)


@pytest.mark.parametrize("factor", [10, 2.5, 1000])
def test_counts_that_were_all_multiplied_are_divided_again(factor):
    rows = setting_rows(
        np.random.default_rng(1), isotropic(2, 1), tomography_settings(2, overcomplete=True), 30
    )
    raw = api.analyze(write_table("raw.csv", rows), witness="standard")
    scaled = [{**row, "counts": row["counts"] * factor} for row in rows]
    verdict = api.analyze(write_table("t.csv", scaled), witness="standard")
    assert (verdict.evidence, said(verdict, f"multiple of {factor:g}")) == (raw.evidence, True)
    assert not said(raw, "multiple of")


@pytest.mark.parametrize(("witness", "ports"), list(product(["tailored", "sparse"], [1, 4])))
def test_the_csv_of_pymeasure_keeps_the_caveats(witness, ports):
    procedure = WitnessProcedure(
        dimension=2, witness=witness, seed=1, mode_tolerance=0.002, normalization="diagonal",
        apparatus=lab_file(ports=ports, white_noise=0.02),
    )  # fmt: skip
    worker = Worker(Results(procedure, "results.csv"))
    worker.start()
    worker.join(timeout=60)
    verdict = api.analyze("results.csv")
    assert (verdict.simulated, verdict.tolerances.mode) == (True, 0.002)
    assert said(verdict, "chose its counting times") == (witness == "tailored")


def test_the_simulators_errors_are_fixed_and_of_the_stated_size():
    def rates(seed, **flaws):
        apparatus = lab(pair_rate_hz=1e11, conversion=0.5, **flaws)
        request = Request(dimension=3, tomography="minimal", sweeps=1, seed=seed)
        run = rehearse(request, apparatus, State.from_array(np.eye(9)[0]))
        return np.array([w.clicks[0] / w.seconds / 0.25e11 for w in sorted(run.windows)])

    ideal = rates(0)
    assert rates(0, mode_error=0.01)[0] == pytest.approx(0.99**2, abs=1e-4)
    assert rates(0, mode_error=0.01) == pytest.approx(rates(1, mode_error=0.01), abs=1e-4)
    spread = rates(0, efficiency_spread=0.1)[ideal > 0.1] / ideal[ideal > 0.1] - 1
    assert 0.03 < abs(spread).max() <= 0.1


@pytest.mark.parametrize(("ports", "sweeps"), [(4, 1), (4, 3), (1, 3)])
def test_a_fitted_witness_cannot_bet_on_drift(ports, sweeps):
    exact = {"efficiency_tolerance": 0, "mode_tolerance": 0} if ports == 1 else {}
    for rho, truth in ((isotropic(3, 2), 2), (with_noise(np.eye(3), 0.02), 3)):
        bench = RealLab(rho, rate_hz=1e6, ports=ports, conversion=0.8, drift=0.2)
        assert (
            bench.run(TomographyProcedure, sweeps=sweeps, **exact).verdict.schmidt_number == truth
        )


def test_nor_on_settings_that_are_brighter_in_every_sweep():
    rng, rho = np.random.default_rng(0), isotropic(2, 1)
    bench, kets = (
        RealLab(rho, conversion=0.8),
        kets_of(tomography_settings(2, overcomplete=True), 2),
    )
    brightness = rng.uniform(0.8e6, 1.2e6, len(kets))
    rows = [
        {"ket_a": spelled(a), "ket_b": spelled(b), "sweep": sweep}
        | dict(zip(("counts", "ct", "tc", "tt"), bench.draw(pairs, a, b), strict=True))
        for sweep in range(4)
        for (a, b), pairs in zip(kets, brightness, strict=True)
    ]
    known = api.Calibration(conversion_a=0.8, conversion_b=0.8)
    verdict = api.analyze(write_table("t.csv", rows), calibration=known)
    assert verdict.schmidt_number == 1
    assert "normalized by its own total" in " ".join(verdict.warnings)


def test_a_misfit_leaves_the_sturdy_witness_of_a_tomography_standing():
    """Every pair of unbiased bases is measured, and the rows are off by 17% at random."""
    rng, bases, lab = (
        np.random.default_rng(0),
        unbiased_bases(3),
        RealLab(with_noise(np.eye(3), 0.15)),
    )
    rows = [
        {"ket_a": spelled(a), "ket_b": spelled(b), "group": 4 * i + j}
        | {"counts": lab.draw(1e4 * rng.lognormal(0, 0.22), a, b)[0]}
        for i, j in product(range(4), repeat=2)
        for a, b in product(bases[i].T, bases[j].conj().T)
    ]
    verdict = api.analyze(write_table("t.csv", rows), tolerances=EXACT)
    assert verdict.tolerances.efficiency > 0.2
    assert verdict.schmidt_number == 2
    assert said(verdict, "which no option lowers") and not said(verdict, "Lower them")
