"""Learn the pairing, amplitudes, phases and noise of a source from a run's counts so far."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import gammaln, softmax

from qpg_plugin.physics.arrays import Array, sum_by
from qpg_plugin.physics.poisson import log_likelihood
from qpg_plugin.physics.settings import BALANCED
from qpg_plugin.planning.tailored.source_model import SourceModel, strongest
from qpg_plugin.records.runs import Run
from qpg_plugin.records.windows import COUNTED, STAMPS

_PHASES = np.arange(256) * 2 * np.pi / 256
_LOSSES = np.geomspace(2e-3, 1, 48)  # of fringe visibility
_SHAPES = np.geomspace(0.1, 3e3, 16)


@dataclass(frozen=True, eq=False)
class Fringes:
    """Rows that interfere the matched pairs i and j, at the summed phase of both gates."""

    i: Array
    j: Array
    phase: Array
    clicks: Array
    seconds: Array

    def cosines(self, phases: Array) -> Array:
        """Where each row sits on its fringe: 1 at the top, -1 at the bottom."""
        return np.asarray(np.cos(self.phase + phases[self.i] - phases[self.j]))


class SettingTotals:
    """A run's converted coincidences, added up by setting."""

    def __init__(self, run: Run) -> None:
        self.dimension = d = run.header.dimension
        numbers: dict[Any, int] = {}
        places = [
            [numbers.setdefault(s, len(numbers)) for s in plan.settings] for plan in run.plans
        ]
        which = np.array([places[run.sweeps[w.sweep]][w.row] for w in run.windows], int)
        columns = [(STAMPS + COUNTED).index(name) for name in ("counts", "seconds")]
        totals = sum_by(which, run.table()[:, columns], len(numbers))
        settings = np.array(list(numbers), float).reshape(-1, 8)
        modes = settings[:, :4].astype(int)
        single = (settings[:, 4:6] == 1).all(axis=1)
        cells = sum_by(modes[single, 0] * d + modes[single, 2], totals[single], d * d)
        self.clicks, self.seconds = cells.T.reshape(2, d, d)
        """Of the populations, by A's mode and B's mode."""
        mixed = np.isclose(settings[:, 4:6], BALANCED).all(axis=1) & (totals[:, 1] > 0)
        self._modes, self._phases, self._totals = modes[mixed], settings[mixed, 6:], totals[mixed]

    def fringes(self, pairing: Array) -> Fringes:
        """The rows that fit this pairing."""
        m, n, p, q = self._modes.T
        sign = ((p == pairing[m]) & (q == pairing[n])) * 1 - ((q == pairing[m]) & (p == pairing[n]))
        phase, keep = self._phases[:, 0] + sign * self._phases[:, 1], sign != 0
        return Fringes(m[keep], n[keep], phase[keep], *self._totals[keep].T)

    def pairing(self) -> Array:
        """The pairing that holds most light. Ties go to equal or to mirrored mode numbers."""
        rates = self.clicks / np.where(self.seconds > 0, self.seconds, 1)
        usual = np.eye(self.dimension)
        if np.trace(rates[:, ::-1]) > np.trace(rates):
            usual = usual[:, ::-1]
        nudge = usual / np.where(self.seconds > 0, self.seconds, np.inf)
        doubt = np.sqrt(self.clicks) / np.where(self.seconds > 0, self.seconds, 1)
        return np.asarray(linear_sum_assignment(-(rates - doubt / 2 + nudge))[1])

    def compare(self, model: SourceModel) -> tuple[Array, Array]:
        """Clicks, and those expected at unit brightness: each matched mode, crossed, dark, rest."""
        clicks = self.clicks[:, model.pairing]
        expected = self.seconds[:, model.pairing] * model.populations
        rows = self.fringes(model.pairing)
        cosines = rows.cosines(model.phases)
        top, bottom = model.bright[rows.i, rows.j], model.dark[rows.i, rows.j]
        on_fringes = rows.seconds * (bottom + (top - bottom) * (1 + cosines) / 2)
        dark = cosines < -0.9
        found, wanted = (
            np.r_[cells.diagonal(), cells.sum() - np.trace(cells), x[dark].sum(), x[~dark].sum()]
            for cells, x in ((clicks, rows.clicks), (expected, on_fringes))
        )
        return found, wanted

    def brightness(self, model: SourceModel) -> float:
        """Converted coincidences per second, added up over all populations."""
        found, wanted = self.compare(model)
        return float((found.sum() + 0.5) / wanted.sum())

    def contradict(self, model: SourceModel) -> bool:
        """Whether the counts are too far from the model to go on trusting it."""
        found, wanted = self.compare(model)
        if not wanted.any():
            return False
        wanted = wanted * self.brightness(model)
        terms = (found - wanted) ** 2 / (wanted + 1 + (0.1 * wanted) ** 2)
        return bool(terms[-3:].max() > 12 or terms[:-3].sum() > 12 + 2 * self.dimension)


def learn(seen: SettingTotals) -> tuple[SourceModel, SourceModel]:
    """The model that fits the counts, and the most hopeful one that they still allow."""
    d, pairing = seen.dimension, seen.pairing()
    clicks, seconds, matched = (
        seen.clicks[:, pairing],
        seen.seconds[:, pairing],
        np.eye(d, dtype=bool),
    )
    rates = np.zeros((d, d))
    rates[matched] = _shrink(clicks[matched], seconds[matched], prior=0.0, max_shape=50)
    if seconds[~matched].any():
        rates[~matched] = _shrink(clicks[~matched], seconds[~matched], prior=0.0)
    rates = np.maximum(rates, 1e-5 * rates.max() / d)

    rows = seen.fringes(pairing)
    middle, swing = _fringe_shape(rates)
    centers, heights = (rows.seconds * part[rows.i, rows.j] for part in (middle, swing))
    visibility, phases = 0.9, None
    for _ in range(2):
        phases, blur = _fit_phases(rows, centers, heights * visibility, rates.diagonal(), phases)
        cosines = rows.cosines(phases)
        means = centers + np.outer(1 - _LOSSES, heights * cosines)
        chances = softmax(log_likelihood(rows.clicks, means) - 2 * _LOSSES)
        visibility = float(1 - chances @ _LOSSES)

    # Each dark fringe's own counts correct the model, which knows only one visibility.
    near, fitted = cosines < -0.9, centers + visibility * heights * cosines
    edge = np.minimum(rows.i, rows.j)[near] * d + np.maximum(rows.i, rows.j)[near]
    factor = _shrink(*(sum_by(edge, x[near], d * d) for x in (rows.clicks, fitted)), prior=10.0)
    factor = np.triu(factor.reshape(d, d)) + np.triu(factor.reshape(d, d), 1).T
    dark = (middle - visibility * np.sqrt(np.outer(1 - blur, 1 - blur)) * swing) * factor
    height = _physical(2 * (middle - dark), rates.diagonal()) / 2
    assert phases is not None
    table, bright, dark = (x / rates.sum() for x in (rates, middle + height, middle - height))
    likely = SourceModel(pairing, phases, table, bright, dark, blur)

    least_noise = max(0.03, 1 - 3 / np.sqrt(clicks[~matched].sum() + 1)) ** 2
    table = np.where(matched, 1, least_noise) * likely.populations
    best_visibility = 1 - _LOSSES[np.searchsorted(np.cumsum(chances), 1e-3)] * 0.9
    return likely, idealized(replace(likely, populations=table), best_visibility)


def idealized(model: SourceModel, visibility: float) -> SourceModel:
    """The same populations with known phases and one visibility for all fringes."""
    middle, swing = _fringe_shape(model.populations)
    bright, dark = middle + visibility * swing, middle - visibility * swing
    return replace(model, bright=bright, dark=dark, blur=np.zeros(model.dimension))


def mean_visibility(model: SourceModel) -> float:
    """The fringes' height as a fraction of what their populations allow."""
    off = ~np.eye(model.dimension, dtype=bool)
    swing = _fringe_shape(model.populations)[1]
    return float((model.bright - model.dark)[off].sum() / (2 * swing[off].sum()))


def _fringe_shape(table: Array) -> tuple[Array, Array]:
    """The middle of each fringe, and its amplitude at full visibility."""
    matched = table.diagonal()
    return (matched[:, None] + matched + table + table.T) / 4, np.sqrt(
        np.outer(matched, matched)
    ) / 2


def _physical(coherence: Array, matched: Array) -> Array:
    """The nearby coherences that a state can have. A design would bet on any that it cannot."""
    scale = np.sqrt(np.outer(matched, matched))
    values, vectors = np.linalg.eigh(np.where(np.eye(len(matched)), 1, coherence / scale))
    positive = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    return np.asarray(
        scale * positive / np.sqrt(np.outer(positive.diagonal(), positive.diagonal()))
    )


def _fit_phases(
    rows: Fringes, centers: Array, heights: Array, matched: Array, start: Array | None
) -> tuple[Array, Array]:
    """Maximize the likelihood one mode at a time, on a grid. Returns the phases and their blur."""
    d, hub = len(matched), strongest(matched)
    phases, blur = np.zeros(d) if start is None else start.copy(), np.ones(d)
    placed = np.arange(d) == hub if start is None else np.ones(d, bool)
    for _ in range(2):
        for mode in np.argsort(-matched, kind="stable"):
            first = rows.i == mode
            other = np.where(first, rows.j, rows.i)
            use = (first | (rows.j == mode)) & placed[other]
            if not use.any():
                continue
            aim = phases[other[use]] + np.where(first[use], -1, 1) * rows.phase[use]
            means = centers[use] + heights[use] * np.cos(_PHASES[:, None] - aim)
            chances = softmax(log_likelihood(rows.clicks[use], means))
            phases[mode], placed[mode] = _PHASES[np.argmax(chances)], True
            blur[mode] = 1 - max(chances @ np.cos(_PHASES - phases[mode]), 0) ** 2
    return (phases - phases[hub]) % (2 * np.pi), np.clip(blur, 0, 1)


def _shrink(clicks: Array, exposure: Array, *, prior: float, max_shape: float = np.inf) -> Array:
    """Rates pulled toward their common mean, as far as their scatter allows (empirical Bayes).

    The rates follow a gamma distribution whose shape is fitted. `prior` clicks pull its mean to 1.
    """
    used = exposure > 0
    n, t = clicks[used], exposure[used]
    if not used.any():
        return np.ones(len(clicks))
    shapes = _SHAPES[max_shape >= _SHAPES, None]
    means = np.full(shapes.shape, (n.sum() + (prior or 0.5)) / (t.sum() + prior))
    for _ in range(8):
        share = shapes / (shapes + means * t)
        means = (share @ n + (prior or 0.5))[:, None] / (share @ t + prior)[:, None]
    expected = means * t
    logs = gammaln(n + shapes) - gammaln(shapes) - shapes * np.log1p(expected / shapes)
    logs = (logs + n * np.log(expected / (shapes + expected))).sum(axis=1)
    best = np.flatnonzero(logs >= logs.max() - 1)[-1]
    shape, mean = shapes[best, 0], means[best, 0]
    return np.asarray((shape + clicks) / (shape / mean + exposure))
