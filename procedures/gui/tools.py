"""What the window does beside its queue: the monitor, and the report."""

import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

from qpg_plugin import api
from qpg_plugin.physics.pacing import paced, stage_in_words, watched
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


class Report:
    """Writes a run's report beside its file, in the background. `job` gives the report's path."""

    def __init__(self, pool: Executor, path: Path, run: Run) -> None:
        self._stages: list[str] = []
        self._stop = threading.Event()
        self.job: Future[Path] = pool.submit(self._write, path, run)

    def words(self) -> str:
        """What it is doing now."""
        return f"{stage_in_words(self._stages, 'Preparing the report')}."

    def stop(self) -> None:
        """Give up the report."""
        self._stop.set()

    def _write(self, path: Path, run: Run) -> Path:
        out = path.with_suffix(".html")
        with watched(self._stages), paced(self._stop.is_set):
            api.write_report(path, out, confidence=run.header.confidence)
        return out.resolve()
