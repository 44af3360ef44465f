"""A forecast's median counting time against independent runs over VISA."""

import tempfile

import numpy as np
from common import in_parallel

from qpg_plugin import forecast
from qpg_plugin.procedures import WitnessProcedure

DIMENSION, RUNS = 5, 21


def measured(seed):
    with tempfile.TemporaryDirectory() as folder:
        procedure = WitnessProcedure(dimension=DIMENSION, seed=seed, out=f"{folder}/run.h5")
        return procedure.perform().seconds


if __name__ == "__main__":
    vary = "white_noise", [0.01]  # the built-in lab's own value; this skips the imperfections
    [line] = forecast(dimension=DIMENSION, witnesses=["tailored"], vary=vary, runs=RUNS).predictions
    low, middle, high = np.quantile(
        in_parallel(measured, range(100, 100 + RUNS)), [0.25, 0.5, 0.75]
    )
    print(f"forecast {line.counting_s:.3f} s; runs {middle:.3f} s, quartiles {low:.3f}, {high:.3f}")
