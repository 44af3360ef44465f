"""The `QuantumPulseGate` driver, the SCPI server at the other end, and the devices behind it."""

import lazy_loader

# The public names are listed in __init__.pyi, and each is imported only when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
