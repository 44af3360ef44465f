"""How a run in unbiased bases finds the brightness and learns its source."""

import math
from dataclasses import replace

import numpy as np

from qpg_plugin.estimation.schmidt import SchmidtModel
from qpg_plugin.estimation.source_fit import fit_source
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.bases import random_bases, unbiased_bases
from qpg_plugin.physics.poisson import deviances, log_likelihood
from qpg_plugin.planning.bases.design import FEWEST_TESTS, Conditions
from qpg_plugin.planning.bases.knowledge import LOST, Knowledge
from qpg_plugin.planning.method import CENSUS, SURVEY, Pilot, purpose_of
from qpg_plugin.planning.outputs import Layout, sweep_generator, windows_for
from qpg_plugin.planning.standing import Standing
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.header import Header
from qpg_plugin.records.limits import MAX_LEARNED_DIMENSION
from qpg_plugin.records.plans import BasesWitness, Plan
from qpg_plugin.records.runs import Run

_PILOT_CLICKS = 10  # give the brightness to 30%
_RECENT_CLICKS = 200  # the latest ones, which give the present brightness
_FIRST_SURVEY_CLICKS = 6  # for each amplitude of the state
_LEARNING_CLICKS = 35  # likewise, roughly, until a test can begin
_LEARNING_STEP = 0.4  # of the time spent: the next survey
_SETTLED, _SETTLED_STEP = 0.003, 1.0  # the same, once the doubt is this small
_FRESH_STARTS, _SOUND_CLICKS = 3, 20  # until there are so many clicks for each amplitude
_SURE_CLICKS = 500  # likewise; until then, a fit that explains little gets one more

_MORE_NOISE = np.r_[0, np.geomspace(1e-3, 0.99, 40)]  # shares of white noise to try
_SURPRISE = 4.0  # nats by which more noise has to fit better
_CONTRADICTION_SIGMAS, _CONTRADICTION_SIZE = 5.0, 0.15  # the latter is a typical row's error


class BasesMethod:
    """Learns the state from random bases unless it is given, and tests behind the best filters."""

    fewest_tests = FEWEST_TESTS

    def __init__(self, header: Header) -> None:
        self._header = header
        self._expected = SchmidtModel.from_dict(header.expected) if header.expected else None

    def pilot(self, run: Run, counts: Counts, generator: np.random.Generator) -> Pilot | None:
        """Return a few kets: matched ones of an unbiased basis, or else random ones."""
        if counts.clicks.sum() >= _PILOT_CLICKS:
            return None
        d, outputs, expected = self._header.dimension, self._header.outputs, self._expected
        if expected:
            fourier = unbiased_bases(d, 2)[1:]
            a, b = fourier @ expected.modes_a.T, fourier.conj() @ expected.modes_b.T
        else:
            a, b = (random_bases(d, 1 if max(outputs) > 1 else 4, generator) for _ in "ab")
        kets = (np.tile(range(min(size, d)), (len(a), 1)) for size in outputs)
        plan = Plan.even(Layout(np.arange(len(a)), *kets).settings(a, b), 1.0)
        return Pilot(plan, _PILOT_CLICKS, counts.clicks.sum(), run.seconds)

    def learn(self, run: Run, counts: Counts, standing: Standing) -> Knowledge:
        """Fit the source once it has been surveyed. Until then, go by what was expected."""
        if any(purpose_of(plan) == SURVEY for plan in run.plans):
            return self._fitted(run, counts, standing)
        if self._expected:
            return self._given(self._expected, run, counts, standing)
        d = self._header.dimension
        blank = SchmidtModel.of(np.eye(d)[None], white_noise=0.999)
        conditions = self._conditions(blank, counts, standing)
        survey_s = self._counting_s(_FIRST_SURVEY_CLICKS, conditions)
        return Knowledge(
            blank, 0 * blank.noise, conditions, standing.needed, survey_s, survey_s, is_open=True
        )

    def _fitted(self, run: Run, counts: Counts, standing: Standing) -> Knowledge:
        """Fresh starts are tried for as long as the fit could sit on a false peak."""
        last = planned_model(run)
        plenty = counts.clicks.sum() / counts.dimension**2
        tries = _FRESH_STARTS
        if last and "model" in run.plans[-1].notes and plenty > _SOUND_CLICKS:
            tries = int(last.impurity > LOST and plenty < _SURE_CLICKS)
        model = fit_source(counts, last, tries=tries)
        variances = amplitude_variances(model, counts)
        step = _LEARNING_STEP if variances.sum() > _SETTLED else _SETTLED_STEP
        turns = sweep_generator(self._header, len(run.sweeps)).spawn(1)[0].random(model.dimension)
        return Knowledge(
            model,
            variances,
            replace(self._conditions(model, counts, standing), is_fitted=True),
            standing.needed,
            learning_s=run.seconds,
            survey_s=step * run.seconds,
            is_fitted=True,
            phases=np.exp(2j * np.pi * turns),
        )

    def _given(
        self, expected: SchmidtModel, run: Run, counts: Counts, standing: Standing
    ) -> Knowledge:
        """Noise beyond the expected counts as doubt: learning may show that the ket was wrong."""
        noise = _further_noise(expected, counts)
        model = expected.with_white_noise(noise)
        is_census = np.isin(counts.sweep, _sweeps_for(CENSUS, run))
        clicks, seconds = counts.clicks[is_census].sum(), counts.seconds[is_census].sum()
        total_hz = model.noise.size * clicks / seconds if seconds else 0.0
        conditions = self._conditions(model, counts, standing, total_hz)
        learning_s = math.inf
        if model.dimension <= MAX_LEARNED_DIMENSION:
            learning_s = self._counting_s(_LEARNING_CLICKS, conditions)
        known = Knowledge(
            expected,
            np.full(model.noise.shape, noise / model.noise.size),
            conditions,
            standing.needed,
            learning_s=2 * learning_s,  # it would have to start from nothing
            survey_s=learning_s / 2,
            is_open=_is_contradicted(model, counts),
            census=(float(clicks), counts.take(np.flatnonzero(is_census)).duration_s),
        )
        if not standing.tests and known.design(1) is None:  # nothing has borne that out
            return replace(known, is_open=True)
        return known

    def _conditions(
        self, model: SchmidtModel, counts: Counts, standing: Standing, total_hz: float = 0.0
    ) -> Conditions:
        is_recent = counts.sweep >= counts.recent_sweeps(_RECENT_CLICKS)
        light = (counts.seconds * _chances(model, counts))[is_recent].sum()
        return Conditions(
            standing.budget,
            standing.safeguards.tolerances.mode,
            outputs=self._header.outputs,
            count=self._header.basis_count,
            brightness=float(counts.clicks[is_recent].sum() / light),
            switch_s=self._header.instrument.switch_s,
            least_total_hz=total_hz,
        )

    def _counting_s(self, clicks_per_amplitude: float, conditions: Conditions) -> float:
        """Return the time in random bases that gives so many clicks for each amplitude."""
        d = self._header.dimension
        pairs = clicks_per_amplitude * d**2 * windows_for(1, d, conditions.outputs)
        return pairs / conditions.brightness


def planned_model(run: Run) -> SchmidtModel | None:
    """Return the model that the run last planned with, if it had any."""
    for plan in reversed(run.plans):
        if "model" in plan.notes:
            return SchmidtModel.from_dict(plan.notes["model"])
        if isinstance(design := plan.design, BasesWitness) and not plan.notes:
            # Before format 3, a filter's columns were the Schmidt modes.
            a, b = (x / np.linalg.norm(x, axis=0) for x in (design.filter_a, design.filter_b))
            ket = a * np.sqrt(design.spectrum[: design.size]) @ b.T
            return SchmidtModel.of(ket[None], white_noise=0.02)
    if run.header.kind == "bases" and run.header.expected:
        return SchmidtModel.from_dict(run.header.expected)
    return None


def amplitude_variances(model: SchmidtModel, counts: Counts) -> Array:
    """A row informs on an amplitude as far as it overlaps it, and is not drowned in noise.

    Each ket of the model has errors of this size, and a filter is misled by all of them.
    """
    rows = model.in_own_modes(counts.projectors)
    leading, rest = model.probabilities(rows)
    light = np.bincount(counts.sweep, counts.seconds * (leading + rest)[counts.which])
    brightness = np.bincount(counts.sweep, counts.clicks[:, 0]) / np.maximum(light, 1e-300)
    pairs = counts.total(counts.seconds * brightness[counts.sweep])
    information = rows.combine_incoherent(pairs * leading / (leading + rest))
    return np.asarray(len(model.own_kets) / (information + model.noise.size))


def _sweeps_for(purpose: str, run: Run) -> list[int]:
    return [n for n in range(len(run.sweeps)) if purpose_of(run.plan_of(n)) == purpose]


def _chances(model: SchmidtModel, counts: Counts) -> Array:
    """Return each row's probability."""
    leading, rest = model.probabilities(model.in_own_modes(counts.projectors))
    return np.asarray((leading + rest)[counts.which])


def _expected_clicks(chances: Array, counts: Counts) -> Array:
    """Return what the rows should count, with the likeliest brightness for each sweep."""
    light = np.bincount(counts.sweep, counts.seconds * chances)
    brightness = np.bincount(counts.sweep, counts.clicks[:, 0]) / np.maximum(light, 1e-300)
    return np.asarray(brightness[counts.sweep] * counts.seconds * chances)


def _further_noise(expected: SchmidtModel, counts: Counts) -> float:
    """Return the share of white noise that the counts clearly call for beyond the expected."""
    chances = _chances(expected, counts)
    mixtures = ((1 - share) * chances + share / expected.noise.size for share in _MORE_NOISE)
    scores = [log_likelihood(counts.clicks[:, 0], _expected_clicks(x, counts)) for x in mixtures]
    return float(_MORE_NOISE[np.argmax(scores)]) if max(scores) > scores[0] + _SURPRISE else 0.0


def _is_contradicted(model: SchmidtModel, counts: Counts) -> bool:
    """Return whether the counts are far from the model, beyond their shot noise."""
    clicks = counts.clicks[:, 0]
    excess = deviances(clicks, _expected_clicks(_chances(model, counts), counts)).sum() - len(
        clicks
    )
    by_chance = _CONTRADICTION_SIGMAS * math.sqrt(2 * len(clicks))
    return bool(excess > max(by_chance, _CONTRADICTION_SIZE**2 * clicks.sum()))
