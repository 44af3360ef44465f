"""The CSV file that PyMeasure's `Worker` keeps beside a run file, as in a lab's own window."""

import logging
import tempfile
from pathlib import Path

from pymeasure.experiment import Procedure

from qpg_plugin.files.disk import reason
from qpg_plugin.records.text import verdict_text
from qpg_plugin.records.verdict import Verdict

log = logging.getLogger(__name__)


def results_path(procedure: Procedure) -> Path | None:
    """None unless a `Worker` runs the procedure and writes its results to a file."""
    results = getattr(getattr(procedure.emit, "__self__", None), "results", None)
    return next(map(Path, getattr(results, "data_filenames", ())), None)


def chosen_folder(procedure: Procedure) -> Path:
    """That of the results, unless they are only temporary; or else the working directory."""
    path = results_path(procedure)
    return Path() if path is None or path.parent == Path(tempfile.gettempdir()) else path.parent


def keep_with_results(procedure: Procedure, verdict: Verdict, run_file: Path) -> None:
    """Log the verdict, and add it to the results as comments."""
    if (path := results_path(procedure)) is None:
        return
    text = f"{verdict_text(verdict, run_file)}\nRun file: {run_file}"
    log.info("%s", text)
    for warning in verdict.warnings:
        log.warning("%s", warning)
    lines = [*text.splitlines(), *(f"Warning: {' '.join(w.split())}" for w in verdict.warnings)]
    try:
        with open(path, "a", encoding="ascii", errors="backslashreplace") as file:
            file.write("".join(f"# {line}\n" for line in lines))
    except OSError as error:
        log.warning("The verdict could not be added to %s: %s.", path, reason(error))
