"""Hold a few settings and show live rates, to align by."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from qpg_plugin.errors import InputError, InstrumentError
from qpg_plugin.files.tables.numbers import parse_number
from qpg_plugin.physics.kets import AnySetting, Ket, KetSetting
from qpg_plugin.physics.settings import Gate, Setting
from qpg_plugin.procedures.destination import Destination
from qpg_plugin.procedures.link import Link, waited
from qpg_plugin.procedures.signals import handling
from qpg_plugin.records.instrument import Reading
from qpg_plugin.records.limits import whole, within
from qpg_plugin.records.plans import LONGEST_WINDOW_S

_PRESETS = {
    "populations": (Setting.population(0, 0), Setting.population(0, 1)),
    "fringe": tuple(
        Setting.of(Gate.balanced(0, 1, 0), Gate.balanced(0, 1, phi)) for phi in (0, math.pi)
    ),
}


class Rates(NamedTuple):
    """Per second at one setting. `table_hz` is that between the outputs; singles may be None."""

    setting: str
    coincidences_hz: float
    singles_a_hz: float | None
    singles_b_hz: float | None
    table_hz: list[list[float]]


class Round(NamedTuple):
    """One pass over the settings."""

    rates: tuple[Rates, ...]
    simulated: bool

    @property
    def contrast(self) -> float | None:
        """`(bright - dark) / (bright + dark)`: of the first setting against the darkest other.

        For one setting of several outputs, it is that of its table's diagonal against the rest.
        """
        table = np.array(self.rates[0].table_hz)
        if len(self.rates) > 1:
            bright, dark = table.sum(), min(own.coincidences_hz for own in self.rates[1:])
        elif table.size > 1:
            bright, dark = (
                table.diagonal().mean(),
                table[np.eye(len(table), table.shape[1]) == 0].mean(),
            )
        else:
            return None
        return float((bright - dark) / (bright + dark)) if bright + dark else None

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        settings = [own._asdict() for own in self.rates]
        return {"settings": settings, "contrast": self.contrast, "simulated": self.simulated}

    def text(self) -> str:
        """One line."""

        def shown(rate: float | None) -> str:
            return "-" if rate is None else f"{rate:,.0f}"

        first, contrast = self.rates[0], self.contrast
        pairs = " | ".join(shown(own.coincidences_hz) for own in self.rates)
        return (
            f"singles A {shown(first.singles_a_hz)}/s, B {shown(first.singles_b_hz)}/s; "
            f"coincidences {pairs}/s"
            + ("" if contrast is None else f"; contrast {contrast:.3f}")
            + " (simulated)" * self.simulated
        )


def monitor(
    destination: Destination,
    dimension: int,
    settings: Sequence[str],
    window_s: float,
    show: Callable[[Round], None],
    should_stop: Callable[[], bool],
) -> None:
    """Count at each of the `settings` in turn, until told to stop. Then block the pumps."""
    within("The time of a window", window_s, 1e-3, LONGEST_WINDOW_S)
    named = {name: s for text in settings for name, s in _parsed(text, dimension).items()}
    connection = ExitStack()
    link = None
    try:
        link = Link(*connection.enter_context(destination.opened()), dimension)
        if not named:
            named = _usual(link.profile.outputs, dimension)
        if any(isinstance(setting, KetSetting) for setting in named.values()):
            link.allow_kets()
        seconds, tags = max(window_s, link.profile.resolution_s), count()
        while True:
            rates = []
            for name, setting in named.items():
                if should_stop():
                    return
                rates.append(
                    _rates(name, setting, link.count_once(setting, seconds, next(tags)).reading)
                )
            show(Round(tuple(rates), link.profile.simulated))
            if link.profile.simulated:  # its clock may be virtual
                waited(seconds / 2, should_stop)
    finally:
        with handling(lambda *_: None), connection:
            if link and not link.close():
                raise InstrumentError("THE PUMPS MAY STILL BE ON. Block them by hand.")


def _usual(outputs: tuple[int, int], dimension: int) -> dict[str, AnySetting]:
    """A bright and a dark setting or, with several outputs, the first modes on all of them."""
    if outputs == (1, 1):
        return _parsed("populations", dimension)
    a, b = (tuple(map(Ket, np.eye(dimension)[:size])) for size in outputs)
    return {"modes": KetSetting(a, b)}


def _parsed(text: str, dimension: int) -> dict[str, AnySetting]:
    """A preset, two mode numbers, or the eight numbers of a plan's row."""
    settings = _PRESETS.get(text.strip().lower())
    try:
        if settings is None:
            numbers = [parse_number(part).real for part in text.replace(",", " ").split()]
            modes = [whole("A mode", x, 0, dimension - 1) for x in numbers[:4]]
            build: Any = Setting.population if len(numbers) == 2 else Setting
            settings = (build(*modes, *numbers[4:]),)
    except TypeError:
        raise InputError(
            f"A setting is {' or '.join(_PRESETS)}, two modes such as 0,1, or "
            f"m,n,p,q,c_a,c_b,phi_a,phi_b; not {text!r}."
        ) from None
    for setting in settings:
        setting.check(dimension)
    return {",".join(f"{x:.4g}" for x in setting): setting for setting in settings}


def _rates(name: str, setting: AnySetting, reading: Reading) -> Rates:
    on_a, on_b = setting.shape if isinstance(setting, KetSetting) else (1, 1)
    table = np.reshape(reading.clicks[: on_a * on_b], (on_a, on_b)) / reading.seconds
    a, b = (
        sum(own) / reading.seconds if min(own) >= 0 else None
        for own in (reading.singles[:on_a], reading.singles[on_a:])
    )
    return Rates(name, float(table.sum()), a, b, table.tolist())
