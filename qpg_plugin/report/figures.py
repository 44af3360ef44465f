"""The figures. Each is built without pyplot, so nothing global changes and no window opens."""

import io
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.optimize import linear_sum_assignment

from qpg_plugin.certify.thresholds import sparse_witness
from qpg_plugin.errors import InputError
from qpg_plugin.files.disk import reason, write_output
from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.text import percent, with_error
from qpg_plugin.records.verdict import Element, Verdict, WitnessValue
from qpg_plugin.report.findings import Drift, Findings, population_rates
from qpg_plugin.simulation.forecasting import Forecast

_FORMATS = ("svg", "pdf", "png")
_WHOLE_MATRIX_UP_TO = 5
_INK, _PASSED, _OPEN = "#b2182b", "#2166ac", "#8c8c8c"


def draw_all(findings: Findings) -> dict[str, Figure]:
    """Those of `ladder`, `elements`, `evidence` and `drift` that the data allow."""
    verdict, drift = findings.verdict, findings.drift()
    drawn = {
        "ladder": _ladder(verdict),
        "elements": _elements(findings),
        "evidence": _evidence(verdict, findings.history()),
        "drift": drift and _drift(drift),
    }
    return {name: _marked(figure, verdict.simulated) for name, figure in drawn.items() if figure}


def draw_forecast(forecast: Forecast) -> Figure:
    """The bound and the lab time of each witness, against the varied key if there is one."""
    figure = _figure(3.2)
    bounds, times = figure.subplots(1, 2)
    key = forecast.predictions[0].key
    for name in dict.fromkeys(p.witness for p in forecast.predictions):
        own = [p for p in forecast.predictions if p.witness == name]
        x = [
            p.value if type(p.value) in (int, float) else _plain(str(p.value) if key else name)
            for p in own
        ]
        bounds.plot(x, [p.schmidt_number for p in own], "o-", alpha=0.7, label=_plain(name))
        spread = [[p.lab_s - p.lab_s_low for p in own], [p.lab_s_high - p.lab_s for p in own]]
        times.errorbar(x, [p.lab_s for p in own], spread, fmt="o-", capsize=3)
    bounds.set(xlabel=key, ylabel="Certified Schmidt number", ylim=(0.5, forecast.dimension + 0.5))
    bounds.yaxis.set_major_locator(MaxNLocator(integer=True))
    bounds.legend(frameon=False)
    times.set(xlabel=key, ylabel="Lab time (s), median and quartiles")
    spans = [p.lab_s for p in forecast.predictions if p.lab_s > 0]
    if spans and max(spans) > 20 * min(spans):
        times.set_yscale("log")
    else:
        times.set_ylim(bottom=0)
    return _marked(figure, simulated=True)


def figure_format(path: str | Path) -> str:
    """The format that a file's name asks for."""
    if (suffix := Path(path).suffix.lower()[1:]) not in _FORMATS:
        raise InputError(f"A figure's name must end in .svg, .pdf or .png, unlike {path}.")
    return suffix


def figure_bytes(figure: Figure, file_format: str) -> bytes:
    """The figure as a file's content."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=150)
    return buffer.getvalue()


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write the figure in the format that the name asks for."""
    write_output(path, figure_bytes(figure, figure_format(path)))


def save_figures(figures: dict[str, Figure], folder: Path) -> None:
    """Write each figure into the folder, as PDF and SVG."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {reason(error)}.") from None
    for name, figure in figures.items():
        for suffix in (".pdf", ".svg"):
            save_figure(figure, folder / (name + suffix))


def _figure(height: float) -> Figure:
    return Figure((7.6, height), layout="constrained")


def _marked(figure: Figure, simulated: bool | None) -> Figure:
    if simulated:
        figure.suptitle("SIMULATED", x=0.995, ha="right", color=_INK, fontsize=9, weight="bold")
    return figure


def _plain(text: str) -> str:
    """Keep a user's text from being read as mathematics."""
    return "".join(c if " " <= c <= "\u017f" else "?" for c in text[:60]).replace("$", r"\$")


def _ladder(verdict: Verdict) -> Figure | None:
    shown = [verdict.witness]
    informative = verdict.paper_witness and verdict.paper_witness.error < 0.5
    if informative and verdict.witness.name != "sparse":
        thresholds = tuple((t.rank, t.proven) for t in sparse_witness(verdict.dimension).thresholds)
        shown.append(WitnessValue.of("sparse", verdict.paper_witness, thresholds))
    shown = [witness for witness in shown if witness.value is not None]
    if not shown:
        return None
    figure = _figure(0.3 + 1.6 * len(shown))
    figure.set_layout_engine("constrained", hspace=0.15)
    for axes, witness in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
        _rungs(axes, witness, verdict.schmidt_number if witness is verdict.witness else 0)
    return figure


def _rungs(axes: Axes, witness: WitnessValue, bound: int) -> None:
    for rank, proven in witness.thresholds:
        axes.axvline(proven, color=_PASSED if rank < bound else _OPEN, linewidth=1)
    axes.errorbar([witness.value or 0.0], [0], xerr=witness.error, fmt="o", color=_INK, capsize=4)
    axes.set(
        yticks=[],
        xlabel=f"{_plain(witness.name)} witness: {with_error(witness).replace('+/-', '±')}",
    )
    axes.margins(x=0.08)
    low, high = axes.get_xlim()
    labeled: list[tuple[int, float]] = []
    for rank, proven in sorted(witness.thresholds, key=lambda t: (t[0] != bound - 1, t[0])):
        if all(abs(proven - other) > (high - low) / 28 for _, other in labeled):
            labeled.append((rank, proven))
    top = axes.secondary_xaxis("top")
    top.set_xticks([proven for _, proven in labeled], [str(rank) for rank, _ in labeled])
    top.set_xlabel("Lowest value at Schmidt number")


def _informative(
    elements: tuple[Element, ...],
) -> dict[tuple[int, ...], tuple[float | None, float | None]]:
    """Re and Im, without parts so noisy that they would swamp the color scale."""
    limit = max((e.re or 0.0 for e in elements if e.index[:2] == e.index[2:]), default=0.0) / 3

    def part(value: float | None, error: float | None) -> float | None:
        return None if limit and (error or 0.0) > limit else value

    return {e.index: (part(e.re, e.re_error), part(e.im, e.im_error)) for e in elements}


def _elements(findings: Findings) -> Figure | None:
    verdict, d = findings.verdict, findings.verdict.dimension
    known = _informative(verdict.elements)
    if not any(re is not None for re, _ in known.values()):
        return None

    def block(states: list[tuple[int, int]]) -> Array:
        return np.array(
            [[known.get((*a, *b), (None, None)) for b in states] for a in states], float
        )

    if d <= _WHOLE_MATRIX_UP_TO:
        states = [(i, j) for i in range(d) for j in range(d)]
        parts = block(states)
        panels = {r"Re $C_{ijkl}$": parts[..., 0], r"Im $C_{ijkl}$": parts[..., 1]}
    else:
        pairing = linear_sum_assignment(-np.nan_to_num(population_rates(findings.counts)))[1]
        parts = block(list(enumerate(pairing.tolist())))
        table = [[known.get((i, j, i, j), (None,))[0] for j in range(d)] for i in range(d)]
        panels = {
            r"Populations $C_{ijij}$": np.array(table, float),
            r"Re $C_{ii'kk'}$": parts[..., 0],
            r"Im $C_{ii'kk'}$": parts[..., 1],
        }
    figure = _figure(3.9 if len(panels) == 2 else 2.9)
    every = figure.subplots(1, len(panels))
    size = max(np.nan_to_num(abs(values)).max() for values in panels.values()) or 1.0
    for place, (axes, (title, values)) in enumerate(zip(every, panels.items(), strict=True)):
        axes.patch.set(hatch="////", edgecolor="#b0b0b0")
        image = axes.imshow(
            values, colormaps["RdBu_r"], vmin=-size, vmax=size, interpolation="none"
        )
        axes.set_title(title)
        if d <= _WHOLE_MATRIX_UP_TO:
            names, font = [f"{i}{j}" for i, j in states], 9 if d < 4 else 6
            axes.set_xticks(range(d * d), names, fontsize=font, rotation=90 * (d > 3))
            axes.set_yticks(range(d * d), names, fontsize=font)
            axes.set(xlabel="kl", ylabel="ij")
        else:
            axes.set(xlabel="k" if place else "j", ylabel="i")
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(5, integer=True))
    figure.colorbar(image, ax=every, shrink=0.75)
    return figure


def _evidence(verdict: Verdict, history: dict[int, Array]) -> Figure | None:
    needed = verdict.evidence_needed
    if needed is None:
        return None
    figure = _figure(2.9)
    every = figure.subplots(1, 1 + bool(history), squeeze=False, sharey=True)[0]
    ranks = np.arange(1, len(verdict.evidence) + 1)
    colors = [_PASSED if rank < verdict.schmidt_number else _OPEN for rank in ranks]
    every[0].bar(ranks, verdict.evidence, color=colors, width=0.7)
    every[0].set(xlabel="Schmidt number tested", ylabel="Log evidence against it")
    every[0].set_xlim(0.3, max(verdict.dimension - 0.3, 2))
    every[0].xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if max(map(abs, verdict.evidence)) > 8 * needed:
        every[0].set_yscale("symlog", linthresh=10)
    for rank, points in history.items():
        every[1].plot(*points.T, ".-", label=f"against {rank}")
        every[1].set_xlabel("Counting time (s)")
    for axes in every:
        axes.axhline(
            needed, color=_INK, linestyle="--", label=f"needed at {percent(verdict.confidence)}"
        )
    every[-1].legend(fontsize=8, framealpha=0.9)
    return figure


def _drift(drift: Drift) -> Figure:
    figure = _figure(2.3)
    axes = figure.subplots()
    axes.axhline(1, color=_OPEN, linewidth=1)
    axes.errorbar(*drift, fmt=".", color=_PASSED)
    axes.set(xlabel="Counting time (s)", ylabel="Relative brightness")
    axes.ticklabel_format(useOffset=False)
    return figure
