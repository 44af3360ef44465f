"""An option means the same, and allows the same, wherever it appears."""

import pytest

import qpg_plugin as api
from qpg_plugin.procedures import WitnessProcedure


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--witness sparse --expect lab.toml", "--expect applies only"),
        ("--witness sparse --basis-count 3", "--basis-count applies only"),
        ("--witness tailored --basis-count 3", "--basis-count applies only"),
        ("--witness bases --normalization ports", "leave out 'ports'"),
        ("--witness sparse --goal 4", "from 2 to 3"),
        ("--witness bases --goal 4", "from 2 to 3"),
        ("--witness bases --basis-count 5", "from 2 to 4"),
    ],
)
def test_plan_refuses_what_run_refuses(qpg, tmp_path, options, complaint):
    (tmp_path / "lab.toml").write_text("[source]\nwhite_noise = 0.01\n", encoding="utf-8")
    planned, run = qpg("plan --dim 3", options), qpg("run --dim 3", options)
    assert complaint in run.err
    assert (planned.status, planned.err) == (run.status, run.err)


@pytest.mark.slow
def test_a_forecast_bears_the_crosstalk_tolerance(qpg):
    command = "forecast --dim 3 --witness standard --runs 1 --vary white_noise=0 --json"
    bounds = [
        qpg(command, f"--crosstalk-tolerance {chance}").json["predictions"][0]["schmidt_number"]
        for chance in (0, 0.4)
    ]
    assert bounds[0] == 3 > bounds[1]


@pytest.mark.parametrize(
    ("flag", "name", "value"),
    [
        ("--confidence", "confidence", 0.4),
        ("--time", "time_s", 1e8),
        ("--mode-tolerance", "mode_tolerance", 0.5),
        ("--seed", "seed", -1),
        ("--basis-count", "basis_count", 130),
    ],
)
def test_a_command_and_its_procedure_have_the_same_limit(qpg, flag, name, value):
    upper_limit = qpg(f"run {flag}={value}").err.split(", not")[0].split()[-1]
    with pytest.raises(api.InputError, match=f" {upper_limit}, not"):
        WitnessProcedure(**{name: value}).perform()
