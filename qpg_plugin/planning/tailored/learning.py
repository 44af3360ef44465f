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

# The grids on which likelihoods are evaluated
_PHASES = np.arange(256) * 2 * np.pi / 256
_LOSSES = np.geomspace(2e-3, 1, 48)  # of fringe visibility
_SHAPES = np.geomspace(0.1, 3e3, 16)  # of a gamma distribution; a large one is narrow

# The fit
_DARK_COSINE = -0.9  # a row below this is at the bottom of its fringe
_FIRST_VISIBILITY = 0.9  # from which the fit starts
_LOSS_PRIOR = 2  # nats by which a total loss of visibility is less likely than none
_MOST_MATCHED_SHAPE = 50  # so that matched rates may differ by 14%, however alike they seem
_LEAST_RATE = 1e-5  # of the largest, over the number of modes
_DARK_PRIOR_CLICKS = 10.0  # that pull the dark fringes toward the common visibility
_LEAST_EIGENVALUE = 1e-3  # of the normalized coherences
_SHRINK_ROUNDS = 8  # of the fixed-point iteration for the mean rate

# The best source that the counts allow
_BEST_CASE_SIGMAS = 3  # by which the root of the noise may be too high ...
_LEAST_NOISE_ROOT = 0.03  # ... down to this share of it
_BEST_CASE_QUANTILE = 1e-3  # of the loss of visibility ...
_BEST_CASE_LOSS = 0.9  # ... and the share of that loss that is kept

# Checking an expected state against the counts
_MODEL_ERROR = 0.1  # the relative error of a rate that is put up with
_CONTRADICTION = 12  # the chi-square of one kind of row, or the excess of all matched pairs


@dataclass(frozen=True, eq=False)
class Fringes:
    """The rows that interfere two matched pairs of modes, with an entry for each in every array.

    `i` and `j` are A's modes of the two pairs, and `phase` is the summed phase of both gates.
    """

    i: Array
    j: Array
    phase: Array
    clicks: Array
    seconds: Array

    def cosines(self, phases: Array) -> Array:
        """Return where each row sits on its fringe: 1 at the top, -1 at the bottom."""
        return np.asarray(np.cos(self.phase + phases[self.i] - phases[self.j]))


class SettingTotals:
    """A run's converted coincidences, added up by setting.

    `clicks[i, j]` and `seconds[i, j]` are those of the population of A's mode i and B's mode j. The
    settings that interfere modes are read with `fringes`.
    """

    def __init__(self, run: Run) -> None:
        self.dimension = d = run.header.dimension
        numbers: dict[Any, int] = {}
        places = [
            [numbers.setdefault(s, len(numbers)) for s in plan.settings] for plan in run.plans
        ]
        which = np.array([places[run.sweeps[w.sweep]][w.row] for w in run.windows], int)
        columns = [(STAMPS + COUNTED).index(name) for name in ("counts", "seconds")]
        totals = sum_by(which, run.table()[:, columns], len(numbers))
        # A setting is eight numbers: two modes of A, two of B, two amplitudes and two phases.
        settings = np.array(list(numbers), float).reshape(-1, 8)
        modes = settings[:, :4].astype(int)
        single = (settings[:, 4:6] == 1).all(axis=1)
        cells = sum_by(modes[single, 0] * d + modes[single, 2], totals[single], d * d)
        self.clicks, self.seconds = cells.T.reshape(2, d, d)
        mixed = np.isclose(settings[:, 4:6], BALANCED).all(axis=1) & (totals[:, 1] > 0)
        self._modes, self._phases, self._totals = modes[mixed], settings[mixed, 6:], totals[mixed]

    def fringes(self, pairing: Array) -> Fringes:
        """Return the rows that interfere two matched pairs of this pairing."""
        m, n, p, q = self._modes.T
        in_order = (p == pairing[m]) & (q == pairing[n])
        swapped = (q == pairing[m]) & (p == pairing[n])
        sign = in_order.astype(int) - swapped.astype(int)  # of B's phase; 0 for other rows
        phase, keep = self._phases[:, 0] + sign * self._phases[:, 1], sign != 0
        return Fringes(m[keep], n[keep], phase[keep], *self._totals[keep].T)

    def pairing(self) -> Array:
        """Return B's partner for each mode of A, such that the pairs hold most light.

        Each rate counts for half a standard error less. Ties go to equal or to mirrored mode
        numbers.
        """
        rates = self.clicks / np.where(self.seconds > 0, self.seconds, 1)
        usual = np.eye(self.dimension)
        if np.trace(rates[:, ::-1]) > np.trace(rates):
            usual = usual[:, ::-1]
        nudge = usual / np.where(self.seconds > 0, self.seconds, np.inf)
        errors = np.sqrt(self.clicks) / np.where(self.seconds > 0, self.seconds, 1)
        return np.asarray(linear_sum_assignment(-(rates - errors / 2 + nudge))[1])

    def compare(self, model: SourceModel) -> tuple[Array, Array]:
        """Return the observed clicks, and those that the model predicts at unit brightness.

        Both have an entry for each matched population, and then one each for all crossed
        populations, all dark fringes and the rest of the fringes.
        """
        clicks = self.clicks[:, model.pairing]
        expected = self.seconds[:, model.pairing] * model.populations
        rows = self.fringes(model.pairing)
        cosines = rows.cosines(model.phases)
        top, bottom = model.bright[rows.i, rows.j], model.dark[rows.i, rows.j]
        on_fringes = rows.seconds * (bottom + (top - bottom) * (1 + cosines) / 2)
        is_dark = cosines < _DARK_COSINE

        def by_kind(populations: Array, fringes: Array) -> Array:
            crossed = populations.sum() - np.trace(populations)
            dark, rest = fringes[is_dark].sum(), fringes[~is_dark].sum()
            return np.asarray(np.r_[populations.diagonal(), crossed, dark, rest])

        return by_kind(clicks, rows.clicks), by_kind(expected, on_fringes)

    def brightness(self, model: SourceModel) -> float:
        """Return the converted coincidences per second, added up over all populations."""
        observed, predicted = self.compare(model)
        return float((observed.sum() + 0.5) / predicted.sum())

    def contradict(self, model: SourceModel) -> bool:
        """Return whether the counts are too far from the model to go on trusting it."""
        observed, predicted = self.compare(model)
        if not predicted.any():
            return False
        predicted = predicted * self.brightness(model)
        variances = predicted + 1 + (_MODEL_ERROR * predicted) ** 2
        matched, others = np.split((observed - predicted) ** 2 / variances, [self.dimension])
        if others.max() > _CONTRADICTION:
            return True
        return bool(matched.sum() > _CONTRADICTION + 2 * self.dimension)


def learn(seen: SettingTotals) -> tuple[SourceModel, SourceModel]:
    """Return the model that fits the counts, and the best one that they still allow."""
    pairing = seen.pairing()
    clicks, seconds = seen.clicks[:, pairing], seen.seconds[:, pairing]
    rates = _population_rates(clicks, seconds)

    # Fit the phases and one visibility in turn.
    rows = seen.fringes(pairing)
    middle, swing = _fringe_shape(rates)
    centers, heights = (rows.seconds * part[rows.i, rows.j] for part in (middle, swing))
    visibility, phases = _FIRST_VISIBILITY, None
    for _ in range(2):
        phases, blur = _fit_phases(rows, centers, heights * visibility, rates.diagonal(), phases)
        cosines = rows.cosines(phases)
        means = centers + np.outer(1 - _LOSSES, heights * cosines)
        posterior = softmax(log_likelihood(rows.clicks, means) - _LOSS_PRIOR * _LOSSES)
        visibility = float(1 - posterior @ _LOSSES)
    assert phases is not None

    # Each dark fringe's own counts correct the model, which knows only one visibility.
    fitted = centers + visibility * heights * cosines
    correction = _dark_correction(rows, fitted, cosines < _DARK_COSINE, seen.dimension)
    dark = (middle - visibility * np.sqrt(np.outer(1 - blur, 1 - blur)) * swing) * correction
    height = _physical(2 * (middle - dark), rates.diagonal()) / 2
    total = rates.sum()
    likely = SourceModel(
        pairing=pairing,
        phases=phases,
        populations=rates / total,
        bright=(middle + height) / total,
        dark=(middle - height) / total,
        blur=blur,
    )
    return likely, _best_case(likely, clicks, posterior)


def _population_rates(clicks: Array, seconds: Array) -> Array:
    """Estimate the rates of populations whose matched pairs are on the diagonal."""
    d = len(clicks)
    matched, rates = np.eye(d, dtype=bool), np.zeros((d, d))
    rates[matched] = _shrink(
        clicks[matched], seconds[matched], prior=0.0, max_shape=_MOST_MATCHED_SHAPE
    )
    if seconds[~matched].any():
        rates[~matched] = _shrink(clicks[~matched], seconds[~matched], prior=0.0)
    return np.asarray(np.maximum(rates, _LEAST_RATE * rates.max() / d))


def _dark_correction(rows: Fringes, fitted: Array, is_dark: Array, d: int) -> Array:
    """Return each dark fringe's clicks over the `fitted` ones, as a symmetric d x d matrix."""
    edge = np.minimum(rows.i, rows.j)[is_dark] * d + np.maximum(rows.i, rows.j)[is_dark]
    observed = sum_by(edge, rows.clicks[is_dark], d * d)
    predicted = sum_by(edge, fitted[is_dark], d * d)
    ratios = _shrink(observed, predicted, prior=_DARK_PRIOR_CLICKS).reshape(d, d)
    return np.asarray(np.triu(ratios) + np.triu(ratios, 1).T)


def _best_case(likely: SourceModel, clicks: Array, posterior: Array) -> SourceModel:
    """Return the model with the least noise and the best visibility that the counts allow.

    `clicks` are those of the populations, and `posterior` is the probability of each of `_LOSSES`.
    """
    matched = np.eye(likely.dimension, dtype=bool)
    noise_root = 1 - _BEST_CASE_SIGMAS / np.sqrt(clicks[~matched].sum() + 1)
    least_noise = max(_LEAST_NOISE_ROOT, noise_root) ** 2
    populations = np.where(matched, 1, least_noise) * likely.populations
    least_loss = _LOSSES[np.searchsorted(np.cumsum(posterior), _BEST_CASE_QUANTILE)]
    return idealized(replace(likely, populations=populations), 1 - least_loss * _BEST_CASE_LOSS)


def idealized(model: SourceModel, visibility: float) -> SourceModel:
    """Return a model with the same populations, exact phases and one visibility for all fringes."""
    middle, swing = _fringe_shape(model.populations)
    bright, dark = middle + visibility * swing, middle - visibility * swing
    return replace(model, bright=bright, dark=dark, blur=np.zeros(model.dimension))


def mean_visibility(model: SourceModel) -> float:
    """Return the fringes' height as a fraction of what their populations allow."""
    off = ~np.eye(model.dimension, dtype=bool)
    swing = _fringe_shape(model.populations)[1]
    return float((model.bright - model.dark)[off].sum() / (2 * swing[off].sum()))


def _fringe_shape(table: Array) -> tuple[Array, Array]:
    """Return the middle of each fringe, and its amplitude at full visibility, from populations."""
    matched = table.diagonal()
    middle = (matched[:, None] + matched + table + table.T) / 4
    swing = np.sqrt(np.outer(matched, matched)) / 2
    return middle, swing


def _physical(coherence: Array, matched: Array) -> Array:
    """Return nearby coherences that a state with these `matched` populations can have.

    A design would bet on any that no state can have, so negative eigenvalues are raised.
    """
    scale = np.sqrt(np.outer(matched, matched))
    values, vectors = np.linalg.eigh(np.where(np.eye(len(matched)), 1, coherence / scale))
    positive = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    return np.asarray(
        scale * positive / np.sqrt(np.outer(positive.diagonal(), positive.diagonal()))
    )


def _fit_phases(
    rows: Fringes, centers: Array, heights: Array, matched: Array, start: Array | None
) -> tuple[Array, Array]:
    """Return the likeliest phases, found one mode at a time on a grid, and their blur.

    A row should count `center + height * cosine`. The modes are taken from the strongest `matched`
    population down, each against those that are already placed. The blur is `1 - <cos(error)>^2`,
    which for small errors is their variance.
    """
    d, reference = len(matched), strongest(matched)
    phases, blur = np.zeros(d) if start is None else start.copy(), np.ones(d)
    placed = np.arange(d) == reference if start is None else np.ones(d, bool)
    for _ in range(2):
        for mode in np.argsort(-matched, kind="stable"):
            first = rows.i == mode
            other = np.where(first, rows.j, rows.i)
            use = (first | (rows.j == mode)) & placed[other]
            if not use.any():
                continue
            aim = phases[other[use]] + np.where(first[use], -1, 1) * rows.phase[use]
            means = centers[use] + heights[use] * np.cos(_PHASES[:, None] - aim)
            posterior = softmax(log_likelihood(rows.clicks[use], means))
            phases[mode], placed[mode] = _PHASES[np.argmax(posterior)], True
            blur[mode] = 1 - max(posterior @ np.cos(_PHASES - phases[mode]), 0) ** 2
    return (phases - phases[reference]) % (2 * np.pi), np.clip(blur, 0, 1)


def _shrink(clicks: Array, exposure: Array, *, prior: float, max_shape: float = np.inf) -> Array:
    """Return rates that are pulled toward their mean as far as their scatter allows.

    This is empirical Bayes: the rates follow a gamma distribution, whose shape is the largest that
    fits within one nat of the best. `prior` clicks pull its mean to 1.
    """
    used = exposure > 0
    n, t = clicks[used], exposure[used]
    if not used.any():
        return np.ones(len(clicks))
    shapes = _SHAPES[max_shape >= _SHAPES, None]
    means = np.full(shapes.shape, (n.sum() + (prior or 0.5)) / (t.sum() + prior))
    for _ in range(_SHRINK_ROUNDS):
        share = shapes / (shapes + means * t)
        means = (share @ n + (prior or 0.5))[:, None] / (share @ t + prior)[:, None]
    expected = means * t
    logs = gammaln(n + shapes) - gammaln(shapes) - shapes * np.log1p(expected / shapes)
    logs = (logs + n * np.log(expected / (shapes + expected))).sum(axis=1)
    best = np.flatnonzero(logs >= logs.max() - 1)[-1]
    shape, mean = shapes[best, 0], means[best, 0]
    return np.asarray((shape + clicks) / (shape / mean + exposure))
