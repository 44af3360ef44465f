"""What `--expect` tells a tailored run about its source."""

from pathlib import Path
from typing import Any

from qpg_plugin.errors import InputError, NoWitnessError
from qpg_plugin.files.npy import read_state
from qpg_plugin.files.store import is_run_file, load_run
from qpg_plugin.physics.calibration import Calibration
from qpg_plugin.physics.readout import Readout
from qpg_plugin.physics.states import State
from qpg_plugin.planning.tailored.learning import SettingTotals, learn
from qpg_plugin.planning.tailored.source_model import SourceModel
from qpg_plugin.records.limits import MAX_TAILORED_DIMENSION, check_dimension, whole
from qpg_plugin.records.plans import Plan
from qpg_plugin.records.tolerances import DEFAULTS
from qpg_plugin.simulation.apparatus import Apparatus
from qpg_plugin.simulation.optics import Optics, source_state
from qpg_plugin.simulation.simulator import fixed_dimension


def expected_dimension(path: str | Path) -> int | None:
    """The number of modes, if the file sets it."""
    if is_run_file(path):
        return load_run(path).header.dimension
    if _is_state(path):
        return read_state(path).dimension
    return fixed_dimension(Apparatus.load(path))


def expected_model(path: str | Path | None, dimension: int) -> dict[str, Any]:
    """The model of the source from an earlier run, a state, or an apparatus file (None: the
    built-in lab).
    """
    check_dimension(dimension, MAX_TAILORED_DIMENSION, "a tailored run")
    if path and _is_state(path):
        return model_of(Apparatus(), read_state(path, dimension))
    if not (path and is_run_file(path)):
        apparatus = Apparatus.load(path)
        return model_of(apparatus, source_state(apparatus.source, dimension))
    run = load_run(path)
    if run.header.dimension != dimension:
        raise InputError(f"{path} has {run.header.dimension} modes, not {dimension}.")
    seen = SettingTotals(run)
    if not seen.clicks.any():
        raise InputError(f"{path} holds too few counts to say anything about the source.")
    return learn(seen)[0].to_dict()


def model_of(apparatus: Apparatus, state: State) -> dict[str, Any]:
    """The model of the source that is right for this simulated lab."""
    probability = Optics(apparatus, state).both_converted
    return SourceModel.from_probabilities(state.dimension, probability).to_dict()


def expected_plan(
    path: str | Path | None, dimension: int, goal: int | None, normalization: str, time_s: float
) -> Plan:
    """The tailored settings and times for an expected source, under the default tolerances."""
    from qpg_plugin.planning.tailored.design import Conditions, tailor  # loads CVXPY

    model = SourceModel.from_dict(expected_model(path, dimension))
    goal = whole("The goal", dimension if goal is None else goal, 2, dimension)
    conditions = Conditions(
        Readout(True, Calibration()) if normalization == "ports" else Readout(), DEFAULTS
    )
    design = tailor(model, goal - 1, "all", conditions)
    if design is None:
        raise NoWitnessError(f"The expected source is too noisy to certify {goal}; lower --goal.")
    return Plan(design.plan.settings, design.plan.seconds * time_s)


def _is_state(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".npy"
