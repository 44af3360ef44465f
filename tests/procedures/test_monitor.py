"""The monitor to align by."""

import pytest
from labs import lab_file

from qpg_plugin.drivers import serve

ON_THE_SIMULATOR = "monitor --dim 3 --window 0.01 --time 0.01"


@pytest.mark.parametrize(
    ("setting", "numbers", "words"),
    [
        ("2,1", "2,2,1,1,1,1,0,0", "A in mode 2, B in mode 1"),
        ("populations,2,1", "2,2,1,1,1,1,0,0", "A in mode 2, B in mode 1"),
        ("fringe", "0,1,0,1,0.7071,0.7071,0,3.142", "A in |0> + |1>, B in |0> - |1>"),
        ("Fringe,1,2", "1,2,1,2,0.7071,0.7071,0,3.142", "A in |1> + |2>, B in |1> - |2>"),
        (
            "0,1,0,2,0.6,0,-pi/2,0",
            "0,1,0,2,0.6,0,-1.571,0",
            "A in 0.6 |0> - i 0.8 |1>, B in mode 2",
        ),
        (
            "0,1,2,0,0.7071,0.7071,pi/4,5*pi/2",
            "0,1,2,0,0.7071,0.7071,0.7854,7.854",
            "A in |0> + exp(0.25 pi i) |1>, B in |2> + i |0>",
        ),
    ],
)
def test_a_setting_is_given_in_numbers_and_in_words(qpg, setting, numbers, words):
    result = qpg(f"{ON_THE_SIMULATOR} --setting {setting} --json")
    last = result.json["settings"][-1]
    assert (last["setting"], last["words"]) == (numbers, words)
    assert words in result.err


@pytest.mark.parametrize("setting", ["fring", "fringe,1", "fringe,1,1", "0,1,2", "x,y"])
def test_a_mistaken_setting_is_told_the_forms(qpg, setting):
    result = qpg(f"{ON_THE_SIMULATOR} --setting {setting}")
    assert result.status == 2
    assert "A setting is populations or fringe" in result.err


def test_the_monitor_shows_rates_and_contrast(qpg):
    with serve(apparatus=lab_file(white_noise=0.1, pair_rate_hz=1e8)) as server:
        options = f"--dim 2 --window 0.01 --time 0.03 --resource {server.resource}"
        found = qpg(f"monitor {options} --setting fringe --json").json
        assert "singles A" in qpg(f"monitor {options} --setting 0,1,1,1,0.6,1,pi/2,0").out
        assert qpg(f"monitor {options} --setting 0,5").status == 2
    assert found["contrast"] == pytest.approx(0.9, abs=0.01)
    assert found["settings"][0]["singles_a_hz"] == pytest.approx(5e7, rel=0.01)
