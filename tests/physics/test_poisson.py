"""The one Poisson likelihood and deviance, against SciPy's distribution and exact arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.stats import poisson

from qpg_plugin.physics.poisson import deviances, log_likelihood, log_probabilities

CLICKS = np.array([0, 0, 1, 7, 40, 1000])
MODELS = np.array([[0, 2.5, 1e-30, 7, 3.2, 1100], [0.1, 1, 4, 0.5, 90, 1000]])


def test_they_follow_the_poisson_distribution():
    logs = poisson.logpmf(CLICKS, MODELS)
    assert log_probabilities(CLICKS, MODELS) == pytest.approx(logs)
    assert np.diff(log_likelihood(CLICKS, MODELS)) == pytest.approx(np.diff(logs.sum(axis=1)))
    assert deviances(CLICKS, MODELS) == pytest.approx(2 * (poisson.logpmf(CLICKS, CLICKS) - logs))


@pytest.mark.parametrize("offset", [-1e6, -100, 100, 1e6])
def test_the_deviance_is_precise_near_the_optimum(offset):
    with localcontext(prec=60):
        n, m = Decimal(10**12), Decimal(1e12 + offset)
        exact = float(2 * (n * (n / m).ln() - n + m))
    assert deviances(np.array(1e12), np.array(1e12 + offset)) == pytest.approx(exact, rel=1e-5)


def test_an_impossible_count_has_a_large_but_finite_deviance():
    assert 1000 < deviances(np.array(1.0), np.array(0.0)) < np.inf
