"""List and plot several runs or tables."""

import os
from collections.abc import Iterable

from qpg_plugin.errors import InputError
from qpg_plugin.examining import examine
from qpg_plugin.files.disk import check_output
from qpg_plugin.records.comparison import ComparedRun, Comparison
from qpg_plugin.records.options import CONFIDENCE
from qpg_plugin.sources import PathLike


def compare(
    paths: Iterable[PathLike],
    out: PathLike | None = None,
    *,
    confidence: float = CONFIDENCE.default,
) -> Comparison:
    """Analyze each file by itself, and return their `runs`: `run_file`, `note` and `verdict`.

    The best of several runs is partly luck. Certify the setting that you pick with a fresh run.

    Args:
        paths: Run files or counts tables.
        out: A .svg, .pdf or .png file for the plot of their scaled fidelities.
        confidence: Of each bound by itself.

    >>> compare(["examples/james2001.csv"]).runs[0].verdict.schmidt_number
    2
    """
    from qpg_plugin.report.canvas import figure_format, save_figure  # loads Matplotlib
    from qpg_plugin.report.comparison_figure import draw_comparison

    CONFIDENCE.check(confidence)
    files = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    if not files:
        raise InputError("There is nothing to compare. Name some run files or counts tables.")
    if out:
        figure_format(out)  # refuses an unknown suffix before any time is spent
        check_output(out, *files)
    comparison = Comparison(tuple(_compared(file, confidence) for file in files))
    if out:
        save_figure(draw_comparison(comparison), out)
    return comparison


def _compared(file: PathLike, confidence: float) -> ComparedRun:
    """Analyze one file. An `InputError` gets the file's name added, if it lacks that."""
    try:
        findings = examine(file, confidence=confidence)
    except InputError as error:
        if str(file) in str(error):
            raise
        raise InputError(f"{file}: {error}") from error
    note = findings.run.header.note if findings.run else ""
    return ComparedRun(str(file), note, findings.verdict)
