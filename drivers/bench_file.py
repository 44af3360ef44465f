"""The bench file: which devices a lab has, and which modes they are to select."""

import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from qpg_plugin.errors import InputError
from qpg_plugin.files.calibration_file import load_calibration
from qpg_plugin.files.config import beside, read_toml, validated
from qpg_plugin.files.disk import reason
from qpg_plugin.files.spectra import read_columns, read_laser_spectrum
from qpg_plugin.physics import modes
from qpg_plugin.physics.arrays import Array
from qpg_plugin.physics.calibration import Calibration
from qpg_plugin.records.record import Record
from qpg_plugin.records.tolerances import Tolerances

_Positive = Annotated[float, Field(ge=1e-9, le=1e6)]
_SHAPERS = {
    "slm": ("shapers.slm", "SlmShaper", "SlmOptions"),
    "waveshaper": ("shapers.waveshaper", "WaveShaper", "WaveShaperOptions"),
}
_COUNTERS = {
    "swabian": ("counters.swabian", "SwabianCounter", "SwabianOptions"),
    "keysight": ("counters.keysight", "KeysightCounter", "KeysightOptions"),
    "tdc1": ("counters.tdc1", "Tdc1Counter", "Tdc1Options"),
}


class _Modes(Record):
    kind: Literal["hermite-gauss", "bins", "sampled"]
    fwhm_thz: _Positive = 0.0
    spacing_thz: _Positive = 0.0
    file: str = ""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = {"bins": ["fwhm_thz", "spacing_thz"], "sampled": ["file"]}.get(
            self.kind, ["fwhm_thz"]
        )
        if self.model_fields_set != {"kind", *needed}:
            raise ValueError(f"Modes of this kind take {' and '.join(needed)}, and nothing else")
        return self


class _Pump(Record):
    center_thz: _Positive
    fwhm_thz: _Positive | None = None
    spectrum: str | None = None
    spectrum_unit: Literal["nm", "thz"] = "nm"
    phase_sign: Literal[1, -1] = 1

    @model_validator(mode="after")
    def _one_spectrum(self) -> Self:
        if (self.fwhm_thz is None) == (self.spectrum is None):
            raise ValueError("Describe the laser by either fwhm_thz or a spectrum file")
        return self


class _Arm(Record):
    modes: _Modes
    pump: _Pump
    shaper: dict[str, Any]


class _Content(Record):
    format_version: Literal[1, 2] = 2
    name: Annotated[str, Field(max_length=100)] = "bench"
    calibration: str | None = None
    tolerances: Tolerances = Tolerances()
    a: _Arm
    b: _Arm
    counter: dict[str, Any]


@dataclass(frozen=True, eq=False)
class ArmDescription:
    """One arm's modes and laser. `data` holds whatever was read from further files."""

    settings: _Arm
    data: dict[str, Array]

    def family(self, dimension: int) -> tuple[modes.Modes, float]:
        """The first `dimension` modes."""
        asked = self.settings.modes
        if asked.kind == "sampled":
            return modes.sampled_modes(dimension, self.data["modes"])
        if asked.kind == "bins":
            return modes.frequency_bins(dimension, asked.fwhm_thz, asked.spacing_thz)
        return modes.hermite_gauss(dimension, asked.fwhm_thz)

    def laser_power(self, frequencies_thz: Array) -> Array:
        """The laser's power per THz before the shaper, on any scale."""
        pump = self.settings.pump
        if pump.fwhm_thz is None:
            grid, power = self.data["laser"]
            return np.asarray(np.interp(frequencies_thz, grid, power, left=0, right=0))
        return np.asarray(0.5 ** (2 * (frequencies_thz - pump.center_thz) / pump.fwhm_thz) ** 2)


@dataclass(frozen=True, eq=False)
class BenchFile:
    """A checked bench file. Loading one touches no device and imports none of a lab's code."""

    content: _Content
    arms: tuple[ArmDescription, ArmDescription]
    openers: dict[str, Callable[[], Any]]
    calibration: Calibration | None

    @classmethod
    def load(cls, path: str | Path) -> "BenchFile":
        """Read the file and those that it names, which are relative to it."""
        content = validated(_Content, read_toml(path), path)
        openers = {
            "a.shaper": _opener(content.a.shaper, _SHAPERS, path, "a.shaper"),
            "b.shaper": _opener(content.b.shaper, _SHAPERS, path, "b.shaper"),
            "counter": _opener(content.counter, _COUNTERS, path, "counter"),
        }
        known = load_calibration(beside(path, content.calibration)) if content.calibration else None
        return cls(
            content, (_described(content.a, path), _described(content.b, path)), openers, known
        )

    @property
    def names_code(self) -> bool:
        """Whether opening the devices loads code from a place that the file chooses."""
        sections = self.content.a.shaper, self.content.b.shaper, self.content.counter
        return any(
            ":" in keys["driver"] or "sdk_path" in keys.get("options", ()) for keys in sections
        )


def _described(arm: _Arm, path: str | Path) -> ArmDescription:
    data = {}
    if arm.modes.file:
        data["modes"] = read_columns(beside(path, arm.modes.file))
    if arm.pump.spectrum is not None:
        spectrum = read_laser_spectrum(beside(path, arm.pump.spectrum), arm.pump.spectrum_unit)
        data["laser"] = np.array(spectrum)
    return ArmDescription(arm, data)


def _opener(
    keys: dict[str, Any], built_in: dict[str, tuple[str, str, str]], path: str | Path, section: str
) -> Callable[[], Any]:
    options = dict(keys)
    driver = options.pop("driver", None)
    if isinstance(driver, str) and driver in built_in:
        home, device, model = built_in[driver]
        module = import_module(f"qpg_plugin.drivers.{home}")
        checked = validated(getattr(module, model), options, path, section)
        return partial(getattr(module, device), checked)
    if not isinstance(driver, str) or ":" not in driver:
        raise InputError(
            f"{path}: {section}.driver must be {', '.join(built_in)}, or a class of your own as "
            f'"file.py:Class" or "module:Class"; not {driver!r}.'
        )
    return lambda: _own_class(driver, path)(**options)


def _own_class(driver: str, path: str | Path) -> Any:
    home, _, name = driver.rpartition(":")
    try:
        if not home.endswith(".py"):
            return getattr(import_module(home), name)
        file = beside(path, home)
        key = f"qpg_lab_{abs(hash((file, file.stat().st_mtime_ns)))}"
        if key not in sys.modules:
            spec = importlib.util.spec_from_file_location(key, file)
            assert spec and spec.loader
            sys.modules[key] = importlib.util.module_from_spec(spec)
            try:
                spec.loader.exec_module(sys.modules[key])
            except BaseException:
                del sys.modules[key]
                raise
        return getattr(sys.modules[key], name)
    except Exception as error:  # a lab's code may raise anything
        raise InputError(f"Cannot load {driver}: {reason(error)}.") from None
