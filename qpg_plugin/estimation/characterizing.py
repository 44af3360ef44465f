"""Fit one gate's linear map to the rates that probe light gives.

A probe x and a setting a give the rate `<x, a*|J|x, a*>`, where J is the gate's Choi matrix. That
is a state fit, with the conjugated setting in the place of the second photon. So in the
counts, "A's kets" are the probes and "B's kets" the settings. A row is one probe at one setting.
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

_GAP = 0.05  # of the log-likelihood, at which the fit ends
_RESOLVED = 3e-5  # below this, an infidelity may be a fit that has not quite converged
_SIGMAS = 3  # of shot noise that a misfit has to exceed
# A tolerance has to cover the worst setting, not the typical one.
_EFFICIENCY_MARGIN = 4.0  # twice the rms, on each of two gates
_MODE_MARGIN = 1.4
_LOW_FIDELITY = 0.5  # a mean fidelity below this suggests that the modes are mislabeled
_LISTED = 32  # values in one row of a summary
_FEW_COUNTS = 100  # of a probe; with fewer, shot noise moves its fidelity by several percent
_SELDOM = "The gate seldom selects the mode asked for. Check the modes' order and width."
NO_MAP = (
    "These probes and settings do not determine the gate's map, or its tolerances. "
    "qpg characterize --dim D --plan FILE lists some that do."
)


@dataclass(frozen=True, eq=False, repr=False)
class GateResponse(Summarized):
    """How a gate responds to probe light, as `characterize` returns it.

    Crosstalk matrices alone determine no map. Then `response`, the two errors and `tolerances`
    are None, and the figures of the modes are given only if the modes are among the bases.

    Args:
        response: The Choi matrix J, with `|x, a*>` at `x d + a` and a trace of 1.
        dimension: The number of modes.
        fidelities: For the gate set to each mode, that mode's share of all that it converts.
        efficiencies: How much it converts at each mode, relative to the best.
        crosstalk: The mean share that is not the mode. A map's is linear, and needs no tolerance.
        mode_error: The rms infidelity of the settings beyond the linear map.
        efficiency_error: The rms error of their efficiency beyond the linear map.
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
        """Return a headline, and the figures and first warnings with their labels."""
        stated = self.tolerances
        if stated is None:
            return f"The crosstalk of a gate on {self.dimension} modes:", self._crosstalk_rows()
        return f"The linear map of a gate on {self.dimension} modes:", [
            ("Fidelities", listed(self.fidelities, _LISTED)),
            ("Efficiencies", listed(self.efficiencies, _LISTED)),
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
        """Return the summary's rows for crosstalk matrices that determine no map."""
        rows = [
            (
                f"Basis {n}",
                f"mean fidelity {np.mean(shares):.3f}; by probe {listed(shares, _LISTED)}",
            )
            for n, shares in enumerate(self.probe_fidelities, start=1)
        ]
        if self.crosstalk is not None:
            rows += [
                ("Fidelities", f"{listed(self.fidelities, _LISTED)}, of the gate set to each mode"),
                ("Efficiencies", listed(self.efficiencies, _LISTED)),
                ("Crosstalk", f"{self.crosstalk:.1%} between the modes"),
            ]
        return [*rows, *warning_rows(self.warnings)]

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `--json` prints, which has everything but the matrix."""
        plain = {name: value for name, value in vars(self).items() if name != "response"}
        return plain | {"tolerances": self.tolerances.model_dump() if self.tolerances else None}


@one_thread()
def fit_gate(counts: Counts) -> GateResponse:
    """Fit a gate's map to counts whose first kets are the probes, and second the settings.

    If the rows do not determine the map, return the figures of their crosstalk matrices.
    """
    d = counts.dimension
    projectors = replace(counts.projectors, kets_b=counts.projectors.kets_b.conj())
    clicks, seconds = counts.total(counts.clicks[:, 0]), counts.total(counts.seconds)
    if not clicks.any():
        raise InputError("Not one count is above zero, so there is nothing to fit.")
    if len(projectors) < d**4:  # a map has that many unknowns
        return _without_map(counts)
    check_dimension(d, MAX_FIT_DIMENSION, "a gate's fit")
    span = Span(projectors, seconds)
    if not span.is_complete:
        return _without_map(counts)
    one_group = np.zeros(len(projectors), int)
    fit = Likelihood(ProductMap.of(projectors), seconds, clicks, one_group).maximize(_GAP)
    table = fit.state.diagonal().real.reshape(d, d)  # [the probe's mode, the setting's mode]
    converted = table.sum(axis=0)
    fidelities = table.diagonal() / converted
    warnings = [*counts.warnings]
    # The redundancy is the number of rows beyond those that the map needs.
    mode, efficiency = _errors(counts, clicks, seconds, fit.expected, span.redundancy)
    if span.redundancy < 1:
        warnings.append("No row is redundant, so errors that are not linear could not show.")
    if fidelities.mean() < _LOW_FIDELITY:
        warnings.append(_SELDOM)
    return GateResponse(
        response=fit.state,
        dimension=d,
        fidelities=tuple(fidelities.tolist()),
        efficiencies=tuple((converted / converted.max()).tolist()),
        crosstalk=float(1 - fidelities.mean()),
        mode_error=mode,
        efficiency_error=efficiency,
        tolerances=_covering_tolerances(mode_error=mode, efficiency_error=efficiency),
        warnings=tuple(warnings),
    )


def _covering_tolerances(*, mode_error: float, efficiency_error: float) -> Tolerances:
    """Return the tolerances that cover these rms errors with a margin, to two digits."""
    efficiency = min(_EFFICIENCY_MARGIN * efficiency_error, LARGEST_EFFICIENCY)
    mode = min(_MODE_MARGIN * mode_error, LARGEST_MODE)
    return Tolerances(efficiency=float(f"{efficiency:.2g}"), mode=float(f"{mode:.2g}"))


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
    # `shares[basis, probe]` is the matching setting's share of that probe's rates.
    shares = np.array([matrix.rates.diagonal() / matrix.rates.sum(axis=1) for matrix in matrices])
    warnings = [*counts.warnings, NO_MAP]
    if fewest < _FEW_COUNTS:
        warnings.append(f"A probe has only {fewest:g} counts, so shot noise blurs its fidelity.")
    if shares.mean(axis=1).min() < _LOW_FIDELITY:
        warnings.append(_SELDOM)
    figures = GateResponse(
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
        return figures
    fidelities = rates.diagonal() / converted
    return replace(
        figures,
        fidelities=tuple(fidelities.tolist()),
        efficiencies=tuple((converted / converted.max()).tolist()),
        crosstalk=float(1 - fidelities.mean()),
    )


def _errors(
    counts: Counts, clicks: Array, seconds: Array, expected: Array, redundancy: float
) -> tuple[float, float]:
    """Return the typical errors of mode and efficiency that would leave this misfit.

    `clicks`, `seconds` and the fit's `expected` clicks have an entry for each row. A setting whose
    total is off shows an error of efficiency. The deviance that is left once every total is
    corrected shows errors of the modes. Each counts only beyond `_SIGMAS` of shot noise, and both
    are 0 if the map can absorb any error.

    Take a row that would count N at a probability of 1, and whose probe and setting have the
    squared overlap q. A random error of the setting, with the infidelity e, moves the root of the
    probability with the variance `e (1 - q) / (2 (d - 1))`. The deviance gains 4 N times that.
    """
    projectors, d = counts.projectors, counts.dimension
    settings, setting_of_row = len(projectors.kets_b), projectors.b
    # The map absorbs d^2 of the settings' efficiencies, and leaves this share of them free.
    free_share = 1 - min(d * d, settings) / settings
    if not free_share or redundancy < 1:
        return 0.0, 0.0
    counted = np.bincount(setting_of_row, clicks, settings)
    fitted = np.bincount(setting_of_row, expected, settings)
    rescaled = expected * (counted / fitted)[setting_of_row]
    deviance = deviances(clicks, rescaled).sum()
    # Shot noise gives a chi-square, with the mean `redundancy` and twice that as its variance.
    excess = deviance - redundancy - _SIGMAS * np.sqrt(2 * redundancy)
    # `light` is each row's N. A setting's mean rate is that of a probability of 1/d.
    light = (fitted / np.bincount(setting_of_row, seconds, settings) * d)[setting_of_row] * seconds
    probes, selected = projectors.kets_a[projectors.a], projectors.kets_b[setting_of_row]
    overlap = abs(np.einsum("ri,ri->r", probes.conj(), selected)) ** 2
    # Dark rows respond less: only the share of their counts that the overlap explains is coherent.
    coherent = np.minimum(light * overlap / np.maximum(expected, 1e-300), 1)
    deviance_per_infidelity = 2 * (light * coherent * (1 - overlap)).sum() / (d - 1)
    # This is the relative variance of the settings' totals, less an upper limit on its shot noise.
    spread = np.mean(
        (counted / fitted - 1) ** 2 - free_share * (1 + _SIGMAS * np.sqrt(2 / settings)) / fitted
    )
    visible_share = 1 - d / settings  # a coherent map absorbs the errors of d settings' modes
    mode = excess / deviance_per_infidelity / visible_share
    if mode <= _RESOLVED:
        mode = 0.0
    return float(mode), float(np.sqrt(max(spread, 0) / free_share))
