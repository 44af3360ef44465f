"""A Swabian Instruments Time Tagger, through the vendor's package. Its times are picoseconds."""

from contextlib import suppress
from importlib import import_module
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from qpg_plugin.errors import InstrumentError
from qpg_plugin.records.instrument import Reading
from qpg_plugin.records.limits import MAX_OUTPUTS
from qpg_plugin.records.record import Record

_SPARE_MS = 3000
_MOST_CHANNELS = 64
_Channels = Annotated[tuple[int, ...], Field(max_length=MAX_OUTPUTS)]


class SwabianOptions(Record):
    """`channels` are the converted ports of A and B and then, if there are any, the transmitted.

    For gates with several outputs, `channels_a` and `channels_b` take their place. An arm has a
    channel for each output, or one channel and, in `arrivals_ps_a` or `arrivals_ps_b`, the time
    after the `clock_channel` at which each output's photons arrive.

    The serial number is required, because an empty one would take any tagger that is attached.
    """

    serial: Annotated[str, Field(min_length=1)]
    channels: tuple[int, ...] = ()
    channels_a: _Channels = ()
    channels_b: _Channels = ()
    arrivals_ps_a: _Channels = ()
    arrivals_ps_b: _Channels = ()
    arrival_width_ps: Annotated[int, Field(ge=0)] = 0
    clock_channel: int | None = None
    window_ps: Annotated[int, Field(ge=1)]
    trigger_v: float | tuple[float, ...] = 0.5
    delays_ps: int | tuple[int, ...] = 0

    @property
    def inputs(self) -> tuple[int, ...]:
        """Every channel that has a cable."""
        clock = () if self.clock_channel is None else (self.clock_channel,)
        return self.channels + self.channels_a + self.channels_b + clock

    @model_validator(mode="after")
    def _one_for_each_channel(self) -> Self:
        size, arms = len(self.inputs), (self.channels_a, self.channels_b)
        is_whole = all(arms) and not self.channels if any(arms) else len(self.channels) in (2, 4)
        if not is_whole or len(set(self.inputs)) < size:
            raise ValueError("Name 2 or 4 different channels, or else channels_a and channels_b")
        if any(isinstance(x, tuple) and len(x) != size for x in (self.trigger_v, self.delays_ps)):
            raise ValueError("Give trigger_v and delays_ps once, or once for each channel")
        for channels, times in zip(arms, (self.arrivals_ps_a, self.arrivals_ps_b), strict=True):
            if times and (
                len(channels) != 1 or self.clock_channel is None or not self.arrival_width_ps
            ):
                raise ValueError(
                    "Arrival times need one channel, clock_channel and arrival_width_ps"
                )
            if any(late - early < self.arrival_width_ps for early, late in pairwise(sorted(times))):
                raise ValueError("Two outputs arrive less than arrival_width_ps apart")
        return self


class SwabianCounter:
    """Counts every pair of outputs and the converted singles on the same tags."""

    resolution_s = 1e-4

    def __init__(self, options: SwabianOptions) -> None:
        self._api = api = _vendor_package()
        self._tagger = tagger = api.createTimeTagger(options.serial)
        self.identity = f"Swabian Time Tagger {options.serial}"
        self._virtual: list[Any] = []  # a virtual channel exists only as long as its object
        try:
            for place, channel in enumerate(options.inputs):
                volts, delay = (
                    x[place] if isinstance(x, tuple) else x
                    for x in (options.trigger_v, options.delays_ps)
                )
                tagger.setTriggerLevel(channel, volts)
                tagger.setInputDelay(channel, delay)
            a = self._sorted(options, options.channels_a, options.arrivals_ps_a)
            b = self._sorted(options, options.channels_b, options.arrivals_ps_b)
            self.outputs, singles = (len(a) or 1, len(b) or 1), [*a, *b] or options.channels[:2]
            groups = [
                [x, y] for x in a or options.channels[0::2] for y in b or options.channels[1::2]
            ]
            self.ports = 4 if len(options.channels) == 4 else 1
            pairs = []
            for part in _by_channel_limit(groups):
                self._virtual.append(
                    api.Coincidences(tagger, part, coincidenceWindow=options.window_ps)
                )
                pairs += self._virtual[-1].getChannels()
            self._rates = api.Countrate(tagger, [*singles, *pairs])
        except BaseException:
            self.close()
            raise

    def count(self, seconds: float) -> Reading:
        """Count once. A window during which tags were lost is an error."""
        self._tagger.getOverflowsAndClear()
        self._rates.startFor(round(seconds * 1e12), clear=True)
        if not self._rates.waitUntilFinished(timeout=round(seconds * 1000) + _SPARE_MS):
            raise InstrumentError("it did not finish counting in time")
        totals = tuple(map(int, self._rates.getCountsTotal()))
        if self._tagger.getOverflowsAndClear():
            raise InstrumentError("its buffer overflowed; lower the count rates")
        singles, pairs = totals[: sum(self.outputs)], totals[sum(self.outputs) :]
        counted_s = self._rates.getCaptureDuration() / 1e12
        return Reading(counted_s, pairs if len(pairs) > 1 else (*pairs, -1, -1, -1), singles)

    def close(self) -> None:
        """Release the tagger."""
        self._api.freeTimeTagger(self._tagger)

    def _sorted(
        self, options: SwabianOptions, channels: tuple[int, ...], times: tuple[int, ...]
    ) -> list[int]:
        """A channel for each output. Those that are told apart by time are moved to one instant."""

        def kept(channel: Any) -> int:
            self._virtual.append(channel)
            return int(channel.getChannel())

        def delayed(channel: int | None, delay_ps: int) -> int:
            return kept(self._api.DelayedChannel(self._tagger, channel, delay_ps))

        outputs, half = [], options.arrival_width_ps // 2
        latest = max(options.arrivals_ps_a + options.arrivals_ps_b, default=0)
        for time_ps in times:
            opens, closes = (delayed(options.clock_channel, time_ps + x) for x in (-half, half))
            gated = kept(self._api.GatedChannel(self._tagger, channels[0], opens, closes))
            outputs.append(delayed(gated, latest - time_ps))
        return outputs or list(channels)


def _by_channel_limit(groups: list[list[int]]) -> list[list[list[int]]]:
    """One `Coincidences` takes at most 64 different channels."""
    if len({channel for group in groups for channel in group}) <= _MOST_CHANNELS:
        return [groups]
    half = len(groups) // 2
    return _by_channel_limit(groups[:half]) + _by_channel_limit(groups[half:])


def _vendor_package() -> Any:
    for name in ("Swabian.TimeTagger", "TimeTagger"):  # the second is the older installers' name
        with suppress(ImportError):
            return import_module(name)
    raise InstrumentError('its package is missing; install it with pip install ".[swabian]"')
