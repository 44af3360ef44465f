"""The simulated instrument: optics, four detectors, a clock and Poisson counts."""

import hashlib
import json
import math
import time

import numpy as np

from qpg_plugin.files.disk import read_bytes
from qpg_plugin.files.npy import read_state
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.calibration import Calibration
from qpg_plugin.physics.kets import Selection, kets_of
from qpg_plugin.physics.states import State
from qpg_plugin.records.instrument import Profile, Reading
from qpg_plugin.records.limits import check_dimension
from qpg_plugin.records.tolerances import Tolerances
from qpg_plugin.simulation.accidentals import accidental_rate, photon_window_s
from qpg_plugin.simulation.apparatus import Apparatus
from qpg_plugin.simulation.optics import Optics, source_state


def fixed_dimension(apparatus: Apparatus) -> int | None:
    """The number of modes, if a state file sets it."""
    return (
        None
        if apparatus.source.state == "maximal"
        else read_state(apparatus.source.state).dimension
    )


class Simulator:
    """A `Backend` that computes its counts. `state` takes the place of the apparatus's own."""

    simulated = True

    def __init__(
        self, apparatus: Apparatus, *, seed: int | None = None, state: State | None = None
    ) -> None:
        self.apparatus, self._state = apparatus, state
        self._gates: tuple[Selection | None, Selection | None] = None, None
        self._lit: tuple[Selection | None, Selection | None]
        self.reseed(seed, 0, 0.0)
        self.configure(state.dimension if state else fixed_dimension(apparatus) or 2)

    def reseed(self, seed: int | None, stream: int, clock_s: float) -> None:
        """Start independent random numbers for each `stream` of a seed, and set the clock."""
        self._generator = np.random.default_rng(None if seed is None else [seed, 0, stream])
        self._drift_phase = np.random.default_rng(seed).uniform(0, math.tau)
        self._clock_s, self._lit = clock_s, (None, None)

    def configure(self, dimension: int) -> None:
        """Build the source for this many modes."""
        state = self._state or source_state(self.apparatus, check_dimension(dimension))
        self.optics = Optics(self.apparatus, state)

    def allow_kets(self) -> None:
        """It needs no preparing."""

    def profile(self) -> Profile:
        """The simulator knows its own calibration, with an error only for its dark counts."""
        apparatus, detectors = self.apparatus, self.apparatus.detectors
        ratios, unevenness = [], 1.0
        for arm in (0, 1):
            # Dead time makes the efficiency depend on the setting; report its middle and its range.
            ends = [self._live(chance, 1.0) for chance in (0.0, self.optics.most_converted(arm))]
            converted, transmitted = np.sqrt(np.prod(ends, axis=0))
            unevenness *= float(np.sqrt(np.max(ends, axis=0) / np.min(ends, axis=0)).max())
            ratios.append(
                detectors.converted_efficiency * converted
                / (detectors.transmitted_efficiency * transmitted)
            )  # fmt: skip
        background = self._background()
        calibration = Calibration(
            conversion_a_error=apparatus.gates.conversion * background / 2
            if 1e-5 < background < 1
            else 0,
            conversion_a=apparatus.gates.conversion,
            conversion_b=apparatus.gates.conversion,
            port_ratio_a=ratios[0],
            port_ratio_b=ratios[1],
        )
        calibrated = detectors.calibrated and detectors.ports == 4 and background < 0.1
        description = apparatus.with_value("timing.real_time", False).description()
        if apparatus.source.state != "maximal":
            digest = hashlib.sha256(np.round(abs(self.optics.state.kets), 6).tobytes())
            digest.update((np.round(self.optics.state.kets[0], 6) + 0).tobytes())
            description["source"]["state"] = f"sha256 {digest.hexdigest()[:16]}"
        for section, key in (("source", "jsa"), ("gates", "response"), ("modes", "file")):
            if file := description.get(section, {}).get(key):
                description[section][key] = (
                    f"sha256 {hashlib.sha256(read_bytes(file)).hexdigest()[:16]}"
                )
        return Profile(
            identity="qpg-plugin,Simulator,0,1",
            simulated=True,
            ports=detectors.ports,
            switch_s=apparatus.timing.switch_s,
            resolution_s=1e-9,
            calibration=calibration if calibrated else None,
            tolerances=Tolerances(efficiency=min(unevenness - 1, 0.9)),
            configuration=json.dumps(description),
            outputs=apparatus.gates.output_counts,
            any_ket=True,
        )

    def select(self, a: Selection | None, b: Selection | None) -> None:
        """Change the setting, which takes the switching time. Blocking the pumps takes none."""
        if (a or b) and (a, b) != self._lit:
            self._lit = a, b
            self._pass(self.apparatus.timing.switch_s)
        self._gates = a, b

    def mean_rates(self, brightness: float = 1.0) -> list[float]:
        """Per second at the present setting: cc, ct, tc, tt, and each arm's converted singles."""
        detectors = self.apparatus.detectors
        pairs = self.apparatus.source.pair_rate_hz * brightness
        both, on_a, on_b = self.optics.probabilities(*(g and kets_of(g)[0] for g in self._gates))
        joint = both, on_a - both, on_b - both, 1 - on_a - on_b + both
        efficiencies = detectors.converted_efficiency, detectors.transmitted_efficiency
        singles_a, singles_b = self._singles(on_a, brightness), self._singles(on_b, brightness)
        live_a, live_b = self._live(on_a, brightness), self._live(on_b, brightness)
        rates = [
            (
                pairs * efficiencies[i] * efficiencies[j] * max(joint[2 * i + j], 0)
                + accidental_rate(self.apparatus, singles_a[i], singles_b[j])
            )
            * live_a[i]
            * live_b[j]
            for i in (0, 1)
            for j in (0, 1)
        ]
        return [*rates, singles_a[0] * live_a[0], singles_b[0] * live_b[0]]

    def count(self, seconds: float) -> Reading:
        """Draw the counts of one window."""
        source = self.apparatus.source
        turn = math.pi * seconds / source.drift_period_s
        phase = self._drift_phase + math.tau * self._clock_s / source.drift_period_s + turn
        brightness = 1 + source.drift * math.sin(phase) * math.sin(turn) / turn
        a, b = (kets_of(gate) if gate else () for gate in self._gates)
        if len(a) * len(b) > 1:
            return self._count_table(*self.optics.table(a, b), brightness, seconds)
        *pairs, on_a, on_b = self.mean_rates(brightness)
        lone = max(on_a - pairs[0] - pairs[1], 0), max(on_b - pairs[0] - pairs[2], 0)
        draw = self._generator.poisson
        cc, ct, tc, tt, lone_a, lone_b = (
            int(draw(min(x * seconds, 1e15))) for x in (*pairs, *lone)
        )
        self._pass(seconds)
        clicks = (cc, ct, tc, tt) if self.apparatus.detectors.ports == 4 else (cc, -1, -1, -1)
        return Reading(seconds, clicks, (cc + ct + lone_a, cc + tc + lone_b))

    def clock(self) -> float:
        """Simulated lab time."""
        return self._clock_s

    def close(self) -> None:
        """There is nothing to release."""

    def _count_table(
        self, both: Array, on_a: Array, on_b: Array, brightness: float, seconds: float
    ) -> Reading:
        """The same for several converted outputs, each with a detector of its own."""
        detectors = self.apparatus.detectors
        pairs, efficiency = (
            self.apparatus.source.pair_rate_hz * brightness,
            detectors.converted_efficiency,
        )
        singles = [pairs * efficiency * own + detectors.dark_rate_hz for own in (on_a, on_b)]
        live_a, live_b = (1 / (1 + own * detectors.dead_time_s) for own in singles)
        rates = pairs * efficiency**2 * both
        rates += accidental_rate(self.apparatus, singles[0][:, None], singles[1])
        rates *= np.outer(live_a, live_b)
        lone = np.r_[
            singles[0] * live_a - rates.sum(axis=1), singles[1] * live_b - rates.sum(axis=0)
        ]
        table, alone = (self._generator.poisson((x * seconds).clip(0, 1e15)) for x in (rates, lone))
        self._pass(seconds)
        clicks = alone + np.r_[table.sum(axis=1), table.sum(axis=0)]
        return Reading(seconds, tuple(table.ravel().tolist()), tuple(clicks.tolist()))

    def _background(self) -> float:
        """What dark counts add to the sum of all populations, which four ports do not see.

        Photons of two pairs add nothing, since all four ports count them alike. Those of a pulsed
        laser can be so many that they dilute the share of the dark counts.
        """
        detectors, source = self.apparatus.detectors, self.apparatus.source
        dark = self.optics.state.dimension * detectors.dark_rate_hz
        dark /= detectors.converted_efficiency * self.apparatus.gates.conversion
        dimmest = max(source.pair_rate_hz * (1 - source.drift), 1e-30)
        background = detectors.coincidence_window_s * dark * (2 + dark / dimmest)
        if source.repetition_rate_hz:
            background /= 1 + dimmest * photon_window_s(self.apparatus)
        return background

    def _singles(self, converted: float, brightness: float) -> tuple[float, float]:
        """Photons and dark counts per second on an arm's two detectors, before dead time."""
        pairs, detectors = self.apparatus.source.pair_rate_hz * brightness, self.apparatus.detectors
        return (
            pairs * converted * detectors.converted_efficiency + detectors.dark_rate_hz,
            pairs * max(1 - converted, 0) * detectors.transmitted_efficiency
            + detectors.dark_rate_hz,
        )

    def _live(self, converted: float, brightness: float) -> tuple[float, float]:
        first, second = self._singles(converted, brightness)
        dead_s = self.apparatus.detectors.dead_time_s
        return 1 / (1 + first * dead_s), 1 / (1 + second * dead_s)

    def _pass(self, seconds: float) -> None:
        self._clock_s += seconds
        if self.apparatus.timing.real_time:
            time.sleep(seconds)
