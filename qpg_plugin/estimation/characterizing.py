"""Fit one gate's linear map to the rates that probe light gives.

A probe x and a setting a give the rate `<x, a*|J|x, a*>`, where J is the gate's Choi matrix. That
is a state fit, with the conjugated setting in the place of the second photon.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qpg_plugin.errors import InputError, UndeterminedError
from qpg_plugin.estimation.crosstalk import crosstalk_matrices
from qpg_plugin.estimation.likelihood import Likelihood
from qpg_plugin.physics.arrays import Array, one_thread
from qpg_plugin.physics.maps import ProductMap
from qpg_plugin.physics.poisson import deviances
from qpg_plugin.physics.span import Span
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.limits import MAX_FIT_DIMENSION, check_dimension
from qpg_plugin.records.summary import Summarized, listed, warning_rows
from qpg_plugin.records.tolerances import LARGEST_EFFICIENCY, LARGEST_MODE, Tolerances

_GAP = 0.05
_RESOLVED = 3e-5  # below this, an infidelity may be a fit that has not quite converged
_SIGMAS = 3  # of shot noise that a misfit has to exceed
# A tolerance has to cover the worst setting, not the typical one.
_EFFICIENCY_MARGIN = 4.0  # twice the rms, on each of two gates
_MODE_MARGIN = 1.4
_FEW_COUNTS = 100  # of a probe; with fewer, shot noise moves its fidelity by several percent
_SELDOM = "The gate seldom selects the mode asked for. Check the modes' order and width."
NO_MAP = (
    "These probes and settings do not determine the gate's map, or its tolerances. "
    "qpg characterize --dim D --plan FILE lists some that do."
)


@dataclass(frozen=True, eq=False, repr=False)
class GateResponse(Summarized):
    """What `characterize` returns.

    Crosstalk matrices alone determine no map. Then `response`, the two errors and `tolerances`
    are None, and the figures of the modes are given only if the modes are among the bases.

    Args:
        response: The Choi matrix J, with `|x, a*>` at `x d + a` and a trace of 1.
        dimension: The number of modes.
        fidelities: For the gate set to each mode, that mode's share of all that it converts.
        efficiencies: How much it converts at each mode, relative to the best.
        crosstalk: The mean share that is not the mode. A map's is linear, and needs no tolerance.
        mode_error: The rms infidelity of the settings beyond the linear map.
        efficiency_error: Likewise, of their efficiency.
        tolerances: Those that cover the two errors.
        warnings: What to beware of.
        probe_fidelities: Without a map, for each basis and each of its probes, the share of the
            probe's rate that the matching setting has.

    >>> found = qpg.characterize("examples/gate-probes.csv")
    >>> round(found.fidelities[0], 2), found.response.shape
    (0.98, (9, 9))
    """

    response: Array | None
    dimension: int
    fidelities: tuple[float, ...]
    efficiencies: tuple[float, ...]
    crosstalk: float | None
    mode_error: float | None
    efficiency_error: float | None
    tolerances: Tolerances | None
    warnings: tuple[str, ...]
    probe_fidelities: tuple[tuple[float, ...], ...] = ()

    def summary(self) -> tuple[str, list[tuple[str, str]]]:
        stated = self.tolerances
        if stated is None:
            return f"The crosstalk of a gate on {self.dimension} modes:", self._crosstalk_rows()
        return f"The linear map of a gate on {self.dimension} modes:", [
            ("Fidelities", listed(self.fidelities, 32)),
            ("Efficiencies", listed(self.efficiencies, 32)),
            ("Crosstalk", f"{self.crosstalk:.1%}; it is linear, so it can only lower a bound"),
            (
                "Not linear",
                f"{self.mode_error:.2%} in mode and {self.efficiency_error:.1%} in efficiency, rms",
            ),
            (
                "State at least",
                f"--mode-tolerance {stated.mode:g} --efficiency-tolerance {stated.efficiency:g}",
            ),
            *warning_rows(self.warnings),
        ]

    def _crosstalk_rows(self) -> list[tuple[str, str]]:
        rows = [
            (f"Basis {n}", f"mean fidelity {np.mean(shares):.3f}; by probe {listed(shares, 32)}")
            for n, shares in enumerate(self.probe_fidelities, start=1)
        ]
        if self.crosstalk is not None:
            rows += [
                ("Fidelities", f"{listed(self.fidelities, 32)}, of the gate set to each mode"),
                ("Efficiencies", listed(self.efficiencies, 32)),
                ("Crosstalk", f"{self.crosstalk:.1%} between the modes"),
            ]
        return [*rows, *warning_rows(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints: everything but the matrix."""
        plain = {name: value for name, value in vars(self).items() if name != "response"}
        return plain | {"tolerances": self.tolerances.model_dump() if self.tolerances else None}


@one_thread()
def fit_gate(counts: Counts) -> GateResponse:
    """From counts whose first kets are the probes, and whose second are the settings."""
    d = counts.dimension
    p = replace(counts.projectors, kets_b=counts.projectors.kets_b.conj())
    clicks, seconds = counts.total(counts.clicks[:, 0]), counts.total(counts.seconds)
    if not clicks.any():
        raise InputError("Not one count is above zero, so there is nothing to fit.")
    if len(p) < d**4:  # a map has that many unknowns
        return _without_map(counts)
    check_dimension(d, MAX_FIT_DIMENSION, "a gate's fit")
    span = Span(p, seconds)
    if not span.is_complete:
        return _without_map(counts)
    fit = Likelihood(ProductMap.of(p), seconds, clicks, np.zeros(len(p), int)).maximize(_GAP)
    table = fit.state.diagonal().real.reshape(d, d)
    converted = table.sum(axis=0)
    fidelities = table.diagonal() / converted
    warnings = [*counts.warnings]
    mode, efficiency = _errors(counts, clicks, seconds, fit.expected, span.redundancy)
    if span.redundancy < 1:
        warnings.append("No row is redundant, so errors that are not linear could not show.")
    if fidelities.mean() < 0.5:
        warnings.append(_SELDOM)
    return GateResponse(
        fit.state, d, tuple(fidelities.tolist()), tuple((converted / converted.max()).tolist()),
        float(1 - fidelities.mean()), mode, efficiency,
        Tolerances(
            efficiency=float(f"{min(_EFFICIENCY_MARGIN * efficiency, LARGEST_EFFICIENCY):.2g}"),
            mode=float(f"{min(_MODE_MARGIN * mode, LARGEST_MODE):.2g}"),
        ),
        tuple(warnings),
    )  # fmt: skip


def _without_map(counts: Counts) -> GateResponse:
    """Give the figures that can be read off whole crosstalk matrices, with no model."""
    matrices = crosstalk_matrices(counts)
    if not matrices:
        raise UndeterminedError(
            f"{NO_MAP} Nor do they hold a crosstalk matrix, which has every ket of a basis as "
            "the probe against every one as the setting."
        )
    fewest = min(matrix.fewest_counts for matrix in matrices)
    if not fewest:
        raise InputError("A probe has no counts at any setting of its basis. Measure it again.")
    shares = np.array([matrix.rates.diagonal() / matrix.rates.sum(axis=1) for matrix in matrices])
    warnings = [*counts.warnings, NO_MAP]
    if fewest < _FEW_COUNTS:
        warnings.append(f"A probe has only {fewest:g} counts, so shot noise blurs its fidelity.")
    if shares.mean(axis=1).min() < 0.5:
        warnings.append(_SELDOM)
    found = GateResponse(
        response=None,
        dimension=counts.dimension,
        fidelities=(),
        efficiencies=(),
        crosstalk=None,
        mode_error=None,
        efficiency_error=None,
        tolerances=None,
        warnings=tuple(warnings),
        probe_fidelities=tuple(map(tuple, shares.tolist())),
    )
    rates = next((matrix.rates for matrix in matrices if matrix.is_of_modes), None)
    if rates is None or not (converted := rates.sum(axis=0)).all():
        return found
    fidelities = rates.diagonal() / converted
    return replace(
        found,
        fidelities=tuple(fidelities.tolist()),
        efficiencies=tuple((converted / converted.max()).tolist()),
        crosstalk=float(1 - fidelities.mean()),
    )


def _errors(
    counts: Counts, clicks: Array, seconds: Array, expected: Array, redundancy: float
) -> tuple[float, float]:
    """The typical errors of mode and efficiency that would leave this misfit.

    Each setting's residuals are split into a change of its brightness, and the rest. A tilt of
    infidelity e moves the root of a probability by `sqrt(e / 2d)` rms, which adds `2 e N / d` to
    the deviance of a row that would count N at a probability of 1.
    """
    p, d = counts.projectors, counts.dimension
    settings = len(p.kets_b)
    free = 1 - min(d * d, settings) / settings  # of the efficiencies; the map absorbs the rest
    if not free or redundancy < 1:
        return 0.0, 0.0
    seen, wanted = (np.bincount(p.b, own, settings) for own in (clicks, expected))
    rescaled = expected * (seen / wanted)[p.b]
    deviance = deviances(clicks, rescaled).sum()
    excess = deviance - redundancy - _SIGMAS * np.sqrt(2 * redundancy)
    # Dark rows respond less: only their coherent part follows the amplitude.
    light = (wanted / np.bincount(p.b, seconds, settings) * d)[p.b] * seconds
    overlap = abs(np.einsum("ri,ri->r", p.kets_a[p.a].conj(), p.kets_b[p.b])) ** 2
    coherent = np.minimum(light * overlap / np.maximum(expected, 1e-300), 1)
    response = 2 * (light * coherent * (1 - overlap)).sum() / (d - 1)
    spread = np.mean(
        (seen / wanted - 1) ** 2 - free * (1 + _SIGMAS * np.sqrt(2 / settings)) / wanted
    )
    mode = excess / response / (1 - d / settings)  # a coherent map absorbs d settings' tilts
    return float(mode * (mode > _RESOLVED)), float(np.sqrt(max(spread, 0) / free))
