"""Sweeps, and parts of sweeps, that serve learning and carry no bets. Each lasts one second."""

import numpy as np

from qpg_plugin.physics.settings import Setting
from qpg_plugin.planning.compiler import populations
from qpg_plugin.planning.tailored.design import joined
from qpg_plugin.planning.tailored.source_model import SourceModel
from qpg_plugin.records.plans import TailoredPlan

_DITHER = np.pi / 3  # beside the dark fringe, where a count says most about the phase


def matched_populations(pairing: list[int]) -> TailoredPlan:
    """Enough to find the brightness when the state is known."""
    return TailoredPlan.even(tuple(Setting.population(i, j) for i, j in enumerate(pairing)), 1.0)


def population_scan(dimension: int, *, usual_only: bool) -> TailoredPlan:
    """All populations, or those of equal and of mirrored mode numbers."""
    usual = [
        s for s in populations(dimension) if not usual_only or s.p in (s.m, dimension - 1 - s.m)
    ]
    return TailoredPlan.even(tuple(usual), 1.0)


def full_survey(model: SourceModel, scan: TailoredPlan) -> TailoredPlan:
    """Populations, and the real and imaginary parts of the reference mode's coherences."""
    fringes = [
        setting
        for edge in model.edges("star")
        for offset in (0, np.pi / 2)
        for setting in model.fringe(*edge, offset)
    ]
    matched = matched_populations(model.pairing.tolist())
    plan = joined(scan.stretched(0.15), dict.fromkeys(matched.settings, 0.15 / model.dimension))
    return joined(plan, dict.fromkeys(fringes, 0.7 / len(fringes)))


def phase_probes(model: SourceModel, mode_pairs: str, seconds: float) -> dict[Setting, float]:
    """Both flanks of each dark fringe, with most time where the phase is least certain."""
    edges = model.edges(mode_pairs)
    need = np.sqrt([model.blur[i] + model.blur[j] + 1e-6 for i, j in edges])
    return {
        setting: seconds * share / 4
        for edge, share in zip(edges, need / need.sum(), strict=True)
        for offset in (-_DITHER, _DITHER)
        for setting in model.fringe(*edge, offset)[2:]
    }
