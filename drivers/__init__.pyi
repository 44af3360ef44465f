from .counters.keysight import Keysight53220A
from .counters.tdc1 import TDC1
from .devices import Counter, Reading, Shaper
from .qpg import QuantumPulseGate
from .server.launch import serve

__all__ = ["TDC1", "Counter", "Keysight53220A", "QuantumPulseGate", "Reading", "Shaper", "serve"]
