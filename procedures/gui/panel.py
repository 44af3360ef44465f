"""The live view of one run."""

from dataclasses import dataclass

import numpy as np
import pyqtgraph as pg
from pymeasure.display.widgets import TabWidget
from PySide6 import QtCore, QtWidgets

from qpg_plugin.judge import Detail, judge_run
from qpg_plugin.physics.arrays import Array
from qpg_plugin.procedures.monitor import Round
from qpg_plugin.records import text
from qpg_plugin.records.runs import Run
from qpg_plugin.records.verdict import Verdict
from qpg_plugin.report.views import correlations

_PASSED, _OPEN, _INK = "#2166ac", "#8c8c8c", "#b2182b"
_TALLEST_BAR = 3  # times the evidence that is needed


@dataclass(frozen=True, eq=False)
class View:
    """All that is drawn. Its size depends on the settings, not on the number of windows."""

    verdict: Verdict
    running: bool
    totals: Array
    table: tuple[str, Array]
    notes: tuple[str, ...]

    @classmethod
    def of(cls, run: Run, verdict: Verdict | None, *, running: bool) -> "View":
        """Analyze a run that no other thread changes. This is slow, so the window does not wait."""
        counts = run.counts()
        verdict = verdict or judge_run(run, run.header.confidence, Detail(brief=running))
        warnings = [w for w in verdict.warnings if not (running and "qpg resume" in w)]
        notes = (*warnings, *run.events[-20:])
        table = next(iter(correlations(counts, run).items()))
        return cls(verdict, running, counts.total(counts.clicks[:, 0]), table, notes)


class RunPanel(TabWidget, QtWidgets.QWidget):
    """The bound in large type, three plots, and the verdict in words."""

    def __init__(self) -> None:
        TabWidget.__init__(self, "Run")
        self.bound, self.remark, self.state = (_label(size) for size in (26, 11, 11))
        self.details = QtWidgets.QPlainTextEdit(readOnly=True)
        self.details.setStyleSheet("font-family: Consolas, monospace")
        canvas = pg.GraphicsLayoutWidget()
        canvas.setBackground("w")
        canvas.setMinimumHeight(180)
        self._plots = [
            _plot(canvas, "Counts per setting", "Setting", "Coincidences"),
            _plot(canvas, "Evidence", "Schmidt number tested", "Log evidence"),
            _plot(canvas, "Coincidences/s", "Mode of B", "Mode of A"),
        ]
        self._totals = pg.PlotCurveItem(
            [0, 1], [0], stepMode="center", fillLevel=0, brush=_PASSED, pen=_PASSED
        )
        self._evidence = pg.BarGraphItem(x=[1], height=[0], width=0.7, pen=None)
        self._needed = pg.InfiniteLine(
            angle=0, pen=pg.mkPen(_INK, width=2, style=QtCore.Qt.PenStyle.DashLine)
        )
        pg.InfLineLabel(self._needed, "needed", color=_INK, fill="w", position=0.2)
        self._populations = pg.ImageItem(axisOrder="row-major", colorMap=pg.colormap.get("viridis"))
        for plot, item in zip(
            self._plots, (self._totals, self._evidence, self._populations), strict=True
        ):
            plot.addItem(item)
        self._plots[1].addItem(self._needed)
        self._plots[2].invertY()
        self._colors = pg.ColorBarItem(colorMap="viridis", interactive=False, width=12)
        self._colors.getAxis("right").setTextPen("k")
        self._colors.setImageItem(self._populations, insert_in=self._plots[2])

        layout = QtWidgets.QVBoxLayout(self)
        for widget, stretch in (
            (self.bound, 0),
            (self.remark, 0),
            (self.state, 0),
            (canvas, 5),
            (self.details, 3),
        ):
            layout.addWidget(widget, stretch)
        self.clear()

    def clear(self, *, waiting: bool = False) -> None:
        """Show no run. `waiting` says that one is on its way."""
        self.bound.setText("No result yet")
        self.remark.setText("Working on it." if waiting else "Queue a run, or open an earlier one.")
        self.details.clear()
        for item in (self._totals, self._evidence, self._needed, self._populations):
            item.hide()

    def draw(self, view: View) -> None:
        """Show a run."""
        verdict, d = view.verdict, view.verdict.dimension
        self.bound.setText(f"Schmidt number ≥ {verdict.schmidt_number}")
        remarks = [f"at {text.percent(verdict.confidence)} confidence"]
        remarks += ["provisional until the run ends"] * view.running + ["SIMULATED"] * bool(
            verdict.simulated
        )
        self.remark.setText(", ".join(remarks))
        words = "\n".join([*view.notes, text.verdict_text(verdict)])
        if words != self.details.toPlainText():
            position = self.details.verticalScrollBar().value()
            self.details.setPlainText(words)
            self.details.verticalScrollBar().setValue(position)
        if not len(view.totals):
            return
        self._totals.setData(np.arange(len(view.totals) + 1) - 0.5, view.totals)
        needed, evidence = verdict.evidence_needed or 1.0, verdict.evidence or (0.0,)
        self._evidence.setOpts(
            x=np.arange(1, len(evidence) + 1),
            height=np.clip(evidence, -needed / 2, _TALLEST_BAR * needed),
            brushes=[_PASSED if value >= needed else _OPEN for value in evidence],
        )
        self._needed.setValue(needed)
        self._plots[1].setRange(
            xRange=(0.5, d - 0.5), yRange=(-needed / 2, _TALLEST_BAR * needed), padding=0
        )
        self._plots[1].getAxis("bottom").setTicks(_ticks(d))
        self.draw_table(*view.table)
        for item in (self._totals, self._evidence, self._needed):
            item.show()

    def draw_table(self, name: str, rates: Array) -> None:
        """Coincidences per second, with A along the rows. What was not measured stays white."""
        plot, (rows, columns) = self._plots[2], rates.shape
        if measured := bool(np.isfinite(rates).any()):
            self._populations.setImage(rates, autoLevels=False)
            self._populations.setRect(-0.5, -0.5, columns, rows)
            self._colors.setLevels((0, np.nanmax(rates) or 1))
        plot.setTitle(f"{name}: coincidences/s", color="k")
        plot.setRange(xRange=(-0.5, columns - 0.5), yRange=(-0.5, rows - 0.5), padding=0)
        for side, size in (("bottom", columns), ("left", rows)):
            plot.getAxis(side).setTicks(_ticks(size))
        self._populations.setVisible(measured)

    def draw_rates(self, found: Round) -> None:
        """Show what the monitor sees, large enough to read from the optical table."""
        first, contrast = found.rates[0], found.contrast
        self.bound.setText(
            f"{first.coincidences_hz:,.0f}/s"
            + ("" if contrast is None else f", contrast {contrast:.3f}")
        )
        self.remark.setText(found.text())
        self.details.setPlainText(
            "\n".join(f"{own.setting}: {own.coincidences_hz:,.0f}/s" for own in found.rates)
        )
        is_table = np.size(first.table_hz) > 1
        self.draw_table(
            "Live",
            np.array(first.table_hz if is_table else [[x.coincidences_hz for x in found.rates]]),
        )


def _ticks(size: int) -> list[list[tuple[int, str]]]:
    return [[(n, str(n)) for n in range(0, size, -(-size // 8))]]


def _label(points: int) -> QtWidgets.QLabel:
    label = QtWidgets.QLabel()
    label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    label.setWordWrap(True)
    label.setStyleSheet(f"font-size: {points}pt")
    return label


def _plot(canvas: pg.GraphicsLayoutWidget, title: str, x: str, y: str) -> pg.PlotItem:
    plot = canvas.addPlot(enableMenu=False)
    plot.setTitle(title, color="k")
    plot.setMouseEnabled(False, False)
    plot.hideButtons()
    for side, name in (("bottom", x), ("left", y)):
        axis = plot.getAxis(side)
        axis.setTextPen("k")
        axis.setLabel(name)
        axis.enableAutoSIPrefix(False)
    return plot
