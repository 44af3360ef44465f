"""Fill the gaps that Wine 8 leaves for Python. `.ci/windows` installs this; Windows needs none."""

import _winapi
import ctypes

# Wine lacks CopyFile2. Without it, shutil copies files by itself.
del _winapi.CopyFile2

_look_up = ctypes.WinDLL.__getitem__


def _look_up_or_substitute(library: ctypes.WinDLL, name: str) -> object:
    """pyserial binds this function on import, and calls it only to word an error."""
    if name == "CM_MapCrToWin32Err":
        return ctypes.WINFUNCTYPE(ctypes.c_ulong)(lambda code, default: default)
    return _look_up(library, name)


ctypes.WinDLL.__getitem__ = _look_up_or_substitute
