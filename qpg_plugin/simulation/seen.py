"""The state of a simulated lab as its gates and counters see it, with no random run."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpg_plugin.estimation.schmidt import LEAST_NOISE, SchmidtModel
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.kets import Ket
from qpg_plugin.physics.states import State
from qpg_plugin.simulation.apparatus import Apparatus
from qpg_plugin.simulation.simulator import Simulator

_MOST_KETS, _MOST_AMPLITUDES = 24, 2**15
_FAINTEST = 1e-5  # of the leading ket


class Seen(NamedTuple):
    """The `model`, and the coincidences per second of all pairs of modes together."""

    model: SchmidtModel
    brightness: float


def seen_source(apparatus: Apparatus, state: State) -> Seen:
    """The strongest kets are kept as they are, and all else counts as incoherent noise."""
    d, mode_error = state.dimension, apparatus.gates.mode_error
    steady = apparatus.with_value("timing.real_time", False)
    for key in ("gates.mode_error", "gates.efficiency_spread", "detectors.dead_time_s"):
        steady = steady.with_value(key, 0.0)
    if not steady.source.pair_rate_hz:
        steady = steady.with_value("source.pair_rate_hz", 1e-6)
    simulator = Simulator(steady, state=state)
    detected_hz = steady.source.pair_rate_hz * steady.detectors.converted_efficiency**2
    kets = _strongest(simulator.optics.seen_kets()) * math.sqrt(detected_hz)
    coherent_hz = float(np.linalg.norm(kets) ** 2)
    model = SchmidtModel.of(kets if coherent_hz else np.eye(d)[None])

    on_a, on_b = ([(Ket(mode),) for mode in modes.T] for modes in (model.modes_a, model.modes_b))
    rates = np.zeros((d, d))
    for i, j in np.ndindex(d, d):
        simulator.select(on_a[i], on_b[j])
        rates[i, j] = simulator.mean_rates()[0]
    brightness = float(rates.sum()) or 1e-300
    table, kept = rates / brightness, math.sqrt(coherent_hz / brightness)
    noise = table - kept**2 * (abs(model.own_kets) ** 2).sum(axis=0)
    # A ket that is off at random picks up a little of every other mode.
    noise += mode_error * np.add.outer(table.sum(axis=1), table.sum(axis=0)) / d
    model = replace(
        model,
        amplitudes=model.amplitudes * kept,
        others=model.others * kept,
        noise=np.maximum(noise, LEAST_NOISE / d**2),
    )
    return Seen(model, brightness)


def _strongest(kets: Array) -> Array:
    """Return the leading eigenvectors of the mixture, as far as they stand above the rest."""
    d = kets.shape[1]
    _, sizes, vectors = np.linalg.svd(kets.reshape(len(kets), -1), full_matrices=False)
    most = min(_MOST_KETS, _MOST_AMPLITUDES // d**2)
    floor = sizes[most] ** 2 if len(sizes) > most else 0.0
    if len(sizes) == d * d:  # what all have in common is white noise
        floor = max(floor, sizes[-1] ** 2)
    weights = (sizes**2 - floor)[:most]
    count = max(int((weights > _FAINTEST * weights[0]).sum()), 1)
    return np.asarray((np.sqrt(weights[:count, None]) * vectors[:count]).reshape(-1, d, d))
