"""A Swabian Instruments Time Tagger, through the vendor's package. Its times are picoseconds."""

from contextlib import suppress
from importlib import import_module
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from qpg_plugin.errors import InstrumentError
from qpg_plugin.records.instrument import Reading
from qpg_plugin.records.record import Record

_SPARE_MS = 3000


class SwabianOptions(Record):
    """`channels` are the converted ports of A and B and then, if there are any, the transmitted.

    The serial number is required, because an empty one would take any tagger that is attached.
    """

    serial: Annotated[str, Field(min_length=1)]
    channels: tuple[int, ...]
    window_ps: Annotated[int, Field(ge=1)]
    trigger_v: float | tuple[float, ...] = 0.5
    delays_ps: int | tuple[int, ...] = 0

    @model_validator(mode="after")
    def _one_for_each_channel(self) -> Self:
        size = len(self.channels)
        if size not in (2, 4) or len(set(self.channels)) < size:
            raise ValueError("Name 2 or 4 different channels")
        if any(isinstance(x, tuple) and len(x) != size for x in (self.trigger_v, self.delays_ps)):
            raise ValueError("Give trigger_v and delays_ps once, or once for each channel")
        return self


class SwabianCounter:
    """Counts every port pair and the converted singles on the same tags."""

    resolution_s = 1e-4

    def __init__(self, options: SwabianOptions) -> None:
        self._api = api = _vendor_package()
        self._tagger = tagger = api.createTimeTagger(options.serial)
        self.identity = f"Swabian Time Tagger {options.serial}"
        try:
            for place, channel in enumerate(options.channels):
                volts, delay = (
                    x[place] if isinstance(x, tuple) else x
                    for x in (options.trigger_v, options.delays_ps)
                )
                tagger.setTriggerLevel(channel, volts)
                tagger.setInputDelay(channel, delay)
            groups = [[a, b] for a in options.channels[0::2] for b in options.channels[1::2]]
            self.ports = len(groups)
            # The virtual channels exist only for as long as this object does.
            self._pairs = api.Coincidences(tagger, groups, coincidenceWindow=options.window_ps)
            self._rates = api.Countrate(tagger, [*options.channels[:2], *self._pairs.getChannels()])
        except BaseException:
            self.close()
            raise

    def count(self, seconds: float) -> Reading:
        """Count once. A window during which tags were lost is an error."""
        self._tagger.getOverflowsAndClear()
        self._rates.startFor(round(seconds * 1e12), clear=True)
        if not self._rates.waitUntilFinished(timeout=round(seconds * 1000) + _SPARE_MS):
            raise InstrumentError("it did not finish counting in time")
        singles_a, singles_b, *pairs = map(int, self._rates.getCountsTotal())
        if self._tagger.getOverflowsAndClear():
            raise InstrumentError("its buffer overflowed; lower the count rates")
        cc, ct, tc, tt = [*pairs, -1, -1, -1][:4]
        counted_s = self._rates.getCaptureDuration() / 1e12
        return Reading(counted_s, (cc, ct, tc, tt), (singles_a, singles_b))

    def close(self) -> None:
        """Release the tagger."""
        self._api.freeTimeTagger(self._tagger)


def _vendor_package() -> Any:
    for name in ("Swabian.TimeTagger", "TimeTagger"):  # the second is the older installers' name
        with suppress(ImportError):
            return import_module(name)
    raise InstrumentError('its package is missing; install it with pip install ".[swabian]"')
