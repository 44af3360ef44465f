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
_SUSPICIOUS_SILENCE = 12  # clicks that silent windows would hold at the usual rate
_LEAST_REPEATS = 3  # of a projector, to tell which of them is the burst
_MOST_BURSTS = 2  # in one sweep; with more, the whole sweep was bright
_LEAST_TIME = 0.1  # of the mean: a rate from less than this is mostly noise


def exceeds_singles(coincidences: Any, singles: Any) -> Any:
    """Return whether there are more pairs than clicks. A click may, rarely, have two partners.

    It takes numbers or arrays. Negative singles were not counted.
    """
    return (singles >= 0) & (coincidences > 1.05 * singles + 2)


def dead_windows(counts: Counts) -> Array:
    """Return for each row whether its window cannot be right.

    A window is judged by the others that saw the same light. The singles follow one arm's ket, and
    the total of four ports follows no setting. So a dark setting is not taken for a dead window.
    """
    if not len(counts.which):
        return np.zeros(0, bool)
    first, window = counts.windows()
    # A channel is a count for each row, with labels that are equal where its rate should be.
    channels = [(counts.clicks[:, 0], counts.which)]
    faulty = _bursts(counts)
    if counts.readout.transmitted:
        channels.append((counts.clicks @ counts.readout.response[1], np.zeros_like(counts.which)))
    for singles, kets in _counted_singles(counts):
        channels.append((singles, kets))
        faulty |= exceeds_singles(counts.clicks[:, 0], singles)
    dead = np.bincount(window, faulty) > 0
    seconds, blocks = counts.seconds[first], counts.blocks[first]
    for row_clicks, labels in channels:
        clicks = np.bincount(window, row_clicks)
        if labels is not counts.which:
            # A window's rows list each output's singles once for every output of the other gate.
            clicks = clicks / np.bincount(window) ** 0.5
        setting = counts.repeats(labels)
        expected = expected_counts(clicks * ~dead, seconds * ~dead, setting, blocks)
        is_low = (clicks < COLLAPSED * expected) & (pdtr(clicks, expected / 2) < _IMPOSSIBLE)
        # One burst of noise makes every other window look dim, so the majority decides.
        outvoted = 2 * np.bincount(setting, is_low) < np.bincount(setting)
        dead |= is_low & ((clicks == 0) | outvoted[setting])
    return np.asarray(dead[window])


def _counted_singles(counts: Counts) -> list[tuple[Array, Array]]:
    """Return each row's singles and ket, for the arms whose singles were counted throughout."""
    if counts.singles is None:
        return []
    arms = zip(counts.singles.T, (counts.projectors.a, counts.projectors.b), strict=True)
    return [(singles, kets[counts.which]) for singles, kets in arms if (singles >= 0).all()]


def _bursts(counts: Counts) -> Array:
    """Mark the rows that are far brighter than their repeats, as after a typing error or a flash.

    Given a projector's total, one row's count is binomial. A burst is a count that would be too
    high even if that row had `1 / COLLAPSED` times the rate of the others.
    """
    clicks, which = np.rint(counts.clicks[:, 0]), counts.which
    repeats = np.bincount(which)[which]
    if counts.is_grouped or counts.outputs is not None or repeats.max() < _LEAST_REPEATS:
        return np.zeros(len(which), bool)
    boosted = counts.seconds / COLLAPSED
    share = boosted / (counts.total(counts.seconds)[which] - counts.seconds + boosted)
    total = counts.total(clicks)[which]
    chance = bdtrc(clicks - 1, total.astype(np.int64), share.clip(0, 1))
    is_burst = (chance < _IMPOSSIBLE) & (clicks < total)
    is_alone = np.bincount(counts.sweep, is_burst)[counts.sweep] <= _MOST_BURSTS
    return np.asarray(is_burst & is_alone & (repeats >= _LEAST_REPEATS))


def without(counts: Counts, dead: Array) -> Counts:
    """Return the rows that are not `dead`, with a warning if any is."""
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
    """Return the sets of sweeps that a sequential test has to do without, one set at a time.

    Each holds the sweeps with a `dead` window, and those of one stretch in which nothing clicked.
    Unless singles or other ports were counted, such a stretch may be dark settings or an outage.
    """
    spoiled = frozenset(counts.sweep[dead].tolist())
    if not (counts.cautious and len(dead)):
        return (spoiled,)
    first, window = counts.windows()
    light = _light_per_window(counts, window)
    seconds, sweep = counts.seconds[first], counts.sweep[first]

    # Bright settings get little time, so the mean is over the settings and not over the time.
    setting = counts.repeats(counts.which)
    times = np.bincount(setting, seconds)
    rate = np.mean(np.bincount(setting, light) / (times + _LEAST_TIME * times.mean()))
    missed = seconds * np.minimum(rate, _singles_rates(counts, window, clicked=light > 0))

    silent = np.flatnonzero(light == 0)
    outages = set()
    for stretch in members(silent - np.arange(len(silent))):  # equal for consecutive windows
        windows = silent[stretch]
        if missed[windows].sum() >= _SUSPICIOUS_SILENCE:
            outages.add(spoiled | frozenset(sweep[windows].tolist()))
    return tuple(outages) if outages else (spoiled,)


def _light_per_window(counts: Counts, window: Array) -> Array:
    """Return each window's coincidences plus its singles. `window` is that of each row."""
    light = counts.clicks.sum(axis=1)
    if counts.singles is not None:
        times_listed = np.bincount(window)[window] ** 0.5
        light = light + np.maximum(counts.singles, 0).sum(axis=1) / times_listed
    return np.bincount(window, light)


def _singles_rates(counts: Counts, window: Array, clicked: Array) -> Array:
    """Return each window's singles per second, as its kets gave in the windows that `clicked`.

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
