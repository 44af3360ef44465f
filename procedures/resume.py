"""Finish a run that was interrupted."""

import logging
from pathlib import Path

from qpg_plugin.acquisition import require_same
from qpg_plugin.errors import InputError
from qpg_plugin.files.store import JOURNAL_MISSING, RunStore
from qpg_plugin.planning.request import strategy_for
from qpg_plugin.procedures.calibration import save_calibration
from qpg_plugin.procedures.destination import Destination
from qpg_plugin.procedures.measurement import Measurement
from qpg_plugin.procedures.parameters import optional
from qpg_plugin.records.runs import Run

log = logging.getLogger(__name__)


class ResumeProcedure(Measurement):
    """Finish a run that was interrupted, as `qpg resume` does.

    Args:
        run_file: The run to finish.
        apparatus, resource, bench, serial: Where to go on; by default on the run's own instrument.

    >>> from qpg_plugin.procedures import WitnessProcedure
    >>> _ = WitnessProcedure(dimension=2, seed=1, out="run.h5").perform(should_stop=lambda: True)
    >>> ResumeProcedure(run_file="run.h5").perform().schmidt_number
    2
    """

    run_file = optional("Run file", "The run to finish")

    def _prepare(self) -> None:
        if not self.run_file:
            raise InputError("Name the run file to resume.")
        self._store = store = RunStore(self.run_file)
        run = store.run
        if run.status == "finished":
            self.path, self.run = store.path, run
            return
        if self.apparatus or self.resource or self.bench:
            destination = Destination.of(self.apparatus, self.resource, self.bench, self.serial)
        else:
            destination = Destination.recorded(run.header.connection)
        link = self._connect(destination, run.header.dimension)
        require_same(run, link.profile)
        if run.header.has_kets:
            link.allow_kets()
        if run.outcome == JOURNAL_MISSING:
            log.warning("The run's .journal file is missing; any windows in it are measured again.")
        self._record(store, strategy_for(run))
        store.note(f"Resumed after {len(run.windows)} windows.")

    def _conclude(self, run: Run, path: Path) -> None:
        if run.header.kind == "calibration":
            self.saved = save_calibration(run, path, path.with_suffix(".json"))
