"""Check each window as it arrives, so that one that cannot be right is measured again."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from scipy.special import pdtr

from qpg_plugin.physics.settings import Setting
from qpg_plugin.records.runs import Run, Window
from qpg_plugin.safeguards.outages import COLLAPSED, exceeds_singles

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


class Watchdog:
    """Compares a window with earlier ones that saw the same light.

    An arm's singles depend on its own gate alone, and the total of four ports on neither. So a dark
    setting, which has few coincidences, is not taken for a dead window.
    """

    def __init__(self, run: Run) -> None:
        self._usual: dict[Hashable, tuple[float, float]] = {}
        self._spells: dict[str, _Spell] = {}
        self._last: Window | None = None
        self._repeats, self._repeat_chance, self._has_varied = 0, 1.0, False
        for window in run.windows:
            self._learn(run.setting_of(window), window, _AFTER_A_PAUSE)

    def check(self, setting: Setting, window: Window) -> Fault | None:
        """What is wrong with the newest window and those just before it, if anything."""
        found = self._collapsed(setting, window), self._stuck(window), _impossible(window)
        fault = max(filter(None, found), key=lambda one: one.windows, default=None)
        if fault is None:
            if not self._spells or _is_lit(window):  # what may yet prove dead is no guide
                self._learn(setting, window)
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

    def _learn(self, setting: Setting, window: Window, trust: float = 1.0) -> None:
        for name, key, clicks in _channels(setting, window):
            before, seconds = self._usual.get((name, key), (0.0, 0.0))
            kept = _MEMORY / max(before, _MEMORY)
            self._usual[name, key] = before * kept + clicks, seconds * kept + window.seconds / trust

    def _collapsed(self, setting: Setting, window: Window) -> Fault | None:
        fault = None
        for name, key, clicks in _channels(setting, window):
            before, seconds = self._usual.get((name, key), (0.0, 1.0))
            expected = max(before - 2 * math.sqrt(before), 0) * window.seconds / seconds
            spell = self._spells.pop(name, None)
            if clicks > COLLAPSED * expected:
                continue
            windows, seen, wanted = spell or _Spell()
            spell = self._spells[name] = _Spell(windows + 1, seen + clicks, wanted + expected)
            if fault is None and pdtr(spell.clicks, _DIM_SPELL * spell.expected) < _IMPOSSIBLE:
                fault = Fault(spell.windows, f"the {name} collapsed", dim=_is_lit(window))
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


def _channels(setting: Setting, window: Window) -> Iterator[tuple[str, Hashable, int]]:
    """Each count that has a usual rate, with what that rate depends on."""
    for arm, gate, singles in zip("AB", (setting.a, setting.b), window.singles, strict=True):
        if singles >= 0:
            yield f"singles of {arm}", gate, singles
    yield "coincidences", setting, window.clicks[0]
    if min(window.clicks) >= 0:
        yield "total of all ports", None, sum(window.clicks)


def _is_lit(window: Window) -> bool:
    """Whether the counter works and both arms have light."""
    return min(window.singles) > 0 or window.clicks[0] > 0


def _impossible(window: Window) -> Fault | None:
    both, only_a, only_b, _ = window.clicks
    for other, singles in zip((only_a, only_b), window.singles, strict=True):
        if exceeds_singles(both + max(other, 0), singles):
            return Fault(1, "there were more coincidences than singles")
    if not _FULL_REGISTERS.isdisjoint(window.clicks + window.singles):
        return Fault(1, "a counter was full; lower the count rate")
    return None
