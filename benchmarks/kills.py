"""200 kills at random moments, judged against the simulator's own log."""

import subprocess
import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
from common import in_parallel
from faults import QPG, LoggedInstrument, kill_once
from labs import lab

KILLS_PER_RUN = 10
RUNS = [  # the options, and the outputs of each gate
    ("--witness sparse --sweeps 600", 1),
    ("--dim 10 --time 1000", 1),
    ("--dim 10 --time 1000 --witness bases", 1),
    ("--dim 13 --time 1000 --witness bases", 2),
]


def costs(seed):
    """The windows that each kill cost. `lost` fails on any that is doubled or misfiled."""
    words, outputs = RUNS[seed % len(RUNS)]
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(LoggedInstrument(lab(white_noise=0.07, outputs=outputs))) as instrument,
    ):
        path, options = Path(folder, "run.h5"), [*words.split(), "--seed", str(seed)]
        rng = np.random.default_rng(seed)
        found = [kill_once(instrument, path, options, rng) for _ in range(KILLS_PER_RUN)]
        subprocess.run([*QPG, "resume", path], check=True, capture_output=True)
        assert instrument.lost(path) == sum(found)
        return found


if __name__ == "__main__":
    totals = Counter(
        cost for found in in_parallel(costs, range(200 // KILLS_PER_RUN)) for cost in found
    )
    print("kills, by the number of windows that they cost:", dict(sorted(totals.items())))
