"""What the window does beside its queue: the monitor, and the report."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from qpg_plugin import api
from qpg_plugin.procedures.destination import Destination
from qpg_plugin.procedures.gui.form import Form
from qpg_plugin.procedures.monitor import Round, monitor
from qpg_plugin.records.limits import DEFAULT_DIMENSION
from qpg_plugin.records.runs import Run

_WINDOW_S = 0.5


class Monitor:
    """Runs in the background from the start. `latest` is the last round that it counted."""

    def __init__(self, form: Form) -> None:
        given = dict.fromkeys(("apparatus", "resource", "bench")) | form.instrument_parameters()
        destination, self._stop = Destination.of(**given), threading.Event()
        self.latest: Round | None = None
        d, pool = (
            form.dimension or destination.dimension or DEFAULT_DIMENSION,
            ThreadPoolExecutor(1),
        )
        self.job: Future[None] = pool.submit(
            monitor, destination, d, (), _WINDOW_S, self._keep, self._stop.is_set
        )
        pool.shutdown(wait=False)

    def stop(self) -> None:
        """Ask for the end. `job` is done once the pumps are blocked."""
        self._stop.set()

    def _keep(self, found: Round) -> None:
        self.latest = found


def report_beside(path: Path, run: Run) -> Path:
    """Write the run's report beside its file."""
    out = path.with_suffix(".html")
    api.write_report(path, out, confidence=run.header.confidence)
    return out.resolve()
