"""Notice that the user logs off, or that Windows shuts down.

Windows announces both by messages to a program's windows, and a console program has none. So the
program keeps a hidden window, with a thread that answers its messages.
"""

import ctypes
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from ctypes import wintypes
from typing import Any

log = logging.getLogger(__name__)

# The names and values are those of the Windows API.
_WM_QUERYENDSESSION = 0x0011  # asks whether the session may end
_WM_QUIT = 0x0012  # ends a thread's loop over its messages
_WM_ENDSESSION = 0x0016  # says whether the session does end
_GWLP_WNDPROC = -4  # stands for the function that answers a window's messages
_REASON = "Blocking the pumps and saving the run."

# The types of the arguments of that function, and the type of its result.
_MESSAGE = (wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM)
_LRESULT = wintypes.LPARAM


@contextmanager
def before_logoff(handler: Callable[[], None]) -> Iterator[None]:
    """Call `handler`, in another thread, when Windows is about to end the program.

    Windows waits for it to return. A logoff that is cancelled does not call it. On other systems
    this does nothing, since they send a signal.
    """
    if sys.platform != "win32":
        yield
        return
    user32 = _declared(ctypes.WinDLL("user32"))
    has_window: Future[bool] = Future()

    @ctypes.WINFUNCTYPE(_LRESULT, *_MESSAGE)
    def answer(window: int, message: int, wparam: int, lparam: int) -> int:
        """Agree to the end of the session, and call `handler` once the end is certain."""
        if message == _WM_QUERYENDSESSION:
            # A hidden window that gives no reason is waited for only 5 s.
            user32.ShutdownBlockReasonCreate(window, _REASON)
            return True
        if message == _WM_ENDSESSION:
            is_ending = bool(wparam)
            try:
                if is_ending:
                    handler()
            finally:
                user32.ShutdownBlockReasonDestroy(window)
            return 0
        return user32.DefWindowProcW(window, message, wparam, lparam)

    def keep_window() -> None:
        """Create the window, and pass its messages to `answer` until `_WM_QUIT` comes."""
        # It has no parent, since only top-level windows are told, and no style, so it is hidden.
        window = user32.CreateWindowExW(0, "STATIC", "qpg", 0, 0, 0, 0, 0, None, None, None, None)
        if not window:
            has_window.set_result(False)
            return
        user32.SetWindowLongPtrW(window, _GWLP_WNDPROC, answer)
        has_window.set_result(True)
        message = wintypes.MSG()
        while user32.GetMessageW(message, None, 0, 0) > 0:
            user32.DispatchMessageW(message)
        user32.DestroyWindow(window)

    thread = threading.Thread(target=keep_window, name="logoff", daemon=True)
    thread.start()
    if not has_window.result():
        log.warning(
            "Windows refused a hidden window, so a logoff or a shutdown will not block the pumps. "
            "Stop this program first."
        )
    try:
        yield
    finally:
        if thread.is_alive() and user32.PostThreadMessageW(thread.native_id, _WM_QUIT, 0, 0):
            thread.join()


def _declared(user32: Any) -> Any:
    """Return the library with its functions' types, without which handles are cut to 32 bits."""
    user32.CreateWindowExW.restype = wintypes.HWND
    user32.SetWindowLongPtrW.argtypes = (wintypes.HWND, ctypes.c_int, ctypes.c_void_p)
    user32.DefWindowProcW.argtypes = _MESSAGE
    user32.DefWindowProcW.restype = _LRESULT
    user32.GetMessageW.argtypes = (wintypes.LPMSG, wintypes.HWND, wintypes.UINT, wintypes.UINT)
    user32.DispatchMessageW.argtypes = (wintypes.LPMSG,)
    # This one takes a thread's number in place of the window.
    user32.PostThreadMessageW.argtypes = (wintypes.DWORD, *_MESSAGE[1:])
    user32.ShutdownBlockReasonCreate.argtypes = (wintypes.HWND, wintypes.LPCWSTR)
    user32.ShutdownBlockReasonDestroy.argtypes = (wintypes.HWND,)
    user32.DestroyWindow.argtypes = (wintypes.HWND,)
    return user32
