"""Find the windows of finished counts in which the counter or the light was out."""

from typing import Any

import numpy as np
from scipy.special import bdtrc, pdtr

from qpg_plugin.errors import UndeterminedError
from qpg_plugin.physics.arrays import Array, members
from qpg_plugin.records.counts import Counts
from qpg_plugin.screening.scatter import expected_counts

COLLAPSED = 0.25  # of the usual rate; ordinary drift stays far above it
_IMPOSSIBLE = 1e-6  # the chance of so few clicks, even at half the usual rate
_WORTH_DOUBTING = 12  # clicks that silent windows would hold at the usual rate
_LEAST_TIME = 0.1  # of the mean: a rate from less than this is mostly noise


def exceeds_singles(coincidences: Any, singles: Any) -> Any:
    """Whether there are more pairs than clicks. One click may, rarely, have two partners."""
    return (singles >= 0) & (coincidences > 1.05 * singles + 2)


def dead_windows(counts: Counts) -> Array:
    """Which windows cannot be right, judged by the other windows that saw the same light.

    The singles follow one arm's ket, and the total of four ports follows no setting. So a dark
    setting is not taken for a dead window.
    """
    if not len(counts.which):
        return np.zeros(0, bool)
    first, window = counts.windows()
    channels = [(counts.clicks[:, 0], counts.which)]
    faulty = _bursts(counts)
    if counts.readout.transmitted:
        channels.append((counts.clicks @ counts.readout.response[1], np.zeros_like(counts.which)))
    for singles, kets in _counted_singles(counts):
        channels.append((singles, kets))
        faulty |= exceeds_singles(counts.clicks[:, 0], singles)
    dead, seconds, blocks = np.bincount(window, faulty) > 0, counts.seconds[first], counts.blocks
    for own, labels in channels:
        # A window's rows list each output's singles once for every output of the other gate.
        shares = np.bincount(window) ** (0.5 * (labels is not counts.which))
        clicks, rows = np.bincount(window, own) / shares, counts.repeats(labels)
        expected = expected_counts(clicks * ~dead, seconds * ~dead, rows, blocks[first])
        low = (clicks < COLLAPSED * expected) & (pdtr(clicks, expected / 2) < _IMPOSSIBLE)
        # One burst of noise makes every other window look dim, so the majority decides.
        outvoted = 2 * np.bincount(rows, low) < np.bincount(rows)
        dead |= low & ((clicks == 0) | outvoted[rows])
    return np.asarray(dead[window])


def _counted_singles(counts: Counts) -> list[tuple[Array, Array]]:
    """Each row's singles and ket, for the arms whose singles were counted throughout."""
    if counts.singles is None:
        return []
    arms = zip(counts.singles.T, (counts.projectors.a, counts.projectors.b), strict=True)
    return [(singles, kets[counts.which]) for singles, kets in arms if (singles >= 0).all()]


def _bursts(counts: Counts) -> Array:
    """Rows far brighter than two or more repeats of them, as after a typing error or a flash."""
    clicks, which = np.rint(counts.clicks[:, 0]), counts.which
    if counts.is_grouped or counts.outputs is not None or np.bincount(which).max() < 3:
        return np.zeros(len(which), bool)
    boosted = counts.seconds / COLLAPSED
    share = boosted / (counts.total(counts.seconds)[which] - counts.seconds + boosted)
    chance = bdtrc(clicks - 1, counts.total(clicks)[which].astype(np.int64), share.clip(0, 1))
    is_burst = (chance < _IMPOSSIBLE) & (clicks < counts.total(clicks)[which])
    is_alone = np.bincount(counts.sweep, is_burst)[counts.sweep] <= 2  # else the sweep was bright
    return np.asarray(is_burst & is_alone & (np.bincount(which)[which] >= 3))


def without(counts: Counts, dead: Array) -> Counts:
    """The other rows, with a warning."""
    if not dead.any():
        return counts
    if dead.all():
        raise UndeterminedError("Every row has more coincidences than singles.")
    numbers = np.unique(counts.window[dead]) + 1
    return counts.take(np.flatnonzero(~dead)).warn(
        f"{len(numbers)} of the windows cannot be right and gave no evidence (the first is number "
        f"{numbers[0]}): their counts are far from their repeats, or exceed their singles."
    )


def doubtful_sweeps(counts: Counts, dead: Array) -> tuple[frozenset[int], ...]:
    """The sets of sweeps that a sequential test has to do without, one set at a time.

    Each holds the sweeps with a `dead` window, and those of one stretch in which nothing clicked.
    Unless singles or other ports were counted, such a stretch may be dark settings or an outage.
    """
    spoiled = frozenset(counts.sweep[dead].tolist())
    if not (counts.cautious and len(dead)):
        return (spoiled,)
    (first, window), light = counts.windows(), counts.clicks.sum(axis=1)
    if counts.singles is not None:
        light = (
            light + np.maximum(counts.singles, 0).sum(axis=1) / np.bincount(window)[window] ** 0.5
        )
    light, seconds, sweep = np.bincount(window, light), counts.seconds[first], counts.sweep[first]
    silent, setting = np.flatnonzero(light == 0), counts.repeats(counts.which)
    # Bright settings get little time, so the mean is over the settings and not over the time.
    times = np.bincount(setting, seconds)
    rate = np.mean(np.bincount(setting, light) / (times + _LEAST_TIME * times.mean()))
    missed = seconds * np.minimum(rate, _singles_rates(counts, window, light > 0))
    stretches = (silent[part] for part in members(silent - np.arange(len(silent))))
    return tuple(
        {
            spoiled | frozenset(sweep[windows].tolist())
            for windows in stretches
            if missed[windows].sum() >= _WORTH_DOUBTING
        }
        or {spoiled}
    )


def _singles_rates(counts: Counts, window: Array, clicked: Array) -> Array:
    """Each window's singles per second, as its kets gave them in the windows that `clicked`.

    That errs on the high side, and is infinite where they are unknown.
    """
    arms = _counted_singles(counts)
    if len(arms) < 2:
        return np.full(len(clicked), np.inf)
    rates = np.zeros(len(window))
    for singles, kets in arms:
        seconds = np.bincount(kets, counts.seconds * clicked[window])
        with np.errstate(divide="ignore"):
            rates += ((np.bincount(kets, singles) + 1) / seconds)[kets]
    return np.bincount(window, rates)
