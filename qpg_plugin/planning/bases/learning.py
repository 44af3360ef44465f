"""What a run in unbiased bases knows of its source, and the sweeps that only serve to learn it."""

from dataclasses import dataclass, replace

import numpy as np

from qpg_plugin.certify.bases import ProvenBases
from qpg_plugin.certify.sequential import Sweep
from qpg_plugin.estimation.schmidt import LEAST_NOISE, SchmidtModel
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.bases import random_bases, unbiased_bases
from qpg_plugin.physics.poisson import log_likelihood
from qpg_plugin.planning.bases import tuning
from qpg_plugin.planning.outputs import Layout
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.plans import BasesWitness, Plan

_MORE_NOISE = np.r_[0, np.geomspace(1e-3, 0.99, 40)]


@dataclass(frozen=True, eq=False)
class Knowledge:
    """`variances[i, j]` is that of the ket's amplitude on the Schmidt modes i and j.

    `surprise` is the white noise that sweeps have shown beyond what was predicted for them.
    """

    model: SchmidtModel
    brightness: float
    variances: Array
    surprise: float = 0.0

    @classmethod
    def given(cls, expected: SchmidtModel, counts: Counts) -> "Knowledge":
        """The expected state, with more white noise if the counts clearly call for it."""
        clicks, seconds = counts.total(counts.clicks[:, 0]), counts.total(counts.seconds)
        chances = sum(expected.probabilities(expected.in_own_modes(counts.projectors)))
        scores, lights = [], []
        for share in _MORE_NOISE:
            mixed = (1 - share) * chances + share / expected.noise.size
            lights.append(seconds @ mixed)
            means = clicks.sum() * seconds * mixed / lights[-1]
            scores.append(float(log_likelihood(clicks, means)))
        best = int(np.argmax(scores)) if max(scores) > scores[0] + tuning.SURPRISE else 0
        return cls(expected, clicks.sum() / lights[best], 0 * expected.noise, _MORE_NOISE[best])

    @classmethod
    def fitted(cls, model: SchmidtModel, counts: Counts) -> "Knowledge":
        """A row informs on an amplitude as far as it overlaps it, and is not drowned in noise."""
        rows, seconds = model.in_own_modes(counts.projectors), counts.total(counts.seconds)
        coherent, noise = model.probabilities(rows)
        brightness = counts.clicks[:, 0].sum() / (seconds @ (coherent + noise))
        information = rows.combine_incoherent(brightness * seconds * coherent / (coherent + noise))
        return cls(model, brightness, 1 / (information + model.noise.size))

    def after(self, earlier: "Knowledge", sweep: Counts) -> "Knowledge":
        """With the surprise that the last `sweep` held. Part of it was an error of the old fit."""
        moved = 1 - abs(np.vdot(self.model.ket, earlier.model.ket)) ** 2 / (
            (self.model.amplitudes**2).sum() * (earlier.model.amplitudes**2).sum()
        )
        if moved > tuning.FALSE_PEAK * earlier.doubt or not sweep.clicks.any():
            return self
        found = Knowledge.given(replace(earlier, surprise=0.0).cautious(), sweep).surprise
        return replace(self, surprise=found * min(self.doubt / earlier.doubt, 1))

    def checked(self, sweeps: list[Sweep]) -> "Knowledge":
        """With the white noise that would explain these sweeps' witnesses, if they fall short.

        Real noise is seldom white, and may sit just where a witness weighs it most.
        """
        model, rows = replace(self, surprise=0.0).cautious(), []
        for sweep in sweeps:
            design, witness = sweep.plan.design, sweep.witness
            assert isinstance(design, BasesWitness) and isinstance(witness, ProvenBases)
            own = witness.against(1).projectors
            a, b = (x / np.linalg.norm(x, axis=0) for x in (design.filter_a, design.filter_b))
            own = replace(own, kets_a=own.kets_a @ a.T, kets_b=own.kets_b @ b.T)
            chances, totals = sum(model.probabilities(model.in_own_modes(own))), sweep.totals
            weights = witness.scale * witness.bases.norms
            rows.append(
                (weights, witness.bases.unmatched, chances, totals.clicks[:, 0], totals.exposure)
            )
        if not rows:
            return self
        weights, unmatched, chances, clicks, seconds = map(np.concatenate, zip(*rows, strict=True))
        if not (light := weights / seconds @ clicks):
            return self
        centered = weights * (unmatched - weights / seconds * unmatched @ clicks / light)
        error = np.sqrt((centered / seconds) ** 2 @ clicks) / light
        missing, white = -centered @ chances, centered.sum() / model.noise.size
        if missing < tuning.SHORTFALL_SIGMAS * error * (weights @ chances) or white <= 0:
            return self
        return replace(self, surprise=max(self.surprise, float(missing / (missing + white))))

    @property
    def doubt(self) -> float:
        """The expected infidelity of the ket."""
        return float(self.variances.sum())

    def cautious(self) -> SchmidtModel:
        """What bases in these modes should find. Errors spread the amplitudes, so they shrink."""
        if not self.doubt:
            return self.model.with_white_noise(self.surprise)
        sizes = self.model.amplitudes
        spread = sizes - sizes.mean()
        kept = max(1 - self.doubt / 2 / (spread @ spread + 1e-300), 0)
        sizes = (sizes.mean() + kept * spread) * np.sqrt(max(1 - self.doubt / 2, 0.01))
        model = replace(self.model, amplitudes=sizes, noise=self.model.noise + self.variances)
        return model.with_white_noise(self.surprise)

    def hopeful(self) -> SchmidtModel:
        """The best that the source may yet turn out to be."""
        model = self.model.with_white_noise(max(self.surprise - tuning.HOPE * self.doubt, 0))
        noise = float(model.noise.sum())
        share = max(noise - tuning.HOPE * self.doubt, LEAST_NOISE) / noise
        sizes = np.sqrt(model.amplitudes**2 + self.variances.sum(axis=1))
        return replace(model, amplitudes=-np.sort(-sizes), noise=model.noise * min(share, 1))


def pilot(
    expected: SchmidtModel | None, d: int, outputs: tuple[int, int], generator: np.random.Generator
) -> Plan:
    """One second on a few kets: matched ones of an unbiased basis, or else random ones."""
    if expected:
        fourier = unbiased_bases(d, 2)[1:]
        a, b = fourier @ expected.modes_a.T, fourier.conj() @ expected.modes_b.T
    else:
        a, b = (random_bases(d, 1 if max(outputs) > 1 else 4, generator) for _ in "ab")
    layout = Layout(np.arange(len(a)), *(np.tile(range(min(n, d)), (len(a), 1)) for n in outputs))
    return Plan.even(layout.settings(a, b), 1.0)


def survey(
    known: Knowledge | None, d: int, outputs: tuple[int, int], generator: np.random.Generator
) -> Plan:
    """One second in random bases. Once the modes are roughly known, weak ones get more weight."""
    is_lost = known is None or known.doubt > tuning.LOST
    count = tuning.SURVEY_BASES if is_lost else tuning.SURVEY_BASES_LATER
    a, b = (random_bases(d, count, generator) for _ in "ab")
    if known and not is_lost:
        gains = known.hopeful().amplitudes ** -0.5
        a, b = a * gains @ known.model.modes_a.T, b * gains @ known.model.modes_b.T
    return Plan.even(Layout.draw(count, d, outputs, generator).settings(a, b), 1.0)
