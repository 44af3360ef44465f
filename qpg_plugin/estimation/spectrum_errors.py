"""The errors of a fitted Schmidt spectrum, from fits to resampled counts."""

from dataclasses import replace

import numpy as np

from qpg_plugin.estimation.schmidt import SchmidtModel
from qpg_plugin.estimation.source_fit import fit_source
from qpg_plugin.physics.arrays import Array
from qpg_plugin.records.counts import Counts

_SAMPLES, _SAMPLES_OF_MANY_MODES, _MANY_MODES = 16, 6, 10


def spectrum_errors(model: SchmidtModel, counts: Counts) -> Array:
    """Return how far refits lie from the model's spectrum, for counts that are drawn from it."""
    chances = np.add(*model.probabilities(model.in_own_modes(counts.projectors)))
    light = counts.seconds * chances[counts.which]
    clicks, total = (np.bincount(counts.sweep, x) for x in (counts.clicks[:, 0], light))
    expected = light * clicks[counts.sweep] / total[counts.sweep]
    generator, spectra = np.random.default_rng(0), []
    for _ in range(_SAMPLES if model.dimension < _MANY_MODES else _SAMPLES_OF_MANY_MODES):
        sample = replace(counts, clicks=generator.poisson(expected)[:, None].astype(float))
        spectra.append(fit_source(sample, model, tries=0).spectrum)
    return np.asarray(np.sqrt(((np.array(spectra) - model.spectrum) ** 2).mean(axis=0)))
