"""The `QuantumPulseGate` driver, the SCPI server at the other end, and the devices behind it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
