"""Which figures a report gets, and those that show how sure the bound is."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qpg_plugin.certify.witness import sparse_witness
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.pacing import stage
from qpg_plugin.records.text import percent, with_error
from qpg_plugin.records.verdict import Verdict, WitnessValue
from qpg_plugin.report import state_figures as states
from qpg_plugin.report.canvas import INK, OPEN, PASSED, STYLE, marked, new_figure, plain
from qpg_plugin.report.findings import Drift, Findings
from qpg_plugin.report.schmidt_views import mode_spectra, schmidt_spectrum
from qpg_plugin.report.views import correlations, fringes

_MOST_HATCHING = 0.5


class Figures(dict[str, Figure]):
    """Those worth showing. One that says little is drawn only if it is asked for by name."""

    def __init__(
        self, draw: dict[str, Callable[[], Figure]], shown: list[str], simulated: bool | None
    ) -> None:
        self._draw, self._simulated = draw, simulated
        super().__init__({name: self.__missing__(name) for name in shown})

    @rc_context(STYLE)
    def __missing__(self, name: str) -> Figure:
        with stage(f"Drawing the figure of the {name}"):
            return marked(self._draw[name](), self._simulated)


def draw_all(findings: Findings) -> Figures:
    """Figures that would be one point or mostly hatching are left out."""
    verdict, counts, fit = findings.verdict, findings.counts, findings.fit
    matrices, waves = correlations(counts, findings.run), fringes(counts)
    panels, history, drift = states.element_panels(findings), findings.history(), findings.drift()
    scans, witnesses, spectrum = (
        findings.tolerance_scans(),
        _witnesses(verdict),
        schmidt_spectrum(findings),
    )
    modes, shapes = verdict.schmidt_modes, mode_spectra(findings)

    def draw_modes() -> Figure:
        return states.draw_mode_spectra(shapes) if shapes else states.draw_modes(modes or ())

    def is_known(tables: dict[str, Array]) -> bool:
        return bool(np.isnan(next(iter(tables.values()))).mean() <= _MOST_HATCHING)

    choices: dict[str, tuple[object, object, Callable[[], Figure]]] = {  # possible, worth showing
        "correlations": (True, is_known(matrices), lambda: states.draw_correlations(matrices)),
        "fringes": (waves, True, lambda: states.draw_fringes(waves, timed=counts.timed)),
        "spectrum": (len(spectrum[0]), True, lambda: states.draw_spectrum(*spectrum)),
        "modes": (modes, True, draw_modes),
        "state": (fit, True, lambda: states.draw_state(fit.rho, fit.purity) if fit else Figure()),
        "elements": (
            verdict.elements,
            is_known(panels),
            lambda: states.draw_elements(panels, verdict.dimension),
        ),
        "ladder": (
            witnesses,
            sum(len(w.thresholds) for w in witnesses) > 1,
            lambda: _ladder(verdict, witnesses, findings.tolerated_thresholds()),
        ),
        "evidence": (
            verdict.evidence_needed,
            len(verdict.evidence) > 1 or history,
            lambda: _evidence(verdict, history),
        ),
        "tolerance": (scans, True, lambda: _tolerance(findings, scans)),
        "drift": (
            drift,
            drift and len(drift.ratio) > 2,
            lambda: _drift(drift) if drift else Figure(),
        ),
    }
    draw = {name: draw for name, (possible, _, draw) in choices.items() if possible}
    return Figures(draw, [name for name in draw if choices[name][1]], verdict.simulated)


def _witnesses(verdict: Verdict) -> list[WitnessValue]:
    shown = [verdict.witness]
    informative = verdict.paper_witness and verdict.paper_witness.error < 0.5
    if informative and verdict.witness.name != "sparse":
        thresholds = tuple((t.rank, t.proven) for t in sparse_witness(verdict.dimension).thresholds)
        shown.append(WitnessValue.of("sparse", verdict.paper_witness, thresholds))
    return [witness for witness in shown if witness.value is not None]


def _ladder(verdict: Verdict, shown: list[WitnessValue], tolerated: dict[int, float]) -> Figure:
    figure = new_figure(0.3 + 1.25 * len(shown))
    for axes, witness in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
        if witness is verdict.witness:
            _rungs(axes, witness, verdict.schmidt_number, tolerated)
        else:
            _rungs(axes, witness, 0, {})
    return figure


def _tolerance(findings: Findings, scans: dict[str, Array]) -> Figure:
    figure = new_figure(1.9)
    every = figure.subplots(1, len(scans), sharey=True)
    for axes, (name, points) in zip(every, scans.items(), strict=True):
        axes.plot(100 * points[:, 0], points[:, 1], "o-", color=PASSED, drawstyle="steps-pre")
        axes.axvline(100 * getattr(findings.verdict.tolerances, name), color=INK, linestyle="--")
        axes.set_xlabel(f"{name.capitalize()} tolerance (%)")
    margin = findings.verdict.efficiency_margin or 0.0
    every[0].set_title(f"Survives {math.floor(margin * 1e4) / 1e4:.2%}")
    every[0].set_xlim(right=min(max(400 * margin, 10), 104 * scans["efficiency"][-1, 0]), left=-0.4)
    every[1].set_xscale("symlog", linthresh=0.03, linscale=0.4)
    every[1].set_xticks([0, 0.1, 1], ["0", "0.1", "1"])
    every[1].set_xlim(-0.01, 140 * scans["mode"][-1, 0])
    every[0].set(ylabel="Certified Schmidt number", ylim=(0.5, findings.verdict.dimension + 0.5))
    every[0].yaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def _rungs(axes: Axes, witness: WitnessValue, bound: int, tolerated: dict[int, float]) -> None:
    for rank, proven in witness.thresholds:
        color = PASSED if rank < bound else OPEN
        axes.axvline(proven, color=color, linewidth=1)
        if rank in tolerated:
            axes.axvspan(tolerated[rank], proven, color=color, alpha=0.25, linewidth=0)
    axes.errorbar([witness.value or 0.0], [0], xerr=witness.error, fmt="o", color=INK, capsize=4)
    axes.set(
        yticks=[],
        xlabel=f"{plain(witness.name)} witness: {with_error(witness).replace('+/-', '±')}",
    )
    axes.margins(x=0.08)
    low, high = axes.get_xlim()
    labeled: list[tuple[int, float]] = []
    for rank, proven in sorted(witness.thresholds, key=lambda t: (t[0] != bound - 1, t[0])):
        if all(abs(proven - other) > (high - low) / 16 for _, other in labeled):
            labeled.append((rank, proven))
    top = axes.secondary_xaxis("top")
    top.set_xticks([proven for _, proven in labeled], [str(rank) for rank, _ in labeled])
    top.set_xlabel("Lowest value at Schmidt number")


def _evidence(verdict: Verdict, history: dict[int, Array]) -> Figure:
    needed = verdict.evidence_needed or 0.0
    figure = new_figure(2.4)
    every = figure.subplots(1, 1 + bool(history), squeeze=False, sharey=True)[0]
    ranks = np.arange(1, len(verdict.evidence) + 1)
    colors = [PASSED if rank < verdict.schmidt_number else OPEN for rank in ranks]
    every[0].bar(ranks, verdict.evidence, color=colors, width=0.7)
    every[0].set(xlabel="Schmidt number", ylabel="Log evidence against it")
    every[0].set_xlim(0.3, max(verdict.dimension - 0.3, 2))
    every[0].xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    if max(map(abs, verdict.evidence)) > 8 * needed:
        every[0].set_yscale("symlog", linthresh=10)
    for rank, points in history.items():
        every[1].plot(*points.T, ".-", label=f"against {rank}")
        every[1].set_xlabel("Counting time (s)")
    for axes in every:
        axes.axhline(
            needed, color=INK, linestyle="--", label=f"needed at {percent(verdict.confidence)}"
        )
    figure.legend(
        *every[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    return figure


def _drift(drift: Drift) -> Figure:
    figure = new_figure(1.8)
    axes = figure.subplots()
    axes.axhline(1, color=OPEN, linewidth=1)
    axes.errorbar(*drift, fmt=".", color=PASSED)
    axes.set(xlabel="Counting time (s)", ylabel="Relative brightness")
    axes.ticklabel_format(useOffset=False)
    return figure
