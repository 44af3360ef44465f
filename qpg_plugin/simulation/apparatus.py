"""The apparatus file. Whatever it leaves out is ideal."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from qpg_plugin.files.config import beside, read_toml, validated
from qpg_plugin.records.record import Efficiency, Fraction, Record

_Seconds = Annotated[float, Field(ge=0, le=60)]


class Source(Record):
    """`state` is "maximal" or a .npy file. The four keys after it reshape the maximal state."""

    state: Annotated[str, Field(pattern=r"^maximal$|\.(npy|NPY)$")] = "maximal"
    schmidt_decay: Efficiency = 1.0
    phases_rad: tuple[float, ...] = ()
    phase_step_rad: float = 0.0
    anticorrelated: bool = False
    white_noise: Fraction = 0.0
    dephasing: Fraction = 0.0
    outside_fraction: Fraction = 0.0
    pair_rate_hz: Annotated[float, Field(ge=0, le=1e12)] = 10_000.0
    drift: Fraction = 0.0
    drift_period_s: Annotated[float, Field(ge=1e-6)] = 100.0


class Gates(Record):
    """Mode i is converted with the probability `conversion * conversion_decay**i`.

    Each ket that a gate is asked for has errors of its own, the same in every run: the infidelity
    `mode_error`, and an efficiency that leaves each setting's within `efficiency_spread`.
    """

    conversion: Efficiency = 1.0
    conversion_decay: Efficiency = 1.0
    crosstalk: Fraction = 0.0
    mode_error: Fraction = 0.0
    efficiency_spread: Fraction = 0.0


class Detectors(Record):
    """Four detectors. With `ports = 1` only the coincidences of the converted ones are counted."""

    converted_efficiency: Efficiency = 1.0
    transmitted_efficiency: Efficiency = 1.0
    dark_rate_hz: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    coincidence_window_s: Annotated[float, Field(ge=0, le=1e-5)] = 0.0
    dead_time_s: Annotated[float, Field(ge=0, le=1e-3)] = 0.0
    ports: Literal[1, 4] = 4
    calibrated: bool = True


class Timing(Record):
    """Without `real_time`, the clock is virtual and nothing waits."""

    real_time: bool = False
    switch_s: _Seconds = 0.0


class Apparatus(Record):
    """A simulated lab."""

    format_version: Literal[1, 2] = 2
    source: Source = Source()
    gates: Gates = Gates()
    detectors: Detectors = Detectors()
    timing: Timing = Timing()

    @classmethod
    def load(cls, path: str | Path | None) -> "Apparatus":
        """Read an apparatus file. With None, the built-in lab: good, but not perfect."""
        if path is None:
            return _BUILT_IN
        apparatus = validated(cls, read_toml(path), path)
        if apparatus.source.state == "maximal":
            return apparatus
        return apparatus.with_value("source.state", str(beside(path, apparatus.source.state)))

    def description(self) -> dict[str, dict[str, Any]]:
        """The keys that differ from an ideal lab's, by section."""
        content = self.model_dump(exclude={"format_version"}, exclude_defaults=True)
        return {section: keys for section, keys in content.items() if keys}

    def with_value(self, key: str, value: object) -> "Apparatus":
        """A copy with one key changed, such as `source.white_noise`."""
        section, _, name = key.rpartition(".")
        content = self.model_dump()
        owners = [part for part, keys in content.items() if isinstance(keys, dict) and name in keys]
        section = section or (owners[0] if owners else "source")
        keys = content.get(section)
        content[section] = {**(keys if isinstance(keys, dict) else {}), name: value}
        return validated(Apparatus, content, "The apparatus")


_BUILT_IN = Apparatus(
    source=Source(schmidt_decay=0.995, white_noise=0.01, dephasing=0.005, pair_rate_hz=100_000),
    gates=Gates(conversion=0.8, crosstalk=0.001),
    detectors=Detectors(
        converted_efficiency=0.6,
        transmitted_efficiency=0.7,
        dark_rate_hz=100,
        coincidence_window_s=1e-9,
    ),
    timing=Timing(switch_s=0.02),
)
