"""Check each window as it arrives, so that one that cannot be right is measured again."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from scipy.special import pdtr

from qpg_plugin.physics.kets import kets_of
from qpg_plugin.records.runs import Run
from qpg_plugin.records.windows import Window
from qpg_plugin.screening.outages import COLLAPSED, exceeds_singles

_IMPOSSIBLE = 1e-4  # the chance of so few clicks, even at the rate of a dim spell
_DIM_SPELL = 0.7
_STUCK = 1e-7  # the chance that readings repeat by themselves
_MEMORY = 1000  # clicks of earlier windows that make up a usual rate
_AFTER_A_PAUSE = 0.05  # of the usual rates is all that a resumed run expects
_FULL_REGISTERS = frozenset(2**bits - 1 for bits in (16, 24, 31, 32))


class Fault(NamedTuple):
    """The last `windows` cannot be right. A source that is merely `dim` may stay so for good."""

    windows: int
    reason: str
    dim: bool = False


class _Spell(NamedTuple):
    """Consecutive windows that were all too dark on one detector."""

    windows: int = 0
    clicks: int = 0
    expected: float = 0.0


class _Seen(NamedTuple):
    """`channels` are the counts that have a usual rate, each with what that rate depends on."""

    window: Window
    channels: list[tuple[str, Hashable, int]]
    is_lit: bool  # the counter works, and both arms have light
    exceeds_singles: bool

    @classmethod
    def of(cls, run: Run, window: Window) -> "_Seen":
        setting, (on_a, on_b) = run.setting_of(window), run.header.outputs
        a, b = kets_of(setting.a), kets_of(setting.b)
        kets = frozenset(a), frozenset(b)  # on whichever outputs
        singles = sum(window.singles[: len(a)]), sum(window.singles[on_a:][: len(b)])
        channels: list[tuple[str, Hashable, int]] = [
            (f"singles of {arm}", own, clicks)
            for arm, own, clicks in zip("AB", kets, singles, strict=True)
            if clicks >= 0
        ]
        channels.append(("coincidences", kets, both := window.counts))
        pairs = both, both
        if on_a == on_b == 1 and min(window.clicks) >= 0:
            channels.append(("total of all ports", None, sum(window.clicks)))
            pairs = both + window.clicks[1], both + window.clicks[2]
        too_many = any(map(exceeds_singles, pairs, singles))
        return cls(window, channels, min(singles) > 0 or both > 0, too_many)


class Watchdog:
    """Compares a window with earlier ones that saw the same light.

    An arm's singles depend on its own gate alone, and the total of four ports on neither. So a dark
    setting, which has few coincidences, is not taken for a dead window.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._usual: dict[Hashable, tuple[float, float]] = {}
        self._spells: dict[str, _Spell] = {}
        self._last: Window | None = None
        self._repeats, self._repeat_chance, self._has_varied = 0, 1.0, False
        for window in run.windows:
            self._learn(_Seen.of(run, window), _AFTER_A_PAUSE)

    def check(self, window: Window) -> Fault | None:
        """What is wrong with the newest window and those just before it, if anything."""
        seen = _Seen.of(self._run, window)
        found = self._collapsed(seen), self._stuck(window), _impossible(seen)
        fault = max(filter(None, found), key=lambda one: one.windows, default=None)
        if fault is None:
            if not self._spells or seen.is_lit:  # what may yet prove dead is no guide
                self._learn(seen)
        else:
            self._spells.clear()
            self._repeats = 0
        return fault

    @property
    def is_calm(self) -> bool:
        """Whether the last window was not even a little too dark."""
        return not self._spells

    def forget(self) -> None:
        """Take the present brightness for the usual one."""
        self._usual.clear()

    def _learn(self, seen: _Seen, trust: float = 1.0) -> None:
        counted_s = seen.window.seconds / trust
        for name, key, clicks in seen.channels:
            before, seconds = self._usual.get((name, key), (0.0, 0.0))
            kept = _MEMORY / max(before, _MEMORY)
            self._usual[name, key] = before * kept + clicks, seconds * kept + counted_s

    def _collapsed(self, seen: _Seen) -> Fault | None:
        fault = None
        for name, key, clicks in seen.channels:
            before, seconds = self._usual.get((name, key), (0.0, 1.0))
            expected = max(before - 2 * math.sqrt(before), 0) * seen.window.seconds / seconds
            spell = self._spells.pop(name, None)
            if clicks > COLLAPSED * expected:
                continue
            windows, got, wanted = spell or _Spell()
            spell = self._spells[name] = _Spell(windows + 1, got + clicks, wanted + expected)
            if fault is None and pdtr(spell.clicks, _DIM_SPELL * spell.expected) < _IMPOSSIBLE:
                fault = Fault(spell.windows, f"the {name} collapsed", dim=seen.is_lit)
        return fault

    def _stuck(self, window: Window) -> Fault | None:
        last, self._last = self._last, window
        if last is None or window[5:] != last[5:]:
            self._has_varied |= last is not None
            self._repeats, self._repeat_chance = 0, 1.0
            return None
        self._repeats += 1
        for clicks in {*window.clicks, *window.singles}:
            self._repeat_chance /= math.sqrt(1 + math.tau * max(clicks, 0))
        # A counter that gives one number for everything from the start can certify nothing.
        should_vary = self._has_varied or window.seconds != last.seconds
        if should_vary and self._repeat_chance < _STUCK:
            return Fault(self._repeats, "the counter is stuck on one reading")
        return None


def _impossible(seen: _Seen) -> Fault | None:
    if seen.exceeds_singles:
        return Fault(1, "there were more coincidences than singles")
    if not _FULL_REGISTERS.isdisjoint(seen.window.clicks + seen.window.singles):
        return Fault(1, "a counter was full; lower the count rate")
    return None
