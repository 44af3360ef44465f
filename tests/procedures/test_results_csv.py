"""PyMeasure's own results file, read back as a counts table."""

from itertools import product

import pytest
from labs import lab_file
from pymeasure.experiment import Results, Worker
from real_lab import (
    said,
)

import qpg_plugin as api
from qpg_plugin.procedures import WitnessProcedure


@pytest.mark.slow
@pytest.mark.parametrize(("witness", "ports"), list(product(["tailored", "sparse"], [1, 4])))
def test_the_csv_of_pymeasure_keeps_the_caveats(witness, ports):
    procedure = WitnessProcedure(
        dimension=2,
        witness=witness,
        seed=1,
        mode_tolerance=0.002,
        normalization="diagonal",
        apparatus=lab_file(ports=ports, white_noise=0.02),
    )
    worker = Worker(Results(procedure, "results.csv"))
    worker.start()
    worker.join(timeout=60)
    verdict = api.analyze("results.csv")
    assert (verdict.simulated, verdict.tolerances.mode) == (True, 0.002)
    assert said(verdict, "chose its counting times") == (witness == "tailored")
