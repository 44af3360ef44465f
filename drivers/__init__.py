"""The `QuantumPulseGate` driver, the SCPI server at the other end, and the devices behind it."""

from typing import TYPE_CHECKING

from qpg_plugin._lazy import lazy_names

if TYPE_CHECKING:
    from qpg_plugin.backend import Reading
    from qpg_plugin.drivers.counters.keysight import Keysight53220A
    from qpg_plugin.drivers.counters.tdc1 import TDC1
    from qpg_plugin.drivers.devices import Counter, Shaper
    from qpg_plugin.drivers.qpg import QuantumPulseGate
    from qpg_plugin.drivers.server.launch import serve

__getattr__, __all__ = lazy_names(
    __name__,
    {
        "counters.keysight": "Keysight53220A",
        "counters.tdc1": "TDC1",
        "devices": "Counter Reading Shaper",
        "qpg": "QuantumPulseGate",
        "server.launch": "serve",
    },
)
