"""The simulator's errors of the modes and the efficiencies."""

import numpy as np
import pytest
from labs import lab

from qpg_plugin.physics.states import State
from qpg_plugin.planning.request import Request
from qpg_plugin.simulation.rehearsal import rehearse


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
