"""The window: a queue of procedures, and a live view of the selected one."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pymeasure.display.windows import ManagedWindowBase
from pymeasure.experiment import Procedure, Results
from PySide6 import QtCore, QtGui, QtWidgets

from qpg_plugin.drivers.bench import block_every_bench
from qpg_plugin.errors import QpgError
from qpg_plugin.files.store import load_run
from qpg_plugin.procedures.gui.aligning import SettingChooser
from qpg_plugin.procedures.gui.extending import ExtensionDialog
from qpg_plugin.procedures.gui.form import FIELDS, Form
from qpg_plugin.procedures.gui.panel import RunPanel
from qpg_plugin.procedures.gui.tools import Monitor, Report
from qpg_plugin.procedures.gui.view import View
from qpg_plugin.procedures.link import waited
from qpg_plugin.procedures.measurement import Measurement
from qpg_plugin.procedures.resume import ResumeProcedure
from qpg_plugin.procedures.signals import LOGOFF_GRACE_S, stop_requests
from qpg_plugin.records.runs import Run

_TICK_MS = 200
_PUMPS_ON = "The pumps are on."
_REST = 4  # times as long as an analysis took, so that the measuring loop keeps its pace
_STATUS = {"finished": Procedure.FINISHED, "failed": Procedure.FAILED}


class _RunResults(Results):
    """The procedure writes its own run file, so PyMeasure is to write no CSV beside it."""

    def __init__(self, procedure: Measurement, name: str) -> None:
        self.procedure, self.data_filename = procedure, name
        self.data_filenames: list[str] = []

    def store_metadata(self) -> None:
        pass


class Window(ManagedWindowBase):
    """`panel` shows the run that is selected in the list."""

    def __init__(self) -> None:
        self.panel = RunPanel()
        super().__init__(
            Form,
            widget_list=(self.panel,),
            inputs=FIELDS,
            log_channel=__name__,
            log_level=logging.WARNING,
            inputs_in_scrollarea=True,
            enable_file_input=False,
        )
        self.manager.port = None  # or it would publish every result on all interfaces
        self.manager.failed.connect(self.finished)
        self._analyst = ThreadPoolExecutor(1)
        self._opening: list[tuple[Path, Future[Run]]] = []
        self._analysis: tuple[Measurement, Future[View], float] | None = None
        self._drawn: tuple[object, ...] = ()
        self._next_analysis_at = 0.0
        self._closing = False
        self.asked_to_close: Callable[[], bool] = lambda: False
        self._message = ""
        self._monitor: Monitor | None = None
        self._report: Report | None = None
        self._arrange()
        self._timer = QtCore.QTimer(self, interval=_TICK_MS)
        self._timer.timeout.connect(self._tick)
        self._timer.start()
        if application := QtWidgets.QApplication.instance():
            application.aboutToQuit.connect(self._stop_at_once)

    def queue(self, procedure: Measurement | None = None) -> None:
        """Add a procedure, by default the one that the form describes, and go on with the queue."""
        if self._monitor:
            self._tell("Stop the monitor first.")
            return
        try:
            procedure = procedure or self.make_procedure().measurement()
        except QpgError as error:
            self._tell(str(error))
            return
        name = getattr(procedure, "run_file", "") or getattr(procedure, "out", "") or "(new run)"
        experiment = self.new_experiment(_RunResults(procedure, str(name)))
        self._message = ""
        self.manager.queue(experiment)
        if not self.manager.is_running():
            self.manager.resume()

    def abort(self) -> None:
        """Stop after the window in flight. The rest of the queue waits."""
        if self.manager.is_running():
            self.manager.abort()

    def resume(self) -> None:
        """Finish the selected run and go on with the queue. With neither to do, extend that run."""
        if self._monitor:
            return
        experiment = self._idle_selected()
        if experiment and experiment.procedure.run.status != "finished":
            self._go_on(experiment)
        elif self._is_queue_held():
            self.manager.resume()
        elif experiment:
            self._offer_extension(experiment)

    def toggle_monitor(self) -> None:
        """Keep the form's instrument counting, to align by; or stop that."""
        if self._monitor:
            self._monitor.stop()
            return
        try:
            self._monitor = Monitor(self.make_procedure(), self.chooser.settings())
        except QpgError as error:
            self._tell(str(error))
            return
        self._drawn = ()
        self._tell(_PUMPS_ON)
        self.panel.clear(waiting=True)

    def write_report(self) -> None:
        """Write the selected run's report in the background, and open it in the browser."""
        procedure = self._selected().procedure
        self._report = Report(self._analyst, procedure.path, procedure.run)
        self._tell(self._report.words())

    def open_experiment(self) -> None:
        """Ask for run files. PyMeasure's own dialog would import what a file's header names."""
        kinds = "Runs (*.h5 *.hdf5 *.journal);;All files (*)"
        for name in QtWidgets.QFileDialog.getOpenFileNames(self, "Open a run", "", kinds)[0]:
            self.open_run(name)

    def open_run(self, path: str | Path) -> None:
        """Load an earlier run in the background, and select it."""
        self._opening.append((Path(path), self._analyst.submit(load_run, path)))

    def running(self, experiment: Any) -> None:
        super().running(experiment)
        self.browser.setCurrentItem(experiment.browser_item)

    def finished(self, experiment: Any) -> None:
        self.browser_widget.clear_button.setEnabled(True)
        self._next_analysis_at = 0.0
        if experiment.procedure.run is None and experiment is self._selected():
            self.panel.clear()

    def abort_returned(self, experiment: Any) -> None:
        self.finished(experiment)

    def browser_item_menu(self, position: object) -> None:
        """No menu: PyMeasure's would offer to delete the run file."""

    def closeEvent(self, event: Any) -> None:
        """Stay open until a live run has blocked the pumps and completed its file."""
        if self._monitor:
            self._monitor.stop()
        if self.manager.is_running() or (self._monitor and not self._monitor.job.done()):
            self._closing = True
            self.abort()
            event.ignore()
            return
        self._timer.stop()
        if self._report:
            self._report.stop()
        self._analyst.shutdown(wait=False, cancel_futures=True)
        event.accept()

    def _stop_at_once(self) -> None:
        """Block the pumps and complete the file now, since a logoff ends the program next."""
        if not self._is_measuring():
            return
        self.close()
        block_every_bench()
        waited(LOGOFF_GRACE_S, should_stop=lambda: not self._is_measuring())

    def _is_measuring(self) -> bool:
        """Ask the jobs themselves, since the manager learns of an end only from the event loop."""
        if self._monitor:
            return not self._monitor.job.done()
        if not self.manager.is_running():
            return False
        status = self.manager.running_experiment().procedure.status
        return status in (Procedure.QUEUED, Procedure.RUNNING)

    def _arrange(self) -> None:
        self.setWindowTitle("qpg-plugin")
        self.resume_button = QtWidgets.QPushButton("Resume", self)
        self.resume_button.clicked.connect(self.resume)
        for row in self.queue_button.parent().findChildren(QtWidgets.QHBoxLayout):
            if row.indexOf(self.abort_button) >= 0:
                row.insertWidget(2, self.resume_button)
        self.monitor_button, self.report_button = map(QtWidgets.QPushButton, ("Monitor", "Report"))
        self.monitor_button.clicked.connect(self.toggle_monitor)
        self.report_button.clicked.connect(self.write_report)
        tools = QtWidgets.QHBoxLayout()
        for button in (self.monitor_button, self.report_button):
            tools.addWidget(button)
        self.chooser = SettingChooser()
        self.chooser.changed.connect(self._change_settings)
        self.queue_button.parent().layout().addWidget(self.chooser)
        self.queue_button.parent().layout().addLayout(tools)
        self.queue_button.parent().layout().setStretchFactor(self.inputs, 1)
        self.inputs.dimension.setSpecialValueText("from the files, or 4")
        self.inputs.goal.setSpecialValueText("the dimension")
        self.inputs.basis_count.setSpecialValueText("whatever is quickest")
        self.inputs.apparatus.setPlaceholderText("the built-in lab")
        self.inputs.out.setPlaceholderText("run-DATE-TIME.h5")
        self.browser_widget.show_button.hide()
        self.browser_widget.hide_button.hide()
        self.browser_widget.clear_button.setText("Clear list")
        self.browser.hideColumn(0)
        self.browser.setSortingEnabled(False)
        self.browser.header().resizeSection(1, 300)
        self.tabs.tabBar().hide()
        self.resize(1280, 680)  # leaves room for the title and the task bar on 1366 x 768
        self.tabs.parent().setSizes([540, 120])

    def _change_settings(self) -> None:
        if not self._monitor:
            return
        try:
            self._monitor.choose(self.chooser.settings())
        except QpgError as error:
            self._tell(f"{_PUMPS_ON} The settings stay as they were. {error}")
        else:
            self._tell(_PUMPS_ON)

    def _selected(self) -> Any:
        return self.manager.experiments.with_browser_item(self.browser.currentItem())

    def _idle_selected(self) -> Any:
        """The selected experiment, if it has a run that is neither going on nor about to."""
        experiment = self._selected()
        if not (experiment and experiment.procedure.run):
            return None
        is_busy = experiment.procedure.status in (Procedure.RUNNING, Procedure.QUEUED)
        return None if is_busy else experiment

    def _is_queue_held(self) -> bool:
        return bool(not self.manager.is_running() and self.manager.experiments.has_next())

    def _offer_extension(self, experiment: Any) -> None:
        try:
            experiment.procedure.run.check_extendable()
        except QpgError as error:
            self._tell(str(error))
            return
        dialog = ExtensionDialog(experiment.procedure.run, self)
        dialog.accepted.connect(
            lambda: self._go_on(experiment, time_s=dialog.time_s.value(), goal=dialog.goal.value())
        )
        dialog.finished.connect(dialog.deleteLater)
        dialog.open()

    def _go_on(self, experiment: Any, **extension: float) -> None:
        try:
            form = self.make_procedure()
            instrument = {} if form.instrument == "simulator" else form.instrument_parameters()
        except QpgError as error:
            self._tell(str(error))
            return
        procedure = ResumeProcedure(run_file=experiment.procedure.path, **instrument, **extension)
        procedure.path, procedure.run = experiment.procedure.path, experiment.procedure.run
        self.manager.remove(experiment)
        self.queue(procedure)

    def _tell(self, message: str) -> None:
        self._message = message
        self.panel.state.setText(message)

    def _tick(self) -> None:
        running = self.manager.is_running()
        if self._closing or self.asked_to_close():
            self._tell("Stopping the run safely before closing.")
            self.close()
            return
        while self._opening and self._opening[0][1].done():
            self._add_opened(*self._opening.pop(0))
        for experiment in self.manager.experiments.queue:
            if experiment.procedure.path:
                experiment.browser_item.setText(1, experiment.procedure.path.name)
        self.abort_button.setEnabled(running)
        self.resume_button.setEnabled(bool(self._idle_selected() or self._is_queue_held()))
        selected = self._selected()
        self.panel.state.setText(self._message or (_state(selected.procedure) if selected else ""))
        is_idle = (
            selected and selected.procedure.run and selected.procedure.status != Procedure.RUNNING
        )
        self.report_button.setEnabled(bool(is_idle) and not self._report)
        self.monitor_button.setEnabled(not running)
        self._tend_tools()
        if not self._monitor:
            self._refresh(selected.procedure if selected else None)

    def _tend_tools(self) -> None:
        if self._report and not self._report.job.done():
            self._tell(self._report.words())
        elif self._report:
            report, self._report = self._report.job, None
            self._tell(str(report.exception() or f"Report: {report.result()}"))
            if not report.exception():
                QtGui.QDesktopServices.openUrl(QtCore.QUrl.fromLocalFile(str(report.result())))
        if self._monitor and self._monitor.job.done():
            self._tell(str(self._monitor.job.exception() or "The pumps are blocked."))
            self._monitor, self._drawn = None, ()
            self.panel.clear()
        elif self._monitor and self._monitor.history is not self._drawn:
            self._drawn = history = self._monitor.history
            if history:
                self.panel.draw_rates(history)
        self.monitor_button.setText("Stop monitor" if self._monitor else "Monitor")

    def _add_opened(self, path: Path, loading: Future[Run]) -> None:
        if error := loading.exception():
            self._tell(str(error))
            return
        run, procedure = loading.result(), ResumeProcedure(run_file=path)
        procedure.path, procedure.run = path, run
        procedure.status = _STATUS.get(run.status, Procedure.ABORTED)
        experiment = self.new_experiment(_RunResults(procedure, str(path)))
        experiment.browser_item.setProgress(
            100 * (run.status == "finished" or run.seconds / run.time_s)
        )
        self._message = ""
        self.manager.load(experiment)
        self.browser_widget.clear_button.setEnabled(not self.manager.is_running())
        self.browser.setCurrentItem(experiment.browser_item)

    def _refresh(self, procedure: Measurement | None) -> None:
        """Draw a finished analysis, and start the next if the selected run has changed."""
        if self._analysis:
            owner, analysis, began = self._analysis
            if not analysis.done():
                return
            self._analysis, self._next_analysis_at = None, time.monotonic()
            if owner.status == Procedure.RUNNING:
                self._next_analysis_at += _REST * (time.monotonic() - began - _TICK_MS / 1000)
            if error := analysis.exception():
                self._tell(str(error))
            elif owner is procedure:
                self.panel.draw(analysis.result())
        if self._drawn[:1] != (procedure,):
            self.panel.clear(waiting=procedure is not None and not procedure.error)
            self._drawn, self._next_analysis_at = (procedure,), 0.0
        if procedure and procedure.run and time.monotonic() >= self._next_analysis_at:
            activity = procedure.progress.activity
            state = procedure, len(procedure.run.windows), procedure.status, activity
            if state != self._drawn:
                self._drawn, live = state, procedure.status == Procedure.RUNNING
                job = self._analyst.submit(
                    View.of,
                    procedure.run.snapshot(),
                    procedure.verdict,
                    running=live,
                    activity=activity,
                )
                self._analysis = procedure, job, time.monotonic()


def _state(procedure: Measurement) -> str:
    if procedure.error:
        return f"Failed: {procedure.error}"
    words = Procedure.STATUS_STRINGS[procedure.status]
    if procedure.run:
        words += f", {len(procedure.run.windows):,} windows"
    if procedure.status == Procedure.RUNNING:
        words += procedure.progress._replace(bound=None).words()  # the headline has it
    elif procedure.verdict and procedure.verdict.coincidences and procedure.verdict.seconds:
        words += (
            f", {procedure.verdict.coincidences / procedure.verdict.seconds:,.0f} coincidences/s"
        )
    return f"{words}, in {procedure.path}" if procedure.path else words


def show_window(path: Path | None = None) -> None:
    """Open the window, and return when it has been closed."""
    application = QtWidgets.QApplication.instance() or QtWidgets.QApplication(["qpg"])
    window = Window()
    window.show()
    if path:
        window.open_run(path)
    with stop_requests(may_insist=False) as asked:
        window.asked_to_close = asked
        application.exec()
