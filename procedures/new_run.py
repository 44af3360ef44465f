"""The parameters that every new run has, and its start."""

import logging
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

from pymeasure.experiment import ListParameter

from qpg_plugin.errors import InputError
from qpg_plugin.files.calibration_file import load_calibration
from qpg_plugin.files.store import NameTaken, RunStore, check_new, free_name
from qpg_plugin.physics.calibration import NORMALIZATIONS
from qpg_plugin.planning.request import Request, strategy_for
from qpg_plugin.procedures.destination import Destination
from qpg_plugin.procedures.measurement import Measurement
from qpg_plugin.procedures.parameters import Real, Tolerance, Whole, optional
from qpg_plugin.procedures.results_file import chosen_folder
from qpg_plugin.records import limits
from qpg_plugin.records.runs import Run
from qpg_plugin.records.tolerances import (
    DEFAULTS,
    LARGEST_CROSSTALK,
    LARGEST_EFFICIENCY,
    LARGEST_MODE,
    Tolerances,
)

log = logging.getLogger(__name__)

_UNLESS_NAMED = "Empty for {}, or for 0 with a witness that you name"


class NewRun(Measurement):
    """A subclass says in `_request` what is to be measured."""

    dimension = Whole(
        "Dimension",
        default=0,
        minimum=0,
        maximum=limits.MAX_DIMENSION,
        description=f"Modes per photon; 0 for that of the files, or {limits.DEFAULT_DIMENSION}",
    )
    time_s = Real(
        "Counting time", units="s", default=60.0, minimum=1e-6, maximum=limits.MAX_SECONDS
    )
    sweeps = Whole("Sweeps", default=0, minimum=0, maximum=limits.MAX_WINDOWS)
    seed = optional("Seed", "Repeats a simulated run; empty for a random one")
    note = optional("Note", "Kept in the run file")
    out = optional("Run file", "Never overwritten; empty for a name with the date")

    def _prepare(self) -> None:
        destination = Destination.of(self.apparatus, self.resource, self.bench, self.serial)
        seed = secrets.randbelow(10**9) if self.seed == "" else self.seed
        request = self._request(
            destination.dimension,
            time_s=self.time_s,
            sweeps=self.sweeps,
            seed=limits.whole("The seed", seed, 0, limits.MAX_SEED),
            note=str(self.note),
        )
        if destination.dimension not in (None, request.dimension):
            raise InputError(
                f"The apparatus's state has {destination.dimension} modes, not {request.dimension}."
            )
        request = replace(
            request, tolerances=request.tolerances.filled_from(destination.tolerances)
        )
        if self.out:
            check_new(self._run_path())
        link = self._connect(destination, request.dimension)
        run = request.begin(link.profile, destination.record)
        known = run.header.calibration
        if request.normalization == "auto" and known and not known.covers(request.dimension):
            log.warning("The calibration is for %s modes only, so it is not used.", known.dimension)
        if run.header.has_kets:
            link.allow_kets()
        strategy = strategy_for(run)
        self._record(self._claim(run), strategy)

    def _claim(self, run: Run) -> RunStore:
        """Another run may take a name that was free a moment ago."""
        while True:
            path = self._run_path()
            try:
                return RunStore(path, run)
            except NameTaken:
                if path == self._run_path():
                    raise

    def _request(self, source_dimension: int | None, **common: Any) -> Request:
        return Request(dimension=self._dimension(source_dimension), **common)

    def _dimension(self, *implied: int | None) -> int:
        return int(self.dimension or next(filter(None, implied), limits.DEFAULT_DIMENSION))

    def _run_path(self) -> Path:
        return Path(self.out) if self.out else free_name("run", chosen_folder(self))


class CertifyingRun(NewRun):
    """A run that ends in a bound."""

    confidence = Real("Confidence", default=0.999, minimum=0.5, maximum=1 - 1e-12)
    normalization = ListParameter("Normalization", list(NORMALIZATIONS), default="auto")
    calibration = optional("Calibration file", "Takes the place of the instrument's own")
    efficiency_tolerance = Tolerance(
        "Efficiency tolerance", LARGEST_EFFICIENCY, _UNLESS_NAMED.format(DEFAULTS.efficiency)
    )
    mode_tolerance = Tolerance("Mode tolerance", LARGEST_MODE, _UNLESS_NAMED.format(DEFAULTS.mode))
    crosstalk_tolerance = Tolerance("Crosstalk tolerance", LARGEST_CROSSTALK, "Empty for 0")

    def _standards(self) -> dict[str, Any]:
        """The parts of the request that say how the bound is to be reached."""
        return {
            "confidence": self.confidence,
            "normalization": self.normalization,
            "calibration": load_calibration(self.calibration) if self.calibration else None,
            "tolerances": Tolerances.given(
                **{name: getattr(self, f"{name}_tolerance") for name in Tolerances.model_fields}
            ),
        }
