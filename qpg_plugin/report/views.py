"""The counts arranged as this field plots them: correlation matrices and fringes."""

from typing import NamedTuple

import numpy as np

from qpg_plugin.certify.sequential import verify_design
from qpg_plugin.physics.amplitudes import blocks_of
from qpg_plugin.physics.arrays import Array, members, sum_by
from qpg_plugin.physics.blocks import pairs_of_bases
from qpg_plugin.physics.projectors import Projectors
from qpg_plugin.records.counts import Counts
from qpg_plugin.records.plans import BasesWitness
from qpg_plugin.records.runs import Run

_MOST_FRINGES = 4
_PHASE_BINS = 72
_LEAST_SWING = 0.3  # of the strongest fringe's


class Fringe(NamedTuple):
    """Rates and their errors against an angle in radians. `turns` is 2 for a polarizer."""

    label: str
    angles: Array
    rates: Array
    errors: Array
    turns: int = 1

    def curve(self, angles: Array) -> Array:
        """The nearest sinusoid."""

        def terms(x: Array) -> Array:
            return np.stack([np.ones_like(x), np.cos(self.turns * x), np.sin(self.turns * x)], 1)

        scaled = terms(self.angles) / self.errors[:, None]
        return np.asarray(
            terms(angles) @ np.linalg.lstsq(scaled, self.rates / self.errors, 1e-2)[0]
        )


def population_rates(counts: Counts) -> Array:
    """Converted coincidences per second for A's mode i and B's mode j; NaN where not measured."""
    return np.asarray(np.append(_rates(counts), np.nan)[counts.projectors.populations])


def correlations(counts: Counts, run: Run | None) -> dict[str, Array]:
    """Coincidences per second between the kets of each complete pair of bases, by its name."""
    if run and (found := _in_schmidt_modes(counts, run)):
        return found
    p, rates = counts.projectors, _rates(counts)
    first_seen = np.unique(counts.which, return_index=True)[1]
    if run:  # its order was shuffled
        first_seen = np.argsort(np.lexsort((-p.b, -p.a, p.widths.sum(axis=1))))
    pairs = pairs_of_bases(p)
    parts = blocks_of(p) if pairs is None else members(pairs)
    found = {}
    for rows in sorted(parts, key=lambda own: first_seen[own].min()):
        a, b = (
            np.array([*dict.fromkeys(side[rows[np.argsort(first_seen[rows])]])])
            for side in (p.a, p.b)
        )
        if len(a) == len(b) == p.dimension and len(rows) == len(a) * len(b):
            table = np.zeros((len(p.kets_a), len(p.kets_b)))
            table[p.a[rows], p.b[rows]] = rates[rows]
            is_standard = (p.widths[rows] == 1).all()
            name = "Modes" if is_standard and "Modes" not in found else f"Basis {len(found) + 1}"
            found[name] = population_rates(counts) if name == "Modes" else table[np.ix_(a, b)]
    return found or {"Modes": population_rates(counts)}


def fringes(counts: Counts) -> list[Fringe]:
    """The strongest ones between two pairs of modes, or those of linear polarizers."""
    p, clicks, seconds = (
        counts.projectors,
        counts.total(counts.clicks[:, 0]),
        counts.total(counts.seconds),
    )

    def fringe(label: str, rows: Array, angles: Array, turns: int = 1) -> Fringe:
        steps = np.rint(angles * turns / (2 * np.pi) * _PHASE_BINS) % _PHASE_BINS
        distinct, place = np.unique(steps, return_inverse=True)
        seen, time = (sum_by(place, x[rows], len(distinct)) for x in (clicks, seconds))
        rates, errors = seen / time, np.sqrt(seen + 1) / time
        kept = errors <= (rates - errors).max() / 2
        angles = distinct * 2 * np.pi / _PHASE_BINS / turns
        return Fringe(label, angles[kept], rates[kept], errors[kept], turns)

    found = []
    if (
        p.dimension == 2
        and not (abs(p.kets_a.imag) > 1e-9).any()
        and not (abs(p.kets_b.imag) > 1e-9).any()
    ):
        on_a, on_b = (np.arctan2(k[:, 1].real, k[:, 0].real) % np.pi for k in (p.kets_a, p.kets_b))
        for rows in members(p.a):
            found.append(
                fringe(f"A at {np.degrees(on_a[p.a[rows[0]]]):.4g}\u00b0", rows, on_b[p.b[rows]], 2)
            )
        return [own for own in found if len(own.angles) > 2][:_MOST_FRINGES]
    paired = np.flatnonzero((p.widths == 2).all(axis=1))
    (modes, phases), matched = _two_modes(p, paired), np.nan_to_num(population_rates(counts))
    for part in members(modes @ p.dimension ** np.arange(3, -1, -1))[:2000]:
        i, k, j, l = modes[part[0]]
        options = (
            fringe(f"|{i},{j}> and |{k},{l}>", paired[part], phases[part] @ [1, 1]),
            fringe(f"|{i},{l}> and |{k},{j}>", paired[part], phases[part] @ [1, -1]),
        )
        found.append(
            options[int(bool(matched[i, l] + matched[k, j] > matched[i, j] + matched[k, l]))]
        )
    found = sorted((own for own in found if len(own.angles) > 1), key=_swing, reverse=True)
    return [own for own in found[:_MOST_FRINGES] if _swing(own) > _LEAST_SWING * _swing(found[0])]


def _swing(fringe: Fringe) -> float:
    """Of the sinusoid, between the measured angles, less the noise."""
    if len(fringe.angles) < 2:
        return 0.0
    return float(np.ptp(fringe.curve(fringe.angles)) - np.median(fringe.errors))


def _rates(counts: Counts) -> Array:
    return np.asarray(counts.total(counts.clicks[:, 0]) / counts.total(counts.seconds))


def _two_modes(p: Projectors, rows: Array) -> tuple[Array, Array]:
    """Each row's four modes, and the phase of each photon's second one."""
    modes, phases = [], []
    for kets in (p.kets_a[p.a[rows]], p.kets_b[p.b[rows]]):
        modes.append(np.nonzero(kets)[1].reshape(-1, 2))
        first, second = np.take_along_axis(kets, modes[-1], axis=1).T
        phases.append(np.angle(second / first))
    return np.hstack(modes), np.stack(phases, axis=1)


def _in_schmidt_modes(counts: Counts, run: Run) -> dict[str, Array]:
    """The sweeps in bases that had as many modes and bases as the last."""
    designs = {
        n: d
        for n in set(counts.sweep.tolist())
        if isinstance(d := run.plan_of(n).design, BasesWitness)
    }
    if not designs:
        return {}
    last, header = designs[max(designs)], run.header
    setting = np.array([window.row for window in run.windows])[counts.window]
    outputs = np.zeros((len(setting), 2), int) if counts.outputs is None else counts.outputs
    totals = np.zeros((last.count * last.size**2, 2))
    for sweep, design in designs.items():
        if (design.size, design.count) == (last.size, last.count):
            part = np.flatnonzero(counts.sweep == sweep)
            rows = verify_design(
                run.plan_of(sweep), header.dimension, header.readout, header.outputs
            ).rows
            np.add.at(
                totals,
                rows[setting[part], *outputs[part].T],
                np.c_[counts.clicks[part, 0], counts.seconds[part]],
            )
    clicks, seconds = totals.T.reshape(2, last.count, last.size, last.size)
    rates = clicks / np.where(seconds > 0, seconds, np.nan)
    return {f"Basis {n + 1}": table for n, table in enumerate(rates)}
