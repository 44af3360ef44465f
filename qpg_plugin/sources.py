"""Turn whatever a user hands in into counts, or into a run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from qpg_plugin import remarks
from qpg_plugin.errors import InputError
from qpg_plugin.files.calibration_file import load_calibration
from qpg_plugin.files.npy import read_state
from qpg_plugin.files.store import is_run_file, load_run
from qpg_plugin.files.tables.options import TableOptions
from qpg_plugin.files.tables.reader import read_table
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.calibration import Calibration
from qpg_plugin.physics.pacing import stage
from qpg_plugin.physics.states import State
from qpg_plugin.records.counts import Counts, choose_normalization
from qpg_plugin.records.runs import Run
from qpg_plugin.records.tolerances import Tolerances
from qpg_plugin.screening.tables import screen_table

PathLike: TypeAlias = str | Path
Data: TypeAlias = PathLike | Array | Mapping[str, Any] | list[Any] | Any
"""A file or several, an array of matrices, a mapping of columns, or a DataFrame."""


@dataclass(frozen=True, eq=False)
class Source:
    """A user's data, with the options that say how to read them."""

    data: Data
    normalization: str
    calibration: PathLike | Calibration | None
    table: TableOptions

    @classmethod
    def of(
        cls,
        data: Data,
        normalization: str,
        calibration: PathLike | Calibration | None,
        table: TableOptions | None,
        **changes: Any,
    ) -> "Source":
        """Make a source from the arguments of a public function.

        `changes` that are not None take the place of those options of the `table`. A list of one
        file stands for that file.
        """
        if isinstance(data, list) and len(data) == 1 and isinstance(data[0], str | Path):
            data = data[0]
        given = {name: value for name, value in changes.items() if value is not None}
        data = Path(data) if isinstance(data, os.PathLike) else data
        return cls(data, normalization, calibration, replace(table or TableOptions(), **given))

    @property
    def paths(self) -> list[Path]:
        """The files that the counts are in."""
        parts = self.data if isinstance(self.data, list | tuple) else [self.data]
        return [Path(part) for part in parts if isinstance(part, str | Path)]

    @property
    def is_run(self) -> bool:
        """Whether it is a run file."""
        return isinstance(self.data, str | Path) and is_run_file(self.data)

    @stage("Reading the counts")
    def counts(self, tolerances: Tolerances = Tolerances()) -> Counts:
        """Return a table's screened counts, or a run's counts, with at least these tolerances."""
        if self.is_run:
            _, run = self.run(tolerances)
            if not run.windows:
                raise InputError(f"{self.data} holds no finished window yet.")
            return run.counts().warn(*remarks.damage(run))
        counts = screen_table(read_table(self.data, self.table))
        counts = replace(counts, tolerances=counts.tolerances.widest(tolerances))
        calibration = self._given_calibration(simulated=counts.simulated)
        return counts.normalized_by(self.normalization, calibration)

    @stage("Reading the run")
    def run(self, tolerances: Tolerances) -> tuple[Run, Run]:
        """Return the run twice: as it is stored, and as it is to be analyzed.

        The second has this source's calibration and normalization, and at least these tolerances.
        """
        stored = load_run(self.paths[0])
        header = stored.header
        if self.table.dimension not in (None, header.dimension):
            raise InputError(f"The run has {header.dimension} modes, not {self.table.dimension}.")
        calibration = (
            self._given_calibration(simulated=header.instrument.simulated) or header.calibration
        )
        asked = header.normalization if self.normalization == "auto" else self.normalization
        ports = 1 if header.has_outputs else header.instrument.ports
        changes = {
            "calibration": calibration,
            "normalization": choose_normalization(asked, ports, calibration, header.dimension),
            "tolerances": header.tolerances.widest(tolerances),
        }
        return stored, replace(stored, header=header.model_copy(update=changes))

    def _given_calibration(self, *, simulated: bool | None) -> Calibration | None:
        """Return the user's calibration, if there is one, after checking its origin."""
        given = self.calibration
        calibration = load_calibration(given) if isinstance(given, str | Path) else given
        if calibration:
            calibration.check_origin(simulated=bool(simulated))
        return calibration


def target_state(target: PathLike | Array | None, dimension: int) -> State | None:
    """Return the state in a ket, a density matrix or a .npy file, or None without a target."""
    if isinstance(target, str | Path):
        return read_state(target, dimension)
    return None if target is None else State.from_array(target, dimension)
