"""The HTML report: one file, with its figures inside and no script."""

import base64
import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from qpg_plugin import __version__
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.pacing import stage
from qpg_plugin.records import text
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.header import timestamp
from qpg_plugin.remarks import tolerances_in_words
from qpg_plugin.report.canvas import figure_bytes
from qpg_plugin.report.findings import Findings

_MAX_SETTINGS = 150
_MAX_EVENTS = 50


@stage("Writing the page")
def render(findings: Findings, figures: dict[str, Figure]) -> str:
    """The page, with the figures of `draw_all`."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    verdict, counts = findings.verdict, findings.counts
    return environment.from_string(template).render(
        name=", ".join(path.name for path in findings.paths) or "counts given in Python",
        verdict=verdict,
        sentence=text.sentence(verdict),
        confidence=text.percent(verdict.confidence),
        facts=text.facts(verdict),
        figures={
            name: base64.b64encode(figure_bytes(figure, "svg")).decode()
            for name, figure in figures.items()
        },
        findings=findings,
        coincidences=f"{counts.clicks[:, 0].sum():,.0f}",
        counting_time=verdict.seconds and text.duration(verdict.seconds),
        settings=_settings(counts),
        provenance=_provenance(findings),
        events=findings.run.events[:_MAX_EVENTS] if findings.run else [],
        version=__version__,
        modes=_modes(findings),
        tolerances=verdict.tolerances and tolerances_in_words(verdict.tolerances),
    )


def _settings(counts: Counts) -> list[tuple[str, ...]]:
    """The two-mode settings that were counted longest, in the order of their modes."""
    if (counts.projectors.widths > 2).any():
        return []
    p, seconds, clicks = (
        counts.projectors,
        counts.total(counts.seconds),
        counts.total(counts.clicks[:, 0]),
    )
    rows = [
        (_gate(p.kets_a[p.a[row]]), _gate(p.kets_b[p.b[row]]), row)
        for row in np.argsort(-seconds, kind="stable")[:_MAX_SETTINGS]
    ]
    rows.sort(key=lambda r: (p.widths[r[2]].sum(), [cell.zfill(8) for cell in r[0][:2] + r[1][:2]]))
    return [
        (*a, *b, f"{seconds[row]:.4g}" if counts.timed else "", f"{clicks[row]:,.10g}")
        for a, b, row in rows
    ]


def _gate(ket: Array) -> tuple[str, ...]:
    modes = np.flatnonzero(ket)
    m, n = modes[0], modes[-1]
    phase = round(float(np.angle(ket[n] / ket[m])), 9) % math.tau
    return str(m), str(n), f"{abs(ket[m]):.3f}", f"{phase:.3f}"


def _described(configuration: str) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(content := json.loads(configuration), dict):
            return content
    return {"": configuration}


def _configuration(configuration: str) -> list[tuple[str, str]]:
    """A line for each section."""

    def lines(name: str, value: Any) -> Iterator[tuple[str, str]]:
        if not isinstance(value, dict):
            yield name, ", ".join(map(str, value)) if isinstance(value, list) else str(value or "")
            return
        keys = (f"{key} = {x}" for key, x in value.items() if not isinstance(x, dict))
        yield name, ", ".join(keys)
        for key, inner in value.items():
            yield from lines(f"{name}.{key}", inner) if isinstance(inner, dict) else ()

    found = (line for name, x in _described(configuration).items() for line in lines(name, x))
    return [(f"[{name[:40]}]" if name else "Configuration", value) for name, value in found]


def _modes(findings: Findings) -> str:
    """What the modes are, as far as the instrument says."""
    content = _described(findings.run.header.instrument.configuration) if findings.run else {}
    arms = [content.get(arm, content) for arm in "ab"]
    sections = [own.get("modes") if isinstance(own, dict) else None for own in arms]
    if not all(isinstance(keys, dict) for keys in sections):
        return "temporal modes" if findings.run else "modes"

    def words(keys: Any) -> str:
        width = f" ({keys.get('fwhm_thz')} THz FWHM"
        return {
            "bins": f"frequency bins{width}, {keys.get('spacing_thz')} THz apart)",
            "sampled": "temporal modes of measured shape",
        }.get(
            str(keys.get("kind")), f"Hermite-Gauss temporal modes{width} in the lowest one's power)"
        )

    a, b = map(words, sections)
    return a if a == b else f"modes ({a} on A, and {b} on B)"


def _provenance(findings: Findings) -> list[tuple[str, str]]:
    found = []
    for path in filter(os.path.isfile, findings.paths):
        with open(path, "rb") as file:
            found += [
                ("File", path.name),
                ("SHA-256", hashlib.file_digest(file, "sha256").hexdigest()),
            ]
    if run := findings.run:
        header = run.header
        found += [
            ("Note", header.note),
            ("Started", header.started),
            ("Status", f"{run.status}, {len(run.windows):,} windows in {len(run.sweeps)} sweeps"),
            ("Instrument", header.instrument.identity),
            *_configuration(header.instrument.configuration),
            ("Seed", str(header.seed)),
            ("Measured with", ", ".join(f"{name} {v}" for name, v in header.software.items())),
        ]
    if known := findings.counts.readout.calibration:
        found += text.calibration_facts(known)
    found.append(("Analyzed", f"{timestamp()} with qpg-plugin {__version__}"))
    return [(label, value) for label, value in found if value]
